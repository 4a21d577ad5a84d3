"""Tracer to the spectra of all periods, for any sequence.

The tones are the same in every period, so the spectrum of a unit of tracer depends only on the static field h that it
lies in. Call it R(h). Period p then measures

    M_p = Σ_r c(r)·R(G_p r + offset_p)

The tracer is first spread onto a lattice of fields G r, once for each gradient. For a line, whose field has one
component in its plane, that is the projection along the line. With one offset for each gradient, a table of R then
gives the spectra. With many, the sum is a convolution with R, which is read off at the offsets.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array, divide
from chebmpi.common.runtime import require_memory
from chebmpi.operators.base import Composition, Matrix, Operator
from chebmpi.operators.factorisation import row_space
from chebmpi.operators.fourier import PaddedTransform, transform_lengths
from chebmpi.operators.interpolation import scattered_interpolation
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.mirror import is_symmetric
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
    def points(self) -> Array:
        """The coordinates of all points, as (points, dimensions)."""
        return self.start + np.indices(self.shape).reshape(len(self.shape), -1).T

    def interpolation(self, points: Array) -> Any:
        """Return the sparse matrix (points, lattice points) that interpolates at ``points``."""
        return scattered_interpolation(self.shape, points - self.start, _STENCIL[len(self.shape)])

    def spreading(self, points: Array) -> Any:
        """Return the sparse matrix (copies × lattice points, voxels) for voxels at ``points`` (copies, voxels, d)."""
        return sparse.vstack([self.interpolation(copy).T for copy in points], "csr")


class _Sparse(Matrix):
    """A sparse matrix whose transpose is held too, since SciPy would build that anew for each product."""

    def __init__(self, values: Any, input_shape: tuple[int, ...], output_shape: tuple[int, ...]) -> None:
        super().__init__(values, input_shape, output_shape)
        self._transposed = self.values.T.tocsr()

    def forward(self, batch: Array) -> Array:
        return (self.values @ batch.reshape(len(batch), -1).T).T.reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return (self._transposed @ batch.reshape(len(batch), -1).T).T.reshape(-1, *self.input_shape)


class _EachPeriod(Operator):
    """Applies one ``table`` (inputs, *outputs) to every period: (periods, inputs) to (periods, *outputs)."""

    def __init__(self, table: Array, periods: int) -> None:
        self._table = table.reshape(len(table), -1).astype(np.float32)
        self.input_shape, self.output_shape = (periods, len(table)), (periods, *table.shape[1:])

    def forward(self, batch: Array) -> Array:
        return (batch.reshape(-1, len(self._table)) @ self._table).reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return (batch.reshape(-1, self._table.shape[1]) @ self._table.T).reshape(-1, *self.input_shape)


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
        self._reading = _Sparse(reading, (gradients, *outer), reading.shape[:1])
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
    """Factorise ``table`` (points, *outputs) into a few kernels (rank, points) and their loads (rank, *outputs)."""
    rows = table.reshape(len(table), -1).T.astype(float)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    sizes = np.hypot(sizes, _WEAKEST_BIN * sizes.max())
    loads, kernels = row_space(divide(rows, sizes), _TOLERANCE)
    return kernels, (loads * sizes).T.reshape(-1, *table.shape[1:])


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
        return as_real(simulate(own, origin + step * lattice.points @ basis, bins, _DECADES))

    if has_table:
        lattice = _Lattice.around(voxels := voxels + offsets[:, None])
        spectra = _EachPeriod(table(lattice), len(periods))
        parts: list[Operator] = [_Sparse(lattice.spreading(voxels), shape, spectra.input_shape), spectra]
    else:
        inner, outer = _Lattice.around(voxels), _Lattice.around(offsets)
        both = _Lattice(inner.start + outer.start, tuple((np.add(inner.shape, outer.shape) - 1).tolist()))
        kernels, loads = _few_kernels(table(both))
        reading = outer.interpolation(offsets).tocoo()
        columns = reading.col + groups[reading.row] * reading.shape[1]
        size = len(gradients) * reading.shape[1]
        reading = sparse.csr_array((reading.data, (reading.row, columns)), (len(periods), size))
        convolution = _AtOffsets(kernels.reshape(-1, *both.shape), inner.shape, outer.shape, reading)
        spreading = _Sparse(inner.spreading(voxels), shape, convolution.input_shape)
        parts = [spreading, convolution, _EachPeriod(loads, len(periods))]
    if periods.rotations is not None:
        parts.append(_ToCoils(periods.rotations[:, list(kernel.channels)], len(bins)))
    return Composition(*parts)
