"""Why the model does not explain a scan: the usual causes are tried one after another."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from chebmpi.checks.model_fit import POOR, ModelFit
from chebmpi.common.notices import Notice, Notices
from chebmpi.estimation.drive_phases import with_drive_phases
from chebmpi.estimation.self_calibration import self_calibrate
from chebmpi.models.base import Model
from chebmpi.models.weighted_fit import WeightedFit
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.settings import FrameSettings
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.recording import Recording
from chebmpi.signal.spectrum import Spectrum, read_spectrum

#: A cause is named if removing it leaves less than this share of what was unexplained.
_CURE = 0.5
_TRIAL_FRAMES = 32
#: With an estimated tracer less is left. Below the second share, a poor fit was only the default values' fault.
_POOR_ESTIMATE, _GOOD_ESTIMATE = 0.15, 0.06
_NO_MODEL = (
    "Check the particle values and the background. The scanner's fields may not be as stated: fit-scanner measures "
    "them from a calibration. If the tracer is immobilised or relaxes slowly, use the method learned, with a sample of "
    "it at twenty places."
)


def _other_wirings(recording: Recording, band: Spectrum) -> Iterator[tuple[str, Spectrum]]:
    """Yield values of ``receive_axes`` with the spectrum that each gives, the smallest changes first."""
    geometry, count = band.geometry, min(band.reader.scan.acquisition.channels, 3)
    frames = band.frames[:: -(-len(band.frames) // _TRIAL_FRAMES)]
    choices = itertools.permutations(range(count), len(geometry.channels))
    for channels in sorted(choices, key=lambda item: set(item) != set(geometry.channels)):
        if channels == geometry.channels:
            continue
        readers = (
            replace(
                reader,
                bins=band.bins,
                geometry=replace(reader.geometry, channels=channels),
                repairs=reader.repairs and replace(reader.repairs, spikes=reader.repairs.spikes[:0]),
            )
            for reader in (recording.reader, recording.empty_reader)
        )
        spectrum = read_spectrum(
            Recording(next(readers), frames, next(readers), recording.empty_frames), FrameSettings()
        )
        others = iter(name for axis, name in enumerate(AXIS_NAMES) if axis not in geometry.channel_axes)
        names = dict(zip(channels, geometry.channel_axes, strict=True))
        yield "".join(AXIS_NAMES[names[index]] if index in names else next(others) for index in range(count)), spectrum


def _diagnosis(recording: Recording, band: Spectrum, chain: ReceiveChain, model: WeightedFit, fit: ModelFit) -> Notice:
    poor = _poor_fit(fit.unexplained)
    # With no transfer function assumed, it does not matter whether its rows are swapped along with the channels.
    unknown = replace(chain, transfer=chain.usable + 0j, source=None, findings=())

    def cures(spectrum: Spectrum) -> bool:
        if not (np.isfinite(spectrum.values).all() and np.abs(spectrum.values).max(axis=(0, 2)).all()):
            return False
        found = self_calibrate(spectrum, with_drive_phases(spectrum, unknown), model)
        if any(finding.status == "weak" for finding in found.findings):
            return False
        return ModelFit.of(model, spectrum, found).unexplained < min(_CURE * fit.unexplained, POOR)

    if (chain.source or not chain.findings) and cures(band):
        if not chain.findings:
            message = f"{poor} The receive chain is not as stated; turn self_calibrate on."
            return Notice("chain-not-as-stated", "do not trust", message, {"self_calibrate": True})
        message = f"{poor} The transfer function ({chain.source}) does not suit this scan; check transfer_function."
        return Notice("transfer-function-unsuitable", "do not trust", message)
    if len(band.geometry.sequence.axes) > 1:
        for names, spectrum in _other_wirings(recording, band):
            if cures(spectrum):
                message = (
                    f"{poor} The receive channels seem to be stored in another order; set receive_axes to {names}."
                )
                return Notice("channels-swapped", "do not trust", message, {"receive_axes": names})
    return _no_model(fit.unexplained)


def verdict(
    recording: Recording, band: Spectrum, chain: ReceiveChain, model: WeightedFit, fit: ModelFit, explained: bool
) -> Notice | None:
    """The warning for a poor ``fit``. If another finding has ``explained`` it, no cause is sought."""
    if not fit.is_poor:
        return None
    if explained:
        return Notice("poor-fit", "do not trust", _poor_fit(fit.unexplained))
    return _diagnosis(recording, band, chain, model, fit)


def _poor_fit(unexplained: float) -> str:
    return f"The model leaves {unexplained:.0%} of the signal unexplained, so do not trust the image."


def _no_model(unexplained: float) -> Notice:
    return Notice("no-model", "do not trust", f"{_poor_fit(unexplained)} {_NO_MODEL}")


def verdict_with_estimate(before: Notice | None, unexplained: float | None) -> Notice | None:
    """The verdict once a tracer is estimated that leaves so much ``unexplained``; ``before`` is the default's."""
    if unexplained is None:
        return before
    if unexplained > _POOR_ESTIMATE:
        return before or _no_model(unexplained)
    return None if before and before.code == "no-model" and unexplained < _GOOD_ESTIMATE else before


def calibration_verdict(model: Model, band: Spectrum, chain: ReceiveChain, other: Notice | None) -> Notices:
    """A calibration may explain a tracer that the equilibrium model does not. If not, the ``other`` verdict stands."""
    if not isinstance(model, WeightedFit):
        return tuple(filter(None, [other]))
    if not (fit := ModelFit.of(model, band, chain)).is_poor:
        return ()
    own = Notice(
        "calibration-unexplained",
        "do not trust",
        f"The calibration leaves {fit.unexplained:.0%} of the signal unexplained, so do not trust the image. It may be "
        "of another tracer, or tracer may lie outside its grid.",
    )
    return tuple(filter(None, [own, other]))


def patch_verdict(residual: float, noise: float) -> Notices:
    """For patches that the model explains one by one: whether one image, of this ``residual``, explains them all."""
    unexplained = math.sqrt(max(residual**2 - noise**2, 0))
    if unexplained <= POOR:
        return ()
    return (
        Notice(
            "patches-disagree",
            "do not trust",
            f"One image leaves {unexplained:.0%} of the signal of all patches unexplained, so do not trust it. Check "
            "offset_sign, drive_sign and gradient; if the object moved between patches, set patches to separate.",
            {"patches": "separate"},
        ),
    )
