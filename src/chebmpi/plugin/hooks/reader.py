"""The reader that the manifest names."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari.layers import Layer
from napari.utils.notifications import show_error
from qtpy.QtCore import QEventLoop, QTimer
from qtpy.QtWidgets import QApplication

from chebmpi.common.errors import Cancelled, ChebMPIError
from chebmpi.common.runtime import memory_limit
from chebmpi.io.exchange import nifti
from chebmpi.io.exchange.ome_tiff import has_record
from chebmpi.io.formats import file_format
from chebmpi.io.opening import contents
from chebmpi.io.suffixes import HDF5, NIFTI, format_suffix
from chebmpi.plugin.hooks.closing import may_close_study
from chebmpi.plugin.hooks.opening import Opening
from chebmpi.plugin.parts.dialogs import remember_folder
from chebmpi.plugin.parts.jobs import one_shot_timer
from chebmpi.plugin.parts.notices import announce
from chebmpi.plugin.parts.waiting import in_event_loop, wait_for
from chebmpi.plugin.state.layers import inert
from chebmpi.plugin.state.snapshot import close_study, has_unsaved_work, state_text
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.workflows.study.file import is_study
from chebmpi.workflows.study.study import Study

PLUGIN = "napari-chebmpi"
DOCK = "Workbench"
#: How a reader tells napari that there is nothing to add.
_NO_LAYERS = [(None,)]
#: napari offers every folder and waits for the answer, so only this many levels are searched: year, study and scan.
_FOLDER_DEPTH = 3


def _take_study(opening: Opening, study: Study, workbench: Workbench) -> None:
    if opening.file:
        if not may_close_study(workbench):
            raise Cancelled
        close_study(workbench)
        absent = opening.context.absent
        workbench.study = replace(study, members=(), regions=(), anatomies=tuple(absent))
        workbench.file, workbench.appearance.display = opening.file, study.display
        opening.problems += [inert(error) for placed, error in absent.items() if placed.path.exists()]
    elif not workbench.scans:
        workbench.study = replace(workbench.study, settings=study.settings)
    workbench.study = replace(workbench.study, folder=workbench.study.folder or study.folder)


def _present(opening: Opening, workbench: Workbench) -> None:
    """The dock opens with a scan, so that its verdict, or the setting that it lacks, is in view."""
    is_no_work = opening.file or not (workbench.file or has_unsaved_work(workbench))
    if opening.study:
        _take_study(opening, opening.study, workbench)
    workbench.add_opened(opening.scans)
    has_dock = any(widget.is_docked for widget in workbench.widgets)
    if opening.stage and (opening.study or opening.stage == "Scan" or not has_dock):
        dock = workbench.viewer.window.add_plugin_dock_widget(PLUGIN, DOCK)[1]
        dock.open_stage("Measure" if opening.context.regions else opening.stage)
        # Notifications are placed by the canvas's size, so the dock must take its room before any is shown.
        QApplication.processEvents(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
        if opening.file or all(opened.is_saved for opened in opening.scans):
            QTimer.singleShot(0, dock.study_bar.run)
    if is_no_work:
        _count_as_saved(workbench, len(opening.layers))
    if opening.study:
        announce((opening.file or opening.study.folder or Path()).name, list(opening.study.warnings))


def _count_as_saved(workbench: Workbench, layers: int) -> None:
    """Note the study's text as saved as soon as napari has added this many ``layers``, or has given up on them."""
    viewer, count = workbench.viewer, len(workbench.viewer.layers) + layers

    def note(event: Any = None) -> None:
        if event is None or len(viewer.layers) >= count:
            timer.stop()
            viewer.layers.events.inserted.disconnect(note)
            workbench.saved_text = state_text(workbench)

    timer = one_shot_timer(workbench.window, note)
    viewer.layers.events.inserted.connect(note, position="last")
    timer.start(0)


def open_with(title: str, fill: Callable[[Opening], None]) -> Opening:
    """Run ``fill`` off the main thread. The viewer in front gives the settings and gets the dock."""
    workbench = Workbench.in_front()
    study = workbench.study if workbench else Study()
    opening = Opening(study.settings, study.folder, workbench.scans if workbench else [])

    def work() -> None:
        with memory_limit(opening.settings.memory_limit_gb):
            fill(opening)
            opening.finish()

    wait_for(title, work)
    if workbench:
        _present(opening, workbench)
    return opening


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(item) for item in (path if isinstance(path, list) else [path])]


def read(path: str | list[str]) -> list[Any]:
    """The layers of each path. Problems become notifications; a script that gets no layer gets an exception."""
    paths = _paths(path)
    remember_folder(paths[0] if paths[0].is_dir() and not contents(paths[0]) else paths[0].parent)

    def fill(opening: Opening) -> None:
        for item in paths:
            opening.add_path(item)

    try:
        opening = open_with(f"Opening {paths[0].name if len(paths) == 1 else f'{len(paths)} files'}", fill)
    except Cancelled:
        return _NO_LAYERS
    # After a drop, napari would bury an exception's message under advice to install another plugin.
    if opening.problems and not (opening.layers or opening.study or in_event_loop()):
        raise ChebMPIError(" ".join(opening.problems))
    for problem in opening.problems:
        show_error(problem)
    return opening.layers or _NO_LAYERS


def open_in(workbench: Workbench, paths: list[Path]) -> None:
    """Open ``paths`` as if they had been dropped on the viewer."""
    for path in paths:
        if get_reader(str(path)):
            workbench.viewer.open(path, plugin=PLUGIN)
        else:  # napari would not say why, and looks less deep into a folder.
            for layer in read(str(path)):
                if layer[0] is not None:
                    workbench.viewer.add_layer(Layer.create(*layer))


def _holds_data(folder: Path, depth: int) -> bool:
    with suppress(OSError):
        if any(format_suffix(item) in NIFTI and nifti.has_record(item) for item in folder.iterdir()):
            return True
        items = [item for item in folder.iterdir() if item.is_dir() or format_suffix(item) in HDF5]
        return any(map(contents, items)) or (depth > 1 and any(_holds_data(item, depth - 1) for item in items))
    return False


def _is_ours(path: Path) -> bool:
    if file_format(path) == "tiff":
        return has_record(path)
    if path.is_dir() and (any(map(is_study, path.glob("*.toml"))) or _holds_data(path, _FOLDER_DEPTH)):
        return True
    return bool(contents(path)) or is_study(path)


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[Any]] | None:
    """`read` for MPI data, folders of it, studies and NIfTI, and None for other files and folders."""
    return read if any(map(_is_ours, _paths(path))) else None
