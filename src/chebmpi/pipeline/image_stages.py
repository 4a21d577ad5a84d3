"""From a checked, calibrated spectrum to images. All that differs between methods comes from their traits."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chebmpi.checks.amounts import (
    SEPARATE_PATCHES,
    WIDE,
    amount_basis,
    amount_notes,
    amount_range,
    filled_notes,
    filled_share,
)
from chebmpi.checks.diagnosis import calibration_verdict, patch_verdict
from chebmpi.checks.model_fit import ModelFit
from chebmpi.checks.signal import CleanSignal
from chebmpi.common.cache import Stage, StageCache
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, has_code
from chebmpi.data.image import ARBITRARY_UNIT, MOMENT_UNIT, Image
from chebmpi.data.scan import Scan
from chebmpi.data.tracer import AmountRange, Tracer
from chebmpi.estimation.feed_through import without_feed_through
from chebmpi.io.mdf.metadata import scan_datasets
from chebmpi.methods import method_named
from chebmpi.models.base import Model, Problem
from chebmpi.models.blurred import BlurredImage
from chebmpi.models.chebfit import ChebyshevFit
from chebmpi.models.joint_fit import JointFit
from chebmpi.models.method import Request
from chebmpi.models.weighted_fit import WeightedFit
from chebmpi.operators.basis import KernelBasis
from chebmpi.operators.response import require_grid
from chebmpi.physics.grid import AXIS_NAMES, Grid
from chebmpi.pipeline.cross_booking import CrossBooking
from chebmpi.pipeline.patch_stages import stack_band, stack_signal
from chebmpi.pipeline.series import BlurredSeries, Reconstructor, TypicalImage
from chebmpi.pipeline.signal_stages import SignalStages
from chebmpi.settings import ParticleSettings, Settings, SolverSettings
from chebmpi.signal.chain import Measurement, ReceiveChain, Setup
from chebmpi.signal.patches import Placement
from chebmpi.signal.spectrum import Spectrum
from chebmpi.simulation.simulator import simulate_calibration
from chebmpi.solvers.solve import choose_solver

#: A residual that only unsuitable settings give, once the checks have passed the scan.
_POOR_FIT = 0.7
_SHOWN_TOLERANCE = 0.02
#: Harmonics are left out if the fit then misses less than this share of what it did.
_CURED = 0.7

_CHAIN = Stage[tuple[Model, CleanSignal], ReceiveChain]("model's chain", holds_model=True)
_PROBLEM = Stage[tuple[Model, ReceiveChain], Problem]("problem", holds_model=True)
_PLACEMENT = Stage[tuple[Model, Spectrum], Placement]("placement", holds_model=True)
_VERDICT = Stage[tuple[Model, ReceiveChain], Notices]("verdict", holds_model=True)


def _of_one_patch(model: Model) -> Model:
    return model.window if isinstance(model, JointFit) else model


def _without_harmful_harmonics(model: Model, strong: Spectrum, chain: ReceiveChain) -> ReceiveChain:
    """A lag or an unknown chain can look like feed-through. A calibration holds both, so its fit decides."""
    cleaned, single = without_feed_through(strong, chain), _of_one_patch(model)
    if cleaned is chain or not isinstance(single, WeightedFit):
        return cleaned
    after, before = (ModelFit.of(single, strong, item).unexplained for item in (cleaned, chain))
    return cleaned if after < _CURED * before else chain


@dataclass(frozen=True)
class ImageStages:
    """The stages after those of ``signals``."""

    signals: SignalStages
    cache: StageCache

    def model(self, settings: Settings) -> Model:
        """The linear model of the method in ``settings``."""
        method, signals = method_named(settings.method), self.signals
        if method.needs_calibration and settings.calibration is None:
            raise ChebMPIError(f"The method {method.name} needs a calibration scan: set calibration (--calibration).")
        if method.uses("grid"):
            require_grid(signals.geometry(settings).sequence.image_shape(settings.grid))
        own = method.own_settings(signals.resolved(method.tracer_settings(settings)))
        if method.joint_model and method.joins_patches(settings) and len(signals.geometry(settings).offsets) > 1:
            # A sample in the plane of a slice gives the channel along the stack no signal to learn from.
            band = signals.band(settings) if method.needs_calibration else stack_band(signals, settings)
            return method.joint_model(Request(band, own, self.cache))
        return method.model(Request(signals.band(settings), own, self.cache, lambda: signals.outside_margin(settings)))

    def signal(self, settings: Settings, model: Model) -> CleanSignal:
        """The clean signal over the channels that ``model`` has."""
        if model.joins_patches and not method_named(settings.method).needs_calibration:
            return stack_signal(self.signals, settings, model)
        return self.signals.signal(settings)

    def chain(self, settings: Settings, model: Model) -> ReceiveChain:
        """The scan's own chain, unless the model brings one."""
        signal, own = self.signal(settings, model), model.chain
        if own is None:
            return signal.chain
        return self.cache.get(_CHAIN, (model, signal), lambda: _without_harmful_harmonics(model, signal.strong, own))

    def basis(self, settings: Settings) -> KernelBasis:
        """The rank-p approximation of the method's kernel, or else of the default method's."""
        settings = settings.replace(rank="auto") if settings.rank == "full" else settings
        if not method_named(settings.method).has_kernel:
            settings = settings.replace(method=Settings().method)
        basis = self.model(settings).basis
        # A model with no basis has used exact kernels. A tolerance asks it for the convolutions.
        return basis or self.model(settings.replace(rank_tolerance=_SHOWN_TOLERANCE)).basis  # type: ignore[return-value]

    def system_matrix(self, settings: Settings) -> Scan:
        """A simulated calibration of the scan's sequence."""
        sequence, oriented = self.signals.geometry(settings).sequence, self.signals.orientation(settings)[0]
        grid = sequence.grid(*ChebyshevFit.layout(sequence, settings))
        # A matrix is of the given values. The scan may be empty, and serves only for its sequence.
        particles = method_named(settings.method).own_settings(settings).part(ParticleSettings)
        return simulate_calibration(self.signals.scan, grid, particles, oriented)

    def _described(
        self,
        data: Any,
        grid: Grid,
        settings: Settings,
        chain: ReceiveChain,
        notes: Notices = (),
        given: Settings | None = None,
        **fields: Any,
    ) -> Image:
        """An image with the provenance of this scan. It records the ``given`` settings, where a method changed them."""
        given = given or settings
        scan, spectrum = self.signals.scan, self.signals.spectrum(settings)
        return Image(
            data,
            grid,
            settings=given,
            times=spectrum.times,
            findings=tuple(map(str, chain.findings)),
            notes=scan.notes + settings.notes() + self.signals.notes(settings) + spectrum.notes + chain.notes + notes,
            metadata=scan_datasets(scan),
            scan_name=scan.name,
            inputs=tuple(given.input_paths(scan.path)),
            **fields,
        )

    def blurred(self, settings: Settings) -> dict[str, Image]:
        """c̃ by the axis of each receive channel."""
        signal = self.signals.signal(settings)
        band, chain, geometry = signal.band, signal.chain, signal.band.geometry
        shape = geometry.sequence.image_shape(settings.grid)
        grid = geometry.sequence.grid(shape)
        blur = BlurredImage.of(Setup.of(band), Measurement.of(band, chain), shape, (0,) * len(shape))
        placement = Placement.of(grid, geometry.centres)
        channels = BlurredSeries(band, chain.inverse, blur, grid, placement).channels(
            settings.memory_limit_gb, self.signals.strongest_image(settings)
        )
        return {
            AXIS_NAMES[axis]: self._described(data, placement.grid, settings, chain)
            for axis, data in zip(geometry.channel_axes, channels, strict=True)
        }

    def reconstructor(self, settings: Settings) -> Reconstructor:
        """The model, weighted for this scan, with all else that turns a frame's spectrum into its image."""
        model = self.model(settings)
        signal = self.signal(settings, model)
        band, chain = signal.band, self.chain(settings, model)
        problem = self.cache.get(_PROBLEM, (model, chain), lambda: model.problem(Measurement.of(signal.typical, chain)))
        centres = np.zeros((1, 3)) if model.joins_patches else band.geometry.centres
        placement = self.cache.get(_PLACEMENT, (model, band), lambda: Placement.of(model.readout.grid, centres))
        solver = settings.part(SolverSettings)
        if solver.non_negative == "auto":
            suits = method_named(settings.method).non_negative and solver.solver not in ("closed-form", "cg")
            solver = solver.replace(non_negative=suits)
        if problem.stopping and choose_solver(problem.operator, solver) == "fista":
            own = dict(zip(("max_iterations", "tolerance"), problem.stopping, strict=True))
            solver = solver.replace(**{name: value for name, value in own.items() if getattr(solver, name) == "auto"})
        return Reconstructor(band, chain.inverse, problem, model.readout, placement, solver, settings.memory_limit_gb)

    def _verdict(self, settings: Settings, model: Model) -> Notices:
        signal = self.signals.signal(settings)
        if not method_named(settings.method).needs_calibration or signal.fit is None:
            return tuple(filter(None, [signal.verdict]))
        chain, single = self.chain(settings, model), _of_one_patch(model)
        return self.cache.get(
            _VERDICT, (model, chain), lambda: calibration_verdict(single, signal.strong, chain, signal.verdict)
        )

    def _fit_notes(self, settings: Settings, model: Model, typical: TypicalImage) -> Notices:
        """Why the model does not explain the scan, if it does not. Only the first cause is named."""
        signal = self.signal(settings, model)
        notes = self._verdict(settings, model)
        if model.joins_patches and signal.fit and not notes:
            notes = patch_verdict(typical.residual, typical.noise_share)
        if typical.residual > _POOR_FIT and not (notes or signal.notes):
            message = f"The image explains little of the signal (residual {typical.residual:.2f}); check the settings."
            notes = (Notice("high-residual", "do not trust", message),)
        return notes

    def _filled_share(
        self, settings: Settings, reconstructor: Reconstructor, typical: TypicalImage, tracer: int
    ) -> float:
        """Tracer that moves can fill the view in the mean of the frames, and yet be weighed in each."""

        def share(image: TypicalImage) -> float:
            readout = reconstructor.readout
            return filled_share(image.unknowns[tracer] if readout.tracers else image.unknowns, readout)

        if (filled := share(typical)) <= WIDE or len(reconstructor.spectrum.times) == 1:
            return filled
        strongest = self.signals.strongest_image(settings)
        return min(filled, share(reconstructor.typical(reconstructor.spectrum.of_images(strongest, strongest + 1)[0])))

    def _weighed(
        self, settings: Settings, model: Model, reconstructor: Reconstructor, typical: TypicalImage, tracer: int
    ) -> tuple[AmountRange, Notices]:
        """How far the amounts of one ``tracer`` in a quantitative image may be off, and warnings about them."""
        signal, placement = self.signal(settings, model), reconstructor.placement
        filled = self._filled_share(settings, reconstructor, typical, tracer)
        notes: Notices = (SEPARATE_PATCHES,) if len(placement.matrices) > 1 else ()
        if not has_code(signal.notes, "no-tracer"):
            notes += amount_notes(typical.by_tracer.sum(axis=0) / settings.magnetisation_per_iron, placement.grid)
            # What a wrong model cannot explain spreads over the view too.
            is_isotropic = settings.anisotropy > 0 and not method_named(settings.method).anisotropic
            notes += () if self._fit_notes(settings, model, typical) else filled_notes(filled, is_isotropic)
        basis = amount_basis(self._tracer(settings, model), self.chain(settings, model), settings)
        doubt, is_line = math.hypot(typical.noise_share, model.error), len(reconstructor.readout.margin) == 1
        return amount_range(basis, doubt, filled, is_line, settings), notes

    def _tracer(self, settings: Settings, model: Model) -> Tracer | None:
        return None if method_named(settings.method).needs_calibration else self.signal(settings, model).tracer

    def _frames(self, settings: Settings, reconstructor: Reconstructor, typical: TypicalImage) -> tuple[Any, Any]:
        """Each tracer's images (frames, z, y, x) and the residuals (frames,), lazy if there is more than one frame."""
        if len(reconstructor.spectrum.times) > 1:
            return reconstructor.lazy(self.signals.strongest_image(settings))
        return typical.by_tracer[:, None], np.array([typical.residual], np.float32)

    def image(self, given: Settings) -> Image:
        """The reconstruction, lazy for a series. That of the first of several tracers holds the others."""
        method = method_named(given.method)
        settings = method.tracer_settings(given)
        reconstructor, model = self.reconstructor(settings), self.model(settings)
        chain, spectra = self.chain(settings, model), self.signal(settings, model).typical.values
        booking = CrossBooking.of(model.contrasts, reconstructor, spectra) if model.contrasts else None
        # For a series this also factorises the operator and refuses bad settings, before any frame is asked for.
        typical = reconstructor.typical(spectra)
        quantitative = method.quantitative and model.has_scale and chain.absolute
        (series, residual), images = self._frames(settings, reconstructor, typical), []
        for tracer, data in enumerate(series):
            limits, doubts = (
                self._weighed(settings, model, reconstructor, typical, tracer) if quantitative else (None, ())
            )
            image = self._described(
                data,
                reconstructor.placement.grid,
                settings,
                chain,
                self._fit_notes(settings, model, typical) + model.notes + typical.solution.notes + doubts,
                given=given,
                unit=MOMENT_UNIT if quantitative else ARBITRARY_UNIT,
                residual=residual,
                lambda_=typical.lambda_,
                rank=model.basis and model.basis.rank,
                changes=typical.solution.changes,
                tracer=self._tracer(settings, model),
                amount_range=limits,
            )
            images.append(booking.applied(image, tracer, reconstructor, typical) if booking else image)
        return replace(images[0], others=tuple(images[1:]))

    def noise_map(self, settings: Settings) -> Image:
        """The standard deviation of each voxel of a typical image, from reconstructions with more noise drawn."""
        image, settings = self.image(settings), method_named(settings.method).tracer_settings(settings)
        typical = self.signal(settings, self.model(settings)).typical
        if not typical.image_noise.any():
            raise self.signals.scan.refusal(
                "the noise is unknown, since the scan has no empty frames and no unused bins."
            )
        deviation = self.reconstructor(settings).deviation(typical.values, typical.image_noise)
        first, *others = (
            replace(contrast, data=values, residual=None, times=None, changes=(), amount_range=None)
            for contrast, values in zip(image.contrasts, deviation.reshape(-1, 1, *image.grid.shape), strict=True)
        )
        return replace(first, others=tuple(others))
