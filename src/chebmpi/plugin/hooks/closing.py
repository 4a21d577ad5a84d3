"""Saving the study, the mark of unsaved work, and the offer to save it before it would be lost."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from napari.utils.notifications import show_info, show_warning
from psygnal import Signal
from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QMessageBox, QOpenGLWidget

from chebmpi.common.errors import Cancelled, ChebMPIError
from chebmpi.plugin.hooks.writer import with_suffix
from chebmpi.plugin.parts.dialogs import ask_path
from chebmpi.plugin.parts.jobs import notify, one_shot_timer
from chebmpi.plugin.parts.waiting import wait_for
from chebmpi.plugin.state.layers import inert
from chebmpi.plugin.state.snapshot import has_unsaved_work, state_text, study_of
from chebmpi.plugin.state.workbench import Workbench

_TITLE_MARK = " * study not saved"
#: Comparing a large study with its saved text takes a moment, so that waits until the user pauses.
_PAUSE_MILLISECONDS = 400


def save_study(workbench: Workbench) -> bool:
    """Ask for a file and write the study to it. Returns False if the user cancels."""
    study = study_of(workbench, only_files=True)
    if not (study.members or study.regions or study.anatomies):
        raise ChebMPIError("There is nothing to save yet. Drop a scan or a folder of scans on napari.")
    folder = study.folder or (study.members[0].path.parent if study.members else Path())
    path = ask_path(workbench.window, "Save the study", "Study (*.toml)", workbench.file or folder / "study.toml")
    if path is None:
        return False
    target = with_suffix(path, ".toml")
    wait_for(f"Saving {target.name}", lambda: study.save(target, overwrite=target == path))
    workbench.file, workbench.saved_text = target, state_text(workbench)
    workbench.touch()
    if simulated := ", ".join(opened.name for opened in workbench.scans if not opened.path):
        advice = "To keep a simulated scan, press Save scan under More > Simulate."
        show_warning(inert(f"Saved {target.name}, but without the scans that have no file: {simulated}. {advice}"))
    else:
        show_info(inert(f"Saved {target.name}"))
    return True


def may_close_study(workbench: Workbench) -> bool:
    """Offer to save unsaved work. Returns False if the user cancels, or if saving fails."""
    if not has_unsaved_work(workbench):
        return True
    buttons = QMessageBox.StandardButton
    question = "The study has changes that are not saved, such as regions or settings. Save them before closing it?"
    choices = buttons.Save | buttons.Discard | buttons.Cancel
    answer = QMessageBox.question(workbench.window, "ChebMPI", question, choices, buttons.Save)
    try:
        return save_study(workbench) if answer == buttons.Save else bool(answer == buttons.Discard)
    except Cancelled:
        return False
    except ChebMPIError as error:
        notify(error)
        return False


class WorkGuard(QObject):
    """Marks unsaved work in the window's title, and offers to save it when the user closes the window.

    It belongs to the window, so it stays when the dock is closed. ``marked`` carries each change of ``is_marked``.
    """

    marked = Signal(bool)

    def __init__(self, workbench: Workbench) -> None:
        super().__init__(workbench.window)
        self._workbench, self._window, self.is_marked = workbench, workbench.window, False
        self._timer = one_shot_timer(None, self._mark)  # Layers still report while Qt deletes the window.
        workbench.updated.connect(self._mark_soon)
        workbench.viewer.layers.events.connect(self._mark_soon)
        workbench.window.installEventFilter(self)

    @classmethod
    def of(cls, workbench: Workbench) -> "WorkGuard":
        """The one guard of the workbench's window."""
        workbench.guard = guard = workbench.guard or cls(workbench)
        return guard

    def _mark_soon(self) -> None:
        self._timer.start(_PAUSE_MILLISECONDS)

    def _is_open(self) -> bool:
        """False once a script has called ``viewer.close()``, which closes the canvas before the window."""
        with suppress(RuntimeError):  # Qt has deleted the window.
            return any(canvas.isVisible() for canvas in self._window.findChildren(QOpenGLWidget))
        return False

    def _mark(self) -> None:
        if self._is_open() and (is_unsaved := has_unsaved_work(self._workbench)) != self.is_marked:
            self.is_marked, viewer = is_unsaved, self._workbench.viewer
            viewer.title = viewer.title.removesuffix(_TITLE_MARK) + _TITLE_MARK * is_unsaved
            self.marked.emit(is_unsaved)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Close and self._is_open() and not may_close_study(self._workbench):
            event.ignore()
            return True
        return False
