"""The space-variant convolution as p ordinary ones, in O(p N log N)."""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chebmpi.common.arrays import Array, batches
from chebmpi.common.runtime import require_memory
from chebmpi.operators.base import Matrix, Operator
from chebmpi.operators.basis import KernelBasis
from chebmpi.operators.fourier import PaddedTransform, transform_lengths

_MAX_EXPLICIT = 3e7
_PIECE_BYTES = 4e6


def offsets_between(inputs: list[Array], outputs: list[Array]) -> list[Array]:
    """Return all differences output − input along each axis, for uniform lattices of one spacing."""
    return [
        np.linspace(after[0] - before[-1], after[-1] - before[0], len(before) + len(after) - 1)
        for before, after in zip(inputs, outputs, strict=True)
    ]


def _combine(spectra: Array, batch: Array) -> Array:
    """Return Σ_j spectra[i, j]·batch[b, j] as (B, i, ...). The loop keeps temporaries small enough for the cache."""
    total = spectra[:, 0] * batch[:, :1]
    term = np.empty_like(total)
    for index in range(1, spectra.shape[1]):
        total += np.multiply(spectra[:, index], batch[:, index : index + 1], out=term)
    return total


class RankConvolution(Operator):
    """Takes tracer c on the lattice ``inputs`` to the response (channels, *outputs), by p convolutions.

    Both lattices are in drive units and have one spacing. With the bases b_i and the weights w_i of ``basis``:

        K c = Σ b_i ∗ (w_i·c)    with the anisotropy ``at_particle``; all channels must share the weights
        K c = Σ w_i·(b_i ∗ c)    with the anisotropy at the field-free point
    """

    def __init__(self, basis: KernelBasis, inputs: list[Array], outputs: list[Array], at_particle: bool) -> None:
        self.basis, self.at_particle = basis, at_particle
        bases = basis.bases
        self.input_shape = tuple(map(len, inputs))
        self.output_shape = (len(bases), *map(len, outputs))
        lengths = transform_lengths(bases.shape[2:])
        require_memory(12 * math.prod(bases.shape[:2] + lengths), "The spectra of the kernel")
        axes = tuple(range(-len(inputs), 0))
        padding = [(0, length - size) for length, size in zip(lengths, bases.shape[2:], strict=True)]
        wrapped = np.roll(np.pad(bases, [(0, 0), (0, 0), *padding]), [1 - n for n in self.input_shape], axes)
        self._spectra = np.fft.rfftn(wrapped, axes=axes).astype(np.complex64, copy=False)
        self._weights = basis.weights(inputs if at_particle else outputs)
        self._inputs = PaddedTransform(self.input_shape, lengths)
        self._outputs = PaddedTransform(self.output_shape[1:], lengths)

    @property
    def nbytes(self) -> int:
        """The memory that the spectra and the weights take, in bytes."""
        return self._spectra.nbytes + self._weights.nbytes

    def explicit(self) -> Operator:
        if math.prod(self.input_shape + self.output_shape) > _MAX_EXPLICIT:
            return self
        count = len(self.input_shape)
        inputs, outputs = "ijk"[:count], "xyz"[:count]
        # A window of the bases, slid against the input's index, is the response to that input.
        windows = sliding_window_view(self.basis.bases, self.output_shape[1:], tuple(range(2, 2 + count)))
        windows = np.flip(windows, tuple(range(2, 2 + count)))
        weighted = f"cp{inputs if self.at_particle else outputs}"
        values = np.einsum(f"cp{inputs}{outputs},{weighted}->{inputs}c{outputs}", windows, self._weights, order="C")
        return Matrix(values.reshape(math.prod(self.input_shape), -1).T, self.input_shape, self.output_shape)

    def _in_pieces(self, apply: Callable[[Array], Array], batch: Array) -> Array:
        """Run ``apply`` on a few items at a time, since each needs temporaries as large as the spectra."""
        pieces = [apply(batch[part]) for part in batches(len(batch), _PIECE_BYTES / self._spectra.nbytes)]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def forward(self, batch: Array) -> Array:
        return self._in_pieces(self._forward, batch)

    def adjoint(self, batch: Array) -> Array:
        return self._in_pieces(self._adjoint, batch)

    def _forward(self, batch: Array) -> Array:
        if self.at_particle:
            return self._outputs.inverse(_combine(self._spectra, self._inputs.forward(batch[:, None] * self._weights)))
        blurred = self._outputs.inverse(self._inputs.forward(batch)[:, None, None] * self._spectra)
        return (blurred * self._weights).sum(axis=2)

    def _adjoint(self, batch: Array) -> Array:
        # conj(S)·Y is computed as conj(S·conj(Y)), which spares a second copy of the spectra.
        if self.at_particle:
            spectrum = _combine(self._spectra.swapaxes(0, 1), self._outputs.forward(batch).conj())
            return (self._inputs.inverse(np.conjugate(spectrum, out=spectrum)) * self._weights).sum(axis=1)
        spectrum = self._outputs.forward(batch[:, :, None] * self._weights)
        np.conjugate(spectrum, out=spectrum)
        spectrum *= self._spectra
        return self._inputs.inverse(spectrum.sum(axis=(1, 2)).conj())
