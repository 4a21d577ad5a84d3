"""Noise-weighted least squares on the measured bins, which the Chebyshev fit and the system matrices share."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.forward_models.base import VOLUME_STOPPING, LambdaRule, Model, Problem
from chebmpi.operators.base import Composition, Diagonal, Operator
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.operators.signal_model import as_real
from chebmpi.settings import SolverSettings
from chebmpi.signal.chain import Measurement
from chebmpi.solvers.floor import FloorCost
from chebmpi.solvers.solve import Penalties, Solution, solve

#: The model is taken to be wrong by this share of each bin's typical size, and of a small part of the largest's.
MODEL_ERROR = 0.02
#: By number of driven axes. A lower floor lets weak high orders count, and makes the operator's rank larger.
_WEAKEST_ROW = {1: 0.02, 2: 0.02, 3: 3e-3}
_PILOT_LAMBDA = 1e-4
_PILOT = SolverSettings(non_negative=True, max_iterations=30, tolerance=2e-3)
_LAMBDA_PER_MISFIT = 20
_LAMBDA_RANGE = (1e-5, 0.3)
_ROW_PROBES = 12


@dataclass(frozen=True, eq=False)
class WeightedBins:
    """Moments (B, channels, bins) to real data (B, channels, bins, 2) under ``weights`` (channels, bins)."""

    weights: Array

    def __call__(self, moments: Array) -> Array:
        return as_real(moments * self.weights)


def pilot_fit(operator: Operator, data: Array, start: Array | None = None) -> Solution:
    """A quick, lightly regularised non-negative fit, whose residual tells how well the model can explain the data."""
    return solve(operator, data, _PILOT_LAMBDA, _PILOT, start)


class WeightedFit(Model):
    """min ‖W(Sc − M)‖² + λ R(c) with c ≥ 0, where ``operator`` S maps tracer to (channels, bins, 2).

    If it ``joins_patches``, S gives those of all patches, as (patches, channels, bins, 2).
    """

    operator: Operator
    #: The number of driven axes.
    axes: int
    #: The size of what S lacks in each bin, relative to its largest row.
    left_out: Array | float = 0.0

    @property
    def weakest_row(self) -> float:
        """Rows below this share of the largest get no more weight."""
        return _WEAKEST_ROW[self.axes]

    @property
    def view(self) -> tuple[float, ...]:
        """How many voxels the drive field of view spans along each axis of the unknowns."""
        sizes = zip(self.operator.input_shape, self.readout.margin, strict=True)
        return tuple(size - 2 * margin for size, margin in sizes)

    @cached_property
    def row_norms(self) -> Array:
        """Norm (channels, bins) of each row of S: exact for a matrix, otherwise from random images.

        Of several patches it is the root mean square.
        """
        if isinstance(self.operator, FactorisedOperator):
            squares = self.operator.output_norms**2
        else:
            probes = np.random.default_rng(0).standard_normal((_ROW_PROBES, 1, *self.operator.input_shape), np.float32)
            squares = np.mean([self.operator.forward(probe)[0].astype(float) ** 2 for probe in probes], axis=0)
        return np.sqrt(squares.sum(axis=-1).reshape(-1, *squares.shape[-3:-1]).mean(axis=0))

    def judged(self, measurement: Measurement) -> Array:
        """The moments (1, *outputs but the last) of one image: of all patches, or else of the strongest."""
        return measurement.moments[None] if self.joins_patches else measurement.strongest().moments

    def weighted(self, measurement: Measurement) -> tuple[Operator, WeightedBins]:
        """WS and W for W = 1/σ, with σ² the noise plus the model error of each bin.

        The second term also evens out the rows, whose sizes span five decades, and so speeds up iterative solvers.
        """
        usable = measurement.usable & (self.row_norms > 0)
        rows = np.hypot(self.row_norms, self.weakest_row * self.row_norms.max())
        signal = np.sqrt((np.abs(self.judged(measurement)) ** 2).reshape(-1, *rows.shape).mean(axis=0)) / rows
        typical = math.sqrt(np.mean(signal[usable & (self.row_norms >= np.median(self.row_norms[usable]))] ** 2))
        model_error = np.hypot(MODEL_ERROR * rows, self.left_out * self.row_norms.max())
        weights = divide(usable, np.hypot(measurement.noise, typical * model_error))
        weights = divide(weights, (weights * self.row_norms).max()).astype(np.float32)
        if isinstance(self.operator, FactorisedOperator):
            return self.operator.weighted(weights[..., None]), WeightedBins(weights)
        diagonal = Diagonal(np.broadcast_to(weights[..., None], self.operator.output_shape))
        return Composition(self.operator, diagonal), WeightedBins(weights)

    def problem(self, measurement: Measurement) -> Problem:
        """λ follows the share of the data that is noise or that a quick fit cannot explain, whichever is larger.

        That fit pays for a floor as the image will, since a floor hides much of the misfit of a wrong tracer.
        """
        operator, weigh = self.weighted(measurement)
        floor_cost, weight = FloorCost(operator.input_shape, self.view), np.array([_PILOT_LAMBDA])
        data = weigh(self.judged(measurement))
        quick = solve(operator, data, Penalties(weight, weight, weight, floor_cost), _PILOT)
        noise = float(np.linalg.norm(measurement.noise * weigh.weights))
        # The ratio of noise to signal per row, in units of ‖WS‖², is what a Gaussian prior would choose.
        mean_row = np.mean((weigh.weights * self.row_norms)[weigh.weights > 0] ** 2) / operator.norm**2
        rule = LambdaRule(_LAMBDA_PER_MISFIT * float(mean_row), _LAMBDA_RANGE, noise, float(quick.residuals[0]))
        if isinstance(operator, FactorisedOperator):
            # ADMM's first step lands closer to a frame than the mean of a moving tracer is.
            return Problem(operator, weigh, rule, floor_cost=floor_cost)
        start = quick.images if len(measurement.moments) == 1 or self.joins_patches else None
        return Problem(operator, weigh, rule, start, floor_cost, VOLUME_STOPPING if self.axes == 3 else None)
