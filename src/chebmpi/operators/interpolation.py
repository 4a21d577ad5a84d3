"""Interpolation matrices."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import require_memory

#: Points per local polynomial.
STENCIL = 10


def _lagrange(nodes: Array, targets: Array) -> Array:
    """Evaluate the Lagrange polynomials of each row of ``nodes`` (targets, n) at that row's target."""
    require_memory(32.0 * nodes.size * nodes.shape[1], f"Interpolation at {len(targets)} points")
    off_diagonal = ~np.eye(nodes.shape[1], dtype=bool)
    gaps = np.where(off_diagonal, nodes[:, :, None] - nodes[:, None, :], 1)
    return np.where(off_diagonal, (targets[:, None] - nodes)[:, None, :] / gaps, 1).prod(axis=2)


def polynomial_interpolation(nodes: Array, targets: Array) -> Array:
    """Return the matrix (targets, nodes) that interpolates by one polynomial. ``nodes`` should be Chebyshev points."""
    return _lagrange(np.broadcast_to(nodes, (len(targets), len(nodes))), targets)


def local_interpolation(lattice: Array, targets: Array, stencil: int = STENCIL) -> Array:
    """Return the matrix (targets, lattice) that interpolates through each target's ``stencil`` nearest points."""
    width = min(stencil, len(lattice))
    start = np.clip(np.searchsorted(lattice, targets) - width // 2, 0, len(lattice) - width)
    columns = start[:, None] + np.arange(width)
    matrix = np.zeros((len(targets), len(lattice)))
    np.put_along_axis(matrix, columns, _lagrange(lattice[columns], targets), axis=1)
    return matrix


def scattered_interpolation(shape: tuple[int, ...], points: Array, stencil: int) -> Any:
    """Return the sparse matrix (n, lattice points) that interpolates a lattice of ``shape`` at ``points``.

    ``points`` (n, axes) are counted in steps from the lattice's first point. Each takes the polynomial through its
    ``stencil`` nearest neighbours along each axis, which must exist.
    """
    steps = np.arange(stencil)
    coefficients = np.linalg.inv(np.vander(steps))
    weights, columns = np.ones((len(points), 1)), np.zeros((len(points), 1), int)
    for size, coordinates in zip(shape, points.T, strict=True):
        first = np.clip(np.floor(coordinates).astype(int) - (stencil // 2 - 1), 0, size - stencil)
        along = np.vander(coordinates - first, stencil) @ coefficients
        weights = (weights[:, :, None] * along[:, None]).reshape(len(points), -1)
        columns = (size * columns[:, :, None] + (first[:, None] + steps)[:, None]).reshape(len(points), -1)
    starts = np.arange(0, weights.size + 1, weights.shape[1], dtype=np.int32)
    parts = weights.ravel().astype(np.float32), columns.ravel().astype(np.int32), starts
    return sparse.csr_array(parts, (len(points), math.prod(shape)))


def chebyshev_nodes(count: int) -> Array:
    """Return the zeros of the Chebyshev polynomial T_count, in rising order."""
    return -np.cos(np.pi * (np.arange(count) + 0.5) / count)
