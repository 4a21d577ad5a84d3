"""Interpolation matrices along one axis."""

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import require_memory

#: Points per local polynomial.
STENCIL = 10


def _lagrange(nodes: Array, targets: Array) -> Array:
    """Lagrange polynomials of ``nodes`` (targets, n), each row evaluated at its target."""
    require_memory(32.0 * nodes.size * nodes.shape[1], f"Interpolation at {len(targets)} points")
    off_diagonal = ~np.eye(nodes.shape[1], dtype=bool)
    gaps = np.where(off_diagonal, nodes[:, :, None] - nodes[:, None, :], 1)
    return np.where(off_diagonal, (targets[:, None] - nodes)[:, None, :] / gaps, 1).prod(axis=2)


def polynomial_interpolation(nodes: Array, targets: Array) -> Array:
    """(targets, nodes): one polynomial through all ``nodes``, which should be Chebyshev points."""
    return _lagrange(np.broadcast_to(nodes, (len(targets), len(nodes))), targets)


def local_interpolation(lattice: Array, targets: Array, stencil: int = STENCIL) -> Array:
    """(targets, lattice): a polynomial through the points of the uniform ``lattice`` nearest to each target."""
    width = min(stencil, len(lattice))
    start = np.clip(np.searchsorted(lattice, targets) - width // 2, 0, len(lattice) - width)
    columns = start[:, None] + np.arange(width)
    matrix = np.zeros((len(targets), len(lattice)))
    np.put_along_axis(matrix, columns, _lagrange(lattice[columns], targets), axis=1)
    return matrix


def chebyshev_nodes(count: int) -> Array:
    """The rising zeros of T_count."""
    return -np.cos(np.pi * (np.arange(count) + 0.5) / count)
