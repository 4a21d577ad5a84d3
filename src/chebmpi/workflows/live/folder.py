"""Following a study's folder, in which scans appear one after another."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import report
from chebmpi.data.scan import Scan
from chebmpi.io.opening import contents, find_scans, stamp_of
from chebmpi.settings import Settings
from chebmpi.workflows.live.following import Watcher, record_file

#: Seconds without a new scan that end the following of a folder: time enough to change the animal.
IDLE_IN_FOLDER = 900.0
_POLL = 0.5
#: A scanner writes one scan at a time, so a scan that has a newer one beside it gets only this many seconds.
_IDLE_BESIDE_NEWER = 2.0


def is_study_folder(path: Path) -> bool:
    """Whether scans may appear in ``path``, which is not itself the beginning of one."""
    return path.is_dir() and "scan" not in contents(path)


def _changed(path: Path) -> int:
    with suppress(OSError):
        return max((file.modified_ns for file in stamp_of(path)), default=0)
    return 0


def record_folder(
    folder: Path, settings: Settings, watcher: Watcher, is_wanted: Callable[[Path], bool]
) -> Iterator[tuple[Path, Scan | ChebMPIError]]:
    """Yield each wanted scan in or below ``folder`` when it has ended, the oldest first, or why it gave no frames."""
    seen = {path.resolve() for path in settings.input_paths()}
    last_scan = time.monotonic()
    while not watcher.stop.is_set() and time.monotonic() - last_scan < (watcher.idle_s or IDLE_IN_FOLDER):
        report("Waiting for a scan", 0, 0)
        new = sorted((path for path in find_scans(folder) if path.resolve() not in seen), key=_changed)
        if not new:
            watcher.stop.wait(_POLL)
            continue
        seen.add(new[0].resolve())
        if is_wanted(new[0]):
            try:
                own = replace(watcher, idle_s=_IDLE_BESIDE_NEWER) if len(new) > 1 else watcher
                result: Scan | ChebMPIError = record_file(new[0], settings, own)
            except ChebMPIError as error:
                result = error
            yield new[0], result
            last_scan = time.monotonic()
