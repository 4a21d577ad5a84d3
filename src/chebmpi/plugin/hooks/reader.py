"""The reader that the manifest names."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from napari.utils.notifications import show_error
from qtpy.QtCore import QEventLoop
from qtpy.QtWidgets import QApplication

from chebmpi.common.errors import Cancelled, ChebMPIError
from chebmpi.common.runtime import memory_limit
from chebmpi.data.scan import Scan
from chebmpi.io.images import read_images
from chebmpi.io.opening import contents, open_scan
from chebmpi.plugin.parts.waiting import in_event_loop, wait_for
from chebmpi.plugin.state.layers import LayerData, image_layer, inert
from chebmpi.plugin.state.opened_scan import STORED, OpenedScan, matrix_layers
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.settings import Settings

PLUGIN = "napari-chebmpi"
DOCK = "Workbench"
#: How a reader tells napari that there is nothing to add.
_NO_LAYERS = [(None,)]


@dataclass
class Opening:
    """What one request opens: its ``layers``, its ``problems``, and the scans that opened but were ``refused`` c̃."""

    settings: Settings
    layers: list[LayerData] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    refused: list[OpenedScan] = field(default_factory=list)
    has_scan: bool = False

    def add_scan(self, scan: Scan) -> None:
        """c̃ of every frame, or a system matrix."""
        if scan.calibration:
            self.layers += matrix_layers(scan)
            return
        settings, opened = self.settings, OpenedScan.of(scan, self.settings)
        self.has_scan = True
        try:
            self.layers += opened.blurred_layers(
                settings.replace(frames="all") if settings.frames == "mean" else settings
            )
        except ChebMPIError as error:
            self._note(error, scan.path)
            self.refused.append(opened)

    def add_path(self, path: Path) -> None:
        """The images and the scan in ``path``."""
        kinds = contents(path)
        try:
            images = read_images(path) if "image" in kinds else []
            for channel, image in enumerate(images, start=1):
                self.layers.append(
                    image_layer(image, f"{path.stem} {channel}" if len(images) > 1 else path.stem, STORED)
                )
            if kinds != {"image"}:
                self.add_scan(open_scan(path))
        except ChebMPIError as error:
            self._note(error, path)

    def _note(self, error: ChebMPIError, path: Path | None) -> None:
        """A notification shows only its start, and a whole path would fill that."""
        self.problems.append(inert(str(error).replace(f"{path}: ", f"{path.name}: ", 1) if path else error))


def _present(opening: Opening, workbench: Workbench) -> None:
    """The dock opens with a scan, so that the image, or the setting that it lacks, is one click away."""
    for opened in opening.refused:
        workbench.select(opened)
    if opening.has_scan and not any(widget.is_docked for widget in workbench.widgets):
        dock = workbench.viewer.window.add_plugin_dock_widget(PLUGIN, DOCK)[1]
        if not opening.layers:
            dock.open_stage("Scan")
        # Notifications are placed by the canvas's size, so the dock must take its room before any is shown.
        QApplication.processEvents(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)


def open_with(title: str, fill: Callable[[Opening], None]) -> Opening:
    """Run ``fill`` off the main thread. The viewer in front gives the settings and gets the dock."""
    workbench = Workbench.in_front()
    opening = Opening(workbench.settings_for_new_scan() if workbench else Settings())

    def work() -> None:
        with memory_limit(opening.settings.memory_limit_gb):
            fill(opening)

    wait_for(title, work)
    if workbench:
        _present(opening, workbench)
    return opening


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(item) for item in (path if isinstance(path, list) else [path])]


def read(path: str | list[str]) -> list[Any]:
    """The layers of each path. Problems become notifications; a script that gets no layer gets an exception."""
    paths = _paths(path)

    def fill(opening: Opening) -> None:
        for item in paths:
            opening.add_path(item)

    try:
        opening = open_with(f"Opening {paths[0].name if len(paths) == 1 else f'{len(paths)} files'}", fill)
    except Cancelled:
        return _NO_LAYERS
    # After a drop, napari would bury an exception's message under advice to install another plugin.
    if not opening.layers and not in_event_loop():
        raise ChebMPIError(" ".join(opening.problems))
    for problem in opening.problems:
        show_error(problem)
    return opening.layers or _NO_LAYERS


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[Any]] | None:
    """`read` for MPI data, and None for other HDF5 files and folders."""
    return read if any(map(contents, _paths(path))) else None
