"""Solvers of min ‖Kc − y‖²/2 + g(c) for a batch of data y.

Each is an endless generator of iterates (B, *input_shape), so that one caller decides on stopping and progress.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from chebmpi.common.arrays import Array, batches, divide, per_item, row_dots
from chebmpi.operators.base import Operator

_KACZMARZ_BLOCK = 128
#: From a step to the map batch → argmin_c ‖c − batch‖²/2 + step·g(c).
ProximalMap = Callable[[float], Callable[[Array], Array]]


def fista(
    operator: Operator, data: Array, proximal_map: ProximalMap, start: Array, restarts: bool = True
) -> Iterator[Array]:
    """Yield the iterates of FISTA, the accelerated proximal gradient method of Beck and Teboulle.

        c ← prox(p − t·Kᵀ(Kp − y)),    t = 1/(1.02·‖K‖²)

    p is the last c, extrapolated along its last change, and prox is ``proximal_map(t)``. With ``restarts``, the
    momentum is dropped whenever it points uphill.
    """
    step = 1 / (1.02 * operator.norm**2)  # The norm is an estimate from below.
    prox = proximal_map(step)
    image = point = start
    momentum = np.ones(len(data), np.float32)
    while True:
        updated = prox(point - step * operator.adjoint(operator.forward(point) - data))
        change = updated - image
        if restarts:
            momentum[row_dots(point - updated, change) > 0] = 1
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        point = updated + per_item((momentum - 1) / following, change) * change
        image, momentum = updated, following
        yield image


def conjugate_gradients(operator: Operator, data: Array, weights: Array, start: Array) -> Iterator[Array]:
    """Yield the iterates of conjugate gradients on (KᵀK + w) c = Kᵀy, with one of ``weights`` w (B,) for each y."""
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


def kaczmarz(matrix: Array, data: Array, weight: float, non_negative: bool) -> Iterator[Array]:
    """Yield flat images (B, columns) after each sweep of regularised Kaczmarz on ``matrix`` K (rows, columns).

    The sweeps solve K c + √w·v = y for the least ‖c‖² + ‖v‖², which minimises ‖Kc − y‖² + w‖c‖² for the ``weight`` w.
    With ``non_negative``, negative values are clipped after each sweep.

    Projecting onto a block of rows one after another equals a triangular solve with their Gram matrix, which gives the
    same iterates at the speed of matrix products.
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
