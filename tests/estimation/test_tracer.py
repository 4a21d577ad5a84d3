"""The tracer from the scan itself and from a known sample."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.command import run
from support.realistic import error, through_scanner
from support.reference import assert_as_stated, needs_shared, reference_path, stated
from support.sharing import shared_pipeline

import chebmpi
from chebmpi.io.toml.profiles import profile_path, with_profile

TRACER = {"core_diameter_nm": 25, "anisotropy": 3000, "size_spread": 0.13, "cross_talk": (0.05, -0.04)}


@cache
def scan_of(name):
    return through_scanner(chebmpi.simulate(name, **TRACER), delay=1.5e-6, phase=0.4)


def true_amount(image, name):
    return image.data.sum() / chebmpi.phantom(name).data.sum()


def test_the_estimate_finds_particles_and_cross_talk_and_is_stored(tmp_path):
    pipeline = shared_pipeline(scan_of("letter"))
    image = pipeline.image(method="chebfit")
    tracer, limits = image.tracer, image.amount_range
    assert (tracer.core_diameter_nm, tracer.anisotropy) == pytest.approx((25, 3000), rel=0.07)
    assert tracer.diameter_range[0] < 25 < tracer.diameter_range[1]
    assert tracer.cross_talk[:2] == pytest.approx((0.05, -0.04), abs=0.015)
    assert error(image, "letter") < 0.22 < 0.4 < error(pipeline.image(method="chebfit", core_diameter_nm=21), "letter")
    assert (limits.basis, limits.low < 1 / true_amount(image, "letter") < limits.high) == ("estimated", True)
    assert (pipeline.image().tracer, pipeline.computed["tracer"]) == (tracer, 2)
    series = pipeline.image(method="chebfit", frames="all")
    assert error(series, "letter") < 0.22
    chebmpi.save_image(image, tmp_path / "image.mdf")
    again = chebmpi.open_image(tmp_path / "image.mdf")
    assert (again.tracer, again.amount_range) == (tracer, limits)


def test_named_values_and_old_settings_are_obeyed(tmp_path):
    pipeline = shared_pipeline(scan_of("letter"))
    (tmp_path / "old.toml").write_text('format_version = 1\nmethod = "chebfit"')
    chebmpi.save_settings(chebmpi.Settings(), tmp_path / "all.toml")
    assert chebmpi.load_settings(tmp_path / "all.toml").wants_estimate
    (tmp_path / "edited.toml").write_text((tmp_path / "all.toml").read_text().replace("nm = 21.0", "nm = 19.0"))
    for settings, diameter in (
        (chebmpi.Settings(core_diameter_nm=21), 21),
        (chebmpi.Settings().replace(temperature=310), 21),
        (chebmpi.load_settings(tmp_path / "old.toml"), 21),
        (chebmpi.load_settings(tmp_path / "edited.toml"), 19),
    ):
        tracer = pipeline.tracer(settings)
        assert (tracer.core_diameter_nm, tracer.anisotropy, tracer.remark) == (diameter, 2000, "as given")


@pytest.mark.parametrize(
    ("changes", "reason"),
    [({"amplitudes_mt": (12, 0, 0)}, "a 1D scan"), ({"noise": 0.7, "background_count": 4}, "too noisy")],
)
def test_a_scan_that_cannot_tell_keeps_the_default_and_says_so(changes, reason):
    image = shared_pipeline(chebmpi.simulate("dot", core_diameter_nm=24, **changes)).image(method="chebfit")
    assert (image.tracer.core_diameter_nm, image.amount_range.basis) == (21, "assumed")
    assert f"assumed, since {reason}" in str(image.tracer).replace("the scan is ", "")


def test_a_known_sample_makes_counts_without_a_transfer_function_quantitative(tmp_path):
    for name in ("dot", "letter"):
        scan = scan_of(name)
        chebmpi.save_scan(
            replace(scan, transfer_function=None, in_volts=False, gain=scan.gain * 3e7), tmp_path / f"{name}.mdf"
        )
    iron, profile = chebmpi.phantom("dot").iron_mass().sum() * 1e9, tmp_path / "tracer.toml"
    result = run("fit-particles", tmp_path / "dot.mdf", "--sample-size-mm", 2, "--sample-iron-ug", iron, "-o", profile)
    assert "amounts are calibrated by this sample" in result.stdout
    place = result.stdout.partition("sample at (")[2].split(",")[:2]
    assert list(map(float, place)) == pytest.approx([6, 6], abs=0.1)
    settings = with_profile(chebmpi.Settings(method="chebfit", grid=19), profile)
    assert (settings.core_diameter_nm, settings.size_spread, settings.grid) == (
        pytest.approx(25, rel=0.02),
        pytest.approx(0.13, abs=0.03),
        (19,),
    )
    image = chebmpi.reconstruct(tmp_path / "letter.mdf", settings)
    assert (image.unit, image.amount_range.basis, true_amount(image, "letter")) == (
        "A m²",
        "sample",
        pytest.approx(1, abs=0.05),
    )
    with pytest.warns(chebmpi.ChebMPIWarning, match="not its scale, since its sample was in ADC counts"):
        assert chebmpi.reconstruct(scan_of("letter"), settings).amount_range.basis != "sample"
    both = run("fit-particles", tmp_path / "dot.mdf", "--sample-moment", 1e-6, "--sample-iron-ug", 5, status=1)
    assert "not both" in both.stderr


def test_an_object_is_no_point_sample():
    with pytest.raises(chebmpi.ChebMPIError, match=r"unexplained|away from the centre"):
        chebmpi.fit_particles(scan_of("letter"), position_mm=(6, 6), sample_size_mm=2)


@pytest.mark.parametrize("name", ["", "../up", "a/b", "a\\b", ".hidden", "c:d"])
def test_a_profiles_name_is_no_path(name):
    with pytest.raises(chebmpi.ChebMPIError, match="needs a name"):
        profile_path(name)


def test_the_noise_map_is_the_scatter_between_frames():
    pipeline = shared_pipeline(chebmpi.simulate("letter", noise=0.05, frame_count=60, background_count=30))
    settings = chebmpi.Settings(frames="all", estimate_tracer=False)
    assert pipeline.noise_map(settings).data.mean() == pytest.approx(
        pipeline.image(settings).data.std(axis=0).mean().compute(), rel=0.1
    )


@needs_shared
def test_relaxing_tracers_from_an_independent_simulator():
    for name in ("neel-large-letter", "neel-small-rods5", "neel-wide-snake"):
        pipeline, (dcr, assumed, estimated, _) = shared_pipeline(reference_path(name)), stated("validation.md", name)
        assert_as_stated(pipeline.image(), name, *dcr)
        assert_as_stated(pipeline.image(method="chebfit", estimate_tracer=False), name, *assumed)
        assert_as_stated(pipeline.image(method="chebfit"), name, *estimated)
    for sample, place, figures in (
        ("neel-wide-dot", {"position_mm": (6, 6), "sample_size_mm": 2}, stated("validation.md", "neel-wide-snake")[3]),
        ("neel-wide-calibration", {}, stated("validation.md", "neel-wide-snake", table=1)[0]),
    ):
        settings = chebmpi.fit_particles(reference_path(sample), sample_moment=4e-7, **place).settings
        image = chebmpi.reconstruct(reference_path("neel-wide-snake"), settings, method="chebfit")
        assert_as_stated(image, "neel-wide-snake", *figures)
    for name in ("neel-frozen-letter", "neel-frozen-icecream"):
        pipeline = shared_pipeline(reference_path(name))
        for method in ("dcr-eq", "chebfit"):
            assert "use the method learned" in pipeline.image(method=method).notes[0]


def test_the_range_of_an_object_that_fills_the_field_of_view_reaches_its_hidden_inside():
    grid = chebmpi.Grid((1, 32, 32), (1e-3, 7e-4, 7e-4))
    slab = chebmpi.Image(np.full((1, *grid.shape), 1e-7), grid, "A m²")
    image = shared_pipeline(chebmpi.simulate(slab)).image(method="chebfit")
    assert 1.6 < slab.data.sum() / image.data.sum() < image.amount_range.high
