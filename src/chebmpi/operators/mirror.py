"""The mirror symmetry of a patch, which splits its operator into 2ᵈ small blocks.

The static field is symmetric about the centre of a patch, and with it the easy axis of a fluid. Mirroring the tracer
and the field-free point along an axis therefore only negates the moment along that axis. So each output sees just one
*parity part* of the image: the part that is even or odd along each axis. Only one octant of voxels is simulated.

Where a row sees several parts, those form one larger block.

Parts and octants are numbered by bits, the last axis lowest: a bit is set where the part is odd, or the octant is
on the negative side.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array, batches, divide
from chebmpi.common.runtime import report, require_memory
from chebmpi.common.threads import in_parallel
from chebmpi.operators.base import Matrix, Operator
from chebmpi.operators.exchange import ExchangedTable
from chebmpi.operators.factorisation import FactorisedOperator, row_space, stacked
from chebmpi.settings import ParticleSettings

#: A table is gone through in pieces of this size, which stay in the processor's cache.
_PIECE_VALUES = 2e5


def is_symmetric(particles: ParticleSettings) -> bool:
    """Tell whether mirroring along any axis leaves the particles as they are. An oblique easy axis changes."""
    return particles.tracer == "fluid" or not particles.anisotropy or np.count_nonzero(particles.easy_axis) == 1


def upper_half(points: Array) -> Array:
    """Return the non-negative half of the rising ``points``, which are symmetric about 0."""
    return points[len(points) // 2 :]


def part_numbers(parities: Array) -> Array:
    """Return the number of the parity part for each row of the integers ``parities`` (n, axes)."""
    return (parities % 2) @ 2 ** np.arange(parities.shape[1])[::-1]


class Octants(Operator):
    """Rearranges an image of ``shape`` into (octants, voxels), with each octant mirrored onto the positive one.

    A voxel on a plane of symmetry is in both of its octants, at 1/√2 of its value, which keeps the norm.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        indices, self.scales = np.zeros((1, 1), np.intp), np.ones(1, np.float32)
        for size in shape:
            upper = upper_half(np.arange(size))
            sides = np.stack([upper, size - 1 - upper])
            indices = (size * indices[:, None, :, None] + sides[:, None]).reshape(2 * len(indices), -1)
            self.scales = np.outer(self.scales, np.where(sides[0] == sides[1], math.sqrt(0.5), 1)).ravel().astype("f4")
        self._indices, self.input_shape, self.output_shape = indices, shape, indices.shape
        # The copies of a voxel are equal in all that an operator gives back, so the way back may read just one.
        self._first = np.unique(indices, return_index=True)[1]
        self._spread = np.tile(self.scales, (len(indices), 1))
        self._restore = 1 / self.scales[self._first % indices.shape[1]]

    def forward(self, batch: Array) -> Array:
        # No index wraps; that mode merely has NumPy's fastest check.
        octants = batch.reshape(len(batch), -1).take(self._indices, axis=1, mode="wrap")
        return np.multiply(octants, self._spread, out=octants)

    def adjoint(self, batch: Array) -> Array:
        voxels = batch.reshape(len(batch), -1).take(self._first, axis=1, mode="wrap")
        return np.multiply(voxels, self._restore, out=voxels).reshape(-1, *self.input_shape)


def parity_signs(axes: int) -> Array:
    """Return the normalised Hadamard matrix (parts, octants), from octants to parity parts. It is its own inverse."""
    signs = reduce(np.kron, [np.array([[1, 1], [1, -1]])] * axes)
    return (signs / math.sqrt(len(signs))).astype(np.float32)


class ParityParts(Operator):
    """Takes (octants, voxels) to (blocks, parts × voxels). ``groups`` (blocks, parts) lists each block's parts."""

    def __init__(self, shape: tuple[int, ...], groups: Array) -> None:
        self._signs = parity_signs(round(math.log2(shape[0])))[groups.ravel()]
        self.input_shape, self.output_shape = shape, (len(groups), groups.shape[1] * shape[1])

    def forward(self, batch: Array) -> Array:
        return (self._signs @ batch).reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return self._signs.T @ batch.reshape(-1, *self.input_shape)


def coupled_parts(parts: Array, rows: Array, axes: int) -> Array:
    """Return the smallest groups (blocks, parts) of parity parts such that each row has all its terms in one group.

    ``parts`` and ``rows`` (terms,) give the part that each term sees, and the row that it adds to.
    """
    first = np.zeros(rows.max(initial=0) + 1, int)
    first[rows] = parts
    group = {0}
    for step in np.unique(parts ^ first[rows]).tolist():
        group |= {member ^ step for member in group}
    return np.unique(np.sort(np.arange(2**axes)[:, None] ^ np.array(sorted(group)), axis=1), axis=0)


def _of_part(mixing: Any, terms: Array, table_rows: Callable[[Array], Array]) -> Array:
    """Return ``mixing`` times a table, with only the ``terms`` (terms,) that are marked."""
    used = np.unique(mixing.indices[terms[mixing.indices]])
    return np.asarray(mixing[:, used] @ table_rows(used))


def mirrored_operator(
    table: Array | ExchangedTable, parts: Array, mixing: Any, shape: tuple[int, ...], weakest: float, tolerance: float
) -> FactorisedOperator:
    """Build the operator ``mixing``·T on images of ``shape``, as the blocks of the mirror symmetry.

    T is given by ``table`` (terms, octant voxels), each term's response in the positive octant, and by ``parts``
    (terms,), the parity part that it sees. ``mixing`` (rows, terms) is sparse.

    Each block keeps the directions of the image that make its rows right within ``tolerance`` of their own norm, or of
    ``weakest`` times the largest. These directions are few, so the blocks are quick to weight and factorise.
    """
    layout, mixing = Octants(shape), sparse.coo_array(mixing, dtype=np.float32)
    scales = math.sqrt(layout.output_shape[0]) * layout.scales

    def scaled(terms: slice | Array) -> Array:
        return table[terms] * scales

    squares = np.empty(table.shape[0], np.float32)
    for terms in batches(len(squares), _PIECE_VALUES / table.shape[1]):
        squares[terms] = np.vecdot(piece := scaled(terms), piece)
    norms = np.sqrt(mixing.power(2) @ squares)
    importance = divide(1, np.hypot(norms, weakest * norms.max(initial=0))).astype(np.float32)
    groups = coupled_parts(parts[mixing.col], mixing.row, len(shape))
    block_of_row = np.full(len(norms), -1)
    block_of_row[mixing.row] = np.argsort(groups.ravel())[parts[mixing.col]] // groups.shape[1]
    members = [
        np.flatnonzero((block_of_row == block) & (norms * importance > tolerance)) for block in range(len(groups))
    ]
    require_memory(20.0 * max(map(len, members)) * groups.shape[1] * table.shape[1], "A block of the operator")
    weighted, loads, spans = (sparse.diags_array(importance) @ mixing).tocsr(), [], []

    def spanned(block: int) -> tuple[Array, Array]:
        matrix = np.hstack([_of_part(weighted[members[block]], parts == part, scaled) for part in groups[block]])
        # Single precision resolves a Gram matrix down to a thousandth of its rows.
        precise = tolerance < 2e-3 * np.linalg.norm(matrix, axis=1).max(initial=0)
        return row_space(matrix.astype(float) if precise else matrix, tolerance)

    for block, (load, span) in enumerate(in_parallel(spanned, range(len(members)))):
        report("Factorising", block, len(members))
        loads.append(load / importance[members[block], None])
        spans.append(span)
    padded = stacked(loads)
    columns = np.concatenate([block * padded.shape[1] + np.arange(len(rows)) for block, rows in enumerate(members)])
    placing = sparse.csr_array(
        (np.ones(len(columns)), (np.concatenate(members), columns)), (len(norms), padded[..., 0].size)
    )
    expand = Matrix(placing, padded.shape[:2], (len(norms),))
    return FactorisedOperator(padded, ParityParts(layout.output_shape, groups), expand, stacked(spans), layout)
