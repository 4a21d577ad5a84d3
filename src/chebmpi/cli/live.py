"""``reconstruct --follow``: a scan that is still being written, or a folder in which scans appear."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from chebmpi.cli.console import say, show_rows, warn
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import warnings_among
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.data.scan import Scan
from chebmpi.io.files import check_output
from chebmpi.io.summary import describe_image
from chebmpi.pipeline.choice import for_measuring
from chebmpi.settings import Settings
from chebmpi.simulation.bolus import bolus_scan
from chebmpi.workflows.batch import Outcome, finished_image
from chebmpi.workflows.export import check_image_suffix, save_contrasts
from chebmpi.workflows.live.feeds import replayed
from chebmpi.workflows.live.folder import is_study_folder, record_folder
from chebmpi.workflows.live.following import (
    DEMO_SETTINGS,
    Watcher,
    finished_series,
    record,
    record_file,
    series_settings,
)

_SECONDS_PER_LINE = 1.0


class LinePerSecond:
    """Prints where the tracer is, and each doubt once."""

    def __init__(self) -> None:
        self._printed, self._codes = -np.inf, set[str]()

    def __call__(self, image: Image) -> None:
        warn(doubt for doubt in warnings_among(image.warnings) if doubt.code not in self._codes)
        self._codes |= {note.code for note in image.warnings}
        if time.monotonic() - self._printed < _SECONDS_PER_LINE:
            return
        self._printed = time.monotonic()
        place = ", ".join(f"{value:.1f}" for value in image.grid.positions()[image.data.argmax()] * 1e3)
        iron = f"{image.iron_mass().sum() * 1e9:.3g} µg of iron, " if image.unit == MOMENT_UNIT else ""
        say(f"{image.frame_times()[0]:7.1f} s: {iron}peak {image.data.max():.3g} at ({place}) mm", error=True)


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


def _saved(scan: Scan, output: Path, settings: Settings, overwrite: bool, inputs: tuple[Path, ...]) -> Image:
    say(f"Reconstructing all {len(scan.acquired)} frames of {scan.name}.", error=True)
    image = finished_series(scan, settings)
    return replace(
        image, notes=image.notes + save_contrasts(image.contrasts, output, overwrite=overwrite, inputs=inputs)
    )


def followed(
    source: Path,
    output: Path,
    settings: Settings,
    overwrite: bool,
    idle_s: float | None,
    inputs: tuple[Path, ...],
    insists: bool,
) -> Iterator[Outcome]:
    """Of each scan, when it has ended. Only a user who ``insists`` on the default method gets it."""
    settings = for_measuring(settings, insists)
    inputs = tuple(settings.input_paths(*inputs))

    def target(scan: Path) -> Path:
        name = scan.relative_to(source)
        return output / (name if name.suffix == ".mdf" else f"{name}.mdf")

    def is_wanted(scan: Path) -> bool:
        return overwrite or finished_image(scan, target(scan), series_settings(settings)) is None

    with console_watcher(idle_s) as watcher:
        if not is_study_folder(source):
            check_image_suffix(check_output(output, overwrite, (*inputs, source)))
            say(f"Following {source}. Ctrl-C ends it, and saves what has come.", error=True)
            recorded = record_file(source, settings, watcher)
            yield Outcome(source, output, _saved(recorded, output, settings, overwrite, inputs))
            return
        output.mkdir(parents=True, exist_ok=True)
        say(f"Following the scans in {source}. Ctrl-C ends it, and saves what has come.", error=True)
        for path, scan in record_folder(source, settings, watcher, is_wanted):
            try:
                target(path).parent.mkdir(parents=True, exist_ok=True)
                result = (
                    scan if isinstance(scan, ChebMPIError) else _saved(scan, target(path), settings, overwrite, inputs)
                )
            except ChebMPIError as error:
                result = error
            yield Outcome(path, target(path), result)


def replay_sample() -> None:
    """The simulated bolus at the scanner's rate, as a line each second."""
    say("Replaying a simulated bolus at the scanner's rate.")
    with console_watcher(None) as watcher:
        scan = record(replayed(bolus_scan()), DEMO_SETTINGS, watcher)
    image = finished_series(scan, DEMO_SETTINGS)
    warn(image.warnings)
    show_rows(describe_image(image).items())
