from dataclasses import replace

import numpy as np
import pytest
from support.files import distance
from support.realistic import error, resonant_chain, slab_signal, through_scanner, with_feed_through

import chebmpi
from chebmpi.data.scan import MemorySource
from chebmpi.settings import GeometrySettings, ParticleSettings
from chebmpi.simulation.phantoms import picture_phantom
from chebmpi.simulation.simulator import simulate_calibration


@pytest.mark.parametrize(
    ("delay", "phase", "polarity"),
    [(1.6e-6, 0.9, (1, 1)), (-3e-6, -0.4, (-1, 1)), (0, 0, (-1, -1)), (0, 0, (1, -1)), (21e-6, 0.2, (-1, -1))],
)
def test_finds_delay_phase_and_polarity_and_keeps_the_scale(letter, clean_image, delay, phase, polarity):
    pipeline = chebmpi.Pipeline(through_scanner(letter, delay, phase, (*polarity, 1)))
    for finding, sign in zip(pipeline.receive_chain().findings, polarity, strict=True):
        assert finding.delay == pytest.approx(delay, abs=3e-8)
        assert finding.phase == pytest.approx(phase, abs=0.04)
        assert finding.polarity == sign
    image = pipeline.image(method="chebfit")
    assert distance(image, clean_image) < 0.08
    assert image.data.sum() == pytest.approx(clean_image.data.sum(), rel=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_works_with_no_transfer_function_and_other_particles(seed):
    random = np.random.default_rng(seed)
    name = ("snake", "rods7", "icecream", "letter", "rods5")[seed]
    signal = slab_signal(
        name, random.uniform(19.5, 22), random.uniform(1500, 2800), thickness=2e-3, phases=random.uniform(-3, 3, 3)
    )
    scan = through_scanner(
        signal, random.uniform(-5e-6, 5e-6), random.uniform(-3, 3), random.choice([-1, 1], 3), 3e-7, stored=False
    )
    with pytest.warns(chebmpi.ChebMPIWarning, match="scale is arbitrary, and a mirrored axis"):
        image = chebmpi.reconstruct(scan, method="chebfit")
    assert image.unit == "arbitrary"
    assert (
        error(image, name)
        < error(chebmpi.Pipeline(through_scanner(signal)).image(method="chebfit", self_calibrate=False), name) + 0.07
    )


def test_a_correct_chain_is_left_exactly_alone(clean_file, clean_image):
    np.testing.assert_array_equal(
        chebmpi.reconstruct(clean_file, method="chebfit", self_calibrate=False).data, clean_image.data
    )


@pytest.mark.parametrize("filled", ["holes", "everything", "outside"])
def test_a_correct_chain_is_left_alone_whatever_the_phantom(filled):
    grid = chebmpi.Grid((1, 44, 44), (1e-3, 7e-4, 7e-4))
    x, y, _ = grid.positions().T * 1e3
    values = {
        "holes": (np.hypot(x, y) < 11.5) & (np.hypot(x - 3, y) > 3),
        "everything": (abs(x) < 11) & (abs(y) < 11),
        "outside": np.hypot(x - 12, y - 4) < 3,
    }
    scan = chebmpi.simulate(picture_phantom(values[filled].reshape(grid.shape), grid, filled))
    np.testing.assert_allclose(chebmpi.Pipeline(scan).receive_chain().transfer, 1, rtol=1e-12)


@pytest.mark.parametrize("stored", [True, False])
def test_feed_through_is_left_out_when_there_is_no_background_to_subtract(letter, stored):
    pipeline = chebmpi.Pipeline(with_feed_through(through_scanner(letter, 2e-6, 1.0, (1, -1, 1), stored=stored)))
    fit, direct = (pipeline.image(method=name, subtract_background=False) for name in ("chebfit", "dcr-eqanis"))
    assert "feed-through" in fit.notes[0]
    assert error(fit, "letter") < 0.3
    assert error(direct, "letter") < 0.45


@pytest.mark.parametrize("method", ["chebfit", "sm-measured"])
def test_feed_through_is_left_out_without_self_calibration_too(letter, tmp_path, method):
    chebmpi.save_scan(chebmpi.Pipeline(letter).system_matrix(), tmp_path / "matrix.mdf")
    matrix = tmp_path / "matrix.mdf" if method == "sm-measured" else None
    settings = chebmpi.Settings(method=method, self_calibrate=False, calibration=matrix)
    assert not chebmpi.Pipeline(letter).image(settings).notes
    image = chebmpi.Pipeline(with_feed_through(letter)).image(settings)
    assert "feed-through" in image.notes[0]
    assert error(image, "letter") < 0.3


def test_a_saved_chain_serves_a_scan_too_weak_to_calibrate(letter, tmp_path):
    faults = {"delay": 2e-6, "phase": 2.5, "stored": False}
    strong = chebmpi.Pipeline(through_scanner(letter, **faults))
    chebmpi.save_chain(strong.receive_chain(), tmp_path / "chain.h5")
    again = strong.image(method="chebfit", transfer_function=tmp_path / "chain.h5")
    assert distance(again, strong.image(method="chebfit")) < 1e-3
    assert again.unit == "arbitrary"
    weak = chebmpi.Pipeline(through_scanner(chebmpi.simulate("icecream"), noise=25, **faults))
    assert [finding.status for finding in weak.receive_chain(check_scan=False).findings] == ["weak", "weak"]
    reused = weak.image(method="chebfit", transfer_function=tmp_path / "chain.h5")
    assert error(reused, "icecream") < error(weak.image(method="chebfit"), "icecream") - 0.1


@pytest.fixture(scope="module")
def calibration(letter):
    """Of 19 nm cores and a gradient stronger than the file states, through a chain that it does not store."""
    grid, particles = (
        chebmpi.Grid((1, 9, 9), (1e-3, 2.6e-3, 2.6e-3)),
        ParticleSettings(core_diameter_nm=19, anisotropy=3200),
    )
    scan = simulate_calibration(letter, grid, particles, GeometrySettings(gradient_scale=(1.15, 1.1, 1)))
    chain = 1j * resonant_chain(np.arange(817) / 652.8e-6)
    return replace(
        scan, acquisition=letter.acquisition, source=MemorySource(scan.source.data * chain), transfer_function=None
    ), chain


def test_particles_and_transfer_function_from_a_calibration(calibration, letter, tmp_path):
    scan, chain = calibration
    fit = chebmpi.fit_particles(scan)
    assert fit.residual < 0.01 < fit.initial_residual
    settings = fit.settings
    assert (settings.core_diameter_nm, settings.anisotropy, *settings.gradient_scale) == pytest.approx(
        (19, 3200, 1.15, 1.1, 1), rel=0.01
    )
    chebmpi.save_scan(scan, tmp_path / "calibration.mdf")
    found = chebmpi.Pipeline(letter).receive_chain(
        settings, transfer_function=tmp_path / "calibration.mdf", self_calibrate=False
    )
    assert found.absolute
    assert distance(found.transfer, chain[:2, found.bins]) < 0.01


def test_particles_from_a_point_sample():
    signal = chebmpi.simulate("dot", core_diameter_nm=19.5, anisotropy=3000, gradient=(-1.1, -1.1, 2.2))
    stated = replace(signal.acquisition, gradient=signal.acquisition.gradient / 1.1)
    scan = through_scanner(replace(signal, acquisition=stated), 1.5e-6, 1.0, noise=0.003)
    settings = chebmpi.fit_particles(scan, position_mm=(6, 6), sample_size_mm=2).settings
    assert settings.gradient_scale[:2] == pytest.approx((1.1, 1.1), rel=0.03)
    assert settings.core_diameter_nm == pytest.approx(19.5, rel=0.05)
    assert settings.anisotropy == pytest.approx(3000, rel=0.3)
    for position, message in (((6, 6, 0, 0), "position"), ((0, 0), "away from the centre")):
        with pytest.raises(chebmpi.ChebMPIError, match=message):
            chebmpi.fit_particles(scan, position_mm=position)
