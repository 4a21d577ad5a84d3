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
    """Takes moments M (B, channels, bins) to the real data WM (B, channels, bins, 2), for the ``weights`` W."""

    weights: Array

    def __call__(self, moments: Array) -> Array:
        return as_real(moments * self.weights)


def pilot_fit(operator: Operator, data: Array, start: Array | None = None) -> Solution:
    """Run a quick, lightly regularised non-negative fit. Its residual shows how well the model explains the data."""
    return solve(operator, data, _PILOT_LAMBDA, _PILOT, start)


class WeightedFit(Model):
    """Fits an image c ≥ 0 to the Fourier coefficients M of the measured moment.

        min ‖W(Sc − M)‖²/2 + g(c)

    The ``operator`` S takes tracer to (channels, bins, 2), the real and imaginary parts of M. If the model
    ``joins_patches``, it gives (patches, channels, bins, 2). W is the diagonal matrix of `weighted`, and g is the
    regulariser of `solvers.solve`.
    """

    operator: Operator
    #: The number of driven axes.
    axes: int
    #: The size of what S lacks in each bin, relative to its largest row.
    left_out: Array | float = 0.0
    #: The checks and the image often have the same weights, and each weighted operator is factorised anew.
    _last_weighted: tuple[Operator, WeightedBins] | None = None

    @property
    def weakest_row(self) -> float:
        """The share of the largest row's norm below which rows get no more weight."""
        return _WEAKEST_ROW[self.axes]

    @property
    def view(self) -> tuple[float, ...]:
        """How many voxels the drive field of view spans along each axis of the unknowns."""
        sizes = zip(self.operator.input_shape, self.readout.margin, strict=True)
        return tuple(size - 2 * margin for size, margin in sizes)

    @cached_property
    def row_norms(self) -> Array:
        """The norm (channels, bins) of each row of S: exact if S is factorised, and otherwise from random images.

        With several patches it is the root mean square over them.
        """
        if isinstance(self.operator, FactorisedOperator):
            squares = self.operator.output_norms**2
        else:
            probes = np.random.default_rng(0).standard_normal((_ROW_PROBES, 1, *self.operator.input_shape), np.float32)
            squares = np.mean([self.operator.forward(probe)[0].astype(float) ** 2 for probe in probes], axis=0)
        return np.sqrt(squares.sum(axis=-1).reshape(-1, *squares.shape[-3:-1]).mean(axis=0))

    def judged(self, measurement: Measurement) -> Array:
        """Return the moments that one image must explain, as a batch of one: all patches, or else the strongest."""
        return measurement.moments[None] if self.joins_patches else measurement.strongest().moments

    def weighted(self, measurement: Measurement) -> tuple[Operator, WeightedBins]:
        """Return WS, and the map from moments to WM. W is 1/σ in each usable bin, scaled so that no row exceeds 1.

            σ² = noise² + (a·MODEL_ERROR·r)² + (a·left_out·max r)²

        r is the norm of the bin's row, with the floor `weakest_row`, and a is the typical |M|/r. The model's error also
        evens out the rows, whose norms span five decades, and so speeds up iterative solvers.
        """
        usable = measurement.usable & (self.row_norms > 0)
        rows = np.hypot(self.row_norms, self.weakest_row * self.row_norms.max())
        signal = np.sqrt((np.abs(self.judged(measurement)) ** 2).reshape(-1, *rows.shape).mean(axis=0)) / rows
        typical = math.sqrt(np.mean(signal[usable & (self.row_norms >= np.median(self.row_norms[usable]))] ** 2))
        model_error = np.hypot(MODEL_ERROR * rows, self.left_out * self.row_norms.max())
        weights = divide(usable, np.hypot(measurement.noise, typical * model_error))
        weights = divide(weights, (weights * self.row_norms).max()).astype(np.float32)
        if isinstance(self.operator, FactorisedOperator):
            last = self._last_weighted
            if last is None or not np.array_equal(last[1].weights, weights):
                last = self._last_weighted = self.operator.weighted(weights[..., None]), WeightedBins(weights)
            return last
        diagonal = Diagonal(np.broadcast_to(weights[..., None], self.operator.output_shape))
        return Composition(self.operator, diagonal), WeightedBins(weights)

    def problem(self, measurement: Measurement) -> Problem:
        """Build the problem. λ follows the share of the data that is noise or that a quick fit misses, if larger.

        That fit pays the floor cost as the image will, since a floor hides much of the misfit of a wrong tracer.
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
