"""A kernel basis on grids in metres, beside the exact kernel, for people to look at."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide, row_norms
from chebmpi.operators.basis import KernelBasis
from chebmpi.physics.grid import Grid, pixel_centres

#: Most positions and offsets per axis in an error map, by number of driven axes.
_MAP_POINTS = {1: (101, 400), 2: (21, 41), 3: (9, 13)}


@dataclass(frozen=True, eq=False)
class KernelView:
    """Shows ``basis`` over a drive field of view of ``shape`` pixels. All grids are centred on the origin."""

    basis: KernelBasis
    shape: tuple[int, ...]

    @property
    def offset_grid(self) -> Grid:
        """The grid of bases and kernels: the field-free point's offset from the tracer."""
        offsets = self.basis.offsets
        grid = self.basis.kernel.sequence.grid(tuple(map(len, offsets)))
        extent = grid.extent
        extent[[2 - axis for axis in self.basis.kernel.sequence.axes]] *= [len(o) * (o[1] - o[0]) / 2 for o in offsets]
        return Grid.from_extent(grid.shape, extent, np.zeros(3))

    def bases(self) -> tuple[Array, Grid]:
        """Return the bases b_i as (channels, p, z, y, x), and their grid of offsets."""
        grid = self.offset_grid
        return self.basis.bases.reshape(-1, self.basis.rank, *grid.shape), grid

    def weights(self) -> tuple[Array, Grid]:
        """Return the weights w_i as (1 or channels, p, z, y, x), and their grid of positions."""
        grid = self.basis.kernel.sequence.grid(self.shape)
        return self.basis.weights(list(map(pixel_centres, self.shape))).reshape(-1, self.basis.rank, *grid.shape), grid

    def error_map(self, rank: int | None = None) -> tuple[Array, Grid]:
        """Return ‖approximate − exact‖/‖exact‖ of the kernel at each position, as (z, y, x), and its grid.

        The norms run over all channels and offsets. The approximation has the first ``rank`` terms, or all.
        """
        kernel, (most_positions, most_offsets) = self.basis.kernel, _MAP_POINTS[len(self.shape)]
        shape = tuple(min(size, most_positions) for size in self.shape)
        positions = list(map(pixel_centres, shape))
        thinned = tuple(slice(None, None, -(-len(axis) // most_offsets)) for axis in self.basis.offsets)
        offsets = [axis[part] for axis, part in zip(self.basis.offsets, thinned, strict=True)]
        exact = kernel.values(kernel.anisotropy(positions), offsets)
        errors = divide(row_norms(self.basis.approximation(positions, rank, thinned) - exact), row_norms(exact))
        grid = kernel.sequence.grid(shape)
        return errors.reshape(grid.shape), grid

    def at(self, position: Array) -> tuple[Array, Array]:
        """Return the exact and the rank-p kernel (channels, z, y, x) at ``position`` (x, y, z) in metres.

        A position outside the drive field of view is moved to its edge.
        """
        kernel, sequence = self.basis.kernel, self.basis.kernel.sequence
        units = sequence.driven(position * np.abs(sequence.gradient)) / sequence.driven(sequence.amplitudes)
        point = list(np.clip(units, -1, 1)[:, None])
        shape = (-1, *self.offset_grid.shape)
        exact = kernel.values(kernel.anisotropy(point), self.basis.offsets)
        return exact.reshape(shape), self.basis.approximation(point).reshape(shape)
