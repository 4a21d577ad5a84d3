"""What the scanner receives with no tracer in it, and how much that scatters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array, runs
from chebmpi.common.runtime import require_memory
from chebmpi.signal.frames import FrameReader

#: Enough empty frames for the noise; more only cost time.
_NOISE_FRAMES = 32
_SMOOTHING_BINS = 21
#: So many patches show the noise of a bin to about a quarter.
_FEWEST_PATCHES = 10
#: Tracer gives next to no signal above this multiple of the drive frequency.
_QUIET_HARMONIC = 22


@dataclass(frozen=True, eq=False)
class Background:
    """The mean ``spectra`` (blocks, patches, channels, bins) of blocks of consecutive empty frames.

    ``counts`` (blocks,) is the number of frames in each, and ``times`` their mean index in order of acquisition.
    """

    spectra: Array
    times: Array
    counts: Array

    @classmethod
    def read(cls, reader: FrameReader, frames: Array, as_one_block: bool = False) -> "Background":
        """Average the stored ``frames``, which are in order of acquisition, block by block."""
        acquired = reader.scan.acquired[frames]
        blocks = [slice(None)] if as_one_block else runs(acquired)
        size = len(reader.geometry.offsets) * len(reader.geometry.channels) * len(reader.bins)
        require_memory(32 * len(blocks) * size, f"The background of {reader.scan.name}")
        counts = np.array([len(frames[block]) for block in blocks])
        if len(blocks) == len(frames) > 2:
            spectra = reader.spectra(frames)
        else:
            spectra = np.stack([reader.mean(frames[block]) for block in blocks])
        return cls(spectra, np.array([acquired[block].mean() for block in blocks]), counts)

    @cached_property
    def _parts(self) -> Array:
        """The real and imaginary parts of each block, in the precision of single frames."""
        return np.ascontiguousarray(self.spectra, np.complex64).reshape(len(self.spectra), -1).view(np.float32)

    def weights(self, acquired: Array) -> sparse.csr_array:
        """Return the interpolation (frames, blocks): linear in time between blocks, and constant beyond them."""
        position = np.interp(acquired, self.times, np.arange(len(self.times)))
        before = position.astype(int)
        columns = np.concatenate([before, np.minimum(before + 1, len(self.times) - 1)])
        values = np.concatenate([1 - (position - before), position - before])
        return sparse.csr_array(
            (values, (np.tile(np.arange(len(position)), 2), columns)), (len(position), len(self.times))
        )

    def at(self, acquired: Array) -> Array:
        """Return the background (frames, patches, channels, bins) of the frames ``acquired`` at these indices."""
        flat = self.weights(acquired).astype(np.float32) @ self._parts
        return flat.view(np.complex64).reshape(-1, *self.spectra.shape[1:])

    def mean_at(self, acquired: Array) -> Array:
        """Return the mean (patches, channels, bins) of `at` over the frames."""
        return np.tensordot(self.weights(acquired).mean(axis=0), self.spectra, 1)

    def restricted(self, columns: Array) -> "Background":
        """Return this background with only these ``columns`` of the bin axis."""
        return replace(self, spectra=self.spectra[..., columns])


def _blocks_around(acquired: Array, empty: Array, frames: Array) -> Array:
    """Pick the ``empty`` frames of the blocks just before and after any of ``frames``, to spare reading the rest."""
    blocks = runs(acquired[empty])
    after = np.searchsorted([acquired[empty[block.start]] for block in blocks], acquired[frames])
    return np.concatenate(
        [empty[blocks[index]] for index in np.unique(np.clip([after - 1, after], 0, len(blocks) - 1))]
    )


def calibration_spectra(reader: FrameReader, frames: Array) -> Array:
    """Read (frames, patches, channels, bins) of a system matrix, less its background unless that is already out."""
    scan, spectra = reader.scan, reader.spectra(frames)
    empty = scan.frames(background=True)
    if len(empty) and not scan.background_corrected:
        spectra -= Background.read(reader, _blocks_around(scan.acquired, empty, frames)).at(scan.acquired[frames])
    return spectra


def noise_from_frames(reader: FrameReader, frames: Array, clean: Callable[[Array], Array] | None = None) -> Array:
    """Estimate the noise (channels, bins) of one frame from two or more empty ``frames``, each after ``clean``.

        σ² = ⟨|U_{j+1} − U_j|²⟩/2

    Differences of successive frames are blind to slow drift. Few frames give a rough estimate per bin, so it is
    smoothed over frequency, except in bins that are clearly noisier, such as harmonics of the drive.
    """
    from scipy.special import gammaincinv

    steps = np.nan_to_num(np.diff(reader.spectra(frames[:_NOISE_FRAMES]), axis=0), posinf=0, neginf=0)
    steps = clean(steps) if clean else steps
    variance = (np.abs(steps).astype(float) ** 2).mean(axis=(0, 1)) / 2
    degrees_of_freedom = max(2 * len(steps) / 3, 1) * steps.shape[1]
    median, outlier = gammaincinv(degrees_of_freedom, [0.5, 0.999]) / degrees_of_freedom
    padded = np.pad(variance, [(0, 0), (_SMOOTHING_BINS // 2,) * 2], mode="reflect")
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(padded, _SMOOTHING_BINS, axis=1), axis=2) / median
    return np.sqrt(np.where(variance > outlier * smooth, variance, smooth))


def noise_from_phases(reader: FrameReader, spectra: Array) -> Array | None:
    """Estimate the noise (channels, bins) of ``spectra`` (patches, channels, bins); None for too few patches.

    Tracer gives a bin the same phase in every period, up to its sign. So what lies across that phase is noise, or a lag
    that the model lacks. Over N patches that gives σ² = (Σ|U|² − |ΣU²|)/(N − 1).
    """
    if not reader.geometry.needs_all_periods or len(spectra) < _FEWEST_PATCHES:
        return None
    values = np.nan_to_num(spectra, posinf=0, neginf=0).astype(complex)
    across = (np.abs(values) ** 2).sum(axis=0) - np.abs((values**2).sum(axis=0))
    return np.sqrt(np.maximum(across, 0) / (len(values) - 1))


def noise_from_unused_bins(reader: FrameReader, spectra: Array) -> Array | None:
    """Estimate white noise (channels, bins) from the bins of ``spectra`` above all signal; None if there are few."""
    quiet = spectra[..., reader.bins > _QUIET_HARMONIC * max(reader.geometry.sequence.harmonics)]
    if quiet.shape[-1] < 8:
        return None
    level = np.median(np.nan_to_num(np.abs(quiet), posinf=0), axis=(0, 2)) / np.sqrt(np.log(2))
    return np.repeat(level[:, None], len(reader.bins), axis=1)
