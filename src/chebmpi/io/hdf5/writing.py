"""Creating HDF5 files so that a full disk, or a share without locks, ends in a plain refusal."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import h5py

from chebmpi.io.files import PathLike, Supersedes, atomic_output
from chebmpi.io.suffixes import HDF5, require_suffix


class _QuietStream(io.FileIO):
    """Keeps a failure to itself. HDF5 cannot close a file whose writes fail, and then crashes the process at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        remaining = whole = memoryview(data).cast("B")
        try:
            while remaining and self.failure is None:
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self.failure = error.with_traceback(None)  # The frame would keep a view of memory that HDF5 frees.
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


class Hdf5Output(h5py.File):
    """A new HDF5 file. It takes no lock, which nobody needs on a file with a temporary name."""

    def __init__(self, stream: _QuietStream) -> None:
        super().__init__(stream, "w")
        self._stream = stream

    def check(self) -> None:
        """Raise the error of a write that has failed. Long writers call this between blocks, to stop early."""
        if self._stream.failure:
            raise self._stream.failure


@contextmanager
def create_hdf5(
    path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), supersedes: Supersedes | None = None
) -> Iterator[Hdf5Output]:
    """An empty HDF5 file that takes the place of ``path`` once the block has finished and all of it is on the disk."""
    require_suffix(path, HDF5, "an HDF5 file")
    with atomic_output(path, overwrite, inputs, supersedes) as temporary, _QuietStream(temporary, "w+") as stream:
        try:
            with Hdf5Output(stream) as file:
                yield file
        except Exception:
            if stream.failure is None:  # Otherwise this only follows from what was not written.
                raise
        if stream.failure:
            raise stream.failure
