"""Tracer to the spectra of all periods, for any sequence.

The tones are the same in every period, so the spectrum of a unit of tracer depends only on the static field h that it
lies in. Call it R(h). Period p then measures

    M_p = Σ_r c(r)·R(G_p r + offset_p)

The tracer is first spread onto a lattice of fields G r, once for each gradient. For a line, whose field has one
component in its plane, that is the projection along the line. With one offset for each gradient, a table of R then
gives the spectra. With many, the sum is a convolution with R, which is read off at the offsets.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from chebmpi.common.arrays import Array, along_axes, divide
from chebmpi.common.runtime import require_memory
from chebmpi.operators.base import Composition, EachPeriod, Operator, SparseMatrix
from chebmpi.operators.factorisation import row_space
from chebmpi.operators.fourier import PaddedTransform, transform_lengths
from chebmpi.operators.interpolation import local_interpolation, scattered_interpolation
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.mirror import is_symmetric
from chebmpi.operators.raster import RowByRow, rows_of
from chebmpi.operators.signal_model import as_real, mirrored_spectra, point_spectra
from chebmpi.physics.periods import Periods

#: By the lattice's dimensions: its spacing in ξ = βH, and the points along each that a value is spread to. These keep
#: the operator within a few thousandths of the exact sum. Its time goes with the number of points.
_SPACING = {1: 0.4, 2: 0.8, 3: 0.8}
_STENCIL = {1: 4, 2: 6, 3: 4}
#: Decades by which the Chebyshev series has fallen where it is cut.
_DECADES = 3.0
#: The fields count as lying in a line or a plane if they leave it by less than this ξ, which changes R by its square.
_FLAT = 0.05
#: Up to this many periods each get a projection of their own, which is faster than a convolution.
_FEW_PERIODS = 24
#: What the convolution may leave out of each bin, relative to its size. Less needs more kernels.
_TOLERANCE, _WEAKEST_BIN = 5e-3, 2e-2
#: Far from the tones' sweep, R is simulated at this many points while the distance grows e-fold. Fewer are faster, and
#: these keep it within a tenth of the lattice's own error.
_THINNING, _THINNED_STENCIL = 4, 6
#: Lattice points beyond the sweep that are all simulated, since high harmonics still change fast there.
_SHARP_RIM = 4
#: Up to this many rows for each point of the lattice across them, a raster is faster row by row.
_MOST_ROWS = 3
#: Computing every gradient at every offset is faster than a convolution, up to this many times the periods.
_MOST_UNUSED = 4


@dataclass(frozen=True, eq=False)
class _Lattice:
    """A lattice of ``shape`` points that are one step apart, with the first at the coordinates ``start``."""

    start: Array
    shape: tuple[int, ...]

    @classmethod
    def around(cls, points: Array) -> "_Lattice":
        """Build the lattice that has room for the stencil of each of ``points`` (..., dimensions)."""
        flat, apron = points.reshape(-1, points.shape[-1]), _STENCIL[points.shape[-1]] // 2
        start = np.floor(flat.min(axis=0)) - apron + 1
        return cls(start, tuple((np.floor(flat.max(axis=0)) + apron - start + 1).astype(int).tolist()))

    @property
    def axes(self) -> list[Array]:
        """The coordinates along each dimension."""
        return [first + np.arange(size) for first, size in zip(self.start, self.shape, strict=True)]

    def interpolation(self, points: Array) -> Any:
        """Return the sparse matrix (points, lattice points) that interpolates at ``points``."""
        return scattered_interpolation(self.shape, points - self.start, _STENCIL[len(self.shape)])

    def along(self, dimension: int, coordinates: Array) -> Array:
        """Return the factor (coordinates, points along ``dimension``) of `interpolation`."""
        steps = coordinates[:, None] - self.start[dimension]
        return np.asarray(scattered_interpolation((self.shape[dimension],), steps, _STENCIL[len(self.shape)]).toarray())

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


class _ToCoils(Operator):
    """Projects spectra (periods, 3, bins, 2) from the drive's frame onto coil ``directions`` (periods, coils, 3)."""

    def __init__(self, directions: Array, bins: int) -> None:
        self._directions = directions.astype(np.float32)
        self.input_shape, self.output_shape = (len(directions), 3, bins, 2), (*directions.shape[:2], bins, 2)

    def forward(self, batch: Array) -> Array:
        return (self._directions @ batch.reshape(*batch.shape[:3], -1)).reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return (self._directions.mT @ batch.reshape(*batch.shape[:3], -1)).reshape(-1, *self.input_shape)


def _field_basis(slopes: Array, shifts: Array, scale: float) -> Array:
    """Return orthonormal rows (dimensions, 3) that span the fields ``slopes`` and ``shifts``, both in tesla.

    ``slopes`` (gradients, 3, axes) is the change of the field over half the grid, and ``shifts`` is (n, 3). ``scale``
    is β in 1/T. The rows follow the first gradient's axes where they can, which keeps the lattice's box tight.
    """
    basis = np.zeros((0, 3))
    for candidates in (*slopes[0].T[:, None], slopes.mT.reshape(-1, 3), shifts):
        while True:
            rest = candidates - candidates @ basis.T @ basis
            sizes = np.linalg.norm(rest, axis=1)
            if sizes.max() * scale < _FLAT:
                break
            basis = np.vstack([basis, rest[sizes.argmax()] / sizes.max()])
    return basis


def _few_kernels(table: Array) -> tuple[Array, Array]:
    """Factorise ``table`` (points, *outputs) into a few kernels (rank, points) and their loads (rank, *outputs).

    A kernel's norm is the largest share that it has in any output.
    """
    rows = table.reshape(len(table), -1).T.astype(float)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    sizes = np.hypot(sizes, _WEAKEST_BIN * sizes.max())
    loads, kernels = row_space(divide(rows, sizes), _TOLERANCE)
    shares = np.abs(loads).max(axis=0)
    return kernels * shares[:, None], (loads * sizes / shares).T.reshape(-1, *table.shape[1:])


def _thinned(axis: Array, sweep: float) -> tuple[Array, Array | None]:
    """Return nodes for R along a lattice's ``axis``, and the matrix that interpolates from them; None if they are all.

    R is sharp only within the tones' ``sweep``, where they can cancel the static field. Beyond, it varies on the scale
    of the distance, so the nodes lie evenly in its inverse hyperbolic sine.
    """
    edge = math.ceil(sweep) + _SHARP_RIM

    def stretched(values: Array, function: Callable[[Array], Array]) -> Array:
        within = np.clip(values, -edge, edge)
        return within + _THINNING * function((values - within) / _THINNING)

    targets = stretched(axis, np.arcsinh)
    even = np.arange(math.floor(targets[0]), math.ceil(targets[-1]) + 1.0)
    if len(even) >= len(axis):
        return axis, None
    return stretched(even, np.sinh), local_interpolation(even, targets, _THINNED_STENCIL).astype(np.float32)


def _row_by_row(kernels: Array, voxels: Array, offsets: Array, inner: _Lattice, outer: _Lattice) -> Operator | None:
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


def _at_shared_offsets(kernels: Array, offsets: Array, groups: Array, outer: _Lattice) -> Operator | None:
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


def _convolution(
    kernels: Array, voxels: Array, offsets: Array, groups: Array, inner: _Lattice, outer: _Lattice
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


def periods_operator(kernel: Kernel, periods: Periods, positions: Array, bins: Array) -> Operator:
    """Build the operator from tracer at ``positions`` (*voxels, 3) in metres to M_p, as (periods, channels, bins, 2).

    Tracer is a saturation moment per voxel, and M_p has its unit. The last axis holds the real and imaginary part.
    """
    shape, positions = positions.shape[:-1], positions.reshape(-1, 3)
    middle = (positions.min(axis=0) + positions.max(axis=0)) / 2
    groups = periods.gradient_groups
    has_table = len(periods) <= max(groups.max() + 1, _FEW_PERIODS)
    groups = np.arange(len(periods)) if has_table else groups
    gradients = periods.as_drive_sees(periods.gradients)[np.unique(groups, return_index=True)[1]]
    at_middle = periods.static_field(middle[None])[:, 0]

    scale = float((kernel.sharpness / kernel.sequence.driven(kernel.sequence.amplitudes)).max())
    basis = _field_basis(gradients * np.ptp(positions, axis=0) / 2, at_middle - at_middle.mean(axis=0), scale)
    step = _SPACING[len(basis)] / scale
    # A lattice that passes through the field zero holds its own mirror images.
    origin = at_middle.mean(axis=0) @ (np.eye(3) - basis.T @ basis)
    size = len(gradients) * len(positions) * _STENCIL[len(basis)] ** len(basis)
    require_memory(32.0 * size, f"Projecting {len(positions)} voxels for {len(gradients)} gradients")
    voxels, offsets = (positions - middle) @ gradients.mT @ basis.T / step, (at_middle - origin) @ basis.T / step

    def table(lattice: _Lattice) -> Array:
        """Tabulate R on the ``lattice`` of static fields, as (points, channels, bins, 2)."""
        own = kernel if periods.rotations is None else replace(kernel, channels=(0, 1, 2))
        simulate = mirrored_spectra if is_symmetric(own.particles) and not own.magnetisation else point_spectra
        sweeps = np.abs(own.sequence.tone_vectors @ basis.T).sum(axis=0) / step
        if own.particles.tracer != "fluid" or own.magnetisation:  # Such tracer may be sharp anywhere.
            sweeps[:] = np.abs(lattice.start) + lattice.shape
        nodes, matrices = zip(*map(_thinned, lattice.axes, sweeps), strict=True)
        points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
        spectra = as_real(simulate(own, origin + step * points.reshape(-1, len(basis)) @ basis, bins, _DECADES))
        require_memory(12.0 * math.prod(lattice.shape) * spectra[0].size, "The spectra of all static fields")
        values = along_axes(spectra.reshape(*points.shape[:-1], -1), [*matrices, None])
        return values.reshape(-1, *spectra.shape[1:])

    if has_table:
        lattice = _Lattice.around(voxels := voxels + offsets[:, None])
        spectra = EachPeriod(table(lattice), len(periods))
        parts: list[Operator] = [SparseMatrix(lattice.spreading(voxels), shape, spectra.input_shape), spectra]
    else:
        inner, outer = _Lattice.around(voxels), _Lattice.around(offsets)
        both = _Lattice(inner.start + outer.start, tuple((np.add(inner.shape, outer.shape) - 1).tolist()))
        kernels, loads = _few_kernels(table(both))
        kernels, voxels = kernels.reshape(-1, *both.shape), voxels.reshape(len(voxels), *shape, -1)
        parts = [_convolution(kernels, voxels, offsets, groups, inner, outer), EachPeriod(loads, len(periods))]
    if periods.rotations is not None:
        parts.append(_ToCoils(periods.rotations[:, list(kernel.channels)], len(bins)))
    return Composition(*parts)
