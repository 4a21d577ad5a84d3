"""Solvers for an operator with a known SVD K = U diag(s) Vᵀ, which work on the data's coefficients Uᵀy alone."""

from collections.abc import Callable, Iterator

import numpy as np

from chebmpi.common.arrays import Array, divide, row_dots
from chebmpi.operators.factorisation import FactorisedOperator, per_block

_OVER_RELAXATION = 1.8
#: ADMM drops components whose s² is below this share of its penalty. Its time goes with the number that are left.
_ADMM_SHARE = 1e-2
#: `normal_map` drops those below this share of the ridge, which a refit would hardly move.
_NORMAL_SHARE = 0.2


def tikhonov_filter(operator: FactorisedOperator, weights: Array, share: float = 1e-6) -> Array:
    """Return s/(s² + w) as (B, blocks, r), for the operator's singular values s and the ``weights`` w (B,).

    Components whose s² is below ``share``·w are set to zero, and cut off where all are.
    """
    values, weights = operator.factors[1].astype(np.float32), weights.astype(np.float32)[:, None, None]
    least = np.minimum(share * weights, values.max() ** 2 / 2)
    values = values[:, : max(int((values**2 > least.min()).sum(axis=1).max()), 1)]
    return (values**2 > least) * values / (values**2 + weights)


class FactorisedFit:
    """Fits K c ≈ y for a batch of ``data`` y (B, *outputs). All images here are in the operator's layout."""

    def __init__(self, operator: FactorisedOperator, data: Array) -> None:
        self.operator = operator
        left, values, self._right = operator.factors
        self._values = values.astype(np.float32)
        self._squares = row_dots(data, data).astype(float)
        self._coefficients = per_block(operator.expand.adjoint(data), left.mT)

    def _analysed(self, images: Array, count: int | None = None) -> Array:
        return per_block(self.operator.reduce.forward(images), self._right[:, :count].mT)

    def _synthesised(self, coefficients: Array) -> Array:
        return self.operator.reduce.adjoint(per_block(coefficients, self._right[:, : coefficients.shape[2]]))

    def back_projection(self) -> Array:
        """Return Kᵀy = V diag(s) Uᵀy."""
        return self._synthesised(self._coefficients * self._values)

    def residuals(self, images: Array) -> Array:
        """Return ‖Kc − y‖/‖y‖ as (B,), including the part of y that lies outside the range of K."""
        misfit = self._analysed(images) * self._values - self._coefficients
        unreachable = self._squares - row_dots(self._coefficients, self._coefficients)
        return np.sqrt(divide(np.maximum(unreachable, 0) + row_dots(misfit, misfit), self._squares))

    def closed_form(self, weights: Array) -> Array:
        """Return the Tikhonov solution c = V diag(s/(s² + w)) Uᵀy, with one of ``weights`` w (B,) for each y."""
        gain = tikhonov_filter(self.operator, weights)
        return self._synthesised(self._coefficients[..., : gain.shape[2]] * gain)

    def admm(self, prox: Callable[[Array], Array], penalty: Array, start: Array) -> Iterator[Array]:
        """Yield the iterates c of over-relaxed ADMM, in Douglas-Rachford form, for min ‖Kc − y‖²/2 + g(c).

            z ← z + 1.8·(c − z + (KᵀK + ρ)⁻¹ Kᵀ(y − K(2c − z))),    c ← prox(z)

        ρ (B,) is the ``penalty``, and ``prox`` is the proximal map of g/ρ. Both z and c begin at ``start``.
        """
        gain = _OVER_RELAXATION * tikhonov_filter(self.operator, penalty, _ADMM_SHARE)
        count = gain.shape[2]
        target, gain = self._coefficients[..., :count] * gain, gain * self._values[:, :count]
        state, image = start.copy(), start
        step, reflected = np.empty_like(start), np.empty_like(start)
        while True:
            np.subtract(image, state, out=step)
            coefficients = self._analysed(np.add(image, step, out=reflected), count)
            coefficients *= gain
            state += self._synthesised(np.subtract(target, coefficients, out=coefficients))
            step *= _OVER_RELAXATION
            state += step
            image = prox(state)
            yield image


def normal_map(operator: FactorisedOperator, ridges: Array, batch: Array) -> Array:
    """Apply KᵀK to images (B, *input_shape), without the components whose s² is well below ``ridges`` (B,)."""
    _, values, right = operator.factors
    squares, least = (values**2).astype(np.float32), _NORMAL_SHARE * ridges[:, None, None]
    count = max(int((squares > least.min()).sum(axis=1).max()), 1)
    coefficients = per_block(operator.reduce.forward(operator.layout.forward(batch)), right[:, :count].mT)
    coefficients *= squares[:, :count] * (squares[:, :count] > least)
    return operator.layout.adjoint(operator.reduce.adjoint(per_block(coefficients, right[:, :count])))
