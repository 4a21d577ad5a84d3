"""The tracer, the receive chain and the scanner from a small sample, at one position or at those of a system matrix.

    spectrum = response · X · model(diameter, anisotropy, size spread, the scanner's fields, position)

The response is a smooth complex function of frequency for each channel, and X is the crosstalk. Bins of nearly one
frequency have very different mixing orders, and how their size falls with the order is what shows the core size. A free
factor for each bin would absorb that, and a sample that is taken for a point would pass its blur to the cores.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.runtime import report
from chebmpi.common.threads import in_parallel
from chebmpi.estimation.phase import band_polynomials, estimate_phase
from chebmpi.estimation.unknowns import FreeParameter, Unknowns, flaw_parameters, tracer_parameters
from chebmpi.forward_models.weighted_fit import MODEL_ERROR
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.path import PathTransform, box_nodes
from chebmpi.operators.signal_model import point_responses
from chebmpi.physics.drive import reach
from chebmpi.physics.grid import sample_corners
from chebmpi.physics.orders import drive_phase, lowest_orders
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings, ScannerFlaws
from chebmpi.signal.geometry import Geometry
from chebmpi.signal.scanner import with_flaws

#: Degree of the response, for one position and for many. A higher one follows a resonance, but at a single position
#: it also begins to stand in for the particles.
_DEGREE = {False: 5, True: 9}
#: Bins count alike down to this share of the strongest, where the noise allows.
_WEAKEST_BIN = 0.05
_MOST_BINS = 700
#: Orders are followed until they have fallen by this many decades. The strongest bins of a volume have low orders, and
#: each decade makes it three times slower.
_DECADES = {1: 3.5, 2: 3.5, 3: 2.3}
PHASE_DEGREE = 5
#: The moment is tabulated in a box that grows in such steps of the drive, so that most changes need no new one.
_BOX_STEP = 0.1
_START_SPREAD = 0.1
#: Factors on the gradient or the drive from which a fit may start. The high orders oscillate with position, so the
#: misfit has local minima in between.
START_SCALES = np.linspace(0.75, 1.35, 13)
#: The gradient is corrected only if that leaves less than this share of the misfit, since a lag mimics a little of it.
_GRADIENT_MARGIN = 0.8
_MOST_EVALUATIONS = 25
#: The relative step of a derivative. Single precision resolves no much smaller one.
_DIFFERENCE = 3e-3


@dataclass(frozen=True, eq=False)
class Sample:
    """The ``moments`` (positions, channels, bins) of a sample through the stated receive chain.

    ``noise`` is (channels, bins). The sample has the edges ``size`` (x, y, z) and lies at ``positions`` (positions, 3)
    from the centre, all in metres.
    """

    geometry: Geometry
    bins: Array
    moments: Array
    noise: Array
    positions: Array
    size: Array

    def thinned(self, count: int) -> "Sample":
        """Return the sample at no more than ``count`` of its positions, in even steps."""
        kept = np.unique(np.linspace(0, len(self.positions) - 1, count).round().astype(int))
        return replace(self, moments=self.moments[kept], positions=self.positions[kept])

    def real_parts(self) -> Array:
        """Return √⟨(M_k·exp(−i n·ψ))²⟩ over the positions, as (channels, bins). It has the receive chain's phase."""
        sequence = self.geometry.sequence
        return np.sqrt(((self.moments / drive_phase(sequence, lowest_orders(sequence, self.bins))) ** 2).mean(axis=0))


@dataclass(frozen=True, eq=False)
class SampleFit:
    """The result of `fit_sample`: what was ``found``, and the ``response`` (channels, bins) to the whole sample.

    The residuals before and after the fit are relative to the weighted data.
    """

    found: Unknowns
    response: Array
    initial_residual: float
    residual: float


def _simulator(sample: Sample, bins: Array) -> Callable[[ParticleSettings, ScannerFlaws], Array]:
    """Return a function that gives M_k (positions, channels, ``bins``) of a unit moment in ``sample``.

    Most steps of a fit change only the tracer, only the drive's path or only the crosstalk, so each part is cached.
    """
    stated = sample.geometry.sequence

    @lru_cache(maxsize=8)
    def moments(
        particles: ParticleSettings, gradient: tuple[float, ...], offset_mm: tuple[float, ...], box: tuple[float, ...]
    ) -> tuple[Array, list[Array]]:
        """The sample's moment (positions, channels, *nodes), and those nodes in units of the stated drive."""
        centres = sample.positions - np.multiply(offset_mm, 1e-3)
        corners = centres[:, None] + (sample_corners(sample.size) if sample.size.any() else 0)
        kernel = Kernel(stated, particles, sample.geometry.channel_axes, derivative=False)
        nodes = box_nodes(kernel, np.array(box), _DECADES[len(box)])
        values = np.concatenate([part for _, part in point_responses(kernel, corners.reshape(-1, 3) * gradient, nodes)])
        return values.reshape(*corners.shape[:2], *values.shape[1:]).mean(axis=1), nodes

    @lru_cache(maxsize=4)
    def path(sequence: Sequence, nodes: tuple[tuple[float, ...], ...]) -> PathTransform:
        return PathTransform.along(sequence, list(map(np.array, nodes)), bins)

    @lru_cache(maxsize=32)
    def spectra(particles: ParticleSettings, flaws: ScannerFlaws) -> Array:
        true = with_flaws(stated, flaws)
        true, scales = replace(true, coupling=true.coupling or stated.coupling), stated.driven(flaws.amplitude_scale)
        box = tuple(math.ceil(width / _BOX_STEP - 1e-9) * _BOX_STEP for width in scales * reach(true))
        values, nodes = moments(particles, true.gradient, flaws.ffp_offset_mm, box)
        in_true_drive = tuple(tuple(axis / scale) for axis, scale in zip(nodes, scales, strict=True))
        return path(replace(true, gradient=stated.gradient), in_true_drive).to_bins(values)

    return spectra


class SampleModel:
    """The misfit W(M − response·X·model) of ``sample`` as a function of the `Unknowns`.

    The response is a complex polynomial in log frequency for each channel, times the phase that the data show. It is
    solved for exactly in each evaluation. W weighs each bin by its noise and the model's error, and makes ‖WM‖ = 1.
    """

    def __init__(self, sample: Sample) -> None:
        level = np.sqrt((np.abs(sample.moments) ** 2).mean(axis=0))
        self.sample, self._phase = sample, np.zeros(level.shape)
        errors = [
            estimate_phase(row, noise, sample.bins, PHASE_DEGREE)
            for row, noise in zip(sample.real_parts(), sample.noise, strict=True)
        ]
        self.is_strong = np.array([error is not None for error in errors])
        self._phase[self.is_strong] = np.reshape([error.phase for error in errors if error], (-1, len(sample.bins)))
        # One position has bins that happen to be near zero, which must not count more for that.
        sizes = np.hypot(level, _WEAKEST_BIN * level.max(axis=1, keepdims=True))
        weights = divide((level > 0) * self.is_strong[:, None], np.hypot(sample.noise, MODEL_ERROR * sizes))
        self._kept = np.sort(np.argsort(-(weights * level).max(axis=0))[:_MOST_BINS])
        self._basis = band_polynomials(np.log(sample.bins), _DEGREE[len(sample.moments) > 1])
        self._weights = divide(weights, float(np.linalg.norm((weights * sample.moments)[..., self._kept])))[
            :, self._kept
        ]
        self._data = self._weights * (sample.moments * np.exp(-1j * self._phase))[..., self._kept]
        #: (channels, bins): where the weighted signal lies.
        self.energy = (weights * level) ** 2
        self._spectra = _simulator(sample, sample.bins[self._kept])

    def turned(self, phases: Array) -> "SampleModel":
        """Return this model for a drive whose phases are larger by ``phases`` (x, y, z) in radians."""
        return SampleModel(replace(self.sample, geometry=self.sample.geometry.turned(phases))) if phases.any() else self

    def _fitted(self, unknowns: Unknowns) -> tuple[Array, Array]:
        """Return the complex misfit, and the coefficients (channels, terms) of the best response."""
        spectra = self._spectra(unknowns.particles, unknowns.flaws)
        model, basis = self._weights * (unknowns.cross_talk @ spectra), self._basis[self._kept]
        normal = np.einsum("ck,ki,kj->cij", (np.abs(model) ** 2).sum(axis=0), basis, basis)
        # The ridge keeps the response tame where there is no signal.
        normal += (1e-7 * normal[:, :1, :1] + 1e-300) * np.diag(1 + np.arange(basis.shape[1]) ** 3.0)
        coefficients = np.linalg.solve(normal, ((model.conj() * self._data).sum(axis=0) @ basis)[..., None])[..., 0]
        return self._data - model * (coefficients @ basis.T), coefficients

    def misfit(self, unknowns: Unknowns) -> Array:
        """Return the weighted misfit as a flat, real vector."""
        return self._fitted(unknowns)[0].ravel().view(float)

    def residual(self, unknowns: Unknowns) -> float:
        """Return the norm of the misfit, which is relative to the weighted data."""
        return float(np.linalg.norm(self.misfit(unknowns)))

    def beyond_noise(self, residual: float) -> float:
        """Return √(residual² − noise²), the part of a ``residual`` that the noise does not explain."""
        noise = np.linalg.norm(self._weights * self.sample.noise[:, self._kept]) ** 2 * len(self._data)
        return float(np.sqrt(max(residual**2 - noise, 0)))

    def response(self, unknowns: Unknowns) -> Array:
        """Return the best response (channels, bins), which includes the sample's whole moment."""
        return self._fitted(unknowns)[1] @ self._basis.T * np.exp(1j * self._phase)


@dataclass(frozen=True, eq=False)
class Refinement:
    """What `refined` has ``found``, its ``misfit`` (values,), and that misfit's ``jacobian`` (values, parameters)."""

    found: Unknowns
    misfit: Array
    jacobian: Array


def refined(model: SampleModel, start: Unknowns, free: list[FreeParameter]) -> Refinement:
    """Minimise the misfit of ``model`` over the ``free`` parameters, within their limits, from ``start``."""
    from scipy.optimize import least_squares

    lower, upper, steps = np.transpose([item.limits for item in free])
    evaluations = itertools.count(1)

    def unpack(point: Array) -> Unknowns:
        return start.with_values(free, np.clip(lower + (point - 1) * steps, lower, upper))

    def misfit(point: Array) -> Array:
        report("Fitting the sample", next(evaluations), _MOST_EVALUATIONS * (len(point) + 1))
        return model.misfit(unpack(point))

    def jacobian(point: Array) -> Array:
        """Forward differences, on all cores. A step that would cross a limit goes the other way."""
        changes = _DIFFERENCE * point * np.where(point * (1 + _DIFFERENCE) > limits[1], -1, 1)
        here, moved = model.misfit(unpack(point)), []
        for values in in_parallel(lambda other: model.misfit(unpack(other)), point + np.diag(changes)):
            report("Fitting the sample", next(evaluations), _MOST_EVALUATIONS * (len(point) + 1))
            moved.append(values)
        return np.transpose(moved - here) / changes

    # Counted from 1 in typical steps, so that relative differences are large enough for single precision.
    first, limits = 1 + (np.clip(start.values(free), lower, upper) - lower) / steps, (1, 1 + (upper - lower) / steps)
    result = least_squares(misfit, first, jacobian, bounds=limits, xtol=1e-3, ftol=1e-3, max_nfev=_MOST_EVALUATIONS)
    return Refinement(unpack(result.x), result.fun, result.jac / steps)


def movable(particles: ParticleSettings) -> ParticleSettings:
    """Return ``particles`` as a start for a fit, which could not move away from a spread or anisotropy of zero."""
    return particles.replace(size_spread=particles.size_spread or _START_SPREAD, anisotropy=particles.anisotropy or 200)


def fit_sample(model: SampleModel, particles: ParticleSettings, geometric: str | None) -> SampleFit:
    """Fit the tracer, the crosstalk and the response, starting from ``particles``.

    One ``geometric`` error of the scanner is fitted too: "gradient_scale", "ffp_offset_mm" or none.
    """
    sequence = model.sample.geometry.sequence
    given = Unknowns(particles, ScannerFlaws(), np.eye(len(model.is_strong)))
    start, tracer = replace(given, particles=movable(particles)), tracer_parameters(model.is_strong)
    if geometric == "gradient_scale":
        driven = np.array(sequence.amplitudes) > 0
        trials = [given.with_flaws(gradient_scale=np.where(driven, scale, 1)) for scale in START_SCALES]
        start = replace(start, flaws=min(trials, key=model.residual).flaws)
    found = refined(model, start, tracer + (flaw_parameters(geometric, sequence) if geometric else [])).found
    if geometric == "gradient_scale" and np.abs(np.subtract(found.flaws.gradient_scale, 1)).max() < 0.05:
        as_stated = refined(model, replace(found, flaws=given.flaws), tracer).found
        found = found if model.residual(found) < _GRADIENT_MARGIN * model.residual(as_stated) else as_stated
    return SampleFit(found, model.response(found), model.residual(given), model.residual(found))
