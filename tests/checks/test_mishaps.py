"""Each mishap, in each layout of a scan: named in a warning, and mended where that is possible."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.family import NO_ALARM, clean_scan, moved
from support.files import distance
from support.mishaps import LAYOUTS, changed, setting, still_scan, tracer_level, with_line, with_lost_samples
from support.realistic import error
from support.sharing import shared_pipeline

import chebmpi
from chebmpi.pipeline.pipeline import prepared_scan

FRAME = 9
PLANES = ("plane", "patches")


@cache
def clean(layout):
    return still_scan(layout)


def fitted(scan, **changes):
    """Volumes keep the default tracer: their estimate takes seconds, and has tests of its own."""
    is_volume = np.count_nonzero(scan.acquisition.strength) == 3
    return shared_pipeline(scan).image(**({"method": "chebfit", "estimate_tracer": not is_volume} | changes))


@cache
def clean_fit(layout):
    return fitted(clean(layout))


def assert_mended(image, layout):
    phantom, before = setting(layout)[1], clean_fit(layout)
    assert error(image, phantom) < error(before, phantom) + 0.05
    assert image.data.sum() == pytest.approx(before.data.sum(), rel=0.1)


def spike(data):
    data[FRAME, -1, :, 37] += 60 * np.abs(data).max()


def burst(data):
    data[FRAME, -1, :, 20:50] += 5 * np.abs(data).max() * np.random.default_rng(0).standard_normal(30)


def stopped(data):
    data[FRAME, -1, :, 60:], data[FRAME + 1 :] = 0, 0


def amplified(data):
    data[FRAME] *= 5


def not_finite(data):
    data[FRAME, 0, :, 5] = np.nan


def one_full_background_frame(data):
    data[3] = data[5]


def tracer_stays(data):
    data[16:] = data[8:12]


FRAME_FAULTS = {
    spike: "spike.* stored frame 9",
    burst: "unlike.* stored frame 9",
    stopped: "zero: stored frames 10 to 19",
    amplified: "unlike.* stored frame 9",
    not_finite: "non-finite.* stored frame 9",
    one_full_background_frame: "background holds tracer.* stored frame 3",
    tracer_stays: "background holds tracer.* stored frames 16 to 19",
}


def has_note(notes, pattern):
    return any(re.search(pattern, note) for note in notes)


def frame_notes(pipeline, layout):
    """The frames are checked before the tracer is estimated, so one layout is enough to go on through the estimate."""
    return prepared_scan(pipeline, chebmpi.Settings(estimate_tracer=layout == "plane")).examination.notes


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("fault", FRAME_FAULTS, ids=lambda fault: fault.__name__)
def test_a_bad_frame_is_named_and_the_spectrum_mended(layout, fault):
    pipeline, before = shared_pipeline(changed(clean(layout), fault)), shared_pipeline(clean(layout)).spectrum()
    assert has_note(frame_notes(pipeline, layout), FRAME_FAULTS[fault])
    in_band = before.frequencies > 80e3
    assert distance(pipeline.spectrum().values[..., in_band], before.values[..., in_band]) < 0.04


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("sample", "count"), [(0, 1), (40, 8)])
def test_lost_samples_are_shifted_back(layout, sample, count):
    scan, before = clean(layout), shared_pipeline(clean(layout)).spectrum()
    pipeline = shared_pipeline(with_lost_samples(scan, FRAME, scan.acquisition.periods - 1, sample, count))
    assert has_note(frame_notes(pipeline, layout), f"shifted by {count} sample.* to 19")
    assert distance(pipeline.spectrum().values, before.values) < 0.02


def test_samples_lost_before_the_first_full_frame_are_shifted_back():
    assert_mended(fitted(with_lost_samples(clean("plane"), 4, 0, 0, 8)), "plane")


def test_a_series_lacks_the_frames_that_are_left_out_and_keeps_its_times():
    pipeline = shared_pipeline(changed(clean("plane"), amplified))
    cycle = pipeline.scan.acquisition.cycle
    np.testing.assert_allclose(pipeline.image(frames="all").times / cycle, [0, 1, 2, 3, 4, 6, 7, 8, 9, 10, 11])
    np.testing.assert_allclose(pipeline.image(frames="all", average=4).times / cycle, [1.5, 17 / 3, 9.5])
    assert np.flatnonzero(pipeline.check().left_out).tolist() == [FRAME]
    assert pipeline.check().levels[FRAME] == pytest.approx(5 * pipeline.check().levels[FRAME + 1], rel=0.05)
    with pytest.raises(chebmpi.ChebMPIError, match="check_scan"):
        pipeline.image(frames=5)
    assert len(pipeline.image(frames="all", check_scan=False).data) == 12


def test_a_spike_is_taken_out_of_a_single_frame():
    scan = still_scan("plane", amounts=[1], empty=(0, 0), feed_through=0)
    spiked = changed(scan, lambda data: data[0, 0, 0].__setitem__(700, 500 * data.std()))
    image = fitted(spiked)
    assert has_note(image.notes, "spike")
    assert distance(image.data, fitted(scan).data) < 0.05


def test_a_separate_empty_scan_is_checked_too(tmp_path):
    scan = clean("plane")
    empty = replace(scan, source=replace(scan.source, data=scan.source.data[[0, 1, 2, 3, 8]]))
    chebmpi.save_scan(replace(empty, is_background=np.zeros(5, bool), acquired=np.arange(5)), tmp_path / "empty.mdf")
    image = fitted(scan, background=tmp_path / "empty.mdf")
    assert has_note(image.notes, "empty.mdf: .*stored frame 4")
    assert_mended(image, "plane")


def test_tracer_in_every_background_frame_is_named():
    def mix(data):
        data[:4], data[16:] = (data[:4] + data[4:8]) / 2, (data[16:] + data[12:16]) / 2

    assert has_note(fitted(changed(clean("plane"), mix)).notes, "Every background frame")


@pytest.mark.parametrize("layout", [*PLANES, "volume"])
@pytest.mark.parametrize(("between", "running"), [(0, False), (0.4, False), (0.3, True)])
def test_interference_is_named_and_removed(layout, between, running):
    spacing = 1e-3 / clean(layout).acquisition.cycle
    kilohertz = (round(187 / spacing) + between) * spacing
    scan = with_line(clean(layout), kilohertz, 2, running)
    image = fitted(scan)
    assert has_note(image.notes, f"Interference at {kilohertz:.1f} kHz was removed")
    assert_mended(image, layout)
    if layout == "plane":
        phantom = setting(layout)[1]
        after, before = (error(fitted(item, method="dcr-eqanis"), phantom) for item in (scan, clean(layout)))
        assert after < before + 0.05


def test_interference_on_a_line_scan_is_named():
    assert has_note(fitted(with_line(clean("line"), 216.1, 3, running=True)).notes, "Interference at 216.1 kHz")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("integers", [True, False])
def test_clipping_is_named_with_channel_and_share(layout, integers):
    scan = still_scan(layout, integers=integers)
    channel = int(np.argmax(np.abs(scan.source.data).max(axis=(0, 1, 3))))
    limit = np.quantile(np.abs(scan.source.data[:, :, channel]), 0.98, method="lower")
    clipped = changed(scan, lambda data: np.clip(data[:, :, channel], -limit, limit, out=data[:, :, channel]))
    notes = frame_notes(shared_pipeline(clipped), layout)
    assert has_note(notes, rf"Clipping: 2(\.\d)? % of the samples of channel {'xyz'[channel]}")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_empty_bore_and_heavy_noise_are_named(layout, random):
    scan = clean(layout)
    noise = tracer_level(scan) * random.standard_normal(scan.source.data.shape, np.float32)
    empty = replace(scan, source=replace(scan.source, data=scan.source.data[:4].mean(axis=0) + 0.01 * noise))
    image = fitted(empty)
    assert has_note(image.notes, "No tracer was found")
    assert not image.findings
    noisy = replace(scan, source=replace(scan.source, data=scan.source.data + 1.5 * noise))
    assert has_note(fitted(noisy).notes, "Noise dominates")


def test_the_lambda_of_dcr_follows_the_noise():
    pipelines = [shared_pipeline(still_scan("plane", noise=noise)) for noise in (0.001, 0.3)]
    assert pipelines[0].image().lambda_ == 1e-3
    phantom = setting("plane")[1]
    assert error(pipelines[1].image(), phantom) < error(pipelines[1].image(lambda_=1e-3), phantom) - 0.1


@pytest.mark.parametrize("layout", [*PLANES, "volume"])
def test_swapped_channels_get_one_verdict_that_names_the_cure(layout):
    scan = clean(layout)
    first, second = np.flatnonzero(scan.acquisition.strength[0, :, 0])[:2]
    order = np.arange(3)
    order[[first, second]] = second, first
    swapped = replace(
        scan,
        source=replace(scan.source, data=scan.source.data[:, :, order]),
        transfer_function=scan.transfer_function[order],
    )
    pipeline, names = shared_pipeline(swapped), "".join("xyz"[axis] for axis in order)
    verdicts = {pipeline.check().notes[0]}
    for method in ("dcr-eqanis", "dcr-eq", "chebfit", "sm-eq") if layout == "plane" else ():
        verdicts.add(pipeline.image(method=method).notes[0])
    assert len(verdicts) == 1
    assert has_note(verdicts, f"do not trust the image.*receive_axes to {names}")
    assert not shared_pipeline(swapped).check(receive_axes=names, estimate_tracer=False).notes


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_drive_phase_that_is_a_quarter_turn_off_is_named(layout):
    scan = clean(layout)
    wrong = replace(scan, acquisition=replace(scan.acquisition, phase=scan.acquisition.phase - np.pi / 2))
    notes = shared_pipeline(wrong).check(estimate_tracer=False).notes
    assert "orientation-uncertain" in {note.code for note in notes} <= {"orientation-uncertain", "drive-phases"}
    assert (
        not shared_pipeline(wrong)
        .check(estimate_tracer=False, drive_phase=scan.acquisition.phase.ravel().tolist())
        .notes
    )


@pytest.mark.parametrize("layout", ["plane", "volume"])
def test_a_function_that_leads_to_the_moment_gives_no_false_amount(layout):
    scan = clean(layout)
    bins = np.arange(scan.acquisition.bin_count)
    for factor, convention in ((2j * np.pi * bins, "moment"), (scan.acquisition.cycle, "rate")):
        other = replace(scan, transfer_function=scan.transfer_function * factor)
        assert_mended(fitted(other, transfer_convention=convention), layout)
    image = fitted(replace(scan, transfer_function=scan.transfer_function * 2j * np.pi * bins))
    assert image.unit == "arbitrary"
    assert has_note(image.notes, "transfer_convention to moment")


@pytest.mark.parametrize(("layout", "direction"), [("plane", 1), ("plane", -1), ("volume", 1)])
@pytest.mark.parametrize("stored", [True, False])
def test_tracer_outside_the_field_of_view_neither_inverts_nor_spoils_the_image(layout, direction, stored):
    scanner, phantom, periods, _ = setting(layout)
    scanner.random = np.random.default_rng(3)
    organ = scanner.phantom("dot")
    centre = organ.grid.positions().T @ organ.data.ravel() / organ.data.sum()
    organ = replace(organ, data=organ.data * phantom.data.sum() / organ.data.sum())
    outside = scanner.signal(moved(organ, scanner.half_widths * [1.4 * direction, 0, 0] - centre))
    scan = scanner.scan([periods[0] + outside] * 4)
    image = fitted(scan if stored else replace(scan, transfer_function=None))
    assert error(image, phantom) < error(clean_fit(layout), phantom) + 0.12
    assert not has_note(image.notes, "polarity")
    assert not stored or image.data.sum() == pytest.approx(clean_fit(layout).data.sum(), rel=0.3)


@pytest.mark.parametrize("method", ["dcr-eqanis", "chebfit"])
def test_a_frame_of_a_bolus_does_not_depend_on_the_empty_frames_around_it(method):
    images = []
    for before in (0, 150):
        scan = still_scan("plane", amounts=np.pad(np.ones(4), before), noise=0.01, empty=(20, 20))
        image = shared_pipeline(scan).image(method=method, frames="all")
        assert not image.notes
        images.append(image.data[before : before + 4].mean(axis=0).compute())
    assert distance(*images) < 0.15
    assert np.abs(images[1]).sum() == pytest.approx(np.abs(images[0]).sum(), rel=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_scan_raises_no_alarm(seed):
    scan = clean_scan(seed, 1 + seed % 2)[0]
    notes = chebmpi.Pipeline(scan).check().notes
    assert {note.code for note in notes} <= NO_ALARM
