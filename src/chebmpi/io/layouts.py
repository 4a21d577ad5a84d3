"""Frame sources for the ways in which MDF and Bruker files lay out their data."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array, batches, runs
from chebmpi.common.cache import FileStamp, file_stamp
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import CHUNK_BYTES, require_memory
from chebmpi.io.hdf5.reading import Hdf5, as_number, from_pairs, open_hdf5


def read_frames(
    file: Any, dtype: np.dtype[Any], shape: tuple[int, ...], frames: slice, periods: slice, offset: int = 0
) -> Array:
    """Read some frames and periods of ``shape`` (frames, periods, ...), which an open file holds from ``offset`` on.

    It uses no memory map, which would crash the process if the file shrank.
    """
    rows, chosen = range(shape[0])[frames], range(shape[1])[periods]
    block = np.empty((len(rows), len(chosen), *shape[2:]), dtype)
    for row, part in zip(rows, [block] if len(chosen) == shape[1] else block, strict=False):
        file.seek(offset + (row * shape[1] + chosen.start) * math.prod(shape[2:]) * dtype.itemsize)
        if file.readinto(part.data) < part.nbytes:
            raise EOFError("the file has shrunk since it was opened")
    return block


@dataclass(frozen=True)
class PlainValues:
    """Where a dataset (frames, periods, ...) lies as plain numbers in its file, as long as that keeps its ``stamp``.

    HDF5 takes longer to open a file than to read a block of it, and serves only one thread at a time.
    """

    stamp: FileStamp
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, file: Hdf5, name: str) -> "PlainValues | None":
        """None if only HDF5 can read the dataset ``name``."""
        dataset, offset = file.dataset(name), file.plain_offset(name)
        return None if offset is None else cls(file_stamp(file.path.absolute()), offset, dataset.dtype, dataset.shape)

    def read(self, path: Path, frames: slice, periods: slice) -> Array | None:
        """None if the file has changed or cannot be read; HDF5 then finds the values, or the reason."""
        if file_stamp(path) != self.stamp:
            return None
        with suppress(OSError, EOFError), path.open("rb") as file:
            block = read_frames(file, self.dtype, self.shape, frames, periods, self.offset)
            return block if file_stamp(path) == self.stamp else None
        return None


@dataclass(frozen=True)
class Hdf5Source:
    """A dataset whose ``axes`` are named in order: n frames, j periods, c channels, k samples or bins, r real/imag.

    An axis of length 1 may be absent. Samples in the order njck may also be known as ``plain`` values.
    """

    path: Path
    name: str
    axes: str
    plain: PlainValues | None = field(default=None, compare=False)

    def read(self, frames: slice, periods: slice, columns: Array | None) -> Array:
        if self.plain and columns is None and (block := self.plain.read(self.path, frames, periods)) is not None:
            return block
        parts = [slice(None)] if columns is None else [slice(columns[r][0], columns[r][-1] + 1) for r in runs(columns)]
        with open_hdf5(self.path) as file:
            dataset = file.dataset(self.name)
            pieces = [
                dataset[tuple({"n": frames, "j": periods, "k": part}.get(axis, slice(None)) for axis in self.axes)]
                for part in parts
            ]
        values = as_number(pieces[0] if len(pieces) == 1 else np.concatenate(pieces, self.axes.index("k")))
        absent = "".join(axis for axis in "njc" if axis not in self.axes)
        axes = absent + self.axes
        values = values[(None,) * len(absent)].transpose([axes.index(axis) for axis in "njckr" if axis in axes])
        return from_pairs(values) if "r" in axes else values


@dataclass(frozen=True)
class SparseSource:
    """A system matrix stored as its ``kept`` largest cosine coefficients over ``shape``, then background frames."""

    values: Hdf5Source
    indices: Hdf5Source
    shape: tuple[int, ...]
    kept: int
    transform: int
    bin_count: int
    channels: int

    def read(self, frames: slice, periods: slice, columns: Array | None) -> Array:
        from scipy.fft import idctn

        columns = np.arange(self.bin_count) if columns is None else columns
        voxels = math.prod(self.shape)
        axes = [axis for axis, size in enumerate(self.shape) if size > 1]
        pieces = []
        for part in batches(len(columns), CHUNK_BYTES / (16 * voxels * self.channels)):
            stored = self.values.read(slice(None), periods, columns[part])
            indices = self.indices.read(slice(None), periods, columns[part]).astype(int) - 1
            if indices.min() < 0 or indices.max() >= voxels:
                raise ChebMPIError(f"{self.values.path}: subsamplingIndices must count from 1 to {voxels}.")
            require_memory(32 * voxels * stored[0].size, f"{self.values.path}: the decompressed system matrix")
            full = np.zeros((voxels, *stored.shape[1:]), np.complex64)
            np.put_along_axis(full, indices, stored[: self.kept], axis=0)
            restored = idctn(full.reshape(*self.shape, -1), self.transform, axes=axes, norm="ortho")
            pieces.append(np.concatenate([restored.reshape(full.shape), stored[self.kept :]])[frames].copy())
        return np.concatenate(pieces, axis=-1)


def _map(path: Path, dtype: str, shape: tuple[int, ...]) -> Array:
    try:
        return np.memmap(path, dtype, "r", shape=shape)
    except (OSError, ValueError) as error:
        raise ChebMPIError(f"{path}: cannot be read ({error}).") from None


@dataclass(frozen=True)
class RawSource:
    """A headerless file of ``shape`` (frames, periods, channels, sub-periods, samples). Sub-periods are averaged."""

    path: Path
    dtype: str
    shape: tuple[int, ...]

    def read(self, frames: slice, periods: slice, columns: Array | None) -> Array:
        try:
            with self.path.open("rb") as file:
                block = read_frames(file, np.dtype(self.dtype), self.shape, frames, periods)
        except (OSError, EOFError) as error:
            raise ChebMPIError(f"{self.path}: cannot be read ({error}).") from None
        values = block[..., 0, :] if self.shape[3] == 1 else block.mean(axis=3)
        return values if columns is None else values[..., columns]


@dataclass(frozen=True)
class ProcessedSource:
    """Headerless spectra (channels, bins, frames), continued from file to file. Every ``stride``-th bin is read."""

    files: tuple[tuple[Path, tuple[int, ...]], ...]
    stride: int

    def read(self, frames: slice, periods: slice, columns: Array | None) -> Array:
        pieces, first = [], 0
        for path, shape in self.files:
            part = _map(path, "<c16", shape)[
                :, :: self.stride, max(frames.start - first, 0) : max(frames.stop - first, 0)
            ]
            pieces.append(np.array(part if columns is None else part[:, columns]) / self.stride)
            first += shape[2]
        return np.moveaxis(np.concatenate(pieces, axis=2), 2, 0)[:, None]
