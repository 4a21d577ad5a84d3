"""A scan while it is recorded: its newest frame on the canvas, and the growing curves of the regions."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from qtpy.QtCore import QTimer

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.image import Image
from chebmpi.data.scan import Scan
from chebmpi.figures.curves import Curves, draw_curves, renew_curves
from chebmpi.pipeline.choice import for_measuring
from chebmpi.plugin.parts.dialogs import ask_folder, ask_path, button, guarded
from chebmpi.plugin.parts.forms import row
from chebmpi.plugin.parts.jobs import notify, one_shot_timer
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.parts.verdict import OPEN, Verdict
from chebmpi.plugin.state.layers import IMAGE, KEY, contrast_layers
from chebmpi.plugin.state.regions import region_set
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.plugin.widgets.drawing import RegionTools
from chebmpi.settings import Settings
from chebmpi.simulation.bolus import bolus_scan
from chebmpi.workflows.live.feeds import finished_already, replayed
from chebmpi.workflows.live.folder import appearing_scans, is_study_folder
from chebmpi.workflows.live.following import Watcher, finished_series, record, record_file
from chebmpi.workflows.live.history import History
from chebmpi.workflows.study.parts import RegionSet
from chebmpi.workflows.study.table import measure_member

_POLL_MILLISECONDS = 10
#: A plot takes as long to draw as several frames, which must wait for it.
_SECONDS_PER_PLOT = 1.0
#: The colours leave this room above a new peak, since a change of their limits is slow too.
_HEADROOM = 1.15

_Recordings = Callable[[Settings, Watcher], Iterable[Scan | ChebMPIError]]


@dataclass
class _Newest:
    """What the job has for the window, which takes each when it has the time; and the ``regions`` in return."""

    regions: list[RegionSet]
    image: Image | None = None
    curves: Curves | None = None
    note: Notice | None = None
    history: History = field(default_factory=History)
    measured_at: float = -np.inf

    def add(self, image: Image) -> None:
        """Take the newest image, and now and then measure the curves. This runs in the job's thread."""
        self.image, self.note = image, None
        self.history.add(image)
        if time.monotonic() > self.measured_at + _SECONDS_PER_PLOT and len((series := self.history.series()).data) > 1:
            self.curves, self.measured_at = measure_member(series, np.eye(4), self.regions).curves(), time.monotonic()


def _in_folder(
    folder: Path, known: set[Path | None], settings: Settings, watcher: Watcher
) -> Iterator[Scan | ChebMPIError]:
    """The scans that appear in ``folder``, apart from those that are ``known`` and have ended."""
    for path, recorded in appearing_scans(folder, settings, watcher):
        if path.absolute() not in known or not finished_already(path):
            try:
                yield recorded()
            except ChebMPIError as error:
                yield error


class FollowWidget(StageWidget):
    """Follows with the study's settings, made quantitative. A scan that has ended joins the study."""

    def build(self) -> None:
        self._watcher, self._newest = Watcher(), _Newest([])
        self._shown: Image | None = None
        self._plotted: Curves | None = None
        self._judged: Notices | None = None
        self._top, self._has_layer = 0.0, False
        tooltip = "Follow a running Bruker scan, or a folder in which new scans will appear."
        self.folder_button = button("Follow folder…", tooltip, self._choose_folder)
        self.file_button = button("Follow file…", "Follow an MDF file while it is being written.", self._choose_file)
        self.sample_button = button("Replay sample", "Replay a simulated bolus at the scanner's frame rate.", self.run)
        self.stop_button = button("Stop", "Stop following, and keep the frames so far.", self._stop)
        self._starts = row(self.folder_button, self.file_button, self.sample_button)
        self.verdict, self.plot = Verdict(lambda _: None), Plot(self.workbench.viewer, 190)
        self.tools = RegionTools(self, self._note_edit)
        self._timer, self._edit_timer = QTimer(self.native), one_shot_timer(self.native, guarded(self._take_regions))
        self._timer.timeout.connect(guarded(self._poll))
        self.job.cancel_button.native.hide()  # Stop keeps the frames, and Cancel would not.
        self.add(self._starts, self.stop_button, self.verdict, self.tools.row, self.plot, self.status)
        self._show_buttons()

    def _show_buttons(self) -> None:
        self._starts.native.setVisible(not self.job.busy)
        self.stop_button.native.setVisible(self.job.busy)
        self.stop_button.enabled = not self._watcher.stop.is_set()

    def _choose_folder(self) -> None:
        if folder := ask_folder(self, "Follow a Bruker scan, or a study's folder"):
            self.follow(folder)

    def _choose_file(self) -> None:
        if path := ask_path(self, "Follow an MDF file", "MDF (*.mdf *.h5)"):
            self.follow(path)

    def follow(self, path: Path) -> None:
        """Follow a scan, or those scans of a folder that the study lacks."""
        if is_study_folder(path):
            self._start(path.name, partial(_in_folder, path, {opened.path for opened in self.workbench.scans}))
        else:
            self._start(path.name, lambda settings, watcher: [record_file(path, settings, watcher)])

    def run(self) -> None:
        """Replay the sample."""
        self._start("simulated bolus", lambda settings, watcher: [record(replayed(bolus_scan()), settings, watcher)])

    def _start(self, name: str, recordings: _Recordings) -> None:
        settings, newest = for_measuring(self.workbench.study.settings), _Newest([])
        watcher = Watcher(newest.add, partial(setattr, newest, "note"))

        def finished() -> Iterator[tuple[Scan, Image] | ChebMPIError]:
            for scan in recordings(settings, watcher):
                newest.image, newest.history = None, History()
                try:
                    yield scan if isinstance(scan, ChebMPIError) else (scan, finished_series(scan, settings))
                except ChebMPIError as error:
                    yield error

        self._watcher, self._newest, self._plotted = watcher, newest, None
        self._name(name)
        self.workbench.select(None)
        self._take_regions()
        self.plot.plot(None)
        self._judge(())
        self.say(f"Following {name}. Method: {settings.method}.")
        self.job.stream(finished, self._take, lambda: None)
        self._timer.start(_POLL_MILLISECONDS)
        self._show_buttons()

    def _name(self, name: str) -> None:
        if name != self.workbench.followed:
            self.workbench.followed = name
            self.workbench.touch()

    def _stop(self) -> None:
        self._watcher.stop.set()
        self._show_buttons()

    def _note_edit(self) -> None:
        """napari also reports an edit when another layer changes, so the regions are read only now and then."""
        if not self._edit_timer.isActive():
            self._edit_timer.start(round(500 * _SECONDS_PER_PLOT))

    def _take_regions(self) -> None:
        self.tools.follow()
        sets = map(region_set, self.tools.layers)
        self._newest.regions = [regions for regions in sets if regions.shapes or regions.labels]

    def _poll(self) -> None:
        newest = self._newest
        if not self.job.busy:
            self._timer.stop()
            self._name("")
            self._remove_layers()
            self._show_buttons()
        elif (image := newest.image) and image is not self._shown:
            self._show_image(image)
        elif (curves := newest.curves) and curves is not self._plotted:
            self._show_curves(curves)
        elif newest.note:
            self._judge((newest.note,))

    def _judge(self, notices: Notices, has_image: bool = False) -> None:
        if has_image and (notices != self._judged or self.verdict.level == OPEN):
            self.verdict.judge(notices, "The latest frames passed the checks", "these images")
        elif not has_image and (notices != self._judged or self.verdict.level != OPEN):
            self.verdict.show(OPEN, "Waiting for frames with tracer…", notices)
        self._judged = notices

    def _show_image(self, image: Image) -> None:
        """The colours reach up to the highest value so far, so that a bolus is seen to come and to go."""
        workbench, peak = self.workbench, max(float(contrast.data.max()) for contrast in image.contrasts)
        new, old = contrast_layers(image, f"live · {image.scan_name}"), workbench.layers(None, IMAGE)
        is_alike = self._shown and (self._shown.grid, self._shown.unit) == (image.grid, image.unit)
        if is_alike and len(old) == len(new) and peak <= self._top:
            by_role = {layer.metadata[KEY].role: layer for layer in old}
            for item in new:
                workbench.appearance.overwrite(item, by_role[item[1]["metadata"][KEY].role])
        else:
            self._top = max(_HEADROOM * peak, self._top if is_alike else 0)
            limits = {"contrast_limits": (0, self._top or 1)}
            if not self._has_layer:
                workbench.select(None)
            layers = [(data, keywords | limits, kind) for data, keywords, kind in new]
            workbench.show(None, IMAGE, layers, focus=not self._has_layer)
        self._shown, self._has_layer = image, True
        self._name(image.scan_name or workbench.followed)
        self.job.bar.hide()  # Each of its steps would cost a frame.
        self._judge(image.warnings, has_image=True)

    def _show_curves(self, curves: Curves) -> None:
        before, self._plotted = self._plotted, curves

        def paint(figure: Figure) -> None:
            draw_curves(figure.subplots(), self._plotted or curves)

        if before and (before.names, before.label) == (curves.names, curves.label):
            renew_curves(self.plot.figure.axes[0], curves)
            self.plot.draw_idle()
        else:
            self.plot.plot(paint)
        self.say(f"At {curves.times[-1]:.1f} s. Until the scan ends, the curves hold only the displayed frames.")

    def _remove_layers(self) -> None:
        self.workbench.scene.remove(self.workbench.layers(None, IMAGE))
        self._top, self._has_layer = 0.0, False
        self.job.bar.show()

    def _take(self, result: tuple[Scan, Image] | ChebMPIError) -> None:
        self._remove_layers()
        if isinstance(result, ChebMPIError):
            notify(result)
            return
        (scan, image), workbench = result, self.workbench
        opened = workbench.add_scan(scan)
        opened.scan, opened.outcome = scan, None  # It may have been opened while it was shorter.
        opened.release()
        workbench.give(opened, image.settings or opened.settings)
        workbench.show_image(opened, image)
        workbench.select(opened)
        self.verdict.judge(image.warnings, "The checks found nothing wrong", "this series")
        self.say(f"{opened.name} has ended. Its {len(image.data)} images are ready under Measure and Export.")
