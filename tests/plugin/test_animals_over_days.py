"""Regions as people make them, and animals over days, in a real window."""

import numpy as np
import pytest
from support.window import (
    PLUGIN,
    choose_file,
    click,
    click_at,
    click_regions,
    draw_box,
    drop,
    measured,
    open_dock,
    pause,
    pick,
    settle,
    type_on,
    type_text,
    wait_until,
)

import chebmpi

# isort: split
from napari.layers._layer_actions import _convert_to_labels
from support import grafts
from support.anatomy import centred_affine, write_nifti
from support.cohort import read_rows

from chebmpi.io.toml.profiles import profile_path, save_profile
from chebmpi.plugin.state.scene import scope_in
from chebmpi.plugin.state.snapshot import has_unsaved_work
from chebmpi.workflows.study.parts import Member

PLANE = chebmpi.Grid((1, 24, 24), (1e-3,) * 3)
VOLUME = chebmpi.Grid((10, 12, 14), (1e-3,) * 3)


def uniform(path, grid):
    """1 µg of iron in each µL."""
    path.parent.mkdir(parents=True, exist_ok=True)
    chebmpi.save_image(chebmpi.Image(np.full((1, *grid.shape), 127e-9), grid, "A m²"), path)
    return path


def test_a_graft_fades_below_the_limit(viewer, tmp_path, monkeypatch):
    truth = grafts.write_animals(folder := tmp_path / "study", ["control/mouse2"])
    save_profile(chebmpi.Settings(**grafts.TRACER), profile_path("batch 7"))
    viewer.window.set_geometry(0, 0, 1366, 768)
    drop(viewer, folder)
    (dock,) = viewer.window.dock_widgets.values()
    pick(dock.stages["Reconstruct"].tracer, "batch 7")
    click(dock.study_bar.run_button)
    settle(dock.study_bar)
    stage = dock.open_stage("Measure")
    click_regions(viewer, stage, "2", liver=grafts.LIVER, graft=grafts.GRAFT)
    assert measured(stage).names == ("liver", "graft")
    assert [viewer.layers["counted"].get_value(point, world=True) for point in ((2, -5), (-5, 6), (8, 8))] == [1, 2, 0]
    click(stage.animals_button)
    stage.animals.table.item(1, 3).setText("70")
    measured(stage)
    assert (stage.table.row_headers[-1], stage.table.data[5, 0]) == ("mouse2/day14 · graft", "not detected")
    pick(stage.quantity, "% of dose")
    assert stage.table.data[5, 0].startswith("not detected, < ")

    choose_file(monkeypatch, tmp_path / "table.csv")
    click(stage.save_button)
    *found, gone = read_rows(tmp_path / "table.csv")
    assert [float(row["percent_of_dose"]) * 0.7 for row in found] == pytest.approx(list(truth.values())[:5], rel=0.15)
    assert (gone["days"], gone["detected"], gone["iron_ug"], gone["percent_of_first"]) == ("14.0", "no", "", "")
    choose_file(monkeypatch, folder / "study.toml")
    click(dock.save_button)
    drop(viewer, folder / "study.toml")
    wait_until(lambda: all(opened.is_done for opened in dock.workbench.scans))
    measured(stage)
    assert not has_unsaved_work(dock.workbench)
    choose_file(monkeypatch, tmp_path / "again.csv")
    click(stage.save_button)
    assert (tmp_path / "again.csv").read_bytes() == (tmp_path / "table.csv").read_bytes()


def test_shapes_keep_their_amount_when_converted_to_labels(viewer, tmp_path):
    viewer.open(uniform(tmp_path / "image.mdf", PLANE), plugin=PLUGIN)
    stage = open_dock(viewer).open_stage("Measure")
    click(stage.tools.draw_button)
    pause(0.3)
    draw_box(viewer, -5, -5, 5, 5)
    type_on(viewer, "liver")
    _convert_to_labels(viewer.layers)
    result = measured(stage)
    assert (result.names, result.iron_ug[0]) == (("liver", "liver (2)"), pytest.approx([100, 100], rel=0.03))
    assert viewer.layers[-1].get_value((-4, -4), world=True) == 1


def test_regions_from_the_side_count_as_they_are_shown(viewer, tmp_path, monkeypatch):
    viewer.open(uniform(tmp_path / "image.mdf", VOLUME), plugin=PLUGIN)
    dock = open_dock(viewer)
    stage = dock.open_stage("Measure")
    click(stage.tools.draw_button)
    viewer.dims.order = (1, 0, 2)
    pause(0.3)
    draw_box(viewer, -4, -3, 2, 1)
    assert measured(stage).iron_ug[0] == pytest.approx([6 * 4 * 12], rel=0.03)
    viewer.dims.set_point(1, 4.5)
    assert viewer.layers["side regions"].get_value((-1, 4.5, -1), world=True)[0] == 0
    click(stage.tools.click_button)
    stage.tools.rule_form.kind.value = "mm box"
    type_text(stage.tools.rule_form.value, "2 x 3 x 1,5")
    click_at(viewer, 4, 3)
    before = measured(stage).iron_ug[0]
    assert (before[1], viewer.dims.displayed) == (pytest.approx(9), (0, 2))
    viewer.dims.order = (0, 1, 2)
    measured(stage)
    assert (viewer.layers["counted"].data == 1).sum(axis=(0, 2)).tolist() == [24] * 12
    choose_file(monkeypatch, tmp_path / "study.toml")
    click(dock.save_button)
    drop(viewer, tmp_path / "study.toml")
    assert measured(stage).iron_ug[0] == pytest.approx(before)


def test_a_mask_that_is_named_after_a_scan_is_for_that_scan(viewer, tmp_path):
    def mask(name, width):
        size = (width, width, 1)
        return write_nifti(tmp_path / "m1" / name, np.ones(size, "u1"), centred_affine(size, (1, 1, 1), (0, 0, 0)))

    for day in (1, 7, 14):
        uniform(tmp_path / "m1" / f"day{day}.mdf", PLANE)
    mask("day1_liver.nii.gz", 4)
    drop(viewer, tmp_path)
    dock = open_dock(viewer)
    wait_until(lambda: all(opened.is_done for opened in dock.workbench.scans))
    viewer.open(mask("day14_liver.nii.gz", 2), plugin=PLUGIN)
    measured(stage := dock.open_stage("Measure"))
    assert stage.table.row_headers == ("m1/day1 · liver", "m1/day7 · whole image", "m1/day14 · liver")
    assert [stage.table.data[line, 0] for line in range(3)] == ["16", "576", "4"]
    singly = chebmpi.Study(tuple(Member(name, tmp_path / name / "day1.mdf", None) for name in ("m1", "m2")))
    assert scope_in(singly, tmp_path / "m2" / "day1.nii") == ("m2", ())


def test_the_default_method_gives_way_to_amounts_unless_it_was_chosen(dock, viewer):
    stage, method = dock.open_stage("Measure"), dock.stages["Reconstruct"].controls["method"]
    wait_until(lambda: (result := measured(stage)) and result.image.unit == "A m²", 60)
    click(stage.limit_button)
    assert (method.value, viewer.layers["detection limit (µg Fe)"].data.min() > 0) == ("chebfit", True)
    click(stage.noise_button)
    assert not viewer.layers["detection limit (µg Fe)"].visible  # A new map hides the one before, which stays.
    method.value = "dcr-eqanis"
    wait_until(lambda: "not-quantitative" in stage.verdict.buttons, 60)
    assert (measured(stage).image.unit, method.value) == ("arbitrary", "dcr-eqanis")
