"""A setting that has no effect is named, and one that is named has none."""

import numpy as np
import pytest
from support.command import run

import chebmpi

QUICK = chebmpi.Settings(grid=9, max_frequency_khz=200, estimate_tracer=False, self_calibrate=False, check_scan=False)


@pytest.fixture(scope="module")
def pipeline(scanner_letter):
    return chebmpi.Pipeline(scanner_letter)


def unused(result):
    return " ".join(notice for notice in result.warnings if notice.code == "setting-unused")


@pytest.mark.parametrize(
    ("name", "value", "idle_with", "used_with"),
    [
        ("calibration", "sm.mdf", {}, None),
        ("sample_moment", 1e-6, {}, None),
        ("min_snr", 9, {}, None),
        ("gate_rate_hz", 5, {}, None),
        ("touchstone_angles", "radians", {}, None),
        ("padding", 4, {"method": "chebfit"}, {}),
        ("kernel_at", "ffp", {"method": "chebfit"}, {}),
        ("anisotropy", 500, {"method": "dcr-eq"}, {}),
        ("rank", 1, {"method": "sm-eq"}, {}),
        ("rank_tolerance", 0.9, {"rank": 3}, {}),
        ("easy_axis", (0, 1, 0), {}, {"tracer": "immobilised"}),
        ("anisotropy_exponent", 1, {"tracer": "immobilised"}, {}),
        ("ridge", 0.5, {}, {"regulariser": "l1"}),
        ("floor_penalty", 0.2, {}, {"method": "chebfit"}),
        ("max_iterations", 2, {}, {"method": "chebfit"}),
        ("background_drift", 0.5, {"subtract_background": False}, None),
    ],
)
def test_a_setting_is_named_exactly_where_it_changes_nothing(name, value, idle_with, used_with, pipeline, tmp_path):
    if name == "calibration":
        (value := tmp_path / value).touch()
    for others in (idle_with, used_with)[: 1 + (used_with is not None)]:
        plain, changed = (pipeline.image(QUICK, **others, **own) for own in ({}, {name: value}))
        assert unused(plain) == ""
        assert np.array_equal(plain.data, changed.data) == (others is idle_with)
        assert unused(changed).startswith(f"{name} has no effect, since") == (others is idle_with)


def test_a_comparison_names_only_what_no_method_uses(pipeline):
    variants = {name: {"method": name} for name in ("dcr-eq", "chebfit")}
    comparison = chebmpi.compare(pipeline, QUICK, variants=variants, padding=3, ridge=0.1)
    assert unused(comparison) == "ridge has no effect, since the regulariser is tikhonov."


@pytest.mark.parametrize("frames", ["mean", "all"])
def test_an_average_with_a_gate_gets_a_note(frames):
    (note,) = chebmpi.Settings(average=4, gate=8, frames=frames).notes()
    assert (note.code, note.remedy) == ("average-unused", {})


def test_simulate_names_the_flags_that_its_sequence_and_phantom_do_not_use(tmp_path):
    flags = ("--angles", 9, "--damping", 0.2, "--places", 5, "--width-mm", 9, "--amplitudes-mt", "12,0,0")
    notes = run("simulate", "dot", "-o", tmp_path / "a.mdf", *flags).stderr.splitlines()
    assert [note.split()[1] for note in notes] == ["--angles", "--damping", "--places", "--width-mm"]
