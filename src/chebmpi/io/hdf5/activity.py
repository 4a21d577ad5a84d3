"""Whether another program is writing an HDF5 file, found without taking a lock.

A scanner that reopens its file fails if a reader holds HDF5's lock just then. So files are read without one, and what
was read counts only if no writer was at work meanwhile.
"""

import errno
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from chebmpi.common.errors import ChebMPIError

#: Seconds without a change after which a writer is taken to rest. More catch a slower one, and delay a fresh file.
REST = 1.0
_OPEN_FOR_WRITING, _SINGLE_WRITER = 1, 4


class BeingWritten(ChebMPIError):
    """A file cannot be read now, but may be later."""

    @classmethod
    def of(cls, path: Path) -> "BeingWritten":
        """The refusal of ``path``."""
        return cls(f"{path}: cannot be read, because another program is writing it.")


def _superblock(path: Path) -> tuple[int, bool]:
    """The status flags of an HDF5 file, and whether it has grown beyond what it records. Other files have neither."""
    with suppress(OSError), path.open("rb") as stream:
        if (block := stream.read(52).ljust(52, b"\0")).startswith(b"\x89HDF"):
            version = block[8]
            flags, end = {0: (20, 40), 1: (20, 44)}.get(version, (11, 28))
            known = _OPEN_FOR_WRITING | (_SINGLE_WRITER if version >= 3 else 0)
            return block[flags] & known, int.from_bytes(block[end : end + 8], "little") < stream.seek(0, 2)
    return 0, False


def has_single_writer(path: Path) -> bool:
    """Whether a program has the file open in HDF5's single-writer mode, in which others may read it meanwhile."""
    return bool(_superblock(path)[0] & _SINGLE_WRITER)


def is_marked_open(path: Path) -> bool:
    """Whether the file says that it is open for writing. Old libraries left that mark, so it proves nothing."""
    return bool(_superblock(path)[0])


def is_unclosed(path: Path) -> bool:
    """Whether the file has a single writer, or is marked as open and has grown beyond what it records."""
    flags, has_grown = _superblock(path)
    return bool(flags & _SINGLE_WRITER or (flags and has_grown))


def _is_locked(path: Path) -> bool:
    """Whether another process is seen to hold a writer's lock. Asking takes none."""
    with suppress(OSError):  # Linux shows the locks on its own disks only in this list.
        entry = rf"FLOCK +\w+ +WRITE +(?!{os.getpid()} )\S+ \w+:\w+:{path.stat().st_ino} "
        if re.search(entry, Path("/proc/locks").read_text(encoding="ascii")):
            return True
    if hasattr(os, "lockf"):
        with path.open("rb") as stream:
            try:
                os.lockf(stream.fileno(), os.F_TEST, 0)
            except OSError as error:  # Any other error says that a share has no locks.
                return error.errno in (errno.EACCES, errno.EAGAIN)
    return False


def seconds_since_change(path: Path) -> float:
    """By the file's own date, so a share's clock can make it wrong."""
    return time.time() - path.stat().st_mtime


def _state(path: Path) -> tuple[int, ...]:
    """The status flags, and then whatever else must not change during a read."""
    status, (flags, _) = path.stat(), _superblock(path)
    return (flags,) if flags & _SINGLE_WRITER else (flags, status.st_ino, status.st_size, status.st_mtime_ns)


@contextmanager
def undisturbed(path: Path) -> Iterator[None]:
    """Raise `BeingWritten` unless the file is at rest throughout the block, or in single-writer mode."""
    before = _state(path)

    def check() -> None:
        if _state(path) != before:
            raise BeingWritten.of(path) from None

    if before[0] == _OPEN_FOR_WRITING:
        if _is_locked(path):
            raise BeingWritten.of(path)
        # The mark is left from a crash or an old library, or its writer's lock cannot be seen from here.
        for _ in range(20):
            if abs(seconds_since_change(path)) < REST:
                time.sleep(REST / 20)
                check()
    try:
        yield
    except Exception:  # What is half written looks like any kind of damage.
        check()
        raise
    check()
