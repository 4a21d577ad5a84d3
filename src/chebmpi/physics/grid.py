"""Regular voxel grids in scanner coordinates."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array

AXIS_NAMES = "xyz"
#: Thickness in metres given to an axis that a scan does not resolve.
SLICE_THICKNESS = 1e-3


def pixel_centres(count: int, margin: int = 0) -> Array:
    """Return the centres of ``count`` pixels that tile [−1, 1], and of ``margin`` more on each side."""
    return (2 * np.arange(-margin, count + margin) + 1) / count - 1


def sample_corners(size: Array) -> Array:
    """Return four points (4, 3) that stand for a box-shaped sample with the edges ``size`` (x, y, z).

    They have the box's centre, which is the origin, and its second moments. The unit is that of ``size``.
    """
    return np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) * size / np.sqrt(12)


def axes_by_stride(ranks: Array) -> Array:
    """The axes of ``ranks`` (z, y, x), which number the voxels of a grid, from the slowest to the fastest."""
    strides = [np.abs(np.diff(ranks, axis=axis)).mean() if ranks.shape[axis] > 1 else np.inf for axis in range(3)]
    return np.argsort(np.negative(strides), kind="stable")


def meandering(ranks: Array) -> Array:
    """``ranks`` (z, y, x) along a robot's path that reverses every second row, and the rows of every second plane."""
    _, rows, columns = shape = np.take(ranks.shape, axes_by_stride(ranks))
    plane, row, column = np.unravel_index(ranks, tuple(shape))
    column = np.where((row + plane) % 2, columns - 1 - column, column)
    return column + columns * (np.where(plane % 2, rows - 1 - row, row) + rows * plane)


@dataclass(frozen=True)
class Grid:
    """A regular grid of voxels in the scanner's coordinates. Coordinates rise with the index.

    Along each axis, voxel i has its centre at centre + (i − (shape − 1)/2) · spacing. An axis that a scan does not
    resolve has one voxel, which is 1 mm thick.

    Attributes:
        shape: The number of voxels (z, y, x).
        spacing: The size of a voxel (z, y, x), in metres.
        centre: The middle of the grid (z, y, x), in metres.

    Examples:
        >>> import chebmpi
        >>> grid = chebmpi.Grid(shape=(1, 2, 3), spacing=(1e-3, 2e-3, 2e-3))
        >>> (grid.coordinates(2) * 1e3).round(3).tolist()  # x in mm
        [-2.0, 0.0, 2.0]
        >>> (grid.extent * 1e3).round(3).tolist()
        [1.0, 4.0, 6.0]
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)

    @classmethod
    def from_extent(cls, shape: Array | tuple[int, ...], extent: Array, centre: Array) -> "Grid":
        """The grid of ``shape`` voxels that tiles ``extent`` around ``centre``, all as (z, y, x) and in metres.

        An axis whose extent is 0 gets a spacing of 1 mm.
        """
        spacing = np.where(extent > 0, extent / np.asarray(shape), SLICE_THICKNESS)
        return cls(tuple(map(int, shape)), tuple(spacing.tolist()), tuple(map(float, centre)))

    @property
    def extent(self) -> Array:
        """Field of view (z, y, x) in metres."""
        return np.multiply(self.shape, self.spacing)

    def coordinates(self, axis: int) -> Array:
        """Voxel centres in metres along the array ``axis`` 0 (z), 1 (y) or 2 (x)."""
        return self.centre[axis] + pixel_centres(self.shape[axis]) * self.extent[axis] / 2

    def positions(self) -> Array:
        """All voxel centres (voxels, 3) as (x, y, z) in metres, with x varying fastest."""
        z, y, x = np.meshgrid(*map(self.coordinates, range(3)), indexing="ij")
        return np.stack([x, y, z], axis=-1).reshape(-1, 3)

    def overlap(self, source: "Grid", axis: int) -> Array:
        """The share of each voxel of ``source`` (columns) that lies in each of this grid (rows), along one ``axis``."""
        if self.shape[axis] == source.shape[axis] == 1:
            return np.ones((1, 1))
        distance = np.abs(self.coordinates(axis)[:, None] - source.coordinates(axis))
        ours, theirs = self.spacing[axis], source.spacing[axis]
        return np.clip((ours + theirs) / 2 - distance, 0, min(ours, theirs)) / theirs
