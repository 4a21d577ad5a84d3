"""Following a study's folder, in which scans appear one after another."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from chebmpi.common.cache import FileStamp
from chebmpi.common.runtime import report
from chebmpi.data.scan import Scan
from chebmpi.io.opening import contents, stamp_of
from chebmpi.settings import Settings
from chebmpi.workflows.live.feeds import has_begun
from chebmpi.workflows.live.following import Watcher, record_file
from chebmpi.workflows.study.animals import natural_key
from chebmpi.workflows.study.members import scans_in, why_no_object

#: Seconds without a new scan that end the following of a folder: time enough to change the animal.
IDLE_IN_FOLDER = 900.0
_POLL = 0.5
#: A scanner writes one scan at a time, so a scan that has a newer one beside it gets only this many seconds.
_IDLE_BESIDE_NEWER = 2.0


def is_study_folder(path: Path) -> bool:
    """Whether scans may appear in ``path``, which is not itself the beginning of one."""
    return path.is_dir() and "scan" not in contents(path)


def _last_change(stamp: FileStamp) -> int:
    return max((file.modified_ns for file in stamp), default=0)


def appearing_scans(folder: Path, settings: Settings, watcher: Watcher) -> Iterator[tuple[Path, Callable[[], Scan]]]:
    """Yield each scan in or below ``folder`` once it has begun, with a function that follows it to its end.

    A scan that is only prepared waits while the others go on, and one that grows after its end is yielded again.
    Those that never began are yielded last, so that their functions can give the reason.
    """
    given: dict[Path, FileStamp] = {}
    last_scan = time.monotonic()
    while not watcher.stop.is_set() and time.monotonic() - last_scan < (watcher.idle_s or IDLE_IN_FOLDER):
        report("Waiting for a scan", 0, 0)
        stamps = {path: stamp_of(path) for path in scans_in(folder, [settings])}
        changed = [path for path, stamp in stamps.items() if stamp != given.get(path) and has_begun(path)]
        given |= {path: stamps[path] for path in changed if why_no_object(path)}  # Not to be read at every look.
        begun = [path for path in changed if stamps[path] != given.get(path)]
        for path in sorted(begun, key=lambda path: natural_key(path.as_posix())):
            if watcher.stop.is_set():
                return
            has_newer = any(_last_change(stamps[other]) > _last_change(stamp_of(path)) for other in begun)
            own = replace(watcher, idle_s=_IDLE_BESIDE_NEWER) if has_newer else watcher
            given[path] = stamp_of(path)
            yield path, partial(_recorded, path, settings, own, given)
            last_scan = time.monotonic()
        if not begun:
            watcher.stop.wait(_POLL)
    for path in scans_in(folder, [settings]):
        if path not in given and not why_no_object(path):
            yield path, partial(record_file, path, settings, replace(watcher, idle_s=0))


def _recorded(path: Path, settings: Settings, watcher: Watcher, given: dict[Path, FileStamp]) -> Scan:
    scan = record_file(path, settings, watcher)
    given[path] = scan.stamp
    return scan
