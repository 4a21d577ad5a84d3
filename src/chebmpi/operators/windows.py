"""All patches as one operator: each sees a window of the common image through the same operator."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array, along_axes, batches
from chebmpi.operators.base import Operator
from chebmpi.operators.interpolation import local_interpolation

#: Windows go through the operator in groups of this size, which bounds the memory whatever the number of patches.
_GROUP_BYTES = 8e6
#: A start within this share of a voxel counts as whole.
WHOLE = 1e-3


@dataclass(frozen=True, eq=False)
class Span:
    """Along one axis, the voxels ``outer`` of the image lie at ``inner`` of a window, or spread by ``matrix``."""

    outer: slice
    inner: slice
    matrix: Array | None

    @classmethod
    def of(cls, start: float, count: int, size: int) -> "Span":
        """Build the span of a window of ``size`` voxels that begins at index ``start`` of the image's ``count``."""
        if abs(start - round(start)) < WHOLE:
            first, last = max(round(start), 0), min(round(start) + size, count)
            return cls(slice(first, last), slice(first - round(start), last - round(start)), None)
        # The response is smooth in position, so tracer between the window's voxels acts like a mix of those around it.
        first, last = max(math.ceil(start), 0), min(math.floor(start + size - 1) + 1, count)
        matrix = local_interpolation(np.arange(size, dtype=float), np.arange(first, last) - start).T
        return cls(slice(first, last), slice(0, size), matrix.astype(np.float32))


def _inner(index: int, spans: list[Span]) -> tuple[Any, ...]:
    return (slice(None), index, *(span.inner for span in spans))


class Windows(Operator):
    """Takes an image of ``shape`` to (patches, *outputs): each patch applies ``window`` to its own part of it.

    ``starts`` (patches, axes) is the index in the image of each window's first voxel, and need not be whole.
    """

    def __init__(self, window: Operator, shape: tuple[int, ...], starts: Array) -> None:
        self.window, self.input_shape, self.output_shape = window, shape, (len(starts), *window.output_shape)
        self._spans = [list(map(Span.of, start, shape, window.input_shape)) for start in starts]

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
