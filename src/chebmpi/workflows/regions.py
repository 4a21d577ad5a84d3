"""Regions and line profiles on a grid. Points are (z, y, x) in metres, and partial voxels count in proportion."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array, along_axes, divide
from chebmpi.common.notices import Notice, Notices
from chebmpi.common.runtime import report, require_memory
from chebmpi.data.labels import Labels, label_values
from chebmpi.data.volume import Volume
from chebmpi.physics.grid import Grid

_PROFILE_POINTS = 200
_ELLIPSE_CORNERS = 128
#: Points along each axis of a voxel at which tilted labels are looked up; shares are then right to about 2 %.
_TILTED_POINTS = 6
#: A region is said to reach beyond the image from this share of it on.
_BEYOND = 0.05
_OUTSIDE_ADVICE = "Iron outside the image is not counted. Check the region's position."
_EMPTY_ADVICE = "It covers no voxel, so it has no amount. Draw it again."


@dataclass(frozen=True, eq=False)
class Region:
    """A named part of an image's grid.

    Attributes:
        name: What tables call it.
        shares: (z, y, x): the part of each voxel that lies in the region, from 0 to 1.
        outside: The part of the region that lies beyond the image.
        position_warnings: Warnings about where it lies, such as from a file that states no position.
        remark: What the rule that made it has found, as the end of a sentence.
    """

    name: str
    shares: Array
    outside: float = 0.0
    position_warnings: Notices = ()
    remark: str = ""

    @property
    def voxels(self) -> Array:
        """A mask (z, y, x) for display: the voxels with at least half of the region's highest share."""
        return (self.shares > 0) & (self.shares >= self.shares.max() / 2)

    @property
    def note(self) -> str:
        """Whether it is empty or reaches beyond the image, and its ``remark``, as the end of a sentence; or ""."""
        if not self.shares.any():
            return "lies outside the image" if self.outside else "is empty"
        beyond = f"lies {self.outside:.0%} outside the image" if self.outside > _BEYOND else ""
        return ", and ".join(filter(None, [beyond, self.remark]))

    @property
    def warnings(self) -> Notices:
        """``position_warnings``, and `note` as a warning."""
        if not self.note:
            return self.position_warnings
        message = f"The region {self.name} {self.note}."
        if self.note == self.remark:
            return (*self.position_warnings, Notice("region-by-threshold", "note", message))
        if self.outside:
            return (*self.position_warnings, Notice("region-outside", "warning", f"{message} {_OUTSIDE_ADVICE}"))
        return (*self.position_warnings, Notice("region-empty", "warning", f"{message} {_EMPTY_ADVICE}"))


def whole_image(grid: Grid) -> Region:
    """The region of all voxels of ``grid``."""
    return Region("whole image", np.ones(grid.shape))


def united(regions: list[Region], grid: Grid) -> Region:
    """The union of ``regions`` on ``grid``."""
    shares = np.minimum(sum((region.shares for region in regions), np.zeros(grid.shape)), 1)
    position_warnings = tuple(dict.fromkeys(notice for region in regions for notice in region.position_warnings))
    return Region("region", shares, float(np.mean([region.outside for region in regions] or [0])), position_warnings)


def _mean_positive(first: Array, second: Array) -> Array:
    """The mean of max(u, 0) as u goes from ``first`` to ``second``."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    return np.where(low >= 0, (low + high) / 2, divide(np.maximum(high, 0) ** 2, 2 * (high - low)))


def _crossing_rows(starts: Array, steps: Array) -> Array:
    """The rows at which any two of the edges from ``starts`` by ``steps`` (n, 2) cross."""

    def cross(first: Array, second: Array) -> Array:
        return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]

    apart, turn = starts - starts[:, None], cross(steps[:, None], steps)
    with np.errstate(divide="ignore", invalid="ignore"):
        along = cross(apart, steps) / turn
    is_within = (along > 0) & (along < 1)
    first, second = np.nonzero(np.triu(is_within & is_within.T))
    return starts[first, 0] + along[first, second] * steps[first, 0]


def _even_odd_edges(corners: Array) -> Iterator[tuple[Array, Array]]:
    """The edges of a polygon (n, 2), cut and turned so that they run once around what napari fills.

    That is the even-odd rule: a hole is left out whichever way it was drawn, and both loops of an 8 count.
    """
    steps = np.roll(corners, -1, axis=0) - corners
    levels = np.unique([*corners[:, 0], *_crossing_rows(corners, steps)])
    middles = (levels[:-1, None] + levels[1:, None]) / 2
    starts, steps = corners[steps[:, 0] != 0], steps[steps[:, 0] != 0]
    along = (middles - starts[:, 0]) / steps[:, 0]
    is_met = (along > 0) & (along < 1)
    # Between two levels no edges cross, so from left to right they lead in and out by turns.
    ranks = np.where(is_met, starts[:, 1] + along * steps[:, 1], np.inf).argsort(axis=1).argsort(axis=1)
    for start, step, sides in zip(starts, steps, (is_met * (ranks % 2 * 2 - 1)).T, strict=True):
        changes = np.flatnonzero(np.diff(sides, prepend=0, append=0))
        for low, high in itertools.pairwise(changes):
            ends = start + (levels[[low, high], None] - start[0]) / step[0] * step
            yield (ends[0], ends[1]) if sides[low] > 0 else (ends[1], ends[0])


def _polygon_shares(corners: Array, shape: tuple[int, ...]) -> tuple[Array, float]:
    """The share of each unit cell of ``shape`` inside the polygon ``corners`` (n, 2), and the polygon's area.

    By Green's theorem, its area before row edge R and column edge C is ∮ min(column − C, 0) d(min(row, R)).
    """
    rows, columns = np.arange(shape[0] + 1.0)[:, None], np.arange(shape[1] + 1.0)
    before, area = np.zeros((len(rows), len(columns))), 0.0
    # Rounding joins levels that differ by the error of arithmetic alone.
    for start, end in _even_odd_edges(corners.round(10)):
        if start[0] != end[0]:
            ends = [np.minimum(point[0], rows) for point in (start, end)]
            edge_columns = [start[1] + (row - start[0]) * (end[1] - start[1]) / (end[0] - start[0]) for row in ends]
            before -= (ends[1] - ends[0]) * _mean_positive(columns - edge_columns[0], columns - edge_columns[1])
            area += (end[0] - start[0]) * (start[1] + end[1]) / 2
    shares = np.diff(np.diff(before, axis=0), axis=1)
    return np.where(shares > 1e-9, np.minimum(shares, 1), 0), area


def ellipse_outline(corners: Array) -> Array:
    """A polygon with the area of the ellipse inside the four ``corners`` (4, 3)."""
    step = 2 * np.pi / _ELLIPSE_CORNERS
    angles = step * np.arange(_ELLIPSE_CORNERS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)]) * math.sqrt(step / math.sin(step))
    return corners.mean(axis=0) + circle @ (corners[[1, 3]] - corners[0]) / 2


def outline_region(name: str, grid: Grid, corners: Array, through: bool = True) -> Region:
    """The region inside the flat polygon ``corners`` (n, 3): ``through`` all slices, or only in its own."""
    cells = (corners - grid.centre) / grid.spacing + np.array(grid.shape) / 2
    across = int(np.ptp(cells, axis=0).argmin())
    plane = [axis for axis in range(3) if axis != across]
    flat, area = _polygon_shares(cells[:, plane], tuple(grid.shape[axis] for axis in plane))
    is_taken = (np.arange(grid.shape[across]) == math.floor(cells[0, across])) | (through or grid.shape[across] == 1)
    shares = np.moveaxis(is_taken[:, None, None] * flat, 0, across)
    inside = flat.sum() * is_taken.any()
    return Region(name, shares, max(1 - inside / area, 0) if area else 0.0)


def _upright_region(name: str, mask: Array, own: Grid, grid: Grid, through: bool) -> Region:
    """The region of a ``mask`` (z, y, x) on its ``own`` grid, as shares of ``grid``. ``through`` extends it along z."""
    matrices, inside = [], []
    for axis in range(3):
        if own.shape[axis] == 1 and (grid.shape[axis] == 1 or (through and axis == 0)):
            matrices.append(np.ones((grid.shape[axis], 1)))
            inside.append(np.ones((1, 1)))
        else:
            matrices.append(own.overlap(grid, axis).T)
            inside.append(grid.overlap(own, axis).sum(axis=0, keepdims=True))
    shares = along_axes(mask, matrices)
    # Edges that coincide but for single precision must not leave slivers.
    shares = np.where(shares > 1e-4, np.minimum(shares, 1), 0)
    return Region(name, shares, max(1 - along_axes(mask, inside).item() / mask.sum(), 0))


def _tilted_region(name: str, mask: Volume, grid: Grid) -> Region:
    """The region of a ``mask`` whose axes are not the scanner's, from sampling it on a finer grid."""
    fine = Grid.from_extent(np.multiply(grid.shape, _TILTED_POINTS), grid.extent, np.array(grid.centre))
    shares = _upright_region("", mask.sampled(fine, smooth=False)[0] + 1e-30, fine, grid, False).shares
    whole = mask.data.sum() * abs(np.linalg.det(mask.affine))
    return Region(name, shares, max(1 - shares.sum() * math.prod(grid.spacing) / whole, 0))


def label_regions(labels: Labels, grid: Grid) -> list[Region]:
    """A region for each label, in whichever frame it is painted."""
    volume, regions = labels.volume, []
    values = label_values(volume.data)
    require_memory(8.0 * len(values) * math.prod(grid.shape), f"{len(values)} regions")
    filled = volume.data[volume.data.reshape(len(volume.data), -1).any(axis=1)]
    for step, value in enumerate(values):
        report("Regions", step, len(values))
        painted = Volume((filled == value).any(axis=0, keepdims=True).astype("f4"), volume.affine)
        if volume.is_upright:
            mask, own = painted.upright()
            region = _upright_region(f"label {value}", mask[0], own, grid, labels.is_flat)
        else:
            region = _tilted_region(f"label {value}", painted, grid)
        regions.append(replace(region, position_warnings=volume.notes))
    return regions


def line_profile(values: Array, grid: Grid, start: Array, end: Array) -> tuple[Array, Array]:
    """Distance in metres along a line, and ``values`` (z, y, x) there, relative to their maximum."""
    from scipy.ndimage import map_coordinates

    points = np.linspace(start, end, _PROFILE_POINTS)
    indices = (points - grid.centre) / grid.spacing + (np.array(grid.shape) - 1) / 2
    indices[:, np.array(grid.shape) == 1] = 0
    profile = map_coordinates(values.astype(float), indices.T, order=1, mode="grid-constant")
    return np.linalg.norm(points - start, axis=1), divide(profile, float(values.max()))
