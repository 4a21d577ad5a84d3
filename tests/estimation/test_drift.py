from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import courses
from support.reference import SHARED, needs_shared, score
from support.sharing import shared_pipeline

import chebmpi
from chebmpi.data.scan import MemorySource

FIT = chebmpi.Settings(method="chebfit", estimate_tracer=False)
COUNT = 60


@cache
def setting(amplitudes=(12, 12, 0)):
    scanner = courses.plain_scanner(np.random.default_rng(1), amplitudes_mt=amplitudes)
    phantom = scanner.phantom("discs")
    period = scanner.signal(phantom)
    return scanner, phantom, period, courses.in_band_level(scanner, period)


def bolus_scan(random, empty=(8, 0), amplitudes=(12, 12, 0)):
    scanner, _, period, _ = setting(amplitudes)
    shares = courses.bolus(COUNT, random)
    scan = scanner.drawing(random).scan(shares[:, None, None] * period, 0.005, empty, 0, integers=False)
    return scan, shares


def amounts(scan, phantom, **changes):
    image = shared_pipeline(scan).image(FIT, frames="all", **changes)
    return np.asarray(image.data).sum(axis=(1, 2, 3)) / phantom.data.sum(), {note.code for note in image.warnings}


def assert_follows(curve, shares):
    assert curve[-8:].mean() < 0.015
    assert curve.sum() == pytest.approx(shares.sum(), rel=0.1)


@pytest.mark.parametrize("kind", courses.DRIFTS)
def test_a_drifting_feed_through_is_no_tracer(kind, random):
    scanner, phantom, _, level = setting()
    steady, shares = bolus_scan(random)
    scan = courses.with_added(steady, 1.5 * level * courses.drift(scanner, kind, COUNT + 8, random))
    curve, codes = amounts(scan, phantom)
    assert_follows(curve, shares)
    assert codes == {"background-drift"}


def test_a_steady_scan_is_unchanged(random):
    scan, _ = bolus_scan(random)
    curve, codes = amounts(scan, setting()[1])
    np.testing.assert_array_equal(curve, amounts(scan, setting()[1], background_drift=0)[0])
    assert not codes


def test_moving_tracer_is_no_drift(random):
    scanner = courses.plain_scanner(random)
    periods = courses.swinging(scanner, (2, -3, 0), (2.5, 1, 0))(np.linspace(-1, 1, 40))
    scan = scanner.scan(periods, 0.002, (8, 0), feed_through=0)
    assert shared_pipeline(scan).image(FIT, frames="all").warnings == ()


@pytest.mark.parametrize("method", ["chebfit", "dcr-eqanis"])
def test_a_long_empty_scan_shows_patterns_that_reach_every_bin(method, random, tmp_path):
    _, phantom, _, level = setting()
    steady, shares = bolus_scan(random, empty=(0, 0))
    patterns = 0.1 * level * random.standard_normal((2, 3, steady.acquisition.samples))

    def wander(count):
        return np.tensordot(np.sin(np.outer(np.linspace(0, 1, count), random.uniform(4, 9, 2))), patterns, 1)

    noise = 0.005 * level * random.standard_normal((200, *patterns.shape[1:]))
    marks = {"is_background": np.ones(200, bool), "acquired": np.arange(200)}
    empty = replace(steady, source=MemorySource((wander(200) + noise)[:, None].astype("f4")), **marks)
    chebmpi.save_scan(empty, tmp_path / "empty.mdf")
    pipeline = shared_pipeline(courses.with_added(steady, wander(COUNT)))
    settings = FIT.replace(method=method, frames="all", background=tmp_path / "empty.mdf")
    mended, plain = (np.asarray(pipeline.image(settings, background_drift=drift).data) for drift in ("auto", 0))
    assert np.abs(mended[-8:]).max() < 0.02 * mended.max() < 0.5 * np.abs(plain[-8:]).max()
    if method == "chebfit":
        assert_follows(mended.sum(axis=(1, 2, 3)) / phantom.data.sum(), shares)


def test_a_step_between_the_empty_frames_and_a_still_object_is_left_out(random):
    scanner, phantom, period, level = setting()
    steady = scanner.drawing(random).scan([period] * 3, 0.005, (4, 0), feed_through=0, integers=False)
    step = np.multiply.outer(~steady.is_background, 2 * level * courses.harmonics(scanner, random).sum(axis=0))
    image = shared_pipeline(courses.with_added(steady, step)).image(FIT)
    assert [note.code for note in image.warnings] == ["feed-through"]
    assert image.data.sum() == pytest.approx(phantom.data.sum(), rel=0.1)


def test_drift_on_a_line_is_a_warning(random):
    scanner, phantom, _, level = setting((12, 0, 0))
    steady, _ = bolus_scan(random, amplitudes=(12, 0, 0))
    assert "drift-on-line" not in amounts(steady, phantom)[1]
    scan = courses.with_added(steady, 3 * level * courses.drift(scanner, "ramp", COUNT + 8, random))
    assert "drift-on-line" in amounts(scan, phantom)[1]


@needs_shared
def test_the_drifting_case_of_the_independent_simulator():
    pipeline = shared_pipeline(SHARED / "cases" / "drifting.mdf")
    image = pipeline.image(method="chebfit", frames="all")
    frames = np.asarray(image.data)
    curve = frames.sum(axis=(1, 2, 3))
    report = pipeline.check(frames="all")
    # The mixed bins hold no drift, so their level is the true course.
    squares = report.levels[~report.is_background].astype(float) ** 2
    course = np.sqrt(np.maximum(squares - squares[-10:].mean(), 0))
    assert curve[-10:].mean() < 0.015 * curve.max()
    # At its peak it is that scan's object, and the estimate of the tracer needs the harmonics to find its amount.
    whole = chebmpi.Image(frames.sum(axis=0, keepdims=True) * course.max() / course.sum(), image.grid)
    assert score(whole, "scanner-snake")[1] == pytest.approx(1, rel=0.1)
