"""A real viewer, and ways to use it as a person would. Importing this skips a test module if no window can open."""

import time

import pytest

from chebmpi.plugin.hooks.display import window_problem

if window_problem():
    pytest.skip(window_problem(), allow_module_level=True)

import napari
from qtpy.QtCore import QEvent, QEventLoop, QMimeData, QPoint, QPointF, Qt, QTimer, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent, QMouseEvent, QWheelEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog, QOpenGLWidget, QRadioButton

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


def choose_file(monkeypatch, path, kind="CSV with commas and decimal point (*.csv)"):
    """Make the next file dialogs answer with ``path``."""
    for dialog in ("getOpenFileName", "getSaveFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), kind))
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([str(path)], ""))
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(path))


def pick(box, text):
    """Choose an entry of a Qt combo box."""
    index = box.findText(text)
    assert index >= 0, [box.itemText(place) for place in range(box.count())]
    box.setCurrentIndex(index)
    box.activated.emit(index)


def type_on(viewer, text):
    """Type wherever the keyboard is, and press Enter."""
    target = viewer.window._qt_window.focusWidget()
    QTest.keyClicks(target, text)
    QTest.keyClick(target, Qt.Key.Key_Return)


def new_viewer():
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1366, 768)
    return viewer


def drop(viewer, *paths):
    """Drag files onto the canvas, from inside the event loop as a real drop comes."""
    target = viewer.window._qt_viewer
    data, loop = QMimeData(), QEventLoop()
    data.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
    how = (Qt.DropAction.CopyAction, data, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier)

    def answer():
        """For a folder, napari asks which reader to use."""
        if dialog := QApplication.activeModalWidget():
            for choice in dialog.findChildren(QRadioButton):
                if choice.text() == "ChebMPI":
                    choice.click()
                    dialog.accept()

    timer = QTimer(interval=20)
    timer.timeout.connect(answer)
    timer.start()

    def send():
        QApplication.sendEvent(target, QDragEnterEvent(QPoint(50, 50), *how))
        QApplication.sendEvent(target, QDropEvent(QPointF(50, 50), *how))
        loop.quit()

    QTimer.singleShot(0, send)
    loop.exec()
    timer.stop()


def canvas_of(viewer):
    return max(viewer.window._qt_window.findChildren(QOpenGLWidget), key=lambda item: item.width() * item.height())


def canvas_point(viewer, x, y):
    """The place on the canvas of (x, y) in mm."""
    camera = viewer.scene.camera
    right, up = (x - camera.center[2]) * camera.zoom, (y - camera.center[1]) * camera.zoom
    return canvas_of(viewer).rect().center() + QPoint(round(right), round(-up))


def drag(widget, start, end):
    """With the left button, between two `QPoint`."""
    QTest.mousePress(widget, Qt.MouseButton.LeftButton, pos=start)
    for step in range(1, 5):
        pause(0.02)
        place = QPointF(start + (end - start) * (step / 4))
        buttons = (Qt.MouseButton.NoButton, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier)
        QApplication.sendEvent(widget, QMouseEvent(QEvent.Type.MouseMove, place, widget.mapToGlobal(place), *buttons))
    pause(0.02)
    QTest.mouseRelease(widget, Qt.MouseButton.LeftButton, pos=end)


def turn_wheel(widget):
    """Qt hands only real wheel events on to the parents until one accepts, so that is done here."""
    while widget is not None:
        how = (Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase, False)
        event = QWheelEvent(QPointF(5, 5), QPointF(5, 5), QPoint(), QPoint(0, -120), *how)
        QApplication.sendEvent(widget, event)
        widget = None if event.isAccepted() else widget.parentWidget()


def draw_box(viewer, left, bottom, right, top):
    drag(canvas_of(viewer), canvas_point(viewer, left, bottom), canvas_point(viewer, right, top))


def click_at(viewer, x, y):
    QTest.mouseClick(canvas_of(viewer), Qt.MouseButton.LeftButton, pos=canvas_point(viewer, x, y))
    pause(0.1)


def measured(stage):
    """The Measure stage's result, once it has caught up with the last edit."""
    pause(0.2)
    wait_until(lambda: not stage.job.busy and not stage._edit_timer.isActive())
    return stage.result


def open_dock(viewer, name="Workbench"):
    return viewer.window.add_plugin_dock_widget(PLUGIN, name)[1]


def visible_names(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


def click_regions(viewer, stage, margin, **points):
    """Make a named threshold region at each (x, y), with this ``margin`` typed in."""
    click(stage.tools.click_button)
    pause(0.3)
    type_text(stage.tools.rule_form.margin, margin)
    for name, point in points.items():
        click_at(viewer, *point)
        type_on(viewer, name)
