"""The signal-to-noise ratio of a system matrix that states none. MPIReco.jl selects no bins without one."""

import numpy as np

from chebmpi.common.arrays import Array, divide

_SMOOTHING_BINS = 21


class SnrEstimate:
    """The RMS over positions, less the background, over the scatter of the empty frames; gathered block by block.

    Without two empty frames the only known noise is the rounding of the strongest bin to single precision.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        """For spectra of ``shape`` (periods, channels, bins)."""
        self._counts = np.zeros(2, int)
        self._sums = np.zeros((2, *shape), complex)
        self._squares, self._steps = np.zeros(shape), np.zeros(shape)
        self._last_empty = np.zeros((0, *shape), complex)

    def add(self, spectra: Array, is_background: Array) -> None:
        """Take in the next ``spectra`` (frames, periods, channels, bins)."""
        spectra = np.where(np.isfinite(spectra), spectra, 0).astype(complex)
        full, empty = spectra[~is_background], spectra[is_background]
        self._counts += len(full), len(empty)
        self._sums += full.sum(axis=0), empty.sum(axis=0)
        self._squares += (np.abs(full) ** 2).sum(axis=0)
        # Differences of successive frames are blind to slow drift.
        empty = np.concatenate([self._last_empty, empty])
        self._steps += (np.abs(np.diff(empty, axis=0)) ** 2).sum(axis=0)
        self._last_empty = empty[-1:]

    def result(self, background_corrected: bool) -> Array:
        """(periods, channels, bins)."""
        from scipy.ndimage import uniform_filter1d

        full, empty = np.maximum(self._counts, 1)
        mean, background = self._sums[0] / full, 0 if background_corrected else self._sums[1] / empty
        power = np.maximum(self._squares / full - np.abs(mean) ** 2, 0) + np.abs(mean - background) ** 2
        variance = self._steps / (2 * max(empty - 1, 1))
        # Few frames make some bins look quiet by chance. Logarithms keep a noisy harmonic from its neighbours.
        typical = np.exp(uniform_filter1d(np.log(variance + 1e-300), _SMOOTHING_BINS))
        rounding = np.finfo(np.float32).eps.item() ** 2 * power.max()
        return np.sqrt(divide(power, np.maximum(np.maximum(variance, typical), rounding)))
