"""From the file to a checked, calibrated spectrum. These stages are the same for every method."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from chebmpi.checks.change import change_notes
from chebmpi.checks.frames import Examination, examine, measure_levels
from chebmpi.checks.model_fit import probe_changes, tracer_lies_outside, wide_margin
from chebmpi.checks.report import CheckReport
from chebmpi.checks.signal import CleanSignal, checked_signal, unchecked_signal
from chebmpi.common.cache import FileStamp, Stage, StageCache, file_stamp
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.scan import Scan
from chebmpi.data.tracer import Tracer
from chebmpi.estimation.drift import with_drift
from chebmpi.estimation.drive_phases import turn_factor
from chebmpi.estimation.gating import cycle_of, find_motion, periodic_notes
from chebmpi.estimation.orientation import Signs
from chebmpi.estimation.sources import given_drive_sign, given_transfer_function, possible_calibrations
from chebmpi.io.opening import open_scan
from chebmpi.models.chebfit import ChebyshevFit
from chebmpi.models.method import Request
from chebmpi.pipeline.tracer_stage import with_tracer
from chebmpi.settings import (
    FrameSettings,
    GeometrySettings,
    KernelSettings,
    SampleSettings,
    Settings,
    SignalSettings,
    TracerSettings,
)
from chebmpi.signal.chain import ReceiveChain, stated_chain
from chebmpi.signal.cycle import Motion
from chebmpi.signal.geometry import Geometry, imaging_geometry
from chebmpi.signal.recording import Recording
from chebmpi.signal.sample_response import with_sample_response
from chebmpi.signal.scanner import scanner_notes
from chebmpi.signal.signs import flipped_axes, sign_notes
from chebmpi.signal.spectrum import Spectrum, read_spectrum

_ORIENTATION = Stage[tuple[FileStamp, GeometrySettings], tuple[Signs | None, Notices]]("orientation")
_EXAMINATION = Stage[tuple[GeometrySettings, bool, Path | None, FileStamp], Examination]("scan checks")
_SPECTRUM = Stage[tuple[Recording, FrameSettings], Spectrum]("spectrum")
_MOTION = Stage[tuple[Spectrum, float | str, float, float], Motion]("motion")
_GATED = Stage[tuple[Motion, int], Spectrum]("gating")
_BAND = Stage[tuple[Spectrum, float, float], Spectrum]("band")
_TURNED = Stage[tuple[Spectrum, tuple[float, ...]], Spectrum]("drive phases")
_STATED = Stage[tuple[Spectrum, SignalSettings, TracerSettings, FileStamp, SampleSettings | None], ReceiveChain](
    "stated chain"
)
_CALIBRATED = Stage[ReceiveChain, CleanSignal]("receive chain")
_TRACER = Stage[tuple[CleanSignal, bool, tuple[float, ...]], CleanSignal]("tracer")
_CHANGE = Stage[CleanSignal, Notices]("change over time")
_REACH = Stage[CleanSignal, bool]("reach")


@dataclass(frozen=True)
class SignalStages:
    """Each stage takes the settings as the user gave them, and asks the stages before it for what it needs."""

    scan: Scan
    cache: StageCache

    def orientation(self, settings: Settings) -> tuple[Settings, Notices]:
        """``settings`` with the drive sign that a calibration shows, if there is one; and warnings about signs."""
        notes, files = sign_notes(self.scan, settings) + scanner_notes(settings), possible_calibrations(settings)
        if not files:
            return settings, notes
        key = (file_stamp(*files), settings.part(GeometrySettings))
        signs, more = self.cache.get(_ORIENTATION, key, lambda: given_drive_sign(self.scan, settings))
        if signs:
            settings = settings.replace(drive_sign=signs, flip=flipped_axes(self.scan, settings))
        return settings, notes + more

    def geometry(self, settings: Settings) -> Geometry:
        """Sequence, patches and channels."""
        return imaging_geometry(self.scan, self.orientation(settings)[0])

    def examination(self, settings: Settings) -> Examination:
        """The frames, checked and mended."""

        def compute() -> Examination:
            empty = open_scan(settings.background) if settings.background else None
            recording = Recording.of(self.scan, self.geometry(settings), empty)
            if self.scan.calibration:  # Its frames are positions, and are meant to differ.
                return Examination(recording, np.ones(len(self.scan.acquired)))
            return examine(recording) if settings.check_scan else measure_levels(recording)

        geometry = self.orientation(settings)[0].part(GeometrySettings)
        key = (geometry, settings.check_scan, settings.background, file_stamp(settings.background))
        return self.cache.get(_EXAMINATION, key, compute)

    def spectrum(self, settings: Settings) -> Spectrum:
        """The mean of the chosen frames, over all bins."""
        spectrum, count = self._ungated(settings), settings.gate
        if not count:
            return spectrum
        motion = self.motion(settings)
        return self.cache.get(_GATED, (motion, count), lambda: spectrum.gated(cycle_of(spectrum, motion, count)))

    def _ungated(self, settings: Settings) -> Spectrum:
        recording = self.examination(settings).recording
        key = (recording, settings.replace(gate=0, gate_rate_hz="auto").part(FrameSettings))
        return self.cache.get(_SPECTRUM, key, lambda: read_spectrum(recording, settings))

    def motion(self, settings: Settings) -> Motion:
        """The periodic motion in the chosen frames."""
        spectrum, rate = self._ungated(settings), settings.gate_rate_hz
        key = (spectrum, rate, settings.min_frequency_khz, settings.max_frequency_khz)
        return self.cache.get(_MOTION, key, lambda: find_motion(spectrum.in_band(settings), rate))

    def strongest_image(self, settings: Settings) -> int:
        """The image of a series whose frames have the most signal."""
        spectrum = self.spectrum(settings)
        return int(np.nan_to_num(spectrum.per_image(self.examination(settings).levels[spectrum.frames])).argmax())

    def band(self, settings: Settings) -> Spectrum:
        """The spectrum in the band, with the drive phases that were found, and with any interference still in it."""
        band, turn = self._stated_band(settings), self._calibrated(settings).chain.drive_phases
        return self.cache.get(_TURNED, (band, turn), lambda: band.turned(turn)) if any(turn) else band

    def _stated_band(self, settings: Settings) -> Spectrum:
        spectrum = self.spectrum(settings)
        key = (spectrum, settings.min_frequency_khz, settings.max_frequency_khz)
        recording = self.examination(settings).recording
        return self.cache.get(_BAND, key, lambda: self.in_band(spectrum, recording, settings))

    def in_band(self, spectrum: Spectrum, recording: Recording, settings: Settings) -> Spectrum:
        """``spectrum`` of ``recording``, cut to the band and with the drift of its background allowed for."""
        band, drift = spectrum.in_band(settings), settings.background_drift
        if self.scan.calibration or (drift == "auto" and not settings.check_scan):
            return band
        return with_drift(band, recording, drift)

    def _fit_model(self, settings: Settings, **kernel: object) -> ChebyshevFit:
        """The chain and the verdict belong to the scan, so the grid and the rank in ``settings`` play no part."""
        neutral = settings.replace(**(dict(KernelSettings()) | kernel))
        return Request(self._stated_band(settings), neutral, self.cache).build(ChebyshevFit)

    def stated_chain(self, settings: Settings) -> ReceiveChain:
        """What the scan, the files in the settings and a tracer profile say of the receive chain."""
        band, files = self._stated_band(settings), settings.transfer_function

        def compute() -> ReceiveChain:
            stated = stated_chain(band, settings, given_transfer_function(band, self.orientation(settings)[0]))
            return with_sample_response(stated, band, settings)

        sample = settings.part(SampleSettings) if files else None  # Only a calibration among the files has one.
        tracer = settings.replace(estimate_tracer=False, cross_talk=0).part(TracerSettings)
        return self.cache.get(
            _STATED, (band, settings.part(SignalSettings), tracer, file_stamp(*files), sample), compute
        )

    def _calibrated(self, settings: Settings) -> CleanSignal:
        """The band without interference, its receive chain and the verdict, for the particles in ``settings``."""
        band, stated = self._stated_band(settings), self.stated_chain(settings)

        def probe() -> ChebyshevFit:
            return self._fit_model(settings, **probe_changes(band.geometry.sequence))

        def compute() -> CleanSignal:
            examination, calibrate = self.examination(settings), settings.self_calibrate
            if settings.check_scan and not self.scan.calibration:
                signal = checked_signal(examination, self.spectrum(settings), band, stated, probe(), calibrate)
            else:
                signal = unchecked_signal(examination, band, stated, probe if calibrate else None)
            chain = signal.chain
            notes = [chain.missing_link] if chain.missing_link else []
            if chain.source is None and not calibrate:
                notes.append(
                    Notice(
                        "chain-assumed-ideal",
                        "warning",
                        "With no transfer function and no self-calibration, the receive chain is taken as ideal.",
                        {"self_calibrate": True},
                    )
                )
            return replace(signal, chain=replace(chain, notes=(*chain.notes, *notes)))

        return self.cache.get(_CALIBRATED, stated, compute)

    def signal(self, settings: Settings) -> CleanSignal:
        """The calibrated signal with its tracer, and without cross-talk."""
        signal = self._calibrated(settings)
        key = (signal, settings.wants_estimate, settings.cross_talk)
        return self.cache.get(_TRACER, key, lambda: with_tracer(signal.turned(), settings))

    def chain(self, settings: Settings) -> ReceiveChain:
        """The chain for the drive that the scan states. It includes the drive phases, so it serves other scans too."""
        signal = self.signal(settings)
        chain, sequence = signal.chain, signal.band.geometry.sequence
        return replace(
            chain, transfer=chain.transfer * turn_factor(sequence.driven(chain.drive_phases), sequence, chain.bins)
        )

    def tracer(self, settings: Settings) -> Tracer:
        """The particle values that models get."""
        tracer = self.signal(settings).tracer
        assert tracer is not None
        return tracer

    def resolved(self, settings: Settings) -> Settings:
        """``settings`` as a model needs them: with the drive sign and the tracer that were found."""
        oriented = self.orientation(settings)[0]
        return self.tracer(settings).applied_to(oriented) if settings.wants_estimate else oriented

    def outside_margin(self, settings: Settings) -> int | None:
        """A wider margin, in pixels of the grid in ``settings``, if tracer lies beyond a fit's usual one."""
        signal = self._calibrated(settings)
        if signal.fit is None or not self.cache.get(
            _REACH,
            signal,
            lambda: tracer_lies_outside(signal.fit, self._fit_model(settings), signal.strong, signal.chain),
        ):
            return None
        return wide_margin(signal.band.geometry.sequence, settings)

    def notes(self, settings: Settings) -> Notices:
        """Warnings about signs, frames and the signal itself."""
        examination, signal = self.examination(settings), self.signal(settings)
        notes = self.orientation(settings)[1] + examination.notes + signal.notes
        band = signal.band
        notes += (band.drift.notes if band.drift else ()) + (band.cycle.notes if band.cycle else ())
        if settings.frames != "mean" or settings.gate or signal.fit is None or examination.is_distorted:
            return notes
        levels = examination.levels[band.frames]
        return notes + self.cache.get(_CHANGE, signal, lambda: periodic_notes(band) or change_notes(band, levels))

    def report(self, settings: Settings) -> CheckReport:
        """All that the checks found."""
        examination, signal = self.examination(settings), self.signal(settings)
        notes = (*self.notes(settings), *filter(None, [signal.verdict]), *signal.chain.notes)
        return CheckReport(notes, examination.levels, self.scan.is_background, examination.recording.left_out)
