"""Series whose frames are computed when they are read."""

import threading
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any

import dask.array
import numpy as np

from chebmpi.common.arrays import Array


class FrameCache:
    """Gives single frames of a series of ``count``, from ``compute(start, stop)``, which returns (frames, ...).

    A jump computes one frame. While frames are asked for in order, the number computed at once doubles up to ``most``,
    so that a loop over all frames costs no more than computing them in blocks.
    """

    def __init__(self, compute: Callable[[int, int], Array], count: int, most: int) -> None:
        self._compute, self._count, self._most = compute, count, most
        self._lock, self._start, self._frames = threading.Lock(), 0, np.zeros(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return FrameCache, (self._compute, self._count, self._most)

    def __call__(self, index: int) -> Array:
        with self._lock:
            end = self._start + len(self._frames)
            if not self._start <= index < end:
                size = int(np.clip(2 * len(self._frames), 1, self._most)) if index == end else 1
                self._start, self._frames = index, self._compute(index, min(index + size, self._count))
            return np.array(self._frames[index - self._start])


class LazySeries(dask.array.Array):
    """A dask array (frames, ...) in blocks, of which a single frame costs only that frame."""

    frame: Callable[[int], Array]
    #: The frame with the most signal.
    strongest: int

    @classmethod
    def of(cls, blocks: Any, frame: Callable[[int], Array], strongest: int) -> "LazySeries":
        """Wrap the dask array ``blocks``. ``frame(index)`` computes one of its frames alone."""
        series = cls(blocks.dask, blocks.name, blocks.chunks, meta=blocks._meta)
        series.frame, series.strongest = frame, strongest
        return series

    def scaled(self, factor: float) -> "LazySeries":
        """This series times ``factor``, with single frames still cheap."""
        single = np.float32(factor)
        return LazySeries.of(self * single, lambda index: self.frame(index) * single, self.strongest)

    def reshape(self, *shape: Any, **options: Any) -> Any:
        """Reshape as dask does. If that only splits frames into slices, as TIFF writers do, each stays cheap."""
        result = super().reshape(*shape, **options)
        pages, rest = divmod(len(result), len(self))
        if result is self or rest:
            return result

        def page(index: int) -> Array:
            return self.frame(index // pages).reshape(pages, *result.shape[1:])[index % pages]

        return LazySeries.of(result, page, self.strongest * pages)

    def __getitem__(self, key: Any) -> Any:
        first, rest = (key[0], key[1:]) if isinstance(key, tuple) and key else (key, ())
        if isinstance(first, slice) and len(chosen := range(len(self))[first]) == 1:
            return self[chosen[0]][None, *rest]
        if not isinstance(first, Integral) or isinstance(first, bool):
            return super().__getitem__(key)
        index, shape = range(len(self))[int(first)], self.shape[1:]
        name = f"frame-{index}-{self.name}"
        graph = {(name, *[0] * len(shape)): (self.frame, index)}
        return dask.array.Array(graph, name, tuple((size,) for size in shape), self.dtype)[rest]

    def __iter__(self) -> Iterator[Array]:
        return map(self.frame, range(len(self)))
