import shutil

import h5py
import numpy as np
import pytest
from support.window import (
    PLUGIN,
    choose_file,
    click,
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
from napari.components import ViewerModel
from napari.layers import Image as ImageLayer
from support.command import run
from support.download import look_alike_archive
from support.files import distance, edit, write_bruker
from support.realistic import error

from chebmpi.plugin.hooks.reader import get_reader
from chebmpi.plugin.hooks.writer import write_images
from chebmpi.plugin.state.layers import image_layer


def test_a_scan_opens_as_its_image_with_only_the_controls_that_its_method_uses(viewer, tmp_path):
    viewer.open_sample(PLUGIN, "letter")
    (dock,) = viewer.window.dock_widgets.values()
    stage = dock.stages["Reconstruct"]
    wait_until(stage.run_button.native.isVisible)
    (layer,) = viewer.layers
    assert (stage.verdict.level, stage.controls["method"].current_choice) == ("no warnings", "Quick look (dcr-eqanis)")
    pause(0.1)
    in_view = [name for name, control in stage.controls.items() if not control.native.visibleRegion().isEmpty()]
    assert in_view == ["method", "frames", "gate"]
    assert (layer.axis_labels, tuple(map(str, layer.units))) == (("y", "x"), ("millimeter",) * 2)
    assert layer.contrast_limits == pytest.approx([0, layer.data.max()])
    assert layer.metadata["settings"]["method"] == "dcr-eqanis"

    pause(0.3)
    bright = viewer.screenshot(flash=False)[60:-60, :, 0] > 150
    rows, columns = np.nonzero(bright)
    bright = bright[rows.min() : rows.max(), columns.min() : columns.max()]
    (top_left, top_right), (bottom_left, bottom_right) = (
        [part.sum() for part in np.array_split(half, 2, axis=1)] for half in np.array_split(bright, 2)
    )
    assert min(top_left, top_right, bottom_left) > 1.5 * bottom_right, "the F is not the right way round"

    viewer.layers.save(str(tmp_path / "image.mdf"), selected=True, plugin=PLUGIN)
    saved = chebmpi.open_image(tmp_path / "image.mdf")
    assert error(saved, "letter") < 0.42
    assert saved.grid.extent == pytest.approx([1e-3, 0.024, 0.024])

    stage.form.advanced.expand(animate=False)
    stage.controls["method"].value = "sm-measured"
    settle(stage)
    shown = {name for name, control in stage.controls.items() if control.native.isVisible()}
    assert (shown & {"calibration", "min_snr", "rank", "grid"}, stage.tracer.isVisible()) == (
        {"calibration", "min_snr"},
        False,
    )
    assert stage.verdict.text == "No image. The method sm-measured needs a system matrix: set calibration."


def test_the_save_button_writes_the_image_and_replaces_only_what_the_dialog_asked_about(
    viewer, quick, scan_file, tmp_path, monkeypatch, messages
):
    stage = open_dock(viewer).stages["Export"]
    click(stage.save_button)
    assert "Press Reconstruct first" in messages()[-1]
    viewer.open_sample(PLUGIN, "letter")
    for name, answer in (
        ("image", "Saved image.mdf"),
        ("image.mdf", "Saved image.mdf"),
        (scan_file.name, "never overwritten"),
    ):
        choose_file(monkeypatch, tmp_path / name)
        click(stage.save_button)
        assert answer in messages()[-1]
    np.testing.assert_array_equal(chebmpi.open_image(tmp_path / "image.mdf").data[0, 0], viewer.layers[-1].data)
    (tmp_path / "image.mdf").write_text("kept")
    questions = []
    monkeypatch.setattr("qtpy.QtWidgets.QMessageBox.question", lambda *details: questions.append(details[-1]))
    choose_file(monkeypatch, tmp_path / "image")  # The dialog has not asked about image.mdf.
    click(stage.save_button)
    assert (questions[0][:18], (tmp_path / "image.mdf").read_text()) == ("Replace image.mdf,", "kept")


def test_saved_settings_give_the_same_image_on_the_command_line_and_come_back(viewer, dock, tmp_path, monkeypatch):
    stage = dock.stages["Reconstruct"]
    stage.controls["method"].value = "chebfit"
    type_text(stage.controls["grid"], "15x17")
    type_text(stage.controls["lambda_"], "3e-4")
    dock.stages["Tracer"].controls["core_diameter_nm"].value = 20.5
    press(stage)
    choose_file(monkeypatch, tmp_path / "s.toml")
    stage.form.advanced.expand(animate=False)
    pause(0.1)
    click(stage.save_button)
    run("reconstruct", chebmpi.sample_path("letter"), "-o", tmp_path / "image.mdf", "--settings", tmp_path / "s.toml")
    assert distance(chebmpi.open_image(tmp_path / "image.mdf").iron_mass()[0, 0] * 1e9, viewer.layers[-1].data) < 1e-5
    stage.live.value = False
    click(stage.reset_button)
    assert stage.controls["grid"].value == "auto"
    click(stage.load_button)
    assert (stage.controls["grid"].value, stage.controls["lambda_"].value) == ("15, 17", "0.0003")


def test_several_files_a_bruker_folder_and_a_bad_file_at_once(viewer, clean_file, letter, tmp_path, messages):
    folder = write_bruker(tmp_path / "12", np.rint(letter.source.data * 1e6).astype("<i2"))
    (tmp_path / "bad.mdf").write_text("no")
    open_dock(viewer).workbench.settings = chebmpi.Settings(grid=7, estimate_tracer=False, self_calibrate=False)
    viewer.open(
        [str(clean_file), str(tmp_path / "bad.mdf"), str(shutil.copy(clean_file, tmp_path))], stack=True, plugin=PLUGIN
    )
    assert [opened.name for opened in open_dock(viewer).workbench.scans] == ["clean", "clean (2)"]
    assert len(viewer.layers) == 1
    assert any("bad.mdf: this is not an MDF file" in text for text in messages())
    viewer.open(folder, plugin=PLUGIN)
    assert open_dock(viewer).scans.currentText() == "12"


def test_many_frames_get_a_lazy_time_slider(viewer, quick, clean_file, tmp_path):
    viewer.open(shutil.copy(clean_file, tmp_path / "LOUD.MDF"), plugin=PLUGIN)
    stage = open_dock(viewer).stages["Reconstruct"]
    frames = stage.controls["frames"]
    pick(frames.kind, "Range")
    frames.first.setValue(2)
    frames.last.setValue(4)
    assert stage.workbench.settings.frames == "2:5"
    pick(frames.kind, "Each, as a series")
    settle(stage)
    assert (viewer.dims.axis_labels[0], viewer.dims.nsteps[0]) == ("t", 8)
    layer = viewer.layers[-1]
    assert hasattr(layer.data, "dask")
    assert layer.scale[0] == pytest.approx(652.8e-6)
    viewer.dims.set_current_step(0, 6)
    assert layer.get_value(viewer.dims.point, world=True) == pytest.approx(float(layer.data[6, 0, 10, 10]))
    viewer.layers.save(str(tmp_path / "series.mdf"), selected=True, plugin=PLUGIN)
    assert len(chebmpi.open_image(tmp_path / "series.mdf").residual) == 8


def test_sliders_reach_the_last_frame_and_slice():
    for count in range(2, 60):
        grid = chebmpi.Grid((count, 2, 2), (0.012 / count, 1e-3, 1e-3), (1e-3, 0, 0))
        image = chebmpi.Image(np.ones((count, *grid.shape)), grid, times=(np.arange(count) + 3) * 652.8e-6)
        model = ViewerModel()
        data, keywords, _ = image_layer(image, "series", "image")
        model.add_image(data, **keywords)
        assert model.dims.nsteps[:2] == (count, count)


def test_a_system_matrix_is_browsable(viewer, letter, tmp_path):
    matrix = chebmpi.Pipeline(letter).system_matrix(grid="7x5", margin=0)
    chebmpi.save_scan(matrix, tmp_path / "matrix.mdf")
    magnitude, phase, *_ = viewer.open(tmp_path / "matrix.mdf", plugin=PLUGIN)
    assert visible_names(viewer) == ["magnitude 1 · matrix", "phase 1 · matrix"]
    strength = np.abs(matrix.source.data[:, 0, 0]).mean(axis=0)
    assert strength[viewer.dims.current_step[0]] > 0.5 * strength[53:294].max(), "it opens on a weak bin"
    viewer.dims.set_current_step(0, 99)
    expected = matrix.source.data[:, 0, 0, 99].reshape(5, 7) / 1632
    assert distance((magnitude.data * np.exp(1j * phase.data))[99, 0, 0], expected) < 1e-5
    assert magnitude.contrast_limits[1] == pytest.approx(np.abs(expected).max())


def test_a_scan_without_a_gradient_says_why_and_can_be_given_one(viewer, quick, scan_file, monkeypatch, messages):
    edit(scan_file, {"acquisition/gradient": None, "experiment/name": "<b>bold</b>"})
    with pytest.raises(chebmpi.ChebMPIError, match="no gradient"):
        viewer.open(scan_file, plugin=PLUGIN)
    dock = open_dock(viewer)
    stage = dock.open_stage("Scan")
    click(stage.close_button)
    choose_file(monkeypatch, scan_file)
    click(stage.open_button)
    assert "not possible" in stage.status.value
    assert "<b>bold</b>" in stage.status.value
    assert stage.status.native.textFormat().name == "PlainText"
    press(dock.stages["Reconstruct"])
    assert "no gradient" in messages()[-1]
    type_text(stage.controls["gradient"], "-1, -1, 2")
    assert "24 × 24 mm" in stage.status.value
    press(dock.stages["Reconstruct"])
    assert viewer.layers[-1].data.shape == (21, 21)


def test_foreign_files_and_folders_are_left_to_other_readers(tmp_path, clean_file):
    with h5py.File(tmp_path / "cells.h5", "w") as file:
        file["version"], file["cells"] = "2.0", np.ones((3, 3))
    assert get_reader(str(tmp_path / "cells.h5")) is get_reader(str(tmp_path)) is None
    assert get_reader(str(shutil.copy(clean_file, tmp_path / "scan.h5"))) is not None


def test_the_writer_takes_any_image_layers_but_never_replaces_a_scan(viewer, scan_file, clean_file, tmp_path):
    values = np.arange(6.0).reshape(2, 3)
    viewer.add_image(values, scale=(500, 250), translate=(1000, 0), units="um")
    with pytest.raises(chebmpi.ChebMPIError, match="never overwritten"):
        viewer.layers.save(str(scan_file), plugin=PLUGIN)
    assert scan_file.read_bytes() == clean_file.read_bytes()
    viewer.add_image(-values, units="mm")
    viewer.layers.save(str(tmp_path / "out.mdf"), plugin=PLUGIN)
    first, second = (chebmpi.open_image(tmp_path / f"out-{number}.mdf") for number in (1, 2))
    np.testing.assert_array_equal(first.data[0, 0], -second.data[0, 0])
    np.testing.assert_allclose(first.grid.coordinates(1), [1e-3, 1.5e-3])


def test_the_download_sample(viewer, monkeypatch, tmp_path, clean_file, messages):
    with look_alike_archive(monkeypatch, tmp_path, clean_file):
        viewer.open_sample(PLUGIN, "paper")
    assert open_dock(viewer).workbench.settings.background.name == "paper-empty.mdf"
    assert any("CC BY 4.0" in text for text in messages())


def test_a_volume_and_a_scan_in_the_x_z_plane(viewer, quick, tmp_path):
    chebmpi.save_scan(chebmpi.simulate("helix", amplitudes_mt=(12, 0, 12)), tmp_path / "upright.mdf")
    viewer.open(tmp_path / "upright.mdf", plugin=PLUGIN)
    assert [viewer.dims.axis_labels[axis] for axis in viewer.dims.displayed] == ["z", "x"]
    stage = open_dock(viewer).stages["Reconstruct"]
    stage.controls["method"].value = "chebfit"
    viewer.open_sample(PLUGIN, "volume")
    assert (viewer.dims.ndisplay, viewer.layers[-1].data.shape) == (3, (21, 21, 21))
    assert viewer.dims.displayed == (0, 1, 2)
    assert error(viewer.layers[-1].metadata["chebmpi"].image, "helix") < 0.3


@pytest.mark.parametrize(("units", "suffix"), [("pixel", ".ome.tif"), ("mm", ".ome.tif"), ("mm", ".nii.gz")])
def test_numbered_files_that_nobody_asked_about_are_never_replaced(tmp_path, units, suffix):
    layers = [ImageLayer(np.full((4, 5), value), units=units).as_layer_data_tuple() for value in (1.5, 2.5)]
    (precious := tmp_path / f"pixels-2{suffix}").write_text("precious")
    with pytest.raises(chebmpi.ChebMPIError, match="exists"):
        write_images(str(tmp_path / f"pixels{suffix}"), layers)
    assert {path: path.read_text() for path in tmp_path.iterdir()} == {precious: "precious"}
    assert write_images(str(precious), layers[:1]) == [str(precious)]
    assert precious.read_bytes() != b"precious"
