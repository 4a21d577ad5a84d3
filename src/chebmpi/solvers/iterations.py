"""Solvers of min ‖Kc − y‖²/2 + g(c) for a batch of data y.

Each is an endless generator of iterates (B, *input_shape), so that one caller decides on stopping and progress.
"""

import math
from collections.abc import Iterator

import numpy as np

from chebmpi.common.arrays import Array, batches, divide, per_item, row_dots
from chebmpi.operators.base import Operator
from chebmpi.operators.compression import DenseOperator
from chebmpi.solvers.regularisers import Regulariser

_OVER_RELAXATION = 1.8
_KACZMARZ_BLOCK = 128


def fista(operator: Operator, data: Array, regulariser: Regulariser, start: Array) -> Iterator[Array]:
    """Accelerated proximal gradient steps (Beck and Teboulle), restarted when the momentum points uphill."""
    step = 1 / (1.02 * operator.norm**2)  # The norm is an estimate from below.
    image = point = start
    momentum = np.ones(len(data), np.float32)
    while True:
        updated = regulariser.prox(point - step * operator.adjoint(operator.forward(point) - data), step)
        change = updated - image
        momentum[row_dots(point - updated, change) > 0] = 1
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        point = updated + per_item((momentum - 1) / following, change) * change
        image, momentum = updated, following
        yield image


def conjugate_gradients(operator: Operator, data: Array, weights: Array, start: Array) -> Iterator[Array]:
    """Conjugate gradients on (KᵀK + w) c = Kᵀy, with one w for each y."""
    image, weight = start, per_item(weights.astype(np.float32), start)
    direction = residual = operator.adjoint(data - operator.forward(start)) - weight * start
    size = row_dots(residual, residual)
    while True:
        mapped = operator.adjoint(operator.forward(direction)) + weight * direction
        step = per_item(divide(size, row_dots(direction, mapped)), image)
        image, residual = image + step * direction, residual - step * mapped
        previous, size = size, row_dots(residual, residual)
        direction = residual + per_item(divide(size, previous), image) * direction
        yield image


def tikhonov_filter(operator: DenseOperator, weights: Array, share: float = 1e-6) -> Array:
    """s/(s² + w) as (B, components) for ``weights`` (B,), without components whose s² is below ``share`` of w."""
    values = operator.factors[1]
    values = values[: max(int((values**2 > share * weights.min()).sum()), 1)]
    significant = (values**2 > share * weights[:, None]) | (values == values[0])
    return (significant * values / (values**2 + weights[:, None])).astype(np.float32)


def _synthesise(operator: DenseOperator, coefficients: Array, right: Array) -> Array:
    return operator.reduce.adjoint((coefficients @ right).reshape(-1, *operator.core.input_shape))


def closed_form(operator: DenseOperator, data: Array, weights: Array) -> Array:
    """The Tikhonov solution c = V diag(s/(s² + w)) Uᵀ y, with one w for each y."""
    gain = tikhonov_filter(operator, weights)
    left, _, right = (factor[: gain.shape[1]] for factor in operator.factors)
    coefficients = operator.expand.adjoint(data).reshape(len(data), -1) @ left.T
    return _synthesise(operator, coefficients * gain, right)


def admm(
    operator: DenseOperator, data: Array, regulariser: Regulariser, penalty: Array, start: Array
) -> Iterator[Array]:
    """Over-relaxed ADMM in Douglas-Rachford form, with the data step solved exactly by the SVD."""
    gain = _OVER_RELAXATION * tikhonov_filter(operator, penalty, 2e-3)
    left, values, right = (factor[: gain.shape[1]] for factor in operator.factors)
    target = (operator.expand.adjoint(data).reshape(len(data), -1) @ left.T) * gain
    gain *= values.astype(np.float32)
    state, image = start.copy(), start
    while True:
        image_step = image - state
        reflected = operator.reduce.forward(image + image_step).reshape(len(data), -1)
        state += _synthesise(operator, target - (reflected @ right.T) * gain, right)
        image_step *= _OVER_RELAXATION
        state += image_step
        image = regulariser.prox(state, 1 / penalty)
        yield image


def kaczmarz(matrix: Array, data: Array, weight: float, non_negative: bool) -> Iterator[Array]:
    """Sweeps of regularised Kaczmarz on ``matrix`` (rows, columns), as flat images (B, columns).

    Projecting onto a block of rows one after another equals a triangular solve with their Gram matrix, which gives
    the same iterates at the speed of matrix products. Negative values are clipped after each sweep.
    """
    from scipy.linalg import solve_triangular

    data = data.reshape(len(data), -1)
    blocks = []
    for rows in batches(len(matrix), _KACZMARZ_BLOCK):
        block = matrix[rows].astype(float)
        identity = np.eye(len(block))
        inverse = solve_triangular(block @ block.T + weight * identity, identity, lower=True)
        blocks.append((rows, inverse.T))
    image, slack = np.zeros((len(data), matrix.shape[1])), np.zeros(data.shape)
    root = math.sqrt(weight)
    while True:
        for rows, inverse in blocks:
            steps = (data[:, rows] - image @ matrix[rows].T - root * slack[:, rows]) @ inverse
            image += steps @ matrix[rows]
            slack[:, rows] += root * steps
        if non_negative:
            np.maximum(image, 0, out=image)
        yield image.astype(np.float32)
