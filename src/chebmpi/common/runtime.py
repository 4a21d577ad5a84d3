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
    """What a ``progress`` callback is called with. The callback may raise `Cancelled` to stop the work.

    Attributes:
        stage: What is being done, in words for a progress bar. The wording may change between releases.
        done: The steps of this stage that are finished.
        total: The most steps that the stage takes. A solver that converges stops sooner.

    Examples:
        >>> import chebmpi
        >>> steps = []
        >>> image = chebmpi.reconstruct(chebmpi.sample_path("letter"), progress=steps.append)
        >>> len(steps) > 0 and all(0 <= step.done <= step.total for step in steps)
        True
    """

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
    """Send no progress from this block. It is for worker threads, from which a callback does not expect calls."""
    token = _callback.set(None)
    try:
        yield
    finally:
        _callback.reset(token)


def report(stage: str, done: int, total: int) -> None:
    """Send a `Progress` to the callback of the enclosing `monitor`, if any. That may raise `Cancelled`."""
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
    """The memory limit of the enclosing `memory_limit` block, or the default, in GB."""
    return _limit_gb.get()


def require_memory(size: float, what: str) -> None:
    """Refuse an allocation of ``size`` bytes for ``what`` before it is made."""
    if size > _limit_gb.get() * 1e9:
        raise ChebMPIError(
            f"{what} needs {size / 1e9:.3g} GB, above the memory limit of {_limit_gb.get():g} GB. "
            "Use fewer pixels or frames, or raise the setting memory_limit_gb (--memory-limit-gb)."
        )
