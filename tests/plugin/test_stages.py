import csv

import numpy as np
import pytest
from support.window import (
    PLUGIN,
    choose_file,
    click,
    open_dock,
    pause,
    press,
    settle,
    type_text,
    visible_names,
    wait_until,
)

import chebmpi

# isort: split
from napari.utils.theme import get_theme
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QOpenGLWidget
from support.files import distance
from support.realistic import error, through_scanner

from chebmpi.plugin.hooks.demo import start_demo
from chebmpi.plugin.parts.wording import with_labels
from chebmpi.plugin.widgets.dock import TITLES
from chebmpi.settings import as_text, is_hidden, unit


def image_of(layer):
    return layer.metadata["chebmpi"].image


def test_every_setting_has_a_control_with_the_cores_default_unit_and_help(viewer):
    dock = open_dock(viewer)
    for title in TITLES:
        stage = dock.stages[title]
        fields = (chebmpi.SimulationSettings if title == "Simulate" else chebmpi.Settings).model_fields
        for name, control in stage.controls.items():
            assert as_text(getattr(control, "line_edit", control).value) == as_text(fields[name].default), name
            assert control.tooltip == with_labels(fields[name].description)
            assert unit(fields[name]) in control.label
    shown = {name for title, stage in dock.stages.items() if title != "Simulate" for name in stage.controls}
    assert shown == {name for name, field in chebmpi.Settings.model_fields.items() if not is_hidden(field)}


def test_the_dock_fits_a_small_screen_and_advanced_controls_fold_away(viewer, dock):
    for title in TITLES:
        stage = dock.open_stage(title)
        pause(0.05)
        assert viewer.window.geometry()[2:] == (1366, 768)
        assert stage.scroll_area.widget().width() <= stage.scroll_area.viewport().width(), title
        wait_until(lambda stage=stage: not stage.scroll_area.verticalScrollBar().isVisible(), 20)
    assert dock.native.width() < 430
    narrowest = dock.native.minimumWidth() or dock.native.minimumSizeHint().width()
    assert narrowest >= dock.tabs.tabBar().sizeHint().width(), "a tab can be cut off"
    form = dock.open_stage("Reconstruct").form
    assert form.controls["solver"].native.visibleRegion().isEmpty()
    form.advanced.toggleButton().click()
    wait_until(lambda: not form.controls["solver"].native.visibleRegion().isEmpty(), 5)


@pytest.mark.parametrize("name", ["Signal", "Blurred image", "Kernels", "Reconstruct", "Compare"])
def test_each_stage_works_alone(viewer, quick, clean_file, messages, name):
    stage = press(open_dock(viewer, name))
    assert "No scan is open" in messages()[-1]
    viewer.open(clean_file, plugin=PLUGIN)
    assert len(viewer.window.dock_widgets) == 1
    before = [layer.metadata["chebmpi"] for layer in viewer.layers]
    press(stage)
    assert stage.scans.currentText() == "clean"
    assert (
        stage.plot.isVisible() if name == "Signal" else [layer.metadata["chebmpi"] for layer in viewer.layers] != before
    )


def test_signal_shows_band_orders_and_findings_in_the_theme(viewer, quick, letter, tmp_path, monkeypatch):
    chebmpi.save_scan(through_scanner(letter, delay=2e-6), tmp_path / "late.mdf")
    viewer.open(tmp_path / "late.mdf", plugin=PLUGIN)
    stage = press(open_dock(viewer).open_stage("Signal"))
    assert "x: delay +2.0" in stage.status.value
    stage.controls["min_frequency_khz"].value = 100
    settle(stage)
    assert stage.plot.figure.axes[0].patches[0].get_x() == 100
    for view, label in (("Orders", "order in y"), ("Chain", "gain (dB)")):
        stage.view.value = view
        assert stage.plot.figure.axes[0].get_ylabel() == label
    viewer.theme = "light"
    assert stage.plot.figure.get_facecolor()[0] == pytest.approx(get_theme("light").background.as_rgb_tuple()[0] / 255)
    choose_file(monkeypatch, tmp_path / "chain.h5")
    click(stage.save_button)
    settle(stage)
    stage.controls["transfer_function"].value = [tmp_path / "chain.h5"]
    settle(stage)
    assert "chain.h5.\nx: correct as it is" in stage.status.value


def test_blurred_layers_are_centred_on_zero_and_follow_the_grid(viewer, dock):
    dock.tabs.setCurrentIndex(4)
    dock.more_buttons["Blur"].click()
    settle(dock.stages["Blur"])
    type_text(dock.stages["Blur"].controls["grid"], "31")
    settle(dock.stages["Blur"])
    assert dock.stages["Reconstruct"].controls["grid"].value == "31"
    assert len(visible_names(viewer)) == 2
    for layer in viewer.layers[1:]:
        assert layer.data.squeeze().shape == (31, 31)
        assert -layer.contrast_limits[0] == layer.contrast_limits[1] == pytest.approx(np.abs(layer.data).max())


def test_kernels_as_stacks_and_at_a_click(viewer, dock):
    stage = dock.open_stage("Kernels")
    type_text(stage.controls["rank"], "4")
    press(stage)
    assert [(layer.name.split(" ·")[0], len(layer.data)) for layer in viewer.layers[1:]] == [
        ("bases x", 4),
        ("bases y", 4),
        ("weights", 4),
    ]
    assert stage.error_plot.figure.axes[1].images[0].get_array().max() > 1
    press(dock.stages["Reconstruct"])
    pause(0.3)
    canvas = max(dock.native.window().findChildren(QOpenGLWidget), key=lambda widget: widget.width() * widget.height())
    zoom = viewer.scene.camera.zoom
    QTest.mouseClick(
        canvas, Qt.MouseButton.LeftButton, pos=canvas.rect().center() + QPoint(round(8 * zoom), round(-5 * zoom))
    )
    figure = stage.kernel_plot.figure
    place = figure.get_suptitle().partition("(")[2].partition(")")[0].split(",")
    assert list(map(float, place)) == pytest.approx([8, 5], abs=0.3)
    exact, approximate = (axes.images[0].get_array() for axes in figure.axes)
    assert 0.005 < distance(approximate, exact) < 0.3


def test_the_lambda_slider_updates_the_image_and_recomputes_nothing_else(viewer, dock):
    stage = dock.stages["Reconstruct"]
    stage.controls["method"].value = "chebfit"
    press(stage)
    layer, pipeline = viewer.layers[-1], dock.workbench.current.pipeline
    automatic, computed = layer.data, dict(pipeline.computed)
    assert 10**stage.slider.value == pytest.approx(layer.metadata["lambda"], rel=0.15)
    stage.slider.value = -1
    settle(stage)
    assert viewer.layers[-1] is layer
    assert layer.metadata["lambda"] == 0.1
    assert distance(layer.data, automatic) > 0.1
    assert dict(pipeline.computed) == computed
    click(stage.auto_button)
    settle(stage)
    np.testing.assert_array_equal(layer.data, automatic)
    stage.form.advanced.expand(animate=False)
    figure, changes = stage.plot.figure, image_of(layer).changes
    wait_until(lambda: figure.axes and tuple(figure.axes[0].lines[0].get_ydata()) == changes, 20)
    stage.live.value = False
    stage.slider.value = -2
    assert not stage.job.busy
    type_text(stage.controls["lambda_"], "1e-5")
    assert stage.slider.value == pytest.approx(-5)


def test_a_bad_value_is_reported_and_put_back(dock, messages):
    control = dock.stages["Reconstruct"].controls["rank"]
    type_text(control, "<b>lots")
    assert "'rank' cannot be '‹b›lots'" in messages()[-1]
    assert control.value == "auto"


def test_compare_with_a_reference_differences_regions_a_profile_and_export(viewer, quick, tmp_path, monkeypatch):
    stage = start_demo(viewer)
    settle(stage)
    assert visible_names(viewer) == ["phantom (simulated)", "dcr-eqanis", "dcr-eq", "chebfit"]
    assert viewer.canvas.grid.enabled
    assert not viewer.canvas.overlays.text.visible, "the unit of chebfit would label the images by DCR too"
    fit = viewer.layers["chebfit"]
    assert stage.rows[2]["error"] == pytest.approx(error(image_of(fit), "snake"), abs=1e-4)
    assert stage.table.row_headers == ("dcr-eqanis", "dcr-eq", "chebfit")
    stage.differences.value = True
    assert np.abs(viewer.layers["Δ chebfit"].data).mean() < np.abs(viewer.layers["Δ dcr-eq"].data).mean() / 2

    click(stage.line_button)
    profile = stage.plot.figure.axes[0].lines[2].get_ydata()
    assert profile[[0, -1]] == pytest.approx(fit.data[10, [0, -1]] / fit.data.max(), abs=1e-4)
    stage.region.layer.add_rectangles([[[10.5, -1], [21, 21]]])
    wait_until(lambda: stage.rows[2]["iron (µg)"] == pytest.approx(fit.data[11:].sum(), rel=1e-4), 20)
    labels = viewer.add_labels(np.zeros((21, 21), int), scale=fit.scale, translate=fit.translate, units="mm")
    stage.region.value = labels
    labels.brush_size = 5
    labels.paint((10, 3), 1)
    wait_until(lambda: stage.rows[2]["iron (µg)"] == pytest.approx(fit.data[labels.data > 0].sum(), rel=1e-3), 20)

    choose_file(monkeypatch, tmp_path / "table.csv")
    click(stage.export_button)
    with (tmp_path / "table.csv").open(encoding="utf-8-sig") as file:
        assert [float(row["SSIM"]) for row in csv.DictReader(file)] == [row["SSIM"] for row in stage.rows]
    viewer.layers["phantom (simulated)"].name = "truth"
    assert stage.reference.current_choice == "truth"
    viewer.layers.remove("truth")
    wait_until(lambda: "error" not in stage.rows[0], 20)


def test_a_sweep_becomes_a_slider_axis(viewer, dock):
    stage = dock.open_stage("Compare")
    for box in (
        stage.methods["dcr-eq"],
        stage.methods["chebfit"],
        stage.ranks[1],
        stage.ranks[5],
        stage.lambdas[1e-2],
        stage.sweep,
    ):
        box.native.click()
    press(stage)
    layer = viewer.layers[-1]
    assert layer.metadata["sweep"] == ["dcr-eqanis, rank 1, λ 0.01", "dcr-eqanis, rank 5, λ 0.01"]
    assert (viewer.dims.axis_labels[0], viewer.dims.nsteps[0]) == ("sweep", 2)
    assert distance(layer.data[0], layer.data[1]) > 0.05


def test_a_painting_and_a_picture_become_scans(viewer, quick, tmp_path, monkeypatch):
    dock = open_dock(viewer)
    stage = dock.open_stage("Simulate")
    click(stage.paint_button)
    painted = stage.source.layer
    painted.paint(painted.world_to_data((6, -4)), 3)
    stage.controls["noise"].value = 0.01
    press(stage)
    image = image_of(viewer.layers.selection.active)
    np.testing.assert_allclose(image.grid.positions()[image.data.argmax()], [-4e-3, 6e-3, 0], atol=0.8e-3)
    choose_file(monkeypatch, tmp_path / "painted.mdf")
    click(stage.save_button)
    settle(stage)
    assert distance(chebmpi.reconstruct(tmp_path / "painted.mdf"), image) < 1e-4

    viewer.layers.clear()
    stage.source.value = viewer.add_image(np.pad(np.ones((2, 2)), [(2, 20), (16, 6)]))
    press(stage)
    image = image_of(viewer.layers[-1])
    np.testing.assert_allclose(image.grid.positions()[image.data.argmax()], [5e-3, -9e-3, 0], atol=1.2e-3)
