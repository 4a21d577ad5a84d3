"""Real Fourier transforms of zero-padded arrays, pruned so that the padding costs nothing."""

import numpy as np

from chebmpi.common.arrays import Array, along_axes

#: Up to this length a product with the pruned DFT matrix is faster than an FFT.
MAX_MATRIX_LENGTH = 200


def transform_lengths(minimum: tuple[int, ...]) -> tuple[int, ...]:
    """Return the fastest transform lengths that are at least ``minimum``."""
    if max(minimum) <= MAX_MATRIX_LENGTH:
        return minimum
    from scipy.fft import next_fast_len

    return tuple(next_fast_len(length, real=True) for length in minimum)


class PaddedTransform:
    """The real FFT over the last axes, of ``shape``, after padding them with zeros to ``lengths``."""

    def __init__(self, shape: tuple[int, ...], lengths: tuple[int, ...]) -> None:
        self.shape, self.lengths = shape, lengths
        self.by_matrices = max(lengths) <= MAX_MATRIX_LENGTH
        if not self.by_matrices:
            return
        *full, last = (
            np.exp(-2j * np.pi * np.outer(np.arange(length), np.arange(size)) / length).astype(np.complex64)
            for size, length in zip(shape, lengths, strict=True)
        )
        half = np.arange(lengths[-1] // 2 + 1)
        copies = np.where((half == 0) | (2 * half == lengths[-1]), 1, 2)
        # Real and imaginary columns alternate, so a real product can be viewed as complex.
        self._last = np.ascontiguousarray(last[half].T).view(np.float32)
        self._last_inverse = (self._last * np.repeat(copies, 2) / np.prod(lengths)).T.astype(np.float32)
        self._others = [*full, None]
        self._others_inverse = [*(matrix.conj().T.copy() for matrix in full), None]

    def forward(self, array: Array) -> Array:
        """Take real (..., *shape) to complex (..., *lengths[:-1], lengths[-1] // 2 + 1), as ``rfftn`` does."""
        if self.by_matrices:
            half = (array.reshape(-1, self.shape[-1]) @ self._last).view(np.result_type(array, np.complex64))
            return along_axes(half.reshape(*array.shape[:-1], -1), self._others)
        from scipy import fft

        array = fft.rfft(array, self.lengths[-1])
        for axis in range(-2, -len(self.shape) - 1, -1):
            array = fft.fft(array, self.lengths[axis], axis, overwrite_x=True)
        return array

    def inverse(self, spectrum: Array) -> Array:
        """Transform a ``spectrum`` back, as ``irfftn`` does, and crop it to (..., *shape)."""
        if self.by_matrices:
            half = np.ascontiguousarray(along_axes(spectrum, self._others_inverse)).view(spectrum.real.dtype)
            return (half.reshape(-1, half.shape[-1]) @ self._last_inverse).reshape(*half.shape[:-1], -1)
        from scipy import fft

        for axis in range(-len(self.shape), -1):
            spectrum = fft.ifft(spectrum, axis=axis)[(..., slice(self.shape[axis]), *[slice(None)] * (-axis - 1))]
        return fft.irfft(spectrum, self.lengths[-1])[..., : self.shape[-1]]
