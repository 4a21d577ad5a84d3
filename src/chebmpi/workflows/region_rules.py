"""Regions that are given by a rule, which can be applied to any image: a threshold, a sphere or a box.

Users give points as (x, y, z) in the scanner's millimetres. An axis that the image does not resolve is ignored, since
such a scan sees the tracer all along it.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.image import Image
from chebmpi.data.units import unit_factor
from chebmpi.data.volume import transformed
from chebmpi.io.frames import frame_blocks
from chebmpi.physics.grid import Grid
from chebmpi.workflows.detection import detection_limit_map, standard_error_map
from chebmpi.workflows.regions import Region

#: A solid is looked up at about this many points, which gives a sphere's volume to 0.5 %.
_SOLID_POINTS, _MOST_PER_VOXEL = 3e5, 12
#: A peak this many times higher than a region's own belongs to a neighbour. Less would cut an uneven organ in parts.
_NEIGHBOUR = 2.0
#: The blurred rim of a spot is taken to be this many voxels wide.
_SKIRT_VOXELS = 2
#: A threshold that leaves out more than this share of a spot's iron gets a remark.
_LEFT_OUT = 0.1
#: What a front end offers first for a threshold in standard errors.
USUAL_STANDARD_ERRORS = 3.0


def _numbers(values: Any, counts: tuple[int, ...], what: str, positive: bool = False) -> tuple[float, ...]:
    """``values`` as finite floats, as many as one of ``counts``. The error calls them ``what``."""
    try:
        numbers = tuple(np.asarray(values, float).reshape(-1).tolist())
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) not in counts or not all(math.isfinite(n) and (n > 0 or not positive) for n in numbers):
        count = "a number" if counts == (1,) else f"{' or '.join(map(str, counts))} numbers"
        raise ChebMPIError(f"{what} must be {count}{' above 0' * positive}, not {values!r}.")
    return numbers


@dataclass(frozen=True)
class _AtPoint:
    point_mm: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "point_mm", _numbers(self.point_mm, (2, 3), "A region's point (x, y, z) in mm"))

    def _check_positive(self, name: str) -> None:
        object.__setattr__(self, name, _numbers(getattr(self, name), (1,), f"A region's {name}", positive=True)[0])


@dataclass(frozen=True)
class SphereRegion(_AtPoint):
    """A spherical region for `measure` and `Study.with_regions`. In a 2D image it is a disc.

    A voxel on its surface counts in proportion. An axis that the image does not resolve is ignored.

    Attributes:
        point_mm: The centre (x, y, z) in the scanner's coordinates, or (x, y) for an image of that plane.
        diameter_mm: Leave about two voxels around an object, to take in its blur.

    Raises:
        ChebMPIError: If the point is not two or three numbers, or the diameter is not positive.

    Examples:
        >>> import chebmpi
        >>> around_dot = chebmpi.SphereRegion((6, 6), diameter_mm=5)
        >>> print(f"{chebmpi.measure(chebmpi.phantom('dot'), around_dot).iron_ug[0, 0]:.0f} µg")
        41 µg
    """

    diameter_mm: float = 6.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_positive("diameter_mm")


@dataclass(frozen=True)
class BoxRegion(_AtPoint):
    """A box along the scanner's axes, for `measure` and `Study.with_regions`. In a 2D image it is a rectangle.

    A voxel on its surface counts in proportion. An axis that the image does not resolve is ignored.

    Attributes:
        point_mm: The centre (x, y, z) in the scanner's coordinates, or (x, y) for an image of that plane.
        size_mm: The edges along (x, y, z) or (x, y), or one number for a cube.

    Raises:
        ChebMPIError: If the point is not two or three numbers, or an edge is not positive.

    Examples:
        >>> import chebmpi
        >>> halves = {"left": chebmpi.BoxRegion((-6, 0), (12, 24)), "right": chebmpi.BoxRegion((6, 0), (12, 24))}
        >>> chebmpi.measure(chebmpi.phantom("dot"), halves).iron_ug.round().tolist()
        [[0.0, 41.0]]
    """

    size_mm: tuple[float, ...] | float = 6.0

    def __post_init__(self) -> None:
        super().__post_init__()
        size = _numbers(self.size_mm, (1, 2, 3), "A box's size_mm", positive=True)
        object.__setattr__(self, "size_mm", size * 3 if len(size) == 1 else size)


@dataclass(frozen=True)
class ThresholdRegion(_AtPoint):
    """The connected voxels above a threshold around a peak, for `measure` and `Study.with_regions`.

    The region is found anew in each image, so it follows a spot that lies a little elsewhere in each scan. Only a peak
    above the detection limit counts. Without one, the region is the sphere that was searched, and a note says so. In a
    series the region is found in the frame where that sphere holds most iron.

    Attributes:
        point_mm: (x, y, z) in the scanner's coordinates, or (x, y) for an image of that plane. The peak is that of the
            spot in which this point lies, or else the highest nearby.
        share_of_peak: The threshold, as a share of the peak. 0.5 is the half maximum.
        standard_errors: If given, a voxel counts instead if it and its neighbours hold this many standard errors of
            iron.
        margin_mm: How far to widen the region, to take in the iron that the blur spreads below the threshold.
        search_mm: How far from the point to look for the peak.

    Raises:
        ChebMPIError: If the point is not two or three numbers, or a value is out of range.

    Examples:
        The point misses the dot at (6, 6) mm, but the region is centred on that:

        >>> import chebmpi
        >>> image = chebmpi.reconstruct(chebmpi.simulate("dot", noise=0.02), method="chebfit")
        >>> (region,) = chebmpi.measure(image, chebmpi.ThresholdRegion((4, 6), margin_mm=2)).regions
        >>> (image.grid.positions()[region.voxels.ravel()].mean(axis=0) * 1e3).round().tolist()
        [6.0, 6.0, 0.0]
    """

    _: KW_ONLY
    share_of_peak: float = 0.5
    standard_errors: float | None = None
    margin_mm: float = 0.0
    search_mm: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("share_of_peak", "search_mm"):
            self._check_positive(name)
        if self.share_of_peak > 1:
            raise ChebMPIError(f"The share of the peak must be at most 1 (0.5 is half), not {self.share_of_peak:g}.")
        if self.standard_errors is not None:
            self._check_positive("standard_errors")
        if self.margin_mm != 0:
            self._check_positive("margin_mm")


Rule = SphereRegion | BoxRegion | ThresholdRegion
RULES: dict[str, type[Rule]] = {"threshold": ThresholdRegion, "sphere": SphereRegion, "box": BoxRegion}


def kind_of(rule: Rule) -> str:
    """The key of ``rule`` in `RULES`, such as "sphere", which is also its default name."""
    return next(kind for kind, made in RULES.items() if isinstance(rule, made))


def _in_metres(name: str, values_mm: Any, grid: Grid, what: str, flat: float) -> Array:
    """(z, y, x) in metres from (x, y, z) in mm. If only (x, y) is given, z is ``flat``."""
    if len(values_mm) == 2 and grid.shape[0] > 1:
        raise ChebMPIError(f"The image extends along z, so the {what} of the region {name} needs x, y and z.")
    return np.array([*(np.array(values_mm) * 1e-3), flat][2::-1])


def _centre(name: str, rule: Rule, grid: Grid, moved: Array) -> Array:
    """The rule's point (z, y, x) in the coordinates of an image that the transform ``moved`` (4, 4) has shifted.

    Along an axis that the image does not resolve, it is the grid's centre.
    """
    point = _in_metres(name, rule.point_mm, grid, "point", grid.centre[0])
    return np.where(np.array(grid.shape) > 1, transformed(np.linalg.inv(moved), point[None])[0], grid.centre)


def _solid_region(name: str, rule: SphereRegion | BoxRegion, grid: Grid, moved: Array) -> Region:
    """The share of each voxel inside a sphere or a box, from a finer grid of cells.

    A cell on the surface counts by the distance of its centre from that surface.
    """
    centre, spacing, is_resolved = _centre(name, rule, grid, moved), np.array(grid.spacing), np.array(grid.shape) > 1
    is_box = isinstance(rule, BoxRegion)
    size = _in_metres(name, rule.size_mm if isinstance(rule, BoxRegion) else [rule.diameter_mm] * 3, grid, "size", 1e-3)
    reach = np.abs(np.linalg.inv(moved[:3, :3])) @ size / 2
    near = [np.flatnonzero(np.abs(grid.coordinates(n) - centre[n]) < reach[n] + spacing[n]) for n in range(3)]
    shares, axes = np.zeros(grid.shape), max(int(is_resolved.sum()), 1)
    if not (voxels := math.prod(map(len, near))):
        return Region(name, shares, 1.0)
    cells = np.where(is_resolved, int(np.clip((_SOLID_POINTS / voxels) ** (1 / axes), 1, _MOST_PER_VOXEL)), 1)
    steps = [
        (grid.coordinates(n)[near[n], None] + ((np.arange(cells[n]) + 0.5) / cells[n] - 0.5) * spacing[n]).ravel()
        for n in range(3)
    ]
    offsets = (np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1) - centre) @ moved[:3, :3].T
    offsets, cell, size = offsets[..., is_resolved], (spacing / cells)[is_resolved], size[is_resolved]
    if is_box:
        inside = np.clip(0.5 + (size / 2 - np.abs(offsets)) / cell, 0, np.minimum(size / cell, 1)).prod(axis=-1)
    else:
        inside = np.clip(0.5 + (size.mean() / 2 - np.linalg.norm(offsets, axis=-1)) / cell.mean(), 0, 1)
    by_voxel = inside.reshape([count for n in range(3) for count in (len(near[n]), cells[n])]).mean(axis=(1, 3, 5))
    shares[np.ix_(*near)] = np.where(by_voxel > 1e-9, by_voxel, 0)
    whole = size.prod() * (1 if is_box else {1: 1, 2: np.pi / 4, 3: np.pi / 6}[axes])
    return Region(name, shares, max(1 - shares.sum() * spacing[is_resolved].prod() / whole, 0))


def _summits(values: Array) -> Array:
    """For each voxel, the flat index of the peak that the steepest way up from it leads to."""
    from numpy.lib.stride_tricks import sliding_window_view

    indices = np.arange(values.size).reshape(values.shape)
    around = sliding_window_view(np.pad(values, 1, constant_values=-np.inf), (3, 3, 3)).reshape(values.size, -1)
    neighbours = sliding_window_view(np.pad(indices, 1), (3, 3, 3)).reshape(values.size, -1)
    uphill = np.where(
        around.max(axis=1) > values.ravel(), neighbours[indices.ravel(), around.argmax(axis=1)], indices.flat
    )
    while not np.array_equal(further := uphill[uphill], uphill):
        uphill = further
    return uphill.reshape(values.shape)


class _Landscape:
    """One frame ``values`` (z, y, x) of ``image``, with its local maxima and each voxel's signal-to-error ratio."""

    def __init__(self, image: Image, values: Array) -> None:
        from scipy.ndimage import convolve

        self.grid, self.values, self.summits = image.grid, values, _summits(values)
        errors, limits = standard_error_map(image), detection_limit_map(image)
        # The maps are for a small source, which the image spreads over a voxel and its neighbours.
        nearby = convolve(values, np.ones((3, 3, 3)), mode="constant") * unit_factor(image, errors.unit)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.in_errors = nearby / errors.data[0]
        self.is_real = (values > 0) & (nearby >= limits.data[0])

    def peak(self, centre: Array, searched: Array) -> int | None:
        """The flat index of the peak at ``centre``, or else the highest in ``searched``; None if none is detected."""
        voxel = tuple(np.abs(self.grid.coordinates(axis) - centre[axis]).argmin() for axis in range(3))
        own = int(self.summits[voxel])
        if searched[voxel] and self.is_real.flat[own] and self.values[voxel] >= self.values.flat[own] / 2:
            return own
        peaks = [int(peak) for peak in np.unique(self.summits) if searched.flat[peak] and self.is_real.flat[peak]]
        return max(peaks, key=lambda peak: self.values.flat[peak], default=None)

    def spot(self, rule: ThresholdRegion, peak: int) -> tuple[Array, Array]:
        """Two masks (z, y, x): the voxels joined to ``peak`` that pass ``rule``, and all of no brighter neighbour."""
        from scipy.ndimage import label

        values = self.values
        is_own = values.flat[self.summits] <= _NEIGHBOUR * values.flat[peak]
        while True:
            passes = values >= rule.share_of_peak * values.flat[peak]
            if rule.standard_errors is not None:
                passes = self.in_errors >= rule.standard_errors
            pieces = label(passes & is_own, np.ones((3, 3, 3)))[0]
            spot = (pieces == pieces.flat[peak]) & (pieces > 0)
            if not spot.any() or values[spot].max() <= values.flat[peak]:
                return spot, is_own
            peak = int(np.where(spot, values, -np.inf).argmax())


def _threshold_region(rule: ThresholdRegion, searched: Region, centre: Array, landscape: _Landscape) -> Region:
    """The region that ``rule`` finds around ``centre``, or else the ``searched`` sphere with a remark."""
    from scipy.ndimage import binary_dilation, distance_transform_edt

    peak = landscape.peak(centre, searched.shares > 0)
    spot, is_own = (None, None) if peak is None else landscape.spot(rule, peak)
    if spot is None or is_own is None or not spot.any():
        what = (
            "no peak above the noise in the image"
            if spot is None
            else f"nothing above {rule.standard_errors:g} standard errors"
        )
        return replace(searched, remark=f"found {what}, so it takes all within {rule.search_mm:g} mm of its point")
    distance = distance_transform_edt(~spot, landscape.grid.spacing)
    widened = (distance <= rule.margin_mm * 1e-3 + 1e-9) & is_own
    skirt = binary_dilation(widened, np.ones((3, 3, 3)), _SKIRT_VOXELS) & is_own
    iron = np.maximum(landscape.values, 0)
    left_out = 1 - iron[widened].sum() / iron[skirt].sum()
    remarks = [f"leaves out {left_out:.0%} of its spot's iron, which a margin would take in"] * int(
        left_out > _LEFT_OUT
    )
    touching = binary_dilation(spot, np.ones((3, 3, 3))) & ~is_own
    remarks += ["ends at a brighter neighbour"] * int((iron[touching] >= iron[spot].max() / 2).any())
    return Region(searched.name, widened.astype(float), remark=", and ".join(remarks))


def _fullest_frames(image: Image, regions: Sequence[Region]) -> list[tuple[Image, Array]]:
    """For each region, the contrast and the frame (z, y, x) in which it holds most."""
    best: list[tuple[float, Image, Array]] = [(-np.inf, image, np.zeros(image.grid.shape))] * len(regions)
    for contrast in image.contrasts if regions else ():
        for _, frames, _ in frame_blocks(contrast, "Finding regions"):
            values = np.nan_to_num(np.asarray(frames), posinf=0, neginf=0)
            for index, region in enumerate(regions):
                sums = np.tensordot(values, region.shares, 3)
                if sums.max() > best[index][0]:
                    best[index] = (sums.max(), contrast, values[sums.argmax()].astype(float))
    return [(contrast, frame) for _, contrast, frame in best]


def rule_regions(rules: Sequence[tuple[str, Rule]], image: Image, moved: Array) -> list[Region]:
    """A region for each name and rule, on an ``image`` that is shown ``moved`` by a transform (4, 4)."""
    grid, regions, thresholds = image.grid, [], {}
    for index, (name, rule) in enumerate(rules):
        solid = SphereRegion(rule.point_mm, 2 * rule.search_mm) if isinstance(rule, ThresholdRegion) else rule
        regions.append(_solid_region(name, solid, grid, moved))
        if isinstance(rule, ThresholdRegion) and regions[-1].shares.any():
            thresholds[index] = rule
    frames = _fullest_frames(image, [regions[index] for index in thresholds])
    for (index, rule), (contrast, frame) in zip(thresholds.items(), frames, strict=True):
        centre = _centre(regions[index].name, rule, grid, moved)
        regions[index] = _threshold_region(rule, regions[index], centre, _Landscape(contrast, frame))
    return regions
