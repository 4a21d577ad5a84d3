"""Trial self-calibrations: the drive phases and receive chain that a spectrum shows, and the fit of the model then.

They find the scan's own chain, its steady interference lines, and the cause of a poor fit.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.checks import interference
from chebmpi.checks.diagnosis import wrong_chain, wrong_wiring
from chebmpi.checks.model_fit import POOR, ModelFit
from chebmpi.checks.strength import holds_tracer
from chebmpi.common.notices import Notice
from chebmpi.estimation.drive_phases import with_drive_phases
from chebmpi.estimation.self_calibration import self_calibrate
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.settings import FrameSettings
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.recording import Recording
from chebmpi.signal.spectrum import Spectrum, read_spectrum

#: The search for lines ends with the first that leaves more than this share of what was unexplained.
_PROGRESS = 0.93
#: A cause is named if removing it leaves less than this share of what was unexplained.
_CURE = 0.5
_TRIAL_FRAMES = 32


@dataclass(frozen=True, eq=False)
class ChainTrial:
    """The mean of the ``strong`` frames, a ``chain`` for it, and the trial model's ``fit`` if the scan is checked.

    One trial model serves all scans of a sequence, so it has the drive that the file states. An error of the drive
    phases is therefore a factor of the chain here.
    """

    strong: Spectrum
    chain: ReceiveChain
    fit: ModelFit | None = None

    @property
    def is_calibrated(self) -> bool:
        """False if self-calibration found every channel too weak."""
        return not self.chain.findings or any(finding.status != "weak" for finding in self.chain.findings)


def removed_line_bins(band: Spectrum) -> list[float]:
    """The frequencies, in fractional bins, of the interference lines that were removed from ``band``."""
    return [frequency * band.geometry.sequence.cycle for frequency in band.lines.frequencies] if band.lines else []


def without_steady_lines(first: ChainTrial, attempt: Callable[[list[float]], ChainTrial]) -> ChainTrial:
    """Remove the most harmful interference line repeatedly, and keep the last trial that clearly improves the fit.

    ``attempt`` makes a trial without the lines at the given frequencies, in fractional bins.
    """

    def fit(trial: ChainTrial) -> ModelFit:
        assert trial.fit is not None, "lines are sought only in checked scans"
        return trial.fit

    best = current = first
    while len(line_bins := removed_line_bins(current.strong)) < interference.MOST_LINES:
        trials = [attempt([*line_bins, line]) for line in interference.steady_candidates(current.strong, fit(current))]
        following = min(trials, key=lambda trial: fit(trial).unexplained, default=None)
        if following is None or fit(following).unexplained > _PROGRESS * fit(current).unexplained:
            break
        current = following
        # Weak tracer has so few bins above the noise that removing those would explain it too.
        if holds_tracer(current.strong):
            is_conclusive = all(finding.status != "weak" for finding in current.chain.findings)
        else:
            is_conclusive = len(current.strong.geometry.sequence.axes) > 1
        added = removed_line_bins(current.strong)[len(removed_line_bins(best.strong)) :]
        if is_conclusive and interference.is_cure(fit(best), fit(current), added, best.strong):
            best = current
    return best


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


def find_cause(trial: ChainTrial, fit: ModelFit, recording: Recording, model: WeightedFit) -> Notice | None:
    """Why the ``fit`` of ``trial`` is poor, if another receive chain or another order of the channels cures it."""
    band, chain = trial.strong, trial.chain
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
        return wrong_chain(fit, chain)
    wirings = _other_wirings(recording, band) if len(band.geometry.sequence.axes) > 1 else ()
    return next((wrong_wiring(fit, names) for names, spectrum in wirings if cures(spectrum)), None)
