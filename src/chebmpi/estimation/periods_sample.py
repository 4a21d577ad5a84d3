"""The tracer and the receive chain's gain from a small sample, for a scan that needs all its periods."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import report
from chebmpi.estimation.gain import log_gain_step
from chebmpi.estimation.phase import band_polynomials
from chebmpi.forward_models.weighted_fit import MODEL_ERROR
from chebmpi.operators.base import Operator
from chebmpi.operators.interpolation import scattered_interpolation
from chebmpi.operators.periods import periods_operator
from chebmpi.operators.signal_model import as_complex
from chebmpi.settings import ParticleSettings
from chebmpi.signal.chain import Measurement, Setup

_GAIN_DEGREE, _GAIN_STEPS = 3, 5
#: The particle values that are fitted, and their limits.
_FITTED = ("core_diameter_nm", "size_spread", "anisotropy")
_LOWER, _UPPER = np.array([8.0, 0, 0]), np.array([40.0, 0.35, 8000])
#: The sample may lie this many metres from where its image shows it.
_REACH = 1.5e-3
#: The field in tesla between the points that it is spread onto, and how many it is spread onto along each axis.
_GRID_FIELD, _STENCIL = 6e-4, 6
#: Bins below this share of the strongest get no more weight.
_WEAKEST_BIN = 0.02


@dataclass(frozen=True, eq=False)
class PointFit:
    """The ``particles`` and the sample's ``position`` (3,) in metres that `fit_point` found.

    ``gain`` (channels, bins) is the measurement over the model of a unit moment, and ``energy`` is each bin's weight.
    The residuals before and after the fit, and the ``noise``, are relative to the weighted data.
    """

    particles: ParticleSettings
    position: Array
    gain: Array
    energy: Array
    initial_residual: float
    residual: float
    noise: float


def fit_point(
    setup: Setup, measurement: Measurement, particles: ParticleSettings, start: Array, size: Array
) -> PointFit:
    """Fit diameter, size spread, anisotropy and position to a small sample, from ``particles`` and ``start``.

        min Σ_p ‖W(M_p − gain·S_p(particles)·box(position))‖²

    The box has the edges ``size`` (x, y, z); it and ``start`` (3,) are in metres. The gain is real, and its logarithm
    is a cubic in log frequency for each channel. The moments M of ``measurement`` must be self-calibrated.
    """
    from scipy.optimize import least_squares

    periods, bins = setup.periods, np.array(setup.bins)
    assert periods is not None
    axes, basis = list(periods.axes), band_polynomials(np.log(bins), _GAIN_DEGREE)
    levels = np.sqrt((np.abs(measurement.moments) ** 2).mean(axis=0))
    weights = measurement.usable / np.hypot(
        measurement.noise, MODEL_ERROR * np.hypot(levels, _WEAKEST_BIN * levels.max())
    )
    weights /= np.linalg.norm(measurement.moments * weights)
    data = measurement.moments * weights
    # Objects are thick too, and a plane cannot model that. So the tracer keeps the blur of the sample's thickness.
    nodes, shares = np.polynomial.legendre.leggauss(4)
    corners = np.indices((len(nodes),) * len(axes)).reshape(len(axes), -1).T
    box, amounts = nodes[corners] @ np.eye(3)[axes] * size / 2, (shares[corners] / 2).prod(axis=1)
    shifts = np.eye(3)[axes] * _REACH
    # One operator for a tracer serves every position: the sample is spread onto a small grid around its start.
    steps = np.ceil((_REACH + size[axes] / 2) * periods.strengths[axes] / _GRID_FIELD).astype(int) + _STENCIL // 2
    shape, spacing = tuple(2 * steps + 1), _GRID_FIELD / periods.strengths[axes]
    grid = start + ((np.indices(shape).reshape(len(axes), -1).T - steps) * spacing) @ np.eye(3)[axes]

    def unpacked(point: Array) -> tuple[ParticleSettings, Array]:
        """Decode ``point``: three particle values and the shift, each scaled to 1 … 2 between its limits."""
        values = _LOWER + (point[:3] - 1) * (_UPPER - _LOWER)
        return particles.replace(**dict(zip(_FITTED, values.tolist(), strict=True))), start + (
            2 * point[3:] - 3
        ) @ shifts

    @lru_cache(maxsize=4)
    def operator(tracer: ParticleSettings) -> Operator:
        report("Fitting the sample", 0, 1)
        return periods_operator(setup.kernel(tracer), periods, grid, bins)

    def predicted(point: Array) -> tuple[Array, Array]:
        """Return the weighted model at its best gain, and that gain."""
        found, position = unpacked(point)
        sample = amounts @ scattered_interpolation(shape, (position + box - start)[:, axes] / spacing + steps, _STENCIL)
        model = as_complex(operator(found).forward(sample[None]))[0] * weights
        gain = np.full(weights.shape, np.vdot(model, data).real / np.vdot(model, model).real)
        for _ in range(_GAIN_STEPS):
            gain = gain * np.exp(log_gain_step(data, model * gain, basis))
        return model * gain, gain

    def misfit(point: Array) -> Array:
        return np.ravel(data - predicted(point)[0]).view(float)

    given = (np.array([getattr(particles, name) for name in _FITTED]) - _LOWER) / (_UPPER - _LOWER)
    first = np.concatenate([1 + given.clip(0.03, 0.97), np.full(len(axes), 1.5)])
    best = least_squares(misfit, first, bounds=(1, 2), diff_step=0.01, ftol=2e-3, xtol=1e-3, max_nfev=12)
    model, gain = predicted(best.x)
    noise = float(np.linalg.norm(measurement.noise * weights)) * len(data) ** 0.5
    before, after = (float(np.linalg.norm(values)) for values in (misfit(first), best.fun))
    return PointFit(*unpacked(best.x), gain, (np.abs(model) ** 2).sum(axis=0), before, after, noise)
