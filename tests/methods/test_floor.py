"""Amounts of objects that a floor of false tracer would inflate, or that its cure could thin."""

import numpy as np
import pytest
from support import weighing
from support.files import distance
from support.patches import amount
from support.reference import SHARED, needs_shared
from support.sharing import shared_pipeline

import chebmpi
from chebmpi.pipeline.pipeline import reconstructor_of

EXACT = {"method": "chebfit", "core_diameter_nm": 21, "self_calibrate": False, "check_scan": False}


def discs(*items):
    """A plane with a disc for each (x, y, radius) in mm and brightness."""
    grid = chebmpi.Grid.from_extent((1, 48, 48), np.array([0, 24e-3, 24e-3]), np.zeros(3))
    points = grid.positions()[:, :2] * 1e3
    values = sum((np.linalg.norm(points - (x, y), axis=1) < radius) * level for x, y, radius, level in items)
    return chebmpi.Image(values.reshape(1, *grid.shape) * 5e-8, grid, "A m²")


def pipeline_of(layout, phantoms, noise):
    scanner = weighing.ideal_scanner(np.random.default_rng(7), layout)
    frames = [weighing.periods_of(scanner, layout, phantom) for phantom in phantoms]
    return shared_pipeline(weighing.scan_of(scanner, layout, frames, noise))


@pytest.mark.parametrize(
    ("layout", "changes"), [("plane", {}), ("plane", {"solver": "fista"}), ("two patches", {}), ("stack", {"grid": 13})]
)
def test_a_dot_has_no_floor(layout, changes):
    dot = discs((4.5, -5, 1, 1))
    pipeline = pipeline_of(layout, [dot], 0.03)
    assert pipeline.image(**EXACT | changes).data.sum() / dot.data.sum() == pytest.approx(1, abs=0.12)
    assert pipeline.image(floor_penalty=0, **EXACT | changes).data.sum() / dot.data.sum() > 1.5


def test_a_number_for_the_floor_penalty_costs_the_same_everywhere():
    wide = discs((0, 0, 8, 1))
    pipeline = pipeline_of("plane", [wide], 0.03)
    own, none, some = (amount(pipeline.image(floor_penalty=value, **EXACT), wide) for value in ("auto", 0, 0.03))
    assert own == pytest.approx(1, abs=0.05)
    assert some < none - 0.1


@pytest.mark.parametrize(("bright", "faint"), [(1.2, 1.2), (1.2, 3), (4, 1.5), (4, 3)])
def test_a_faint_object_beside_a_bright_one_keeps_its_amount(bright, faint):
    phantom = discs((-5, 5, bright, 1), (6, -5, faint, 0.08))
    image = pipeline_of("plane", [phantom], 0.01).image(**EXACT)
    corner = np.s_[0, :10, 11:]
    assert image.mean()[corner].sum() / phantom.resampled(image.grid)[corner].sum() == pytest.approx(1, abs=0.15)


def test_each_frame_has_its_own_floor():
    phantoms = [discs((x, 2, 1, 1)) for x in (-7, -2, 3, 8)]
    pipeline, settings = pipeline_of("plane", phantoms, 0.03), chebmpi.Settings(frames="all", **EXACT)
    frames = np.asarray(pipeline.image(settings).data)
    np.testing.assert_allclose(frames.sum(axis=(1, 2, 3)), phantoms[0].data.sum(), rtol=0.12)
    reconstructor = reconstructor_of(pipeline, settings)
    assert distance(reconstructor.apply(reconstructor.spectrum.of_images(2, 3))[0][0], frames[2]) < 1e-4


def test_small_objects_in_a_volume():
    grid = chebmpi.Grid.from_extent((16, 24, 24), np.array([8e-3, 16e-3, 16e-3]), np.zeros(3))
    values = np.zeros((1, *grid.shape))
    for z, y, x in ((4, 6, 16), (8, 15, 14), (10, 10, 5)):
        values[0, z : z + 3, y : y + 3, x : x + 3] = 1e-8
    scan = chebmpi.simulate(chebmpi.Image(values, grid, "A m²"), amplitudes_mt=(8, 8, 8), noise=0.05)
    pipeline, changes = chebmpi.Pipeline(scan), EXACT | {"grid": 13}
    assert pipeline.image(**changes).data.sum() / values.sum() == pytest.approx(1, abs=0.1)
    assert pipeline.image(floor_penalty=0, **changes).data.sum() / values.sum() > 1.3


@needs_shared
def test_the_dot_in_two_patches():
    image = chebmpi.reconstruct(SHARED / "cases" / "dot-in-two-patches.mdf", **EXACT)
    assert image.data.sum() / 4e-7 == pytest.approx(1, abs=0.15)
