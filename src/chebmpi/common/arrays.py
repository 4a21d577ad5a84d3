"""The array type of the package, and helpers that belong to no one stage."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Linux's allocator hands freed arrays back to the system until it has seen a larger one freed, and each new temporary
# is then paged in afresh, which takes longer than the arithmetic on it. This is about the largest size that it learns.
np.empty(31 * 2**20, np.uint8)


def batches(count: int, size: float) -> Iterator[slice]:
    """Cut ``range(count)`` into slices of at most ``size`` items, and of at least one."""
    step = max(int(size), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def runs(values: Array) -> list[slice]:
    """Slices of ``values`` (n,) over which the integers rise by one."""
    edges = [0, *(np.flatnonzero(np.diff(values) != 1) + 1).tolist(), len(values)]
    return [slice(start, stop) for start, stop in pairwise(edges) if stop > start]


def row_dots(first: Array, second: Array) -> Array:
    """Inner product of each item of two real batches (B, ...), as (B,)."""
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(second), -1))


def row_norms(batch: Array) -> Array:
    """Euclidean norm of each item of a real batch (B, ...), as (B,)."""
    return np.sqrt(row_dots(batch, batch))


def per_item(values: Array, batch: Array) -> Array:
    """Shape ``values`` (B,) so that it broadcasts against ``batch`` (B, ...)."""
    return values.reshape(-1, *[1] * (batch.ndim - 1))


def divide(numerator: Array | float, denominator: Array | float) -> Array:
    """Quotient that is 0 where the denominator is 0."""
    zero = np.asarray(denominator) == 0
    if not zero.any():
        return np.asarray(numerator / np.asarray(denominator))
    return np.where(zero, 0, numerator / np.where(zero, 1, denominator))


def clip_negative(batch: Array) -> Array:
    """Set the negative values of ``batch`` (B, ...) to zero, in place. Against a number, NumPy is four times slower."""
    return np.maximum(batch, np.zeros(batch.shape[1:], batch.dtype), out=batch)


def along_axes(array: Array, matrices: Sequence[Array | None]) -> Array:
    """Apply one matrix (new, old) to each of the last axes of ``array``; None leaves an axis alone."""
    for axis, matrix in enumerate(matrices, start=array.ndim - len(matrices)):
        if matrix is None:
            continue
        shape = array.shape
        if axis == array.ndim - 1:
            array = array.reshape(-1, shape[axis]) @ matrix.T
        else:
            array = matrix @ array.reshape(-1, shape[axis], math.prod(shape[axis + 1 :]))
        array = array.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])
    return array
