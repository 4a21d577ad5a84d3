"""Reading text, and writing files without ever losing one."""

import codecs
import errno
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import require_memory
from chebmpi.io.temporary import clear_abandoned, temporary_beside

PathLike = str | os.PathLike[str]
Supersedes = Callable[[Path], bool]

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
#: Windows' errors for replacing a file that is open elsewhere: access denied, sharing violation and lock violation.
_HELD_OPEN = (5, 32, 33)
#: A virus scanner or an indexer lets go of a file within these seconds, and a spreadsheet does not.
_RETRY_PAUSES = (0.05, 0.2, 0.75)
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(path: PathLike) -> Path:
    """``path`` with a leading ~ expanded. Unlike pathlib, this takes ~backup.mdf for the file name that it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def existing_file(path: PathLike) -> Path:
    """``path`` if it is a regular file; otherwise a refusal."""
    path = as_path(path)
    if not path.is_file():
        raise ChebMPIError(f"{path}: {'this is not a file' if path.exists() else 'there is no such file'}.")
    return path


def decode(raw: bytes) -> str:
    """Text in the encoding that its byte-order mark names, or else UTF-8, or else Latin-1."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    raw = raw.removeprefix(codecs.BOM_UTF8)
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def read_text(path: PathLike) -> str:
    """A text file, decoded, with plain line ends and spaces."""
    path = existing_file(path)
    require_memory(20 * path.stat().st_size, f"The text file {path}")
    try:
        text = decode(path.read_bytes())
    except OSError as error:
        raise ChebMPIError(f"{path}: cannot be read ({error.strerror}).") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def check_output(
    path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), supersedes: Supersedes | None = None
) -> Path:
    """Refuse an output that is an input, lies in an input folder or may be a scan, and without ``overwrite`` any file.

    Only a writer of scans gives ``supersedes``, which says whether it can replace a scan with no measurement lost.
    """
    from chebmpi.io.protection import why_protected  # It opens files with the readers that rest on this module.

    path = as_path(path)
    if path.is_dir():
        raise ChebMPIError(f"{path}: this is a folder; name a file to write.")
    if not path.parent.is_dir():
        raise ChebMPIError(f"{path}: the folder {path.parent} does not exist.")
    if not os.path.lexists(path):
        return path
    for source in (as_path(item) for item in inputs):
        inside = source.is_dir() and path.resolve().is_relative_to(source.resolve()) and path.suffix != ".mdf"
        if inside or (source.exists() and path.exists() and path.samefile(source)):
            raise ChebMPIError(f"{path}: this is an input, and inputs are never overwritten.")
    if (reason := why_protected(path)) and not (supersedes and supersedes(path)):
        advice = "Choose another name, or delete the file yourself"
        raise ChebMPIError(f"{path}: this file {reason}, and scans are never overwritten. {advice}.")
    if not overwrite:
        raise ChebMPIError(f"{path}: the file exists. Choose another name, or pass --overwrite (overwrite=True).")
    return path


def system_error(error: BaseException | None) -> int | None:
    """The ``errno`` behind ``error``, also where HDF5 only quotes it or another error followed from it."""
    while error is not None and not isinstance(error, ChebMPIError):
        if isinstance(error, OSError) and error.errno:
            return error.errno
        if quoted := re.search(r"errno = ([1-9]\d*)", str(error)):
            return int(quoted[1])
        error = error.__context__
    return None


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL):  # Some shares cannot.
                raise


def _replace(path: Path, temporary: Path) -> None:
    for pause in _RETRY_PAUSES:
        try:
            temporary.replace(path)
            return
        except OSError as error:
            if getattr(error, "winerror", None) not in _HELD_OPEN:
                raise
        time.sleep(pause)
    raise ChebMPIError(f"{path}: cannot be replaced, since it is read-only or open in another program. Close it there.")


@contextmanager
def atomic_output(
    path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), supersedes: Supersedes | None = None
) -> Iterator[Path]:
    """A temporary path that replaces ``path`` once the block has finished, if `check_output` allows it.

    Every output of the package is written through this, which is what keeps measured data safe.
    """
    inputs = list(inputs)
    path = check_output(path, overwrite, inputs, supersedes)
    clear_abandoned(path.parent)
    temporary = temporary_beside(path)
    try:
        with temporary.open("xb"):  # While it is open, no other run on Windows can clear it.
            yield temporary
            _flush(temporary)
        _replace(check_output(path, overwrite, inputs, supersedes), temporary)
    except Exception as error:  # A library whose write has failed may raise anything while it cleans up.
        number = system_error(error)
        if number is None and not isinstance(error, OSError):
            raise
        cause = os.strerror(number) if number else str(error)
        advice = " The disk is full: free some space, or write elsewhere." if number in _DISK_FULL else ""
        raise ChebMPIError(f"{path}: cannot be written ({cause}).{advice}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()
