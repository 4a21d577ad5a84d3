"""The workbench leaves alone what is the user's: settings, view, contrast and other layers."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
from support.window import (
    PLUGIN,
    choose_file,
    drop,
    open_dock,
    pause,
    pick,
    press,
    settle,
    turn_wheel,
    visible_names,
    wait_until,
)

import chebmpi
from chebmpi.plugin.state.canvas import Canvas

# isort: split
from qtpy.QtGui import QFontMetrics


def test_a_comparison_belongs_to_its_scan_and_its_settings(viewer, dock):
    stage = dock.open_stage("Compare")
    stage.methods["dcr-eq"].value = stage.methods["chebfit"].value = False
    rows = press(stage).rows
    assert "the mean of all its frames" in stage.status.value
    assert "Some rows show no amount. The method dcr-eqanis is not quantitative" in stage.status.value
    assert not stage.outdated.native.isVisible()
    letter = dock.workbench.current
    viewer.open_sample(PLUGIN, "snake")
    assert (stage.rows, stage.table.native.isVisible(), stage.status.value) == ([], False, "")
    pick(dock.scans, letter.name)
    assert stage.rows == rows
    dock.stages["Signal"].controls["min_frequency_khz"].value = 100
    assert stage.outdated.native.isVisible()
    wait_until(lambda: "STALE · dcr-eqanis" in viewer.layers, 5)


def test_saved_images_give_their_settings_to_their_own_scans_and_no_other(viewer, cohort, tmp_path):
    quick = chebmpi.Settings(anisotropy=1500, self_calibrate=False, grid=7)
    first, second, third = sorted(cohort.rglob("*.mdf"))[:3]
    for number, scan in enumerate((first, second)):
        image = chebmpi.Pipeline(scan).image(quick, lambda_=number + 1.0)
        chebmpi.save_image(image, tmp_path / f"{number}.mdf")
    workbench = open_dock(viewer).workbench
    workbench.settings = quick
    drop(viewer, first, tmp_path / "0.mdf", tmp_path / "1.mdf", second, third)
    lambdas = [opened.settings.lambda_ for opened in workbench.scans if not opened.is_saved]
    assert lambdas == [1, 2, "auto"]


def test_the_wheel_scrolls_and_edits_nothing(viewer, dock, quick):
    for title, name in (("Tracer", "core_diameter_nm"), ("Reconstruct", "method")):
        stage = dock.open_stage(title)
        stage.form.advanced.expand(animate=False)
        pause(0.3)
        control = stage.controls[name].native
        control.setFocus()
        turn_wheel(control)
    assert dock.workbench.settings == quick
    assert stage.scroll_area.verticalScrollBar().value() > 0


def test_an_update_keeps_view_selection_contrast_and_place(viewer, dock):
    stage = dock.stages["Reconstruct"]
    pause(0.3)
    zoom = viewer.scene.camera.zoom
    press(dock.stages["Kernels"])
    press(stage)
    pause(0.3)
    assert (max(viewer.dims.nsteps[:-2], default=1), viewer.scene.camera.zoom) == (1, pytest.approx(zoom, rel=0.05))
    layer = viewer.layers[0]
    limits, place = [0, layer.contrast_limits[1] / 3], layer.translate + np.array([2, -1])
    layer.contrast_limits, layer.translate = limits, place
    stage.slider.value = -2
    settle(stage)
    assert (layer.contrast_limits, list(layer.translate)) == (pytest.approx(limits), pytest.approx(list(place)))
    for name, text in (("grid", "15"), ("frames", "all")):
        stage.controls[name].value = text
        settle(*dock.stages.values())
        assert viewer.layers.selection.active is viewer.layers[0]
        assert visible_names(viewer) == ["dcr-eqanis · simulated-letter"]
    assert np.mean(viewer.layers[0].extent.world[:, -2:], axis=0) == pytest.approx([2, -1], abs=1e-3)


def test_pictures_stay_upright_and_in_place_and_shapes_land_on_an_image(viewer, quick):
    picture = viewer.add_image(np.repeat([[1.0], [0]], 20, axis=0) * np.ones(40), colormap="green")

    def green_rows():
        pause(0.3)
        viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 19.5, 19.5), 10
        shot = viewer.screenshot(flash=False).astype(int)
        rows, columns = np.nonzero((shot[..., 1] > 200) & (shot[..., 0] < 30))
        return rows.mean() / len(shot), columns.mean() / shot.shape[1]

    assert green_rows()[0] < 0.4
    viewer.open_sample(PLUGIN, "letter")
    assert not viewer.canvas.grid.enabled
    viewer.layers[-1].visible = False
    row, column = green_rows()
    assert (row < 0.4, column) == (True, pytest.approx(0.5, abs=0.03))
    press(open_dock(viewer).stages["Blur"])
    assert (viewer.canvas.grid.enabled, picture.visible) == (True, False)
    shapes = viewer.add_shapes(units="mm")
    assert (viewer.canvas.grid.enabled, picture.visible, viewer.layers.selection.active) == (False, True, shapes)


def test_captions_of_a_sweep_fit_their_cells_on_a_small_screen(viewer, dock):
    viewer.window.set_geometry(0, 0, 1280, 720)
    stage = dock.open_stage("Compare")
    stage.methods["chebfit"].value = False
    for box in (*list(stage.ranks.values())[:4], stage.lambdas[1e-3]):
        box.value = True
    press(stage)
    pause(0.3)
    shown, font = [layer for layer in viewer.layers if layer.visible], dock.native.font()
    assert [layer.name for layer in shown][3:] == ["dcr-eqanis, rank 10", "dcr-eq"]
    font.setPointSizeF(shown[3].name_overlay.font_size)
    assert QFontMetrics(font).horizontalAdvance(shown[3].name) < viewer.canvas.size[1] / 3


def test_the_writer_goes_by_the_suffix(viewer, dock, tmp_path):
    for name, start in (("a.ome.tif", b"II*"), ("a.nii", (348).to_bytes(4, "little")), ("a.nii.gz", b"\x1f\x8b")):
        viewer.layers.save(str(tmp_path / name), selected=True, plugin=PLUGIN)
        assert (tmp_path / name).read_bytes().startswith(start)
        np.testing.assert_array_equal(chebmpi.open_image(tmp_path / name).data[0, 0], viewer.layers[-1].data)


def test_a_hidden_blurred_series_leaves_no_slider_after_a_comparison(viewer, dock):
    dock.stages["Reconstruct"].live.value = False
    dock.workbench.settings = dock.workbench.settings.replace(frames="all", grid=9, estimate_tracer=False)
    press(dock.open_stage("Blur"))
    assert viewer.dims.ndim == 4
    stage = dock.open_stage("Compare")
    stage.methods["dcr-eq"].value = stage.methods["dcr-eqanis"].value = False
    press(stage)
    assert [steps for steps in viewer.dims.nsteps[:-2] if steps > 1] == []


def test_other_sliders_leave_the_plot_of_the_matrix_tab_alone(viewer, monkeypatch):
    stage, drawn = open_dock(viewer).open_stage("Matrix"), []
    viewer.add_image(np.zeros((4, 3, 3)))
    monkeypatch.setattr(stage.plot, "plot", lambda *arguments, **_: drawn.append(arguments))
    for step in range(4):
        viewer.dims.set_current_step(0, step)
    assert drawn == []


def test_a_plot_is_saved_as_a_png_unless_its_name_has_a_format(viewer, tmp_path, monkeypatch, messages):
    plot = open_dock(viewer).stages["Signal"].plot
    plot.plot(lambda figure: figure.subplots().plot([0, 1]))
    (tmp_path / "old.png").write_text("precious")
    for name in ("at 2.5 mm", "lines.svg", "old"):
        choose_file(monkeypatch, tmp_path / name)
        plot.save_button.click()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["at 2.5 mm.png", "lines.svg", "old.png"]
    assert ((tmp_path / "old.png").read_text(), len(messages())) == ("precious", 1)


@pytest.mark.parametrize("slicer", [None, SimpleNamespace(), SimpleNamespace(_force_sync=print)])
def test_a_napari_with_another_slicer_is_left_as_it_is(slicer):
    before = copy.copy(slicer)
    Canvas.slice_in_background(SimpleNamespace(viewer=SimpleNamespace(_layer_slicer=slicer)))
    assert slicer == before
