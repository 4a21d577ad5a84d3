"""Operators that take long to build, kept in the user's cache folder for later processes.

An entry is one ``.npz`` file of plain arrays, with checksums and no pickles. Its name is a hash of the builder, all
its arguments and the package's own source, so nothing stale is ever found. Entries appear by renaming, so two
processes cannot see each other's halves. Whatever goes wrong with the folder only costs the time to compute again.
"""

import functools
import hashlib
import json
import os
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import platformdirs
import scipy

from chebmpi.common.arrays import Array
from chebmpi.common.plain_data import PACKAGES, outline, restored
from chebmpi.common.runtime import memory_limit_gb

Result = TypeVar("Result")

FOLDER_VARIABLE, LIMIT_VARIABLE = "CHEBMPI_CACHE", "CHEBMPI_CACHE_GB"
#: Room for a few dozen volumes' operators.
_DEFAULT_LIMIT_GB = 2.0
#: What takes fewer seconds is computed again, rather than push other entries out.
_WORTH_KEEPING = 0.05
#: A half-written entry of this age in seconds was left by a process that died.
_ABANDONED = 3600


def cache_folder() -> Path:
    """The folder of the disk cache: that in CHEBMPI_CACHE, or else the user's cache folder."""
    return Path(os.environ.get(FOLDER_VARIABLE) or platformdirs.user_cache_dir("chebmpi", appauthor=False))


def _limit() -> float:
    with suppress(KeyError, ValueError):
        return float(os.environ[LIMIT_VARIABLE]) * 1e9
    return _DEFAULT_LIMIT_GB * 1e9


@functools.cache
def _source_digest() -> bytes:
    """A hash of the source code that decides a cached result, and of the versions of NumPy and SciPy."""
    package, digest = Path(__file__).parents[1], hashlib.sha256(f"{np.__version__} {scipy.__version__}".encode())
    for folder in PACKAGES:
        for path in sorted((package / folder).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


def _entry_path(build: Callable[..., object], arguments: tuple[object, ...]) -> Path:
    arrays: list[Array] = []
    # The limit decides what is refused, and a refusal must not depend on what ran before.
    key = outline((build.__module__, build.__qualname__, arguments, memory_limit_gb()), arrays)
    digest = hashlib.sha256(_source_digest() + json.dumps(key).encode())
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return cache_folder() / "operators" / f"{digest.hexdigest()}.npz"


def _load(path: Path) -> Any:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as entry:
            name, count, node = json.loads(entry["outline"].tobytes())
            value = restored(node, [entry[f"arr_{index}"] for index in range(count)])
    except Exception:  # Damage can show as almost any error of zipfile or NumPy, and the cure is the same.
        return None
    with suppress(OSError):
        os.utime(path)  # Its time says when it was last used.
    return value if name == path.name else None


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


def _store(path: Path, value: object) -> None:
    arrays: list[Array] = []
    node, partial = outline(value, arrays), path.with_name(f"{uuid.uuid4().hex}.partial")
    if sum(array.nbytes for array in arrays) > _limit() / 2:
        return
    text = np.frombuffer(json.dumps([path.name, len(arrays), node]).encode(), np.uint8)
    with suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as stream:
                np.savez(stream, *arrays, outline=text)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        _make_room(path.parent, _limit())


def kept_on_disk(build: Callable[..., Result], *arguments: object) -> Result:
    """``build(*arguments)``, from the disk cache if it is there. The result must depend on the arguments alone.

    It is stored only if the arguments and the result can be written as an `outline`.
    """
    path = None
    with suppress(TypeError):
        path = _entry_path(build, arguments) if _limit() > 0 else None
    if path is None:
        return build(*arguments)
    result: Result | None = _load(path)
    if result is None:
        start, result = time.perf_counter(), build(*arguments)
        if time.perf_counter() - start > _WORTH_KEEPING:
            with suppress(TypeError):
                _store(path, result)
    return result
