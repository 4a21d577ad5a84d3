"""Progress reports and the memory limit, which follow a computation without being passed down it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from chebmpi.common.errors import ChebMPIError

DEFAULT_MEMORY_LIMIT_GB = 4.0
#: Size in bytes of the pieces in which large arrays are read and processed.
CHUNK_BYTES = 16e6


@dataclass(frozen=True)
class Progress:
    """Step ``done`` of at most ``total`` in the named stage."""

    stage: str
    done: int
    total: int


ProgressCallback = Callable[[Progress], object]

_callback: ContextVar[ProgressCallback | None] = ContextVar("callback", default=None)
_limit_gb: ContextVar[float] = ContextVar("limit_gb", default=DEFAULT_MEMORY_LIMIT_GB)


@contextmanager
def monitor(callback: ProgressCallback | None) -> Iterator[None]:
    """Send the progress of all work in this block to ``callback``, which may raise `Cancelled`."""
    token = _callback.set(callback or _callback.get())
    try:
        yield
    finally:
        _callback.reset(token)


@contextmanager
def unmonitored() -> Iterator[None]:
    """For work in another thread, from which a caller's callback does not expect to be called."""
    token = _callback.set(None)
    try:
        yield
    finally:
        _callback.reset(token)


def report(stage: str, done: int, total: int) -> None:
    """Tell the current monitor, if any; this is also where work can be cancelled."""
    if callback := _callback.get():
        callback(Progress(stage, done, total))


@contextmanager
def memory_limit(gigabytes: float | None) -> Iterator[None]:
    """Make `require_memory` use this limit inside the block; None keeps the current one."""
    token = _limit_gb.set(gigabytes or _limit_gb.get())
    try:
        yield
    finally:
        _limit_gb.reset(token)


def memory_limit_gb() -> float:
    """The limit that holds now."""
    return _limit_gb.get()


def require_memory(size: float, what: str) -> None:
    """Refuse an allocation of ``size`` bytes for ``what`` before it is made."""
    if size > _limit_gb.get() * 1e9:
        raise ChebMPIError(
            f"{what} needs {size / 1e9:.3g} GB, above the memory limit of {_limit_gb.get():g} GB. "
            "Ask for less, or raise the setting memory_limit_gb (--memory-limit-gb)."
        )
