"""What every method is: a model of the scanner, built once, and a linear problem for each measurement."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.operators.base import Operator
from chebmpi.operators.basis import KernelBasis
from chebmpi.physics.grid import Grid
from chebmpi.settings import SolverSettings
from chebmpi.signal.chain import Measurement, ReceiveChain
from chebmpi.solvers.solve import Penalties


@dataclass(frozen=True)
class LambdaRule:
    """λ = ``factor``·misfit² within ``limits``, where the misfit is ``noise`` over the norm of an image's own data.

    The model's own error, ``least_misfit``, is the floor of the misfit.
    """

    factor: float
    limits: tuple[float, float]
    noise: float
    least_misfit: float = 0.0

    def __call__(self, norms: Array) -> Array:
        """λ (B,) for the norms (B,) of the data."""
        misfits = np.maximum(divide(self.noise, norms), self.least_misfit)
        return np.clip(self.factor * misfits**2, *self.limits)


@dataclass(frozen=True, eq=False)
class Problem:
    """Find c with ``operator`` c ≈ ``data``(moments), where moments are complex (B, channels, bins).

    ``rule`` gives the method's own λ. Its own floor penalty is ``floor_per_lambda`` times that, plus ``floor``.
    ``start`` (1, *unknowns) is a guess for the mean of the frames.
    """

    operator: Operator
    data: Callable[[Array], Array]
    rule: LambdaRule
    start: Array | None = None
    floor_per_lambda: float = 0.0
    floor: float = 0.0

    def penalties(self, norms: Array, settings: SolverSettings) -> Penalties:
        """For data of these ``norms`` (B,): what ``settings`` say, and the method's own choice where that is "auto"."""
        own = self.rule(norms)
        lambdas = own if settings.lambda_ == "auto" else np.full(len(own), settings.lambda_)
        ridges = own if settings.ridge == "auto" else np.full(len(own), settings.ridge)
        # Without enough of a ridge beside it, the floor penalty would break the image into spikes.
        floors = (self.floor_per_lambda * own + self.floor) * np.minimum(lambdas / own, 1)
        if settings.floor_penalty != "auto":
            floors = np.full(len(own), settings.floor_penalty)
        return Penalties(lambdas, ridges, floors)


class Model(ABC):
    """Unknowns lie on ``grid``, about the centre of a patch, and on ``margin`` more pixels per driven axis."""

    grid: Grid
    margin: tuple[int, ...]
    basis: KernelBasis | None = None
    notes: tuple[str, ...] = ()
    #: A measured model holds the receive chain too. It then gives what the spectra must be divided by to match it,
    #: and knows its scale only if it knows its sample.
    chain: ReceiveChain | None = None
    has_scale = True

    @abstractmethod
    def problem(self, measurement: Measurement) -> Problem:
        """Weight the model by the noise of ``measurement``."""


def crop(unknowns: Array, margin: tuple[int, ...], grid: Grid) -> Array:
    """(B, *unknowns) to (B, z, y, x) without the margin."""
    inner = (slice(width, size - width) for width, size in zip(margin, unknowns.shape[1:], strict=True))
    return unknowns[(slice(None), *inner)].reshape(-1, *grid.shape)
