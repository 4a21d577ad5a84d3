"""A user's own model in place of the equilibrium model."""

import numpy as np
import pytest
from support import sequences

import chebmpi


def langevin(field):
    return sequences.langevin_moment(field, 19)


@pytest.fixture(scope="module")
def scan():
    return chebmpi.simulate("letter", core_diameter_nm=19, anisotropy=0)


@pytest.mark.parametrize("method", ["chebfit", "dcr-eqanis", "sm-eqanis"])
def test_langevins_function_gives_the_image_of_the_built_in_model(scan, method):
    own = chebmpi.Pipeline(scan, magnetisation=langevin).image(method=method)
    built_in = chebmpi.Pipeline(scan).image(method=method, core_diameter_nm=19, anisotropy=0)
    assert np.linalg.norm(own.data - built_in.data) < 0.02 * np.linalg.norm(built_in.data)
    assert (own.tracer.core_diameter_nm, own.unit) == (19, built_in.unit)
    assert "own-magnetisation" in {notice.code for notice in own.warnings}


def test_a_model_that_the_package_lacks_weighs_its_tracer_under_a_line(monkeypatch):
    def two_states(field, _=None):
        size = np.linalg.norm(field, axis=-1, keepdims=True) + 1e-12
        return field / size * (0.5 * np.tanh(size / 0.003) + 0.5 * np.tanh(size / 0.03))

    monkeypatch.setattr(sequences, "langevin_moment", two_states)
    scanner = sequences.swept_line(10, reach=0.016, steps=11)
    phantom = sequences.letter(scanner.radius, 24)
    scan = sequences.record(scanner, phantom, noise=0.01)
    assert sequences.score(chebmpi.Pipeline(scan, magnetisation=two_states).image(), phantom)[1] == pytest.approx(
        1, abs=0.06
    )
    assert sequences.score(chebmpi.Pipeline(scan).image(), phantom)[1] < 0.8


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        ("langevin", "must be a function"),
        (lambda field: field[:, 0], "a real vector for each field"),
        (lambda field: np.where(field == 0, np.nan, field), "NaN or infinite at the field"),
        (lambda field: 4e5 * langevin(field), "share of saturation, at most 1"),
        (lambda field: langevin(field / 1e3), "must take tesla"),
        (np.sign, "too steep"),
    ],
)
def test_a_faulty_model_is_named(scan, model, reason):
    with pytest.raises(chebmpi.ChebMPIError, match=reason):
        chebmpi.Pipeline(scan, magnetisation=model).image()
