"""Scanners whose fields are not as stated: drive phases from any scan, and profiles from a calibration."""

from dataclasses import replace

import numpy as np
import pytest
from support.command import run
from support.family import Scanner, moved
from support.files import distance
from support.flaws import calibration_on
from support.physics import BETA, SKEW, kernel
from support.realistic import error, through_scanner
from support.reference import assert_as_stated, needs_shared, reference_path, stated
from support.sharing import shared_pipeline

import chebmpi
from chebmpi.operators.signal_model import system_matrix
from chebmpi.settings import ScannerFlaws, ScannerProfile
from chebmpi.signal.scanner import with_flaws

GIVEN = chebmpi.Settings(method="chebfit", estimate_tracer=False)
FLAWS = {
    "amplitude_scale": (1.05, 0.93, 1),
    "phase_shift_deg": (7, 171, 0),
    "drive_coupling": (-0.035, 0.02),
    "drive_coupling_quadrature": (0.015, 0.025),
    "ffp_offset_mm": (-1.1, 0.4, 0),
    "gradient_scale": (0.98, 1.02, 1),
}


def codes(item):
    return [notice.code for notice in item.warnings]


def test_a_coupled_drive_against_langevins_closed_form():
    flaws = ScannerFlaws(drive_coupling=(0.06, -0.03), drive_coupling_quadrature=(0.02, 0.05))
    static, bins = np.array([4e-3, -3e-3, 1e-3]), np.arange(1, 300)
    spectra = system_matrix(kernel(with_flaws(SKEW, flaws), anisotropy=0), static[None], bins)[0]
    x, y = (2 * np.pi * k * np.arange(4000) / 4000 + phase for k, phase in ((20, -1.2), (19, 2.1)))
    along_x = 0.014 * np.cos(x) + 0.011 * (0.06 * np.cos(y) + 0.02 * np.cos(y + np.pi / 2))
    along_y = 0.011 * np.cos(y) + 0.014 * (-0.03 * np.cos(x) + 0.05 * np.cos(x + np.pi / 2))
    field = BETA * (np.array([along_x, along_y, 0 * x]) + static[:, None])
    size = np.linalg.norm(field, axis=0)
    expected = np.fft.rfft((1 / np.tanh(size) - 1 / size) * field[:2] / size)[:, bins] / 4000
    assert distance(spectra[:, 60:], expected[:, 60:]) < 1e-3


@pytest.mark.parametrize(("shift", "stored"), [((9, -4), True), ((-3, 12), False), ((1, 0), True)])
def test_drive_phases_are_found_beside_a_delay(clean_image, shift, stored):
    scan = through_scanner(chebmpi.simulate("letter", phase_shift_deg=(*shift, 0)), 2e-6, 0.7, stored=stored)
    pipeline = chebmpi.Pipeline(scan)
    x, y, _ = np.degrees(pipeline.receive_chain(GIVEN).drive_phases)
    assert 17 * x - 16 * y == pytest.approx(17 * shift[0] - 16 * shift[1], abs=2)
    image = pipeline.image(GIVEN)
    assert error(image, "letter") < error(clean_image, "letter") + 0.04
    assert [code for code in codes(image) if code != "arbitrary-unit"] == ["drive-phases"]


def test_a_saved_chain_carries_the_drive_phases(tmp_path):
    late = chebmpi.Pipeline(through_scanner(chebmpi.simulate("letter", phase_shift_deg=(-8, 5, 0)), 1e-6))
    chebmpi.save_chain(late.receive_chain(GIVEN), tmp_path / "chain.h5")
    image = late.image(GIVEN, transfer_function=tmp_path / "chain.h5", self_calibrate=False)
    assert distance(image, late.image(GIVEN)) < 0.15


@pytest.mark.parametrize(("delay", "expected"), [(2e-6, []), (-11e-6, []), (19e-6, ["orientation-uncertain"])])
def test_a_true_delay_stays_a_delay_and_says_if_a_mirror_would_do(letter, delay, expected):
    pipeline = shared_pipeline(through_scanner(letter, delay))
    assert pipeline.receive_chain(GIVEN).drive_phases == (0, 0, 0)
    assert error(pipeline.image(GIVEN), "letter") < 0.2
    assert codes(pipeline.image(GIVEN)) == expected


def test_a_bolus_on_a_late_scanner_loses_no_frame():
    scanner = Scanner(np.random.default_rng(1), {"amplitudes_mt": (12, 12, 0), "phase_shift_deg": (11, -7, 0)}, [{}])
    period = scanner.signal("rods5")
    scan = scanner.scan([period * share for share in [0.1] * 8 + [1] * 3 + [0.1] * 8], noise=0.002)
    assert not chebmpi.Pipeline(scan).check(GIVEN, frames="all").left_out.any()


@pytest.fixture(scope="module")
def scanner():
    sequence = {"amplitudes_mt": (12, 12, 0), "gradient": (-1, -1, 2)} | FLAWS
    return Scanner(np.random.default_rng(2), sequence, [{}], delay=1.5e-6, phase=0.4)


@pytest.fixture(scope="module")
def fit(scanner):
    """From five places of another tracer, with no transfer function."""
    return chebmpi.fit_scanner(
        calibration_on(replace(scanner, stored=False), places=5, core_diameter_nm=24, anisotropy=900)
    )


def test_five_places_show_every_flaw(fit):
    profile = fit.profile
    assert profile.drive_sign == (1, -1, 1)
    assert 17 * profile.phase_shift_deg[0] - 16 * profile.phase_shift_deg[1] == pytest.approx(17 * 7 + 16 * 9, abs=3)
    expected = ScannerFlaws(**FLAWS)
    for name in ("amplitude_scale", "drive_coupling", "drive_coupling_quadrature", "ffp_offset_mm", "gradient_scale"):
        off = np.abs(np.subtract(getattr(profile, name), getattr(expected, name)))
        assert (off <= 3 * np.array(getattr(profile.uncertainty, name))).all()
        assert off.max() < (0.03 if name == "ffp_offset_mm" else 0.004)


def test_the_profile_mends_every_method_and_is_stored_with_the_image(scanner, fit, tmp_path):
    fit.save(tmp_path / "scanner.toml")
    pipeline = chebmpi.Pipeline(scanner.scan([scanner.signal("letter")] * 2))
    assert error(pipeline.image(GIVEN), "letter") > 0.6
    assert "fields-not-as-stated" in codes(pipeline.image(GIVEN)) or "no-model" in codes(pipeline.image(GIVEN))
    for method, most in (("dcr-eqanis", 0.4), ("sm-eqanis", 0.22), ("chebfit", 0.22)):
        image = pipeline.image(GIVEN, method=method, scanner=tmp_path / "scanner.toml")
        assert error(image, "letter") < most
        assert not image.notes
    assert image.data.sum() == pytest.approx(chebmpi.phantom("letter").data.sum(), rel=0.08)
    frame = pipeline.image(GIVEN, scanner=fit.profile, frames="all").data[1].compute()
    assert distance(frame, image.data[0]) < 0.06
    for name in ("image.mdf", "image.nii"):
        chebmpi.save_image(image, tmp_path / name)
        assert chebmpi.open_image(tmp_path / name).settings.scanner == fit.profile


def test_patches_and_a_flip_keep_their_places_under_a_profile(scanner, fit):
    dot, offsets = moved(chebmpi.phantom("dot"), (2e-3, -9e-3, 0)), [(0, 0, 0), (10, 0, 0)]
    scan = scanner.scan([[scanner.signal(dot, offset) for offset in offsets]], offsets_mt=offsets)
    for flip, place in (("", (8, -3)), ("y", (8, 3))):
        image = chebmpi.Pipeline(scan).image(GIVEN, scanner=fit.profile, flip=flip)
        centre = np.average(image.grid.positions(), axis=0, weights=image.data.ravel())
        assert centre[:2] * 1e3 == pytest.approx(place, abs=0.08)


def test_a_flawless_scanner_stays_as_stated():
    plain = Scanner(np.random.default_rng(3), {"amplitudes_mt": (13, 10, 0), "dividers": (95, 100, 99)}, [{}], 2e-6)
    fit = chebmpi.fit_scanner(calibration_on(plain, places=8, noise=0.1, core_diameter_nm=19, size_spread=0.2))
    assert (fit.flaws, fit.profile.part(ScannerFlaws)) == ((), ScannerFlaws())


def test_a_profile_of_another_scanner_is_refused_with_the_difference(fit, letter):
    others = {
        "x drive ran at 24.5098 kHz, and the scan's runs at 26.3158": chebmpi.simulate("dot", dividers=(95, 100, 99)),
        "z drive was off": chebmpi.simulate("dot", amplitudes_mt=(12, 0, 12)),
        "name is 'napari-chebmpi simulator', and the scan's is 'B2'": replace(letter, metadata={"scanner/name": "B2"}),
    }
    for message, scan in others.items():
        with pytest.raises(chebmpi.ChebMPIError, match=message):
            chebmpi.reconstruct(scan, scanner=fit.profile)


def test_a_gradient_scale_does_not_count_twice(letter):
    image = shared_pipeline(letter).image(GIVEN, scanner=ScannerProfile(), gradient_scale=1.2)
    assert (codes(image), image.grid.extent[2]) == (["gradient-scale-unused"], pytest.approx(0.024))


def test_from_a_simulated_calibration_to_a_tracer_profile_on_the_command_line(tmp_path, clean_file):
    points, profile, tracer = (tmp_path / name for name in ("points.mdf", "scanner.toml", "tracer.toml"))
    flaws = ("--amplitude-scale", "0.9,1,1", "--drive-coupling", "0.03,0", "--phase-shift-deg", "-5,5,0")
    run("simulate", "calibration", "-o", points, "--places", 6, "--core-diameter-nm", 23, *flaws)
    assert "x amplitude -10.0" in run("fit-scanner", points, "-o", profile).stdout
    run("fit-particles", points, "--scanner", profile, "-o", tracer)
    settings = chebmpi.load_settings(tracer)
    assert (settings.core_diameter_nm, settings.gradient_scale) == (pytest.approx(23, abs=0.2), (1, 1, 1))
    assert "field of view 21.6 × 24" in run("info", clean_file, "--scanner", profile, "--no-check-scan").stdout
    for arguments, message in (
        (("info", clean_file, "--settings", profile), "goes to the setting scanner"),
        (("info", clean_file, "--scanner", tracer), "not a scanner profile"),
        (("fit-scanner", clean_file), "not a calibration scan"),
    ):
        assert message in run(*arguments, status=1).stderr


@needs_shared
def test_independently_simulated_scanners():
    def check(name, remark="", **changes):
        pipeline, (fit, default) = shared_pipeline(reference_path(name)), stated("scanner.md", name + remark)
        assert_as_stated(pipeline.image(**changes), name, *default)
        assert_as_stated(image := pipeline.image(method="chebfit", **changes), name, *fit)
        return codes(image)

    check("late-letter")
    profile = chebmpi.fit_scanner(reference_path("skewed-calibration")).profile
    assert (*profile.drive_coupling[:2], *profile.drive_coupling_quadrature[:2]) == pytest.approx(
        (0.025, 0, 0.01, -0.02), abs=1e-3
    )
    assert check("skewed-letter", " with no profile: upright, distorted and with a warning") == ["fields-not-as-stated"]
    check("skewed-letter", " with the profile from skewed-calibration", scanner=profile)
    assert not chebmpi.fit_scanner(reference_path("calibration")).flaws
