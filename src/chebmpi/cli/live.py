"""``reconstruct --follow``: a scan that is still being written, or a folder in which scans appear."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from chebmpi.cli.console import say, show_rows, warn
from chebmpi.common.notices import warnings_among
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.data.scan import Scan
from chebmpi.io.summary import describe_image
from chebmpi.settings import Settings
from chebmpi.simulation.bolus import bolus_scan
from chebmpi.workflows.batch import FileResult, Writer
from chebmpi.workflows.live.feeds import replayed
from chebmpi.workflows.live.folder import appearing_scans, is_study_folder
from chebmpi.workflows.live.following import (
    DEMO_SETTINGS,
    Watcher,
    finished_series,
    record,
    record_file,
    series_settings,
)
from chebmpi.workflows.study.members import member_name
from chebmpi.workflows.study.parts import Member

_SECONDS_PER_LINE = 1.0


class LinePerSecond:
    """Prints where the tracer is, and each warning once."""

    def __init__(self) -> None:
        self._printed, self._codes = -np.inf, set[str]()

    def __call__(self, image: Image) -> None:
        warn(notice for notice in warnings_among(image.warnings) if notice.code not in self._codes)
        self._codes |= {note.code for note in image.warnings}
        if time.monotonic() - self._printed < _SECONDS_PER_LINE:
            return
        self._printed = time.monotonic()
        position = ", ".join(f"{value:.1f}" for value in image.grid.positions()[image.data.argmax()] * 1e3)
        iron = f"{image.iron_mass().sum() * 1e9:.3g} µg of iron, " if image.unit == MOMENT_UNIT else ""
        say(f"{image.frame_times()[0]:7.1f} s: {iron}peak {image.data.max():.3g} at ({position}) mm", error=True)


@contextmanager
def console_watcher(idle_s: float | None) -> Iterator[Watcher]:
    """The first Ctrl-C or SIGTERM ends the recording and lets its series be saved. A second one ends the program."""
    watcher = Watcher(LinePerSecond(), lambda note: warn([note]), idle_s=idle_s)
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.getsignal(number) for number in numbers}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def stop(*_: object) -> None:
        restore()
        watcher.stop.set()

    for number in numbers:
        signal.signal(number, stop)
    try:
        yield watcher
    finally:
        restore()


def followed(
    source: Path, output: Path, settings: Settings, idle_s: float | None, write: Writer
) -> Iterator[FileResult]:
    """Follow a scan, or those that appear in a folder, and ``write`` each one's series when it has ended."""

    def series(recorded: Callable[[], Scan], *_: object) -> Image:
        scan = recorded()
        say(f"Reconstructing all {len(scan.acquired)} frames of {scan.name}.", error=True)
        return finished_series(scan, settings)

    is_folder, names = is_study_folder(source), dict[Path, str]()
    with console_watcher(idle_s) as watcher:
        say(f"Following {'the scans in ' * is_folder}{source}. Ctrl-C ends it, and saves what has come.", error=True)
        alone = [(source, partial(record_file, source, settings, watcher))]
        for path, recorded in appearing_scans(source, settings, watcher) if is_folder else alone:
            name = names.setdefault(path, member_name(path, source, names.values()))
            target = output / f"{name}.mdf" if is_folder else output
            yield from write({Member(name, path, series_settings(settings)): target}, make=partial(series, recorded))


def replay_sample() -> None:
    """The simulated bolus at the scanner's rate, as a line each second."""
    say("Replaying a simulated bolus at the scanner's rate.")
    with console_watcher(None) as watcher:
        scan = record(replayed(bolus_scan()), DEMO_SETTINGS, watcher)
    image = finished_series(scan, DEMO_SETTINGS)
    warn(image.warnings)
    show_rows(describe_image(image).items())
