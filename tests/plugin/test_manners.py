"""The workbench leaves alone what is the user's: settings, view, contrast and other layers."""

import copy
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from support.window import (
    PLUGIN,
    choose_file,
    click,
    drop,
    open_dock,
    pause,
    press,
    settle,
    turn_wheel,
    type_text,
    visible_names,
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
    assert "Amount –: This image by dcr-eqanis is not quantitative" in stage.status.value
    assert not stage.outdated.native.isVisible()
    letter = dock.workbench.current
    viewer.open_sample(PLUGIN, "snake")
    assert (stage.rows, stage.table.native.isVisible(), stage.status.value) == ([], False, "")
    dock.scans.value = letter
    assert stage.rows == rows
    dock.stages["Signal"].controls["min_frequency_khz"].value = 100
    assert stage.outdated.native.isVisible()


def test_a_saved_image_gives_its_settings_only_to_its_own_scan(viewer, clean_file, clean_image, tmp_path):
    chebmpi.save_image(clean_image, tmp_path / "image.mdf")
    drop(viewer, tmp_path / "image.mdf")
    viewer.open_sample(PLUGIN, "snake")
    drop(viewer, tmp_path / "image.mdf")
    workbench = open_dock(viewer).workbench
    assert workbench.settings == chebmpi.Settings()
    drop(viewer, clean_file)
    assert [opened.settings.method for opened in workbench.scans] == ["dcr-eqanis", "chebfit"]


def test_the_wheel_scrolls_and_edits_nothing(viewer, dock):
    for title, name in (("Tracer", "core_diameter_nm"), ("Reconstruct", "method")):
        stage = dock.open_stage(title)
        stage.form.advanced.expand(animate=False)
        pause(0.1)
        control = stage.controls[name].native
        control.setFocus()
        turn_wheel(control)
    assert dock.workbench.settings == chebmpi.Settings()
    assert stage.scroll_area.verticalScrollBar().value() > 0


def test_an_update_keeps_view_selection_contrast_and_place(viewer, dock):
    stage = press(dock.stages["Reconstruct"])
    pause(0.3)
    zoom = viewer.scene.camera.zoom
    press(dock.stages["Kernels"])
    press(stage)
    pause(0.3)
    assert (max(viewer.dims.nsteps[:-2], default=1), viewer.scene.camera.zoom) == (1, pytest.approx(zoom, rel=0.05))
    layer = viewer.layers[-1]
    limits, place = [0, layer.contrast_limits[1] / 3], layer.translate + np.array([2, -1])
    layer.contrast_limits, layer.translate = limits, place
    stage.slider.value = -2
    settle(stage)
    assert (layer.contrast_limits, list(layer.translate)) == (pytest.approx(limits), pytest.approx(list(place)))
    for name, text in (("grid", "15"), ("frames", "all")):
        type_text(stage.controls[name], text)
        settle(*dock.stages.values())
        assert viewer.layers.selection.active is viewer.layers[-1]
        assert visible_names(viewer) == [layer.name]
    assert np.mean(viewer.layers[-1].extent.world[:, -2:], axis=0) == pytest.approx([2, -1], abs=1e-3)


def test_pictures_stay_upright_and_in_place_and_shapes_land_on_an_image(viewer):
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


def test_a_folder_lists_its_scans_to_choose_from(viewer, clean_file, clean_image, tmp_path, messages):
    for name in ("a.mdf", "b.mdf"):
        shutil.copy(clean_file, tmp_path / name)
    (tmp_path / "c.mdf").write_text("no")
    chebmpi.save_image(clean_image, tmp_path / "image.mdf")
    assert viewer.open(tmp_path, plugin=PLUGIN) == []
    stage = open_dock(viewer).stages["Scan"]
    assert (stage.listing.row_headers, messages()) == (("a.mdf", "b.mdf", "c.mdf"), [])
    assert stage.listing.data[0, 2] == "12/12 mT, 8 frames, 2D, field of view 24 × 24 mm"
    assert "not an MDF file" in stage.listing.data[2, 2]
    stage.listing.native.selectRow(1)
    click(stage.choose_button)
    assert visible_names(viewer) == ["blurred c̃ x · b", "blurred c̃ y · b"]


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
    press(dock.stages["Reconstruct"])
    for name, start in (("a.ome.tif", b"II*"), ("a.nii", (348).to_bytes(4, "little")), ("a.nii.gz", b"\x1f\x8b")):
        viewer.layers.save(str(tmp_path / name), selected=True, plugin=PLUGIN)
        assert (tmp_path / name).read_bytes().startswith(start)
        np.testing.assert_array_equal(chebmpi.open_image(tmp_path / name).data[0, 0], viewer.layers[-1].data)


def test_a_hidden_blurred_series_leaves_no_slider_after_a_comparison(viewer, dock):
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
