"""What one image of all periods shows: the size of the tracer's cores, and whether the model predicts.

A kernel of larger cores is that of smaller ones, sharpened. So large cores with a blurred image always fit, and the
receive chain can be found with them before the tracer is known. Cores that are too small cannot fit with c ≥ 0. The
estimate lies where the misfit starts to rise, which is the least of

    score = log(misfit) + `_PER_AREA` · log(area),    area = (Σc)² / Σc²

The numbers were chosen on `family` of ``tests/support/sequences.py``.
"""

import math
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notice, Notices
from chebmpi.common.runtime import report
from chebmpi.data.tracer import Tracer
from chebmpi.estimation.tracer import Estimate, likely_range, limit_notes
from chebmpi.models.periods_fit import PeriodsFit
from chebmpi.operators.base import Chain, Diagonal, Operator
from chebmpi.physics.periods import Periods
from chebmpi.settings import KernelSettings, ParticleSettings, SolverSettings
from chebmpi.signal.chain import Measurement, Setup
from chebmpi.solvers.floor import FloorCost
from chebmpi.solvers.solve import Penalties, Solution, solve

#: The tracer of self-calibration and the checks. Smaller cores would bend the gain for a scan of larger ones, and
#: larger cores need a finer lattice.
SHARP_TRACER = {"core_diameter_nm": 26.0, "anisotropy": 0.0, "size_spread": 0.12}
#: In nm, falling, so that each fit starts from a smoother image. Finer steps take longer and gain nothing.
_DIAMETERS = 30 / 1.06 ** np.arange(14)
#: Higher powers choose smaller cores. From 0.5 to 1 the mean error moves by under 0.003.
_PER_AREA = 0.7
#: This share of the noise's energy does not count as misfit. With none, noisy scans get cores that are too small, and
#: with all, a wrong guess of the noise would decide.
_NOISE_DISCOUNT = 0.8
_CONFIDENCE = 60.0
#: Scores that differ by less set the stated range.
_CLEARLY = 0.05
#: The search ends once the misfit is this many times its least.
_HOPELESS = 2.5
#: Iterations from no image, and from the image of the last diameter.
_FIRST_STEPS, _FURTHER_STEPS = 120, 60
#: One in so many periods is left out, if there are at least the second number.
_LEFT_OUT_EVERY, FEWEST_PERIODS = 5, 10
#: Twelve angles of a sharp object are predicted to about 0.4. Beyond this, the image holds what the scan does not show.
_UNPREDICTED = 0.6


@dataclass(frozen=True, eq=False)
class _Weighted:
    """The ``data`` (1, periods, channels, bins, 2) under ``weights``, the ``noise``'s share of them, and λ as (1,)."""

    data: Array
    weights: Array
    noise: float
    lambdas: Array

    @classmethod
    def of(cls, model: PeriodsFit, measurement: Measurement) -> "_Weighted":
        problem, weights = model.problem(measurement), model.weighted(measurement)[1].weights
        data = problem.data(measurement.moments[None])
        size = float(np.linalg.norm(data.astype(float)))
        noise = problem.rule.noise * math.sqrt(len(measurement.moments)) / size
        return cls(data, np.broadcast_to(weights[..., None], data.shape[1:]), noise, problem.rule(np.array([size])))

    def fit(self, model: PeriodsFit, steps: int, start: Array | None = None, used: Array | float = 1) -> Solution:
        """Of the periods that ``used`` (periods, 1, 1, 1) marks."""
        operator: Operator = Chain(model.operator, Diagonal(self.weights * used))
        penalties = Penalties(self.lambdas, self.lambdas, self.lambdas, FloorCost(operator.input_shape, model.view))
        settings = SolverSettings(non_negative=True, max_iterations=steps, tolerance=0)
        return solve(operator, self.data * used, penalties, settings, start)


def sharp_tracer(particles: ParticleSettings, keeps_anisotropy: bool) -> ParticleSettings:
    """The tracer of self-calibration and the checks, which serves for ``particles`` of any size."""
    if keeps_anisotropy and particles.anisotropy:  # Its kernel is no sharpened one of other cores.
        return particles
    return particles.replace(**SHARP_TRACER)


def _model(setup: Setup, particles: ParticleSettings, diameter: float) -> PeriodsFit:
    changes = SHARP_TRACER | {"core_diameter_nm": diameter}
    return PeriodsFit(setup, particles.replace(**changes), KernelSettings())


def estimate_core_size(
    setup: Setup, measurement: Measurement, particles: ParticleSettings, cross_talk: tuple[float, ...]
) -> Estimate:
    """A fluid without anisotropy, of a usual size spread, for the self-calibrated ``measurement`` of all periods."""
    model, image = _model(setup, particles, _DIAMETERS[0]), None
    weighted, residuals, areas = _Weighted.of(model, measurement), list[float](), []
    for step, diameter in enumerate(_DIAMETERS):
        report("Trying tracers", step, len(_DIAMETERS))
        model = _model(setup, particles, diameter) if step else model
        solution = weighted.fit(model, _FURTHER_STEPS if step else _FIRST_STEPS, image)
        image, values = solution.images, solution.images.astype(float)
        residuals.append(float(solution.residuals[0]))
        areas.append(max(float(divide(values.sum() ** 2, (values**2).sum())), 1))
        if residuals[-1] > _HOPELESS * min(residuals):
            break
    noise = min(weighted.noise, *residuals)
    misfits = np.sqrt(np.square(residuals) - _NOISE_DISCOUNT * noise**2 + 1e-12)
    scores, diameters = (np.log(misfits) + _PER_AREA * np.log(areas))[::-1], _DIAMETERS[: len(areas)][::-1]
    likelihood = np.exp(-_CONFIDENCE * (scores - scores.min()))
    likelihood /= likelihood.sum()
    diameter = round(float(np.exp(likelihood @ np.log(diameters))), 1)
    tracer = Tracer(
        diameter,
        SHARP_TRACER["anisotropy"],
        SHARP_TRACER["size_spread"],
        cross_talk,
        "estimated from the scan",
        diameter_range=likely_range(diameters, np.flatnonzero(scores <= scores.min() + _CLEARLY), diameter),
        diameters=tuple(diameters.round(2).tolist()),
        anisotropies=(SHARP_TRACER["anisotropy"],),
        likelihood=tuple((share,) for share in likelihood.round(4).tolist()),
    )
    is_at_limit = diameters[scores.argmin()] in (_DIAMETERS[0], _DIAMETERS[-1])
    return Estimate(tracer, notes=limit_notes(tracer) if is_at_limit else ())


def _left_out(periods: Periods) -> Array:
    """Whether each period is left out: whole angles if there are enough, whose offsets would predict each other."""
    directions = np.unique(periods.angles, return_inverse=True)[1]
    if periods.angle_count >= FEWEST_PERIODS:
        return np.asarray(directions % _LEFT_OUT_EVERY == _LEFT_OUT_EVERY // 2)
    return np.random.default_rng(0).permutation(len(periods)) % _LEFT_OUT_EVERY == 0


def prediction_error(model: PeriodsFit, periods: Periods, measurement: Measurement) -> tuple[float, Notices]:
    """The share of the left-out periods' signal that an image of the others misses, and a note that says so."""
    weighted, left_out = _Weighted.of(model, measurement), _left_out(periods)
    image = weighted.fit(model, _FIRST_STEPS, used=~left_out[:, None, None, None]).images
    misfit = weighted.data - model.operator.forward(image) * weighted.weights
    missed, whole = (float(np.linalg.norm(part[0, left_out].astype(float))) for part in (misfit, weighted.data))
    error = float(divide(missed, whole))
    message = (
        f"With {left_out.sum()} of the {len(periods)} periods left out, an image of the others misses {error:.0%} of "
        "their signal" + (f"; noise alone makes {weighted.noise:.0%}." if weighted.noise else ".")
    )
    if error**2 - weighted.noise**2 <= _UNPREDICTED**2:
        return error, (Notice("left-out-periods", "note", message),)
    advice = "So the periods are too few for this object, or the fields are not as stated. Details may be false."
    return error, (Notice("left-out-periods", "warning", f"{message} {advice}"),)
