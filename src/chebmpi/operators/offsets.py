"""Tracer on a lattice of static fields, convolved with a few kernels and read at each period's offset."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import require_memory
from chebmpi.operators.base import Composition, EachPeriod, Operator, SparseMatrix
from chebmpi.operators.fourier import PaddedTransform, transform_lengths
from chebmpi.operators.interpolation import scattered_interpolation
from chebmpi.operators.raster import RowByRow, rows_of

#: The points along each dimension that a value is spread to, by the lattice's dimensions.
STENCIL = {1: 4, 2: 6, 3: 4}
#: Up to this many rows for each point of the lattice across them, a raster is faster row by row.
_MOST_ROWS = 3
#: Computing every gradient at every offset is faster than a convolution, up to this many times the periods.
_MOST_UNUSED = 4


@dataclass(frozen=True, eq=False)
class Lattice:
    """A lattice of ``shape`` points that are one step apart, with the first at the coordinates ``start``."""

    start: Array
    shape: tuple[int, ...]

    @classmethod
    def around(cls, points: Array) -> "Lattice":
        """Build the lattice that has room for the stencil of each of ``points`` (..., dimensions)."""
        flat, apron = points.reshape(-1, points.shape[-1]), STENCIL[points.shape[-1]] // 2
        start = np.floor(flat.min(axis=0)) - apron + 1
        return cls(start, tuple((np.floor(flat.max(axis=0)) + apron - start + 1).astype(int).tolist()))

    @property
    def axes(self) -> list[Array]:
        """The coordinates along each dimension."""
        return [first + np.arange(size) for first, size in zip(self.start, self.shape, strict=True)]

    def interpolation(self, points: Array) -> Any:
        """Return the sparse matrix (points, lattice points) that interpolates at ``points``."""
        return scattered_interpolation(self.shape, points - self.start, STENCIL[len(self.shape)])

    def along(self, dimension: int, coordinates: Array) -> Array:
        """Return the factor (coordinates, points along ``dimension``) of `interpolation`."""
        steps = coordinates[:, None] - self.start[dimension]
        return np.asarray(scattered_interpolation((self.shape[dimension],), steps, STENCIL[len(self.shape)]).toarray())

    def spreading(self, points: Array) -> Any:
        """Return the sparse matrix (copies × lattice points, voxels) for voxels at ``points`` (copies, voxels, d)."""
        return sparse.vstack([self.interpolation(copy).T for copy in points], "csr")


class _AtOffsets(Operator):
    """Takes tracer ρ (gradients, *``inner``) to (periods, kernels): Σ_u ρ(u)·kernel(u + w) at each period's offset w.

    ``kernels`` is (kernels, *(inner + outer − 1)). ``reading`` (periods, gradients × points of ``outer``) interpolates
    at the offsets.
    """

    def __init__(self, kernels: Array, inner: tuple[int, ...], outer: tuple[int, ...], reading: Any) -> None:
        lengths, gradients = transform_lengths(kernels.shape[1:]), reading.shape[1] // math.prod(outer)
        require_memory(40.0 * gradients * len(kernels) * math.prod(lengths), "The convolution of all periods")
        self._inner, self._outer = PaddedTransform(inner, lengths), PaddedTransform(outer, lengths)
        self._kernels = PaddedTransform(kernels.shape[1:], lengths).forward(kernels.astype(np.float32))
        self._reading = SparseMatrix(reading, (gradients, *outer), reading.shape[:1])
        self.input_shape, self.output_shape = (gradients, *inner), (reading.shape[0], len(kernels))

    def forward(self, batch: Array) -> Array:
        responses = self._outer.inverse(self._inner.forward(batch).conj()[:, None] * self._kernels[:, None])
        read = self._reading.forward(responses.reshape(-1, *self._reading.input_shape))
        return read.reshape(len(batch), len(self._kernels), -1).mT

    def adjoint(self, batch: Array) -> Array:
        placed = np.ascontiguousarray(self._reading.adjoint(batch.mT.reshape(-1, batch.shape[1])))
        spectra = self._outer.forward(placed.reshape(len(batch), -1, *placed.shape[1:]))
        return self._inner.inverse((spectra.conj() * self._kernels[:, None]).sum(axis=1))


def _row_by_row(kernels: Array, voxels: Array, offsets: Array, inner: Lattice, outer: Lattice) -> Operator | None:
    """The convolution as a `RowByRow`, if ``voxels`` (y, x, 2) lie along the lattice and ``offsets`` in rows."""
    coordinates = [voxels[0, :, 0], voxels[:, 0, 1]]
    if not np.allclose(voxels, np.stack(np.meshgrid(*coordinates), axis=-1), rtol=0, atol=1e-6):
        return None
    for order in ((1, 0), (0, 1)):
        if (rows := rows_of(offsets[:, order[0]], _MOST_ROWS * outer.shape[order[0]])) is not None:
            spreading = [inner.along(dimension, coordinates[dimension]) for dimension in order]
            reading = [outer.along(dimension, offsets[:, dimension]) for dimension in order]
            return RowByRow(kernels.mT if order[0] else kernels, spreading, reading, rows, not order[0])
    return None


def _at_shared_offsets(kernels: Array, offsets: Array, groups: Array, outer: Lattice) -> Operator | None:
    """The convolution on a lattice of one dimension as one matrix, if the gradients share most of their ``offsets``."""
    distinct, own = np.unique(offsets[:, 0].round(6), return_inverse=True)
    count, gradients = len(kernels), int(groups.max()) + 1
    if gradients * len(distinct) > _MOST_UNUSED * len(offsets):
        return None
    shifted = sliding_window_view(kernels, outer.shape[0], axis=1)
    at_all = EachPeriod((shifted @ outer.along(0, distinct).T).transpose(1, 2, 0), gradients)
    chosen = sparse.eye_array(gradients * len(distinct), format="csr")[groups * len(distinct) + own]
    picking = sparse.kron(chosen, sparse.eye_array(count), format="csr")
    return Composition(at_all, SparseMatrix(picking, at_all.output_shape, (len(offsets), count)))


def convolution_at(
    kernels: Array, voxels: Array, offsets: Array, groups: Array, inner: Lattice, outer: Lattice
) -> Operator:
    """Take tracer in ``voxels`` (gradients, *shape, d) to (periods, kernels), in the fastest way for ``offsets``.

    ``groups`` (periods,) are the periods' gradients.
    """
    gradients, *shape, dimensions = voxels.shape
    is_plane = gradients == 1 and len(shape) == dimensions == 2
    if is_plane and (by_rows := _row_by_row(kernels, voxels[0], offsets, inner, outer)):
        return by_rows
    convolution = _at_shared_offsets(kernels, offsets, groups, outer) if dimensions == 1 else None
    if convolution is None:
        reading = outer.interpolation(offsets).tocoo()
        columns = reading.col + groups[reading.row] * reading.shape[1]
        reading = sparse.csr_array((reading.data, (reading.row, columns)), (len(offsets), gradients * reading.shape[1]))
        convolution = _AtOffsets(kernels, inner.shape, outer.shape, reading)
    spreading = inner.spreading(voxels.reshape(gradients, -1, dimensions))
    return Composition(SparseMatrix(spreading, tuple(shape), convolution.input_shape), convolution)
