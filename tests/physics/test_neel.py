"""The Fokker-Planck solver against closed forms."""

import numpy as np
import pytest
from support.files import distance
from support.physics import BETA, bessel_magnetisation

import chebmpi
from chebmpi.physics.neel import periodic_moment, relaxation_time

ANGLES = np.linspace(0, 2 * np.pi, 400, endpoint=False)
POINT = chebmpi.Image(np.full((1, 1, 1, 1), 1e-6), chebmpi.Grid((1, 1, 1), (1e-3,) * 3, (0, 5e-3, 8e-3)), "A m²")


def spectrum(**settings):
    return np.fft.rfft(chebmpi.simulate(POINT, **settings).source.data[0, 0].astype(float))


@pytest.mark.parametrize("slowness", [0.3, 1, 4])
def test_a_weak_field_gives_debyes_law(slowness):
    fields = 0.01 * np.outer(np.cos(ANGLES), [1, 0, 0])
    moment = periodic_moment(np.tile(fields, (20, 1)), np.zeros(3), ANGLES[1] / slowness)[-400:, 0]
    assert 2 * np.mean(moment * np.exp(-1j * ANGLES)) == pytest.approx(0.01 / 3 / (1 + 1j * slowness), rel=2e-3)


def test_a_slow_field_gives_the_equilibrium():
    axis = np.array([2, 1, 2]) / 3
    fields = np.column_stack([6 * np.cos(ANGLES) + 1, 5 * np.sin(2 * ANGLES), 2 + 0 * ANGLES])
    assert np.abs(periodic_moment(fields, np.sqrt(3) * axis, 1e5) - bessel_magnetisation(fields, 3, axis)).max() < 1e-3


@pytest.mark.parametrize("drive", [(12, 0, 0), (12, 12, 0)])
def test_large_cores_lag_and_small_ones_do_not(drive):
    def departure(diameter):
        pair = [
            spectrum(core_diameter_nm=diameter, anisotropy=4000, amplitudes_mt=drive, relaxation=relaxes)[0]
            for relaxes in (True, False)
        ]
        assert np.angle(np.vdot(pair[1], pair[0])) < 0, "the moment leads the field"
        return distance(*pair)

    assert departure(16) < 0.02 < 0.05 < departure(28)


def test_the_relaxation_time_of_the_default_particles():
    assert relaxation_time(BETA, 0.1) == pytest.approx(16.4e-9, rel=0.01)


def test_a_size_spread_is_the_mean_over_a_log_normal_distribution():
    places = np.linspace(-3.2, 3.2, 17)
    mean = np.average([spectrum(core_diameter_nm=20 * np.exp(0.12 * x)) for x in places], 0, np.exp(-(places**2) / 2))
    assert distance(spectrum(core_diameter_nm=20, size_spread=0.12)[:, 53:294], mean[:, 53:294]) < 0.02
    assert distance(spectrum(core_diameter_nm=20)[:, 53:294], mean[:, 53:294]) > 0.06


def test_cross_talk_and_the_refusal_of_relaxation_in_a_volume():
    plain = spectrum()
    assert distance(spectrum(cross_talk="0.1, -0.05")[:2], [[1, 0.1], [-0.05, 1]] @ plain[:2]) < 1e-6
    with pytest.raises(chebmpi.ChebMPIError, match="one or two driven axes"):
        spectrum(relaxation=True, amplitudes_mt=(8, 8, 8), dividers=(105, 90, 98))
