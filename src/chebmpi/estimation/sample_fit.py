"""The tracer and the receive chain from a small sample, at one place or at the many of a calibration.

    spectrum = response · X · model(diameter, anisotropy, size spread, gradient, place)

The response is a smooth complex function of frequency for each channel, and X is the cross-talk. Bins of nearly one
frequency have very different mixing orders, and how their size falls with the order is what shows the core size. A
free factor for each bin would absorb that, and a sample that is taken for a point would pass its blur to the cores.
"""

import itertools
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.runtime import report
from chebmpi.estimation.phase import band_polynomials, estimate_phase
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.signal_model import system_matrix
from chebmpi.physics.orders import drive_phase, lowest_orders
from chebmpi.settings import ParticleSettings
from chebmpi.signal.geometry import Geometry

#: Four corners of a cube, which have its second moments.
_CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(12)
#: Degree of the response, for one place and for many. A higher one follows a resonance, but at a single place it
#: also begins to stand in for the particles.
_DEGREE = {False: 5, True: 9}
#: Bins count alike down to this share of the strongest, where the noise allows.
_WEAKEST_BIN, _MODEL_ERROR = 0.05, 0.02
_MOST_BINS = 700
_DECADES = 3.5
#: The limits and the typical step of diameter, anisotropy, size spread, and then of the other kinds of unknown.
_PARTICLES = ((10, 40, 2), (0, 12000, 1000), (0, 0.35, 0.1))
_SCALE, _SHIFT, _LEAK = (0.7, 1.4, 0.02), (-2e-3, 2e-3, 2e-4), (-0.3, 0.3, 0.03)
_START_SPREAD = 0.1
#: The gradient is corrected only if that leaves less than this share of the misfit, since a lag mimics a little of it.
_GRADIENT_MARGIN = 0.8
_MOST_EVALUATIONS = 25


@dataclass(frozen=True, eq=False)
class Sample:
    """``moments`` (places, channels, bins) through the stated chain, and their ``noise`` (channels, bins).

    The sample has the edges ``size`` (x, y, z) and lies at ``positions`` (places, 3) from the centre, all in metres.
    """

    geometry: Geometry
    bins: Array
    moments: Array
    noise: Array
    positions: Array
    size: Array


@dataclass(frozen=True, eq=False)
class Unknowns:
    """``scale`` (3,) is a factor on the gradient, ``shift`` (3,) moves the sample, and ``coupling`` is X."""

    particles: ParticleSettings
    scale: Array
    shift: Array
    coupling: Array


@dataclass(frozen=True, eq=False)
class SampleFit:
    """What was ``found``, the ``response`` (channels, bins) to the whole sample, and the misfit before and after."""

    found: Unknowns
    response: Array
    initial_residual: float
    residual: float


class SampleModel:
    """The misfit of ``sample`` as a function of the `Unknowns`, with the best response for each."""

    def __init__(self, sample: Sample) -> None:
        sequence, level = sample.geometry.sequence, np.sqrt((np.abs(sample.moments) ** 2).mean(axis=0))
        self.sample, self._phase = sample, np.zeros(level.shape)
        squares = ((sample.moments / drive_phase(sequence, lowest_orders(sequence, sample.bins))) ** 2).mean(axis=0)
        errors = [
            estimate_phase(np.sqrt(row), noise, sample.bins, 5)
            for row, noise in zip(squares, sample.noise, strict=True)
        ]
        self.is_strong = np.array([error is not None for error in errors])
        self._phase[self.is_strong] = np.reshape([error.phase for error in errors if error], (-1, len(sample.bins)))
        # One place has bins that happen to be near zero, which must not count more for that.
        sizes = np.hypot(level, _WEAKEST_BIN * level.max(axis=1, keepdims=True))
        weights = divide((level > 0) * self.is_strong[:, None], np.hypot(sample.noise, _MODEL_ERROR * sizes))
        self._kept = np.sort(np.argsort(-(weights * level).max(axis=0))[:_MOST_BINS])
        self._basis = band_polynomials(np.log(sample.bins), _DEGREE[len(sample.moments) > 1])
        self._weights = divide(weights, float(np.linalg.norm((weights * sample.moments)[..., self._kept])))[
            :, self._kept
        ]
        self._data = self._weights * (sample.moments * np.exp(-1j * self._phase))[..., self._kept]
        #: (channels, bins): where the weighted signal lies.
        self.energy = (weights * level) ** 2
        self._spectra = lru_cache(maxsize=16)(self._simulate)

    def _simulate(self, particles: ParticleSettings, scale: tuple[float, ...], shift: tuple[float, ...]) -> Array:
        sample, geometry = self.sample, self.sample.geometry
        # Objects are thick too, and a plane cannot model that. So the tracer keeps the blur of the sample's thickness.
        size = sample.size * (np.array(geometry.sequence.amplitudes) > 0)
        corners = (sample.positions + shift)[:, None] + (_CORNERS * size if size.any() else 0)
        kernel = Kernel(geometry.sequence, particles, geometry.channel_axes, derivative=False)
        field = corners.reshape(-1, 3) * geometry.sequence.gradient * scale
        spectra = system_matrix(kernel, field, sample.bins[self._kept], _DECADES)
        return spectra.reshape(*corners.shape[:2], *spectra.shape[1:]).mean(axis=1, dtype=complex)

    def _fitted(self, unknowns: Unknowns) -> tuple[Array, Array]:
        """The misfit, and the coefficients (channels, terms) of the response."""
        spectra = self._spectra(unknowns.particles, tuple(unknowns.scale), tuple(unknowns.shift))
        model, basis = self._weights * (unknowns.coupling @ spectra), self._basis[self._kept]
        normal = np.einsum("ck,ki,kj->cij", (np.abs(model) ** 2).sum(axis=0), basis, basis)
        # The ridge keeps the response tame where there is no signal.
        normal += (1e-7 * normal[:, :1, :1] + 1e-300) * np.diag(1 + np.arange(basis.shape[1]) ** 3.0)
        coefficients = np.linalg.solve(normal, ((model.conj() * self._data).sum(axis=0) @ basis)[..., None])[..., 0]
        return self._data - model * (coefficients @ basis.T), coefficients

    def misfit(self, unknowns: Unknowns) -> Array:
        """Weighted, real and flat; the data have unit norm."""
        return self._fitted(unknowns)[0].ravel().view(float)

    def residual(self, unknowns: Unknowns) -> float:
        """The norm of the misfit."""
        return float(np.linalg.norm(self.misfit(unknowns)))

    def beyond_noise(self, residual: float) -> float:
        """What is left of a ``residual`` without the noise."""
        noise = np.linalg.norm(self._weights * self.sample.noise[:, self._kept]) ** 2 * len(self._data)
        return float(np.sqrt(max(residual**2 - noise, 0)))

    def response(self, unknowns: Unknowns) -> Array:
        """(channels, bins), for the sample's whole moment."""
        return self._fitted(unknowns)[1] @ self._basis.T * np.exp(1j * self._phase)


def _refined(model: SampleModel, start: Unknowns, free: str | None) -> Unknowns:
    """The least misfit over particles and cross-talk, and over what is ``free``: "scale" or "shift"."""
    from scipy.optimize import least_squares

    axes, particles = list(model.sample.geometry.sequence.axes), start.particles
    pairs = tuple(np.array(list(itertools.permutations(np.flatnonzero(model.is_strong), 2)), int).reshape(-1, 2).T)
    geometric = getattr(start, free)[axes] if free else []
    values = [
        particles.core_diameter_nm,
        particles.anisotropy,
        particles.size_spread,
        *geometric,
        *start.coupling[pairs],
    ]
    kinds = [*_PARTICLES, *[_SCALE if free == "scale" else _SHIFT] * len(geometric), *[_LEAK] * len(pairs[0])]
    lower, upper, steps = np.transpose(kinds)
    evaluations = itertools.count(1)

    def unpack(point: Array) -> Unknowns:
        diameter, anisotropy, spread, *rest = np.clip(lower + (point - 1) * steps, lower, upper)
        changed = {"coupling": start.coupling.copy()} | ({free: getattr(start, free).copy()} if free else {})
        changed["coupling"][pairs] = rest[len(geometric) :]
        if free:
            changed[free][axes] = rest[: len(geometric)]
        tracer = particles.replace(core_diameter_nm=diameter, anisotropy=anisotropy, size_spread=spread)
        return replace(start, particles=tracer, **changed)

    def misfit(point: Array) -> Array:
        report("Fitting particles", next(evaluations), _MOST_EVALUATIONS * (len(point) + 1))
        return model.misfit(unpack(point))

    # Counted from 1 in typical steps, so that relative differences are large enough for single precision.
    first, limits = 1 + (np.clip(values, lower, upper) - lower) / steps, (1, 1 + (upper - lower) / steps)
    result = least_squares(
        misfit, first, bounds=limits, diff_step=3e-3, xtol=1e-3, ftol=1e-3, max_nfev=_MOST_EVALUATIONS
    )
    return unpack(result.x)


def fit_sample(model: SampleModel, particles: ParticleSettings, place_is_known: bool) -> SampleFit:
    """Starting from ``particles``. A known place shows the gradient; an unknown one is refined instead."""
    given = Unknowns(particles, np.ones(3), np.zeros(3), np.eye(len(model.is_strong)))
    tracer = particles.replace(
        size_spread=particles.size_spread or _START_SPREAD, anisotropy=particles.anisotropy or 200
    )
    start = replace(given, particles=tracer)
    if place_is_known:
        # The high orders oscillate with position, so the scale has local minima; start from the best of a coarse scan.
        driven = np.array(model.sample.geometry.sequence.amplitudes) > 0
        trials = [replace(given, scale=np.where(driven, scale, 1)) for scale in np.linspace(*_SCALE[:2], 15)[1:-1]]
        found = _refined(model, replace(min(trials, key=model.residual), particles=tracer), "scale")
        if np.abs(found.scale - 1).max() < 0.05:
            as_stated = _refined(model, replace(found, scale=given.scale), None)
            found = found if model.residual(found) < _GRADIENT_MARGIN * model.residual(as_stated) else as_stated
    else:
        found = _refined(model, start, "shift")
    return SampleFit(found, model.response(found), model.residual(given), model.residual(found))
