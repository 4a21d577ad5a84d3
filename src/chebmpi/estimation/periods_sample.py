"""The tracer and the receive chain's gain from a small sample, for a scan that needs all its periods."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import report
from chebmpi.estimation.gain import log_gain_step
from chebmpi.estimation.phase import band_polynomials
from chebmpi.models.weighted_fit import MODEL_ERROR
from chebmpi.operators.periods import periods_operator
from chebmpi.operators.signal_model import as_complex
from chebmpi.settings import ParticleSettings
from chebmpi.signal.chain import Measurement, Setup

_GAIN_DEGREE, _GAIN_STEPS = 3, 5
#: Limits of the diameter in nm and of the size spread.
_LOWER, _UPPER = (8.0, 0.0), (40.0, 0.35)
#: Bins below this share of the strongest get no more weight.
_WEAKEST_BIN = 0.02


@dataclass(frozen=True, eq=False)
class PointFit:
    """The ``particles``, the sample's ``position`` (3,) in metres, and the relative misfit before and after.

    ``gain`` (channels, bins) is the measurement over the model of a unit moment, and ``energy`` each bin's weight.
    ``noise`` is the share of the data that is noise.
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
    """Least squares in diameter, size spread and position, from ``particles`` and the position ``start`` (3,).

    The sample is a box with the edges ``size`` (x, y, z) in metres. The moments of ``measurement`` are self-calibrated.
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
    amounts = (shares[corners] / 2).prod(axis=1).astype(np.float32)
    millimetres = np.eye(3)[axes] * 1e-3

    def unpacked(point: Array) -> tuple[ParticleSettings, Array]:
        found = particles.replace(core_diameter_nm=float(point[0]), size_spread=float(point[1]))
        return found, start + (point[2:] - 10) @ millimetres

    def predicted(point: Array) -> tuple[Array, Array]:
        """The weighted model at its best gain, and that gain."""
        report("Fitting the sample", 0, 1)
        found, position = unpacked(point)
        # Points of no tracer at fixed places keep the lattice, and so the misfit, from jumping with the position.
        box = position + nodes[corners] @ np.eye(3)[axes] * size / 2
        frame = start + 5 * np.concatenate([millimetres, -millimetres])
        operator = periods_operator(setup.kernel(found), periods, np.concatenate([box, frame]), bins)
        model = as_complex(operator.forward(np.pad(amounts, (0, len(frame)))[None]))[0] * weights
        gain = np.full(weights.shape, np.vdot(model, data).real / np.vdot(model, model).real)
        for _ in range(_GAIN_STEPS):
            gain = gain * np.exp(log_gain_step(data, model * gain, basis))
        return model * gain, gain

    def misfit(point: Array) -> Array:
        return np.ravel(data - predicted(point)[0]).view(float)

    # Positions count from 10 mm, since the solver's steps are relative.
    first = np.array([np.clip(particles.core_diameter_nm, _LOWER[0], _UPPER[0]), 0.12, *[10.0] * len(axes)])
    bounds = ([*_LOWER, *[7] * len(axes)], [*_UPPER, *[13] * len(axes)])
    best = least_squares(
        misfit,
        first,
        bounds=bounds,
        diff_step=[0.01, 0.1, *[0.005] * len(axes)],
        x_scale=[1, 0.05, *[0.2] * len(axes)],
        ftol=1e-3,
        max_nfev=15,
    )
    model, gain = predicted(best.x)
    noise = float(np.linalg.norm(measurement.noise * weights)) * len(data) ** 0.5
    before, after = (float(np.linalg.norm(values)) for values in (misfit(first), best.fun))
    return PointFit(*unpacked(best.x), gain, (np.abs(model) ** 2).sum(axis=0), before, after, noise)
