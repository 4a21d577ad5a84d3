"""The public inverse problem, for every method and every kind of scan."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, lsqr
from support.files import distance
from support.patches import lattice, patch_scan
from support.realistic import error
from support.sharing import shared_pipeline

import chebmpi

QUICK = {"check_scan": False, "self_calibrate": False, "estimate_tracer": False}
BOUND, FREE = chebmpi.sample_path("bound"), chebmpi.sample_path("free")
#: The scan, its settings and the shape of the unknowns.
CASES = {
    "dcr-eqanis": ("plane", {"method": "dcr-eqanis"}, (37, 37)),
    "dcr-eq": ("plane", {"method": "dcr-eq", "grid": 11}, (19, 19)),
    "chebfit": ("plane", {"method": "chebfit"}, (25, 25)),
    "chebfit of low rank": ("plane", {"method": "chebfit", "rank": 4, "grid": "12x9"}, (11, 14)),
    "sm-eqanis": ("plane", {"method": "sm-eqanis", "grid": 11}, (13, 13)),
    "sm-eq": ("plane", {"method": "sm-eq", "grid": 11}, (13, 13)),
    "sm-measured": ("plane", {"method": "sm-measured"}, (11, 11)),
    "learned": ("pair", {"method": "learned", "calibration": BOUND}, (25, 25)),
    "two tracers": ("pair", {"method": "learned", "calibration": (BOUND, FREE)}, (2, 25, 25)),
    "line": ("line", {"method": "chebfit"}, (25,)),
    "volume by chebfit": ("volume", {"method": "chebfit", "grid": 7}, (9, 9, 9)),
    "volume by dcr": ("volume", {"method": "dcr-eqanis", "grid": 7}, (9, 9, 9)),
    "patches together": ("patches", {"method": "chebfit", "grid": 11}, (13, 21)),
    "patches separate": ("patches", {"method": "chebfit", "grid": 11, "patches": "separate"}, (2, 13, 13)),
    "patches by dcr": ("patches", {"method": "dcr-eq", "grid": 11}, (2, 19, 19)),
}


def small_volume():
    grid = chebmpi.Grid.from_extent((5, 5, 5), np.array([3e-3, 6e-3, 6e-3]), np.zeros(3))
    values = np.zeros((1, *grid.shape))
    values[0, 1, 3, 1:4] = 1e-8
    return chebmpi.simulate(chebmpi.Image(values, grid, "A m²"), amplitudes_mt=(4, 4, 4), noise=0.01)


@pytest.fixture(scope="module", params=CASES)
def case(request, scanner_letter, tmp_path_factory):
    kind, settings, shape = CASES[request.param]
    scans = {
        "plane": lambda: scanner_letter,
        "pair": lambda: chebmpi.sample_path("pair"),
        "line": lambda: chebmpi.simulate("dot", amplitudes_mt=(12, 0, 0), noise=0.01),
        "volume": small_volume,
        "patches": lambda: patch_scan(lattice((-8.5, 8.5), (0,), (0,)), (12, 12, 0), (18, 10, 0))[0],
    }
    pipeline, settings = shared_pipeline(scans[kind]()), chebmpi.Settings(**QUICK, **settings)
    if settings.method == "sm-measured":
        settings = settings.replace(calibration=tmp_path_factory.mktemp("problem") / "matrix.mdf")
        chebmpi.save_scan(pipeline.system_matrix(grid=11, margin=0), settings.calibration)
    return pipeline, settings, shape


@pytest.fixture(scope="module")
def pipeline(scanner_letter):
    return shared_pipeline(scanner_letter)


@pytest.fixture(scope="module")
def problem(pipeline):
    return pipeline.problem(method="chebfit", **QUICK)


def codes(image):
    return {notice.code for notice in image.warnings}


def all_tracers(image):
    return np.array([part.data for part in image.contrasts])


def test_the_operator_is_real_scaled_and_has_its_adjoint(case, random):
    pipeline, settings, shape = case
    problem = pipeline.problem(settings)
    operator, data = problem.operator, problem.data
    assert isinstance(operator, LinearOperator)
    assert (problem.shape, operator.shape) == (shape, (len(data), np.prod(shape)))
    images, outputs = (random.standard_normal((size, 4)) for size in operator.shape[::-1])
    forward, backward = operator @ images, operator.T @ outputs
    assert forward.dtype == backward.dtype == data.dtype == operator.dtype == np.float64
    assert distance(outputs.T @ forward, backward.T @ images) < 1e-5
    assert distance(operator.matvec(1e-60 * images[:, 1]) * 1e60, forward[:, 1]) < 1e-5
    assert distance(operator.rmatvec(outputs[:, 2]), backward[:, 2]) < 1e-5
    assert np.abs(operator.T @ data).max() == pytest.approx(1, rel=1e-4)
    vector = images[:, 0]
    for _ in range(20):
        vector = operator.T @ (operator @ vector) / np.linalg.norm(vector)
    assert 0.85 < np.linalg.norm(vector) < 1.02


def test_scipy_and_a_prox_give_the_built_in_tikhonov_image(case):
    """All three minimise the same cost, so scale, unit, margin and placement must agree."""
    pipeline, settings, _ = case
    tight = {"tolerance": 1e-6, "max_iterations": 500}
    settings = settings.replace(lambda_=0.02, non_negative=False, **tight)
    problem, built_in = pipeline.problem(settings), pipeline.image(settings)
    np.testing.assert_array_equal(all_tracers(problem.solve()), all_tracers(built_in))
    values = lsqr(problem.operator, problem.data, damp=np.sqrt(0.02))[0]
    by_scipy, by_prox = problem.to_image(values), problem.solve(prox=lambda values, step: values / (1 + 0.02 * step))
    residual = np.linalg.norm(problem.operator @ values - problem.data) / np.linalg.norm(problem.data)
    for image in (by_scipy, by_prox):
        assert distance(all_tracers(image), all_tracers(built_in)) < 2e-3
        assert (image.grid, image.unit, image.tracer) == (built_in.grid, built_in.unit, built_in.tracer)
        assert image.residual == pytest.approx([residual], rel=2e-3)
        assert codes(image) == codes(built_in) - {"setting-unused"} | {"own-solver"}


def test_the_weights_of_a_volume_do_not_magnify_rounding_in_its_convolutions(random):
    scan = chebmpi.simulate("dot", amplitudes_mt=(12, 12, 12), noise=0.001)
    operator = chebmpi.Pipeline(scan).problem(method="chebfit", rank=3, grid=11, **QUICK).operator
    images, outputs = (random.standard_normal((size, 4)) for size in operator.shape[::-1])
    assert distance(outputs.T @ (operator @ images), (operator.T @ outputs).T @ images) < 1e-5


def test_a_saved_image_does_not_claim_the_built_in_solver(problem, tmp_path):
    image = problem.solve(prox=lambda values, step: np.maximum(values - 1e-3 * step, 0) / (1 + 5e-4 * step))
    assert error(image, "letter") < 0.2
    chebmpi.save_image(image, tmp_path / "image.mdf")
    stored = chebmpi.open_image(tmp_path / "image.mdf")
    np.testing.assert_array_equal(stored.data, image.data)
    assert (codes(stored), stored.lambda_, stored.amount_range, stored.unit) == ({"own-solver"}, None, None, "A m²")
    assert "own-solver" not in codes(problem.solve())


def test_the_built_in_solver_without_its_bound_warns_too(letter):
    image = chebmpi.Pipeline(letter).image(method="chebfit", non_negative=False, estimate_tracer=False)
    assert "negative-values" in codes(image)


def test_values_that_would_mislead_are_warned_of(problem):
    unbounded = problem.to_image(lsqr(problem.operator, problem.data, damp=0.01)[0])
    assert unbounded.data.sum() < 0.5 * problem.solve().data.sum()
    assert "negative-values" in codes(unbounded)
    empty = problem.to_image(np.zeros(problem.shape))
    assert (empty.residual[0], "high-residual" in codes(empty)) == (1, True)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros(441), r"shape \(625,\) or \(25, 25\), not \(441,\)"),
        (np.zeros((5, 125)), r"not \(5, 125\)"),
        (np.full(625, np.nan), "NaN"),
        (np.full(625, 1e300), "huge"),
        (np.zeros(625, complex), "real numbers, not an array of complex128"),
        (None, "real numbers, not NoneType"),
        ((np.zeros(625), 1, 20), "real numbers, not tuple"),
    ],
)
def test_bad_values_are_refused(problem, values, message):
    with pytest.raises(chebmpi.ChebMPIError, match=f"The values must .*{message}"):
        problem.to_image(values)
    with pytest.raises(chebmpi.ChebMPIError, match=f"prox returns must .*{message}"):
        problem.solve(prox=lambda *_: values)


def test_a_prox_gets_flat_values_and_may_return_either_shape(problem):
    seen = set()

    def shaped(values, step):
        seen.add((values.shape, values.dtype.name, round(step, 2)))
        return np.maximum(values.reshape(problem.shape) - 0.01, 0)

    flat = problem.solve(prox=lambda values, _: np.maximum(values - 0.01, 0))
    np.testing.assert_array_equal(problem.solve(prox=shaped).data, flat.data)
    assert seen == {((625,), "float64", 0.98)}
    with pytest.raises(chebmpi.ChebMPIError, match="prox must be a function"):
        problem.solve(prox="tv")


def test_a_series_is_solved_frame_by_frame_and_has_the_data_of_its_mean(pipeline):
    def prox(values, step):
        return np.maximum(values - 1e-3 * step, 0) / (1 + 1e-3 * step)

    series = pipeline.problem(method="chebfit", frames="all", **QUICK)
    image = series.solve(prox=prox)
    assert (image.is_lazy, len(image.data), len(image.times)) == (True, 8, 8)
    alone = pipeline.problem(method="chebfit", frames="5:6", **QUICK).solve(prox=prox)
    assert distance(image.data[5].compute(), alone.data[0]) < 0.02 < distance(image.data[4].compute(), alone.data[0])
    mean = series.to_image(lsqr(series.operator, series.data, damp=0.02)[0])
    assert (len(mean.data), mean.times) == (1, None)
    assert error(mean, "letter") < 0.25
