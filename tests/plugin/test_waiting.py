"""Drops, and hooks that take long."""

import inspect
import threading
import time
from contextlib import contextmanager

import pytest
from support.window import PLUGIN, choose_file, click, drop, open_dock, press, settle, type_text, wait_until

import chebmpi

# isort: split
from napari.settings import get_settings
from qtpy.QtCore import Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication
from support.files import distance, edit
from support.mishaps import SHORT_VOLUME

from chebmpi.common.runtime import report
from chebmpi.io.mdf import images
from chebmpi.pipeline.series import Reconstructor
from chebmpi.plugin.state.opened_scan import OpenedScan


@contextmanager
def held_up(monkeypatch, owner, name, answer):
    """Make ``owner.name`` wait until its progress shows in a dialog, and ``answer`` that with Cancel or Escape."""
    original, release, seen, workers = getattr(owner, name), threading.Event(), [], []

    def slow(*arguments, **keywords):
        workers.append(threading.current_thread())
        end = time.monotonic() + 60
        while not release.wait(0.01):
            assert time.monotonic() < end, "no dialog was answered"
            report("Held up", 1, 4)
        return original(*arguments, **keywords)

    def look():
        dialog = QApplication.activeModalWidget()
        if dialog and dialog.bar.format() == "Held up" and not seen:
            seen.append(dialog.label.text())
            if answer == "Cancel":
                QTest.mouseClick(dialog.buttons.buttons()[0], Qt.MouseButton.LeftButton)
            elif answer == "Escape":
                QTest.keyClick(dialog, Qt.Key.Key_Escape)
            else:
                release.set()

    monkeypatch.setattr(owner, name, slow)
    timer = QTimer(interval=10)
    timer.timeout.connect(look)
    timer.start()
    try:
        yield seen
    finally:
        timer.stop()
    wait_until(lambda: not workers[0].is_alive(), 20)


def test_a_slow_scan_opens_behind_a_progress_dialog(viewer, quick, clean_file, monkeypatch, messages):
    with held_up(monkeypatch, OpenedScan, "reconstruct", None) as seen:
        drop(viewer, clean_file)
    assert (seen, len(viewer.layers), messages()) == (["Opening clean.mdf"], 1, [])
    assert QApplication.activeModalWidget() is None


@pytest.mark.parametrize("answer", ["Cancel", "Escape"])
def test_opening_can_be_cancelled(viewer, clean_file, monkeypatch, messages, answer):
    with held_up(monkeypatch, OpenedScan, "reconstruct", answer):
        drop(viewer, clean_file)
    assert (len(viewer.layers), len(viewer.window.dock_widgets), messages()) == (0, 0, [])


def test_cancelled_saving_keeps_the_file_that_was_there(viewer, dock, tmp_path, monkeypatch):
    path = tmp_path / "image.mdf"
    viewer.layers.save(str(path), selected=True, plugin=PLUGIN)
    before = path.read_bytes()
    with (
        held_up(monkeypatch, images, "examined_blocks", "Cancel"),
        pytest.raises(chebmpi.Cancelled, match=r"Saving image\.mdf was cancelled"),
    ):
        viewer.layers.save(str(path), selected=True, plugin=PLUGIN)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


@pytest.mark.parametrize(
    ("title", "writer"), [("Signal", "save_chain"), ("Export", "save_chosen"), ("Simulate", "save_scan")]
)
def test_every_save_button_can_be_cancelled(dock, tmp_path, monkeypatch, messages, title, writer):
    stage = dock.stages[title]
    choose_file(monkeypatch, tmp_path / "out.h5")
    with held_up(monkeypatch, inspect.getmodule(stage), writer, "Cancel") as seen:
        click(stage.save_button)
    assert (seen, list(tmp_path.iterdir()), messages()) == (["Saving out.h5"], [], [])
    assert "Saved" not in stage.status.value


def test_a_dropped_file_that_is_cut_short_gives_one_plain_notification(viewer, scan_file, messages):
    scan_file.write_bytes(scan_file.read_bytes()[:9000])
    drop(viewer, scan_file)
    (message,) = messages()
    assert message.startswith("scan.mdf: the file is cut short")
    assert not viewer.layers


def test_a_dropped_scan_without_a_gradient_waits_in_the_scan_tab_for_one(viewer, quick, scan_file, messages):
    drop(viewer, edit(scan_file, {"acquisition/gradient": None}))
    (message,) = messages()
    assert "no gradient" in message
    (dock,) = viewer.window.dock_widgets.values()
    stage = dock.stages["Scan"]
    wait_until(stage.native.isVisible, 5)
    assert "No image is possible" in stage.verdict.text
    type_text(stage.controls["gradient"], "-1, -1, 2")
    settle(dock.stages["Reconstruct"])
    assert viewer.layers[-1].data.shape == (21, 21)


def test_the_slider_of_a_series_of_volumes_computes_single_frames_off_the_main_thread(viewer, tmp_path, monkeypatch):
    chebmpi.save_scan(chebmpi.simulate("helix", frame_count=8, **SHORT_VOLUME), tmp_path / "volumes.mdf")
    dock = open_dock(viewer)
    dock.workbench.settings = chebmpi.Settings(method="chebfit", frames="all", grid=13, estimate_tracer=False)
    drop(viewer, tmp_path / "volumes.mdf")
    calls, original = [], Reconstructor.block

    def rows(reconstructor, spectra):
        calls.append((threading.current_thread() is threading.main_thread(), len(spectra)))
        return original(reconstructor, spectra)

    monkeypatch.setattr(Reconstructor, "block", rows)
    press(dock.stages["Reconstruct"])
    layer = viewer.layers[-1]
    wait_until(lambda: layer.loaded)
    calls.clear()
    viewer.dims.set_current_step(0, 6)
    wait_until(lambda: calls and layer.loaded)
    assert calls == [(False, 1)]
    assert distance(layer._data_view, layer.data[6].compute()) < 1e-6
    assert not get_settings().experimental.async_, "the user's preferences were changed"
