"""Default settings on scans from a simulator that shares no code with this package."""

from functools import cache

import numpy as np
import pytest
from support.files import distance
from support.reference import IDEAL, SCANNER, needs_shared, reference_path, score

import chebmpi

pytestmark = needs_shared


@cache
def image(name, **changes):
    return chebmpi.Pipeline(reference_path(name)).image(**changes)


def error(name, **changes):
    return score(image(name, **changes), name)[0]


@pytest.mark.parametrize(
    ("changes", "limit"),
    [({}, 0.41), ({"kernel_at": "ffp"}, 0.54), ({"method": "dcr-eq"}, 0.53), ({"method": "chebfit"}, 0.18)],
)
def test_mean_error_on_the_six_phantoms(changes, limit):
    assert np.mean([error(name, **changes) for name in IDEAL]) <= limit


@pytest.mark.parametrize(
    ("name", "default", "fit"),
    [
        ("sine-letter", 0.42, 0.2),
        ("other-letter", 0.42, 0.2),
        ("notf-letter", 0.55, 0.45),
        *((n, 0.45, 0.38) for n in SCANNER),
    ],
)
def test_other_sequences_and_realistic_scans(name, default, fit):
    assert error(name) <= default
    assert error(name, method="chebfit") <= fit


@pytest.mark.parametrize("name", [*IDEAL[:5], "sine-letter", "other-letter"])
def test_the_fit_is_quantitative_and_leaves_a_correct_chain_alone(name):
    result = image(name, method="chebfit")
    assert result.unit == "A m²"
    assert score(result, name)[1] == pytest.approx(1, abs=0.12)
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


def test_system_matrices():
    assert error("ideal-snake", method="sm-eqanis") <= min(0.28, error("ideal-snake", method="sm-eq"))
    measured = image(
        "scanner-snake", method="sm-measured", calibration=reference_path("calibration"), sample_moment=4e-7
    )
    misfit, amount = score(measured, "scanner-snake")
    assert measured.grid.shape == (1, 15, 17)
    assert misfit <= 0.28
    assert amount == pytest.approx(1, abs=0.25)


def test_a_transfer_function_fitted_to_the_calibration_replaces_self_calibration():
    plain = {"method": "chebfit", "self_calibrate": False}
    assert error("scanner-rods5", transfer_function=reference_path("calibration"), **plain) < 0.38
    assert error("scanner-rods5", **plain) > 0.5


def test_volume():
    misfit, amount = score(image("volume-cone", method="chebfit"), "volume-cone")
    assert misfit <= 0.14
    assert amount == pytest.approx(1, abs=0.12)
