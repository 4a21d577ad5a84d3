"""Non-negative fits of one scan under many tracers, each with the gain and the crosstalk that suit it best.

    min ‖Ac − y − Cθ‖²/2 + λ‖c‖²/2 + floor·Σc + σ²‖θ‖²/2,    c ≥ 0

y are the weighted real Chebyshev coefficients and A is a tracer's weighted model, both of unit norm. The columns of C
are what changes of the receive chain would add to y, each at its prior size, so θ is dimensionless. θ is eliminated
exactly in each step of ADMM, so it costs no outer loop.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array, batches, divide, row_norms
from chebmpi.common.runtime import report
from chebmpi.common.threads import in_parallel
from chebmpi.estimation.phase import band_polynomials
from chebmpi.forward_models.weighted_fit import MODEL_ERROR
from chebmpi.operators.bank import TracerBank
from chebmpi.operators.mirror import parity_signs
from chebmpi.physics.orders import drive_phase
from chebmpi.signal.chain import Measurement, Setup

_WEAKEST_ROW = 0.03
#: How far the self-calibrated chain may be off: a channel's gain, crosstalk, and the gain's slope over the band. Wider
#: priors let the gain stand in for the core size.
_GAIN_PRIOR, _CROSS_TALK_PRIOR, _SLOPE_PRIOR = 0.1, 0.05, 0.03
#: σ, the misfit along one direction that is worth a change of the chain by its prior size.
_DIRECTION_MISFIT = 0.01
#: By number of driven axes: the singular values of a volume span more decades.
_LAMBDA = {2: 3e-4, 3: 2e-5}
_FLOOR, _PENALTY, _OVER_RELAXATION, _ITERATIONS = 2.0, 5.0, 1.8, {2: 25, 3: 40}
#: Tracers are fitted in groups of this many matrix entries, which stay in the processor's cache.
_GROUP_VALUES = 1e6


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A scan as the rows of ``bank``: ``values`` y of unit norm under ``weights``, both (blocks, rows).

    ``columns`` (terms, blocks, rows) is C. One unit of a term adds ``leaks`` (terms, channels, channels) to the
    crosstalk matrix; the terms that add nothing there change the gain. ``noise`` and ``lag`` are the norms of the noise
    and of the imaginary parts beyond it.
    """

    bank: TracerBank
    values: Array
    weights: Array
    columns: Array
    leaks: Array
    noise: float
    lag: float

    @classmethod
    def of(cls, bank: TracerBank, setup: Setup, measurement: Measurement) -> "Coefficients":
        """Extract the coefficients from the strongest patch of ``measurement``."""
        moments = measurement.strongest().moments[0] / drive_phase(setup.sequence, bank.signed_orders)
        # A row stands for the lowest term of its bins, so their other terms count as noise.
        strength = np.linalg.norm(moments * measurement.usable) / np.linalg.norm(bank.lowest_sizes)
        variances = measurement.noise**2 + strength**2 * (2 * bank.other_sizes**2 + 1e-14)
        precision, count = measurement.usable / variances, len(moments)

        def by_order(values: Array) -> Array:
            return np.array([np.bincount(bank.order_of_bin.ravel(), row, len(bank.orders)) for row in values])

        def mean(values: Array) -> Array:
            return divide(by_order(values * precision), by_order(precision))

        def as_rows(values: Array) -> Array:
            return values[..., bank.channel, bank.order]

        real, uncertainty = mean(moments.real), as_rows(np.sqrt(divide(0.5, by_order(precision))))
        noise = as_rows(divide(np.sqrt(by_order((measurement.noise * precision) ** 2) / 2), by_order(precision)))
        usable, rows = uncertainty > 0, np.hypot(bank.sizes, _WEAKEST_ROW * bank.sizes.max())
        typical = math.sqrt(np.mean((as_rows(real) / rows)[bank.sizes >= np.median(bank.sizes)] ** 2))
        weights = divide(usable, np.hypot(uncertainty, MODEL_ERROR * typical * rows))
        size = float(np.linalg.norm(weights * as_rows(real)))
        values, bins = weights * as_rows(real) / size, np.array(setup.bins)

        own = np.eye(count)[:, :, None]
        gains = [_GAIN_PRIOR * channel * np.ones(len(bins)) for channel in own]
        gains.append(_SLOPE_PRIOR * own.sum(axis=0) * band_polynomials(np.log(bins), 1)[:, 1])
        # The overall scale is the image's business, so no term may change it.
        shares = np.sum(values**2 * np.array([as_rows(mean(gain)) for gain in gains]), axis=(1, 2))
        gains = list(np.array(gains) - shares[:, None, None])
        pairs = [np.outer(*pair) for pair in itertools.permutations(np.eye(count), 2)]
        leaks = _CROSS_TALK_PRIOR * np.reshape(pairs, (-1, count, count))
        changes = [mean(gain * moments.real) for gain in gains] + [leak @ real for leak in leaks]
        noise_norm = float(np.linalg.norm(weights * noise) / size)
        imaginary = float(np.linalg.norm(weights * as_rows(mean(moments.imag))) / size)
        return cls(
            bank,
            values.astype(np.float32),
            (weights / weights.max()).astype(np.float32),
            (-weights * as_rows(np.array(changes)) / size).astype(np.float32),
            np.pad(leaks, [(len(gains), 0), (0, 0), (0, 0)]),
            noise_norm,
            math.sqrt(max(imaginary**2 - noise_norm**2, 0)),
        )

    def restricted(self, gain: bool, cross_talk: bool) -> "Coefficients":
        """Return these coefficients with only the chosen kinds of change in the receive chain."""
        allowed = np.where(self.leaks.any(axis=(1, 2)), cross_talk, gain)
        return replace(self, columns=self.columns * allowed[:, None, None])


@dataclass(frozen=True, eq=False)
class TrialFits:
    """For each tracer: the relative ``residuals``, θ as ``terms``, and the voxels ``filled`` in the field of view."""

    residuals: Array
    terms: Array
    filled: Array


def _inverses(matrices: Array) -> Array:
    """Invert positive definite ``matrices`` (..., n, n) in single precision, three times as fast as in general."""
    from scipy.linalg import lapack

    flat = matrices.reshape(-1, *matrices.shape[-2:])
    upper = np.array([lapack.spotri(lapack.spotrf(matrix)[0], overwrite_c=True)[0] for matrix in flat])
    return (upper + upper.mT - upper * np.eye(upper.shape[-1], dtype=np.float32)).reshape(matrices.shape)


def _fit_group(data: Coefficients, tracers: Array) -> tuple[Array, ...]:
    blocks, values = data.bank.blocks(tracers), data.values
    blocks *= data.weights[..., None]
    signs = parity_signs(data.bank.axes)
    gram = blocks @ blocks.mT
    vector = np.ones((*gram.shape[:3], 1), np.float32)
    for _ in range(8):
        vector = gram @ (vector / np.linalg.norm(vector, axis=2, keepdims=True))
    norms = np.sqrt(np.linalg.norm(vector, axis=2).max(axis=(1, 2)))[:, None, None]
    blocks /= norms[..., None]
    penalty = _PENALTY * _LAMBDA[data.bank.axes]
    inverse = _inverses(gram / norms[..., None] ** 2 + np.float32(penalty) * np.eye(gram.shape[-1], dtype="f4"))
    columns = np.moveaxis(data.columns, 0, -1)
    felt = (inverse @ columns).reshape(len(tracers), values.size, -1)
    flat_columns = columns.reshape(values.size, -1)
    normal = penalty * flat_columns.T @ felt + _DIRECTION_MISFIT**2 * np.eye(len(data.columns))
    to_terms = (-penalty * np.linalg.inv(normal) @ felt.mT).astype(np.float32)

    def misfit_of(images: Array) -> Array:
        return values - np.matvec(blocks, signs @ images)

    peaks = (signs @ np.vecmat(values, blocks)).max(axis=(1, 2), keepdims=True)
    state = image = np.zeros((len(tracers), len(signs), blocks.shape[-1]), np.float32)
    for _ in range(_ITERATIONS[data.bank.axes]):
        misfit = misfit_of(2 * image - state)
        terms = np.matvec(to_terms, misfit.reshape(len(misfit), -1))
        pull = np.matvec(inverse, misfit) + np.matvec(felt, terms).reshape(misfit.shape)
        state = state + _OVER_RELAXATION * (image - state + signs @ np.vecmat(pull, blocks))
        image = np.maximum(state - _FLOOR / _PENALTY * peaks, 0) / (1 + 1 / _PENALTY)
    misfit = misfit_of(image).reshape(len(image), -1) + terms @ flat_columns.T
    residuals = np.hypot(row_norms(misfit), _DIRECTION_MISFIT * row_norms(terms))
    return residuals, terms, np.count_nonzero(image * data.bank.is_inside, axis=(1, 2))


def trial_fits(data: Coefficients, tracers: Array) -> TrialFits:
    """Fit ``data`` under each of ``tracers`` (n, 3): diameter in nm, anisotropy in J/m³ and size spread."""
    groups, fits = list(batches(len(tracers), _GROUP_VALUES / (data.values.size * len(data.bank.is_inside)))), []
    for fit in in_parallel(lambda group: _fit_group(data, tracers[group]), groups):
        fits.append(fit)
        report("Trying tracers", len(fits), len(groups))
    return TrialFits(*map(np.concatenate, zip(*fits, strict=True)))
