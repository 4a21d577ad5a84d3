"""Choice of solver, scaling and the stopping rule."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from chebmpi.common.arrays import Array, divide, per_item, row_norms
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.common.runtime import report
from chebmpi.operators.base import Operator
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.settings import SolverSettings
from chebmpi.solvers import iterations
from chebmpi.solvers.factorised import FactorisedFit
from chebmpi.solvers.floor import LEAST_ITERATIONS, FloorCost
from chebmpi.solvers.regularisers import Regulariser

#: Iteration limit and tolerance of each solver, unless the settings give them.
_STOPPING = {"cg": (200, 1e-3), "fista": (2000, 1e-4), "admm": (300, 2e-3), "kaczmarz": (10, 0.0)}
#: Converging far below the noise is wasted, so ADMM's tolerance rises to this many times √λ, and at most to the second.
_TOLERANCE_PER_ROOT, _LOOSEST = 0.6, 8e-3
#: ADMM's penalty over the regulariser's weight.
_PENALTY = 5
_UNSETTLED = 0.05


@dataclass(frozen=True, eq=False)
class Solution:
    """The ``images`` c (B, *input_shape) that a solver found, and their ``residuals`` ‖Kc − y‖/‖y‖ as (B,).

    ``changes`` holds the batch's largest relative change in each iteration.
    """

    images: Array
    residuals: Array
    changes: tuple[float, ...]
    notes: Notices


@dataclass(frozen=True, eq=False)
class Penalties:
    """The dimensionless weights (B,) of the terms that `solve` describes, one for each image of a batch.

    With a ``floor_cost``, ``floors`` weighs ‖K‖²·Σ floor_cost(c)·c instead of max|Kᵀy|·Σc. Images that ``have_tracers``
    hold those on their first axis.
    """

    lambdas: Array
    ridges: Array
    floors: Array
    floor_cost: FloorCost | None = None
    have_tracers: bool = False

    @classmethod
    def of(cls, lambda_: float, settings: SolverSettings, count: int) -> "Penalties":
        """Give ``count`` images the same weights, from ``lambda_`` and ``settings``. "auto" counts as 0."""
        values = (0 if value == "auto" else value for value in (lambda_, settings.ridge, settings.floor_penalty))
        lambdas, ridges, floors = (np.full(count, value, float) for value in values)
        return cls(lambdas, ridges, floors)


def choose_solver(operator: Operator, settings: SolverSettings) -> str:
    """Return the name of the solver that ``settings`` ask for, or that suits them best. Refuse an unfit one."""
    dense = isinstance(operator, FactorisedOperator)
    linear = settings.regulariser == "tikhonov" and settings.non_negative is not True
    name = settings.solver
    if name == "auto":
        return ("closed-form" if dense else "cg") if linear else ("admm" if dense else "fista")
    if name in ("closed-form", "cg") and not linear:
        raise ChebMPIError(
            f"The solver {name} needs the regulariser tikhonov with non_negative = false. Change those, or set solver "
            "to auto."
        )
    if name == "kaczmarz" and settings.regulariser != "tikhonov":
        raise ChebMPIError("The solver kaczmarz needs the regulariser tikhonov. Change that, or set solver to auto.")
    if name in ("closed-form", "admm") and not dense:
        raise ChebMPIError(
            f"The solver {name} needs a factorised matrix, and this problem is too large for one. Set solver to fista "
            "or auto."
        )
    return name


def _regulariser(
    operator: Operator, settings: SolverSettings, penalties: Penalties, back_projection: Callable[[], Array]
) -> Regulariser:
    """Build the terms that `solve` describes, with absolute weights."""
    non_negative, plain = settings.non_negative is True, settings.regulariser == "tikhonov"
    ridges = (penalties.lambdas if plain else penalties.ridges) * operator.norm**2
    peaks = cache(lambda: _largest(back_projection()))
    weight = None if plain else penalties.lambdas * peaks()
    regulariser = Regulariser(ridges, non_negative, len(operator.input_shape), settings.regulariser, weight)
    regulariser.have_tracers = penalties.have_tracers
    if non_negative and penalties.floors.any():
        regulariser.floor = penalties.floors * (operator.norm**2 if penalties.floor_cost else peaks())
        regulariser.floor_cost = penalties.floor_cost
    return regulariser


def _largest(batch: Array) -> Array:
    flat = batch.reshape(len(batch), -1)
    return np.maximum(flat.max(axis=1), -flat.min(axis=1))


def _kaczmarz(operator: Operator, data: Array, weights: Array, non_negative: bool) -> Iterator[Array]:
    """Yield Kaczmarz iterates. Images are grouped by weight, since each needs its own triangular factors."""
    matrix, groups = operator.matrix(), [weights == weight for weight in np.unique(weights)]
    sweeps = [iterations.kaczmarz(matrix, data[group], weights[group][0], non_negative) for group in groups]
    for parts in zip(*sweeps, strict=True):
        images = np.empty((len(data), matrix.shape[1]), np.float32)
        for group, part in zip(groups, parts, strict=True):
            images[group] = part
        yield images.reshape(-1, *operator.input_shape)


def _admm(fit: FactorisedFit, settings: SolverSettings, penalties: Penalties, start: Array) -> Iterator[Array]:
    """Choose ADMM's penalty and return its iterates. They are in the operator's layout, as ``start`` is."""
    operator, layout = fit.operator, fit.operator.layout
    scales = getattr(layout, "scales", 1.0)
    regulariser = _regulariser(operator, settings, penalties, lambda: fit.back_projection() / scales)
    penalty = _PENALTY * regulariser.ridge + (0 if regulariser.weight is None else penalties.lambdas * operator.norm**2)
    penalty = np.minimum(penalty, operator.norm**2)
    if regulariser.kind == "tv":  # Only this one needs each voxel's neighbours.
        prox = regulariser.proximal_map(1 / penalty)
        return fit.admm(lambda batch: layout.forward(prox(layout.adjoint(batch))), penalty, start)
    regulariser.scales, regulariser.axes = scales, start.ndim - 1
    if cost := regulariser.floor_cost:
        regulariser.floor_cost = lambda batch: layout.forward(cost(layout.adjoint(batch)))
    return fit.admm(regulariser.proximal_map(1 / penalty), penalty, start)


def _iterates(
    name: str, operator: Operator, data: Array, settings: SolverSettings, penalties: Penalties, start: Array
) -> Iterator[Array]:
    weights = penalties.lambdas * operator.norm**2
    if name == "cg":
        return iterations.conjugate_gradients(operator, data, weights, start)
    if name == "kaczmarz":
        return _kaczmarz(operator, data, weights, settings.non_negative is True)
    regulariser = _regulariser(operator, settings, penalties, lambda: operator.adjoint(data))
    # Each renewal of a floor's cost would restart it, and the short steps that follow pass for convergence.
    return iterations.fista(operator, data, regulariser.proximal_map, start, restarts=regulariser.floor_cost is None)


@dataclass(frozen=True, eq=False)
class _Stopping:
    """The ``least`` and the ``most`` iterations, and the ``tolerance`` (B,) of each item's relative change."""

    least: int
    most: int
    tolerance: Array


def _converge(iterates: Iterator[Array], start: Array, stopping: _Stopping) -> tuple[Array, list[float]]:
    """Run ``iterates`` until they stop, and return the images and the largest change in each iteration.

    Each image stops by itself, so its result does not depend on the batch that it is in.
    """
    result, previous = np.empty_like(start), start
    running, changes, size = np.ones(len(start), bool), [], row_norms(start)
    for step, image in zip(range(stopping.most), iterates, strict=False):
        report("Solving", step, stopping.most)
        size, size_before = row_norms(image), size
        change = row_norms(image - previous) / np.maximum(np.maximum(size, size_before), 1e-30)
        changes.append(float(change[running].max()))
        # An image that is still zero may be held there by the threshold while ADMM's state grows.
        done = running & (change <= stopping.tolerance) & ((change > 0) | (step >= 20)) & (step + 1 >= stopping.least)
        result[done] = image[done]
        running &= ~done
        previous = image
        if not running.any():
            break
    result[running] = previous[running]
    return result, changes


def _stopping(name: str, settings: SolverSettings, penalties: Penalties) -> _Stopping:
    most, tightest = _STOPPING[name]
    tolerance = np.full(len(penalties.lambdas), tightest if settings.tolerance == "auto" else settings.tolerance)
    if name == "admm" and settings.tolerance == "auto" and settings.regulariser == "tikhonov":
        tolerance = np.clip(_TOLERANCE_PER_ROOT * np.sqrt(penalties.lambdas), tightest, _LOOSEST)
    least = LEAST_ITERATIONS if penalties.floor_cost else 1
    return _Stopping(least, most if settings.max_iterations == "auto" else settings.max_iterations, tolerance)


def _unsettled(changes: list[float], stopping: _Stopping) -> Notices:
    if changes[-1] <= max(stopping.tolerance.max(), _UNSETTLED):
        return ()
    message = (
        f"The solver has not converged: the image still changed by {changes[-1]:.0%} in the last of {stopping.most} "
        "iterations, so its shape and amount may be off. Raise max_iterations."
    )
    return (Notice("not-converged", "warning", message, {"max_iterations": min(10 * stopping.most, 10**6)}),)


def solve(
    operator: Operator, data: Array, lambda_: float | Penalties, settings: SolverSettings, start: Array | None = None
) -> Solution:
    """Minimise ‖Kc − y‖²/2 + g(c) for each y of ``data`` (B, *output_shape), with c ≥ 0 if ``settings`` ask for it.

        tikhonov:  g = λ·‖K‖²·‖c‖²/2
        l1:        g = λ·max|Kᵀy|·‖c‖₁  + ridge·‖K‖²·‖c‖²/2
        tv:        g = λ·max|Kᵀy|·Σ|∇c| + ridge·‖K‖²·‖c‖²/2

    With c ≥ 0, every solver but kaczmarz adds floor_penalty·max|Kᵀy|·Σc. The norms make all weights dimensionless.
    ridge and floor_penalty come from ``settings``, where "auto" counts as 0, unless ``lambda_`` is a `Penalties` with
    all three for each y. ``start`` (1 or B, *input_shape) is a first guess.
    """
    penalties = lambda_ if isinstance(lambda_, Penalties) else Penalties.of(lambda_, settings, len(data))
    name = choose_solver(operator, settings)
    # Data of unit size keep single precision far from its limits, whatever their unit.
    scale = per_item(_largest(data), data)
    data = (data * divide(1, scale)).astype(np.float32, copy=False)
    scale = scale.reshape(-1, *[1] * len(operator.input_shape))
    if name == "closed-form" and isinstance(operator, FactorisedOperator):
        fit = FactorisedFit(operator, data)
        images = fit.closed_form(penalties.lambdas * operator.norm**2)
        return Solution(operator.layout.adjoint(images) * scale, fit.residuals(images), (), ())

    stopping = _stopping(name, settings, penalties)
    guess = None if start is None else (start * divide(1, scale)).astype(np.float32)
    if name == "admm" and isinstance(operator, FactorisedOperator):
        fit, layout = FactorisedFit(operator, data), operator.layout
        guess = np.zeros((len(data), *layout.output_shape), np.float32) if guess is None else layout.forward(guess)
        images, changes = _converge(_admm(fit, settings, penalties, guess), guess, stopping)
        images, residuals = layout.adjoint(images), fit.residuals(images)
    else:
        guess = np.zeros((len(data), *operator.input_shape), np.float32) if guess is None else guess
        images, changes = _converge(_iterates(name, operator, data, settings, penalties, guess), guess, stopping)
        residuals = divide(row_norms(operator.forward(images) - data), row_norms(data))
    return Solution(images * scale, residuals, tuple(changes), _unsettled(changes, stopping))


def solve_with_prox(
    operator: Operator,
    data: Array,
    prox: Callable[[Array, float], Array],
    settings: SolverSettings,
    start: Array | None,
) -> Solution:
    """Minimise ‖Kc − y‖²/2 + g(c) by FISTA, for each y of ``data`` (B, *output_shape).

    ``prox(batch, step)`` must return argmin_c ‖c − batch‖²/2 + step·g(c).
    """
    data, stopping = data.astype(np.float32), _stopping("fista", settings, Penalties.of(0, settings, len(data)))
    guess = np.zeros((len(data), *operator.input_shape), np.float32) if start is None else start.astype(np.float32)
    iterates = iterations.fista(operator, data, lambda step: lambda batch: prox(batch, step), guess)
    images, changes = _converge(iterates, guess, stopping)
    residuals = divide(row_norms(operator.forward(images) - data), row_norms(data))
    return Solution(images, residuals, tuple(changes), _unsettled(changes, stopping))
