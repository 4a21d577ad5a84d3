"""The checks on the spectrum. They go hand in hand with self-calibration, since each needs the other's result."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from chebmpi.checks import interference
from chebmpi.checks.diagnosis import verdict
from chebmpi.checks.frames import Examination
from chebmpi.checks.model_fit import ModelFit, outside_notes
from chebmpi.checks.strength import NO_TRACER, holds_tracer, noise_notes
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.tracer import Tracer
from chebmpi.estimation.coupling import roughly_decoupled
from chebmpi.estimation.drive_phases import turn_factor, with_drive_phases
from chebmpi.estimation.feed_through import without_feed_through
from chebmpi.estimation.self_calibration import self_calibrate
from chebmpi.models.weighted_fit import WeightedFit
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.lines import Lines
from chebmpi.signal.spectrum import Spectrum

#: The search for lines ends with the first that leaves more than this share of what was unexplained.
_PROGRESS = 0.93


@dataclass(frozen=True, eq=False)
class CleanSignal:
    """What every method starts from: the ``band`` without interference, and the receive ``chain``.

    ``strong`` is the mean of the frames with most tracer, so that empty frames around a bolus change nothing.
    ``notes`` are about the signal itself, and the ``verdict`` is a warning if the model does not explain it. The
    ``tracer`` is added by a later stage.
    """

    band: Spectrum
    strong: Spectrum
    chain: ReceiveChain
    notes: Notices = ()
    verdict: Notice | None = None
    fit: ModelFit | None = None
    tracer: Tracer | None = None

    @property
    def typical(self) -> Spectrum:
        """What an image is like: the mean itself, or for a series that of its strong frames."""
        return self.strong if len(self.band.times) > 1 else self.band

    def turned(self) -> "CleanSignal":
        """With the drive phases moved from the chain to the sequence, where they also reach a bin's higher terms."""
        turn, sequence = self.chain.drive_phases, self.band.geometry.sequence
        if not any(turn):
            return self
        transfer = self.chain.transfer / turn_factor(sequence.driven(turn), sequence, self.band.bins)
        chain = replace(self.chain, transfer=transfer)
        return replace(self, band=self.band.turned(turn), strong=self.strong.turned(turn), chain=chain)


def _calibrated(strong: Spectrum, chain: ReceiveChain, model: Callable[[], WeightedFit] | None) -> ReceiveChain:
    strong = roughly_decoupled(strong, chain)
    if model is None:
        return without_feed_through(strong, chain)
    return self_calibrate(strong, without_feed_through(strong, with_drive_phases(strong, chain)), model())


def unchecked_signal(
    examination: Examination, band: Spectrum, stated: ReceiveChain, model: Callable[[], WeightedFit] | None
) -> CleanSignal:
    """With self-calibration by ``model``, if given, and nothing else."""
    strong = band.narrowed(examination.strong_frames(band.frames))
    chain = _calibrated(strong, stated, model)
    return CleanSignal(band.decoupled(chain.inverse), strong.decoupled(chain.inverse), chain)


@dataclass(frozen=True, eq=False)
class _Trial:
    """The mean of the strong frames without the lines at ``places``, calibrated and fitted."""

    places: list[float]
    lines: Lines | None
    strong: Spectrum
    chain: ReceiveChain
    fit: ModelFit

    @property
    def is_calibrated(self) -> bool:
        return not self.chain.findings or any(finding.status != "weak" for finding in self.chain.findings)


def _without_steady_lines(first: _Trial, attempt: Callable[[list[float]], _Trial]) -> _Trial:
    """Take out the most harmful line again and again, and keep the last result that is a clear cure."""
    best = current = first
    while len(current.places) < interference.MOST_LINES:
        candidates = interference.steady_candidates(current.strong, current.fit)
        trials = [attempt([*current.places, place]) for place in candidates]
        following = min(trials, key=lambda trial: trial.fit.unexplained, default=None)
        if following is None or following.fit.unexplained > _PROGRESS * current.fit.unexplained:
            break
        current = following
        # Weak tracer has so few bins above the noise that removing those would explain it too.
        if holds_tracer(current.strong):
            is_telling = all(finding.status != "weak" for finding in current.chain.findings)
        else:
            is_telling = len(current.strong.geometry.sequence.axes) > 1
        if is_telling and interference.is_cure(best.fit, current.fit, current.places[len(best.places) :], best.strong):
            best = current
    return best


def checked_signal(
    examination: Examination,
    spectrum: Spectrum,
    band: Spectrum,
    stated: ReceiveChain,
    model: WeightedFit,
    calibrate: bool,
) -> CleanSignal:
    """``band`` is ``spectrum`` cut to the band, and ``stated`` its chain before self-calibration."""
    recording, raw = examination.recording, band.narrowed(examination.strong_frames(band.frames))

    def attempt(places: list[float]) -> _Trial:
        lines = interference.lines_at(places, raw)
        strong = interference.without_lines(raw, lines, recording)
        chain = _calibrated(strong, stated, (lambda: model) if calibrate else None) if holds_tracer(strong) else stated
        strong = strong.decoupled(chain.inverse)
        return _Trial(places, lines, strong, chain, ModelFit.of(model, strong, chain))

    trial = attempt(interference.wandering_lines(spectrum, raw))
    # Clipping also leaves misfits in single bins, which would be taken for lines.
    if holds_tracer(trial.strong) and not examination.is_distorted:
        trial = _without_steady_lines(trial, attempt)
    strong, chain = trial.strong, trial.chain
    band = interference.without_lines(band, trial.lines, recording).decoupled(chain.inverse)
    notes = (interference.lines_note(trial.lines, band),) if trial.lines else ()
    if not holds_tracer(strong):
        return CleanSignal(band, strong, stated, (NO_TRACER, *notes))
    noisy = noise_notes(band, strong)
    explained = bool(examination.is_distorted or (noisy and not trial.is_calibrated))
    warning = verdict(recording, strong, chain, model, trial.fit, explained)
    if warning and trial.is_calibrated:
        # What self-calibration made of a signal that the model does not describe would only mislead.
        chain = replace(chain, notes=stated.notes, absolute=stated.absolute, missing_link=stated.missing_link)
    return CleanSignal(band, strong, chain, (*notes, *noisy, *outside_notes(trial.fit, band)), warning, trial.fit)
