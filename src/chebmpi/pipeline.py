"""The stages from a scan to an image, each computed once for the settings that it depends on."""

import threading
import warnings
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from chebmpi.calibration.feed_through import without_feed_through
from chebmpi.calibration.matrix_fit import ParticleFit, fit_to_matrix, fit_to_point, fit_transfer_function
from chebmpi.calibration.self_calibration import self_calibrate
from chebmpi.errors import ChebMPIError, ChebMPIWarning
from chebmpi.image import ARBITRARY_UNIT, MOMENT_UNIT, Image
from chebmpi.io.files import PathLike
from chebmpi.io.mdf_metadata import scan_datasets
from chebmpi.io.opening import contents, open_scan
from chebmpi.io.settings_file import anchored
from chebmpi.io.transfer import is_touchstone, read_touchstone, read_transfer_function
from chebmpi.methods.base import Model, Problem
from chebmpi.methods.blurred import BlurredImage
from chebmpi.methods.chebfit import ChebyshevFit
from chebmpi.methods.dcr import DirectChebyshev
from chebmpi.methods.measured_matrix import MeasuredMatrix
from chebmpi.methods.simulated_matrix import SimulatedMatrix
from chebmpi.operators.basis import KernelBasis
from chebmpi.physics.grid import AXIS_NAMES, Grid
from chebmpi.runtime import ProgressCallback, memory_limit, monitor, report
from chebmpi.scan import Scan
from chebmpi.series import BlurredSeries, Reconstructor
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
from chebmpi.signal.signs import sign_notes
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
            return stage(settings)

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

    def _spectrum(self, settings: Settings) -> Spectrum:
        def compute() -> Spectrum:
            geometry = imaging_geometry(self.scan, settings)
            empty = open_scan(settings.background) if settings.background else None
            return read_spectrum(self.scan, geometry, settings, empty)

        key = (settings.part(FrameSettings), settings.part(GeometrySettings), _stamp(settings.background))
        return self._cached("spectrum", key, compute)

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

    def _chain(self, settings: Settings) -> ReceiveChain:
        band, particles = self._band(settings), settings.part(ParticleSettings)

        def compute() -> ReceiveChain:
            chain = without_feed_through(band, stated_chain(band, settings, self._transfer_function(settings)))
            if settings.self_calibrate:
                # The chain belongs to the scanner, so every method and grid gets the same estimate.
                model = self._built(ChebyshevFit, Setup.of(band), particles, KernelSettings())
                chain = self_calibrate(band, chain, model)
            if chain.missing_link:
                chain = replace(chain, notes=(*chain.notes, chain.missing_link))
            if chain.source is None and not settings.self_calibrate:
                note = "With no transfer function and no self-calibration, the receive chain is taken as ideal."
                chain = replace(chain, notes=(*chain.notes, note))
            return chain

        files = settings.transfer_function
        fitted = files and (_stamp(*files), settings.sample_moment, settings.magnetisation_per_iron)
        key = (band, settings.part(SignalSettings), particles, fitted)
        return self._cached("receive chain", key, compute)

    def _built(
        self, kind: Callable[..., Result], setup: Setup, particles: ParticleSettings, kernel: KernelSettings
    ) -> Result:
        return self._cached("model", (kind, setup, particles, kernel), lambda: kind(setup, particles, kernel))

    def _model(self, settings: Settings) -> Model:
        band = self._band(settings)
        if settings.method != "sm-measured":
            return self._built(
                _MODELS[settings.method][0], Setup.of(band), _particles(settings), settings.part(KernelSettings)
            )
        if (path := settings.calibration) is None:
            raise ChebMPIError("The method sm-measured needs a calibration scan: set calibration (--calibration).")
        key = (band, settings.part(MethodSettings), _stamp(path))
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
            notes=self.scan.notes + sign_notes(self.scan, settings) + spectrum.notes + chain.notes + notes,
            metadata=scan_datasets(self.scan),
            inputs=tuple(settings.input_paths(self.scan.path)),
            **fields,
        )

    def _blurred(self, settings: Settings) -> dict[str, Image]:
        band, chain = self._band(settings), self._chain(settings)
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
        if not isinstance(model, MeasuredMatrix):
            return self._chain(settings)
        return self._cached("receive chain", model, lambda: without_feed_through(self._band(settings), model.chain))

    def _reconstructor(self, settings: Settings) -> Reconstructor:
        band, model = self._band(settings), self._model(settings)
        chain = self._matching_chain(model, settings)
        problem: Problem = self._cached("problem", (model, chain), lambda: model.problem(Measurement.of(band, chain)))
        placement = self._cached("placement", (model, band), lambda: Placement.of(model.grid, band.geometry.centres))
        lambda_, solver = problem.resolve(settings.part(SolverSettings), model.non_negative)
        return Reconstructor(
            band, chain.inverse, problem, model.grid, model.margin, placement, lambda_, solver, settings.memory_limit_gb
        )

    def _image(self, settings: Settings) -> Image:
        reconstructor, model = self._reconstructor(settings), self._model(settings)
        band, chain = reconstructor.spectrum, self._matching_chain(model, settings)
        # For a series this also factorises the operator and refuses bad settings, before any frame is asked for.
        data, residual, solution = reconstructor.apply(band.values[None])
        notes = model.notes + solution.notes
        if residual[0] > _POOR_FIT:
            notes += (f"The image explains little of the signal (residual {residual[0]:.2f}); check the settings.",)
        if len(band.times) > 1:
            data, residual = reconstructor.lazy()
        return self._described(
            data,
            reconstructor.placement.grid,
            settings,
            chain,
            notes,
            unit=MOMENT_UNIT if model.quantitative and chain.absolute else ARBITRARY_UNIT,
            residual=residual,
            lambda_=reconstructor.lambda_,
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
            return fit_to_matrix(scan, pipeline.spectrum(settings, frames="0:1").in_band(settings), settings)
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
