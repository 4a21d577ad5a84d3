"""A mirror-symmetric operator that is tabulated on a lattice, for the voxels of any grid.

Interpolation along each axis is Q·R, where Q has orthonormal columns and R is no larger than the lattice. The blocks
are factorised after R alone, so a fine grid adds only the product with Q.
"""

import itertools
import math
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array, along_axes
from chebmpi.common.runtime import require_memory
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.operators.mirror import Octants, ParityParts, coupled_parts, mirrored_operator


def _for_each_part(pairs: list[Array]) -> list[list[Array]]:
    """Choose the even or the odd matrix of each axis's pair, once for every parity part."""
    return [list(matrices) for matrices in itertools.product(*pairs)]


def interpolated_operator(
    table: Array,
    parts: Array,
    mixing: Any,
    shape: tuple[int, ...],
    pairs: list[Array],
    weakest: float,
    tolerance: float,
) -> FactorisedOperator:
    """Build a `mirrored_operator` for images of ``shape`` from a ``table`` (terms, lattice points of an octant).

    ``pairs`` hold, for each axis, the interpolation (2, voxels of the upper half, lattice) of even and of odd patterns.
    ``mixing`` must be in COO form.
    """
    scaled = (Octants((size,)).scales[:, None] * pair for size, pair in zip(shape, pairs, strict=True))
    factors = [np.linalg.qr(pair.astype(np.float32)) for pair in scaled]
    inner, lattice = zip(*(factor.R.shape[1:] for factor in factors), strict=True)
    reduced = np.empty((len(table), math.prod(inner)), np.float32)
    for part, matrices in enumerate(_for_each_part([factor.R for factor in factors])):
        values = along_axes(table[parts == part].reshape(-1, *lattice), matrices)
        reduced[parts == part] = values.reshape(-1, math.prod(inner))
    small = mirrored_operator(reduced, parts, mixing, tuple(2 * size for size in inner), weakest, tolerance)
    assert small.span is not None

    layout, groups = Octants(shape), coupled_parts(parts[mixing.col], mixing.row, len(shape))
    rank, voxels = small.span.shape[1], layout.output_shape[1]
    require_memory(12.0 * groups.size * rank * voxels, f"The patterns of {math.prod(shape)} voxels")
    span, outward = np.empty((len(groups), rank, groups.shape[1], voxels), np.float32), [factor.Q for factor in factors]
    for (block, member), part in np.ndenumerate(groups):
        values = small.span[block].reshape(rank, -1, *inner)[:, member]
        span[block, :, member] = along_axes(values, _for_each_part(outward)[part]).reshape(rank, -1)
    reduce = ParityParts(layout.output_shape, groups)
    return FactorisedOperator(small.blocks, reduce, small.expand, span.reshape(len(groups), rank, -1), layout)
