"""Stored frames to spectra, read in pieces of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse

from chebmpi.common.arrays import Array, batches, runs
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import CHUNK_BYTES, report, require_memory
from chebmpi.data.scan import Scan
from chebmpi.signal.geometry import Geometry
from chebmpi.signal.repairs import Repairs


class NonFiniteError(ChebMPIError):
    """A frame holds NaN or Inf. The checks leave such frames out."""


def _hann(periods: int, samples: int) -> Array:
    """Return the weights (periods, samples) of a Hann window over that many periods; they add up to about one."""
    length = periods * samples
    window = (1 - np.cos(2 * np.pi * np.arange(length) / (length - 1))) * length / (length - 1)
    return (window / periods).reshape(periods, samples)


def correct_leakage(block: Array, labels: Array) -> Array:
    """Blend each period of ``block`` (periods, ..., samples) with those neighbours that share its label."""
    linked = np.concatenate([[False], labels[1:] == labels[:-1], [False]])
    result = block.astype(np.float32)
    for before, after in ((1, 1), (1, 0), (0, 1)):
        chosen = np.flatnonzero((linked[:-1] == before) & (linked[1:] == after))
        window = _hann(1 + before + after, block.shape[-1])
        result[chosen] = sum(weights * block[chosen + step - before] for step, weights in enumerate(window))
    return result


def _summed(block: Array) -> Array:
    """Sum over the first axis, in double precision. Short integers add up exactly, and faster, as longer ones."""
    if block.dtype == np.int16 and len(block) < 2**16:
        return block.sum(axis=0, dtype=np.int32).astype(float)
    return block.sum(axis=0, dtype=complex if block.dtype.kind == "c" else float)


@dataclass(frozen=True, eq=False)
class FrameReader:
    """Reads the rising ``bins`` of the channels of ``geometry`` as rfft(u)/samples, averaged within each patch."""

    scan: Scan
    geometry: Geometry
    bins: Array
    leakage_correction: bool = False
    repairs: Repairs | None = None

    @cached_property
    def _columns(self) -> tuple[Array | None, Array]:
        """The stored columns to read, and where each of ``bins`` is among them or their transform."""
        stored = self.scan.stored_bins
        if stored is None:
            return None, self.bins
        order = np.argsort(stored)
        wanted = order[np.searchsorted(stored[order], self.bins)]
        return np.sort(wanted), np.argsort(np.argsort(wanted))

    @cached_property
    def _is_contiguous(self) -> bool:
        return len(runs(self._columns[1])) == 1

    @property
    def _width(self) -> int:
        return self.scan.acquisition.samples if self.scan.stored_bins is None else len(self.bins)

    @property
    def _period_bytes(self) -> int:
        return 8 * self.scan.acquisition.channels * self._width

    def stored(self, frames: slice, periods: slice) -> Array:
        """Read the stored values (frames, periods, used channels, samples or bins), with the repairs applied."""
        scan, columns, channels = self.scan, self._columns[0], self.geometry.channels
        assert scan.source is not None
        block = scan.source.read(frames, periods, columns)
        # A slice spares a copy of the block.
        block = block[:, :, : len(channels)] if channels == tuple(range(len(channels))) else block[:, :, list(channels)]
        if self.repairs is None:
            return block
        bins = None if scan.stored_bins is None else scan.stored_bins[columns]
        return self.repairs.mend(block, frames, periods, scan.acquisition.samples, bins)

    def _read(self, frames: slice, periods: slice) -> Array:
        """Read as `stored` does, and apply the leakage correction."""
        scan, count = self.scan, self.scan.acquisition.periods
        if not self.leakage_correction or scan.leakage_corrected or scan.stored_bins is not None:
            return self.stored(frames, periods)
        # Neighbours must be as alike as the period itself: never blend tracer with background, patch with patch, or
        # anything with a period that is left out.
        dropped = self.repairs.dropped if self.repairs else np.broadcast_to(False, (len(scan.acquired), count))
        inner = periods if count > 1 else frames
        outer = slice(max(inner.start - 1, 0), inner.stop + 1)
        keep = slice(inner.start - outer.start, inner.stop - outer.start)
        if count > 1:
            labels = 2 * self.geometry.patch_of_period[outer] + dropped[frames, outer].any(axis=0)
            return correct_leakage(self.stored(frames, outer).swapaxes(0, 1), labels)[keep].swapaxes(0, 1)
        breaks = (np.diff(scan.acquired[outer]) != 1) | np.diff(scan.is_background[outer]) | bool(scan.calibration)
        breaks |= np.diff(dropped[outer, 0])
        return correct_leakage(self.stored(outer, periods), np.cumsum([0, *breaks]))[keep]

    def _patch_means(self, frames: slice) -> Array:
        """Average the periods of each patch, as (frames, patches, channels, samples or bins)."""
        patch = self.geometry.patch_of_period
        if len(patch) == 1:
            return self._read(frames, slice(0, 1))
        share = 1 / np.bincount(patch)[patch]
        averaging = sparse.csc_array((share, (patch, np.arange(len(patch)))))
        total = np.zeros(())
        for periods in batches(len(patch), CHUNK_BYTES / self._period_bytes):
            report("Reading", periods.start, len(patch))
            block = self._read(frames, periods)
            if self.repairs and (weights := self.repairs.weights(frames, periods, patch)) is not None:
                block = np.where(weights[..., None, None] > 0, block, 0) * weights[..., None, None]
            block = block.swapaxes(0, 1)
            total = total + (averaging[:, periods] @ block.reshape(len(block), -1)).reshape(-1, *block.shape[1:])
        return total.swapaxes(0, 1)

    def pieces(self, frames: Array, size: float = CHUNK_BYTES) -> Iterator[tuple[slice, slice]]:
        """Yield slices of stored frames and of periods, of about ``size`` bytes, that cover ``frames`` in order."""
        count = self.scan.acquisition.periods
        for run in runs(frames):
            for part in batches(run.stop - run.start, size / self._period_bytes / count):
                first = int(frames[run.start + part.start])
                for periods in batches(count, size / self._period_bytes):
                    yield slice(first, first + part.stop - part.start), periods

    def _blocks(self, frames: Array) -> Iterator[tuple[Array, Array]]:
        """Yield indices into ``frames``, and those frames' `_patch_means`."""
        require_memory(4 * len(self.geometry.offsets) * self._period_bytes, f"One frame of {self.scan.name}")
        order = np.argsort(frames)
        for run in runs(frames[order]):
            for part in batches(run.stop - run.start, CHUNK_BYTES / self._period_bytes / self.scan.acquisition.periods):
                report("Reading", run.start + part.start, len(frames))
                indices = order[run][part]
                with np.errstate(invalid="ignore", over="ignore"):
                    block = self._patch_means(slice(frames[indices[0]], frames[indices[-1]] + 1))
                if self.scan.stored_bins is None and block.dtype.kind == "f" and not np.isfinite(block).all():
                    frame = frames[indices[np.argwhere(~np.isfinite(block))[0, 0]]]
                    raise NonFiniteError(
                        self.scan.refusal(f"stored frame {frame} holds non-finite samples (NaN or Inf).")
                    )
                yield indices, block

    def transform(self, block: Array) -> Array:
        """Take stored values u (..., channels, samples or bins) to gain·rfft(u)/samples (..., channels, bins)."""
        columns, is_own = self._columns[1], self.scan.stored_bins is None
        if is_own:
            block = fft.rfft(block if block.dtype.kind == "f" else block.astype(np.float32))
        scale = self.scan.gain[list(self.geometry.channels), None] / self.scan.acquisition.samples
        # A slice and a product in place spare two copies, which together take as long as the transform.
        block = block[..., columns[0] : columns[-1] + 1] if self._is_contiguous else block[..., columns]
        with np.errstate(invalid="ignore"):
            if is_own and block.flags.c_contiguous:
                parts = block.view(block.real.dtype)
                parts *= scale.astype(parts.dtype)
                return block
            return block * scale.astype(block.real.dtype)

    def spectra(self, frames: Array) -> Array:
        """Read the spectra (frames, patches, channels, bins) of the stored ``frames``."""
        shape = (len(frames), len(self.geometry.offsets), len(self.geometry.channels), len(self.bins))
        require_memory(8 * np.prod(shape, dtype=float), f"The spectra of {len(frames)} frames of {self.scan.name}")
        result = np.empty(shape, np.complex64)
        for indices, block in self._blocks(frames):
            result[indices] = self.transform(block)
        return result

    def sums(self, frames: Array, groups: Array) -> tuple[Array, Array]:
        """Sum the spectra over groups of periods, as (groups, channels, bins), and count the periods of each.

        ``groups`` (frames, periods) numbers the group of each period of the stored ``frames``.
        """
        shape = (int(groups.max()) + 1, len(self.geometry.channels), len(self.bins))
        require_memory(32 * np.prod(shape, dtype=float), f"Following {len(frames)} frames of {self.scan.name}")
        groups = np.where(self.repairs.dropped[frames], -1, groups) if self.repairs else groups
        total, row_of_frame = np.zeros(shape, np.complex64), np.zeros(len(self.scan.acquired), int)
        row_of_frame[frames] = np.arange(len(frames))
        for stored, periods in self.pieces(frames):
            report("Reading", row_of_frame[stored.start], len(frames))
            own, block = groups[row_of_frame[stored], periods].ravel(), self._read(stored, periods)
            kept = np.flatnonzero(own >= 0)
            used, rows = np.unique(own[kept], return_inverse=True)
            adding = sparse.csr_array((np.ones(len(kept), np.float32), (rows, kept)), (len(used), len(own)))
            total[used] += self.transform((adding @ block.reshape(len(own), -1)).reshape(-1, *block.shape[2:]))
        return total, np.bincount(groups[groups >= 0], minlength=len(total))

    def mean(self, frames: Array) -> Array:
        """Read the mean spectrum (patches, channels, bins) of the stored ``frames``, in double precision."""
        with np.errstate(invalid="ignore"):
            total = sum(_summed(block) for _, block in self._blocks(frames))
            return self.transform(np.asarray(total) / len(frames))
