"""From an image to a result in a real viewer: regions, curves, units, anatomy and files."""

import csv
import pickle

import nibabel
import numpy as np
import pytest
from support.window import (
    PLUGIN,
    canvas_of,
    canvas_point,
    choose_file,
    click,
    drag,
    draw_box,
    drop,
    measured,
    open_dock,
    pause,
    pick,
    press,
    settle,
    type_text,
    visible_names,
    wait_until,
)

import chebmpi

# isort: split
from PIL import Image as Pillow
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from support.anatomy import write_mri

from chebmpi.simulation.bolus import bolus_parts
from chebmpi.workflows.alignment import load_alignment, shift_and_angles


def fitted(dock):
    dock.stages["Reconstruct"].controls["method"].value = "chebfit"
    press(dock.open_stage("Reconstruct"))
    return dock.workbench.viewer.layers[-1]


def test_from_a_bolus_to_curves_a_table_a_nifti_file_and_a_figure(viewer, quick, tmp_path, monkeypatch):
    viewer.window.set_geometry(0, 0, 1280, 720)
    viewer.open_sample(PLUGIN, "bolus")
    dock = open_dock(viewer)
    layer, stage = viewer.layers[-1], dock.open_stage("Measure")
    whole, in_image = (
        measured(stage).iron_ug[:, 0],
        np.asarray(stage.result.image.iron_mass()).sum(axis=(1, 2, 3)) * 1e9,
    )
    assert layer.contrast_limits[1] > 0.8 * layer.data.max().compute(), "the bolus saturates"
    click(stage.tools.draw_button)
    pause(0.3)
    draw_box(viewer, -12.3, -12.3, -1, 12.3)
    draw_box(viewer, -1, -12.3, 12.3, 12.3)
    result, (parts, shares) = measured(stage), bolus_parts()
    truth = shares * [part.iron_mass().sum() * 1e9 for part in parts]
    assert result.names == ("rectangle 1", "rectangle 2")
    np.testing.assert_allclose(result.iron_ug[truth.argmax(axis=0), [0, 1]], truth.max(axis=0), rtol=0.1)
    np.testing.assert_allclose(result.iron_ug.sum(axis=1), whole, atol=2e-3 * whole.max())
    viewer.dims.set_current_step(0, 58)
    wait_until(lambda: "Frame 58" in stage.status.value, 5)
    assert float(stage.table.data[1, 0]) == pytest.approx(result.iron_ug[58, 1], rel=0.01)
    assert stage.plot.figure.axes[0].lines[-1].get_xdata()[0] == pytest.approx(58 * 0.0999, rel=0.01)

    choose_file(monkeypatch, tmp_path / "curves.csv")
    click(stage.save_button)
    with (tmp_path / "curves.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert (len(rows), rows[1]["scan"], rows[1]["method"]) == (240, "simulated bolus", "chebfit")
    np.testing.assert_allclose([float(row["iron_ug"]) for row in rows], result.iron_ug.ravel())
    stage.unit.value = "µg Fe per voxel"
    assert (layer.colorbar.visible, viewer.canvas.overlays.text.text) == (True, "µg Fe per voxel")
    assert float(layer.data[58].sum()) == pytest.approx(whole[58], rel=0.01)
    for name in ("bolus.nii.gz", "bolus.png"):
        choose_file(monkeypatch, tmp_path / name)
        click(dock.open_stage("Export").save_button)
    np.testing.assert_allclose(
        nibabel.load(tmp_path / "bolus.nii.gz").get_fdata().sum(axis=(0, 1, 2)), in_image, atol=1e-3
    )
    assert Pillow.open(tmp_path / "bolus.png").width > 1000

    measured(dock.open_stage("Measure"))
    click(stage.maps_button)
    times = viewer.layers["time to peak (s)"]
    assert [times.get_value(place, world=True) for place in ((0, -6), (2, 5))] == pytest.approx([2.4, 5.8], abs=0.4)
    viewer.layers.selection.active = times
    choose_file(monkeypatch, tmp_path / "peak.nii")
    click(dock.open_stage("Export").save_button)
    np.testing.assert_array_equal(chebmpi.open_image(tmp_path / "peak.nii").data[0, 0], times.data)
    click(stage.noise_button)
    assert visible_names(viewer) == ["noise (µg Fe per voxel)", "regions"]
    assert all(isinstance(pickle.loads(pickle.dumps(item.metadata)), dict) for item in viewer.layers)


def test_no_region_reports_the_whole_image_unless_it_covers_it(viewer, dock):
    dock.stages["Reconstruct"].controls["frames"].value = "all"
    layer, compare = fitted(dock), dock.stages["Compare"]
    compare.methods["dcr-eq"].value = compare.methods["dcr-eqanis"].value = False
    press(compare)
    values = viewer.layers["chebfit"].data * 127e-9  # From µg to A m².
    stage = dock.open_stage("Measure")
    where = {"scale": layer.scale, "translate": layer.translate, "units": layer.units}
    labels = viewer.add_labels(np.zeros(layer.data.shape, np.uint8), **where)

    def amounts(drawn):
        compare.region.value = drawn
        result = measured(stage)
        return pytest.approx(
            [result.sums.sum() if result else 0, compare.rows[0]["moment (A m²)"]], rel=1e-3, abs=1e-15
        )

    assert amounts(labels) == [values.sum(), 0]
    assert stage.table.row_headers == ("whole image",)
    assert "is empty" in compare.status.value
    labels.data[2, 0, :, :8] = 7
    labels.refresh()
    assert amounts(labels) == [values[:, :8].sum()] * 2
    viewer.layers.remove(labels)
    shapes = viewer.add_shapes(ndim=2, scale=layer.scale[2:], translate=layer.translate[2:], units="mm")
    shapes.add_rectangles([[[40, 40], [50, 50]]])
    assert amounts(shapes) == [0, 0]
    assert "outside the image" in stage.verdict.text
    shapes.data = [np.array([[10.1, 5.1], [10.1, 5.4], [10.4, 5.4], [10.4, 5.1]])]
    assert amounts(shapes) == [0.09 * values[10, 5]] * 2
    viewer.layers["chebfit"].translate += layer.scale[2:] * [0, 1]
    assert measured(stage).sums[0, 0] == pytest.approx(0.09 * values[10, 4], rel=1e-3)


def test_anatomy_lies_under_the_image_and_keeps_its_alignment(viewer, dock, tmp_path, monkeypatch):
    layer = fitted(dock)
    viewer.open(write_mri(tmp_path / "mri.nii.gz", shift=(3, -2, 0)), plugin=PLUGIN)
    pause(0.3)
    anatomy, stage = viewer.layers[0], dock.open_stage("Overlay")
    assert (visible_names(viewer), viewer.canvas.grid.enabled) == (["mri", layer.name], False)
    assert (anatomy.get_value((0, 0, 10.5), world=True), layer.blending) == (800, "additive")
    click(stage.mark_button)
    pause(0.2)
    for place in ((8, 0), (5, 2), (-4, -8), (-7, -6)):
        QTest.mouseClick(canvas_of(viewer), Qt.MouseButton.LeftButton, pos=canvas_point(viewer, *place))
    assert list(viewer.layers["markers"].text.values) == ["1 anatomy", "1 image", "2 anatomy", "2 image"]
    press(stage)
    assert "ambiguous: the markers lie in a line" in stage.status.value
    wait_until(lambda: [box.value for box in stage.shifts] == pytest.approx([-3, 2, 0], abs=0.15), 5)
    assert anatomy.get_value((0, 0, 10.5), world=True) == 300
    stage.angles[2].value = 90
    settle(stage)
    dock.stages["Reconstruct"].controls["grid"].value = "17"
    press(dock.stages["Reconstruct"])
    assert (anatomy.get_value((0, 10, -3), world=True), anatomy.visible, viewer.layers[0]) == (800, True, anatomy)
    choose_file(monkeypatch, tmp_path / "alignment.toml")
    click(stage.save_button)
    assert shift_and_angles(load_alignment(tmp_path / "alignment.toml"))[1] == pytest.approx([0, 0, 90], abs=0.01)


def test_a_saved_volume_is_measured_and_sliced(viewer, tmp_path):
    volume = chebmpi.phantom("helix")
    chebmpi.save_image(volume, tmp_path / "helix.nii")
    dock = open_dock(viewer)
    viewer.open(tmp_path / "helix.nii", plugin=PLUGIN)
    assert measured(dock.open_stage("Measure")).iron_ug[0, 0] == pytest.approx(volume.iron_mass().sum() * 1e9, rel=1e-4)
    plot = dock.open_stage("Overlay").plot
    wait_until(plot.isVisible, 5)
    assert [axes.get_title()[0] for axes in plot.figure.axes[:3]] == ["z", "y", "x"]
    x, y = plot.figure.axes[0].transData.transform((7.4, -3.5))
    QTest.mouseClick(plot, Qt.MouseButton.LeftButton, pos=QPoint(round(x), round(plot.height() - y)))
    assert [axes.get_title() for axes in plot.figure.axes[1:3]] == ["y = -3.5 mm", "x = 7.4 mm"]


def test_the_raw_signal_can_be_zoomed_and_saved(dock, tmp_path, monkeypatch):
    stage = press(dock.open_stage("Signal"))
    stage.view.value = "Time"
    plot, scan = stage.plot, dock.workbench.current.pipeline.scan
    stored = scan.source.read(slice(None), slice(1), None)[~scan.is_background, 0, 0]
    assert np.abs(stored - plot.figure.axes[0].lines[0].get_ydata()).max(axis=1).min() < 1e-4 * stored.max()
    drag(plot, QPoint(150, 30), QPoint(200, 60))
    assert np.ptp(plot.figure.axes[0].get_xlim()) < 0.2
    choose_file(monkeypatch, tmp_path / "plot.svg")
    plot.save_button.click()
    assert "time (ms)" in (tmp_path / "plot.svg").read_text()
    plot.all_button.click()
    assert np.ptp(plot.figure.axes[0].get_xlim()) > 0.6


def test_a_matrix_by_frequency_order_and_ratio(viewer, letter, tmp_path):
    chebmpi.save_scan(chebmpi.Pipeline(letter).system_matrix(grid=7, margin=0), tmp_path / "matrix.mdf")
    drop(viewer, tmp_path / "matrix.mdf")
    stage = open_dock(viewer).stages["Matrix"]
    settle(stage)
    type_text(stage.orders, "5, -1")
    assert (viewer.dims.point[0], stage.frequency.value) == pytest.approx((5 * 16 - 17, 63 / 0.6528), abs=0.01)
    stage.frequency.value = 150
    assert (viewer.dims.point[0], stage.orders.value) == (98, "4, 2")
    stage.rank.value = 1
    assert viewer.dims.point[0] == stage.bins.snr.argmax()
    stage.channel.value = viewer.layers["magnitude 2 · matrix"]
    assert visible_names(viewer) == ["magnitude 2 · matrix", "phase 2 · matrix"]


def test_the_tracer_is_estimated_fitted_saved_and_loaded_alone(viewer, tmp_path, monkeypatch):
    chebmpi.save_scan(
        chebmpi.simulate("dot", core_diameter_nm=24, noise=0.01, background_count=2), tmp_path / "dot.mdf"
    )
    drop(viewer, tmp_path / "dot.mdf")
    dock = open_dock(viewer)
    stage, workbench = dock.open_stage("Tracer"), dock.workbench
    used, controls = workbench.current.image.tracer, stage.controls
    wait_until(lambda: stage.status.value)
    shown = [controls[name].value for name in ("core_diameter_nm", "anisotropy", "size_spread")]
    assert shown == pytest.approx([used.core_diameter_nm, used.anisotropy, used.size_spread], abs=0.06)
    assert (shown[0] > 23, controls["estimate_tracer"].value, workbench.settings) == (True, True, chebmpi.Settings())
    controls["size_spread"].value = 0.1
    assert (workbench.settings.core_diameter_nm, workbench.settings.size_spread) == (used.core_diameter_nm, 0.1)
    press(stage)
    assert "estimated from the scan" in stage.status.value
    assert stage.plot.figure.axes[0].get_xlabel() == "core diameter (nm)"
    choose_file(monkeypatch, tmp_path / "dot.mdf")
    click(stage.profiles.calibrate_button)
    dialog, before = stage.profiles.dialog, workbench.settings
    dialog.name.value = "batch 7"
    type_text(dialog.iron, "1,500")
    assert "Iron (µg) must be a number" in dialog.verdict.text
    dialog.iron.value = "40,0"
    type_text(dialog.edge, "2")
    settle(dialog)
    assert ("40 µg of iron" in dialog.summary.value, workbench.settings) == (True, before)
    fit, dialog.edge.value = dialog.fit, "3"
    assert not dialog.apply_button.enabled
    dialog._finish(fit, 40)
    click(dialog.apply_button)
    pause(0.1)
    assert (stage.profiles.currentText(), dialog.isVisible()) == ("batch 7", False)
    assert stage.controls["core_diameter_nm"].value == pytest.approx(24, abs=0.3)
    assert not stage.controls["estimate_tracer"].value
    profile = workbench.settings
    workbench.settings = chebmpi.Settings(method="chebfit", grid=15)
    pick(stage.profiles, "batch 7")
    assert workbench.settings == profile.replace(method="chebfit", grid=15)
    press(dock.stages["Reconstruct"])
    assert measured(dock.open_stage("Measure")).iron_ug[0, 0] == pytest.approx(40, rel=0.1)
    assert "a known sample" in dock.stages["Measure"].status.value
    pick(stage.profiles, "Estimated")
    assert workbench.settings == chebmpi.Settings(method="chebfit", grid=15)
