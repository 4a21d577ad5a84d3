import numpy as np
import pytest
from scipy.sparse.linalg import svds
from support.files import distance
from support.physics import LINE, PLANE, SKEW, SPACE, kernel, moment_over_time

from chebmpi.operators import fourier
from chebmpi.operators.base import Composition, Diagonal, Matrix, Scatter, Separable
from chebmpi.operators.basis import decompose
from chebmpi.operators.compression import compress
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.operators.inspection import KernelView
from chebmpi.operators.response import response_operator
from chebmpi.operators.signal_model import as_real, spectrum_operator, system_matrix
from chebmpi.operators.sliding import patches_operator
from chebmpi.operators.windows import Windows
from chebmpi.physics.grid import pixel_centres


def values(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def blur(sequence, shape, rank, at_particle=True, **particles):
    pixels, targets = ([pixel_centres(size, margin) for size in shape] for margin in (3, 1))
    return response_operator(kernel(sequence, True, **particles), pixels, targets, rank, 0, at_particle)[0]


def fit(sequence, shape, rank):
    bins = np.arange(3 * max(sequence.harmonics) + 1, 12 * max(sequence.harmonics))
    return spectrum_operator(kernel(sequence), [pixel_centres(size, 1) for size in shape], bins, rank, 0)[0]


OPERATORS = {
    "matrix": lambda: Matrix(values(6, 20), (4, 5), (2, 3)),
    "diagonal": lambda: Diagonal(values(3, 4)),
    "scatter": lambda: Scatter(np.eye(4, dtype=bool)),
    "separable": lambda: Separable([values(3, 5), np.eye(2), values(7, 4)], (2,)),
    "blur 1D": lambda: blur(LINE, (21,), 4),
    "blur at the particle": lambda: blur(SKEW, (12, 9), 5),
    "blur at the field-free point": lambda: blur(SKEW, (12, 9), 5, False),
    "blur on a fine grid": lambda: blur(PLANE, (70, 64), 3),
    "blur of full rank": lambda: blur(SKEW, (8, 7), "full"),
    "blur 3D": lambda: blur(SPACE, (5, 6, 7), 3),
    "blur 3D at the field-free point": lambda: blur(SPACE, (5, 6, 7), 3, False),
    "compressed blur": lambda: compress(blur(SKEW, (44, 40), 3), True, 1e-4),
    "fit 1D": lambda: fit(LINE, (21,), 4),
    "fit 2D": lambda: fit(SKEW, (12, 9), 5),
    "fit of full rank": lambda: fit(SKEW, (8, 7), "full"),
    "fit 3D": lambda: fit(SPACE, (5, 6, 7), 3),
    "windows, whole and fractional": lambda: Windows(
        Matrix(values(5, 12 * 14), (12, 14), (5,)), (20, 16), np.array([[-3, 0], [4.3, -2.5], [11, 6.75]])
    ),
    "weighted fit": lambda: compress(fit(PLANE, (9, 9), 3), False, 1e-5).weighted(np.array([1.0, 2])[:, None, None]),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_adjoint(name, random):
    operator = OPERATORS[name]()
    x, y = (random.standard_normal((3, *shape), np.float32) for shape in (operator.input_shape, operator.output_shape))
    forward, back = operator.forward(x), operator.adjoint(y)
    assert forward.dtype == back.dtype == np.float32
    assert (forward.shape, back.shape) == (y.shape, x.shape)
    scale = np.linalg.norm(forward) * np.linalg.norm(y) / np.sqrt(y.size)
    assert abs(np.vdot(forward.astype(float), y) - np.vdot(x.astype(float), back)) < 1e-4 * scale


@pytest.mark.parametrize("at_particle", [True, False])
@pytest.mark.parametrize(("sequence", "shape"), [(LINE, (21,)), (SKEW, (12, 9)), (SPACE, (5, 6, 7))])
def test_fft_dft_matrices_and_the_explicit_matrix_agree(monkeypatch, random, sequence, shape, at_particle):
    by_matrices = blur(sequence, shape, 3, at_particle)
    monkeypatch.setattr(fourier, "MAX_MATRIX_LENGTH", 0)
    x, y = (
        random.standard_normal((2, *size), np.float32) for size in (by_matrices.input_shape, by_matrices.output_shape)
    )
    for other in (blur(sequence, shape, 3, at_particle), by_matrices.explicit()):
        assert distance(other.forward(x), by_matrices.forward(x)) < 1e-4
        assert distance(other.adjoint(y), by_matrices.adjoint(y)) < 1e-4


@pytest.mark.parametrize("at_particle", [True, False])
@pytest.mark.parametrize(("sequence", "shape"), [(LINE, (90,)), (SKEW, (15, 18)), (SKEW, (44, 13)), (SPACE, (6, 7, 8))])
def test_high_rank_converges_to_the_exact_matrix(random, sequence, shape, at_particle):
    exact = blur(sequence, shape, "full", at_particle)
    x = random.standard_normal((16, *exact.input_shape), np.float32)  # Enough for the error to be the typical one.
    x = x * np.pad(np.ones(shape, np.float32), 3)
    low, high = (distance(blur(sequence, shape, rank, at_particle).forward(x), exact.forward(x)) for rank in (2, 50))
    assert high < min(0.05 if len(shape) == 3 else 0.005, low / 5)


@pytest.mark.parametrize("particles", [{"anisotropy": 0}, {"tracer": "immobilised", "easy_axis": (1, 2, 1)}])
def test_uniform_particles_need_one_term(particles):
    operator = blur(SKEW, (9, 9), 10, **particles)
    assert operator.parts[1].basis.rank == 1
    assert distance(operator.matrix(), blur(SKEW, (9, 9), "full", **particles).matrix()) < 1e-5


def test_the_rank_is_the_least_within_the_tolerance_and_its_stated_error_is_true():
    positions, offsets = [pixel_centres(21)] * 2, [np.arange(-20, 21) * 2 / 21] * 2
    basis = decompose(kernel(PLANE, True), positions, offsets, None, 0.003, shared=False)
    exact = basis.kernel.values(basis.kernel.anisotropy(positions), offsets)
    errors = [distance(basis.approximation(positions, rank), exact) for rank in (1, 5, basis.rank - 1, basis.rank)]
    assert errors[2] > 0.003 >= errors[3]
    np.testing.assert_allclose(errors[:2], [0.36, 0.021], rtol=0.02)
    assert basis.errors[basis.rank - 1] == pytest.approx(errors[3], rel=0.01)
    view = KernelView(basis, (21, 21))
    assert 0 < view.error_map()[0].max() < 0.01
    assert view.offset_grid.spacing[2] == pytest.approx(0.024 / 21)


@pytest.mark.parametrize(("sequence", "samples"), [(LINE, 102), (SKEW, 1900), (SPACE, 2100)])
def test_system_matrix_is_the_fourier_transform_of_the_moment_over_time(sequence, samples):
    static, bins = np.array([0.004, -0.003, 0.001]), np.arange(1, samples // 4)
    expected = np.fft.rfft(moment_over_time(sequence, static, samples))[list(sequence.axes[::-1])][:, bins] / samples
    assert distance(system_matrix(kernel(sequence), static[None], bins)[0], expected) < 1e-5


@pytest.mark.parametrize(("sequence", "size"), [(PLANE, 21), (SKEW, 21), (PLANE, 10), (SKEW, 48)])
def test_the_fit_is_within_a_thousandth_of_the_system_matrix(sequence, size):
    pixels, bins = [pixel_centres(size, 2)] * 2, np.arange(53, 294)
    expected = as_real(system_matrix(kernel(sequence), sequence.static_field(pixels), bins))
    operator = spectrum_operator(kernel(sequence), pixels, bins, 25, 0)[0]
    dense = compress(operator, False, 1e-5)
    assert isinstance(dense, FactorisedOperator)
    for evaluation in (operator, dense):
        assert distance(evaluation.matrix().T, expected.reshape(len(expected), -1)) < 1e-3


def test_norm_agrees_with_scipy():
    operator = Composition(blur(SKEW, (12, 9), 5))
    expected = svds(operator.as_linear_operator(), 1, v0=np.arange(24 * 15.0)[: np.prod(operator.input_shape)])[1][0]
    assert operator.norm == pytest.approx(expected, rel=5e-3)
    assert compress(operator, True, 1e-5).norm == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("jitter", [0, 0.4])
@pytest.mark.parametrize("stepped", [(0,), (0, 1), (0, 2), (0, 1, 2)])
def test_many_windows_as_a_convolution_are_the_same_map(stepped, jitter, random):
    """The rows are smooth and fade towards the window's edge, as responses do."""
    axes = np.ix_(*(np.linspace(-1, 1, size) for size in (25, 21, 23)))
    rows = [np.exp(-9 * sum((axis - random.uniform(-0.1, 0.1)) ** 2 for axis in axes)) * axes[n] for n in range(3)]
    window, starts = Matrix(np.reshape(rows, (3, -1)), (25, 21, 23), (3,)), np.full((60, 3), -6.0)
    starts[:, stepped] += random.integers(-4, 5, (60, len(stepped))) + jitter * random.random((60, len(stepped)))
    fast, plain = patches_operator(window, (12, 9, 10), starts), Windows(window, (12, 9, 10), starts)
    assert not isinstance(fast, Windows)
    x, y = (random.random((2, *shape), np.float32) for shape in (plain.input_shape, plain.output_shape))
    for ours, theirs in ((fast.forward(x), plain.forward(x)), (fast.adjoint(y), plain.adjoint(y))):
        assert ours.dtype == np.float32
        assert np.linalg.norm(ours - theirs) < (2e-3 if jitter else 1e-5) * np.linalg.norm(theirs)
