from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.files import distance
from support.realistic import error, resonant_chain

import chebmpi
from chebmpi.common.notices import collected
from chebmpi.data.scan import MemorySource
from chebmpi.estimation.orientation import calibrated_signs
from chebmpi.settings import GeometrySettings, ParticleSettings, SimulationSettings
from chebmpi.simulation.simulator import empty_scanner, simulate_calibration

BRUKER = {"scanner/manufacturer": "Bruker/Philips"}
#: By dimension: the scanner, and the calibration's shape (z, y, x).
SCANNERS = {
    1: ({"amplitudes_mt": (12, 0, 0)}, (1, 1, 21)),
    2: ({}, (1, 10, 11)),
    3: ({"amplitudes_mt": (10, 10, 10), "dividers": (36, 40, 45), "base_frequency_khz": 1000}, (4, 4, 4)),
}


@cache
def ideal_matrix(dimensions, signs, scale):
    changes, shape = SCANNERS[dimensions]
    scanner = empty_scanner(SimulationSettings(**changes))
    grid = chebmpi.Grid.from_extent(shape, np.array([10e-3, 22e-3, 22e-3]), np.zeros(3))
    particles = ParticleSettings(core_diameter_nm=18, anisotropy=3500)
    matrix = simulate_calibration(scanner, grid, particles, GeometrySettings(drive_sign=signs, gradient_scale=scale))
    return replace(matrix, acquisition=scanner.acquisition), scanner


def pair(dimensions, signs, scale=1.15, delay=2e-6, noise=0.05, stored=False):
    """A calibration whose drive has ``signs`` and whose gradient ``scale`` times what it states, and its scanner."""
    matrix, scanner = ideal_matrix(dimensions, signs, scale)
    random, frequencies = np.random.default_rng(0), matrix.bins / matrix.acquisition.cycle
    chain = resonant_chain(frequencies)
    data = matrix.source.data * chain * np.exp(1j * (np.array([[0.7], [3], [-2]]) - 2 * np.pi * frequencies * delay))
    level = noise * data[..., frequencies > 80e3].std(axis=0).max()
    data = data + level * (random.normal(size=data.shape) + 1j * random.normal(size=data.shape))
    return replace(matrix, source=MemorySource(data), transfer_function=chain if stored else None), scanner


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    ("dimensions", "signs", "scale"),
    [(1, (-1, 1, 1), 1.15), (2, (-1, -1, 1), 1.15), (2, (1, -1, 1), 0.85), (3, (-1, -1, -1), 1.15)],
)
def test_finds_the_signs(dimensions, signs, scale, stored):
    calibration, scan = pair(dimensions, signs, scale, stored=stored)
    found, (note,) = calibrated_signs(calibration, scan, chebmpi.Settings())
    assert found == signs
    assert "instead of 1,1,1" in note
    assert calibrated_signs(calibration, scan, chebmpi.Settings(drive_sign=signs)) == (None, ())


def test_a_scan_that_wrongly_names_bruker_is_corrected_whatever_the_flip():
    calibration, scan = pair(2, (1, 1, 1))
    assert calibrated_signs(calibration, scan, chebmpi.Settings()) == (None, ())
    for flip in ("", "x", "xy"):
        for item in (calibration, replace(calibration, metadata=BRUKER)):
            assert calibrated_signs(item, replace(scan, metadata=BRUKER), chebmpi.Settings(flip=flip))[0] == (1, 1, 1)


def test_a_setting_is_obeyed_with_a_warning():
    found, (note,) = calibrated_signs(*pair(2, (-1, -1, 1)), chebmpi.Settings(drive_sign=(1, 1, 1)))
    assert found is None
    assert "shows the drive sign -1,-1,1, but drive_sign is 1,1,1" in note


@pytest.mark.parametrize(
    ("dimensions", "signs", "fault"),
    [
        (1, (-1, 1, 1), {"noise": 30}),
        (2, (-1, -1, 1), {"noise": 30}),
        (1, (-1, 1, 1), {"delay": 9e-6}),
        (2, (1, 1, 1), {"delay": 20e-6}),
    ],
)
def test_weak_evidence_changes_nothing(dimensions, signs, fault):
    assert calibrated_signs(*pair(dimensions, signs, **fault), chebmpi.Settings()) == (None, ())


def test_a_file_that_does_not_match_is_no_evidence(letter):
    assert calibrated_signs(letter, letter, chebmpi.Settings()) == (None, ())
    assert calibrated_signs(pair(1, (-1, 1, 1))[0], letter, chebmpi.Settings()) == (None, ())


@pytest.fixture(scope="module")
def bruker_letter(letter):
    """Driven by minus the cosine that it states."""
    scan = chebmpi.simulate("letter", phases=(-np.pi / 2, -np.pi / 2, np.pi / 2))
    return replace(scan, acquisition=letter.acquisition, metadata=BRUKER)


def test_a_matrix_simulated_from_a_bruker_scan_serves_it(bruker_letter, tmp_path):
    pipeline = chebmpi.Pipeline(bruker_letter)
    chebmpi.save_scan(matrix := pipeline.system_matrix(grid=13), tmp_path / "matrix.mdf")
    assert calibrated_signs(matrix, bruker_letter, chebmpi.Settings()) == (None, ())
    for changes in ({}, {"drive_sign": (-1, -1, 1)}, {"flip": "xy"}):
        image = pipeline.image(method="sm-measured", calibration=tmp_path / "matrix.mdf", **changes)
        assert error(image, "letter") < 0.25


@pytest.mark.parametrize("metadata", [BRUKER, {}])
def test_a_function_fitted_to_a_bruker_calibration_is_its_chain(bruker_letter, tmp_path, metadata):
    calibration, _ = pair(2, (-1, -1, 1), scale=1, delay=0, noise=0)
    chebmpi.save_scan(replace(calibration, metadata=metadata), tmp_path / "calibration.mdf")
    found = chebmpi.Pipeline(bruker_letter).receive_chain(
        transfer_function=tmp_path / "calibration.mdf", self_calibrate=False, core_diameter_nm=18, anisotropy=3500
    )
    assert distance(found.transfer, resonant_chain(found.frequencies)[:2] * np.exp([[0.7j], [3j]])) < 0.01


def test_particles_are_fitted_under_the_signs_that_the_calibration_shows():
    calibration, _ = pair(2, (-1, -1, 1), noise=0)
    with collected():
        fit = chebmpi.fit_particles(calibration, max_frequency_khz=300)
    assert fit.residual < 0.005
    assert (fit.settings.core_diameter_nm, fit.settings.gradient_scale[0]) == pytest.approx((18, 1.15), rel=0.01)
