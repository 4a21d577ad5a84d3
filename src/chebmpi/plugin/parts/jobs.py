"""Work off the main thread, with progress and cancel."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from magicgui.widgets import Container, PushButton
from napari.utils.notifications import show_error
from psygnal import Signal
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QMainWindow, QProgressBar

from chebmpi.common.errors import Cancelled, ChebMPIError
from chebmpi.common.runtime import Progress, monitor
from chebmpi.common.threads import one_blas_thread
from chebmpi.plugin.parts.wording import with_labels
from chebmpi.plugin.state.layers import inert

#: Short work is polled quickly and shows no bar. Longer work is polled slowly, since each poll takes time from it.
_QUICK_POLLS = 40
_QUICK_MILLISECONDS = 4
SLOW_MILLISECONDS = 40
#: Any change of a bar makes Qt compose the whole window anew, which is dear with software OpenGL.
_BAR_SECONDS = 0.3


def notify(error: Exception) -> None:
    """Show an error as one readable line."""
    expected = isinstance(error, ChebMPIError)
    show_error(inert(with_labels(str(error)) if expected else f"Unexpected {type(error).__name__}: {error}"))


def one_shot_timer(parent: Any, action: Callable[[], object]) -> QTimer:
    """A timer that calls ``action`` once after its last start, unless ``parent`` is deleted first."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.timeout.connect(action)
    return timer


def is_docked(widget: Any) -> bool:
    """Whether a Qt widget is in the main window; closing a dock takes its widget out."""
    try:
        while widget is not None and not isinstance(widget, QMainWindow):
            widget = widget.parent()
    except RuntimeError:  # Qt has deleted it.
        return False
    return widget is not None


class Job(threading.Thread):
    """A thread for ``work`` that can be cancelled. It holds no Qt object, so it may safely outlive its widget."""

    def __init__(self, work: Callable[[], Any]) -> None:
        super().__init__(name="chebmpi")
        self._work = work
        self.cancelled = False
        self._progress = Progress("Waiting", 0, 0)
        self._next_shown = 0.0
        self._result: Any = None
        self._error: Exception | None = None

    def _report(self, progress: Progress) -> None:
        if self.cancelled or not threading.main_thread().is_alive():
            raise Cancelled
        self._progress = progress

    def run(self) -> None:
        try:
            with monitor(self._report), one_blas_thread():
                self._result = self._work()
        except Exception as error:
            self._error = error

    def outcome(self) -> Any:
        """What the finished work returned; what it raised is raised again."""
        if self._error:
            raise self._error
        return self._result

    def show_on(self, bar: QProgressBar) -> None:
        """Put the latest progress on ``bar``; for the main thread."""
        if time.monotonic() < self._next_shown:
            return
        progress, self._next_shown = self._progress, time.monotonic() + _BAR_SECONDS
        bar.setMaximum(max(progress.total, 1))
        bar.setValue(progress.done)
        bar.setFormat(progress.stage)


def _cancel(jobs: list[Job]) -> None:
    while jobs:
        jobs.pop().cancelled = True


class JobBar(Container):
    """Runs one job at a time. A new job cancels the one before, whose result is then never delivered.

    ``stopped`` tells that the user has cancelled one.
    """

    stopped = Signal()

    def __init__(self) -> None:
        self.cancel_button = PushButton(text="Cancel", tooltip="Stop the computation.")
        super().__init__(widgets=[self.cancel_button], layout="horizontal", labels=False)
        self.margins = (0, 0, 0, 0)
        self.bar = QProgressBar()
        self.native.layout().insertWidget(0, self.bar, 1)
        self.native.hide()
        # A list, so that the handler of `destroyed` needs no reference to this widget.
        self._jobs = jobs = list[Job]()
        self._done: Callable[[Any], None] | None = None
        self._arrived: deque[Callable[[], object]] = deque()
        self._polls, self._docked = 0, False
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._poll)
        self.cancel_button.changed.connect(self._stop)
        self.native.destroyed.connect(lambda: _cancel(jobs))

    @property
    def busy(self) -> bool:
        """Whether a result is still to come."""
        return bool(self._jobs)

    def start(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        """Call ``work`` in a thread, and then ``done`` with its result on the main thread."""
        self.cancel()
        self._jobs.append(Job(work))
        self._done = done
        self._polls, self._docked = 0, is_docked(self.native)
        self._jobs[0].start()
        self._timer.start(_QUICK_MILLISECONDS)

    def stream(
        self, items: Callable[[], Iterable[Any]], each: Callable[[Any], object], done: Callable[[], None]
    ) -> None:
        """`start` for work that yields ``items``. On the main thread, ``each`` gets them as they come."""
        arrived: deque[Callable[[], object]] = deque()

        def work() -> None:
            for item in items():
                arrived.append(partial(each, item))

        self.start(work, lambda _: done())
        self._arrived = arrived

    def _deliver(self) -> bool:
        """Hand on what has arrived, and tell whether that has ended the job."""
        arrived = self._arrived
        while arrived and arrived is self._arrived:
            try:
                arrived.popleft()()
            except Exception as error:
                notify(error)
        return arrived is not self._arrived

    def cancel(self) -> None:
        """Drop the running job."""
        _cancel(self._jobs)
        self._done, self._arrived = None, deque()
        self._timer.stop()
        self.native.hide()

    def _stop(self) -> None:
        self.cancel()
        self.stopped.emit()

    def _poll(self) -> None:
        job, done = self._jobs[0], self._done
        is_alive = job.is_alive()
        self._polls += 1
        if self._docked and not is_docked(self.native):
            self.cancel()
        elif self._deliver():
            return
        elif done and not is_alive:
            self.cancel()
            try:
                done(job.outcome())
            except Exception as error:
                notify(error)
        elif self._polls >= _QUICK_POLLS:
            self._timer.setInterval(SLOW_MILLISECONDS)
            job.show_on(self.bar)
            self.native.show()
