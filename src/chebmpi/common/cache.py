"""Results of stages, kept by all that they depend on."""

import stat
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from chebmpi.common.runtime import report

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")

#: Results kept per stage: more make going back and forth between settings free, and hold more operators in memory.
_KEPT = 4


@dataclass(frozen=True, eq=False)
class Stage(Generic[Key, Result]):
    """A step from a ``Key``, which is all that it depends on, to a ``Result``. Progress reports show its ``name``.

    Keys may hold earlier stages' results themselves, which compare by identity. A stage ``holds_model`` if its key or
    its result keeps an operator alive. Scripts compare the names in `StageCache.computed`, so a small step that only
    ever runs along with another stage ``is_minor``, and is not counted.
    """

    name: str
    holds_model: bool = False
    is_minor: bool = False


class StageCache:
    """The last few results of each stage. ``computed`` counts the runs of each, by name."""

    def __init__(self) -> None:
        self.computed: Counter[str] = Counter()
        self._stages: dict[Stage[Any, Any], dict[Hashable, Any]] = {}

    def get(self, stage: Stage[Key, Result], key: Key, compute: Callable[[], Result]) -> Result:
        """The result for ``key``, computed if it is not there."""
        entries = self._stages.setdefault(stage, {})
        if key not in entries:
            report(stage.name.capitalize(), 0, 1)
            entries[key] = compute()
            self.computed.update([] if stage.is_minor else [stage.name])
        result: Result = entries.pop(key)
        entries[key] = result
        if len(entries) > _KEPT:
            del entries[next(iter(entries))]
        return result

    def forget_models(self) -> None:
        """Drop all results that keep an operator alive."""
        self._stages = {stage: entries for stage, entries in self._stages.items() if not stage.holds_model}

    def share(self, stage: Stage[Any, Any], owner: "StageCache") -> None:
        """Keep the results of ``stage`` in ``owner``, where other caches may find them."""
        self._stages[stage] = owner._stages.setdefault(stage, {})


class FileState(NamedTuple):
    """What the file system says of a file. ``touched_ns`` also moves when a program sets the file's date back."""

    path: Path
    size: int
    modified_ns: int
    touched_ns: int


FileStamp = tuple[FileState, ...]


def file_stamp(*paths: Path) -> FileStamp:
    """A key that changes when one of these files is written to. What is missing or no file is left out."""
    states = []
    for path in paths:
        with suppress(OSError):
            if stat.S_ISREG((status := path.stat()).st_mode):
                states.append(FileState(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return tuple(states)
