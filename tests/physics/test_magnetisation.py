import gc
import tracemalloc

import numpy as np
import pytest
from support.physics import PLANE, bessel_magnetisation

import chebmpi
from chebmpi.physics.magnetisation import magnetisation_batches
from chebmpi.physics.particles import anisotropy_vectors, field_scale
from chebmpi.settings import ParticleSettings

AXIS = np.array([2, -1, 2]) / 3


def evaluate(fields, alpha, axes=(0, 1, 2), derivative=False):
    fields = [np.array(values, float) for values in fields]
    ((_, values),) = magnetisation_batches(axes, fields, np.sqrt(alpha) * AXIS[None], (0, 1, 2), derivative=derivative)
    return np.moveaxis(values[0], 0, -1)


def test_default_particles_have_the_known_constants():
    assert field_scale(ParticleSettings()) == pytest.approx(568.2, abs=0.1)
    corner = anisotropy_vectors(
        ParticleSettings(), PLANE, np.array([[0.012, -0.012, 0], [0.006, -0.006, 0], [0, 0, 0]])
    )
    np.testing.assert_allclose((corner**2).sum(axis=1), [2.397, 2.397 / 4, 0], atol=1e-3)
    assert corner[0, 0] == -corner[0, 1]


def test_immobilised_tracer_has_one_axis_everywhere():
    vectors = anisotropy_vectors(ParticleSettings(tracer="immobilised", easy_axis=(0, 5, 0)), PLANE, np.eye(3))
    np.testing.assert_allclose(vectors, [[0, 2.397**0.5, 0]] * 3, atol=1e-3)


@pytest.mark.parametrize("alpha", [0, 1e-9, 2.4, 40])
@pytest.mark.parametrize("strength", [1e-7, 1, 20, 300])
def test_agrees_with_independent_quadrature(alpha, strength):
    fields = strength * np.array([[-1, 0, 0.3], [-0.2, 0, 0.9], [-0.6, 0, 0.5]])
    expected = bessel_magnetisation(np.stack(np.meshgrid(*fields, indexing="ij"), axis=-1), alpha, AXIS)
    np.testing.assert_allclose(evaluate(fields, alpha), expected, atol=1e-9)


def test_without_anisotropy_it_is_the_langevin_function():
    field = np.array([-500, -3, 0.01, 1, 30])
    np.testing.assert_allclose(evaluate([field], 0, axes=(1,))[:, 1], 1 / np.tanh(field) - 1 / field, atol=1e-10)
    assert evaluate([[0]], 0, axes=(1,), derivative=True)[0, 1] == pytest.approx(1 / 3)


@pytest.mark.parametrize("axes", [(0,), (1, 0), (2, 0), (2, 1, 0)])
def test_cumulants_are_mixed_derivatives(axes):
    point, step = [0.7, -1.1, 0.4][: len(axes)], 5e-3
    values = evaluate([[centre - step, centre + step] for centre in point], 2.4, axes)
    for axis in range(len(axes)):
        values = np.diff(values, axis=axis) / (2 * step)
    np.testing.assert_allclose(evaluate([[centre] for centre in point], 2.4, axes, True), values, atol=1e-5)


def test_absurd_fields_are_refused_rather_than_nan():
    with pytest.raises(chebmpi.ChebMPIError, match="too strong"):
        evaluate([[5000], [5000]], 0, axes=(0, 1))


def test_no_table_waits_for_the_garbage_collector():
    gc.disable()
    tracemalloc.start()
    try:
        evaluate([np.linspace(-5, 5, 20)] * 3, 2.4, derivative=True)
        left, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert left < peak / 10
