"""All patches as one operator: each sees a window of the common image through the same operator."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array, along_axes, batches
from chebmpi.common.runtime import memory_limit_gb
from chebmpi.operators.base import Composition, EachPeriod, Operator, SparseMatrix
from chebmpi.operators.factorisation import row_space
from chebmpi.operators.fourier import PaddedTransform, transform_lengths
from chebmpi.operators.interpolation import STENCIL, local_interpolation, scattered_interpolation

#: Windows go through the operator in groups of this size, which bounds the memory whatever the number of patches.
_GROUP_BYTES = 8e6
#: A start within this share of a voxel counts as whole.
_WHOLE = 1e-3
#: A value of a window passes through memory about this many times as often as one of a convolution's table.
_PASSES = 4
#: What a convolution leaves out of the window's rows, relative to the largest. Single precision resolves little less.
_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class _Span:
    """Along one axis, the voxels ``outer`` of the image lie at ``inner`` of a window, or spread by ``matrix``."""

    outer: slice
    inner: slice
    matrix: Array | None

    @classmethod
    def of(cls, start: float, count: int, size: int) -> "_Span":
        """Build the span of a window of ``size`` voxels that begins at index ``start`` of the image's ``count``."""
        if abs(start - round(start)) < _WHOLE:
            first, last = max(round(start), 0), min(round(start) + size, count)
            return cls(slice(first, last), slice(first - round(start), last - round(start)), None)
        # The response is smooth in position, so tracer between the window's voxels acts like a mix of those around it.
        first, last = max(math.ceil(start), 0), min(math.floor(start + size - 1) + 1, count)
        matrix = local_interpolation(np.arange(size, dtype=float), np.arange(first, last) - start).T
        return cls(slice(first, last), slice(0, size), matrix.astype(np.float32))


def _inner(index: int, spans: list[_Span]) -> tuple[Any, ...]:
    return (slice(None), index, *(span.inner for span in spans))


class Windows(Operator):
    """Takes an image of ``shape`` to (patches, *outputs): each patch applies ``window`` to its own part of it.

    ``starts`` (patches, axes) is the index in the image of each window's first voxel, and need not be whole.
    """

    def __init__(self, window: Operator, shape: tuple[int, ...], starts: Array) -> None:
        self.window, self.input_shape, self.output_shape = window, shape, (len(starts), *window.output_shape)
        self._spans = [list(map(_Span.of, start, shape, window.input_shape)) for start in starts]

    def _groups(self, count: int) -> list[slice]:
        return list(batches(len(self._spans), _GROUP_BYTES / (4 * count * math.prod(self.window.input_shape))))

    def forward(self, batch: Array) -> Array:
        result = np.empty((len(batch), *self.output_shape), np.float32)
        for group in self._groups(len(batch)):
            views = np.zeros((len(batch), group.stop - group.start, *self.window.input_shape), np.float32)
            for index, spans in enumerate(self._spans[group]):
                seen = along_axes(batch[:, *(span.outer for span in spans)], [span.matrix for span in spans])
                views[_inner(index, spans)] = seen
            result[:, group] = self.window.forward(views.reshape(-1, *views.shape[2:])).reshape(result[:, group].shape)
        return result

    def adjoint(self, batch: Array) -> Array:
        result = np.zeros((len(batch), *self.input_shape), np.float32)
        for group in self._groups(len(batch)):
            views = self.window.adjoint(batch[:, group].reshape(-1, *self.window.output_shape))
            views = views.reshape(len(batch), -1, *self.window.input_shape)
            for index, spans in enumerate(self._spans[group]):
                matrices = [None if span.matrix is None else span.matrix.T for span in spans]
                seen = along_axes(views[_inner(index, spans)], matrices)
                result[:, *(span.outer for span in spans)] += seen
        return result


class _Slide:
    """The lattice of all starts that windows could have in an image of ``shape``, around their ``starts``.

    ``moving`` marks the axes along which the starts differ or are not whole. The lattice has the shape ``outer``, and
    runs backwards from the start ``last``.
    """

    def __init__(self, shape: tuple[int, ...], starts: Array) -> None:
        self.shape, self.starts = shape, np.where(np.abs(starts - starts.round()) < _WHOLE, starts.round(), starts)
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

        spans = list(map(_Span.of, slide.last.tolist(), slide.reach.tolist(), kernels.shape[1:]))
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
        return (
            self._reading.forward(responses.reshape(-1, *self._outer.shape))
            .reshape(len(batch), -1, self.output_shape[0])
            .mT
        )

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
    if not slide.moving.any() or table > min(
        _PASSES * len(starts) * math.prod(window.input_shape), memory_limit_gb() * 1e9 / 40
    ):
        return Windows(window, shape, starts)
    rows = window.matrix().astype(float)
    loads, kernels = row_space(rows, _TOLERANCE * np.linalg.norm(rows, axis=1).max())
    sliding = _Sliding(kernels.reshape(-1, *window.input_shape), slide)
    return Composition(sliding, EachPeriod(loads.T.reshape(-1, *window.output_shape), len(starts)))
