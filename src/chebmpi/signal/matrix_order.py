"""Checking the order of a system matrix's frames against their spectra.

In a bin of low mixing order the spectrum S changes slowly with position. So under the right order the correlation

    ρ = Re Σ conj(S(r))·S(r + step) / √(Σ|S(r)|² · Σ|S(r + step)|²)

of neighbours is high along every axis, and under a wrong one it is near 0 along some. Noise lowers ρ for all orders
alike. A grid that is mirrored or transposed as a whole has the same neighbours, so that cannot be seen here.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.scan import Scan
from chebmpi.physics.grid import Grid, axes_by_stride, meandering
from chebmpi.physics.orders import lowest_orders
from chebmpi.settings import GeometrySettings
from chebmpi.signal.background import calibration_spectra
from chebmpi.signal.frames import FrameReader
from chebmpi.signal.geometry import Geometry, imaging_geometry

#: About this many frames and bins are read, however large the matrix. More would let noisier matrices be judged.
_FRAMES, _BINS = 450, 24
#: In multiples of the drive frequency. Below lies the filter against feed-through.
_LOWEST_HARMONIC = 2.6
#: A bin judges an axis if its pattern turns by at most this many radians in a step. Beyond π/2, neighbours are opposed.
_LARGEST_TURN = 1.3
#: Another order wins if its Σρ over the axes is higher by the first number, which covers drift, and by the second
#: number of standard errors, which covers noise.
_MARGIN, _STANDARD_ERRORS = 0.1, 5
#: An order is contradicted if ρ along an axis is below this share of what the most similar frames reach. That is
#: judged only if those reach the second number, and if a step is at most the third number of drive amplitudes.
_CONTRADICTED, _CLEAR_SIGNAL, _FINE_STEP = 0.25, 0.15, 0.3


def _correlation(first: Array, second: Array) -> float:
    return float(divide((first.conj() * second).real.sum(), float(np.linalg.norm(first) * np.linalg.norm(second))))


@dataclass(frozen=True, eq=False)
class _Patterns:
    """``values`` (frames, channels, bins) of the rising stored ``frames``, with mean 0 and RMS 1 in each row.

    ``steps`` (z, y, x) are the grid's in drive amplitudes, and ``slow`` (3, bins) marks the bins that judge each axis.
    """

    frames: Array
    values: Array
    steps: Array
    slow: Array

    @classmethod
    def read(cls, scan: Scan, geometry: Geometry, grid: Grid, frames: Array) -> "_Patterns":
        """In the stored bins of the lowest mixing orders."""
        sequence, fastest = geometry.sequence, max(geometry.sequence.harmonics)
        bins = scan.bins[scan.bins > _LOWEST_HARMONIC * fastest]
        bins = bins[bins <= bins[:1].sum() + 4 * fastest]
        orders = np.abs(lowest_orders(sequence, bins))
        lowest = np.sort(np.argsort(np.where(orders.any(axis=1), orders.sum(axis=1), np.inf), kind="stable")[:_BINS])
        along_axes = np.zeros((3, len(lowest)))
        along_axes[[2 - axis for axis in sequence.axes]] = orders[lowest].T
        amplitudes = np.where(np.array(sequence.amplitudes) > 0, sequence.amplitudes, max(sequence.amplitudes))
        steps = np.array(grid.spacing) * np.abs(sequence.gradient / amplitudes)[::-1]
        spectra = calibration_spectra(FrameReader(scan, geometry, bins[lowest]), frames)[:, 0]
        values = np.nan_to_num(spectra, posinf=0, neginf=0).astype(complex)
        values -= values.mean(axis=0)
        slow = (along_axes + 1) * steps[:, None] <= _LARGEST_TURN
        return cls(frames, divide(values, values.std(axis=0)), steps, slow)

    def correlations(self, order: Array) -> tuple[Array, float]:
        """ρ (z, y, x) with ``order`` (z, y, x) as the frame of each voxel, and the standard error of their sum.

        It is NaN along an axis that cannot be judged.
        """
        rows = np.where(np.isin(order, self.frames), np.searchsorted(self.frames, order), -1)
        found, variance = np.full(3, np.nan), 0.0
        for axis in range(3):
            first, second = np.delete(rows, -1, axis), np.delete(rows, 0, axis)
            were_read, values = (first >= 0) & (second >= 0), self.values[..., self.slow[axis]]
            here, there = values[first[were_read]], values[second[were_read]]
            if here.size:
                found[axis] = _correlation(here, there)
                variance += 1 / (2 * here.size)
        return found, float(np.sqrt(variance))

    def best_correlation(self, axis: int) -> float:
        """A lower limit for ρ of each frame with the one most like it. Other bins choose that, so noise gives 0."""
        values = self.values[..., self.slow[axis]]
        choosing, judging = (half.reshape(len(values), -1) for half in np.array_split(values, 2, axis=-1))
        distances = np.linalg.norm(choosing, axis=1) ** 2 - 2 * (choosing @ choosing.conj().T).real
        np.fill_diagonal(distances, np.inf)
        nearest = judging[distances.argmin(axis=1)]
        return _correlation(judging, nearest) - 2 / np.sqrt(judging.size + 1)


def _middle(frames: Array) -> Array:
    """About `_FRAMES` of ``frames`` (z, y, x): whole rows from the middle of a few planes, which are quick to read."""
    stored = frames.transpose(axes_by_stride(frames))
    planes = min(len(stored), max(_FRAMES // stored[0].size, 3))
    rows = min(stored.shape[1], max(_FRAMES // (planes * stored.shape[2]), 4))
    return stored[(len(stored) - planes) // 2 :, (stored.shape[1] - rows) // 2 :][:planes, :rows].ravel()


def _along_paths(frames: Array, ranks: Array) -> list[Array]:
    """``frames[ranks]`` for ``ranks`` (z, y, x), and the same under each convention of meandering.

    Bruker applies `meandering` once, and MPIMeasurements.jl its inverse, which equals three times. Sorting such a file
    by Bruker's rule makes it twice. Four times changes nothing, so it does not matter which of these ``ranks`` is.
    """
    once = meandering(ranks)
    twice = meandering(once)
    return [frames[item] for item in (ranks, once, meandering(twice), twice)]


def _other_axis_orders(frames: Array, ranks: Array, steps: Array) -> Iterator[Array]:
    """``frames`` in rows of each other length, as if the file stated a wrong ``order`` for ``ranks`` (z, y, x)."""
    sizes = np.array(ranks.shape)
    # Frames that are a short row apart could be closer than the true neighbours along a coarse axis.
    if sizes[sizes > 1].min() * steps[sizes > 1].min() >= 2 * steps[sizes > 1].max():
        for axes in map(list, itertools.permutations(range(3))):
            yield from _along_paths(frames, np.arange(ranks.size).reshape(sizes[axes]).transpose(np.argsort(axes)))


def _contradicted_axes(patterns: _Patterns, order: Array) -> list[str]:
    correlations = patterns.correlations(order)[0]
    judged = np.flatnonzero(np.isfinite(correlations) & (patterns.steps <= _FINE_STEP) & (np.array(order.shape) > 4))
    suspects = (axis for axis in judged[::-1] if correlations[axis] < _CONTRADICTED)
    best = {axis: patterns.best_correlation(axis) for axis in suspects}
    return ["zyx"[axis] for axis, top in best.items() if top > max(_CLEAR_SIGNAL, correlations[axis] / _CONTRADICTED)]


def _decide(scan: Scan, geometry: Geometry, grid: Grid, stated: Array, may_meander: bool) -> tuple[Array, Notices]:
    """The frame of each voxel (z, y, x), which is the ``stated`` one unless another order fits clearly better."""
    stored, acquired = np.flatnonzero(~scan.is_background), scan.frames()
    ranks = np.searchsorted(stored, stated)
    sample = [_middle(order) for order in (stated, acquired[ranks], stored.reshape(grid.shape))]
    patterns = _Patterns.read(scan, geometry, grid, np.unique(np.concatenate(sample)))
    paths = _along_paths(stored, ranks) + _along_paths(acquired, ranks)
    candidates = [*paths, *_other_axis_orders(stored, ranks, patterns.steps)]
    orders = list({order.tobytes(): order for order in candidates}.values())
    correlations, errors = map(np.array, zip(*map(patterns.correlations, orders), strict=True))
    scores = np.nansum(correlations.clip(0), axis=1)
    margins = np.maximum(_MARGIN, _STANDARD_ERRORS * np.hypot(errors, errors[scores.argmax()]))
    order, *rivals = (orders[index] for index in np.flatnonzero(scores >= scores.max() - margins))

    def is_meant(order: Array) -> bool:
        return may_meander and any(np.array_equal(order, path) for path in paths)

    if axes := _contradicted_axes(patterns, order):
        message = (
            f"Positions that the file states as neighbours along {' and '.join(axes)} have unrelated spectra, and no "
            "usual order of the frames fits. So the images are scrambled. Correct the file's positions, size or order."
        )
        return stated, (Notice("calibration-order-wrong", "do not trust", message),)
    if not np.array_equal(order, stated):
        if is_meant(order):
            message = "The file leaves open how its grid meanders. The order was taken in which neighbours are alike."
            return order, (Notice("calibration-meandering", "note", message),)
        message = (
            "The frames are not in the order that the file states, so another was taken, in which neighbouring "
            "positions have similar spectra. The image may be mirrored or transposed: check it with a known object."
        )
        return order, (Notice("calibration-reordered", "warning", message),)
    if any(map(is_meant, rivals)) and np.array_equal(stored, acquired):
        message = (
            "The file leaves open how its grid meanders, and it is too coarse or too noisy for the spectra to show it. "
            "Rows of the image may be mirrored. List the position of each frame in /calibration/positions."
        )
        return stated, (Notice("calibration-order-uncertain", "warning", message),)
    return stated, ()


def in_checked_order(scan: Scan, geometry: Geometry | None = None) -> Scan:
    """``scan`` with the frames on its grid in the order that their spectra show, and a notice if that is in doubt.

    ``geometry`` replaces the one that the file states. Scattered positions have no neighbours, and stay as they are.
    """
    layout = scan.calibration
    if layout is None or layout.grid is None or layout.frames is None or layout.order == "checked":
        return scan
    try:
        geometry = geometry or imaging_geometry(scan, GeometrySettings())
        if geometry.periods or layout.frames.size < 4 or scan.bins[-1] < 4 * max(geometry.sequence.harmonics):
            return scan
        frames, notes = _decide(scan, geometry, layout.grid, layout.frames, layout.order == "maybe meandering")
    except ChebMPIError:  # Whatever needs such a file's fields or data refuses it, with the cause.
        return scan
    return replace(scan, calibration=replace(layout, frames=frames, order="checked"), notes=scan.notes + notes)
