"""From a prepared scan to images. All that differs between methods comes from their traits."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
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
    negative_notes,
)
from chebmpi.checks.diagnosis import calibration_verdict, patch_verdict
from chebmpi.checks.model_fit import ModelFit
from chebmpi.common.cache import Stage
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.evidence import Evidence
from chebmpi.data.image import ARBITRARY_UNIT, MOMENT_UNIT, Image
from chebmpi.data.scan import Scan
from chebmpi.data.tracer import AmountRange, Tracer
from chebmpi.estimation.feed_through import without_feed_through
from chebmpi.estimation.sources import with_drive_sign
from chebmpi.forward_models.base import Model, Problem
from chebmpi.forward_models.blurred import BlurredImage
from chebmpi.forward_models.chebfit import ChebyshevFit
from chebmpi.forward_models.joint_fit import JointFit
from chebmpi.forward_models.method import Method, Request
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.io.mdf.metadata import scan_datasets
from chebmpi.io.provenance import change_notices
from chebmpi.methods import method_named
from chebmpi.operators.basis import KernelBasis
from chebmpi.operators.response import require_grid
from chebmpi.physics.grid import AXIS_NAMES, Grid
from chebmpi.physics.sequence import pixels_per_axis
from chebmpi.pipeline.choice import FITTING_METHOD, unsuited_notes
from chebmpi.pipeline.patch_stages import stack_band, stack_signal
from chebmpi.pipeline.prepare import prepare
from chebmpi.pipeline.prepared import PreparedScan, Signal
from chebmpi.pipeline.series import BlurredSeries, Reconstructor, TypicalImage
from chebmpi.pipeline.steps import Steps
from chebmpi.pipeline.tracer_crosstalk import TracerCrosstalk
from chebmpi.pipeline.unused import unused_notes
from chebmpi.settings import ParticleSettings, Settings, SolverSettings
from chebmpi.signal.chain import Measurement, ReceiveChain, Setup
from chebmpi.signal.geometry import as_raster, imaging_geometry, require_lissajous
from chebmpi.signal.patches import Placement
from chebmpi.signal.spectrum import Spectrum
from chebmpi.simulation.simulator import simulate_calibration
from chebmpi.solvers.solve import choose_solver

#: A residual that only unsuitable settings give, once the checks have passed the scan.
_POOR_FIT = 0.7
_SHOWN_TOLERANCE = 0.02
#: Harmonics are left out if the fit then misses less than this share of what it did.
_CURED = 0.7
#: Factorising the model of a line or a raster takes about as long as iterating on this many images without it.
_WORTH_FACTORISING = 32

_CHAIN = Stage[tuple[Model, Signal], ReceiveChain]("model's chain", holds_model=True)
_PROBLEM = Stage[tuple[Model, Signal], Problem]("problem", holds_model=True)
_FACTORISED = Stage[Problem, Problem]("problem", holds_model=True, is_minor=True)
_PLACEMENT = Stage[tuple[Model, Spectrum], Placement]("placement", holds_model=True)
_VERDICT = Stage[tuple[Model, Signal], Notices]("verdict", holds_model=True)


def _of_one_patch(model: Model) -> Model:
    return model.window if isinstance(model, JointFit) else model


def _without_harmful_harmonics(model: Model, strong: Spectrum, chain: ReceiveChain) -> ReceiveChain:
    """``chain`` without the harmonics that look like feed-through, if leaving them out improves the fit.

    Relaxation or an unknown chain can look like feed-through too, and a measured system matrix accounts for both.
    """
    cleaned, single = without_feed_through(strong, chain), _of_one_patch(model)
    if cleaned is chain or not isinstance(single, WeightedFit):
        return cleaned
    after, before = (ModelFit.of(single, strong, item).unexplained for item in (cleaned, chain))
    return cleaned if after < _CURED * before else chain


def _described(
    data: Any, grid: Grid, prepared: PreparedScan, steps: Steps, chain: ReceiveChain, notes: Notices = ()
) -> Image:
    """An image with the provenance of the ``prepared`` scan."""
    scan, spectrum, settings = prepared.scan, prepared.spectrum, steps.settings
    notes += change_notices(scan)
    return Image(
        data,
        grid,
        settings=settings,
        times=spectrum.times,
        findings=tuple(map(str, chain.findings)),
        notes=scan.notes + settings.notes() + prepared.notes + spectrum.notes + chain.notes + notes,
        metadata=scan_datasets(scan),
        scan_name=scan.name,
        inputs=tuple(settings.input_paths(scan.path)),
        provenance=steps.provenance,
    )


@dataclass(frozen=True)
class ImageStages:
    """The stages from a ``prepared`` scan to its image, for one ``method`` and the user's ``settings``."""

    prepared: PreparedScan
    method: Method
    settings: Settings
    steps: Steps

    @classmethod
    def of(cls, steps: Steps) -> "ImageStages":
        """Prepare the scan for the method in the settings. What the method cannot do is refused first."""
        settings, method = steps.settings, method_named(steps.settings.method)
        if steps.magnetisation and method.needs_calibration:
            raise ChebMPIError(f"The method {method.name} uses a system matrix, so it takes no magnetisation.")
        steps = replace(steps, settings=method.tracer_settings(settings))
        geometry = imaging_geometry(steps.scan, steps.settings)
        if method.periods_model is None:
            require_lissajous(geometry, steps.scan, f"the method {method.name}", f" Use the method {FITTING_METHOD}.")
        if method.needs_calibration and settings.calibration is None:
            raise ChebMPIError(f"The method {method.name} needs a system matrix: set calibration (--calibration).")
        if method.uses("grid") and settings.grid != "auto":
            seen = as_raster(geometry, steps.scan, settings) if steps.fits_periods else geometry
            require_grid(pixels_per_axis(settings.grid, seen.image_axes))
        return cls(prepare(steps), method, settings, steps)

    @cached_property
    def model(self) -> Model:
        """The linear model of the method. It is chosen here."""
        prepared, method, steps = self.prepared, self.method, self.steps
        request = Request(
            prepared.signal.recorded,
            method.modelled(prepared.particles),
            steps.settings,
            steps.cache,
            magnetisation=steps.magnetisation,
        )
        if method.periods_model and prepared.geometry.periods:
            return method.periods_model(request)
        if method.joint_model and method.joins_patches(self.settings) and len(prepared.geometry.offsets) > 1:
            # A sample in the plane of a slice gives the channel along the stack no signal to learn from.
            band = request.band if method.needs_calibration else stack_band(prepared, steps)
            return method.joint_model(replace(request, band=band))
        return method.model(replace(request, outside_margin=lambda: steps.outside_margin(prepared.signal.trial)))

    @cached_property
    def signal(self) -> Signal:
        """The prepared signal over the channels that the model has."""
        if self.model.joins_patches and not self.method.needs_calibration:
            return stack_signal(self.prepared, self.steps, self.model)
        return self.prepared.signal

    @cached_property
    def chain(self) -> ReceiveChain:
        """The scan's own chain, unless the model brings one."""
        model, signal, own = self.model, self.signal, self.model.chain
        if own is None:
            return signal.chain
        key = (model, signal)
        return self.steps.cache.get(_CHAIN, key, lambda: _without_harmful_harmonics(model, signal.strong, own))

    @cached_property
    def reconstructor(self) -> Reconstructor:
        """The model, weighted for this scan, with all else that turns a frame's spectrum into its image."""
        model, signal, chain, cache = self.model, self.signal, self.chain, self.steps.cache
        band, solver = signal.band, self.settings.part(SolverSettings)
        problem = cache.get(_PROBLEM, (model, signal), lambda: model.problem(Measurement.of(signal.typical, chain)))
        if band.geometry.periods and len(band.times) >= _WORTH_FACTORISING and solver.solver == "auto":
            problem = cache.get(_FACTORISED, problem, problem.factorised)
        centres = np.zeros((1, 3)) if model.joins_patches else band.geometry.centres
        placement = cache.get(_PLACEMENT, (model, band), lambda: Placement.of(model.readout.grid, centres))
        if solver.non_negative == "auto":
            suits = self.method.non_negative and solver.solver not in ("closed-form", "cg")
            solver = solver.replace(non_negative=suits)
        if problem.stopping and (stopping := problem.stopping.get(choose_solver(problem.operator, solver))):
            own = dict(zip(("max_iterations", "tolerance"), stopping, strict=True))
            solver = solver.replace(**{name: value for name, value in own.items() if getattr(solver, name) == "auto"})
        limit = self.settings.memory_limit_gb
        return Reconstructor(band, chain.inverse, problem, model.readout, placement, solver, limit)

    @property
    def _tracer(self) -> Tracer | None:
        return None if self.method.needs_calibration else self.prepared.tracer

    def _fit_notes(self, typical: TypicalImage) -> Notices:
        """Why the model does not explain the scan, if it does not. Only the first cause is named."""
        model, signal, verdict = self.model, self.signal, self.prepared.verdict
        notes: Notices = (verdict,) if verdict else ()
        notes = unsuited_notes(self.prepared.geometry, self.settings) or notes
        if self.method.needs_calibration and signal.trial.fit:
            single, key = _of_one_patch(model), (model, signal)
            notes = self.steps.cache.get(
                _VERDICT, key, lambda: calibration_verdict(single, signal.strong, self.chain, verdict)
            )
        if model.joins_patches and signal.trial.fit and not notes:
            notes = patch_verdict(typical.residual, typical.noise_share, self.prepared.geometry)
        if typical.residual > _POOR_FIT and not (notes or signal.notes):
            message = (
                f"The image explains little of the signal (residual {typical.residual:.2f}), so it is likely wrong. "
                "Check the settings, above all λ, the frequency band and the particle values."
            )
            notes = (Notice("high-residual", "do not trust", message),)
        return notes

    def _filled_share(self, typical: TypicalImage, series: Reconstructor | None, tracer: int) -> float:
        """The share of the view that ``tracer`` fills: in the mean, or in the strongest frame if it moves."""
        readout = self.model.readout

        def share(image: TypicalImage) -> float:
            return filled_share(image.unknowns[tracer] if readout.tracers else image.unknowns, readout)

        if (filled := share(typical)) <= WIDE or series is None:
            return filled
        strongest = self.prepared.strongest_image
        return min(filled, share(series.typical(series.spectrum.of_images(strongest, strongest + 1)[0])))

    def _weighed(self, typical: TypicalImage, series: Reconstructor | None, tracer: int) -> tuple[AmountRange, Notices]:
        """The uncertainty of the amounts of one ``tracer`` in a quantitative image, and warnings about them."""
        settings, placement = self.steps.settings, self.reconstructor.placement
        filled = self._filled_share(typical, series, tracer)
        notes: Notices = (SEPARATE_PATCHES,) if len(placement.matrices) > 1 else ()
        if self.signal.has_tracer:
            notes += amount_notes(typical.by_tracer.sum(axis=0) / settings.magnetisation_per_iron, placement.grid)
            notes += negative_notes(typical.by_tracer[tracer])
            # What a wrong model cannot explain spreads over the view too.
            is_isotropic = settings.anisotropy > 0 and not self.method.anisotropic
            notes += () if self._fit_notes(typical) else filled_notes(filled, is_isotropic)
        basis = amount_basis(self._tracer, self.chain, settings)
        uncertainty, is_line = math.hypot(typical.noise_share, self.model.error), len(self.model.readout.margin) == 1
        return amount_range(basis, uncertainty, filled, is_line, settings), notes

    def image(self, typical: TypicalImage, series: Reconstructor | None, is_examined: bool = True) -> Image:
        """The ``typical`` image with its unit and warnings. That of the first of several tracers holds the others.

        If the settings ask for several frames, ``series`` makes those, lazily. With None there is just the one image.
        An image that ``is_examined`` carries its `Evidence`, if the method can give any.
        """
        model, reconstructor, spectra = self.model, self.reconstructor, self.signal.typical.values
        crosstalk = TracerCrosstalk.of(model.contrasts, reconstructor, spectra) if model.contrasts else None
        times = self.prepared.spectrum.times
        series = series if len(times) > 1 else None
        frames, residual = list(typical.by_tracer[:, None]), np.array([typical.residual], np.float32)
        examiner = None
        if self.method.quantitative and is_examined:
            examiner = reconstructor.examiner(crosstalk.shares if crosstalk else None)
        if series:
            frames, residual, records = series.lazy(self.prepared.strongest_image, examiner)
        else:
            records = examiner and examiner(typical.solved)
        is_non_negative, has_iterated = reconstructor.settings.non_negative is True, bool(typical.solution.changes)
        unused = unused_notes(self.settings, self.method, is_non_negative=is_non_negative, has_iterated=has_iterated)
        quantitative, images = self.method.quantitative and model.has_scale and self.chain.absolute, []
        for tracer, data in enumerate(frames):
            limits, amount_notes = self._weighed(typical, series, tracer) if quantitative else (None, ())
            notes = self._fit_notes(typical) + model.notes + typical.solution.notes + amount_notes + unused
            image = replace(
                _described(data, reconstructor.placement.grid, self.prepared, self.steps, self.chain, notes),
                settings=self.settings,
                inputs=tuple(self.settings.input_paths(self.prepared.scan.path)),
                unit=MOMENT_UNIT if quantitative else ARBITRARY_UNIT,
                times=times if len(times) == len(data) else None,
                residual=residual,
                lambda_=typical.lambda_,
                rank=model.basis.rank if model.basis else None,
                changes=typical.solution.changes,
                tracer=self._tracer,
                amount_range=limits,
                evidence=Evidence(records[:, tracer], examiner.widths) if examiner else None,
            )
            images.append(crosstalk.applied(image, tracer, reconstructor, typical) if crosstalk else image)
        return replace(images[0], others=tuple(images[1:]))


def blurred(steps: Steps) -> dict[str, Image]:
    """c̃ by the axis of each receive channel."""
    require_lissajous(steps.read().geometry, steps.scan, "c̃")
    prepared, settings = prepare(steps), steps.settings
    band, chain, geometry = prepared.signal.band, prepared.signal.chain, prepared.geometry
    shape = geometry.sequence.image_shape(settings.grid)
    grid = geometry.sequence.grid(shape)
    blur = BlurredImage.of(Setup.of(band), Measurement.of(band, chain), shape, (0,) * len(shape))
    placement = Placement.of(grid, geometry.centres)
    series = BlurredSeries(band, chain.inverse, blur, grid, placement)
    channels = series.channels(settings.memory_limit_gb, prepared.strongest_image)
    return {
        AXIS_NAMES[axis]: _described(data, placement.grid, prepared, steps, chain)
        for axis, data in zip(geometry.channel_axes, channels, strict=True)
    }


def kernel_basis(steps: Steps) -> KernelBasis:
    """The rank-p approximation of the method's kernel, or else of the default method's."""
    require_lissajous(steps.read().geometry, steps.scan, "a kernel basis")
    settings = steps.settings.replace(rank="auto") if steps.settings.rank == "full" else steps.settings
    if not method_named(settings.method).has_kernel:
        settings = settings.replace(method=Settings().method)
    # A model with no basis has used exact kernels. A tolerance asks it for the convolutions.
    choices = (settings, settings.replace(rank_tolerance=_SHOWN_TOLERANCE))
    return next(filter(None, (ImageStages.of(replace(steps, settings=choice)).model.basis for choice in choices)))


def system_matrix(steps: Steps) -> Scan:
    """The simulated system matrix of the scan's sequence."""
    scan, settings, reading = steps.scan, steps.settings, steps.read()
    require_lissajous(reading.geometry, scan, "a simulated system matrix")
    if steps.magnetisation:
        raise ChebMPIError("A system matrix is simulated from the particle values, not from magnetisation.")
    sequence = reading.geometry.sequence
    grid = sequence.grid(*ChebyshevFit.layout(sequence, settings))
    # A matrix is of the given values. The scan may be empty, and serves only for its sequence.
    particles = method_named(settings.method).modelled(settings.part(ParticleSettings))
    return simulate_calibration(scan, grid, particles, with_drive_sign(scan, settings, reading.drive_sign))
