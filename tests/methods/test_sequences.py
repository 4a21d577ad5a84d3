"""Field-free lines, rasters and turned gradients, from the scan to the image."""

from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
from support import sequences
from support.reference import ERROR_MARGIN, SHARED, assert_as_stated, needs_shared, reference_path, stated
from support.sequences import Fluid, band_pass, record, score, with_scanner

import chebmpi
from chebmpi.io.toml.settings import settings_from_text
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.pipeline.pipeline import reconstructor_of

FLUID = Fluid(22.5, 0.1, lag=1e-7)
SCANNERS = {
    "two tones": lambda: sequences.turning_line(14, tones=((0.016, 10), (0.005, 1)), harmonics=28),
    "swept": lambda: sequences.swept_line(10, reach=0.016, steps=11),
    "raster": lambda: sequences.raster(0.007, (0.006, 0.012), (6, 14), slant=1),
    "turning drive": lambda: sequences.line_with_turning_drive(20, amplitude=0.024),
}
TRUE = {"core_diameter_nm": 22.5, "size_spread": 0.1, "anisotropy": 0}


@cache
def scanned(name, stores_chain=True, phases=0.3, polarity=1):
    scanner = SCANNERS[name]()
    phantom = sequences.letter(scanner.radius, 32)
    options = {"noise": 0.02, "phases": phases, "delay": 5e-7, "stores_chain": stores_chain}
    return record(scanner, phantom, FLUID, chain=band_pass(gain=20 * polarity), **options), phantom


@cache
def pipeline_of(name):
    return chebmpi.Pipeline(scanned(name)[0])


def disc(radius):
    centres = np.linspace(-1, 1, 24)
    return sequences.as_phantom(1.0 * (np.hypot(*np.meshgrid(centres, centres)) < 1), radius)


def codes(image, severity=None):
    return {notice.code for notice in image.warnings if severity is None or notice.severity in severity}


def doubts(image):
    return codes(image, ("warning", "do not trust"))


@pytest.mark.parametrize(
    ("name", "most"), [("two tones", 0.3), ("swept", 0.25), ("raster", 0.45), ("turning drive", 0.4)]
)
def test_a_scan_is_imaged_and_weighed_with_no_settings(name, most):
    pipeline, phantom = pipeline_of(name), scanned(name)[1]
    image = pipeline.image()
    error, amount = score(image, phantom)
    assert (image.settings.method, image.unit, doubts(image)) == ("chebfit", "A m²", set())
    assert error < most
    assert amount == pytest.approx(1, abs=0.15)
    assert image.tracer.core_diameter_nm == pytest.approx(22.5, abs=2)
    assert ("half-turn" in codes(image)) == (name in ("two tones", "turning drive"))
    assert pipeline.check().prediction_error < 0.2


@pytest.mark.parametrize(
    ("name", "phases", "polarity"),
    [("two tones", (2.9, -0.6), -1), ("two tones", (-1.9, 0.7), 1), ("swept", 2.8, -1), ("raster", -2.5, 1)],
)
def test_any_phase_and_polarity_are_found_with_no_transfer_function(name, phases, polarity):
    scan, phantom = scanned(name, False, phases, polarity)
    image = chebmpi.Pipeline(scan).image(**TRUE)
    assert (image.unit, doubts(image)) == ("arbitrary", set())
    assert score(image, phantom)[0] < (0.45 if name == "raster" else 0.3)


@pytest.mark.parametrize("size", [0.12, 0.3])
def test_a_round_tube_at_the_centre_shows_the_phases_with_every_other_order(size):
    scanner = SCANNERS["two tones"]()
    tube = disc(size * scanner.radius)
    image = chebmpi.Pipeline(record(scanner, tube, FLUID, noise=0.02, phases=0.3)).image(**TRUE)
    assert doubts(image) == set()
    assert image.data.sum() == pytest.approx(tube.data.sum(), rel=0.15)


def test_a_half_turn_is_named_and_flip_undoes_it():
    scan, phantom = scanned("two tones", False, (0.0, 2.1))
    pipeline = chebmpi.Pipeline(scan)
    image = pipeline.image(**TRUE)
    (notice,) = (notice for notice in image.warnings if notice.code == "orientation-uncertain")
    assert (notice.severity, "set flip to xy" in notice) == ("warning", True)
    assert score(image, phantom)[0] > 0.7 > 0.3 > score(pipeline.image(**TRUE, flip="xy"), phantom)[0]


def test_rows_with_no_steps_along_the_drive_are_a_raster_that_keeps_the_nearer_phase():
    phantom = sequences.letter(0.012, 24)
    scan = record(sequences.raster(0.012, (0, 0.012), (1, 20)), phantom, FLUID, noise=0.02, phases=0.3)
    image = chebmpi.Pipeline(scan).image(**TRUE)
    assert (score(image, phantom)[0] < 0.3, doubts(image)) == (True, set())
    assert "mirrored, set flip to x" in " ".join(image.notes)


def test_a_spectrum_with_few_bins_and_no_empty_frames_shows_its_own_noise():
    scan, phantom = scanned("two tones", False)
    pipeline = chebmpi.Pipeline(sequences.as_exported(scan))
    spectrum, whole = pipeline.spectrum(), chebmpi.Pipeline(scan).spectrum()
    assert np.median(spectrum.noise / whole.noise[:, spectrum.bins]) == pytest.approx(1, abs=0.25)
    assert score(pipeline.image(), phantom)[0] < 0.4


def test_a_turned_gradient_puts_a_lissajous_scan_in_its_place():
    scanner = sequences.turned_lissajous()
    phantom = sequences.letter(scanner.radius, 32)
    scan = record(scanner, phantom, noise=0.005)
    image = chebmpi.Pipeline(scan).image(anisotropy=0)
    error, amount = score(image, phantom)
    assert (error < 0.3, doubts(image)) == (True, set())
    assert amount == pytest.approx(1, abs=0.15)
    as_diagonal = with_scanner(scan, gradient=np.diag(scanner.gradients[0].diagonal())[None, None])
    assert score(chebmpi.Pipeline(as_diagonal).image(anisotropy=0, method="chebfit"), phantom)[0] > error + 0.1


def test_a_line_that_turns_off_the_centre_images_where_it_is():
    scanner, shift = SCANNERS["two tones"](), np.array([0.004, -0.002, 0.003])
    scan, phantom = scanned("two tones")
    image = chebmpi.Pipeline(with_scanner(scan, offset=-(scanner.gradients @ shift)[:, None])).image(**TRUE)
    assert image.grid.centre == pytest.approx(shift[::-1], abs=1e-8)
    assert score(replace(image, grid=replace(image.grid, centre=(0, 0, 0))), phantom)[0] < 0.3


def test_wrong_angles_are_not_trusted(random):
    scan = scanned("two tones")[0]
    shuffled = with_scanner(scan, gradient=random.permutation(scan.acquisition.gradient))
    pipeline = chebmpi.Pipeline(shuffled)
    assert doubts(pipeline.image()) & {"no-model", "periods-unpredicted"}
    assert pipeline.check().prediction_error > 3 * pipeline_of("two tones").check().prediction_error


@pytest.mark.parametrize(("size", "expected"), [(0.7, set()), (1.3, {"view-filled"})])
def test_an_object_that_exceeds_the_swept_circle_is_not_weighed(size, expected):
    scanner = SCANNERS["swept"]()
    scan = record(scanner, disc(size * scanner.radius), FLUID, noise=0.02)
    assert doubts(chebmpi.Pipeline(scan).image(**TRUE)) == expected


def test_an_empty_scan_holds_no_tracer():
    scanner = SCANNERS["swept"]()
    scan = record(scanner, sequences.letter(scanner.radius, 8), noise=0.02, amounts=(0.0,))
    assert "no-tracer" in codes(chebmpi.Pipeline(scan).image())


def test_a_series_follows_the_amount():
    scanner, amounts = SCANNERS["swept"](), (0.25, 0.5, 1.0)
    phantom = sequences.letter(scanner.radius, 24)
    image = chebmpi.Pipeline(record(scanner, phantom, FLUID, noise=0.01, amounts=amounts)).image(**TRUE, frames="all")
    assert np.asarray(image.data).sum(axis=(1, 2, 3)) / phantom.data.sum() == pytest.approx(amounts, rel=0.1)


def test_the_band_follows_the_drive_unless_it_is_given():
    def band(**settings):
        spectrum = pipeline_of("two tones").spectrum()
        return np.array(spectrum.band_limits(chebmpi.Settings(**settings))) / 1e3

    assert band() == pytest.approx([18, 268.8])
    assert band(max_frequency_khz=200) == pytest.approx([18, 200])
    assert band(min_frequency_khz=80) == pytest.approx([80, 450])
    assert settings_from_text("format_version = 3\nmin_frequency_khz = 80.0").band_from_scan


def test_a_slow_lissajous_drive_gets_the_band_and_the_image_of_a_fast_one(letter):
    slow = chebmpi.simulate("letter", base_frequency_khz=100)
    images = [chebmpi.Pipeline(scan).image(estimate_tracer=False).data for scan in (slow, letter)]
    assert np.linalg.norm(images[0] - images[1]) < 0.03 * np.linalg.norm(images[1])


def leaving_its_plane(acquisition):
    normals = acquisition.gradient[:, :, 2] / np.abs(acquisition.gradient).max()
    return {"offset": normals * np.resize([0.004, -0.004], len(normals))[:, None, None]}


REFUSALS = {
    "the field-free line leaves its plane": leaving_its_plane,
    "moves along an oblique line": lambda old: {"gradient": old.gradient[3:4]},
    "changes between periods in strength or phase": lambda old: {
        "strength": old.strength * np.linspace(1, 0.8, old.periods)[:, None, None]
    },
}


@pytest.mark.parametrize("reason", REFUSALS)
def test_fields_that_no_model_covers_are_refused(reason):
    scan = scanned("two tones")[0]
    with pytest.raises(chebmpi.ChebMPIError, match=reason):
        chebmpi.reconstruct(with_scanner(scan, **REFUSALS[reason](scan.acquisition)))


@pytest.mark.parametrize("method", ["dcr-eqanis", "dcr-eq", "sm-eq", "sm-measured", "learned"])
def test_a_method_that_does_not_apply_is_refused_by_name(method):
    with pytest.raises(chebmpi.ChebMPIError, match=f"{method} needs a Lissajous scan.*turning field-free line"):
        pipeline_of("two tones").image(method=method)


def test_a_raster_that_is_solved_line_by_line_says_so():
    image = pipeline_of("raster").image(method="dcr-eqanis")
    (notice,) = (notice for notice in image.warnings if notice.code == "raster-by-lines")
    assert not doubts(pipeline_of("raster").image(image.settings, **notice.remedy))


@pytest.mark.parametrize("sequence", ["turning-line", "swept-line", "raster"])
def test_the_simulator_agrees_with_the_sum_over_time(sequence):
    options = {"angles": 3, "sweep_steps": 5, "amplitudes_mt": (10, 4, 0), "phases": (0, 0, 0), "anisotropy": 0}
    phantom = sequences.dot(0.004, 0.002, -0.001)
    scan = chebmpi.simulate(phantom, sequence=sequence, **options)
    stated, tones = scan.acquisition, {"turning-line": ((2, 0.01, 20), (2, 0.004, 1)), "swept-line": ((2, 0.01, 1),)}
    gradients = np.broadcast_to(stated.gradient[:, 0], (stated.periods, 3, 3))
    fields = (stated.samples, stated.cycle, gradients, stated.offset[:, 0], "xyz", 0)
    exact = record(sequences.Scanner(tones.get(sequence, ((0, 0.01, 1),)), *fields), phantom).source.data
    assert np.linalg.norm(scan.source.data - exact) < 0.01 * np.linalg.norm(exact)


def test_a_known_sample_gives_amounts_with_no_transfer_function():
    scanner = SCANNERS["swept"]()
    options = {"noise": 0.01, "phases": 0.3, "delay": 5e-7, "stores_chain": False, "chain": band_pass(gain=-20)}
    sample = record(scanner, sequences.dot(scanner.radius, 0.003, -0.002), FLUID, **options)
    with pytest.warns(chebmpi.ChebMPIWarning, match="turned by 180°"):
        fit = chebmpi.fit_particles(sample, position_mm=(-3, 2), sample_size_mm=1, sample_moment=4e-7)
    assert fit.position_mm == pytest.approx((3, -2, 0), abs=0.1)
    assert fit.settings.core_diameter_nm == pytest.approx(22.5, abs=0.7)
    scan, phantom = scanned("swept", False, 0.3, -1)
    image = chebmpi.Pipeline(scan).image(fit.settings)
    assert image.amount_range.basis == "sample"
    assert score(image, phantom)[1] == pytest.approx(1, abs=0.08)


@needs_shared
@pytest.mark.parametrize("name", ["line-tones-letter", "line-tones-notf-snake", "line-swept-letter", "raster-letter"])
def test_the_reference_scans_are_as_the_manual_says(name):
    image, (errors, amounts) = chebmpi.Pipeline(reference_path(name)).image(), stated("sequences.md", name)
    assert_as_stated(image, name, *errors, *amounts)
    assert (doubts(image), image.unit == "A m²") == (set(), bool(amounts))


@needs_shared
@pytest.mark.parametrize("name", ["letter-A", "letter-C"])
def test_the_measured_letters_are_as_the_manual_says(name):
    pipeline = chebmpi.Pipeline(SHARED / "public" / "letters" / f"{name}.mdf")
    with h5py.File(SHARED / "public" / "letters" / f"{name}.strokes.h5") as file:
        values, extent = file["moment"][()], file["fieldOfView"][()][::-1]
    strokes = chebmpi.Image(values[None], chebmpi.Grid.from_extent(values.shape, extent, np.zeros(3)))
    image = pipeline.image()
    found = (score(image, strokes)[0], image.residual[0], pipeline.check().prediction_error)
    assert np.all(found <= np.ravel(stated("sequences.md", name)) + ERROR_MARGIN)
    assert not doubts(image)


@pytest.mark.parametrize("name", ["two tones", "raster"])
def test_a_long_series_is_factorised_and_agrees_with_single_images(name):
    scanner, amounts = SCANNERS[name](), np.linspace(0.3, 1, 32)
    phantom = sequences.letter(scanner.radius, 32)
    pipeline = chebmpi.Pipeline(record(scanner, phantom, FLUID, noise=0.02, amounts=amounts))
    settings = chebmpi.Settings(method="chebfit", frames="all", grid=20, self_calibrate=False, **TRUE)
    assert isinstance(reconstructor_of(pipeline, settings).problem.operator, FactorisedOperator)
    series, iterated = pipeline.image(settings), pipeline.image(settings, solver="fista")
    assert np.asarray(series.data.sum(axis=(1, 2, 3))) / phantom.data.sum() == pytest.approx(amounts, rel=0.1)
    last, alone = (replace(image, data=np.asarray(image.data[31])[None]) for image in (series, iterated))
    assert last.data.sum() == pytest.approx(alone.data.sum(), rel=0.05)
    assert score(last, phantom)[0] < score(alone, phantom)[0] + 0.02
