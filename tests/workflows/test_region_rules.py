"""Regions as people make them: by a rule, as polygons of any kind, and as masks that are named after their scans."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.path import Path as Outline
from support.anatomy import centred_affine, write_nifti
from support.cohort import read_rows
from support.command import run

import chebmpi
from chebmpi import BoxRegion, SphereRegion, ThresholdRegion
from chebmpi.workflows.alignment import rigid_transform
from chebmpi.workflows.region_rules import rule_regions
from chebmpi.workflows.regions import outline_region
from chebmpi.workflows.study.masks import scope_of_file

PLANE = chebmpi.Grid((1, 25, 25), (1e-3,) * 3)
VOLUME = chebmpi.Grid((15, 17, 19), (0.7e-3, 1e-3, 1.2e-3), (1e-3, 0, -2e-3))


def spots(grid, *peaks):
    """Gaussians, each (x, y, z) and width in mm, and height in µg per voxel."""
    points = grid.positions() * 1e3
    values = sum(high * np.exp(-((points - at) ** 2).sum(axis=1) / 2 / width**2) for at, width, high in peaks)
    return chebmpi.Image(values.reshape(1, *grid.shape) * 127e-9, grid, "A m²")


def shares(image, rule):
    return chebmpi.measure(image, rule).regions[0].shares


@pytest.mark.parametrize("turn", [1, -1])
def test_a_hole_is_left_out_whichever_way_it_was_drawn(turn):
    outer, hole = [(-8, -8), (-8, 8), (8, 8), (8, -8), (-8, -8)], [(-4, -4), (-4, 4), (4, 4), (4, -4), (-4, -4)]
    region = outline_region("", PLANE, np.pad(outer + hole[::turn], [(0, 0), (1, 0)]) * 1e-3)
    assert (region.shares.sum(), region.shares[0, 12, 12], region.outside) == pytest.approx((192, 0, 0), abs=1e-6)


def test_a_polygon_that_crosses_itself_counts_what_is_filled(random):
    fine = chebmpi.Grid((1, 400, 400), (1e-3, 25e-3 / 400, 25e-3 / 400)).positions()[:, 1::-1]
    for _ in range(4):
        corners = random.uniform(-12e-3, 12e-3, (9, 2))
        filled = Outline(corners).contains_points(fine).reshape(25, 16, 25, 16).mean(axis=(1, 3))
        region = outline_region("", PLANE, np.pad(corners, [(0, 0), (1, 0)]))
        np.testing.assert_allclose(region.shares[0], filled, atol=0.04)


def test_spheres_and_boxes_have_their_volume_and_their_place():
    image = spots(VOLUME, ((0, 0, 0), 3, 1))
    rules = {"ball": SphereRegion((-3.3, 1.2, 0.4), 5), "box": BoxRegion((1, -2, 2), (3, 4.5, 0.5))}
    result = chebmpi.measure(image, rules | {"edge": SphereRegion((-2, 8.5, 1), 4)})
    assert [row["volume_ul"] for row in result.rows()] == pytest.approx(
        [125 * np.pi / 6, 6.75, 32 * np.pi / 6], rel=5e-3
    )
    ball = result.regions[0].shares.ravel()
    assert ball @ VOLUME.positions() / ball.sum() * 1e3 == pytest.approx((-3.3, 1.2, 0.4), abs=0.02)
    (warning,) = result.warnings
    assert warning.startswith("The region edge lies 50% outside the image. Iron outside the image is not counted.")
    assert shares(spots(PLANE, ((0, 0, 0), 3, 1)), SphereRegion((2, 1, 40), 6)).sum() == pytest.approx(9 * np.pi, 5e-3)
    with pytest.raises(chebmpi.ChebMPIError, match="needs x, y and z"):
        chebmpi.measure(image, SphereRegion((0, 0)))


def test_a_rule_counts_where_a_moved_image_is_shown():
    image, moved = spots(PLANE, ((0, 0, 0), 3, 1)), rigid_transform([3e-3, 0, 0], [0, 0, 90])
    (region,) = rule_regions([("", BoxRegion((3, 5), (3, 7)))], image, moved)
    np.testing.assert_allclose(region.shares, shares(image, BoxRegion((5, 0), (7, 3))), atol=1e-9)


@pytest.mark.parametrize("grid", [PLANE, VOLUME])
def test_half_the_peak_takes_the_clicked_spot_and_a_margin_all_its_iron(grid):
    own = spots(grid, ((-6, -2, 0), 1.3, 1))
    both = replace(own, data=own.data + spots(grid, ((4, 4, 0), 1.3, 1.5)).data)
    for click in ((-6, -2, 0), (-7.8, -0.6, 0)):
        result = chebmpi.measure(both, ThresholdRegion(click))
        np.testing.assert_array_equal(result.regions[0].shares, own.data[0] >= own.data.max() / 2)
    assert "of its spot's iron, which a margin would take in" in next(result.rows())["note"]
    wide = chebmpi.measure(both, ThresholdRegion(click, margin_mm=3))
    assert (wide.sums[0, 0], wide.warnings) == (pytest.approx(own.data.sum(), rel=0.04), ())


def test_a_threshold_does_not_run_into_a_bright_neighbour_nor_climb_it():
    liver, graft = ((-4, 0, 0), 2.5, 3), ((3, 0, 0), 1, 1)
    found = shares(spots(PLANE, liver, graft), ThresholdRegion((3, 0), share_of_peak=0.2))
    assert (found[0, 12, 15], found[0, :, :12].sum()) == (1, 0)
    (gone,) = chebmpi.measure(spots(PLANE, liver), ThresholdRegion((3, 0))).regions
    assert "found no peak above the noise" in gone.note
    assert shares(spots(PLANE, liver), ThresholdRegion((-4, 2.4), search_mm=1))[0, 12, 8] == 1


def test_more_standard_errors_give_a_smaller_region_and_a_series_is_judged_at_its_own_peak():
    early, late = spots(PLANE, ((-6, 0, 0), 2, 1)), spots(PLANE, ((6, 0, 0), 2, 1))
    wide, narrow = (shares(early, ThresholdRegion((-6, 0), standard_errors=count)) for count in (2, 20))
    assert 0 < narrow.sum() < wide.sum()
    assert (wide >= narrow).all()
    series = replace(early, data=np.concatenate([early.data, late.data]))
    np.testing.assert_array_equal(shares(series, ThresholdRegion((6, 0))), shares(late, ThresholdRegion((6, 0))))


def test_a_threshold_on_noise_says_so_and_is_not_detected():
    scan = chebmpi.simulate(spots(PLANE, ((-6, 6, 0), 2, 3)), noise=0.05, frame_count=2, background_count=2, seed=1)
    image = chebmpi.Pipeline(scan).image(method="chebfit", estimate_tracer=False, self_calibrate=False)
    empty = {f"{x} {y}": ThresholdRegion((x, y)) for x in (-8, -3, 3, 8) for y in (-8, -3, 3, 8) if x > 0 or y < 0}
    result = chebmpi.measure(image, {"spot": ThresholdRegion((-6, 6))} | empty)
    assert result.peaks[0, 1:].max() > 0, "there are noise peaks to be fooled by"
    assert result.detected[0].tolist() == [True] + [False] * len(empty)
    assert all("found no peak above the noise" in region.note for region in result.regions[1:])


@pytest.mark.parametrize(
    ("option", "text", "refusal"),
    [
        ("--threshold", "a=1,2:50", "at most 1"),
        ("--threshold", "a=1;2", "write NAME=X,Y,Z[:LEVEL]"),
        ("--sphere", "a=1,2", "write NAME=X,Y,Z:DIAMETER"),
        ("--sphere", "a=1,2:-3", "above 0"),
        ("--box", "a=1,2,3,4:5", "2 or 3 numbers"),
        ("--margin-mm", "2", "none is given"),
    ],
)
def test_a_wrong_rule_is_refused_with_its_form(option, text, refusal):
    assert refusal in run("measure", "image.mdf", option, text, status=1).stderr


NAMES = [f"mouse{animal}/day{day}" for animal in (1, 10) for day in (1, 7, 14)]


@pytest.mark.parametrize(
    ("file", "scope", "is_doubted"),
    [
        ("study/mouse1/day14.nii.gz", "mouse1/day14", False),
        ("study/mouse1/Day_1-liver.nii", "mouse1/day1", False),
        ("study/mouse10/mask_day7.nii", "mouse10/day7", False),
        ("study/masks/mouse10_day14.nii", "mouse10/day14", False),
        ("masks/mouse1/day7.nii", "mouse1/day7", False),
        ("study/mouse1/liver.nii", "mouse1", False),
        ("study/liver.nii", "", False),
        ("study/mouse1/day21.nii", "mouse1", True),
        ("study/day14.nii", "", True),
        ("study/mouse2_liver.nii", "", True),
    ],
)
def test_a_file_is_for_the_scans_that_its_path_names(tmp_path, file, scope, is_doubted):
    found, notices = scope_of_file(tmp_path / file, tmp_path / "study", NAMES)
    assert (found, bool(notices)) == (scope, is_doubted)


def test_masks_beside_their_scans_are_for_those_alone(tmp_path):
    (folder := tmp_path / "study" / "mouse1").mkdir(parents=True)
    for day in (1, 7, 14):
        chebmpi.save_image(spots(PLANE, ((0, 0, 0), 3, 1)), folder / f"day{day}.mdf")
    for name, width in (("day14_liver_mask", 3), ("day1_liver", 5), ("day21", 7)):
        size = (width, width, 1)
        write_nifti(folder / f"{name}.nii.gz", np.ones(size, "u1"), centred_affine(size, (1, 1, 1), (0, 0, 0)))

    def volumes(*options):
        result = run("measure", folder.parent, "-o", tmp_path / "table.csv", "--overwrite", *options)
        return [(row["region"], float(row["volume_ul"])) for row in read_rows(tmp_path / "table.csv")], result.stderr

    rows, told = volumes()
    assert rows == [("liver", 25), ("whole image", 625), ("liver", 9)]
    assert "day21.nii.gz seems to be for day21" in told
    assert volumes("--regions", folder)[0] == rows
    assert [volume for _, volume in volumes("--regions", folder / "day14_liver_mask.nii.gz")[0]] == [625, 625, 9]
