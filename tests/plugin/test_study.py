"""A study in a real window."""

import shutil

import nibabel
import numpy as np
import pytest
from support.window import (
    PLUGIN,
    choose_file,
    click,
    drop,
    measured,
    new_viewer,
    open_dock,
    pick,
    type_text,
    visible_names,
    wait_until,
)

import chebmpi

# isort: split
from PIL import Image as Pillow
from qtpy.QtWidgets import QFileDialog, QMessageBox
from support.anatomy import write_mri, write_nifti
from support.cohort import TRACER, read_rows
from support.command import run
from support.tutorial import Reader, steps_of, write_scans

GRID = chebmpi.Grid((1, 12, 12), (1e-3, 2e-3, 2e-3))


def write_images(folder, names):
    """Image n holds n µg of iron in each voxel."""
    for number, name in enumerate(names, start=1):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        image = chebmpi.Image(np.full((1, *GRID.shape), number * 127e-9), GRID, "A m²")
        chebmpi.save_image(image, folder / f"{name}.mdf")
    return folder


def opened_study(viewer, path):
    drop(viewer, path)
    dock = open_dock(viewer)
    wait_until(lambda: all(opened.is_done or opened.refusal for opened in dock.workbench.scans))
    return dock


def test_the_tutorial_from_nine_scans_and_a_sample_to_a_table_and_the_same_table_after_a_move(
    viewer, tmp_path, monkeypatch
):
    truth, cohort, steps = write_scans(tmp_path), tmp_path / "scans", steps_of("Measure iron in many scans")
    reader = Reader(viewer, tmp_path, monkeypatch).follow(steps[:2])
    assert ("Residual" in reader.dialog.summary.value, reader.dock.workbench.settings.sample_is_known) == (True, False)
    reader.follow(steps[2:5])
    assert len(reader.actions) <= 12, reader.actions
    assert not [action for action in reader.actions if "More" in action]
    rows = read_rows(tmp_path / "iron.csv")
    livers = {scan: amount for (scan, region), amount in truth.items() if region == "liver"}
    assert {row["scan"].removesuffix(".mdf"): float(row["iron_ug"]) for row in rows} == pytest.approx(livers, rel=0.05)
    assert {row["rests_on"] for row in rows} == {"a known sample"}

    dock = reader.follow(steps[5:]).dock
    stage = dock.stages["Measure"]
    measured(stage)
    assert stage.table.row_headers[1:3] == ("mouse1/day1 · graft", "mouse1/day7 · liver")
    assert (
        len({colour for item in chebmpi.open_study(tmp_path / "study.toml").regions for colour in item.colours()}) == 2
    )
    wait_until(lambda: stage.plot.figure.axes, 20)
    assert [label.get_text() for label in stage.plot.figure.axes[0].get_xticklabels()] == ["1", "7", "14"]
    assert (viewer.window.geometry()[2:], stage.scroll_area.verticalScrollBar().isVisible()) == ((1366, 768), False)
    choose_file(monkeypatch, tmp_path / "before.csv")
    click(stage.save_button)

    choose_file(monkeypatch, cohort)
    click(dock.open_stage("Export").all_button)
    exported = chebmpi.open_image(cohort / "images" / "control" / "mouse2" / "day7.mdf").settings
    assert exported.core_diameter_nm == dock.workbench.settings.core_diameter_nm == pytest.approx(22, abs=0.3)
    choose_file(monkeypatch, cohort / "study.toml")
    click(dock.save_button)
    moved, again = cohort.rename(tmp_path / "moved"), new_viewer()
    try:
        stage = opened_study(again, moved / "study.toml").stages["Measure"]
        measured(stage)
        assert visible_names(again) == ["chebfit · control/mouse1/day1", "counted", "regions", "rules"]
        choose_file(monkeypatch, tmp_path / "after.csv")
        click(stage.save_button)
    finally:
        again.close()
    run("measure", moved, "-o", tmp_path / "command.csv")
    assert len({(tmp_path / f"{name}.csv").read_bytes() for name in ("before", "after", "command")}) == 1


def test_settings_are_the_studys_unless_a_scan_has_its_own(viewer, cohort, tmp_path, monkeypatch, messages):
    (cohort / "mouse2" / "day2.mdf").write_text("no")
    dock = open_dock(viewer)
    workbench, stage, bar = dock.workbench, dock.stages["Reconstruct"], dock.study_bar
    workbench.settings = chebmpi.Settings(method="dcr-eq", grid=9, self_calibrate=False, **TRACER)
    drop(viewer, cohort)
    bar.alone.value = True
    type_text(stage.controls["lambda_"], "0.5")
    bar.alone.value = False
    measure = dock.open_stage("Measure")
    wait_until(lambda: "not-quantitative" in measure.verdict.buttons)
    click(measure.verdict.buttons["not-quantitative"])
    late = workbench.add_scan(shutil.copy(cohort / "mouse1" / "day2.mdf", cohort / "late.mdf"))
    assert (late.name, {opened.settings.method for opened in workbench.scans}) == ("late", {"chebfit"})
    assert [opened.settings.lambda_ for opened in workbench.scans] == [0.5, *["auto"] * 4]
    wait_until(lambda: bar.own.value == "Only this scan: λ", 5)

    choose_file(monkeypatch, tmp_path / "table.csv", "CSV with semicolons and decimal comma (*.csv)")
    click(measure.save_button)
    rows = read_rows(tmp_path / "table.csv", ";")
    assert ([row["method"] for row in rows], rows[3]["iron_ug"]) == (["chebfit"] * 4, rows[1]["iron_ug"])
    assert "mouse2/day2 could not be measured. day2.mdf: this is not an MDF file" in messages()[-1]
    click(bar.share_button)
    wait_until(lambda: "STALE · mouse1/day2 · whole image" in measure.table.row_headers, 5)
    pick(dock.scans, "mouse2/day2")
    assert (visible_names(viewer), measure.result) == ([], None)


def test_box_list_canvas_table_and_export_mean_one_image_among_fifty(viewer, tmp_path, monkeypatch):
    dock = opened_study(viewer, write_images(tmp_path / "images", [f"{number:02}" for number in range(1, 51)]))
    stage, listing = dock.open_stage("Measure"), dock.stages["Scan"].listing
    stage.one_scale.value = True
    measured(stage)
    viewer.layers[0].colormap = "green"

    def agree(number):
        result, name = measured(stage), f"{number:02}"
        assert (dock.scans.currentText(), visible_names(viewer), viewer.layers.selection.active.name) == (
            name,
            [name],
            name,
        )
        assert (result.iron_ug[0, 0], viewer.layers[name].data[0, 0]) == pytest.approx((144 * number, number))
        assert [item.text(0) for item in listing.selectedItems()] == [name]
        assert (viewer.layers[name].contrast_limits[1], viewer.layers[name].colormap.name) == (
            pytest.approx(50),
            "green",
        )

    for number in (8, 9, 10, 11):
        pick(dock.scans, f"{number:02}")
        agree(number)
    listing.setCurrentItem(listing.topLevelItem(49))
    agree(50)
    stage.table.native.cellClicked.emit(19, 0)
    agree(20)
    viewer.layers.selection.active = viewer.layers["11"]
    agree(11)
    assert (len(viewer.layers), len(stage.table.row_headers)) == (7, 50)
    asked = []
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *details: asked.append(details[2]) or (details[2], ""))
    click(dock.open_stage("Export").save_button)
    assert asked == [str(tmp_path / "images" / "11-image.mdf")]
    assert chebmpi.measure(asked[0]).iron_ug[0, 0] == pytest.approx(144 * 11)


def test_anatomy_labels_and_colours_come_back_and_are_in_the_figure(viewer, tmp_path, monkeypatch, messages):
    folder = write_images(tmp_path / "study", ("m1/a", "m2/a"))
    mri = nibabel.load(write_mri(folder / "m1" / "mri.nii", shift=(12, 0, 0)))
    write_nifti(folder / "m1" / "organ.nii", (mri.get_fdata() > 500).astype("u1"), mri.affine)
    dock = opened_study(viewer, folder)
    for name in ("mri.nii", "organ.nii"):
        viewer.open(folder / "m1" / name, plugin=PLUGIN)
    stage = dock.open_stage("Measure")
    assert "organ lies outside the image" in measured(stage).warnings[0]
    dock.stages["Overlay"].shifts[0].value = -12
    wait_until(lambda: viewer.layers["organ"].get_value((0, 2, 5), world=True) == 1, 10)
    type_text(stage.tools.name, "kidney")
    image = viewer.layers["m1/a"]
    stage.unit.value = "µg Fe per voxel"
    image.colormap, image.gamma, image.contrast_limits = "green", 2, (0, 1.25)
    image.translate += np.array([0, 2])
    before = measured(stage).iron_ug
    assert before[0, 0] == pytest.approx(np.pi * 3.8 * 5 / 4, rel=0.06)

    choose_file(monkeypatch, tmp_path / "figure.png")
    click(dock.open_stage("Export").save_button)
    pixels = np.asarray(Pillow.open(tmp_path / "figure.png").convert("RGB"), int)
    assert (np.abs(pixels - [0, round(255 * 0.8**2), 0]).max(axis=-1) < 4).mean() > 0.15
    pick(dock.scans, "m2/a")
    assert (measured(dock.open_stage("Measure")).names, visible_names(viewer)) == (("whole image",), ["m2/a"])
    choose_file(monkeypatch, folder / "study.toml")
    click(dock.save_button)
    saved = chebmpi.open_study(folder).table().scans["m1/a"]
    assert (saved.names, saved.iron_ug) == (("kidney",), pytest.approx(before))

    (folder / "m2" / "a.mdf").unlink()
    stage.unit.value = "mg Fe/mL"
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.Cancel)
    drop(viewer, folder / "study.toml")
    assert dock.scans.currentText() == "m2/a"
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.Discard)
    opened_study(viewer, folder / "study.toml")
    assert any("a.mdf is missing" in text for text in messages())
    assert (measured(stage).names, stage.result.iron_ug) == (("kidney",), pytest.approx(before, rel=1e-4))
    image = viewer.layers["m1/a"]
    assert (image.colormap.name, image.gamma, image.contrast_limits) == ("green", 2, pytest.approx([0, 1.25]))
    assert (visible_names(viewer), stage.unit.value) == (["mri", "m1/a", "organ"], "µg Fe per voxel")
    dock.stages["Overlay"].shifts[0].value = -22
    wait_until(lambda: viewer.layers["organ"].get_value((0, 2, -5), world=True) == 1, 10)


def test_a_saved_study_keeps_its_stored_unit(viewer, tmp_path):
    folder = write_images(tmp_path / "study", ("a", "b"))
    chebmpi.open_study(folder).save(tmp_path / "study.toml")
    assert 'unit = "A m²"' in (tmp_path / "study.toml").read_text(encoding="utf-8")
    opened_study(viewer, tmp_path / "study.toml")
    assert (viewer.layers["a"].metadata["unit"], viewer.layers["a"].data[0, 0]) == ("A m²", pytest.approx(127e-9))
