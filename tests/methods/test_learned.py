"""The method learned, on tracers whose rate equations the package has no code for."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from support import family, lagging
from support.command import run
from support.realistic import error
from support.reference import assert_as_stated, needs_shared, reference_path

import chebmpi
from chebmpi.operators.base import Matrix
from chebmpi.operators.contrasts import side_by_side
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.patterns import PatternBank, lattice_size
from chebmpi.operators.signal_model import as_complex, system_matrix
from chebmpi.operators.tables import Voxels
from chebmpi.physics.grid import pixel_centres
from chebmpi.physics.orders import drive_phase, lowest_orders
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings

QUICK = {"method": "learned", "check_scan": False, "self_calibrate": False}


def codes(image):
    return {notice.code for notice in image.warnings if notice.severity != "note"}


def message(image, code):
    return next(notice for notice in image.warnings if notice.code == code)


class Bench:
    """One scanner with cross-talk and no transfer function, and a scan of a bound tracer."""

    def __init__(self, folder):
        self.folder = folder
        self.scanner = lagging.Scanner.drawn(np.random.default_rng(20001), cross_talk=(0.05, -0.03), stored=False)
        self.places, self.phantom = self.scanner.places(), self.scanner.phantom("bars")
        self.period = self.scanner.signal(self.phantom, "loose")
        self.pipeline = chebmpi.Pipeline(self.scanner.scan([self.period] * 3))
        self.points = self.calibration("loose", self.places)

    def calibration(self, name, places, tracer="loose", **options):
        self.scanner.random = np.random.default_rng(len(name))
        chebmpi.save_scan(self.scanner.calibration(tracer, places, **options), self.folder / f"{name}.mdf")
        return self.folder / f"{name}.mdf"

    def image(self, calibration=None, **changes):
        return self.pipeline.image(calibration=calibration or self.points, **(QUICK | changes))


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return Bench(tmp_path_factory.mktemp("learned"))


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_pattern_of_the_bank_is_that_of_brute_force(axes):
    """On a grid that is not the lattice, with gradients of both signs."""
    driven = np.arange(3) < axes
    sequence = Sequence(tuple(6e-3 * driven), tuple((97, 110, 129) * driven), (0.3, 1, 0), (-1, 1.5, -2), 1e-3)
    bins = np.array(
        [[4 * 97, 5 * 97], [3 * 97 + 110, 2 * 97 + 3 * 110], [97 + 110 + 129, 2 * 97 + 2 * 110 + 129]][axes - 1]
    )
    bank = PatternBank(sequence, sequence.axes, bins, lattice_size(axes, 1.2))
    kernel = Kernel(sequence, ParticleSettings(core_diameter_nm=23, anisotropy=1000), sequence.axes, derivative=False)
    voxels = Voxels.in_drive_units(kernel, [pixel_centres(size, 0) for size in (7, 4, 5)[:axes]])
    weights = np.zeros((bank.covered.sum(), len(bank.kinds)), complex)
    weights[:, 0] = np.tile(drive_phase(sequence, lowest_orders(sequence, bins)), axes)
    units = np.eye(np.prod(voxels.shape), dtype=np.float32).reshape(-1, *voxels.shape)
    found, exact = (
        as_complex(bank.operator(weights, voxels, 0.02).forward(units)),
        system_matrix(kernel, voxels.static_field(), bins),
    )
    assert found / np.linalg.norm(found, axis=0) == pytest.approx(exact / np.linalg.norm(exact, axis=0), abs=0.01)


def test_twenty_places_image_and_weigh_a_bound_tracer(bench):
    image = bench.image()
    assert error(image, bench.phantom) < 0.2
    share = bench.phantom.data.sum() / image.data.sum()
    assert share == pytest.approx(1, abs=0.1)
    assert image.amount_range.low < share < image.amount_range.high
    assert not codes(image)
    assert "20 positions" in message(image, "learned-error")
    assert image.data.shape == (1, 1, 21, 21)
    assert image.contrasts == (image,)


@pytest.mark.parametrize("feed_through", [0, 3])
def test_harmonics_are_left_out_only_if_they_hold_feed_through(bench, feed_through):
    scan = bench.scanner.scan([bench.period], empty=(0, 0), feed_through=feed_through)
    image = chebmpi.Pipeline(scan).image(calibration=bench.points, **QUICK)
    assert any(notice.code == "feed-through" for notice in image.warnings) == bool(feed_through)
    assert error(image, bench.phantom) < 0.25


def test_any_grid_holds_the_same_image(bench):
    usual, fine = bench.image(), bench.image(grid="64x47")
    assert fine.grid.shape == (1, 47, 64)
    assert np.linalg.norm(fine.resampled(usual.grid) - usual.mean()) < 0.12 * np.linalg.norm(usual.mean())


def test_a_full_grid_gives_a_finer_and_better_image_than_its_matrix(bench):
    path = bench.calibration("grid", chebmpi.Grid((1, 14, 14), (1e-3, 2e-3, 2e-3)), noise=0.03)
    learned, measured = bench.image(path), bench.image(path, method="sm-measured")
    assert not codes(learned)
    on_grid = replace(measured, data=measured.resampled(learned.grid)[None], grid=learned.grid)
    assert error(learned, bench.phantom) < min(error(on_grid, bench.phantom), error(bench.image(), bench.phantom))


@pytest.mark.parametrize(
    ("code", "change", "noise"),
    [
        ("places-too-few", lambda places: places[:5], 0.01),
        ("places-badly-spread", lambda places: places * 0.35, 0.01),
        ("places-noisy", lambda places: places, 0.4),
    ],
)
def test_a_poor_calibration_names_its_fault(bench, code, change, noise):
    image = bench.image(bench.calibration(code, change(bench.places), noise=noise))
    assert codes(image) - {"nothing-learned", "high-residual"} == {code}
    assert image.amount_range.high > bench.image().amount_range.high


def test_swapped_axes_are_not_trusted(bench):
    image = bench.image(bench.calibration("yx", bench.places, stated=bench.places[:, [1, 0, 2]]))
    assert {"places-unexplained", "nothing-learned"} <= codes(image)


def test_mislabelled_places_are_named_and_left_out(bench):
    stated = bench.places.copy()
    stated[[3, 11]] = stated[[11, 3]]
    image = bench.image(bench.calibration("swapped", bench.places, stated=stated))
    named = [f"position {n + 1} (x = {stated[n, 0] * 1e3:g}, y = {stated[n, 1] * 1e3:g} mm)" for n in (3, 11)]
    assert " and of ".join(named) in message(image, "place-disagrees")
    assert "18 positions" in message(image, "learned-error")
    assert error(image, bench.phantom) < error(bench.image(), bench.phantom) + 0.03


def test_places_that_were_set_by_hand_are_refined(bench, monkeypatch):
    true = bench.places + np.random.default_rng(5).normal(0, 0.5e-3, (20, 3)) * [1, 1, 0]
    true[5] = bench.places[5] + [0, 3e-3, 0]
    path = bench.calibration("hand", true, stated=bench.places)
    image = bench.image(path)
    assert message(image, "places-refined")
    (warning,) = (notice for notice in image.warnings if notice.severity != "note")
    assert "The signal of position 6 (" in warning
    monkeypatch.setattr("chebmpi.calibration.position_fit._MOST_BY_HAND", 0)
    bench.pipeline.forget_models()
    assert error(image, bench.phantom) < min(error(bench.image(path), bench.phantom) - 0.03, 0.22)
    bench.pipeline.forget_models()


def test_a_scan_for_each_proposed_place_makes_a_calibration(bench, tmp_path):
    """The scan of place 5 was taken without moving the sample, and is then taken again."""
    chebmpi.save_scan(bench.pipeline.scan, tmp_path / "scan.mdf")
    run("propose-places", tmp_path / "scan.mdf", "-o", table := tmp_path / "places.csv")
    table.write_text(table.read_text(encoding="utf-8-sig").replace("01.mdf,,", "01.mdf,2,3.15"))
    rows = list(csv.DictReader(table.read_text().splitlines()))

    def record(name, place):
        grid = chebmpi.Grid((1, 2, 2), (1e-3,) * 3, (0, float(place["y_mm"]) * 1e-3, float(place["x_mm"]) * 1e-3))
        period = bench.scanner.signal(chebmpi.Image(np.full((1, 1, 2, 2), 1e-7), grid), "loose")
        chebmpi.save_scan(
            bench.scanner.scan([period] * 2, empty=(2, 0), feed_through=0), tmp_path / name, overwrite=True
        )

    for index, place in enumerate(rows):
        record(place["file"], rows[3] if index == 4 else place)
    assert "The signal of place-05.mdf (" in message(bench.image(table), "place-disagrees")
    record("place-05.mdf", rows[4])
    image = bench.image(table)
    assert not codes(image)
    assert error(image, bench.phantom) < 0.2
    assert image.data.sum() == pytest.approx(bench.phantom.data.sum(), rel=0.1)


def test_a_calibration_that_cannot_serve_is_refused(bench, tmp_path):
    chebmpi.save_scan(chebmpi.simulate("calibration", places=4, amplitudes_mt=(14, 12, 0)), tmp_path / "other.mdf")
    with pytest.raises(
        chebmpi.ChebMPIError, match=r"another sequence.*drive strength \(14, 12, 0\) against \(12, 12, 0\)"
    ):
        bench.image(tmp_path / "other.mdf")
    with pytest.raises(chebmpi.ChebMPIError, match="only 0 of its positions lie in the field of view"):
        bench.image(bench.calibration("far", bench.places[:4], stated=bench.places[:4] * 1e3))
    with pytest.raises(chebmpi.ChebMPIError, match=r"no regular grid. Use the method learned"):
        bench.image(method="sm-measured")


def test_a_scanner_profile_places_the_image(bench):
    """The field-free point is off, for the calibration as for the scan."""
    scanner = replace(bench.scanner, shift=(1.2e-3, -0.8e-3))
    scanner.template = bench.scanner.template
    chebmpi.save_scan(scanner.calibration("loose", bench.places), bench.folder / "shifted.mdf")
    scan = scanner.scan([scanner.signal(bench.phantom, "loose")])
    profile = chebmpi.settings.ScannerProfile(ffp_offset_mm=(1.2, -0.8, 0))
    image = chebmpi.Pipeline(scan).image(calibration=bench.folder / "shifted.mdf", scanner=profile, **QUICK)
    assert image.grid.centre == pytest.approx((0, -0.8e-3, 1.2e-3))
    assert error(image, bench.phantom) < 0.22


def test_patches_are_fitted_together(bench):
    scanner, shifts = bench.scanner, np.array([[-3e-3, 0, 0], [3e-3, 0, 0]])
    periods = [scanner.signal(family.moved(bench.phantom, -shift), "loose") for shift in shifts]
    scan = scanner.scan([periods], offsets_mt=shifts * 1e3)
    image = chebmpi.Pipeline(scan).image(calibration=bench.points, **QUICK)
    assert image.grid.shape == (1, 21, 26)
    assert error(image, bench.phantom) < 0.22
    assert image.data.sum() == pytest.approx(bench.phantom.data.sum(), rel=0.1)


@pytest.fixture(scope="module")
def pair(bench):
    """A series in which the fluid tracer grows, beside the bound one."""
    bench.scanner.random = np.random.default_rng(3)
    fluid = bench.scanner.phantom("filled")
    period = bench.scanner.signal(fluid, "free")
    scan = bench.scanner.scan([bench.period + share * period for share in (0.5, 1, 1.5)])
    chebmpi.save_scan(scan, bench.folder / "pair.mdf")
    return (
        chebmpi.Pipeline(scan),
        (bench.points, bench.calibration("free", bench.places, "free")),
        (bench.phantom, fluid),
    )


@pytest.mark.parametrize("changes", [{}, {"regulariser": "tv"}])
def test_two_tracers_are_separated(pair, changes):
    pipeline, paths, phantoms = pair
    image = pipeline.image(calibration=paths, **QUICK, **changes)
    assert [part.contrast for part in image.contrasts] == ["loose", "free"]
    for part, phantom in zip(image.contrasts, phantoms, strict=True):
        assert error(part, phantom) < 0.35
        assert part.data.sum() == pytest.approx(phantom.data.sum(), rel=0.15)
    assert "of loose as free" in message(image, "cross-booking")
    assert not codes(image)


def test_matrices_too_large_to_factorise_lie_side_by_side_as_well(random):
    matrices = random.standard_normal((2, 5, 6))
    operator = side_by_side([Matrix(values, (2, 3), (5,)) for values in matrices], [1.0, 3.0])
    whole, image = np.hstack([matrices[0], 3 * matrices[1]]), random.standard_normal((1, 2, 2, 3)).astype(np.float32)
    assert operator.matrix() == pytest.approx(whole, abs=1e-5)
    assert operator.forward(image)[0] == pytest.approx(whole @ image.ravel(), abs=1e-4)


def test_two_matrices_are_separated_too(bench, pair):
    pipeline, _, phantoms = pair
    grid = chebmpi.Grid((1, 13, 13), (1e-3, 2e-3, 2e-3))
    matrices = [bench.calibration(f"{name}-matrix", grid, name) for name in ("loose", "free")]
    image = pipeline.image(calibration=matrices, **(QUICK | {"method": "sm-measured"}))
    for part, phantom in zip(image.contrasts, phantoms, strict=True):
        assert error(part, phantom) < 0.3
        assert part.data.sum() == pytest.approx(phantom.data.sum(), rel=0.15)
    with pytest.raises(chebmpi.ChebMPIError, match="its grid is not that of loose-matrix"):
        pipeline.image(
            method="sm-measured", calibration=[matrices[0], bench.calibration("small", replace(grid, shape=(1, 3, 3)))]
        )


def test_each_sample_may_have_its_own_moment(pair):
    pipeline, paths, _ = pair
    stated, given = (
        pipeline.image(calibration=paths, **QUICK, sample_moment=value) for value in ("auto", "5e-7, 1e-6")
    )
    ratios = [new.data.sum() / old.data.sum() for new, old in zip(given.contrasts, stated.contrasts, strict=True)]
    assert ratios == pytest.approx([1, 2], rel=1e-3)
    with pytest.raises(chebmpi.ChebMPIError, match="sample_moment has 3 values"):
        pipeline.image(calibration=paths, **QUICK, sample_moment=(1e-6,) * 3)


def test_an_absent_tracer_gets_next_to_nothing_and_is_called_faint(bench, pair):
    present, absent = bench.image(pair[1]).contrasts
    assert absent.data.sum() < 0.05 * present.data.sum()
    assert (codes(present), codes(absent)) == (set(), {"tracer-faint"})


def test_one_tracer_twice_cannot_be_told_apart(bench):
    again = bench.calibration("again", bench.places[:, [1, 0, 2]] * [1, -1, 1])
    image = bench.image([bench.points, again])
    assert codes(image) & {"tracers-alike", "tracers-inseparable"}
    with pytest.raises(chebmpi.ChebMPIError, match="given twice"):
        bench.image([bench.points, bench.points])


def test_a_series_of_two_tracers_through_the_command_line(bench, pair, tmp_path):
    _, paths, phantoms = pair
    flags = ["--method", "learned", "--calibration", paths[0], "--calibration", paths[1], "--frames", "all"]
    result = run("reconstruct", bench.folder / "pair.mdf", "-o", tmp_path / "image.mdf", *flags)
    assert "[cross-booking]" in result.stderr
    stored = chebmpi.open_image(tmp_path / "image.mdf")
    assert stored.settings.calibration == paths
    rows = list(chebmpi.measure(stored).rows())
    moments = {name: [row["sum"] for row in rows if row["contrast"] == name] for name in ("loose", "free")}
    assert moments["loose"] == pytest.approx(phantoms[0].data.sum() * np.ones(3), rel=0.15)
    assert moments["free"] == pytest.approx(phantoms[1].data.sum() * np.array([0.5, 1, 1.5]), rel=0.2)
    chebmpi.save_image(stored, tmp_path / "image.nii")
    assert sorted(path.name for path in tmp_path.glob("*.nii")) == ["image-free.nii", "image-loose.nii"]


def test_compare_shows_each_tracer(pair):
    pipeline, paths, _ = pair
    result = chebmpi.compare(pipeline, calibration=paths, variants={"learned": {}}, **QUICK)
    assert [row["image"] for row in result.table()] == ["learned, loose", "learned, free"]


@needs_shared
def test_the_reference_pair_of_an_independent_simulator():
    paths = [reference_path(f"axes-{name}-points") for name in ("bound", "free")]
    image = chebmpi.Pipeline(reference_path("axes-pair")).image(method="learned", calibration=paths, sample_moment=4e-7)
    for index, (part, figure) in enumerate(zip(image.contrasts, (0.11, 0.09), strict=True)):  # As in learned.md.
        assert_as_stated(part, f"axes-pair-{index}", figure, 1)
        assert not codes(part)


def test_a_shift_that_all_places_share_is_named(bench):
    stated = bench.places + np.array([0.7e-3, -0.5e-3, 0])
    shifted = message(bench.image(bench.calibration("offset", bench.places, stated=stated)), "places-shifted")
    found = [float(part.split()[-1]) for part in shifted.split(" mm in ")[:2]]
    assert found == pytest.approx([-0.7, 0.5], abs=0.2)
