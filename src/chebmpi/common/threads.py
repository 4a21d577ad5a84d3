"""One rule for threads: matrix products run on one, and work goes parallel by blocks of frames or by processes.

The threads of a BLAS library spin while they wait for each other. As soon as one of them must share its core, with
another process, another block or the window, each of our many small products waits for a turn of the scheduler.
"""

import contextvars
import functools
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from chebmpi.common.runtime import unmonitored

Item = TypeVar("Item")
Result = TypeVar("Result")
#: Threads of `in_parallel`. More hold more pieces in memory, and gain little, since files are read one at a time.
_MOST_WORKERS = 4
_is_worker = contextvars.ContextVar("is_worker", default=False)

#: Who sets one of these has chosen the number of threads, and keeps it.
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "OMP_NUM_THREADS")


def limit_accelerate() -> None:
    """For a process of our own, before NumPy is loaded. threadpoolctl cannot reach Apple's BLAS, but this can."""
    if not any(map(os.environ.get, THREAD_VARIABLES)):
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")


@functools.cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  # SciPy brings a library of its own, and only loaded ones are found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _for_the_process(change: Callable[[], object]) -> None:
    """Make ``change`` from a thread that then ends.

    threadpoolctl lets no other thread undo a limit while the one that set it lives. This also spares the libraries
    that have a limit for each thread.
    """
    thread = threading.Thread(target=change)
    thread.start()
    thread.join()


class _ProcessLimit:
    """OpenBLAS has one limit for all threads, so the first to need it sets it, and the last restores what was."""

    def __init__(self) -> None:
        self._lock, self._limit, self._holders = threading.Lock(), ExitStack(), 0

    @contextmanager
    def held(self, libraries: Any) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                _for_the_process(lambda: self._limit.callback(libraries.limit(limits=1).restore_original_limits))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    _for_the_process(self._limit.close)


_process_limit = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For a block, or as a decorator, wherever work enters the package. Blocks may nest, and overlap in threads."""
    if any(map(os.environ.get, THREAD_VARIABLES)):
        yield
        return
    libraries = _blas_libraries()
    with _process_limit.held(libraries), libraries.limit(limits=1):  # MKL has a limit for each thread.
        yield


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], most: float = _MOST_WORKERS
) -> Iterator[Result]:
    """`map` on at ``most`` so many threads, in order, and never far ahead of its reader.

    Progress is for that reader to report. Inside such a thread it is a plain `map`, since the cores are taken.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    remaining, workers = iter(items), 1 if _is_worker.get() else int(min(cores, most))
    first = list(itertools.islice(remaining, 2))
    if len(first) < 2 or workers == 1:
        yield from map(function, itertools.chain(first, remaining))
        return

    def run(item: Item) -> Result:
        _is_worker.set(True)
        with unmonitored():
            return function(item)

    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in itertools.chain(first, remaining):
            pending.append(pool.submit(contextvars.copy_context().run, run, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
