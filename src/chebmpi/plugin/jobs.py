"""Work off the main thread, with progress and cancel."""

import threading
from collections.abc import Callable
from typing import Any

from magicgui.widgets import Container, PushButton
from napari.utils.notifications import show_error
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QMainWindow, QProgressBar

from chebmpi.errors import Cancelled, ChebMPIError
from chebmpi.plugin.layers import inert
from chebmpi.runtime import Progress, monitor

#: Short work is polled quickly and shows no bar. Longer work is polled slowly, since each poll takes time from it.
_QUICK_POLLS = 40
_QUICK_MILLISECONDS = 4
_SLOW_MILLISECONDS = 40


def notify(error: Exception) -> None:
    """Show an error as one readable line."""
    expected = isinstance(error, ChebMPIError)
    show_error(inert(error if expected else f"Unexpected {type(error).__name__}: {error}"))


def one_shot_timer(parent: Any, action: Callable[[], object]) -> QTimer:
    """A timer that calls ``action`` once after its last start, unless ``parent`` is deleted first."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.timeout.connect(action)
    return timer


def in_main_window(widget: Any) -> bool:
    """Whether a Qt widget is docked; closing a dock takes its widget out."""
    while widget is not None and not isinstance(widget, QMainWindow):
        widget = widget.parent()
    return widget is not None


class _Job(threading.Thread):
    """It touches no Qt object, so it may safely outlive its widget."""

    def __init__(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        super().__init__(name="chebmpi")
        self._work, self.done = work, done
        self.cancelled = False
        self.progress = Progress("Waiting", 0, 0)
        self.result: Any = None
        self.error: Exception | None = None

    def _report(self, progress: Progress) -> None:
        if self.cancelled or not threading.main_thread().is_alive():
            raise Cancelled
        self.progress = progress

    def run(self) -> None:
        try:
            with monitor(self._report):
                self.result = self._work()
        except Exception as error:
            self.error = error


def _cancel(jobs: list[_Job]) -> None:
    while jobs:
        jobs.pop().cancelled = True


class JobBar(Container):
    """Runs one job at a time. A new job cancels the one before, whose result is then never delivered."""

    def __init__(self) -> None:
        self.cancel_button = PushButton(text="Cancel", tooltip="Stop the computation.")
        super().__init__(widgets=[self.cancel_button], layout="horizontal", labels=False)
        self.margins = (0, 0, 0, 0)
        self.bar = QProgressBar()
        self.native.layout().insertWidget(0, self.bar, 1)
        self.native.hide()
        # A list, so that the handler of `destroyed` needs no reference to this widget.
        self._jobs = jobs = list[_Job]()
        self._polls, self._docked = 0, False
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._poll)
        self.cancel_button.changed.connect(self.cancel)
        self.native.destroyed.connect(lambda: _cancel(jobs))

    @property
    def busy(self) -> bool:
        """Whether a result is still to come."""
        return bool(self._jobs)

    def start(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        """Call ``work`` in a thread, and then ``done`` with its result on the main thread."""
        self.cancel()
        self._jobs.append(_Job(work, done))
        self._polls, self._docked = 0, in_main_window(self.native)
        self._jobs[0].start()
        self._timer.start(_QUICK_MILLISECONDS)

    def cancel(self) -> None:
        """Drop the running job."""
        _cancel(self._jobs)
        self._timer.stop()
        self.native.hide()

    def _poll(self) -> None:
        job = self._jobs[0]
        self._polls += 1
        if self._docked and not in_main_window(self.native):
            self.cancel()
        elif not job.is_alive():
            self.cancel()
            try:
                if job.error:
                    raise job.error
                job.done(job.result)
            except Exception as error:
                notify(error)
        elif self._polls >= _QUICK_POLLS:
            self._timer.setInterval(_SLOW_MILLISECONDS)
            self.bar.setMaximum(max(job.progress.total, 1))
            self.bar.setValue(job.progress.done)
            self.bar.setFormat(job.progress.stage)
            self.native.show()
