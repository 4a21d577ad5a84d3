"""The steps that `prepare` names, in its order. None of them asks for an earlier one."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from chebmpi.checks import interference
from chebmpi.checks.change import change_notes
from chebmpi.checks.diagnosis import known_fault, verdict
from chebmpi.checks.frames import Examination, examine, measure_levels
from chebmpi.checks.model_fit import ModelFit, outside_notes, probe_changes, tracer_lies_outside, wide_margin
from chebmpi.checks.strength import NO_TRACER, holds_tracer, noise_notes
from chebmpi.common.cache import Stage, StageCache
from chebmpi.common.notices import Notice, Notices, has_code
from chebmpi.data.provenance import Provenance
from chebmpi.data.scan import Scan
from chebmpi.estimation.coupling import roughly_decoupled
from chebmpi.estimation.drift import with_drift
from chebmpi.estimation.drive_phases import half_turn_notes, turn_factor, with_drive_phases
from chebmpi.estimation.feed_through import without_feed_through
from chebmpi.estimation.gating import cycle_of, find_motion, periodic_notes
from chebmpi.estimation.orientation import Signs
from chebmpi.estimation.periods_tracer import SHARP_TRACER
from chebmpi.estimation.periods_trial import FEWEST_PERIODS, prediction_error
from chebmpi.estimation.self_calibration import self_calibrate
from chebmpi.estimation.sources import given_drive_sign, given_transfer_function, possible_calibrations, with_drive_sign
from chebmpi.estimation.tracer import Estimate, assumed
from chebmpi.forward_models.chebfit import ChebyshevFit
from chebmpi.forward_models.method import Request
from chebmpi.forward_models.periods_fit import PeriodsFit
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.io.opening import open_scan
from chebmpi.methods import method_named
from chebmpi.physics.own_model import OwnMagnetisation
from chebmpi.pipeline.prepared import PreparedScan, Signal
from chebmpi.pipeline.tracer_stage import find_tracer, own_tracer, under_estimate, with_refined_gain
from chebmpi.pipeline.trials import ChainTrial, find_cause, without_steady_lines
from chebmpi.settings import (
    FrameSettings,
    GeometrySettings,
    KernelSettings,
    ParticleSettings,
    SampleSettings,
    Settings,
    SignalSettings,
    TracerSettings,
)
from chebmpi.signal.chain import Measurement, ReceiveChain, stated_chain
from chebmpi.signal.cycle import Motion
from chebmpi.signal.geometry import Geometry, as_raster, imaging_geometry, is_raster
from chebmpi.signal.recording import Recording
from chebmpi.signal.sample_response import with_sample_response
from chebmpi.signal.scanner import scanner_notes
from chebmpi.signal.signs import sign_notes
from chebmpi.signal.spectrum import Spectrum, read_spectrum


@dataclass(frozen=True, eq=False)
class Reading:
    """The ``geometry`` of a scan, the ``drive_sign`` in it if a system matrix shows one, and ``notes`` on signs."""

    geometry: Geometry
    drive_sign: Signs | None
    notes: Notices


_ORIENTATION = Stage[tuple[GeometrySettings, tuple[Path, ...]], Reading]("orientation")
_RASTER = Stage[Reading, Reading]("orientation", is_minor=True)
_EXAMINATION = Stage[tuple[GeometrySettings, Signs | None, str, bool, Path | None], Examination]("scan checks")
_SPECTRUM = Stage[tuple[Examination, FrameSettings], Spectrum]("spectrum")
_MOTION = Stage[tuple[Spectrum, float | str, tuple[float, float]], Motion]("motion")
_GATED = Stage[tuple[Motion, int], Spectrum]("gating")
_BAND = Stage[tuple[Spectrum, tuple[float, float]], Spectrum]("band")
_WANDERING_LINES = Stage[Spectrum, Spectrum]("interference", is_minor=True)
_STATED = Stage[tuple[Spectrum, SignalSettings, TracerSettings, tuple[Path, ...], SampleSettings | None], ReceiveChain](
    "stated chain"
)
_DRIVE_PHASE = Stage[tuple[Spectrum, ReceiveChain], ChainTrial]("drive phases", is_minor=True)
_CHAIN = Stage[ChainTrial, ChainTrial]("receive chain")
_STEADY_LINES = Stage[ChainTrial, ChainTrial]("interference", is_minor=True)
_SIGNAL = Stage[ChainTrial, Signal]("receive chain", is_minor=True)
_TRACER = Stage[tuple[Signal, bool, tuple[float, ...]], Estimate]("tracer")
_CAUSE = Stage[ChainTrial, Notice | None]("diagnosis")
_VERDICT = Stage[tuple[Reading, Estimate], PreparedScan]("verdict", is_minor=True)
_REACH = Stage[ChainTrial, bool]("reach")

_IDEAL_CHAIN = Notice(
    "chain-assumed-ideal",
    "warning",
    "There is no transfer function and self-calibration is off, so the receive chain was taken as ideal. Any real "
    "delay or filter distorts the image. Give a transfer function, or turn self-calibration on.",
    {"self_calibrate": True},
)


def _without_lines(band: Spectrum, line_bins: list[float], examination: Examination) -> Spectrum:
    return interference.without_lines(band, interference.lines_at(line_bins, band), examination.recording)


def _turned(signal: Signal) -> Signal:
    """``signal`` with the drive phases moved from the chain to the sequence, where they act on all mixing orders."""
    chain, turn, sequence = signal.chain, signal.chain.drive_phases, signal.band.geometry.sequence
    if not any(turn):
        return signal
    band, strong, recorded = (spectrum.turned(turn) for spectrum in (signal.band, signal.strong, signal.recorded))
    chain = replace(chain, transfer=chain.transfer / turn_factor(sequence.driven(turn), sequence, chain.bins))
    return replace(signal, band=band, strong=strong, recorded=recorded, chain=chain)


@dataclass(frozen=True)
class Steps:
    """The steps for one ``scan`` under the ``settings`` that the user gave, and any ``magnetisation`` of their own.

    Steps that go ``by_patch`` take the lines of a raster for patches, whatever the method. The ``cache`` knows
    files only by their paths, so it must be new once one of them has changed.
    """

    scan: Scan
    settings: Settings
    cache: StageCache
    magnetisation: OwnMagnetisation | None = None
    by_patch: bool = False
    provenance: Provenance | None = None

    @property
    def _is_checked(self) -> bool:
        """Whether the checks run. They skip a system matrix, whose frames are positions and are meant to differ."""
        return self.settings.check_scan and not self.scan.calibration

    @property
    def fits_periods(self) -> bool:
        """Whether a raster is fitted as a whole. Any other way takes its lines for patches."""
        method = method_named(self.settings.method)
        return method.periods_model is not None and method.joins_patches(self.settings) and not self.by_patch

    def read(self) -> Reading:
        """Read the sequence, patches and channels, with the drive sign that a system matrix in the settings shows."""
        scan, settings = self.scan, self.settings

        def compute() -> Reading:
            signs, notes = given_drive_sign(scan, settings)
            geometry = imaging_geometry(scan, with_drive_sign(scan, settings, signs))
            return Reading(geometry, signs, sign_notes(scan, settings) + scanner_notes(settings) + notes)

        key = (settings.part(GeometrySettings), tuple(possible_calibrations(settings)))
        reading = self.cache.get(_ORIENTATION, key, compute)
        geometry = reading.geometry
        if not (self.fits_periods and is_raster(geometry)):
            return reading
        return self.cache.get(_RASTER, reading, lambda: replace(reading, geometry=as_raster(geometry, scan, settings)))

    def check(self, reading: Reading) -> Examination:
        """Check the frames, and mend or leave out the bad ones."""
        settings, empty = self.settings, self.settings.background

        def compute() -> Examination:
            recording = Recording.of(self.scan, reading.geometry, open_scan(empty) if empty else None)
            if self.scan.calibration:
                return Examination(recording, np.ones(len(self.scan.acquired)))
            return examine(recording) if self._is_checked else measure_levels(recording)

        key = (
            settings.part(GeometrySettings),
            reading.drive_sign,
            reading.geometry.kind,
            settings.check_scan,
            empty,
        )
        return self.cache.get(_EXAMINATION, key, compute)

    def subtract_background(self, examination: Examination) -> Spectrum:
        """The mean of the chosen frames less the background, over all bins."""
        key = (examination, self.settings.part(FrameSettings).replace(gate=0, gate_rate_hz="auto"))
        return self.cache.get(_SPECTRUM, key, lambda: read_spectrum(examination.recording, self.settings))

    def motion(self, spectrum: Spectrum) -> Motion:
        """The periodic motion in the frames of ``spectrum``."""
        settings = self.settings
        key = (spectrum, settings.gate_rate_hz, spectrum.band_limits(settings))
        return self.cache.get(_MOTION, key, lambda: find_motion(self.in_band(spectrum), settings.gate_rate_hz))

    def gate(self, spectrum: Spectrum) -> Spectrum:
        """``spectrum`` with the phases of its motion as its images, if the settings ask for that."""
        if not (count := self.settings.gate):
            return spectrum
        motion = self.motion(spectrum)
        return self.cache.get(_GATED, (motion, count), lambda: spectrum.gated(cycle_of(spectrum, motion, count)))

    def cut_to_band(self, spectrum: Spectrum, examination: Examination) -> Spectrum:
        """``spectrum`` in the band, with the drift of its background allowed for."""
        key = (spectrum, spectrum.band_limits(self.settings))
        return self.cache.get(_BAND, key, lambda: self.with_drift(self.in_band(spectrum), examination.recording))

    def in_band(self, spectrum: Spectrum) -> Spectrum:
        """``spectrum`` cut to the frequency band of the settings."""
        return spectrum.in_band(self.settings)

    def with_drift(self, band: Spectrum, recording: Recording) -> Spectrum:
        """``band`` of ``recording``, with the drift that the settings give or that the checks find."""
        drift = self.settings.background_drift
        if self.scan.calibration or (drift == "auto" and not self._is_checked):
            return band
        return with_drift(band, recording, drift)

    def remove_wandering_lines(self, band: Spectrum, spectrum: Spectrum, examination: Examination) -> Spectrum:
        """The mean of the frames with most tracer, less the interference whose phase changes between frames."""

        def compute() -> Spectrum:
            strong = band.narrowed(examination.strong_frames(band.frames))
            line_bins = interference.wandering_lines(spectrum, strong) if self._is_checked else []
            return _without_lines(strong, line_bins, examination)

        return self.cache.get(_WANDERING_LINES, band, compute)

    def read_chain(self, band: Spectrum) -> ReceiveChain:
        """What the scan, the files in the settings and a tracer profile say of the receive chain.

        The later steps are cached by this result, so its key holds the settings that they read too.
        """
        settings, files = self.settings, self.settings.transfer_function

        def compute() -> ReceiveChain:
            stated = stated_chain(band, settings, given_transfer_function(band, settings))
            return with_sample_response(stated, band, settings)

        sample = settings.part(SampleSettings) if files else None  # Only a system matrix among the files has one.
        # The trial model of a Lissajous scan is the same whether or not its tracer is estimated afterwards.
        estimates = settings.wants_estimate and band.geometry.needs_all_periods
        tracer = settings.replace(estimate_tracer=estimates, cross_talk=0).part(TracerSettings)
        key = (band, settings.part(SignalSettings), tracer, files, sample)
        return self.cache.get(_STATED, key, compute)

    def find_drive_phase(self, strong: Spectrum, stated: ReceiveChain) -> ChainTrial:
        """``stated`` with the errors of the drive phases, and ``strong`` roughly freed of the drives' coupling."""
        return self.cache.get(_DRIVE_PHASE, (strong, stated), lambda: self._drive_phase(strong, stated))

    def _drive_phase(self, strong: Spectrum, stated: ReceiveChain) -> ChainTrial:
        if self._is_only_noise(strong):
            return ChainTrial(strong, stated)
        rough = roughly_decoupled(strong, stated)
        return ChainTrial(rough, with_drive_phases(rough, stated) if self.settings.self_calibrate else stated)

    def find_receive_chain(self, strong: Spectrum, phased: ChainTrial) -> ChainTrial:
        """The chain without feed-through and with the delay, polarity and gain that the scan shows, and its fit."""
        return self.cache.get(_CHAIN, phased, lambda: self._receive_chain(strong, phased))

    def _receive_chain(self, strong: Spectrum, phased: ChainTrial) -> ChainTrial:
        chain = phased.chain
        if not self._is_only_noise(strong):
            chain = without_feed_through(phased.strong, chain)
            if self.settings.self_calibrate:
                chain = self_calibrate(phased.strong, chain, self.trial_model(strong))
        strong = strong.decoupled(chain.inverse)
        fit = ModelFit.of(self.trial_model(strong), strong, chain) if self._is_checked else None
        return ChainTrial(strong, chain, fit)

    def _is_only_noise(self, strong: Spectrum) -> bool:
        return self._is_checked and not holds_tracer(strong)

    def trial_model(self, band: Spectrum, wide: bool = True) -> WeightedFit:
        """The model of self-calibration and the checks, with a ``wide`` margin or the usual one. It is chosen here.

        The chain and the verdict belong to the scan, so the grid and the rank in the settings play no part.
        """
        particles, geometry = self.given_particles, band.geometry
        if not geometry.needs_all_periods:
            room = probe_changes(geometry.sequence) if wide else {}
            return self._plain_request(band, particles, **room).build(ChebyshevFit)
        is_estimated = self.settings.wants_estimate and particles.tracer == "fluid" and len(geometry.image_axes) == 2
        if is_estimated and not self.magnetisation:
            particles = particles.replace(**SHARP_TRACER)
        return self._plain_request(band, particles).build(PeriodsFit)

    def _plain_request(self, band: Spectrum, particles: ParticleSettings, **kernel: int) -> Request:
        settings = self.settings.replace(**(dict(KernelSettings()) | kernel))
        return Request(band, particles, settings, self.cache, magnetisation=self.magnetisation)

    @property
    def given_particles(self) -> ParticleSettings:
        """The particles before any estimate: those of the settings, or those that stand for the user's own model."""
        return self.magnetisation.particles if self.magnetisation else self.settings.part(ParticleSettings)

    def remove_steady_lines(
        self, trial: ChainTrial, band: Spectrum, stated: ReceiveChain, examination: Examination
    ) -> ChainTrial:
        """``trial``, or a better one without steady interference. Each suspected line needs a new self-calibration."""
        # Clipping also leaves misfits in single bins, which would be taken for lines.
        if not self._is_checked or examination.is_distorted or not holds_tracer(trial.strong):
            return trial

        def attempt(line_bins: list[float]) -> ChainTrial:
            strong = _without_lines(band.narrowed(trial.strong.frames), line_bins, examination)
            return self._receive_chain(strong, self._drive_phase(strong, stated))

        return self.cache.get(_STEADY_LINES, trial, lambda: without_steady_lines(trial, attempt))

    def apply_calibration(
        self, trial: ChainTrial, band: Spectrum, stated: ReceiveChain, examination: Examination
    ) -> Signal:
        """Apply the self-calibration ``trial`` to all of ``band``. It moves the drive phases into the sequence."""

        def compute() -> Signal:
            strong, chain, fit, lines = trial.strong, trial.chain, trial.fit, trial.strong.lines
            clean = interference.without_lines(band, lines, examination.recording).decoupled(chain.inverse)
            notes: Notices = (interference.lines_note(lines, clean),) if lines else ()
            if self._is_only_noise(strong):
                chain, fit, notes = stated, None, (NO_TRACER, *notes)
            if fit:
                notes += (*noise_notes(clean, strong), *outside_notes(fit, clean))
            if fit and fit.is_poor and trial.is_calibrated:
                # What self-calibration made of a signal that the model does not describe would only mislead.
                chain = replace(chain, notes=stated.notes, absolute=stated.absolute, missing_link=stated.missing_link)
            more = [*half_turn_notes(band.geometry, chain), *filter(None, [chain.missing_link])]
            more += [_IDEAL_CHAIN] if chain.source is None and not self.settings.self_calibrate else []
            chain = replace(chain, notes=(*chain.notes, *more))
            return _turned(Signal(clean, strong, chain, notes, band, stated, replace(trial, fit=fit)))

        return self.cache.get(_SIGNAL, trial, compute)

    def find_tracer(self, signal: Signal) -> Estimate:
        """The particle values and the crosstalk: as given, or else estimated from ``signal``."""
        particles, settings = self.given_particles, self.settings

        def compute() -> Estimate:
            found = own_tracer(particles, settings) if self.magnetisation else find_tracer(signal, particles, settings)
            return with_refined_gain(
                found, signal, lambda: self._plain_request(signal.band, particles).build(PeriodsFit)
            )

        return self.cache.get(_TRACER, (signal, settings.wants_estimate, settings.cross_talk), compute)

    def judge(
        self, reading: Reading, examination: Examination, spectrum: Spectrum, signal: Signal, estimate: Estimate
    ) -> PreparedScan:
        """The verdict and all warnings. An estimated tracer is used only if the model then explains the scan."""

        def compute() -> PreparedScan:
            fit, found, geometry = signal.trial.fit, estimate, signal.band.geometry
            cause, given = self._cause(signal, examination), self.given_particles
            warning = verdict(fit, cause, estimate.unexplained, geometry) if fit else None
            if warning and estimate.tracer.is_estimated:
                found = Estimate(assumed(given, self.settings, "no tracer explains the scan"))
            tracer = found.tracer
            clean = under_estimate(signal, found)
            notes = reading.notes + examination.notes + clean.notes + self._time_notes(clean, examination)
            particles = given.replace(
                core_diameter_nm=tracer.core_diameter_nm, anisotropy=tracer.anisotropy, size_spread=tracer.size_spread
            )
            error, more = self._prediction(clean.strong, clean.chain, particles) if fit else (None, ())
            return PreparedScan(
                self.scan, examination, spectrum, clean, tracer, particles, notes + more, warning, error
            )

        return self.cache.get(_VERDICT, (reading, estimate), compute)

    def _prediction(
        self, strong: Spectrum, chain: ReceiveChain, particles: ParticleSettings
    ) -> tuple[float | None, Notices]:
        """How well an image predicts periods that it was not fitted to, where there are enough to leave some out."""
        periods = strong.geometry.periods
        if periods is None or len(periods) < FEWEST_PERIODS:
            return None, ()
        model = self._plain_request(strong, particles).build(PeriodsFit)
        return prediction_error(model, periods, Measurement.of_mean(strong, chain))

    def _cause(self, signal: Signal, examination: Examination) -> Notice | None:
        """The likely cause of a poor fit; None if the fit is good or no cause is found."""
        trial, fit, recording = signal.trial, signal.trial.fit, examination.recording
        if fit is None or not fit.is_poor:
            return None
        if examination.is_distorted or (has_code(signal.notes, "noisy") and not trial.is_calibrated):
            return known_fault(fit)
        return self.cache.get(_CAUSE, trial, lambda: find_cause(trial, fit, recording, self.trial_model(trial.strong)))

    def _time_notes(self, signal: Signal, examination: Examination) -> Notices:
        """Notes on drift and gating, and a warning if the tracer changes while all frames make one image."""
        band, settings = signal.band, self.settings
        notes = (band.drift.notes if band.drift else ()) + (band.cycle.notes if band.cycle else ())
        if settings.frames != "mean" or settings.gate or signal.trial.fit is None or examination.is_distorted:
            return notes
        return notes + (periodic_notes(band) or change_notes(band, examination.levels[band.frames]))

    def outside_margin(self, trial: ChainTrial) -> int | None:
        """A wider margin, in pixels of the grid in the settings, if tracer lies beyond a fit's usual one."""

        def compute() -> bool:
            return tracer_lies_outside(trial.fit, self.trial_model(trial.strong, wide=False), trial.strong, trial.chain)

        is_outside = trial.fit is not None and self.cache.get(_REACH, trial, compute)
        return wide_margin(trial.strong.geometry.sequence, self.settings) if is_outside else None
