import csv
import itertools
import tracemalloc
from dataclasses import replace

import dask.array
import numpy as np
import pytest
from scipy.optimize import brentq
from support.command import run
from support.perfusion import TISSUE_COLUMNS, artery, measured, measured_scan, tissue, true_values

import chebmpi
from chebmpi.cli.perfusion import PerfusionRequest
from chebmpi.workflows.perfusion import perfusion

TIMES = np.arange(0, 50, 0.5)
LIVER = tissue(TIMES, "exponential", 0.1, 4.0, 1.0)


def codes(result):
    return {notice.code for notice in result.warnings}


def liver(times=TIMES, inflow=None, curve=LIVER, **fields):
    return measured(times, {"aorta": artery(times) if inflow is None else inflow, "liver": curve}, **fields)


@pytest.mark.parametrize(("step", "noise", "tolerance"), [(0.5, 0, 0.01), (0.01, 0.1, 0.06)])
def test_a_gamma_variate_has_its_peak_area_and_mean_time(step, noise, tolerance, random):
    times, top = np.arange(0, 40, step), artery(8.0)
    curve = 7 * (artery(times) + noise * top * random.standard_normal(len(times)))
    result = perfusion(measured(times, {"vessel": curve}))
    (row,) = result.rows()
    arrival = brentq(lambda time: artery(time) - 0.1 * top, 5, 8)
    expected = {"peak": 7 * top, "area": 7, "arrival_s": arrival, "mean_transit_time_s": 9 - arrival}
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=2 * tolerance)
    assert row["time_to_peak_s"] == pytest.approx(8, abs=8 * tolerance)
    assert (row["unit"], row["transit_time_of"], codes(result)) == ("µg Fe", "curve", set())


def test_the_unit_scales_peak_and_area_alone():
    image = liver().image
    result = chebmpi.measure(image, {"both": np.ones(image.grid.shape)})
    iron, concentration, moment = (perfusion(result, unit=unit).rows()[0] for unit in ("ug", "mg/ml", "Am2"))
    assert iron["area"] == pytest.approx(1.1, rel=1e-3)
    assert concentration["area"] == pytest.approx(iron["area"] / 2)
    assert moment["peak"] == pytest.approx(result.sums.max())
    assert moment["mean_transit_time_s"] == pytest.approx(iron["mean_transit_time_s"])


@pytest.mark.parametrize(("step", "noise", "tolerance"), [(0.5, 0, 0.02), (0.5, 0.005, 0.1), (0.02, 0.03, 0.1)])
def test_deconvolution_gives_the_closed_forms_at_any_delay(step, noise, tolerance, random):
    times = np.arange(0, 60, step)
    cases = list(itertools.product(("exponential", "box"), (4.0, 8.0), (0, 0.7, 3.3)))
    curves = {str(case): tissue(times, case[0], 0.05, *case[1:]) for case in cases}
    curves = {name: curve + noise * curve.max() * random.standard_normal(len(times)) for name, curve in curves.items()}
    result = perfusion(measured(times, curves | {"artery": artery(times)}), "artery")
    for (_, transit, delay), row in zip(cases, result.rows(), strict=False):
        assert row["mean_transit_time_s"] == pytest.approx(transit, rel=tolerance)
        assert row["relative_flow_per_s"] == pytest.approx(0.05 / transit, rel=tolerance)
        assert row["relative_volume"] == pytest.approx(0.05, rel=tolerance / 2)
        assert row["delay_s"] == pytest.approx(delay, abs=0.4)
    assert not codes(result)


def test_a_simulated_scan_gives_its_transit_times_and_flows(random):
    tissues = {"left": ("exponential", 0.2, 6, 1), "right": ("box", 0.15, 7, 2.2), "below": ("exponential", 0.2, 4, 0)}
    measurements = measured_scan(tissues, 0.001, random)
    result, truth = perfusion(measurements, "artery"), true_values(tissues, measurements)
    found = [[row[name] for name in TISSUE_COLUMNS] for row in result.rows()[1:]]
    np.testing.assert_allclose(found, truth, rtol=0.15)
    volume, flow, transit = (image.data[0] for image in result.maps().values())
    for region, expected in zip(measurements.regions[1:], truth, strict=True):
        inside = region.shares > 0
        is_timed, mean_volume = inside & np.isfinite(flow), np.nansum(volume[inside]) / inside.sum()
        mean_flow = mean_volume * flow[is_timed].sum() / volume[is_timed].sum()
        assert [np.median(transit[is_timed]), mean_volume, mean_flow] == pytest.approx(expected, rel=0.2)
    assert np.isnan(flow[np.unravel_index(np.nanargmax(volume), volume.shape)])


def test_a_transit_time_that_the_noise_hides_has_a_wide_range_and_a_warning(random):
    curve = tissue(TIMES, "box", 0.05, 1.0)
    result = perfusion(liver(curve=curve + 0.04 * curve.max() * random.standard_normal(len(TIMES))), "aorta")
    row = result.rows()[1]
    assert codes(result) & {"transit-uncertain", "too-few-frames"}
    assert row["transit_high_s"] > 2 * row["transit_low_s"]


@pytest.mark.parametrize(
    ("kept", "code", "tolerance"),
    [(TIMES < 16, "bolus-not-passed", 0.03), ((TIMES < 13) | (TIMES > 14.2), "uneven-frames", 0.03)],
)
def test_missing_frames_are_named_and_the_transit_time_holds(kept, code, tolerance):
    result = perfusion(liver(TIMES[kept], curve=LIVER[kept]), "aorta")
    assert codes(result) == {code}
    assert code in result.rows()[1]["warnings"]
    assert result.rows()[1]["mean_transit_time_s"] == pytest.approx(4, rel=tolerance)


def test_a_baseline_is_subtracted_and_named():
    result = perfusion(liver(inflow=artery(TIMES) + 0.05, curve=LIVER + 0.005), "aorta")
    row = result.rows()[1]
    assert codes(result) == {"curve-baseline"}
    names = ("baseline", "area", "relative_volume", "mean_transit_time_s")
    assert [row[name] for name in names] == pytest.approx([0.005, 0.1, 0.1, 4], rel=0.02)


@pytest.mark.parametrize(
    ("measurements", "code"),
    [
        (lambda: liver(TIMES[13:], curve=LIVER[13:]), "bolus-began-early"),
        (lambda: liver(TIMES[::5], curve=LIVER[::5]), "too-few-frames"),
        (lambda: liver(TIMES[:40:10], curve=LIVER[:40:10]), "too-few-frames"),
        (lambda: liver(inflow=artery(TIMES, start=8.5)), "artery-late"),
        (lambda: liver(inflow=artery(TIMES) / 30), "artery-diluted"),
        (lambda: liver(curve=LIVER + np.roll(LIVER, 30)), "perfusion-misfit"),
        (lambda: liver(unit="arbitrary", settings=chebmpi.Settings()), "curves-not-quantitative"),
        (lambda: chebmpi.measure(replace(liver().image, times=None), np.array([[[1, 2]]])), "no-frame-times"),
    ],
)
def test_what_puts_the_numbers_in_doubt_is_named(measurements, code):
    result = measurements()
    assert code in codes(perfusion(result, result.names[0]))


def test_a_region_with_no_bolus_gets_no_numbers(random):
    noise = 1e-3 * random.standard_normal(len(TIMES))
    curves = {"aorta": artery(TIMES), "noise": noise, "zero": 0 * TIMES, "steady": 1 + noise, "constant": 1 + 0 * TIMES}
    result = perfusion(measured(TIMES, curves), "aorta")
    for row in result.rows()[1:]:
        assert (row["peak"], row["relative_flow_per_s"], row["warnings"]) == (None, None, "no-bolus (warning)")
    without = perfusion(measured(TIMES, curves), "noise")
    assert without.rows()[0]["relative_volume"] is None
    with pytest.raises(chebmpi.ChebMPIError, match="artery noise shows no bolus"):
        without.maps()


def test_refusals_name_their_cause():
    for action, cause in [
        (lambda: perfusion(liver(), "vein"), "No region is named 'vein'.*aorta, liver"),
        (lambda: perfusion(liver(), unit="kg"), "Unknown unit"),
        (lambda: perfusion(liver(TIMES[:1], curve=LIVER[:1])), "needs a series"),
        (lambda: perfusion(liver(settings=chebmpi.Settings(gate=8))), "gated"),
        (lambda: perfusion(liver(TIMES[::-1])), "do not rise"),
        (lambda: perfusion(liver()).maps(), "need an artery"),
    ]:
        with pytest.raises(chebmpi.ChebMPIError, match=cause):
            action()


def test_each_contrast_has_its_rows_and_maps():
    second = liver(curve=tissue(TIMES, "box", 0.2, 6.0), contrast="2").image
    result = perfusion(liver(contrast="1", others=(second,)), "aorta")
    assert [row["relative_volume"] for row in result.rows()[1::2]] == pytest.approx([0.1, 0.2], rel=0.01)
    times = [image.data[0, 0, 0, 1] for image in result.maps()["mean_transit_time"].contrasts]
    assert times == pytest.approx([4, 6], rel=0.02)


def test_maps_of_a_long_lazy_series_take_flat_memory():
    times, grid = np.arange(0, 50, 0.01), chebmpi.Grid((1, 128, 128), (1e-3, 1e-3, 1e-3))
    curves = np.column_stack([artery(times), tissue(times, "box", 0.2, 5.0, 2.0)]).astype(np.float32)
    places = np.eye(2, 128 * 128, dtype=np.float32)
    data = dask.array.from_array(curves, (100, 2)).map_blocks(
        lambda part: part @ places, chunks=(100, 128 * 128), dtype="f4"
    )
    image = chebmpi.Image(data.reshape(-1, *grid.shape), grid, "A m²", times=times)
    result = perfusion(chebmpi.measure(image, {"aorta": places[0].reshape(grid.shape)}), "aorta")
    tracemalloc.start()
    maps = result.maps()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < image.data.nbytes / 3
    assert [item.data[0, 0, 0, 1] for item in maps.values()] == pytest.approx([0.2, 0.04, 5], rel=0.02)
    assert np.isnan(maps["relative_flow"].data[0, 0, 1:]).all()


def test_the_command_line_prints_and_writes_the_table_and_the_maps(tmp_path, capsys):
    request = PerfusionRequest(tmp_path / "flow.csv", "aorta", tmp_path / "maps.nii.gz", "mg/ml")
    request.check(False)
    request.run(liver(), [], separator=",", decimal=".", overwrite=False)
    assert "relative to aorta" in capsys.readouterr().out
    with (tmp_path / "flow.csv").open(encoding="utf-8-sig") as file:
        row = list(csv.DictReader(file))[1]
    assert (row["unit"], float(row["relative_flow_per_s"])) == ("mg Fe/mL", pytest.approx(0.025, rel=0.02))
    assert chebmpi.open_image(tmp_path / "maps-transit-time.nii.gz").data[0, 0, 0, 1] == pytest.approx(4, rel=0.02)
    # The series is missing, so these are refused before any work.
    command = ["measure", tmp_path / "none.mdf", "--artery", "aorta", "--perfusion", request.table]
    command += ["--perfusion-maps", request.maps]
    assert "exists" in run(*command, status=1).stderr
    assert "same name" in run(*command, "--overwrite", "--time-to-peak", tmp_path / "maps-flow.nii.gz", status=1).stderr
    for action, cause in [
        (lambda: request.check(True), "not a study"),
        (lambda: replace(request, artery=None).check(False), "--artery"),
    ]:
        with pytest.raises(chebmpi.ChebMPIError, match=cause):
            action()


@pytest.mark.parametrize("average", [8, 25, 40])
def test_averaging_frames_keeps_the_area_of_a_bolus_at_either_end(average):
    scan = chebmpi.simulate("letter", frame_count=60, noise=0)
    shares = np.ones(len(scan.acquired), np.float32)
    shares[scan.frames()[4:-3]] = 0
    scan = replace(scan, source=replace(scan.source, data=scan.source.data * shares[:, None, None, None]))
    pipeline = chebmpi.Pipeline(scan)
    settings = chebmpi.Settings(method="chebfit", frames="all", estimate_tracer=False, check_scan=False)
    single, averaged = (chebmpi.measure(pipeline.image(settings, average=count)) for count in (1, average))
    area = 7 * single.iron_ug[0, 0] * scan.acquisition.frame_duration
    for result in (single, averaged):
        assert result.area_under_curve.data.sum() == pytest.approx(area, rel=0.02)
