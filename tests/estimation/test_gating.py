from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import courses
from support.command import run
from support.sharing import shared_pipeline

import chebmpi

FIT = chebmpi.Settings(method="chebfit", estimate_tracer=False)
CYCLE = 1632 / 2.5e6
TIMES = np.arange(1600) * CYCLE


@cache
def swing(centre=(4, -3, 0), offset_mt=(0, 0, 0)):
    """A dot that swings 1.5 mm to either side along x."""
    scanner = courses.plain_scanner(np.random.default_rng(0))
    return scanner, courses.swinging(scanner, centre, (1.5, 0, 0), offset_mt)


def recorded(periods, random, noise=1.5, **options):
    return swing()[0].drawing(random).scan(np.asarray(periods, "f4"), noise, (60, 0), **options)


@pytest.fixture(scope="module")
def beating():
    random = np.random.default_rng(2)
    phase = courses.beat(TIMES, 8.2, 0.1, random)
    return shared_pipeline(recorded(swing()[1](np.cos(2 * np.pi * phase)), random)), phase


def test_gating_shows_the_swing_of_a_dot_whose_rate_wanders(beating):
    pipeline, phase = beating
    image, rate = pipeline.image(FIT, gate=8), np.ptp(phase) / np.ptp(TIMES)
    x, y, _ = courses.centres_mm(image).T
    expected = 1.5 * np.sinc(1 / 8) * np.cos(np.arange(8) * np.pi / 4)
    np.testing.assert_allclose((x - 4) * np.sign(x[0] - 4), expected, atol=0.2)
    np.testing.assert_allclose(y, -3, atol=0.2)
    np.testing.assert_allclose(image.times, np.arange(8) / 8 / rate, rtol=0.02)
    assert np.asarray(image.data).sum(axis=(1, 2, 3)) == pytest.approx([4e-7] * 8, rel=0.15)
    assert [note.code for note in image.warnings] == ["noisy", "gated"]


def test_the_phase_follows_the_motion(beating):
    pipeline, phase = beating
    motion = pipeline.motion()
    lag = motion.phase - np.interp(motion.times, TIMES, phase)
    assert lag.std() < 0.02
    assert abs(np.sin(2 * np.pi * lag.mean())) < 0.15


def test_the_mean_of_a_moving_object_offers_gating(beating):
    notes = {note.code: note.remedy for note in beating[0].image(FIT).warnings}
    assert notes == {"periodic-motion": {"gate": 8}}


def test_the_command_line_gates_and_plots(beating, tmp_path):
    chebmpi.save_scan(beating[0].scan, tmp_path / "scan.mdf")
    assert "8." in run("motion", tmp_path / "scan.mdf", "-o", tmp_path / "motion.png").stdout
    assert (tmp_path / "motion.png").stat().st_size > 1e4
    run("reconstruct", tmp_path / "scan.mdf", "-o", tmp_path / "image.mdf", "--gate", "5", "--no-estimate-tracer")
    image = chebmpi.open_image(tmp_path / "image.mdf")
    assert (len(image.data), image.settings.gate) == (5, 5)


def test_a_dot_that_swings_about_the_centre_is_not_taken_for_twice_as_fast(random):
    scan = recorded(swing((0, 0, 0))[1](np.cos(2 * np.pi * 5.5 * TIMES)), random)
    assert chebmpi.Pipeline(scan).motion().rate_hz == pytest.approx(5.5, rel=0.02)


def test_a_given_rate_chooses_between_heart_and_breath(random):
    places = 0.6 * np.cos(2 * np.pi * 3.7 * TIMES) + 0.4 * np.cos(2 * np.pi * 10.2 * TIMES)
    pipeline = chebmpi.Pipeline(recorded(swing()[1](places), random, noise=0.5))
    strongest = pipeline.motion()
    assert strongest.rate_hz == pytest.approx(3.7, rel=0.03)
    assert pipeline.motion(**strongest.notes[0].remedy).rate_hz == pytest.approx(10.2, rel=0.03)


@pytest.mark.parametrize("course", ["still", "bolus", "one move", "interference", "one frame"])
def test_a_scan_with_no_periodic_motion_is_refused(course, random):
    periods = swing()[1](np.linspace(-1, 1, len(TIMES)) * (course == "one move"))
    if course == "bolus":
        periods *= courses.bolus(len(TIMES), random)[:, None, None]
    if course == "interference":
        times = TIMES[:, None, None] + np.arange(1632) / 2.5e6
        periods += periods.std() * np.cos(2 * np.pi * (65 / CYCLE + 7) * times)
    pipeline = chebmpi.Pipeline(recorded(periods[: 1 if course == "one frame" else None], random, noise=0.1))
    with pytest.raises(chebmpi.ChebMPIError, match="no periodic motion"):
        pipeline.image(FIT, gate=8)


@pytest.mark.parametrize("held", [800, 2])
def test_patches_are_brought_into_step(held, random):
    """Each of two patches has a dot of its own, and they swing against each other."""
    patch = np.arange(len(TIMES)) // held % 2
    offsets = [(-10, 0, 0), (10, 0, 0)]
    places = np.cos(2 * np.pi * courses.beat(TIMES, 9, 0.04, random))
    periods = sum(
        (patch == index)[:, None, None] * swing((side * 14, 0, 0), offset)[1](sign * places)
        for index, offset in enumerate(offsets)
        for side, sign in [((-1, 1), (1, -1))[index]]
    )
    frames = periods.reshape(-1, 2 * held, *periods.shape[1:]).astype("f4")
    stated = np.array(offsets)[patch[: 2 * held]]
    scan = swing()[0].drawing(random).scan(frames, 0.7, (max(20 // held, 1), 0), offsets_mt=stated)
    image = shared_pipeline(scan).image(FIT, gate=8)
    on_left = image.grid.coordinates(2) < 0
    left, right = (courses.centres_mm(replace(image, data=image.data * side))[:, 0] for side in (on_left, ~on_left))
    assert min(np.ptp(left), np.ptp(right)) > 2.6
    np.testing.assert_allclose(left + right, 0, atol=0.35)


def test_a_motion_that_pauses_gets_a_warning(random):
    places = np.cos(2 * np.pi * 12 * TIMES) * (np.abs(TIMES - 0.2) > 0.2)
    motion = chebmpi.Pipeline(recorded(swing()[1](places), random)).motion(gate_rate_hz=11)
    assert [note.code for note in motion.notes] == ["motion-lost"]


def slow_frames(rate, random, averages=120):
    """100 frames that each average so many periods: 78 ms, or 12.8 frames a second."""
    times = np.arange(100 * averages).reshape(100, averages)[:, ::10] * CYCLE
    scan = recorded(swing()[1](np.cos(2 * np.pi * rate * times)).mean(axis=1), random, 0.1)
    return chebmpi.Pipeline(replace(scan, acquisition=replace(scan.acquisition, averages=averages)))


def test_a_rate_in_slow_frames_may_be_an_alias_and_a_given_fast_one_is_refused_for_that(random):
    pipeline = slow_frames(9, random)
    motion = pipeline.motion()
    assert (motion.rate_hz, *motion.aliases) == pytest.approx((1 / (120 * CYCLE) - 9, 9), abs=0.05)
    assert "may be an alias of 9" in str(motion).replace("8.99", "9")
    assert "rate-may-be-alias" in {note.code for note in pipeline.image(FIT, gate=4).warnings}
    assert any("alias" in note for note in pipeline.image(FIT).warnings if note.code == "periodic-motion")
    with pytest.raises(chebmpi.ChebMPIError, match=r"9 Hz is too fast to gate.*alias at 3\.77 Hz.*every 78\.3 ms"):
        pipeline.motion(gate_rate_hz=9)


def test_a_given_rate_that_slow_frames_can_follow_is_used(random):
    motion = slow_frames(3, random).motion(gate_rate_hz=3.2)
    assert (motion.rate_hz, motion.aliases, motion.notes) == (pytest.approx(3, abs=0.05), (), ())


def test_patches_that_take_turns_slowly_have_the_aliases_of_their_frame_rate(random):
    offsets, averages = [(-10, 0, 0), (10, 0, 0)], 60
    times = np.arange(200 * averages).reshape(100, 2, averages)[..., ::10] * CYCLE
    places = np.cos(2 * np.pi * 9 * times)
    dots = [swing((side * 14, 0, 0), offset)[1] for side, offset in zip((-1, 1), offsets, strict=True)]
    frames = np.stack([dot(places[:, patch]).mean(axis=1) for patch, dot in enumerate(dots)], axis=1)
    scan = swing()[0].drawing(random).scan(frames.astype("f4"), 0.1, (10, 0), offsets_mt=offsets)
    motion = chebmpi.Pipeline(replace(scan, acquisition=replace(scan.acquisition, averages=averages))).motion()
    assert motion.aliases == pytest.approx([9], abs=0.05)
