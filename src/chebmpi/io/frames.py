"""The frames of an image in order, with flat memory however long a lazy series is."""

from collections.abc import Iterator
from typing import Any

from chebmpi.common.arrays import Array, batches
from chebmpi.common.runtime import CHUNK_BYTES, report
from chebmpi.data.image import Image

#: Blocks per worker thread that are computed before any is used; this bounds the memory of a series.
_BLOCKS_PER_THREAD = 4


def _computed(image: Image, scheduler: Any) -> Iterator[tuple[Array, Array | None]]:
    if not image.is_lazy:
        for part in batches(len(image.data), CHUNK_BYTES / max(image.data[:1].nbytes, 1)):
            yield image.data[part], None if image.residual is None else image.residual[part]
        return
    import dask.threaded  # Its name, unlike the function, would make dask import all of distributed.
    from dask.system import CPU_COUNT

    blocks = image.data.rechunk(dict.fromkeys((1, 2, 3), -1)).to_delayed(optimize_graph=False).ravel()
    residuals = [None] * len(blocks)
    if image.residual is not None:
        lazy = dask.array.asarray(image.residual).rechunk(image.data.chunks[:1])
        residuals = list(lazy.to_delayed(optimize_graph=False))
    window = _BLOCKS_PER_THREAD * max(sum(scheduler.nthreads().values()) if scheduler else CPU_COUNT, 1)
    for start in range(0, len(blocks), window):
        pairs = zip(blocks[start : start + window], residuals[start : start + window], strict=True)
        yield from dask.compute(*pairs, scheduler=scheduler or dask.threaded.get)


def frame_blocks(image: Image, stage: str, scheduler: Any = None) -> Iterator[tuple[slice, Array, Array | None]]:
    """Yield frames' places, their values (frames, z, y, x) and their residuals, reporting progress as ``stage``.

    A lazy series is computed on ``scheduler``, a `distributed.Client`, or else in threads.
    """
    done = 0
    for frames, residuals in _computed(image, scheduler):
        yield slice(done, done + len(frames)), frames, residuals
        done += len(frames)
        report(stage, done, len(image.data))
