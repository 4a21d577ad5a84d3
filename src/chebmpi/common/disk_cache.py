"""Arrays that take long to compute, kept in the user's cache folder for later processes.

An entry is one ``.npz`` file of plain arrays, with checksums and no pickles. Its name is a hash of the function, all
its arguments and the package's own source, so nothing stale is ever found. Entries appear by renaming, so two
processes cannot see each other's halves. Whatever goes wrong with the folder only costs the time to compute again.
"""

import dataclasses
import functools
import hashlib
import os
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, ParamSpec

import numpy as np
import platformdirs

from chebmpi.common.arrays import Array

Arguments = ParamSpec("Arguments")
Arrays = dict[str, Array]

FOLDER_VARIABLE, LIMIT_VARIABLE = "CHEBMPI_CACHE", "CHEBMPI_CACHE_GB"
#: Room for a few dozen volumes' operators.
_DEFAULT_LIMIT_GB = 2.0
#: What takes fewer seconds is computed again, rather than push other entries out.
_WORTH_KEEPING = 0.05
#: A half-written entry of this age in seconds was left by a process that died.
_ABANDONED = 3600


def cache_folder() -> Path:
    """Where the package keeps what it can make again."""
    return Path(os.environ.get(FOLDER_VARIABLE) or platformdirs.user_cache_dir("chebmpi", appauthor=False))


def _limit() -> float:
    with suppress(KeyError, ValueError):
        return float(os.environ[LIMIT_VARIABLE]) * 1e9
    return _DEFAULT_LIMIT_GB * 1e9


@functools.cache
def _source_digest() -> bytes:
    """Of the packages whose code decides an entry. It changes with every version, and between them."""
    package, digest = Path(__file__).parents[1], hashlib.sha256(np.__version__.encode())
    for folder in ("common", "settings", "physics", "operators", "signal", "models"):
        for path in sorted((package / folder).glob("*.py*")):
            digest.update(path.read_bytes())
    return digest.digest()


def _feed(digest: Any, value: Any) -> None:
    """Add ``value`` to ``digest`` so that equal values add the same in every process, and others do not."""
    digest.update(f"<{type(value).__name__}>".encode())
    if isinstance(value, np.ndarray):
        digest.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
    elif dataclasses.is_dataclass(value):
        _feed(digest, [getattr(value, field.name) for field in dataclasses.fields(value)])
    elif isinstance(value, dict) or hasattr(value, "model_dump"):
        _feed(digest, sorted(dict(value).items()))
    elif isinstance(value, list | tuple):
        digest.update(str(len(value)).encode())
        for item in value:
            _feed(digest, item)
    elif value is None or isinstance(value, str | int | float | complex | np.generic):
        digest.update(repr(value).encode())
    else:
        raise TypeError(f"a {type(value).__name__} cannot be part of a key")


def _load(path: Path) -> Arrays | None:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as entry:
            arrays = {name: entry[name] for name in entry.files}
    except Exception:  # Damage can show as almost any error of zipfile or NumPy, and the cure is the same.
        return None
    if arrays.pop("names", np.zeros(0)).tolist() != [path.stem, *arrays]:
        return None
    with suppress(OSError):
        path.touch()  # Its time says when it was last used.
    return arrays


def _make_room(folder: Path, room: float) -> None:
    """Remove the entries that were used longest ago, until the rest fit into ``room`` bytes."""
    entries = []
    for path in (*folder.glob("*.npz"), *folder.glob("*.partial")):
        with suppress(OSError):
            entries.append((path.stat().st_mtime, path.stat().st_size, path))
    for used, size, path in sorted(entries, reverse=True):
        room -= size
        if time.time() - used > _ABANDONED if path.suffix == ".partial" else room < 0:
            with suppress(OSError):
                path.unlink()


def _store(path: Path, arrays: Arrays) -> None:
    partial, size = path.with_name(f"{uuid.uuid4().hex}.partial"), sum(array.nbytes for array in arrays.values())
    if size > _limit() / 2:
        return
    with suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as stream:
                np.savez(stream, allow_pickle=False, names=np.array([path.stem, *arrays]), **arrays)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        _make_room(path.parent, _limit())


def kept_on_disk(function: Callable[Arguments, Arrays]) -> Callable[Arguments, Arrays]:
    """For a function of its arguments alone, which are arrays, numbers, text, and frozen records of those."""

    @functools.wraps(function)
    def cached(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Arrays:
        if not _limit() > 0:
            return function(*arguments, **keywords)
        digest = hashlib.sha256(_source_digest())
        _feed(digest, (function.__module__, function.__qualname__, arguments, keywords))
        path = cache_folder() / "operators" / f"{digest.hexdigest()}.npz"
        if (arrays := _load(path)) is None:
            start = time.perf_counter()
            arrays = function(*arguments, **keywords)
            if time.perf_counter() - start > _WORTH_KEEPING:
                _store(path, arrays)
        return arrays

    return cached
