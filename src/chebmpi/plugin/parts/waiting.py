"""Long work in hooks that must return a result to napari: it runs in a thread, behind a dialog that can cancel it."""

import threading
from collections.abc import Callable
from typing import TypeVar

from qtpy.QtCore import Qt, QThread, QTimer
from qtpy.QtWidgets import QApplication, QDialog, QDialogButtonBox, QLabel, QMainWindow, QProgressBar, QVBoxLayout

from chebmpi.common.errors import Cancelled, printable
from chebmpi.plugin.parts.jobs import SLOW_MILLISECONDS, Job
from chebmpi.plugin.state.layers import inert

Result = TypeVar("Result")

#: Work that ends this soon shows no dialog, which would only flash.
_QUIET_SECONDS = 0.3
_WIDTH = 360


def _can_show_dialogs() -> bool:
    return threading.current_thread() is threading.main_thread() and isinstance(QApplication.instance(), QApplication)


def in_event_loop() -> bool:
    """Whether Qt made the current call, as for a drop or a menu, and not a script."""
    thread = QThread.currentThread() if _can_show_dialogs() else None
    return thread is not None and thread.loopLevel() > 0


class WaitDialog(QDialog):
    """Shows the progress of ``job``. It is accepted when the job ends, and rejected by Cancel, Escape or closing."""

    def __init__(self, title: str, job: Job) -> None:
        # After a drop the file manager is the active window, and a dialog with no parent lacks napari's theme.
        windows = (item for item in QApplication.topLevelWidgets() if isinstance(item, QMainWindow))
        super().__init__(QApplication.activeWindow() or next((item for item in windows if item.isVisible()), None))
        self.setWindowTitle("ChebMPI")
        self.setMinimumWidth(_WIDTH)
        self._job = job
        self.label, self.bar = QLabel(printable(title)), QProgressBar()
        self.label.setTextFormat(Qt.TextFormat.PlainText)
        self.buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.buttons.rejected.connect(self.reject)
        layout = QVBoxLayout(self)
        for part in (self.label, self.bar, self.buttons):
            layout.addWidget(part)
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._poll)
        self.finished.connect(self._timer.stop)
        self._timer.start(SLOW_MILLISECONDS)
        job.show_on(self.bar)

    def _poll(self) -> None:
        if self._job.is_alive():
            self._job.show_on(self.bar)
        else:
            self.accept()


def wait_for(title: str, work: Callable[[], Result]) -> Result:
    """The result of ``work``, while the event loop keeps running. Raises what it raises, or `Cancelled`."""
    if not _can_show_dialogs():
        return work()
    job = Job(work)
    job.start()
    try:
        job.join(_QUIET_SECONDS)
        if job.is_alive():
            dialog = WaitDialog(title, job)
            dialog.exec()
            dialog.deleteLater()
    finally:
        job.cancelled = job.is_alive()
    if job.cancelled:
        raise Cancelled(inert(f"{title} was cancelled."))
    return job.outcome()
