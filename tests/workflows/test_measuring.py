import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.anatomy import centred_affine, world, write_nifti
from support.command import run

import chebmpi
from chebmpi.data.volume import transformed
from chebmpi.workflows.alignment import marker_transform, rigid_transform
from chebmpi.workflows.regions import ellipse_outline, outline_region

GRID = chebmpi.Grid((4, 10, 12), (1e-3, 2e-3, 1.5e-3), (1e-3, -2e-3, 3e-3))
#: 1 µg of iron in each µL, which is 1 mg/mL.
UNIFORM = chebmpi.Image(np.full((1, *GRID.shape), 3e-9 * 127, np.float32), GRID, "A m²")


def corners(*points_mm):
    return np.array([(0.7, y, x) for x, y in points_mm]) * 1e-3


def test_partial_voxels_count_in_proportion():
    triangle = outline_region("", GRID, corners((-3.3, -7.1), (8.2, -4), (0.4, 5.5)))
    assert triangle.shares.sum() * 3 == pytest.approx(4 * abs(11.5 * 12.6 - 3.1 * 3.7) / 2)
    ellipse = outline_region("", GRID, ellipse_outline(corners((0, 0), (5, 0), (5, 3), (0, 3))), through=False)
    assert ellipse.shares.sum(axis=(1, 2)) * 3 == pytest.approx([0, np.pi * 2.5 * 1.5, 0, 0])
    half = outline_region("", GRID, corners((9, 0), (15, 0), (15, 2), (9, 2)))
    assert half.note == "lies 50% outside the image"


def test_regions_that_tile_an_image_sum_to_its_total(random):
    edge, hub = [(-6, -12), (12, -12), (12, 8), (-6, 8)], tuple(random.uniform(-5, 7, 2))
    shares = [outline_region("", GRID, corners(hub, edge[n - 1], edge[n])).shares for n in range(4)]
    np.testing.assert_allclose(np.sum(shares, axis=0), 1)


@pytest.mark.parametrize(("steps", "angles"), [((0.5, 0.5, 0.5), 0), ((-0.5, 0.25, -0.5), 0), ((0.25,) * 3, 25)])
def test_labels_on_any_grid_are_placed_by_their_affine(tmp_path, steps, angles):
    shape = tuple(np.abs(np.divide((24, 24, 8), steps)).astype(int))
    affine = centred_affine(shape, steps)
    affine[:3] = Rotation.from_euler("z", angles, degrees=True).as_matrix() @ affine[:3]
    x, y, z = world(shape, affine)
    labels = 5 * ((x > 1) & (x < 7) & (y > -6) & (y < -1) & (z > 0) & (z < 2)) + 2 * ((x < -7) & (abs(y) < 2))
    marked = replace(UNIFORM, data=UNIFORM.data * (GRID.coordinates(2) > 0) * (GRID.coordinates(1) < 0)[:, None])
    outside, inside = chebmpi.measure(
        marked, write_nifti(tmp_path / "labels.nii.gz", labels.astype("u1"), affine)
    ).rows()
    assert [inside[name] for name in ("iron_ug", "volume_ul", "mean_mg_per_ml", "peak_mg_per_ml")] == pytest.approx(
        [60, 60, 1, 1], rel=0.02
    )
    assert (outside["region"], outside["iron_ug"], outside["mean_mg_per_ml"]) == ("label 2", 0, None)
    assert outside["note"] == "lies outside the image"


def test_curves_and_maps_on_the_command_line(tmp_path):
    times = np.array([0, 1, 2, 4, 5.0])
    left = GRID.coordinates(2) < 3e-3
    data = UNIFORM.data * np.where(left, *np.array([[0, 4, 1, 0, 0], [0, 0, 1, 2, 1]])[..., None])[:, None, None]
    series = replace(UNIFORM, data=data, times=times, settings=chebmpi.Settings(method="chebfit"), scan_name="=mouse")
    chebmpi.save_image(series, tmp_path / "series.mdf")
    chebmpi.save_image(chebmpi.Image(np.broadcast_to(2.0 - left, (1, *GRID.shape)), GRID), tmp_path / "labels.nii")
    outputs = ["-o", tmp_path / "t.csv", "--curves", tmp_path / "c.png", "--time-to-peak", tmp_path / "peak.nii"]
    result = run("measure", tmp_path / "series.mdf", "--regions", tmp_path / "labels.nii", *outputs)
    assert "rest on an assumed tracer" in result.stdout
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["iron_ug"]) / 720 for row in rows] == pytest.approx([0, 0, 4, 0, 1, 1, 0, 2, 0, 1], abs=1e-4)
    assert [rows[7][name] for name in ("scan", "method", "region", "time_s")] == [
        "'=mouse",
        "chebfit",
        "label 2",
        "4.0",
    ]
    assert float(rows[7]["iron_low_ug"]) < 1440 < float(rows[7]["iron_high_ug"])
    assert chebmpi.open_image(tmp_path / "peak.nii").data[0, 0, 0, [0, -1]].tolist() == [1, 4]
    assert chebmpi.measure(series).area_under_curve.data[0, 0, 0, [0, -1]] == pytest.approx([3 * 5.5, 3 * 5.5])


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        (np.zeros(GRID.shape), "empty"),
        (np.full(GRID.shape, 0.4), "whole numbers"),
        (np.ones((3, 3)), "shape"),
        ({"a": np.full(GRID.shape, 2)}, "from 0 to 1"),
    ],
)
def test_bad_regions_are_refused(regions, message):
    with pytest.raises(chebmpi.ChebMPIError, match=message):
        chebmpi.measure(UNIFORM, regions)


def test_an_image_without_amounts_says_why(clean_file):
    result = chebmpi.measure(chebmpi.reconstruct(clean_file, estimate_tracer=False))
    (row,) = result.rows()
    assert (row["iron_ug"], "reconstruct with chebfit" in row["note"]) == (None, True)
    with pytest.raises(chebmpi.ChebMPIError, match="chebfit"):
        _ = result.iron_ug


@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_marker_pairs_meet(random, count):
    moving = random.uniform(-0.01, 0.01, (count, 3))
    fixed = transformed(rigid_transform([1e-3, 2e-3, -3e-3], [10, -20, 130]), moving)
    transform, distance = marker_transform(moving, fixed)
    np.testing.assert_allclose(transformed(transform, moving), fixed, atol=1e-9)
    assert (distance, np.linalg.det(transform)) == pytest.approx((0, 1), abs=1e-9)
