"""The range of an amount, and objects that cannot be weighed."""

import numpy as np
import pytest
from support import weighing
from support.reference import SHARED, needs_shared
from support.sharing import shared_pipeline

import chebmpi
from chebmpi.checks.amounts import amount_range
from chebmpi.common.notices import has_code

EXACT = {"method": "chebfit", "core_diameter_nm": 21}
PLANE = chebmpi.Grid((1, 40, 40), (1e-3,) * 3)
X, Y = PLANE.positions()[:, :2].T * 1e3


def phantom_of(inside):
    return chebmpi.Image(inside.reshape(1, *PLANE.shape) * 2e-7, PLANE, "A m²")


def weighed(inside):
    """The image, and the true amount in its view over its own."""
    image = shared_pipeline(chebmpi.simulate(phantom_of(inside), noise=0.02)).image(**EXACT)
    return image, phantom_of(inside).resampled(image.grid).sum() / image.data.sum()


@pytest.mark.parametrize("inside", [np.hypot(X - 1, Y) < 14, np.maximum(abs(X), abs(Y)) < 17], ids=["disc", "square"])
def test_an_object_that_fills_the_view_is_not_to_be_trusted(inside):
    image, truth = weighed(inside)
    assert [note.severity for note in image.notes if note.code == "view-filled"] == ["do not trust"]
    assert 2 < truth < image.amount_range.high


@pytest.mark.parametrize(
    "inside",
    [
        np.hypot(X, Y) < 8.5,
        np.hypot(abs(X) - 10, abs(Y) - 10) < 1.5,
        (np.cos(X) > 0.5) & (np.maximum(abs(X), abs(Y)) < 9),
    ],
    ids=["wide disc", "dots in the corners", "rods"],
)
def test_an_object_that_leaves_room_is_weighed(inside):
    image, truth = weighed(inside)
    assert not has_code(image.notes, "view-filled")
    assert truth == pytest.approx(1, abs=0.15)


def test_tracer_that_circles_the_view_fills_it_only_in_the_mean():
    scanner = weighing.ideal_scanner(np.random.default_rng(3), "plane")
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    dots = [phantom_of(np.hypot(X - 11.5 * np.cos(angle), Y - 11.5 * np.sin(angle)) < 3.2) for angle in angles]
    pipeline = shared_pipeline(weighing.scan_of(scanner, "plane", [scanner.signal(dot) for dot in dots], 0.01))
    mean, series = (pipeline.image(frames=frames, check_scan=False, **EXACT) for frames in ("mean", "all"))
    assert has_code(mean.notes, "view-filled")
    assert not has_code(series.notes, "view-filled")


@needs_shared
@pytest.mark.parametrize("estimate", [True, False])
def test_the_uniform_case(estimate):
    image = shared_pipeline(SHARED / "cases" / "uniform.mdf").image(method="chebfit", estimate_tracer=estimate)
    assert has_code(image.notes, "view-filled")


def limits(is_line=False, **changes):
    return amount_range("sample", 0.01, 0.2, is_line, chebmpi.Settings(**changes))


def test_the_range_allows_for_less_moment_per_iron_unless_that_is_known():
    known = limits(magnetisation_per_iron=100)
    assert known.high < 127 / 90 < limits().high
    assert limits().low == known.low
    assert limits(method="sm-measured") == known
    assert limits(method="sm-measured", sample_moment=1e-7) == limits()


def test_the_range_allows_for_a_saturation_that_the_moment_per_iron_does_not_follow():
    assert limits(saturation_ka_per_m=250).high > 474 / 250
    assert limits(saturation_ka_per_m=700).low < 474 / 700


def test_a_line_has_a_wider_range():
    assert limits(is_line=True).low < 0.8 * limits().low


def test_an_edited_profile_rests_on_an_assumed_tracer():
    scanner = weighing.ideal_scanner(np.random.default_rng(4), "plane")
    sample = weighing.sample_scan(scanner)
    profile = chebmpi.fit_particles(sample, sample_size_mm=2, sample_iron_ug=4).settings.replace(method="chebfit")
    pipeline = shared_pipeline(sample)
    assert pipeline.image(profile).amount_range.basis == "sample"
    assert pipeline.image(profile, core_diameter_nm=23).amount_range.basis == "assumed"


def test_what_the_langevin_model_spreads_is_not_blamed_on_the_object():
    image = chebmpi.Pipeline(chebmpi.sample_path("snake")).image(method="sm-eq", estimate_tracer=False)
    assert [(note.code, note.remedy) for note in image.warnings] == [("isotropic-model", {"method": "chebfit"})]
