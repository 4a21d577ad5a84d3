"""The frames of an image in order, with flat memory however long a lazy series is."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array, batches
from chebmpi.common.runtime import CHUNK_BYTES, report, unmonitored
from chebmpi.common.threads import in_parallel
from chebmpi.data.image import Image

#: Blocks per worker thread that are computed before any is used; this bounds the memory of a series.
_BLOCKS_PER_THREAD = 4


def _in_threads(arrays: list[Any]) -> Iterator[Sequence[Array]]:
    """Yield the blocks of dask ``arrays`` of the same chunks, while the following ones are computed.

    One thread does all tasks of a block. dask's own scheduler would stand still while its results are used.
    """
    import dask.threaded
    from dask.core import flatten, get
    from dask.optimization import cull

    graph = {key: task for array in arrays for key, task in array.dask.items()}
    blocks = list(map(list, zip(*(flatten(array.__dask_keys__()) for array in arrays), strict=True)))
    # What all blocks need, such as the maximum of a series that a user has divided by it, is computed once.
    first, last = (cull(graph, keys)[1] for keys in (blocks[0], blocks[-1]))
    if shared := list({key for own in first.keys() - last.keys() for key in first[own] if key in last}):
        for key, value in zip(shared, dask.threaded.get(cull(graph, shared)[0], shared), strict=True):
            graph[key] = (lambda value=value: value,)

    def compute(keys: list[Any]) -> Sequence[Array]:
        with unmonitored():
            parts: Sequence[Array] = get(cull(graph, keys)[0], keys)
        return parts

    return in_parallel(compute, blocks, most=math.inf)


def _on_cluster(arrays: list[Any], client: Any) -> Iterator[Sequence[Array]]:
    """`_in_threads` for the workers of a `distributed.Client`."""
    import dask

    blocks = list(zip(*(array.to_delayed(optimize_graph=False).ravel() for array in arrays), strict=True))
    for window in batches(len(blocks), _BLOCKS_PER_THREAD * max(sum(client.nthreads().values()), 1)):
        yield from dask.compute(*blocks[window], scheduler=client)


def _computed(data: Any, along: Sequence[Any], scheduler: Any) -> Iterator[tuple[Any, ...]]:
    """Blocks of the frames ``data``, each with its part of every array ``along`` (frames,) that is not None."""
    if isinstance(data, np.ndarray):
        for part in batches(len(data), CHUNK_BYTES / max(data[:1].nbytes, 1)):
            yield data[part], *(None if item is None else item[part] for item in along)
        return
    import dask.array

    arrays = [data.rechunk(dict.fromkeys((1, 2, 3), -1))]
    arrays += [dask.array.asarray(item).rechunk(data.chunks[:1]) for item in along if item is not None]
    for frames, *parts in _on_cluster(arrays, scheduler) if scheduler else _in_threads(arrays):
        yield frames, *(None if item is None else parts.pop(0) for item in along)


def _with_slices(data: Any, along: Sequence[Any], stage: str, scheduler: Any) -> Iterator[Any]:
    done = 0
    for frames, *others in _computed(data, along, scheduler):
        yield slice(done, done + len(frames)), frames, *others
        done += len(frames)
        report(stage, done, len(data))


def frame_blocks(image: Image, stage: str, scheduler: Any = None) -> Iterator[tuple[slice, Array, Array | None]]:
    """Yield blocks of frames: their slice in the series, their values (frames, z, y, x) and their residuals.

    Progress is reported as ``stage``. A lazy series is computed on ``scheduler``, a `distributed.Client`, or else in
    threads.
    """
    return _with_slices(image.data, [image.residual], stage, scheduler)


def finite_rows(frames: Array) -> Array:
    """``frames`` (B, z, y, x) as (B, voxels) in single precision, with 0 for what is not finite."""
    return np.nan_to_num(np.asarray(frames, np.float32).reshape(len(frames), -1), posinf=0, neginf=0)


def _records(image: Image) -> Any:
    """The records of the image's evidence; None if it has none, or if their shape is wrong, as after cutting frames."""
    evidence = image.evidence
    if evidence is None or not evidence.fits(image.data.shape):
        return None
    return evidence.records if image.is_lazy else np.asarray(evidence.records)


def examined_blocks(
    image: Image, stage: str, scheduler: Any = None
) -> Iterator[tuple[slice, Array, Array | None, Array | None]]:
    """`frame_blocks` with the records of the image's evidence, which come from the same pass over a lazy series."""
    return _with_slices(image.data, [image.residual, _records(image)], stage, scheduler)


def examined_frame(image: Image, index: int) -> tuple[Array, Array | None]:
    """The frame ``index`` as (1, z, y, x), and its record (1,) of evidence if there is any."""
    # A lazy series would solve a single frame apart from the block that its record comes from.
    start = max(min(index, len(image.data) - 2), 0)
    pair, records = slice(start, start + 2), _records(image)
    parts = list(_computed(image.data[pair], [None if records is None else records[pair]], None))
    frames, records = (None if items[0] is None else np.concatenate(items) for items in zip(*parts, strict=True))
    assert frames is not None
    return frames[[index - start]], None if records is None else records[[index - start]]
