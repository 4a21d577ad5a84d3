"""The window loses no work and no layer, and shows each scan by itself."""

import numpy as np
import pytest
from support.window import choose_file, click, draw_box, drop, open_dock, pause, pick, visible_names, wait_until

import chebmpi

# isort: split
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QMessageBox

BUTTONS = QMessageBox.StandardButton


def write_image(path, slices=1, frames=1, step=0.1):
    grid = chebmpi.Grid((slices, 12, 12), (1e-3, 2e-3, 2e-3))
    data = np.full((frames, *grid.shape), 1e-7)
    chebmpi.save_image(chebmpi.Image(data, grid, "A m²", times=np.arange(frames) * step), path, overwrite=True)
    return path


def draw_region(viewer):
    click(open_dock(viewer).open_stage("Measure").tools.draw_button)
    pause(0.3)
    draw_box(viewer, -4, -4, 4, 4)


def sliders(viewer):
    return [steps for steps in viewer.dims.nsteps[:-2] if steps > 1]


def test_unsaved_work_is_marked_and_offered_for_saving_on_every_way_out(viewer, tmp_path, monkeypatch, messages):
    answers, window = [], viewer.window._qt_window
    window.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose, False)  # The fixture closes it once more.
    monkeypatch.setattr(QMessageBox, "question", lambda *_: answers.pop())
    monkeypatch.setattr("napari._qt.qt_main_window.quit_app_", lambda: None)
    monkeypatch.setattr("napari._qt.qt_main_window.ConfirmCloseDialog.exec_", lambda _: 1)
    drop(viewer, write_image(tmp_path / "a.mdf"))
    dock = open_dock(viewer)
    pause(0.6)
    assert (dock.save_button.text, viewer.title) == ("Save study…", "napari")
    choose_file(monkeypatch, tmp_path / "study.toml")
    click(dock.save_button)
    draw_region(viewer)
    wait_until(lambda: dock.save_button.text == "Save study… *", 10)
    viewer.window.remove_dock_widget(dock.native)
    assert viewer.title == "napari * study not saved"

    def stays_open(leave, answer):
        answers.append(answer)
        leave()
        assert not answers
        return window.isVisible()

    exit_action = next(action for action in viewer.window.file_menu.actions() if action.text() == "Exit")
    assert stays_open(exit_action.trigger, BUTTONS.Cancel)
    assert stays_open(window.windowHandle().close, BUTTONS.Cancel)
    assert stays_open(lambda: drop(viewer, tmp_path / "study.toml"), BUTTONS.Cancel)
    choose_file(monkeypatch, "")
    assert stays_open(exit_action.trigger, BUTTONS.Save)
    choose_file(monkeypatch, tmp_path / "a.mdf" / "study.toml")
    assert stays_open(exit_action.trigger, BUTTONS.Save)
    assert (viewer.layers["regions"].nshapes, chebmpi.open_study(tmp_path / "study.toml").regions) == (1, ())
    choose_file(monkeypatch, tmp_path / "study.toml")
    assert not stays_open(exit_action.trigger, BUTTONS.Save)
    assert chebmpi.open_study(tmp_path / "study.toml").regions[0].names() == ["rectangle 1"]


def test_regions_without_a_scan_are_saved_and_a_script_closes_without_a_question(viewer, tmp_path, monkeypatch):
    monkeypatch.setattr(QMessageBox, "question", lambda *_: pytest.fail("A script would hang here."))
    dock = open_dock(viewer)
    shapes = viewer.add_shapes([[[0, 0], [0, 4], [4, 4]]], shape_type="polygon", units="mm")
    choose_file(monkeypatch, tmp_path / "study.toml")
    click(dock.save_button)
    drop(viewer, tmp_path / "study.toml")
    (reopened,) = viewer.layers
    assert reopened is not shapes
    assert reopened.data[0] == pytest.approx(shapes.data[0])
    reopened.translate = (1, 1)
    wait_until(lambda: viewer.title.endswith("not saved"), 10)  # The fixture now calls viewer.close().


def test_hidden_layers_stay_without_a_slider_and_a_box_is_seen_after_a_removal(viewer, tmp_path):
    drop(viewer, write_image(tmp_path / "long.mdf", frames=120))
    drop(viewer, write_image(tmp_path / "fast.mdf", frames=140, step=6.528e-4))
    assert sliders(viewer) == [140]
    drop(viewer, write_image(tmp_path / "volume.mdf", slices=7))
    viewer.dims.set_point(-3, 3)
    drop(viewer, write_image(tmp_path / "still.mdf"))
    assert (sliders(viewer), viewer.dims.point[-3]) == ([], 0)
    pick(open_dock(viewer).scans, "long")
    assert (sliders(viewer), len(viewer.layers)) == ([120], 4)
    pick(open_dock(viewer).scans, "volume")
    viewer.layers.remove("long")
    draw_region(viewer)
    colour = viewer.layers["regions"].edge_color[0, :3] * 255
    assert (np.abs(viewer.screenshot(flash=False)[..., :3] - colour).max(axis=-1) < 10).sum() > 500
    assert sliders(viewer) == [7]


def test_the_papers_layers_are_one_click_away_and_stay(viewer, dock, tmp_path):
    def shown_by(button):
        before = visible_names(viewer)
        click(button)
        wait_until(lambda: visible_names(viewer) != before)
        return [name.partition(" · ")[0] for name in visible_names(viewer)]

    assert shown_by(dock.blurred_button) == ["blurred c̃ x", "blurred c̃ y"]
    assert shown_by(dock.bases_button) == ["bases x", "bases y", "weights"]
    assert sliders(viewer) == [len(viewer.layers[-1].data)]
    assert (shown_by(dock.image_button), sliders(viewer)) == (["dcr-eqanis"], [])
    first = dock.stages["Reconstruct"]
    assert (first.native.isVisible(), first.scroll_area.verticalScrollBar().isVisible()) == (True, False)
    layers = list(viewer.layers)
    drop(viewer, *(write_image(tmp_path / f"{number}.mdf") for number in range(4)))
    pause(0.1)
    assert list(viewer.layers)[:6] == layers


def test_gating_stands_beside_frames_and_belongs_to_its_scan(viewer, dock, clean_file):
    first, gate = dock.stages["Reconstruct"], dock.stages["Reconstruct"].controls["gate"]
    first.live.value = False
    assert (gate.native.isVisible(), gate.native.text()) == (True, "off")
    gate.native.stepUp()
    assert dock.workbench.settings.gate == 2
    dock.workbench.apply({"gate": 8, "gate_rate_hz": 5})
    drop(viewer, clean_file)
    gated, still = dock.workbench.scans
    assert (gated.settings.gate, gate.value, still.settings.gate_rate_hz, still.is_done) == (8, 0, "auto", True)
