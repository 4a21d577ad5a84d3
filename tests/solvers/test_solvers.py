import numpy as np
import pytest
from scipy.optimize import nnls
from skimage.restoration import denoise_tv_chambolle
from support.files import distance

import chebmpi
from chebmpi.common.runtime import monitor
from chebmpi.operators.base import Diagonal, Matrix
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.settings import SolverSettings
from chebmpi.solvers import iterations
from chebmpi.solvers.solve import solve

MATRIX = np.random.default_rng(1).standard_normal((150, 30)) * np.logspace(0, -1, 30)
OPERATOR = FactorisedOperator.of(Matrix(MATRIX, (5, 6), (150,)))
DATA = np.random.default_rng(2).standard_normal((3, 150)) * np.array([[1e-9], [1], [1e6]])
WEIGHT = 0.01 * np.linalg.norm(MATRIX, 2) ** 2


def solved(data=DATA, operator=OPERATOR, lambda_=0.01, **changes):
    return solve(operator, data, lambda_, SolverSettings(**{"tolerance": 1e-7, "max_iterations": 1500} | changes))


@pytest.mark.parametrize("solver", ["closed-form", "cg", "fista", "admm", "kaczmarz"])
def test_tikhonov_matches_the_normal_equations(solver):
    solution = solved(solver=solver)
    for image, residual, data in zip(solution.images, solution.residuals, DATA, strict=True):
        expected = np.linalg.solve(MATRIX.T @ MATRIX + WEIGHT * np.eye(30), MATRIX.T @ data)
        assert distance(image.ravel(), expected) < 1e-3
        assert residual == pytest.approx(distance(MATRIX @ expected, data), rel=1e-3)


@pytest.mark.parametrize("solver", ["fista", "admm"])
def test_non_negative_tikhonov_matches_scipy(solver):
    expected = nnls(np.vstack([MATRIX, np.sqrt(WEIGHT) * np.eye(30)]), np.append(DATA[1], np.zeros(30)))[0]
    assert distance(solved(solver=solver, non_negative=True).images[1].ravel(), expected) < 1e-3


@pytest.mark.parametrize("solver", ["fista", "admm"])
@pytest.mark.parametrize("non_negative", [True, False])
def test_l1_meets_its_optimality_conditions(solver, non_negative):
    image = solved(solver=solver, regulariser="l1", lambda_=0.1, non_negative=non_negative).images[1].ravel()
    slope = MATRIX.T @ (DATA[1] - MATRIX @ image) / (0.1 * np.abs(MATRIX.T @ DATA[1]).max())
    assert 0 < np.count_nonzero(image) < 30
    np.testing.assert_allclose(slope[image != 0], np.sign(image[image != 0]), atol=2e-3)
    assert (slope if non_negative else np.abs(slope)).max() < 1.002


@pytest.mark.parametrize("solver", ["fista", "admm"])
def test_the_floor_penalty_is_l1_beside_a_ridge(solver):
    image = solved(solver=solver, non_negative=True, floor_penalty=0.05).images[1].ravel()
    slope = (MATRIX.T @ (DATA[1] - MATRIX @ image) - WEIGHT * image) / np.abs(MATRIX.T @ DATA[1]).max()
    np.testing.assert_allclose(slope[image > 0], 0.05, atol=2e-4)
    same = solved(solver=solver, non_negative=True, regulariser="l1", lambda_=0.05, ridge=0.01)
    assert distance(same.images[1].ravel(), image) < 1e-3


@pytest.mark.parametrize("solver", ["fista", "admm"])
def test_total_variation_matches_scikit_image(solver):
    picture = np.pad(np.ones((4, 5)), 3) + 0.1 * np.random.default_rng(0).standard_normal((10, 11))
    identity = FactorisedOperator.of(Matrix(np.eye(110), (10, 11), (10, 11)))
    expected = denoise_tv_chambolle(picture, 0.1 * picture.max(), eps=1e-12, max_num_iter=5000)
    assert distance(solved(picture[None], identity, 0.1, solver=solver, regulariser="tv").images[0], expected) < 2e-3


def test_block_kaczmarz_has_the_iterates_of_the_row_by_row_method():
    image, slack, sweeps = np.zeros(30), np.zeros(150), iterations.kaczmarz(MATRIX, DATA[1:2], WEIGHT, True)
    for _ in range(3):
        for index, row in enumerate(MATRIX):
            step = (DATA[1, index] - row @ image - np.sqrt(WEIGHT) * slack[index]) / (row @ row + WEIGHT)
            image += step * row
            slack[index] += np.sqrt(WEIGHT) * step
        image = np.maximum(image, 0)
        assert distance(next(sweeps)[0], image) < 1e-6


def test_a_frame_does_not_depend_on_its_batch_and_stops_early():
    together, alone = (solved(data, non_negative=True, tolerance=1e-2) for data in (DATA, DATA[1:2]))
    assert distance(together.images[1], alone.images[0]) < 1e-5
    assert alone.changes[-1] <= 1e-2 < alone.changes[-2]


@pytest.mark.parametrize("solver", ["closed-form", "cg", "fista", "admm", "kaczmarz"])
def test_zero_data_give_a_zero_image(solver):
    solution = solved(np.zeros((1, 150)), solver=solver)
    assert not solution.images.any()
    assert solution.residuals[0] == 0


def test_progress_can_cancel():
    seen = []

    def stop_at_five(progress):
        seen.append(progress.done)
        if progress.done == 5:
            raise chebmpi.Cancelled

    with pytest.raises(chebmpi.Cancelled), monitor(stop_at_five):
        solved(solver="fista")
    assert seen == [0, 1, 2, 3, 4, 5]


def test_stopping_far_from_convergence_is_noted():
    assert "still changed" in solved(solver="fista", max_iterations=2).notes[0]


@pytest.mark.parametrize(
    ("operator", "changes", "message"),
    [
        (OPERATOR, {"solver": "closed-form", "non_negative": True}, "non_negative = false"),
        (OPERATOR, {"solver": "kaczmarz", "regulariser": "tv"}, "tikhonov"),
        (Diagonal(np.ones(150)), {"solver": "admm"}, "too large"),
    ],
)
def test_an_unsuitable_solver_is_refused(operator, changes, message):
    with pytest.raises(chebmpi.ChebMPIError, match=message):
        solved(operator=operator, **changes)
