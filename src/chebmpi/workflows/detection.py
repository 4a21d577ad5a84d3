"""The amount, standard error and detection limit of each region, from the `Evidence` that an image carries.

Regularisation removes faint tracer, so the image's sum over a region is too low. A region's amount is therefore the
refitted tracer in it, plus the point sources that the residual shows there (`solvers.second_look`). An image with no
evidence has only its sums, with errors that are wide enough for what a solver may have removed.

A *score* is an amount over its standard error. A *width* is the resolution in `Evidence.widths`, and a *cell* is a
resolution element, with an edge of √(2π) widths.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from chebmpi.common.arrays import Array, along_axes, divide, row_dots
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import has_code
from chebmpi.data.evidence import VoxelEstimates, describes
from chebmpi.data.image import Image, derived_map
from chebmpi.data.tracer import RANGES, AmountRange
from chebmpi.data.units import IRON_UNIT, unit_factor, why_no_amount
from chebmpi.io.frames import examined_frame, finite_rows
from chebmpi.solvers.second_look import summing_blurs
from chebmpi.workflows.regions import Region

#: The share of regions without tracer that are called detected, whatever their size.
FALSE_ALARMS = 0.01
#: The one-sided 95 % quantile of the normal distribution: for the ends of an interval, and from threshold to limit.
_ONE_IN_TWENTY = 1.645
#: The degrees of freedom with which the scatter of the scores is itself estimated. That raises the threshold.
_SCORES = 40.0
#: The score that the search of an empty region exceeds this often is subtracted, in squares, from that of a source.
_BY_CHANCE = 0.3
#: A real source has a size, and a refit nearby absorbs some of it. It gives this share of a point's score.
_RECOVERED = 0.9

# Tracer nearby absorbs part of a source, which raises its error and its detection limit.
_CROWDED = 1.0  # Tracer is nearby within this many widths.
_HIDES = 25.0  # The relative rise if all of the image's tracer lay that near.
_MOST_HIDDEN = 0.02  # In a map, the most as a share of the tracer nearby, so that a lone source does not hide itself.

# The terms of a region's standard error.
_PER_CELL = 0.5  # The variance that each refitted cell adds, relative to that of a point source.
_ACROSS_EDGE = 0.2  # The share that is on the wrong side, of what a blur of half a width carries across the edge.
_COUNTED = 3.0  # The score from which a point source counts in that blur.
_BLURRED = 4.0  # Up to this score a source is really that blurred, so all that would leave is uncertain.
_OF_ANY = 0.02  # The relative error of the model's sensitivity across the field of view.
_OF_FAINT, _FAINT = 0.15, 10.0  # The relative error from a source's unknown shape, and the score up to which it holds.
#: The relative error of a small source between the centres of voxels that are one width apart. It falls with the cube
#: of the width, and averages out over a larger object.
_OF_COARSE = 0.25
#: Where image and refit disagree, as on wide smooth objects, this share of the difference may still be wrong.
_UNSETTLED = 0.7
#: Evenly spread tracer signals only at its edge, so its error grows with this power of the region's size.
_SPREAD_POWER = 0.75

# For an image with no evidence.
_USUAL_WIDTH = 0.09  # The width as a share of the field of view.
_ERASED = 0.004  # The standard error of a source over the image's norm.
_PER_ROOT_LAMBDA = 0.15  # What noise adds to that, times √λ.
_PER_FAINTNESS = 0.1  # What one of several tracers adds, times the factor by which its range is wider than usual.
_PER_NEGATIVE = 0.5  # The standard error over the norm of the negative values.

# Assumed particle values may leave a floor of false tracer.
_DIMMEST = 0.8  # Its level is the mean of this share of the voxels, the dimmest.
_UNEVEN, _SPOT_CELLS = 4.0, 1.5  # The height of its spots over that level, and their size in cells.
_MOST_FLOOR = 0.1  # The most error as a share of the image, so that a region with most of the tracer is still detected.


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays (frames, regions) in the image's unit, which are NaN where nothing is known.

    Attributes:
        amounts: The tracer in each region.
        errors: The standard errors of the amounts.
        limits: The amount of a small source that would be detected at least 80 % of the time.
        detected: Of bool: whether the amount stands out from the noise.
        hidden: The standard error of tracer that is spread evenly over the region, and so gives little signal.
        has_evidence: Whether the errors come from the scan's data, and not from the image alone.
    """

    amounts: Array
    errors: Array
    limits: Array
    detected: Array
    hidden: Array
    has_evidence: bool

    def range(self, factors: AmountRange) -> tuple[Array, Array]:
        """The lower and upper ends of the 90 % interval. The errors and the scale's ``factors`` add in squares."""
        amounts = np.maximum(self.amounts, 0)
        below = np.hypot(amounts * (1 - factors.low), _ONE_IN_TWENTY * self.errors * factors.low)
        above = np.hypot(
            amounts * (factors.high - 1), _ONE_IN_TWENTY * np.hypot(self.errors, self.hidden) * factors.high
        )
        low = np.where(self.detected, np.maximum(amounts - below, 0), np.minimum(self.amounts, 0))
        return low, amounts + above


def _threshold(cells: Array, axes: int, rate: float) -> Array:
    """The score that noise exceeds at this ``rate`` somewhere in regions of so many ``cells``, in ``axes`` dimensions.

    A smooth Gaussian field has cells·H(z)·exp(−z²/2)/√(2π) peaks above z, with H = 1, z, z² − 1 in one, two and three
    dimensions (Adler 1981). A region of no size still has its one value.
    """
    scores = np.linspace(1 if axes < 3 else math.sqrt(3), 8, 351)  # From where the count falls.
    peaks = (
        cells[:, None]
        * special.eval_hermitenorm(max(axes - 1, 0), scores)
        * np.exp(-(scores**2) / 2)
        / math.sqrt(2 * math.pi)
    )
    chances = special.ndtr(-scores) + peaks
    return np.array([np.interp(-math.log(rate), np.maximum.accumulate(-np.log(row)), scores) for row in chances])


def _critical_scores(cells: Array, axes: int) -> Array:
    """`_threshold` for `FALSE_ALARMS`, as the equally rare value of Student's t."""
    return -special.stdtrit(_SCORES, special.ndtr(-_threshold(cells, axes, FALSE_ALARMS)))


def _cells(voxels: Array | float, widths: Array) -> Array:
    """The number of resolution cells in so many ``voxels``. A cell is at least one voxel wide."""
    return np.asarray(voxels / np.prod(np.maximum(math.sqrt(2 * math.pi) * widths, 1)))


def _widths(image: Image) -> Array:
    """The resolution (z, y, x) in voxels: from the image's evidence, or else that of a usual scan."""
    if image.evidence:
        return np.array(image.evidence.widths)
    shape = np.array(image.grid.shape)
    return np.where(shape > 1, _USUAL_WIDTH * shape, 0)


def _erasable(image: Image, frames: Array) -> float:
    """For an image with no evidence: the standard error of a source in the strongest of ``frames`` (B, voxels).

    A solver removes tracer below some share of the image's norm, and negative values show its ripples. Both are summed
    over a width, so that they do not depend on the size of a voxel. The result is NaN if all values are 0.
    """
    shape, widths = image.grid.shape, _widths(image)
    frame = frames[row_dots(frames, frames).argmax()].reshape(shape).astype(float)
    parts, blurs = np.array([np.abs(frame), np.maximum(-frame, 0)]), summing_blurs(shape, widths)
    whole, negative = np.sqrt(row_dots(along_axes(parts, blurs), parts))
    share = math.hypot(_ERASED, _PER_ROOT_LAMBDA * math.sqrt(image.lambda_ or 0))
    if image.contrast and image.amount_range:
        # The solver went by the norm of all tracers. The range of each says how faint it is among them.
        share = math.hypot(share, _PER_FAINTNESS * (image.amount_range.high / RANGES[image.amount_range.basis][1] - 1))
    return math.hypot(share * whole, _PER_NEGATIVE * negative) or math.nan


class _Sums(NamedTuple):
    """Sums over each region in some frames, as (B, regions).

    Attributes:
        image: The sum of the image.
        refitted: The tracer in the voxels that were refitted.
        refitted_voxels: How many of those there are.
        sources: The tracer of the point sources in the other voxels.
        faint: The sum of the image over those other voxels.
        best: The highest score of a point source.
        point: The standard error of a point source.
        entering: The tracer that a blur would carry into the region.
        leaving: The tracer that it would carry out.
        floor: The standard error of the false, even tracer that wrong particle values may have left.
        crowding: The share of the image's tracer that lies just outside the region.
    """

    image: Array
    refitted: Array
    refitted_voxels: Array
    sources: Array
    faint: Array
    best: Array
    point: Array
    entering: Array
    leaving: Array
    floor: Array
    crowding: Array


class RegionEstimator:
    """Gathers the `Estimates` of the ``regions`` of an ``image``, block by block."""

    def __init__(self, image: Image, regions: Sequence[Region]) -> None:
        self._image, self._widths, shape = image, _widths(image), image.grid.shape
        shares = np.reshape([region.shares for region in regions], (-1, *shape)).astype(np.float32)
        blurs = [blur / blur.sum(axis=1, keepdims=True) for blur in summing_blurs(shape, self._widths / 2)]
        blurred = along_axes(shares, blurs).reshape(-1, math.prod(shape))
        self._shares = shares = shares.reshape(blurred.shape)
        self._entering, self._leaving = np.maximum(blurred - shares, 0), np.maximum(shares - blurred, 0)
        self._sizes = shares.sum(axis=1, dtype=float)
        around = along_axes(shares.reshape(-1, *shape), summing_blurs(shape, _CROWDED * self._widths))
        self._around = divide(around.reshape(shares.shape) * (1 - shares), self._sizes[:, None]).astype(np.float32)
        self._cells, axes = _cells(self._sizes, self._widths), int(np.count_nonzero(self._widths))
        self._critical, self._by_chance = _critical_scores(self._cells, axes), _threshold(self._cells, axes, _BY_CHANCE)
        self._erased = math.nan
        self._blocks: list[_Sums] = []

    def _summed(self, values: Array) -> Array:
        return values.astype(np.float32, copy=False) @ self._shares.T

    def _sources(self, voxels: VoxelEstimates) -> tuple[Array, Array]:
        """The amount of the point sources in each region, and the best one's score; both (B, regions)."""
        count = len(voxels.amounts)
        frames, indices = np.nonzero((voxels.amounts > voxels.errors) & ~voxels.is_refitted)
        errors = voxels.errors[frames, indices].astype(float)
        scores = divide(voxels.amounts[frames, indices], errors)
        amounts, best = np.zeros((2, count, len(self._shares)))
        for index, shares in enumerate(self._shares):
            inside = np.flatnonzero(shares[indices])
            own, score = shares[indices[inside]], scores[inside]
            cleared = errors[inside] * np.sqrt(np.maximum(score**2 - self._by_chance[index] ** 2, 0))
            amounts[:, index] = np.bincount(frames[inside], own * cleared, count)
            # A region that only grazes a source has not found it.
            np.maximum.at(best[:, index], frames[inside], score * (own >= shares.max() / 2))
        return amounts, best

    def _crowding(self, sizes: Array) -> Array:
        return divide(sizes @ self._around.T, sizes.sum(axis=1, keepdims=True))

    def _floor(self, frames: Array) -> Array:
        """(B, regions): the standard error of the false tracer that an assumed tracer may have left."""
        if not (self._image.amount_range and self._image.amount_range.basis == "assumed"):
            return np.zeros((len(frames), len(self._sizes)))
        dimmest = np.sort(frames, axis=1)[:, : math.ceil(_DIMMEST * frames.shape[1])]
        spots = _UNEVEN * dimmest.mean(axis=1, keepdims=True) * self._sizes / np.maximum(self._cells / _SPOT_CELLS, 1)
        return np.maximum(np.minimum(spots, _MOST_FLOOR * frames.sum(axis=1, keepdims=True)), 0)

    def _of_image(self, frames: Array) -> _Sums:
        """The sums of ``frames`` (B, voxels) with no evidence, for which the image counts as its own refit."""
        self._erased = float(np.fmax(self._erased, _erasable(self._image, frames)))
        sums, sizes = self._summed(frames), np.abs(frames)
        none, edges = np.zeros_like(sums), (sizes @ self._entering.T, sizes @ self._leaving.T)
        return _Sums(
            sums,
            sums,
            self._summed(frames != 0),
            none,
            none,
            none,
            none,
            *edges,
            self._floor(frames),
            self._crowding(sizes),
        )

    def _of_evidence(self, frames: Array, voxels: VoxelEstimates) -> _Sums:
        sources, best = self._sources(voxels)
        sizes = np.abs(voxels.amounts) * (voxels.is_refitted | (voxels.amounts > _COUNTED * voxels.errors))
        return _Sums(
            image=self._summed(frames),
            refitted=self._summed(voxels.amounts * voxels.is_refitted),
            refitted_voxels=self._summed(voxels.is_refitted),
            sources=sources,
            faint=self._summed(frames * ~voxels.is_refitted),
            best=best,
            point=np.sqrt(divide(voxels.errors.astype(float) ** 2 @ self._shares.T, self._sizes)),
            entering=sizes @ self._entering.T,
            leaving=sizes @ self._leaving.T,
            floor=self._floor(frames),
            crowding=self._crowding(frames),
        )

    def add(self, frames: Array, records: Array | None) -> bool:
        """Take in the next ``frames`` (B, voxels) and their ``records``. False if those were made for other values."""
        if self._image.evidence is None:
            self._blocks.append(self._of_image(frames))
        elif records is not None and describes(records, frames):
            self._blocks.append(self._of_evidence(frames, VoxelEstimates.of(records, frames)))
        else:
            return False
        return True

    def estimates(self) -> Estimates:
        """The estimates of all frames that were added."""
        sums, has_evidence = _Sums(*np.concatenate(self._blocks, axis=1, dtype=float)), bool(self._image.evidence)
        point = sums.point if has_evidence else np.full_like(sums.point, self._erased)
        point = np.where((point > 0) & (self._sizes > 0), point, np.nan)
        # The sources and the faint part of the image are two views of the same tracer, and either may miss some.
        unsure = np.maximum(sums.faint - sums.sources, 0)
        amounts = np.maximum(sums.refitted + sums.sources + unsure, 0) if has_evidence else sums.image

        noise = point * np.sqrt(1 + _PER_CELL * _cells(sums.refitted_voxels, self._widths))
        from_outside = np.hypot(_ACROSS_EDGE * sums.entering, sums.floor)
        detected = (sums.best > self._critical) | (sums.refitted > self._critical * np.hypot(noise, from_outside))
        # An image of noise alone does not show that it is one.
        detected &= has_evidence or not has_code(self._image.warnings, "no-tracer")
        hiding = 1 + _HIDES * sums.crowding
        limits = (self._critical + _ONE_IN_TWENTY) * np.hypot(point * hiding, from_outside) / _RECOVERED

        coarse = _OF_COARSE / max(self._widths[self._widths > 0].min(initial=np.inf), 1) ** 3
        terms = (
            coarse * amounts / np.sqrt(np.maximum(_cells(sums.refitted_voxels, self._widths), 1)),
            noise * hiding,
            sums.floor,
            _ACROSS_EDGE * np.maximum(sums.entering, sums.leaving),
            np.minimum(sums.leaving, _BLURRED * point),
            _OF_ANY * amounts,
            _OF_FAINT * np.minimum(np.abs(amounts), _FAINT * point),
            _UNSETTLED * np.minimum(np.abs(amounts - sums.image), _OF_FAINT * amounts),
            _UNSETTLED * unsure,
        )
        hidden = point * self._cells**_SPREAD_POWER
        return Estimates(amounts, np.linalg.norm(terms, axis=0), limits, detected, hidden, has_evidence)


def _strongest(image: Image) -> tuple[Array, VoxelEstimates | None]:
    """The strongest frame (1, voxels), and what its evidence says if it has any."""
    frames, records = examined_frame(image, image.strongest_frame())
    frames = finite_rows(frames)
    return frames, VoxelEstimates.of(records, frames) if records is not None and describes(records, frames) else None


def _as_map(image: Image, values: Array) -> Image:
    """``values`` (1, voxels) in the unit of ``image`` as an image of their own, in µg if it gives amounts."""
    unit = image.unit if why_no_amount(image) else IRON_UNIT
    return replace(derived_map(image, values * unit_factor(image, unit), unit), others=())


def _point_errors(image: Image, frames: Array, voxels: VoxelEstimates | None) -> Array:
    return voxels.errors if voxels else np.full(frames.shape, _erasable(replace(image, evidence=None), frames))


def _critical_score(image: Image, cells: Array | float) -> float:
    return float(_critical_scores(np.atleast_1d(cells), int(np.count_nonzero(_widths(image))))[0])


def standard_error_map(image: Image) -> Image:
    """The standard error of the iron of a small source at each voxel, in µg; of a series, in its strongest frame."""
    return _as_map(image, _point_errors(image, *_strongest(image)))


def detection_limit_map(image: Image) -> Image:
    """The detection limit of a small region about each voxel, in µg; of a series, in its strongest frame."""
    frames, voxels = _strongest(image)
    errors, sizes = _point_errors(image, frames, voxels), np.abs(frames).reshape(image.grid.shape)
    nearby = along_axes(sizes, summing_blurs(sizes.shape, _CROWDED * _widths(image))).reshape(frames.shape)
    errors = errors + np.minimum(_HIDES * divide(nearby, sizes.sum()) * errors, _MOST_HIDDEN * nearby)
    return _as_map(image, errors * (_critical_score(image, 1.0) + _ONE_IN_TWENTY) / _RECOVERED)


def refitted_map(image: Image) -> Image:
    """The strongest frame in µg after the refit, with each point source that is significant over the whole view."""
    frames, voxels = _strongest(image)
    if voxels is None:
        raise ChebMPIError(
            "This image holds no error estimates from its scan, so it cannot be refitted. Reconstruct the scan with "
            "chebfit, and save the image as MDF."
        )
    critical = _critical_score(image, _cells(frames.size, _widths(image)))
    is_shown = voxels.is_refitted | (voxels.amounts > critical * voxels.errors)
    return _as_map(image, np.maximum(voxels.amounts, 0) * is_shown)
