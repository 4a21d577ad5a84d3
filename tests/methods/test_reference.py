"""Default settings on scans from a simulator that shares no code with this package."""

from functools import cache

import pytest
from benchmarks.accuracy import COLUMNS
from support.files import distance
from support.reference import IDEAL, SCANNER, assert_as_stated, needs_shared, reference_path, score, stated
from support.sharing import shared_pipeline

import chebmpi

pytestmark = needs_shared


@cache
def pipeline(name):
    return shared_pipeline(reference_path(name))


def image(name, **changes):
    return pipeline(name).image(**changes)


def error(name, **changes):
    return score(image(name, **changes), name)[0]


@pytest.mark.parametrize("name", [*IDEAL, "sine-letter", "other-letter", *SCANNER, "notf-letter"])
def test_every_method_is_as_good_as_the_manual_says(name):
    *errors, amount = stated("validation.md", name)
    assert sum(map(len, errors)) == len(COLUMNS) - (name not in SCANNER)
    for (label, changes), figure in zip(COLUMNS.items(), errors, strict=True):
        if figure:
            assert_as_stated(image(name, **changes), name, *figure, *(amount if label == "`chebfit`" else ()))


@pytest.mark.parametrize("name", [*IDEAL[:5], "sine-letter", "other-letter"])
def test_the_fit_is_quantitative_and_leaves_a_correct_chain_alone(name):
    result = image(name, method="chebfit")
    assert result.unit == "A m²"
    assert all("correct as it is" in finding for finding in result.findings)


def test_the_fit_closes_the_hole_in_the_ice_cream():
    def centre_of_scoop(method):
        values = image("ideal-icecream", method=method).mean()[0]
        return values[12:15, 9:12].min() / values.max()

    assert centre_of_scoop("chebfit") > 0.8
    assert centre_of_scoop("dcr-eq") < 0.5


@pytest.mark.parametrize("place", ["particle", "ffp"])
def test_rank_20_is_within_two_percent_of_full_rank(place):
    assert distance(*(image("ideal-snake", rank=rank, kernel_at=place) for rank in (20, "full"))) < 0.02


def test_a_measured_matrix_keeps_its_grid_and_gives_an_amount():
    measured = image(
        "scanner-snake", method="sm-measured", calibration=reference_path("calibration"), sample_moment=4e-7
    )
    assert measured.grid.shape == (1, 15, 17)
    assert score(measured, "scanner-snake")[1] == pytest.approx(1, abs=0.25)


def test_a_transfer_function_fitted_to_the_calibration_replaces_self_calibration():
    plain = {"method": "chebfit", "self_calibrate": False}
    assert error("scanner-rods5", transfer_function=reference_path("calibration"), **plain) < 0.38
    assert error("scanner-rods5", **plain) > 0.5


@pytest.mark.parametrize("name", ["volume-cone", "mosaic-tree", "stack-cone"])
def test_a_volume_and_patches(name):
    _, error_figure, amount_figure = stated("validation.md", name)
    fit = chebmpi.reconstruct(reference_path(name), method="chebfit")
    assert_as_stated(fit, name, *error_figure, *amount_figure)
