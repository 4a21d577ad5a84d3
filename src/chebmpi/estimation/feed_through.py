"""Harmonics of the drive that reach the receiver directly, and that no background takes out."""

from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import divide
from chebmpi.common.notices import Notice
from chebmpi.estimation.phase import ChainPhase
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.spectrum import Spectrum

#: Imaginary parts of the harmonics above this share of the whole signal cannot come from tracer.
_SHARE = 0.1
#: Tracer that lags is out of phase in the mixed bins too, so after a background the harmonics must be so much more.
_OVER_MIXED = 4


def without_feed_through(spectrum: Spectrum, chain: ReceiveChain) -> ReceiveChain:
    """Return ``chain`` without the harmonics of each drive, if their phase is not the tracer's in the other bins."""
    phase = ChainPhase.of(spectrum, chain, suspects_harmonics=True)
    harmonics, mixed = phase.real[:, phase.suspect], phase.real[:, ~phase.suspect]
    explained = max(
        _SHARE * np.linalg.norm(phase.real), 3 * np.linalg.norm(phase.measurement.pooled_noise()[:, phase.suspect])
    )
    if spectrum.background_removed:
        lag = divide(float(np.linalg.norm(mixed.imag)), float(np.linalg.norm(mixed)))
        explained = max(explained, _OVER_MIXED * lag * np.linalg.norm(harmonics.real))
    if np.linalg.norm(harmonics.imag) <= explained:
        return chain
    cause = (
        "The background has changed between its measurement and the scan"
        if spectrum.background_removed
        else "No background was subtracted"
    )
    note = Notice(
        "feed-through",
        "note",
        f"{cause}, so the harmonics of the drive frequencies hold feed-through. They were left out, and the image "
        "rests on the mixing frequencies.",
    )
    return replace(chain, transfer=chain.transfer * ~phase.suspect, notes=(*chain.notes, note))
