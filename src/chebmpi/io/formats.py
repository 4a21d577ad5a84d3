"""The format of a file, by its first bytes. The name counts only where those say nothing, as in a damaged file."""

import gzip
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO, Literal, cast

import h5py

from chebmpi.io.suffixes import NIFTI, TIFF, format_suffix

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def unpacked(path: Path) -> IO[bytes]:
    """The file opened for reading, through gzip if it is packed."""
    with path.open("rb") as stream:
        is_packed = stream.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if is_packed else path.open("rb")


def nifti_version(path: Path) -> int | None:
    """1 or 2, or None for any other file."""
    with suppress(OSError, EOFError, zlib.error), unpacked(path) as stream:
        head = stream.read(348)
        return 1 if head[344:347] == b"n+1" else 2 if head[4:7] == b"n+2" else None
    return None


def file_format(path: Path) -> Literal["hdf5", "nifti", "tiff"] | None:
    """None for any other file, and for a folder."""
    if path.is_dir():
        return None
    with suppress(OSError):
        if path.is_file():
            if h5py.is_hdf5(path):
                return "hdf5"
            if nifti_version(path):
                return "nifti"
            with path.open("rb") as stream:
                if stream.read(4) in _TIFF_MARKS:
                    return "tiff"
    suffix = format_suffix(path)
    return "nifti" if suffix in NIFTI else "tiff" if suffix in TIFF else None
