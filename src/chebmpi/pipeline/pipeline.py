"""The stages from a scan to an image, each computed once for the settings that it depends on."""

import threading
import warnings
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from chebmpi.checks.amounts import amount_notes
from chebmpi.checks.frames import Examination, examine, measure_levels
from chebmpi.checks.model_fit import ModelFit, probe_settings, tracer_lies_outside, wide_margin
from chebmpi.checks.report import CheckReport
from chebmpi.checks.signal import CleanSignal, checked_signal, unchecked_signal
from chebmpi.checks.strength import NO_TRACER
from chebmpi.common.errors import ChebMPIError, ChebMPIWarning
from chebmpi.common.runtime import ProgressCallback, memory_limit, monitor, report
from chebmpi.data.image import ARBITRARY_UNIT, MOMENT_UNIT, Image
from chebmpi.data.scan import Scan
from chebmpi.estimation.feed_through import without_feed_through
from chebmpi.estimation.matrix_fit import ParticleFit, fit_to_matrix, fit_to_point, fit_transfer_function
from chebmpi.estimation.orientation import calibrated_signs
from chebmpi.io.files import PathLike
from chebmpi.io.mdf_metadata import scan_datasets
from chebmpi.io.opening import contents, open_scan
from chebmpi.io.settings_file import anchored
from chebmpi.io.transfer import is_touchstone, read_touchstone, read_transfer_function
from chebmpi.models.base import Model, Problem
from chebmpi.models.blurred import BlurredImage
from chebmpi.models.chebfit import ChebyshevFit
from chebmpi.models.dcr import DirectChebyshev
from chebmpi.models.measured_matrix import MeasuredMatrix
from chebmpi.models.simulated_matrix import SimulatedMatrix
from chebmpi.models.weighted_fit import WeightedFit
from chebmpi.operators.basis import KernelBasis
from chebmpi.physics.grid import AXIS_NAMES, Grid
from chebmpi.pipeline.series import BlurredSeries, Reconstructor
from chebmpi.settings import (
    FrameSettings,
    GeometrySettings,
    KernelSettings,
    MethodSettings,
    ParticleSettings,
    Settings,
    SignalSettings,
    SolverSettings,
)
from chebmpi.signal.chain import Measurement, ReceiveChain, Setup, TransferFunction, stated_chain
from chebmpi.signal.geometry import imaging_geometry
from chebmpi.signal.patches import Placement
from chebmpi.signal.recording import Recording
from chebmpi.signal.signs import flipped_axes, sign_notes
from chebmpi.signal.spectrum import Spectrum, read_spectrum
from chebmpi.simulation.simulator import simulate_calibration

Result = TypeVar("Result")

#: Each model-based method's class, and whether its particles have anisotropy.
_MODELS: dict[str, tuple[Callable[[Setup, ParticleSettings, KernelSettings], Model], bool]] = {
    "dcr-eqanis": (DirectChebyshev, True),
    "dcr-eq": (DirectChebyshev, False),
    "chebfit": (ChebyshevFit, True),
    "sm-eqanis": (SimulatedMatrix, True),
    "sm-eq": (SimulatedMatrix, False),
}
#: Results kept per stage, so that going back and forth between settings is free.
_CACHED = 4
_POOR_FIT = 0.7


def _stamp(*paths: Path | None) -> Hashable:
    """Changes when one of the files does."""
    return tuple((path.stat().st_mtime_ns, path.stat().st_size) for path in paths if path and path.exists())


def _particles(settings: Settings) -> ParticleSettings:
    particles = settings.part(ParticleSettings)
    return particles if _MODELS.get(settings.method, (None, True))[1] else particles.replace(anisotropy=0)


class Pipeline:
    """One scan's stages, each callable alone with a `Settings`, keywords that change single settings, or both.

    Results are cached, so a change recomputes only the stages after it. ``computed`` counts the runs of each stage.
    Calls from several threads take turns.
    """

    def __init__(self, scan: Scan | PathLike, *, memory_limit_gb: float | None = None) -> None:
        self.scan = scan if isinstance(scan, Scan) else open_scan(scan, memory_limit_gb=memory_limit_gb)
        self.computed: Counter[str] = Counter()
        self._cache: dict[str, dict[Hashable, Any]] = {}
        self._lock = threading.RLock()

    def check(self, settings: Settings | None = None, **changes: Any) -> CheckReport:
        """What the scan checks find and leave out, with the signal level of each frame."""
        return self._run(self._report, settings, changes)

    def spectrum(self, settings: Settings | None = None, **changes: Any) -> Spectrum:
        """The mean spectrum of the chosen frames without background, over all bins, with its noise."""
        return self._run(self._spectrum, settings, changes)

    def receive_chain(self, settings: Settings | None = None, **changes: Any) -> ReceiveChain:
        """The transfer function in the band, with what self-calibration found."""
        return self._run(self._chain, settings, changes)

    def blurred(self, settings: Settings | None = None, **changes: Any) -> dict[str, Image]:
        """c̃ by the axis ("x", "y", "z") of each receive channel. It is lazy if ``frames`` asks for a series."""
        return self._run(self._blurred, settings, changes)

    def kernel_basis(self, settings: Settings | None = None, **changes: Any) -> KernelBasis:
        """The rank-p approximation that the method uses; for a method without one, that of dcr-eqanis."""
        return self._run(self._basis, settings, changes)

    def image(self, settings: Settings | None = None, **changes: Any) -> Image:
        """The reconstruction. It is lazy if ``frames`` asks for more than one image."""
        return self._run(self._image, settings, changes)

    def system_matrix(self, settings: Settings | None = None, **changes: Any) -> Scan:
        """The simulated system matrix of this scan's sequence, margin included, as a calibration for `save_scan`."""
        return self._run(self._system_matrix, settings, changes)

    def forget_models(self) -> None:
        """Free the operators, which hold most of the memory. Spectra and receive chains stay."""
        with self._lock:
            for stage in ("model", "problem", "placement"):
                self._cache.pop(stage, None)

    def _run(self, stage: Callable[[Settings], Result], settings: Settings | None, changes: dict[str, Any]) -> Result:
        settings = anchored((settings or Settings()).replace(**changes), Path.cwd())
        with self._lock, memory_limit(settings.memory_limit_gb):
            oriented, notes = self._oriented(settings)
            result = stage(oriented)
        if isinstance(result, CheckReport):
            return replace(result, notes=(*notes, *result.notes))
        if isinstance(result, Image):
            return replace(result, settings=settings, notes=(*notes, *result.notes))
        return result

    def _oriented(self, settings: Settings) -> tuple[Settings, tuple[str, ...]]:
        """``settings`` with the drive sign that a calibration shows, if there is one, and warnings about signs."""
        notes = sign_notes(self.scan, settings)
        named = [path for path in (settings.calibration, *settings.transfer_function[:1]) if path]

        def compute() -> tuple[Any, tuple[str, ...]]:
            with suppress(ChebMPIError):  # The stage that needs the file refuses it.
                for path in named:
                    if not is_touchstone(path) and "scan" in contents(path) and (scan := open_scan(path)).calibration:
                        return calibrated_signs(scan, self.scan, settings)
            return None, ()

        if not named:
            return settings, notes
        signs, more = self._cached("orientation", (*named, _stamp(*named), settings.part(GeometrySettings)), compute)
        if signs:
            settings = settings.replace(drive_sign=signs, flip=flipped_axes(self.scan, settings))
        return settings, notes + more

    def _cached(self, stage: str, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Keys hold earlier stages' results themselves, which compare by identity."""
        entries = self._cache.setdefault(stage, {})
        if key not in entries:
            report(stage.capitalize(), 0, 1)
            entries[key] = compute()
            self.computed[stage] += 1
        entries[key] = entries.pop(key)
        if len(entries) > _CACHED:
            del entries[next(iter(entries))]
        return entries[key]

    def _examination(self, settings: Settings) -> Examination:
        def compute() -> Examination:
            empty = open_scan(settings.background) if settings.background else None
            recording = Recording.of(self.scan, imaging_geometry(self.scan, settings), empty)
            if self.scan.calibration:
                return Examination(recording, np.ones(len(self.scan.acquired)))
            return examine(recording) if settings.check_scan else measure_levels(recording)

        key = (settings.part(GeometrySettings), settings.check_scan, settings.background, _stamp(settings.background))
        return self._cached("scan checks", key, compute)

    def _is_checked(self, settings: Settings) -> bool:
        """The frames of a calibration are positions, and are meant to differ."""
        return settings.check_scan and not self.scan.calibration

    def _spectrum(self, settings: Settings) -> Spectrum:
        recording = self._examination(settings).recording
        key = (recording, settings.part(FrameSettings))
        return self._cached("spectrum", key, lambda: read_spectrum(recording, settings))

    def _band(self, settings: Settings) -> Spectrum:
        spectrum = self._spectrum(settings)
        key = (spectrum, settings.min_frequency_khz, settings.max_frequency_khz)
        return self._cached("band", key, lambda: spectrum.in_band(settings))

    def _transfer_function(self, settings: Settings) -> TransferFunction | None:
        paths = settings.transfer_function
        if not paths:
            return None
        if all(map(is_touchstone, paths)):
            return read_touchstone(paths, radians=settings.touchstone_angles == "radians")
        if len(paths) > 1:
            raise ChebMPIError("Several transfer function files must all be Touchstone files, one per channel.")
        if "scan" in contents(paths[0]) and (calibration := open_scan(paths[0])).calibration:
            return fit_transfer_function(calibration, self._band(settings), settings)
        return read_transfer_function(paths[0])

    def _signal(self, settings: Settings) -> CleanSignal:
        band, particles = self._band(settings), settings.part(ParticleSettings)

        def probe() -> WeightedFit:
            # The chain and the verdict belong to the scan, so every method and grid gets them from the same model.
            return self._built(ChebyshevFit, Setup.of(band), particles, probe_settings(band.geometry.sequence))

        def compute() -> CleanSignal:
            examination, calibrate = self._examination(settings), settings.self_calibrate
            stated = stated_chain(band, settings, self._transfer_function(settings))
            if self._is_checked(settings):
                signal = checked_signal(examination, self._spectrum(settings), band, stated, probe(), calibrate)
            else:
                signal = unchecked_signal(examination, band, stated, probe if calibrate else None)
            chain = signal.chain
            notes = [chain.missing_link] if chain.missing_link else []
            if chain.source is None and not calibrate:
                notes.append("With no transfer function and no self-calibration, the receive chain is taken as ideal.")
            return replace(signal, chain=replace(chain, notes=(*chain.notes, *notes)))

        files = settings.transfer_function
        fitted = files and (_stamp(*files), settings.sample_moment, settings.magnetisation_per_iron)
        key = (band, settings.part(SignalSettings), particles, fitted)
        return self._cached("receive chain", key, compute)

    def _chain(self, settings: Settings) -> ReceiveChain:
        return self._signal(settings).chain

    def _with_room(self, settings: Settings) -> KernelSettings:
        """The kernel settings, with a wider margin for a fit if tracer lies beyond its usual one."""
        kernel, band = settings.part(KernelSettings), self._band(settings)
        if kernel.margin != "auto" or settings.method.startswith("dcr") or not self._is_checked(settings):
            return kernel
        signal, sequence = self._signal(settings), band.geometry.sequence

        def lies_outside() -> bool:
            narrow = self._built(ChebyshevFit, Setup.of(band), settings.part(ParticleSettings), KernelSettings())
            return tracer_lies_outside(signal.fit, narrow, signal.strong, signal.chain)

        if not self._cached("reach", signal, lies_outside):
            return kernel
        return kernel.replace(margin=wide_margin(sequence, kernel))

    def _built(
        self, kind: Callable[..., Result], setup: Setup, particles: ParticleSettings, kernel: KernelSettings
    ) -> Result:
        return self._cached("model", (kind, setup, particles, kernel), lambda: kind(setup, particles, kernel))

    def _model(self, settings: Settings) -> Model:
        band = self._band(settings)
        if settings.method != "sm-measured":
            return self._built(
                _MODELS[settings.method][0], Setup.of(band), _particles(settings), self._with_room(settings)
            )
        if (path := settings.calibration) is None:
            raise ChebMPIError("The method sm-measured needs a calibration scan: set calibration (--calibration).")
        key = (band, settings.part(MethodSettings), settings.volts_per_count, settings.memory_limit_gb, _stamp(path))
        return self._cached("model", key, lambda: MeasuredMatrix(open_scan(path), band, settings, settings))

    def _basis(self, settings: Settings) -> KernelBasis:
        settings = settings.replace(rank="auto") if settings.rank == "full" else settings
        basis = None if settings.method.startswith("sm-") else self._model(settings).basis
        return basis or self._basis(settings.replace(method=Settings().method))

    def _system_matrix(self, settings: Settings) -> Scan:
        sequence = imaging_geometry(self.scan, settings).sequence
        grid = sequence.grid(*ChebyshevFit.layout(sequence, settings))
        return simulate_calibration(self.scan, grid, _particles(settings), settings)

    def _described(
        self, data: Any, grid: Grid, settings: Settings, chain: ReceiveChain, notes: tuple[str, ...] = (), **fields: Any
    ) -> Image:
        """An image with the provenance of this scan."""
        spectrum = self._spectrum(settings)
        return Image(
            data,
            grid,
            settings=settings,
            times=spectrum.times,
            findings=tuple(map(str, chain.findings)),
            notes=(
                *self.scan.notes,
                *settings.notes(),
                *self._findings(settings),
                *spectrum.notes,
                *chain.notes,
                *notes,
            ),
            metadata=scan_datasets(self.scan),
            inputs=tuple(settings.input_paths(self.scan.path)),
            **fields,
        )

    def _report(self, settings: Settings) -> CheckReport:
        examination, signal = self._examination(settings), self._signal(settings)
        recording, frames = examination.recording, np.arange(len(self.scan.acquired))
        left_out = ~np.isin(frames, recording.frames) & ~self.scan.is_background
        if not recording.has_empty_scan:
            left_out |= self.scan.is_background & ~np.isin(frames, recording.empty_frames)
        notes = (*self._findings(settings), *filter(None, [signal.verdict]), *signal.chain.notes)
        return CheckReport(notes, examination.levels, self.scan.is_background, left_out)

    def _findings(self, settings: Settings) -> tuple[str, ...]:
        return self._examination(settings).notes + self._signal(settings).notes

    def _blurred(self, settings: Settings) -> dict[str, Image]:
        band, chain = self._signal(settings).band, self._chain(settings)
        geometry, measurement = band.geometry, Measurement.of(band, chain)
        shape = geometry.sequence.image_shape(settings.grid)
        grid = geometry.sequence.grid(shape)
        blur = BlurredImage.of(Setup.of(band), measurement, shape, (0,) * len(shape))
        placement = Placement.of(grid, geometry.centres)
        channels = BlurredSeries(band, chain.inverse, blur, grid, placement).channels(settings.memory_limit_gb)
        return {
            AXIS_NAMES[axis]: self._described(data, placement.grid, settings, chain)
            for axis, data in zip(geometry.channel_axes, channels, strict=True)
        }

    def _matching_chain(self, model: Model, settings: Settings) -> ReceiveChain:
        if not isinstance(model, MeasuredMatrix) or model.is_ideal:
            return self._chain(settings)
        strong = self._signal(settings).strong
        return self._cached("matching chain", (model, strong), lambda: without_feed_through(strong, model.chain))

    def _verdict(self, model: Model, settings: Settings) -> tuple[str, ...]:
        """A calibration is a model of its own, and may explain a tracer that the equilibrium model does not."""
        signal = self._signal(settings)
        if not isinstance(model, MeasuredMatrix) or signal.fit is None:
            return tuple(filter(None, [signal.verdict]))
        chain = self._matching_chain(model, settings)
        fit = self._cached("verdict", (model, chain), lambda: ModelFit.of(model, signal.strong, chain))
        if not fit.is_poor:
            return ()
        return (
            f"The calibration leaves {fit.unexplained:.0%} of the signal unexplained, so do not trust the image. It "
            "may be of another tracer, or tracer may lie outside its grid.",
            *filter(None, [signal.verdict]),
        )

    def _reconstructor(self, settings: Settings) -> Reconstructor:
        signal, model = self._signal(settings), self._model(settings)
        band, chain = signal.band, self._matching_chain(model, settings)
        typical = signal.strong if len(band.times) > 1 else band
        problem: Problem = self._cached(
            "problem", (model, chain), lambda: model.problem(Measurement.of(typical, chain))
        )
        placement = self._cached("placement", (model, band), lambda: Placement.of(model.grid, band.geometry.centres))
        solver = settings.part(SolverSettings)
        if solver.non_negative == "auto":
            solver = solver.replace(non_negative=model.non_negative and solver.solver not in ("closed-form", "cg"))
        return Reconstructor(
            band, chain.inverse, problem, model.grid, model.margin, placement, solver, settings.memory_limit_gb
        )

    def _image(self, settings: Settings) -> Image:
        reconstructor, model, signal = self._reconstructor(settings), self._model(settings), self._signal(settings)
        chain, is_series = self._matching_chain(model, settings), len(signal.band.times) > 1
        typical = (signal.strong if is_series else signal.band).values
        # For a series this also factorises the operator and refuses bad settings, before any frame is asked for.
        data, residual, solution = reconstructor.apply(typical[None])
        grid, quantitative = reconstructor.placement.grid, model.quantitative and chain.absolute
        notes = self._verdict(model, settings)
        if residual[0] > _POOR_FIT and not (notes or signal.notes):
            notes = (f"The image explains little of the signal (residual {residual[0]:.2f}); check the settings.",)
        notes += model.notes + solution.notes
        if quantitative and NO_TRACER not in signal.notes:
            notes += amount_notes(data[0] / settings.magnetisation_per_iron, grid)
        if is_series:
            data, residual = reconstructor.lazy()
        return self._described(
            data,
            grid,
            settings,
            chain,
            notes,
            unit=MOMENT_UNIT if quantitative else ARBITRARY_UNIT,
            residual=residual,
            lambda_=reconstructor.lambda_of(typical),
            rank=model.basis and model.basis.rank,
            changes=solution.changes,
        )


def reconstruct(
    scan: Scan | PathLike, settings: Settings | None = None, *, progress: ProgressCallback | None = None, **changes: Any
) -> Image:
    """The image of ``scan``. Keywords change single settings: ``reconstruct(scan, method="chebfit", grid="31x31")``.

    ``progress`` is called with a `Progress` now and then, and may raise `Cancelled`. Each of the image's notes is
    also issued as a `ChebMPIWarning`.
    """
    settings = (settings or Settings()).replace(**changes)
    with monitor(progress):
        image = Pipeline(scan, memory_limit_gb=settings.memory_limit_gb).image(settings)
    for note in image.notes:
        warnings.warn(note, ChebMPIWarning, stacklevel=2)
    return image


def fit_particles(
    scan: Scan | PathLike,
    settings: Settings | None = None,
    *,
    position_mm: tuple[float, ...] | None = None,
    sample_size_mm: float = 0.0,
    **changes: Any,
) -> ParticleFit:
    """Core diameter, anisotropy and gradient scale from a calibration scan, or from a scan of a small cubic sample.

    The latter needs ``position_mm``, (x, y) or (x, y, z) from the scanner's centre.
    """
    settings = (settings or Settings()).replace(**changes)
    pipeline = Pipeline(scan, memory_limit_gb=settings.memory_limit_gb)
    scan = pipeline.scan
    with memory_limit(settings.memory_limit_gb):
        if scan.calibration:
            return fit_to_matrix(scan, None, settings)
        band = pipeline.spectrum(settings).in_band(settings)
        if (
            position_mm is None
            or not 1 <= len(position_mm) <= 3
            or not np.isfinite([*position_mm, sample_size_mm]).all()
        ):
            raise scan.refusal("this is no calibration scan, so give the point sample's position in mm, such as 6,6.")
        position = np.append(np.multiply(position_mm, 1e-3), band.geometry.centres[0, len(position_mm) :])
        chain = pipeline.receive_chain(settings, self_calibrate=False)
        return fit_to_point(band, chain, settings, position, sample_size_mm * 1e-3)
