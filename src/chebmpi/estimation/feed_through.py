"""Harmonics of the drive that reach the receiver directly, in a scan with no background to subtract."""

from dataclasses import replace

import numpy as np

from chebmpi.common.notices import Notice
from chebmpi.estimation.phase import ChainPhase
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.spectrum import Spectrum

#: Imaginary parts of the harmonics above this share of the whole signal cannot come from tracer.
_SHARE = 0.1
_NOTE = Notice(
    "feed-through",
    "note",
    "No background was subtracted, and the drive's harmonics hold feed-through, so they were left out.",
)


def without_feed_through(spectrum: Spectrum, chain: ReceiveChain) -> ReceiveChain:
    """``chain`` without the harmonics of each drive, if their phase is not that of the tracer in the other bins."""
    if spectrum.background_removed:
        return chain
    phase = ChainPhase.of(spectrum, chain)
    explained = max(_SHARE * np.linalg.norm(phase.real), 3 * np.linalg.norm(phase.measurement.noise[:, phase.suspect]))
    if np.linalg.norm(phase.real[:, phase.suspect].imag) <= explained:
        return chain
    return replace(chain, transfer=chain.transfer * ~phase.suspect, notes=(*chain.notes, _NOTE))
