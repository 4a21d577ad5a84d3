"""Patches whose windows overlap almost wholly, as one convolution of the image."""

import math

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import memory_limit_gb
from chebmpi.operators.base import Composition, EachPeriod, Operator, SparseMatrix
from chebmpi.operators.factorisation import row_space
from chebmpi.operators.fourier import PaddedTransform, transform_lengths
from chebmpi.operators.interpolation import STENCIL, scattered_interpolation
from chebmpi.operators.windows import WHOLE, Span, Windows

#: A value of a window passes through memory about this many times as often as one of a convolution's table.
_PASSES = 4
#: What a convolution leaves out of the window's rows, relative to the largest. Single precision resolves little less.
_TOLERANCE = 1e-5


class _Slide:
    """The lattice of all starts that windows could have in an image of ``shape``, around their ``starts``.

    ``moving`` marks the axes along which the starts differ or are not whole. The lattice has the shape ``outer``, and
    runs backwards from the start ``last``.
    """

    def __init__(self, shape: tuple[int, ...], starts: Array) -> None:
        self.shape, self.starts = shape, np.where(np.abs(starts - starts.round()) < WHOLE, starts.round(), starts)
        is_between = (self.starts % 1).any(axis=0)
        self.moving, self.stencil = (np.ptp(self.starts, axis=0) > 0) | is_between, STENCIL if is_between.any() else 2
        apron = (self.stencil // 2 - 1) * self.moving
        self.last = (np.ceil(self.starts.max(axis=0)) + apron).astype(int)
        self.outer = (self.last - np.floor(self.starts.min(axis=0)) + apron + 1).astype(int)
        #: The voxels of a window that any voxel of the image can fall on, along each axis.
        self.reach = np.add(shape, self.outer) - 1


class _Sliding(Operator):
    """Takes an image c to (patches, kernels): Σ_u c(u)·kernel(u − start), for the starts of ``slide``.

    ``kernels`` is (kernels, *window). The sum is one correlation along the moving axes, which is read at the starts.
    """

    def __init__(self, kernels: Array, slide: _Slide) -> None:
        moving, count = slide.moving, len(kernels)
        self.input_shape, self.output_shape = slide.shape, (len(slide.starts), count)
        self._order = (0, *(1 + np.argsort(moving, kind="stable")))
        inner, outer, reach = (
            tuple(np.compress(moving, item).tolist()) for item in (slide.shape, slide.outer, slide.reach)
        )
        lengths = transform_lengths(reach)
        self._inner, self._outer = PaddedTransform(inner, lengths), PaddedTransform(outer, lengths)

        spans = list(map(Span.of, slide.last.tolist(), slide.reach.tolist(), kernels.shape[1:]))
        placed = np.zeros((count, *slide.reach), np.float32)
        placed[:, *(span.outer for span in spans)] = kernels[:, *(span.inner for span in spans)]
        spectra = PaddedTransform(reach, lengths).forward(self._fixed_first(placed, reach))
        self._frequencies = spectra.shape[2:]
        self._table = np.ascontiguousarray(spectra.reshape(*spectra.shape[:2], -1).T)

        reading = scattered_interpolation(outer, (slide.last - slide.starts)[:, moving], slide.stencil)
        self._reading = SparseMatrix(reading, outer, reading.shape[:1])

    def _fixed_first(self, batch: Array, moving: tuple[int, ...]) -> Array:
        """Rearrange ``batch`` as (B, voxels along the other axes, *``moving``)."""
        return batch.transpose(self._order).reshape(len(batch), -1, *moving)

    def _mixed(self, spectra: Array, table: Array) -> Array:
        """Apply ``table`` (frequencies, old, new) to ``spectra`` (B, old, *frequencies)."""
        by_frequency = np.ascontiguousarray(np.moveaxis(spectra.reshape(*spectra.shape[:2], -1), 2, 0))
        return np.moveaxis(by_frequency @ table, 0, 2).reshape(len(spectra), -1, *self._frequencies)

    def forward(self, batch: Array) -> Array:
        spectra = self._inner.forward(self._fixed_first(batch, self._inner.shape))
        responses = self._outer.inverse(self._mixed(spectra.conj(), self._table))
        read = self._reading.forward(responses.reshape(-1, *self._outer.shape))
        return read.reshape(len(batch), -1, self.output_shape[0]).mT

    def adjoint(self, batch: Array) -> Array:
        placed = self._reading.adjoint(batch.mT.reshape(-1, batch.shape[1]))
        spectra = self._outer.forward(placed.reshape(len(batch), -1, *self._outer.shape))
        images = self._inner.inverse(self._mixed(spectra.conj(), self._table.mT))
        arranged = np.take((len(batch), *self.input_shape), self._order)
        return images.reshape(arranged).transpose(np.argsort(self._order))


def patches_operator(window: Operator, shape: tuple[int, ...], starts: Array) -> Operator:
    """Build the map of `Windows`, as a convolution if that moves fewer values.

    It does for the many lines of a 1D scan, whose windows overlap almost wholly and have few outputs.
    """
    slide, outputs = _Slide(shape, starts), math.prod(window.output_shape)
    table = outputs * float(slide.reach.prod())
    is_smaller = table <= _PASSES * len(starts) * math.prod(window.input_shape)
    if not (slide.moving.any() and is_smaller and 40 * table <= memory_limit_gb() * 1e9):
        return Windows(window, shape, starts)
    rows = window.matrix().astype(float)
    loads, kernels = row_space(rows, _TOLERANCE * np.linalg.norm(rows, axis=1).max())
    sliding = _Sliding(kernels.reshape(-1, *window.input_shape), slide)
    return Composition(sliding, EachPeriod(loads.T.reshape(-1, *window.output_shape), len(starts)))
