"""A real viewer, and ways to use it as a person would. Importing this skips a test module if no window can open."""

import time

import pytest

from chebmpi.plugin.hooks.display import window_problem

if window_problem():
    pytest.skip(window_problem(), allow_module_level=True)

from qtpy.QtCore import QEventLoop, QMimeData, QPoint, QPointF, Qt, QTimer, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog

PLUGIN = "napari-chebmpi"


def wait_until(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "timed out"
        QTest.qWait(1)
        time.sleep(0.001)  # PySide6 holds the interpreter lock while it waits.


def pause(seconds):
    end = time.monotonic() + seconds
    wait_until(lambda: time.monotonic() > end)
    QTest.qWait(1)  # On a busy machine the time may have passed without a turn of the event loop.


def settle(*stages):
    wait_until(lambda: not any(stage.job.busy for stage in stages))


def click(widget):
    QTest.mouseClick(widget.native, Qt.MouseButton.LeftButton)


def press(stage):
    click(stage.run_button)
    settle(stage)
    return stage


def type_text(control, text):
    editor = getattr(control, "line_edit", control).native
    editor.selectAll()
    QTest.keyClicks(editor, text)
    QTest.keyClick(editor, Qt.Key.Key_Return)


def choose_file(monkeypatch, path):
    """Make the next file dialogs answer with ``path``."""
    for dialog in ("getOpenFileName", "getSaveFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), ""))


def drop(viewer, *paths):
    """Drag files onto the canvas, from inside the event loop as a real drop comes."""
    target = viewer.window._qt_viewer
    data, loop = QMimeData(), QEventLoop()
    data.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
    how = (Qt.DropAction.CopyAction, data, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier)

    def send():
        QApplication.sendEvent(target, QDragEnterEvent(QPoint(50, 50), *how))
        QApplication.sendEvent(target, QDropEvent(QPointF(50, 50), *how))
        loop.quit()

    QTimer.singleShot(0, send)
    loop.exec()


def open_dock(viewer, name="Workbench"):
    return viewer.window.add_plugin_dock_widget(PLUGIN, name)[1]


def visible_names(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]
