"""One pass over a scan that keeps a few numbers per period, from which the other checks know where to look."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from chebmpi.checks.bands import Bands, energy
from chebmpi.checks.spikes import find_spikes
from chebmpi.common.arrays import Array
from chebmpi.common.runtime import report
from chebmpi.common.threads import in_parallel
from chebmpi.signal.frames import FrameReader
from chebmpi.signal.repairs import SPIKE

#: Pieces that stay in the processor's cache through all the steps.
_PIECE_BYTES = 6e6
#: Taking a true spike out leaves at most this share of the median bin.
_SPIKE_LEAVES = 0.6


@dataclass(frozen=True, eq=False)
class Survey:
    """A few numbers for each (stored frame, period). A period's *neighbours* have the same patch and kind of frame.

    ``highest`` and ``lowest`` (…, channels) are its extreme stored values. ``level`` is its energy in the tracer's
    bins, less the background, and ``noise_power`` that per quiet bin. ``step`` is the energy in the signal band of its
    difference from the last neighbour that is not blank. ``spikes`` (`SPIKE`) are already out of these three.
    """

    highest: Array
    lowest: Array
    level: Array
    noise_power: Array
    step: Array
    spikes: Array

    @property
    def silent(self) -> Array:
        """Whether each (frame, period, channel) is constant."""
        return (self.highest == self.lowest) & np.isfinite(self.highest)


class _Piece(NamedTuple):
    """The ``signal`` band of each period at ``location``, its patch and whether it is blank."""

    location: tuple[slice, slice]
    signal: Array
    patches: Array
    blank: Array


class _Surveyor:
    def __init__(self, reader: FrameReader, background: Array | None) -> None:
        self.reader, self.bands, self.background = reader, Bands.of(reader), background
        shape = (len(reader.scan.acquired), reader.scan.acquisition.periods)
        extremes = [np.zeros((*shape, len(reader.geometry.channels)), np.float32) for _ in range(2)]
        self.result = Survey(*extremes, *(np.zeros(shape, np.float32) for _ in range(3)), np.zeros(0, SPIKE))  # type: ignore[call-arg]
        self.spikes: list[tuple[int, ...]] = []
        self.last: dict[int, Array] = {}

    def _spectra(self, block: Array, patches: Array) -> Array:
        """Return spectra (periods, channels, bins) less the background, with 0 for values that are not finite."""
        with np.errstate(invalid="ignore", over="ignore"):
            spectra = self.reader.transform(block).astype(np.complex64, copy=False)
            if self.background is not None:
                spectra -= self.background[0] if len(self.background) == 1 else self.background[patches]
        return spectra if block.dtype.kind in "iu" else np.nan_to_num(spectra, copy=False, posinf=0, neginf=0)

    def _remove_spikes(self, block: Array, spectra: Array, indices: Array) -> None:
        scan, bins = self.reader.scan, self.reader.bins
        if scan.stored_bins is not None or self.bands.quiet.start == self.bands.quiet.stop:
            return
        samples, signal = scan.acquisition.samples, spectra[..., self.bands.signal]
        rms = np.sqrt(2 * np.vecdot(signal, signal).real)
        for row, channel, where, sizes in find_spikes(spectra, self.bands.quiet, samples, rms):
            excesses, values = sizes / scan.gain[self.reader.geometry.channels[channel]], block[row, channel]
            mended = spectra[row, channel] - sizes / samples @ np.exp(-2j * np.pi * np.outer(where, bins) / samples)
            # A peak that is too low is clipped, which is another check's finding. And a jump looks like a spike in
            # the quiet band, but is far larger in the band of the signal.
            is_clipped = (values[where] == np.where(excesses < 0, values.max(), values.min())).any()
            before, after = (np.median(np.abs(item[self.bands.signal])) for item in (spectra[row, channel], mended))
            if not is_clipped and after < _SPIKE_LEAVES * before:
                spectra[row, channel] = mended
                frame, period = indices[row]
                self.spikes.extend([(frame, period, channel, *spike) for spike in zip(where, excesses, strict=True)])

    def add_steps(self, piece: _Piece) -> None:
        """Enter each period's step from its neighbour. Pieces of one kind must come in order of acquisition."""
        (location, signal, patches, blank), steps = piece, np.zeros(len(piece.signal), np.float32)
        for patch in np.unique(patches[~blank]):
            rows = np.flatnonzero((patches == patch) & ~blank)
            chain = np.concatenate([self.last.get(patch, signal[rows[:1]]), signal[rows]])
            steps[rows], self.last[patch] = energy(np.diff(chain, axis=0)), chain[-1:].copy()
        self.result.step[location] = steps.reshape(self.result.step[location].shape)

    def measured(self, piece: tuple[slice, slice]) -> _Piece:
        """Add all that a piece of frames and periods shows by itself. Pieces may be measured at the same time."""
        frames, periods = piece
        block = self.reader.stored(frames, periods)
        shape, result, bands = block.shape[:2], self.result, self.bands
        indices = np.indices(shape).reshape(2, -1).T + np.array([frames.start, periods.start])
        block, patches = block.reshape(-1, *block.shape[2:]), self.reader.geometry.patch_of_period[indices[:, 1]]
        values = np.abs(block) if np.iscomplexobj(block) else block
        highest, lowest = values.max(axis=-1), values.min(axis=-1)
        result.highest[frames, periods], result.lowest[frames, periods] = (
            item.reshape(*shape, -1) for item in (highest, lowest)
        )
        spectra = self._spectra(block, patches)
        self._remove_spikes(block, spectra, indices)
        signal, quiet = np.ascontiguousarray(spectra[..., bands.signal]), spectra[..., bands.quiet]
        result.level[frames, periods] = energy(signal * bands.tracer_bins).reshape(shape)
        result.noise_power[frames, periods] = np.vecdot(quiet, quiet).real.mean(axis=1).reshape(shape) / max(
            quiet.shape[2], 1
        )
        return _Piece(piece, signal, patches, (highest == lowest).all(axis=1))


def survey(reader: FrameReader, kinds: list[Array], background: Array | None) -> Survey:
    """Read the stored frames of each of ``kinds`` in turn. ``background`` (1 or patches, channels, bins) is rough."""
    surveyor, total = _Surveyor(reader, background), sum(map(len, kinds)) * reader.scan.acquisition.periods
    done = 0
    for frames in kinds:
        surveyor.last.clear()
        for piece in in_parallel(surveyor.measured, reader.pieces(frames, _PIECE_BYTES)):
            report("Checking the scan", done, total)
            surveyor.add_steps(piece)
            done += len(piece.signal)
    return replace(surveyor.result, spikes=np.array(sorted(surveyor.spikes), SPIKE))
