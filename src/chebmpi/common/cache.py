"""Results of stages, kept by all that they depend on."""

from collections import Counter
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

from chebmpi.common.runtime import report

Result = TypeVar("Result")

#: Results kept per stage: more make going back and forth between settings free, and hold more operators in memory.
_KEPT = 4


class StageCache:
    """The last few results of each stage. ``computed`` counts the runs of each.

    Keys may hold earlier stages' results themselves, which compare by identity.
    """

    def __init__(self) -> None:
        self.computed: Counter[str] = Counter()
        self._stages: dict[str, dict[Hashable, Any]] = {}

    def get(self, stage: str, key: Hashable, compute: Callable[[], Result]) -> Result:
        """The result for ``key``, computed if it is not there."""
        entries = self._stages.setdefault(stage, {})
        if key not in entries:
            report(stage.capitalize(), 0, 1)
            entries[key] = compute()
            self.computed[stage] += 1
        result: Result = entries.pop(key)
        entries[key] = result
        if len(entries) > _KEPT:
            del entries[next(iter(entries))]
        return result

    def forget(self, *stages: str) -> None:
        """Drop all results of these stages."""
        for stage in stages:
            self._stages.pop(stage, None)

    def share(self, stage: str, owner: "StageCache") -> None:
        """Keep the results of ``stage`` in ``owner``, where other caches may find them."""
        self._stages[stage] = owner._stages.setdefault(stage, {})


def file_stamp(*paths: Path | None) -> Hashable:
    """A key that changes when one of the files does."""
    return tuple((path, path.stat().st_mtime_ns, path.stat().st_size) for path in paths if path and path.exists())
