"""The reader that the manifest names."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from napari.layers import Layer
from napari.utils.notifications import show_error
from qtpy.QtCore import QEventLoop
from qtpy.QtWidgets import QApplication

from chebmpi.common.errors import Cancelled, ChebMPIError
from chebmpi.common.notices import has_code
from chebmpi.common.runtime import memory_limit
from chebmpi.data.labels import are_whole
from chebmpi.data.scan import Scan
from chebmpi.io.exchange.nifti import MOST_LABEL, read_nifti
from chebmpi.io.exchange.ome_tiff import has_record
from chebmpi.io.formats import file_format
from chebmpi.io.labels import LABEL_UNITS, labels_in
from chebmpi.io.mdf.images import read_images
from chebmpi.io.opening import contents, open_image, open_scan
from chebmpi.io.suffixes import HDF5, format_suffix
from chebmpi.io.summary import list_scans
from chebmpi.plugin.parts.waiting import in_event_loop, wait_for
from chebmpi.plugin.state.anatomy import label_layers, nifti_layers
from chebmpi.plugin.state.layers import STORED, LayerData, image_layer, inert
from chebmpi.plugin.state.opened_scan import OpenedScan, matrix_layers
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.settings import Settings

PLUGIN = "napari-chebmpi"
DOCK = "Workbench"
#: How a reader tells napari that there is nothing to add.
_NO_LAYERS = [(None,)]
#: napari offers every folder and waits for the answer, so only this many levels are searched: year, study and scan.
_FOLDER_DEPTH = 3


def _name(path: Path) -> str:
    return path.name[: len(path.name) - len(format_suffix(path))]


@dataclass
class Opening:
    """What one request opens: its ``layers``, its ``problems``, and the scans that opened but were ``refused`` c̃.

    The scans of a folder are only ``listed``, for the user to choose from.
    """

    settings: Settings
    layers: list[LayerData] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    refused: list[OpenedScan] = field(default_factory=list)
    listed: dict[Path, dict[str, str]] = field(default_factory=dict)
    stage: str | None = None

    def add_scan(self, scan: Scan) -> None:
        """c̃ of every frame, or a system matrix."""
        if scan.calibration:
            self.layers += matrix_layers(scan)
            self.stage = "Matrix"
            return
        settings, opened = self.settings, OpenedScan.of(scan, self.settings)
        self.stage = "Reconstruct"
        try:
            self.layers += opened.blurred_layers(
                settings.replace(frames="all") if settings.frames == "mean" else settings
            )
        except ChebMPIError as error:
            self._note(error, scan.path)
            self.refused.append(opened)

    def add_path(self, path: Path) -> None:
        """Whatever ``path`` holds."""
        kinds, kind = contents(path), file_format(path)
        try:
            if path.is_dir() and not kinds:
                self._add_folder(path)
            elif kind == "nifti":
                self.layers += nifti_layers(read_nifti(path), _name(path))
            elif kind == "tiff":
                self._add_tiff(path)
            else:
                self._add_mdf(path, kinds)
        except ChebMPIError as error:
            self._note(error, path)

    def _add_tiff(self, path: Path) -> None:
        image = open_image(path)
        is_mask = has_code(image.warnings, "stale-record") and are_whole(image.data) and image.data.max() <= MOST_LABEL
        if is_mask or image.unit in LABEL_UNITS.values():
            self.layers += label_layers(labels_in(image), _name(path))
        else:
            self.layers.append(image_layer(image, _name(path), STORED))

    def _add_mdf(self, path: Path, kinds: set[str]) -> None:
        images = read_images(path) if "image" in kinds else []
        for image in images:
            name = f"{path.stem} {image.contrast}" if len(images) > 1 else path.stem
            self.layers.append(image_layer(image, name, STORED))
            self.stage = self.stage or "Measure"
        if kinds != {"image"}:
            self.add_scan(open_scan(path))

    def _add_folder(self, path: Path) -> None:
        if not (listed := list_scans(path)):
            raise ChebMPIError(
                f"{path}: this folder holds no scans. To open saved images, choose the files themselves."
            )
        self.listed |= listed
        self.stage = "Scan"

    def _note(self, error: ChebMPIError, path: Path | None) -> None:
        """A notification shows only its start, and a whole path would fill that."""
        self.problems.append(inert(str(error).replace(f"{path}: ", f"{path.name}: ", 1) if path else error))


def _present(opening: Opening, workbench: Workbench) -> None:
    """The dock opens with a scan, so that the image, or the setting that it lacks, is one click away."""
    for opened in opening.refused:
        workbench.select(opened)
    if opening.listed:
        workbench.folder = opening.listed
        workbench.listed.emit()
    needs_scan_tab = bool(opening.stage and not opening.layers)
    if needs_scan_tab or (opening.stage and not any(widget.is_docked for widget in workbench.widgets)):
        dock = workbench.viewer.window.add_plugin_dock_widget(PLUGIN, DOCK)[1]
        dock.open_stage("Scan" if needs_scan_tab else opening.stage)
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
    if opening.problems and not opening.layers and not in_event_loop():
        raise ChebMPIError(" ".join(opening.problems))
    for problem in opening.problems:
        show_error(problem)
    return opening.layers or _NO_LAYERS


def open_in(workbench: Workbench, paths: list[Path]) -> None:
    """As if ``paths`` had been dropped on the viewer."""
    for layer in read(list(map(str, paths))):
        if layer[0] is not None:
            workbench.viewer.add_layer(Layer.create(*layer))


def _holds_data(folder: Path, depth: int) -> bool:
    with suppress(OSError):
        items = [item for item in folder.iterdir() if item.is_dir() or format_suffix(item) in HDF5]
        return any(map(contents, items)) or (depth > 1 and any(_holds_data(item, depth - 1) for item in items))
    return False


def _is_ours(path: Path) -> bool:
    if file_format(path) == "tiff":
        return has_record(path)
    return bool(contents(path)) or (path.is_dir() and _holds_data(path, _FOLDER_DEPTH))


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[Any]] | None:
    """`read` for MPI data, folders of it and NIfTI, and None for other HDF5 files, TIFF files and folders."""
    return read if any(map(_is_ours, _paths(path))) else None
