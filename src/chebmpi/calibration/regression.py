"""Each row of a calibration as a mixture of patterns, by Bayesian ridge regression.

A row's values at the positions are y = Φw + e, where the features Φ are real and the weights w complex. Both w and e
are Gaussian, with variances that all rows share. So the rows together show which features matter, and the few positions
of one row only how much. With A = ΦᵀΦ/σ² + diag(1/variances),

    w = A⁻¹Φᵀy/σ²,    leverage h = diag(ΦA⁻¹Φᵀ)/σ²,    residual if a position is left out = (y − Φw)/(1 − h)
"""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide

#: Rounds of MacKay's update of the variances. Each costs time, and more than these change images little.
_ROUNDS = 8
#: The share of a row's power that each other kind of feature starts with, and that no pattern explains.
_FIRST_SHARE, _FIRST_MISFIT = 1e-2, 1e-3
#: The tables are no more exact than the root of this.
_LEAST_MISFIT = 1e-6
#: A row's own residuals correct the variance of its errors, against which the shared one counts as so many positions.
_SHARED_POSITIONS = 3


@dataclass(frozen=True, eq=False)
class Rows:
    """``features`` (rows, positions, features), complex ``values`` (rows, positions), and their ``noise`` (rows,)."""

    features: Array
    values: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class Prior:
    """The ``variances`` (features,) of the weights, and that of the ``misfit``, relative to a row's power."""

    variances: Array
    misfit: float


@dataclass(frozen=True, eq=False)
class Mixtures:
    """``weights`` (rows, features) with their ``covariance``, and the ``variance`` (rows,) of an error at a position.

    ``residuals`` and ``leverage`` are (rows, positions). ``power`` (rows,) is the unit of the prior.
    """

    weights: Array
    covariance: Array
    variance: Array
    residuals: Array
    leverage: Array
    power: Array

    @property
    def left_out(self) -> Array:
        """(rows, positions): each value less what the other positions predict for it."""
        return self.residuals / (1 - self.leverage)

    @property
    def surprise(self) -> Array:
        """(rows, positions): |`left_out`|² over what the fit expects it to be."""
        return np.abs(self.residuals) ** 2 / (1 - self.leverage) / self.variance[:, None]

    def predicted_variance(self, features: Array) -> Array:
        """The variance (rows,) of what is predicted at positions with these ``features``, as a mean over them."""
        return np.vecdot(features @ self.covariance, features).mean(axis=1)


def _solved(rows: Rows, variances: Array, power: Array, variance: Array) -> Mixtures:
    """In units in which prior and errors have unit variance, so that A is well scaled."""
    spread = np.sqrt(power[:, None] * variances)
    scaled = rows.features * (spread / np.sqrt(variance)[:, None])[:, None]
    inverse = np.linalg.inv(scaled.mT @ scaled + np.eye(len(variances)))
    gain = scaled @ inverse
    weights = times(gain.mT, rows.values) * spread / np.sqrt(variance)[:, None]
    residuals = rows.values - times(rows.features, weights)
    leverage = np.minimum(np.vecdot(gain, scaled), 1 - 1e-9)
    return Mixtures(weights, inverse * spread[:, None] * spread[..., None], variance, residuals, leverage, power)


def times(matrices: Array, vectors: Array) -> Array:
    """Real (rows, m, n) times complex (rows, n)."""
    return (matrices @ np.stack([vectors.real, vectors.imag], axis=-1)) @ np.array([1, 1j])


def _power(rows: Rows, kinds: Array) -> Array:
    """Each row's mean square over the field of view, from that at the positions and from its own patterns there."""
    at_positions = np.mean(np.abs(rows.values) ** 2, axis=1)
    signal = np.maximum(at_positions - rows.noise**2, 0.1 * at_positions)
    return divide(signal, np.mean(rows.features[..., kinds == 0] ** 2, axis=(1, 2)) + 1e-3) + 1e-30


def learned_prior(rows: Rows, kinds: Array) -> Prior:
    """The variances under which ``rows`` are likely. ``kinds`` (features,) is 0 for a row's own patterns."""
    counts, power = np.bincount(kinds), _power(rows, kinds)
    prior = Prior(np.where(kinds == 0, 1, _FIRST_SHARE) / counts[kinds], _FIRST_MISFIT)
    for _ in range(_ROUNDS):
        fit = _solved(rows, prior.variances, power, rows.noise**2 + prior.misfit * power)
        found = (np.abs(fit.weights) ** 2 / power[:, None]).sum(axis=0)
        determined = (1 - fit.covariance.diagonal(0, 1, 2) / power[:, None] / prior.variances).sum(axis=0)
        variances = np.maximum(divide(found, np.maximum(determined, 0)), 1e-9)
        share = power / fit.variance
        seen, expected = (np.abs(fit.residuals) ** 2).sum(axis=1) / fit.variance, (1 - fit.leverage).sum(axis=1)
        prior = Prior(variances, float(np.clip(prior.misfit * (share @ seen) / (share @ expected), _LEAST_MISFIT, 1)))
    return prior


def fit_rows(rows: Rows, kinds: Array, prior: Prior) -> Mixtures:
    """Fitted twice, the second time with the errors that each row has shown, since its noise may be unknown."""
    power = _power(rows, kinds)
    first = _solved(rows, prior.variances, power, rows.noise**2 + prior.misfit * power)
    seen, expected = (np.abs(first.residuals) ** 2).sum(axis=1), (1 - first.leverage).sum(axis=1)
    return _solved(
        rows, prior.variances, power, (seen + _SHARED_POSITIONS * first.variance) / (expected + _SHARED_POSITIONS)
    )
