"""Quick fits of one image to all periods, and how well such an image predicts periods that were left out."""

import math
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notice, Notices
from chebmpi.forward_models.periods_fit import PeriodsFit
from chebmpi.operators.base import Composition, Diagonal, Operator
from chebmpi.operators.signal_model import as_complex, as_real
from chebmpi.physics.periods import Periods
from chebmpi.settings import SolverSettings
from chebmpi.signal.chain import Measurement
from chebmpi.solvers.floor import FloorCost
from chebmpi.solvers.solve import Penalties, solve

#: One in so many periods is left out, if there are at least the second number.
_LEFT_OUT_EVERY, FEWEST_PERIODS = 5, 10
_PREDICTION_STEPS = 120
#: Images of twelve angles or more miss up to 0.3 beyond the noise. From here on, they hold what the scan does not show.
_UNPREDICTED = 0.4


@dataclass(frozen=True, eq=False)
class TrialData:
    """The weighted data of trial fits: ``values`` (1, periods, channels, bins, 2), scaled to unit norm.

    ``noise`` is the norm of their noise, and ``lambdas`` (1,) is λ. The ``weights`` and λ are those of one model and
    serve similar ones too, so that their misfits can be compared.
    """

    values: Array
    weights: Array
    noise: float
    lambdas: Array

    @classmethod
    def of(cls, model: PeriodsFit, measurement: Measurement) -> "TrialData":
        """Weight ``measurement`` as ``model`` would for an image."""
        problem, weights = model.problem(measurement), model.weighted(measurement)[1].weights
        data = problem.data(measurement.moments[None])
        size = float(np.linalg.norm(data.astype(float)))
        noise = problem.rule.noise * math.sqrt(len(measurement.moments)) / size
        return cls(
            data / size, np.broadcast_to(weights[..., None], data.shape[1:]), noise, problem.rule(np.array([size]))
        )

    def operator(self, model: PeriodsFit, used: Array | float = 1) -> Operator:
        """Return the weighted operator of ``model``, for the periods that ``used`` (periods, 1, 1, 1) marks."""
        return Composition(model.operator, Diagonal(self.weights * used))

    def image(self, operator: Operator, model: PeriodsFit, spectra: Array, steps: int, start: Array | None) -> Array:
        """Fit an image (1, *unknowns) in so many ``steps`` to the weighted ``spectra`` (periods, channels, bins)."""
        penalties = Penalties(self.lambdas, self.lambdas, self.lambdas, FloorCost(operator.input_shape, model.view))
        settings = SolverSettings(non_negative=True, max_iterations=steps, tolerance=0)
        return solve(operator, as_real(spectra)[None], penalties, settings, start).images


def _left_out(periods: Periods) -> Array:
    """Mark a fifth of the periods to leave out: whole angles if there are enough, since offsets predict each other."""
    if periods.angle_count >= FEWEST_PERIODS:
        directions = np.unique(periods.angles, return_inverse=True)[1]
        return np.asarray(directions % _LEFT_OUT_EVERY == _LEFT_OUT_EVERY // 2)
    return np.random.default_rng(0).permutation(len(periods)) % _LEFT_OUT_EVERY == 0


def prediction_error(model: PeriodsFit, periods: Periods, measurement: Measurement) -> tuple[float, Notices]:
    """Cross-validate the model: return ‖misfit‖/‖data‖ of periods that an image was not fitted to, and a notice."""
    data, left_out = TrialData.of(model, measurement), _left_out(periods)
    measured, used = as_complex(data.values)[0], ~left_out[:, None, None]
    image = data.image(data.operator(model, used[..., None]), model, measured * used, _PREDICTION_STEPS, None)
    misfit = measured - as_complex(data.operator(model).forward(image))[0]
    error = float(divide(float(np.linalg.norm(misfit[left_out])), float(np.linalg.norm(measured[left_out]))))
    message = (
        f"Cross-validation: with {left_out.sum()} of the {len(periods)} periods left out, an image of the others "
        f"misses {error:.0%} of their signal; noise alone accounts for {data.noise:.0%}."
    )
    if error**2 - data.noise**2 <= _UNPREDICTED**2:
        return error, (Notice("left-out-periods", "note", message),)
    advice = (
        "So the periods are too few for this object, or the fields are not as stated, and details of the image may "
        "be false. Record more angles or offsets, or check the fields that the file states."
    )
    return error, (Notice("periods-unpredicted", "warning", f"{message} {advice}"),)
