"""The convolution of `operators.offsets` for a plane that is scanned row by row.

Across the rows, a few dozen functions span all kernels, and only the rows themselves are needed. Along them the
convolution is a product of spectra, which is summed at each period's own offset. That is several times less arithmetic
than a convolution over the whole lattice, with the same result.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from chebmpi.common.arrays import Array
from chebmpi.operators.base import Operator

#: What the functions across the rows leave out of the kernels. More would show in the image; less costs functions.
_TOLERANCE = 1e-4
#: Rows of unequal length are padded to the longest, by at most this factor on the whole.
_MOST_PADDING = 2


def rows_of(positions: Array, most: int) -> Array | None:
    """Return the row of each period, from their ``positions`` (periods,) across the rows in lattice steps.

    It is None if there would be more than ``most`` rows, or very unequal ones.
    """
    _, rows, counts = np.unique(positions.round(6), return_inverse=True, return_counts=True)
    return rows if len(counts) <= most and len(counts) * counts.max() <= _MOST_PADDING * len(rows) else None


def _real_blocks(spectra: Array) -> Array:
    """Write complex matrices (..., old, new) as real ones (..., 2 × old, 2 × new), with the real parts first."""
    return np.block([[spectra.real, spectra.imag], [-spectra.imag, spectra.real]]).astype(np.float32, "C")


def _real_columns(spectra: Array) -> Array:
    """Return complex (..., n) as real (..., 2 × n), with real and imaginary parts in turn."""
    return np.ascontiguousarray(spectra, np.complex64).view(np.float32)


class RowByRow(Operator):
    """Takes tracer c to (periods, kernels): Σ_u ρ(u)·kernel(u + w) at each period's offset w, where ρ is c, spread.

    ``kernels`` is (kernels, across, along). ``spreading`` and ``reading`` each hold the interpolation across and then
    along the rows: as (pixels, inner lattice) and as (periods, outer lattice). ``rows`` (periods,) is from `rows_of`.
    The image is (across, along), or the other way round if it ``is_transposed``.
    """

    def __init__(
        self, kernels: Array, spreading: list[Array], reading: list[Array], rows: Array, is_transposed: bool
    ) -> None:
        shape, length = tuple(map(len, spreading)), kernels.shape[2]
        self._is_transposed = is_transposed
        self.input_shape, self.output_shape = shape[::-1] if is_transposed else shape, (len(rows), len(kernels))

        squares, vectors = np.linalg.eigh(np.tensordot(kernels, kernels, ((0, 2), (0, 2))))
        functions = vectors[:, squares > _TOLERANCE**2 * squares[-1]].T
        shifted = sliding_window_view(functions, reading[0].shape[1], axis=1)
        of_rows = reading[0][np.unique(rows, return_index=True)[1]]
        #: (pixels across, functions × rows)
        self._across = (spreading[0] @ shifted @ of_rows.T).swapaxes(0, 1).reshape(shape[0], -1).astype(np.float32)

        #: (pixels along, 2 × frequencies), and (frequencies, 2 × functions, 2 × kernels)
        self._analysis = _real_columns(fft.rfft(spreading[1], length).conj())
        self._mixing = _real_blocks(fft.rfft((functions @ kernels).astype(np.float32)).T)

        frequencies = np.arange(len(self._mixing))
        copies = np.where((frequencies == 0) | (2 * frequencies == length), 1, 2)
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows)
        self._slots = np.empty(len(rows), np.intp)
        self._slots[order] = np.flatnonzero(np.arange(counts.max()) < counts[:, None])
        synthesis = np.zeros((len(counts) * counts.max(), 2 * len(frequencies)), np.float32)
        synthesis[self._slots] = _real_columns(fft.rfft(reading[1], length) * copies / length)
        #: (rows, periods of a row, 2 × frequencies)
        self._synthesis = synthesis.reshape(len(counts), counts.max(), -1)

    def forward(self, batch: Array) -> Array:
        count, rows, frequencies = len(batch), len(self._synthesis), len(self._mixing)
        spectra = (batch.mT if self._is_transposed else batch) @ self._analysis
        by_function = (spectra.mT @ self._across).reshape(count, frequencies, -1, rows)
        by_kernel = np.empty((count, rows, frequencies, self._mixing.shape[2]), by_function.dtype)
        np.matmul(by_function.mT, self._mixing, out=by_kernel.swapaxes(1, 2))
        values = self._synthesis @ by_kernel.reshape(count, rows, 2 * frequencies, -1)
        return values.reshape(count, -1, self.output_shape[1]).take(self._slots, axis=1)

    def adjoint(self, batch: Array) -> Array:
        count, rows, frequencies = len(batch), len(self._synthesis), len(self._mixing)
        values = np.zeros((count, rows * self._synthesis.shape[1], batch.shape[2]), batch.dtype)
        values[:, self._slots] = batch
        by_kernel = self._synthesis.mT @ values.reshape(count, rows, -1, batch.shape[2])
        by_function = self._mixing @ by_kernel.reshape(count, rows, frequencies, -1).transpose(0, 2, 3, 1)
        spectra = by_function.reshape(count, 2 * frequencies, -1) @ self._across.T
        images = self._analysis @ spectra
        return np.ascontiguousarray(images if self._is_transposed else images.mT)
