"""The hidden file in which an output grows. Its name says who writes it, so that a later run can clear it safely."""

import functools
import hashlib
import os
import platform
import re
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

#: Earlier releases named no writer.
_NAME = re.compile(r"\.(?:(\w{12})-(\d{1,9})-)?[0-9a-f]{32}\.partial(\..*)?")
#: Seconds without a change after which a file counts as abandoned, if its writer cannot be asked. Less would clear
#: the disk sooner, and might take the file of a suspended job.
_ABANDONED = 7 * 24 * 3600
#: Windows deletes no open file, so this need only cover the moment between closing and renaming one.
_ABANDONED_ON_WINDOWS = 10


@functools.cache
def _computer() -> str:
    """The same for all processes that see each other's ids: not for two containers, nor two hosts of one name."""
    marks = [platform.node()]
    with suppress(OSError):
        marks += [str(Path("/proc/self/ns/pid").readlink()), Path("/proc/sys/kernel/random/boot_id").read_text("ascii")]
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:12]


def temporary_beside(path: Path) -> Path:
    """A new name. Libraries choose the format by the suffix, so it ends as ``path`` does, also in .ome.tif."""
    suffix = "".join(path.suffixes[-2:])[-20:]
    return path.with_name(f".{_computer()}-{os.getpid()}-{uuid.uuid4().hex}.partial{suffix}")


def _is_abandoned(path: Path) -> bool:
    if not (name := _NAME.fullmatch(path.name)):
        return False
    is_local, age = name[1] == _computer(), time.time() - path.stat().st_mtime
    if is_local and sys.platform != "win32":  # On Windows, os.kill would end the process.
        try:
            os.kill(int(name[2]), 0)
        except ProcessLookupError:
            return True
        return False
    return age > (_ABANDONED_ON_WINDOWS if is_local else _ABANDONED)


def clear_abandoned(folder: Path) -> None:
    """Delete the temporary files that killed runs have left in ``folder``."""
    with suppress(OSError):  # A folder may be writable and yet not be listed.
        for path in folder.glob(".*.partial*"):
            with suppress(OSError):
                if _is_abandoned(path):
                    path.unlink()
