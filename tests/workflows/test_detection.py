"""Each region's own amount, error and limit, against phantoms of known iron."""

from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
from support import lesions, sequences, weighing
from support.sharing import shared_pipeline

import chebmpi
from chebmpi.data.evidence import VoxelEstimates
from chebmpi.workflows import detection

pytestmark = pytest.mark.filterwarnings("ignore::chebmpi.ChebMPIWarning")

EXACT = chebmpi.Settings(method="chebfit", estimate_tracer=False)
TO_IRON = 1e9 / EXACT.magnetisation_per_iron
FINE = chebmpi.Grid((1, 48, 48), (1e-3, 5e-4, 5e-4))
ORGAN, LESION, EMPTY, ORGAN_UG = (-4, 3), (6, -5), (6, 6), 150


def disc(grid, centre, radius):
    """(z, y, x), for a centre (x, y) and a radius in mm."""
    return 1.0 * (np.linalg.norm(grid.positions()[:, :2] * 1e3 - centre, axis=1) < radius).reshape(grid.shape)


def one_microgram(centre, radius):
    values = disc(FINE, centre, radius)
    return chebmpi.Image(values[None] / values.sum() / TO_IRON, FINE, "A m²")


def regions_on(grid):
    parts = {"organ": disc(grid, ORGAN, 6), "lesion": disc(grid, LESION, 3), "empty": disc(grid, EMPTY, 3)}
    return parts | {"both": parts["organ"] + parts["lesion"]}


@cache
def signals(layout):
    scanner = weighing.ideal_scanner(None, layout)
    parts = one_microgram(ORGAN, 4), one_microgram(LESION, 1)
    return scanner, *(weighing.periods_of(scanner, layout, part) for part in parts)


def scan_with(lesions_ug, seed=0, noise=0.01, layout="plane"):
    """One frame for each of these lesions."""
    scanner, organ, lesion = signals(layout)
    frames = [ORGAN_UG * organ + amount * lesion for amount in lesions_ug]
    return weighing.scan_of(scanner.drawing(np.random.default_rng(seed)), layout, frames, noise)


@cache
def image_with(lesion_ug, layout="plane"):
    return shared_pipeline(scan_with([lesion_ug] * 2, layout=layout)).image(EXACT)


def rows_of(image):
    return {row["region"]: row for row in chebmpi.measure(image, regions_on(image.grid)).rows()}


@pytest.mark.parametrize("layout", ["plane", "two patches"])
def test_a_lesion_that_the_image_thins_is_weighed_and_detected(layout):
    rows = rows_of(image_with(0.6, layout))
    lesion, empty = rows["lesion"], rows["empty"]
    assert lesion["iron_ug"] == pytest.approx(0.6, rel=0.25)
    assert abs(lesion["iron_ug"] - 0.6) < 2 * lesion["iron_error_ug"] < 0.4
    assert (lesion["detected"], lesion["error_rests_on"]) == ("yes", "the data")
    assert rows["organ"]["iron_ug"] == pytest.approx(ORGAN_UG, rel=0.02)
    assert rows["both"]["iron_ug"] == pytest.approx(rows["organ"]["iron_ug"] + lesion["iron_ug"], abs=0.1)
    assert (empty["detected"], empty["iron_low_ug"]) == ("no", 0)
    assert 0 < empty["iron_error_ug"] < empty["detection_limit_ug"] < 0.6
    assert empty["iron_high_ug"] > empty["iron_error_ug"]


def test_a_lesion_that_the_image_erases_is_found_in_the_data():
    lesion = rows_of(image_with(0.3))["lesion"]
    assert lesion["sum"] * TO_IRON < 0.1
    assert (lesion["detected"], lesion["iron_ug"]) == ("yes", pytest.approx(0.3, rel=0.35))
    image = image_with(0.3)
    shown, regions = chebmpi.measure(image).refitted_map().data[0], regions_on(image.grid)
    assert (shown * regions["lesion"]).sum() == pytest.approx(0.3, rel=0.35)
    assert not (shown * regions["empty"]).any()
    with pytest.raises(chebmpi.ChebMPIError, match="no error estimates from its scan"):
        chebmpi.measure(replace(image, evidence=None)).refitted_map()


def test_a_lesion_is_found_by_a_field_free_line():
    organ, lesion = one_microgram((-2, 1.5), 2), one_microgram((3.5, -3), 0.8)
    phantom = replace(organ, data=ORGAN_UG * organ.data + lesion.data)
    image = chebmpi.reconstruct(sequences.record(sequences.turning_line(), phantom, noise=0.01), EXACT, anisotropy=0)
    result = chebmpi.measure(image, {"lesion": disc(image.grid, (3.5, -3), 2), "empty": disc(image.grid, (3, 5), 2)})
    assert result.detected.tolist() == [[True, False]]
    assert result.iron_ug[0, 0] == pytest.approx(1, rel=0.3)


def test_errors_and_false_alarms_are_those_of_repeated_scans():
    """Each frame is a repeat, but for the background that all share."""
    scanner, organ, lesion = signals("plane")
    frames = [ORGAN_UG * organ + 3 * lesion] * 200
    scan = scanner.drawing(np.random.default_rng(1)).scan(frames, 0.04, (100, 0), 0, integers=False)
    image = shared_pipeline(scan).image(EXACT, frames="all")
    empty = {f"{place}": disc(image.grid, place, size) for place, size in ((EMPTY, 3), ((-7, -8), 2), ((0, -9), 0.8))}
    result = chebmpi.measure(image, {"lesion": disc(image.grid, LESION, 3.5)} | empty)
    assert result.detected[:, 0].all()
    assert result.detected[:, 1:].mean() <= 0.02
    scatter = result.iron_ug[:, 0].std()
    of_a_point = detection.standard_error_map(image).data[0][disc(image.grid, LESION, 1.5) > 0].mean()
    assert 0.8 * of_a_point < scatter < 2 * of_a_point
    assert scatter < result.iron_error_ug[:, 0].mean() < 0.2 * 3  # It also allows for the lesion's unknown shape.
    assert result.iron_ug[:, 0].mean() == pytest.approx(3, rel=0.1)


def test_the_limit_follows_the_noise_and_a_lesion_at_it_is_detected():
    def measured(amounts, noise):
        image = shared_pipeline(scan_with(amounts, 2, noise)).image(EXACT, frames="all")
        return chebmpi.measure(image, {"lesion": disc(image.grid, LESION, 3)})

    quiet, noisy = (measured([0] * 4, noise).detection_limit_ug.mean() for noise in (0.02, 0.06))
    assert 2 < noisy / quiet < 3.5
    assert measured([noisy] * 60, 0.06).detected.mean() > 0.85
    assert measured([noisy / 4] * 60, 0.06).detected.mean() < 0.3


def test_the_error_leaves_out_the_calibration_and_the_range_has_both():
    image = image_with(0.6)
    narrow, wide = (
        rows_of(replace(image, amount_range=replace(image.amount_range, low=low, high=high)))["organ"]
        for low, high in ((1, 1), (0.5, 2))
    )
    assert narrow["iron_error_ug"] == wide["iron_error_ug"]
    assert narrow["iron_high_ug"] - narrow["iron_ug"] == pytest.approx(1.645 * narrow["iron_error_ug"], rel=0.05)
    assert (wide["iron_low_ug"], wide["iron_high_ug"]) == pytest.approx((ORGAN_UG / 2, 2 * ORGAN_UG), rel=0.03)


def test_a_saved_series_gives_the_numbers_of_the_lazy_one(tmp_path):
    image = shared_pipeline(scan_with([0, 0.6, 5])).image(EXACT, frames="all")
    chebmpi.save_image(image, tmp_path / "image.mdf")
    lazy, saved = (chebmpi.measure(item, regions_on(image.grid)) for item in (image, tmp_path / "image.mdf"))
    assert saved.detected[:, 1].tolist() == [False, True, True]
    for name in ("iron_ug", "iron_error_ug", "detection_limit_ug"):
        np.testing.assert_allclose(getattr(saved, name), getattr(lazy, name), rtol=1e-4, atol=1e-4)
        assert [row[name] for row in saved.rows()] == pytest.approx(getattr(saved, name).ravel())
    np.testing.assert_array_equal(saved.curves().values, saved.iron_ug)
    np.testing.assert_allclose(lazy.detection_limit_map().data, saved.detection_limit_map().data, rtol=1e-2)


def exported(image, folder):
    chebmpi.save_image(image, folder / "image.nii.gz", unit="mg/ml")
    return chebmpi.open_image(folder / "image.nii.gz")


def with_damaged_evidence(image, folder):
    chebmpi.save_image(image, folder / "image.mdf")
    with h5py.File(folder / "image.mdf", "r+") as file:
        file["reconstruction/_chebmpi/_evidence/_errors"][0, 7] = np.nan
    return chebmpi.open_image(folder / "image.mdf")


def resampled(image, _):
    return replace(image, data=image.resampled(FINE)[None], grid=FINE)


def filtered(image, _):
    return replace(image, data=(3 * image.data + np.roll(image.data, 1, axis=3)) / 4)


def solved_by_the_user(*_):
    return shared_pipeline(scan_with([0.3] * 2)).problem(EXACT).solve(lambda values, _: np.maximum(values - 1e-4, 0))


@pytest.mark.parametrize("change", [exported, with_damaged_evidence, resampled, filtered, solved_by_the_user])
def test_an_image_without_its_evidence_has_a_wider_range_and_says_so(change, tmp_path):
    image = image_with(0.3)
    changed = change(image, tmp_path)
    rows = rows_of(changed)
    lesion = rows["lesion"]
    assert (lesion["error_rests_on"], lesion["detected"]) == ("the image alone", "no")
    assert lesion["iron_low_ug"] <= 0.3 < min(lesion["iron_high_ug"], lesion["detection_limit_ug"])
    assert rows_of(image)["lesion"]["detection_limit_ug"] < lesion["detection_limit_ug"] < ORGAN_UG / 20
    assert rows["organ"]["detected"] == "yes"
    assert detection.detection_limit_map(changed).data.min() > detection.detection_limit_map(image).data.min()


def test_a_moved_image_keeps_its_evidence():
    image = image_with(0.6)
    moved = replace(image, grid=replace(image.grid, centre=(0, 0.01, 0)))
    assert np.array_equal(*(chebmpi.measure(item, regions_on(image.grid)).iron_ug for item in (image, moved)))


def test_the_maps_give_the_limit_of_a_small_region():
    image = image_with(0.6)
    limits, errors = chebmpi.measure(image).detection_limit_map(), detection.standard_error_map(image)
    inside = regions_on(image.grid)["empty"] > 0
    assert (limits.unit, limits.data.shape) == ("µg Fe per voxel", image.data.shape)
    assert limits.data[0][inside].mean() == pytest.approx(rows_of(image)["empty"]["detection_limit_ug"], rel=0.1)
    ratios, beside_the_organ = (limits.data / errors.data)[0], disc(image.grid, (1.5, 3), 1) > 0
    assert 5 < ratios.min() <= ratios[disc(image.grid, (9, 9), 1) > 0].max() < 6 < ratios[beside_the_organ].min()
    assert limits.data[0, 0, 0, 0] > limits.data[0, 0, 10, 16]  # The corners give less signal.


def test_where_nothing_is_known_nothing_is_called_absent():
    image = image_with(0.6)
    of_zeros = rows_of(replace(image, data=np.zeros_like(image.data)))["lesion"]
    (of_no_voxel,) = chebmpi.measure(image, {"none": np.zeros(image.grid.shape)}).rows()
    by_dcr = rows_of(shared_pipeline(scan_with([0.6] * 2)).image(estimate_tracer=False))["lesion"]
    for row in (of_zeros, of_no_voxel, by_dcr):
        assert [row[name] for name in ("iron_high_ug", "detection_limit_ug", "detected")] == [None] * 3


def test_an_empty_bore_detects_nothing():
    scanner, organ, _ = signals("plane")
    scan = scanner.drawing(np.random.default_rng(3)).scan([0 * organ] * 4 + [organ], 0.05, (8, 0), 0, integers=False)
    image = shared_pipeline(scan).image(EXACT, frames="0:4")
    for item in (image, replace(image, evidence=None)):
        result = chebmpi.measure(item, regions_on(image.grid))
        assert not result.detected.any()
        assert (result.detection_limit_ug > 0).all()


def test_a_smooth_object_gets_back_what_the_floor_takes():
    distances = np.linalg.norm(FINE.positions()[:, :2] * 1e3 - (1, -1), axis=1).reshape(1, *FINE.shape)
    phantom = chebmpi.Image(np.exp(-((distances / 5) ** 2)) * 1e-7, FINE, "A m²")
    image = shared_pipeline(chebmpi.simulate(phantom, noise=0.05)).image(EXACT)
    truth = phantom.data.sum() * TO_IRON
    assert abs(chebmpi.measure(image).iron_ug.item() - truth) < abs(image.data.sum() * TO_IRON - truth) * 0.7


def test_one_tracer_is_not_detected_where_only_the_other_is(tmp_path):
    laboratory = lesions.Laboratory("two tracers", 1, tmp_path)
    animal, record = laboratory.recorder()
    image = shared_pipeline(record(10)).image(laboratory.settings)
    regions = lesions.regions_of(laboratory.random, animal, image.grid)
    chebmpi.save_image(image, tmp_path / "both.mdf")
    result = chebmpi.measure(tmp_path / "both.mdf", {name: regions[name] for name in ("lesion", "core")})
    assert [part.detected.tolist() for part in result.contrasts] == [[[True, False]], [[False, True]]]
    assert result.iron_ug[0, 0] == pytest.approx(lesions.ORGAN_MOMENT * TO_IRON / 10, rel=0.15)


@pytest.mark.parametrize(("shape", "width"), [((400,), 3.0), ((24, 24), 2.0), ((12, 12, 12), 1.5)])
def test_smooth_noise_passes_the_threshold_at_the_stated_rate(shape, width, random):
    from scipy.ndimage import gaussian_filter

    fields = gaussian_filter(
        random.standard_normal((3000, *shape), "f4"), (0, *[width / 2**0.5] * len(shape)), mode="wrap"
    )
    highest = (fields / fields.std()).reshape(len(fields), -1).max(axis=1)
    cells = detection._cells(np.array([np.prod(shape)]), np.full(len(shape), width))
    # Voxels miss the very top of some peaks, most of all in a volume.
    assert 0.015 < np.mean(highest > detection._threshold(cells, len(shape), 0.05)) < 0.07


def test_records_keep_the_maps_to_a_hundredth_of_an_error(random):
    frames, is_refitted = random.uniform(0, 1e-6, (2, 50)).astype("f4"), random.random((2, 50)) < 0.5
    errors = random.uniform(1e-9, 3e-9, (2, 50))
    voxels = VoxelEstimates(frames * is_refitted + 3 * errors * random.standard_normal((2, 50)), errors, is_refitted)
    back = VoxelEstimates.of(voxels.records(frames), frames)
    np.testing.assert_allclose([back.amounts, back.errors], [voxels.amounts, errors], rtol=0, atol=1e-11)
    np.testing.assert_array_equal(back.is_refitted, is_refitted)
