"""Keeps one core free for the window while jobs run.

The threads of a matrix product wait for each other, so if one must share its core with drawing, all run far slower.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController


class SpareCore:
    """The limit holds for the whole process, so the first job sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._libraries = ThreadpoolController().select(user_api="blas")
        self._lock, self._limit, self._jobs = threading.Lock(), ExitStack(), 0

    @contextmanager
    def kept(self) -> Iterator[None]:
        """For the length of one job. A lower limit that the user has set stays."""
        with self._lock:
            self._jobs += 1
            if self._jobs == 1:
                current = [library["num_threads"] for library in self._libraries.info()]
                self._limit.enter_context(self._libraries.limit(limits=max(min([CPU_COUNT - 1, *current]), 1)))
        try:
            yield
        finally:
            with self._lock:
                self._jobs -= 1
                if not self._jobs:
                    self._limit.close()
