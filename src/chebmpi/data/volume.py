"""Voxels of another modality, such as an MRI or labels, anywhere in the scanner's coordinates."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices
from chebmpi.common.runtime import require_memory
from chebmpi.physics.grid import Grid

#: Over a whole volume, a tilt this small moves no voxel by more than a tenth of itself.
_NO_TILT = 2e-4


def grid_affine(grid: Grid) -> Array:
    """(4, 4), from the index (z, y, x, 1) of ``grid`` to (z, y, x, 1) in metres."""
    affine = np.diag([*grid.spacing, 1.0])
    affine[:3, 3] = [grid.coordinates(axis)[0] for axis in range(3)]
    return affine


def swapped_order(affine: Array, scale: float) -> Array:
    """``affine`` with x and z swapped on both sides, and with its results times ``scale``."""
    return affine[np.ix_([2, 1, 0, 3], [2, 1, 0, 3])] * np.array([[scale]] * 3 + [[1]])


def transformed(affine: Array, points: Array) -> Array:
    """``points`` (n, 3) under ``affine`` (4, 4)."""
    return points @ affine[:3, :3].T + affine[:3, 3]


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxels with any orientation and position in the scanner.

    Attributes:
        data: (frames, k, j, i).
        affine: (4, 4), from an index (k, j, i, 1) to (z, y, x, 1) in metres.
        notes: Warnings about that position.
    """

    data: Array
    affine: Array
    notes: Notices = ()

    def moved(self, transform: Array) -> "Volume":
        """This volume, moved by ``transform`` (4, 4), which acts on (z, y, x, 1) in metres."""
        return replace(self, affine=transform @ self.affine)

    def warnings_under(self, grid: Grid) -> Notices:
        """Its ``notes``, and a warning if as the anatomy of an image on ``grid`` it does not overlap that."""
        inverse, sizes = np.linalg.inv(self.affine), np.array(self.data.shape[1:])
        from_middle = transformed(inverse, grid.positions()[:, ::-1]) - (sizes - 1) / 2
        reach = (sizes + np.abs(inverse[:3, :3]) @ grid.spacing) / 2
        if (np.abs(from_middle) < reach).all(axis=1).any():
            return self.notes
        offset = (transformed(self.affine, (sizes[None] - 1) / 2)[0] - grid.centre)[::-1] * 1e3
        message = (
            f"The anatomy lies outside the image: its centre is ({', '.join(f'{round(mm)}' for mm in offset)}) mm "
            "from the image's, so the two do not overlap. Align it in napari, under More > Overlay."
        )
        return (*self.notes, Notice("anatomy-outside", "warning", message))

    def usual_range(self) -> tuple[float, float]:
        """Contrast limits: the 0.5th and 99.5th percentile, so that a few bright voxels do not set the scale."""
        step = max(round((self.data[0].size / 1e5) ** (1 / 3)), 1)
        low, high = np.percentile(np.nan_to_num(self.data[0, ::step, ::step, ::step].astype(float)), [0.5, 99.5])
        return float(low), float(high if high > low else low + 1)

    @property
    def is_upright(self) -> bool:
        """Whether its axes lie along the scanner's, in any order and direction."""
        directions = np.abs(self.affine[:3, :3]) / np.linalg.norm(self.affine[:3, :3], axis=0)
        return np.count_nonzero(directions > _NO_TILT) == 3

    def upright(self, smooth: bool = True) -> tuple[Array, Grid]:
        """(frames, z, y, x) with rising coordinates, and its grid. A tilted volume is `sampled`."""
        linear, sizes = self.affine[:3, :3], np.array(self.data.shape[1:])
        centre = tuple(transformed(self.affine, (sizes[None] - 1) / 2)[0].tolist())
        if self.is_upright:
            order = np.abs(linear).argmax(axis=1)
            steps = linear[range(3), order]
            data = np.flip(self.data.transpose(0, *order + 1), tuple(np.flatnonzero(steps < 0) + 1))
            return data, Grid(data.shape[1:], tuple(np.abs(steps).tolist()), centre)
        corners = transformed(self.affine, np.array(list(itertools.product(*((0, size) for size in sizes)))))
        spacing = 1 / np.linalg.norm(np.linalg.inv(linear), axis=0)
        shape = np.ceil(np.ptp(corners, axis=0) / spacing - 1e-6).astype(int)
        grid = Grid(tuple(shape.tolist()), tuple(spacing.tolist()), centre)
        return self.sampled(grid, smooth), grid

    def sampled(self, grid: Grid, smooth: bool = True) -> Array:
        """(frames, z, y, x) at the voxel centres of ``grid``: linear if ``smooth``, else nearest; 0 outside."""
        from scipy.ndimage import affine_transform

        require_memory(8.0 * len(self.data) * math.prod(grid.shape), "Resampling the volume")
        to_index = np.linalg.inv(self.affine) @ grid_affine(grid)
        options = {"output_shape": grid.shape, "order": int(smooth), "mode": "grid-constant"}
        return np.array([affine_transform(frame, to_index, **options) for frame in self.data])
