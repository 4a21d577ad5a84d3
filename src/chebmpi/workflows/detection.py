"""Each region's own amount, standard error and detection limit, from the evidence that an image carries.

The image's sum over a region lacks what the solver took for nothing, so a region's amount is the refitted tracer in it,
and the point sources that the rest of the data show there (`solvers.second_look`). An image with no evidence has only
its sums, and errors that are wide enough for what a solver may have erased.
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
#: Standard errors that are exceeded one time in twenty: the ends of a range, and from the threshold to the limit.
_ONE_IN_TWENTY = 1.645
#: The scatter of the scores is itself estimated, from about this many of them. That raises the threshold.
_SCORES = 40.0
#: A source's amount is cleared of the score that the search of an empty region exceeds this often.
_BY_CHANCE = 0.3
#: A real source has a size, and a refit nearby absorbs some of it. It gives this share of a point's score.
_RECOVERED = 0.9
#: Tracer within about the first number of widths takes part of a source for its own, which hides it. If all of the
#: image lay that near, a source's error and limit would rise by the second number of times.
_CROWDED, _HIDES = 1.0, 25.0
#: In a map that is at most this share of the tracer nearby, so that a lone source does not hide itself.
_MOST_HIDDEN = 0.02
#: The error grows with the number of refitted cells in a region, by this variance for each.
_PER_CELL = 0.5
#: Of what a blur of half a width would carry across a region's edge, this share is on the wrong side. A source counts
#: there from the second number of standard errors on.
_ACROSS_EDGE, _COUNTED = 0.2, 3.0
#: A source of up to this many standard errors is as blurred as that, so all of what would leave is in doubt.
_BLURRED = 4.0
#: The model weighs tracer differently from place to place by the first share. The unknown shape of a source adds the
#: second, up to an amount of the third number of standard errors.
_OF_ANY, _OF_FAINT, _FAINT = 0.02, 0.15, 10.0
#: A small source between the centres of voxels that are one width apart is misweighed by this share. That falls with
#: the cube of the width, and averages out over a larger object.
_OF_COARSE = 0.25
#: Where image and second look disagree, as on wide smooth objects, this share of the difference may still be wrong.
_UNSETTLED = 0.7
#: Evenly spread tracer signals only at its edge, so its error grows with this power of the region's size.
_SPREAD_POWER = 0.75
#: With no evidence: the width as a share of the view, the error of a source over the image's norm, what noise adds to
#: that for each root of λ, and the error over the norm of the negative values.
_USUAL_WIDTH, _ERASED, _PER_ROOT_LAMBDA, _PER_NEGATIVE = 0.09, 0.004, 0.15, 0.5
#: And for one tracer of several, for each factor by which its range is wider than usual.
_PER_FAINTNESS = 0.1
#: An assumed tracer may lay a floor. Its level is the mean of the first share of the voxels, the dimmest. Spots in it
#: reach the second number of times that, over the third number of cells.
_DIMMEST, _UNEVEN, _SPOT_CELLS = 0.8, 4.0, 1.5
#: Their error is at most this share of the image, so that a region with most of the tracer is still detected.
_MOST_FLOOR = 0.1


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays (frames, regions) in the image's unit, which are NaN where nothing is known.

    ``errors`` are the standard errors of the ``amounts``, and ``limits`` the amounts of a small source that would be
    ``detected`` at least four times in five. ``hidden`` is the error of tracer that is spread evenly over the
    region, which gives little signal. They rest on the data if the image ``has_evidence``.
    """

    amounts: Array
    errors: Array
    limits: Array
    detected: Array
    hidden: Array
    has_evidence: bool

    def range(self, factors: AmountRange) -> tuple[Array, Array]:
        """Where the truth lies nine times in ten. A region's error and the calibration's ``factors`` add in squares."""
        amounts = np.maximum(self.amounts, 0)
        below = np.hypot(amounts * (1 - factors.low), _ONE_IN_TWENTY * self.errors * factors.low)
        above = np.hypot(
            amounts * (factors.high - 1), _ONE_IN_TWENTY * np.hypot(self.errors, self.hidden) * factors.high
        )
        low = np.where(self.detected, np.maximum(amounts - below, 0), np.minimum(self.amounts, 0))
        return low, amounts + above


def _threshold(cells: Array, axes: int, rate: float) -> Array:
    """The score that noise exceeds at this ``rate`` somewhere in regions of so many ``cells``.

    A cell has an edge of √(2π) widths. A smooth Gaussian field has cells·H(z)·exp(−z²/2)/√(2π) peaks above z, with
    H = 1, z, z² − 1 in one, two and three dimensions (Adler 1981). A region of no size still has its one value.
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
    """So many ``voxels`` as cells, each of which the scan can just tell from the next."""
    return np.asarray(voxels / np.prod(np.maximum(math.sqrt(2 * math.pi) * widths, 1)))


def _widths(image: Image) -> Array:
    """`Evidence.widths`, or those of a usual scan."""
    if image.evidence:
        return np.array(image.evidence.widths)
    shape = np.array(image.grid.shape)
    return np.where(shape > 1, _USUAL_WIDTH * shape, 0)


def _erasable(image: Image, frames: Array) -> float:
    """With no evidence, the standard error of a source in the worst of ``frames`` (B, voxels), or NaN if all is 0.

    A solver stops, and its floor's cost acts, at a share of the image's norm. Negative values, where it allows them,
    show its ripples. Both are summed over a width, so that they do not depend on the size of a voxel.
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
    """What some frames hold in each region, as (B, regions).

    ``refitted`` is the tracer in its ``refitted_voxels``, ``sources`` that of the point sources in the others, and
    ``faint`` the image's own there. ``image`` is the image's whole sum, ``best`` the highest score of a source, and
    ``point`` the standard error of one. A blur would bring in ``entering``, and take out ``leaving``. A
    wrong tracer may have left ``floor``. ``crowding`` is the share of the image that lies close by outside.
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
        frames, places = np.nonzero((voxels.amounts > voxels.errors) & ~voxels.is_refitted)
        errors = voxels.errors[frames, places].astype(float)
        scores = divide(voxels.amounts[frames, places], errors)
        amounts, best = np.zeros((2, count, len(self._shares)))
        for index, shares in enumerate(self._shares):
            inside = np.flatnonzero(shares[places])
            own, score = shares[places[inside]], scores[inside]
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
        """The image stands for its own refit."""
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
        """The next ``frames`` (B, voxels) with their ``records``. False if the image's evidence is of other values."""
        if self._image.evidence is None:
            self._blocks.append(self._of_image(frames))
        elif records is not None and describes(records, frames):
            self._blocks.append(self._of_evidence(frames, VoxelEstimates.of(records, frames)))
        else:
            return False
        return True

    def estimates(self) -> Estimates:
        """Of all frames so far."""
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
    """The strongest frame in µg as the second look sees it: the refit, and each source that the whole view detects."""
    frames, voxels = _strongest(image)
    if voxels is None:
        raise ChebMPIError(
            "This image carries no evidence from its scan. Reconstruct it with chebfit, and keep it as MDF."
        )
    critical = _critical_score(image, _cells(frames.size, _widths(image)))
    is_shown = voxels.is_refitted | (voxels.amounts > critical * voxels.errors)
    return _as_map(image, np.maximum(voxels.amounts, 0) * is_shown)
