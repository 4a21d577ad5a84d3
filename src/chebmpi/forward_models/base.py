"""What every method is: a model of the scanner, built once, and a linear problem for each measurement."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notices
from chebmpi.operators.base import Operator
from chebmpi.operators.basis import KernelBasis
from chebmpi.physics.grid import Grid
from chebmpi.settings import SolverSettings
from chebmpi.signal.chain import Measurement, ReceiveChain
from chebmpi.solvers.floor import FloorCost
from chebmpi.solvers.solve import Penalties

#: On a volume's convolutions an iteration is dear, so FISTA stops short of convergence.
VOLUME_STOPPING = (45, 1e-4)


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

    ``rule`` gives the method's own λ. ``floor_cost`` is its own floor penalty, if it has one.
    ``start`` (1, *unknowns) is a guess for the mean of the frames. ``stopping`` is the most iterations and the
    tolerance for FISTA, where the solver's own do not suit.
    """

    operator: Operator
    data: Callable[[Array], Array]
    rule: LambdaRule
    start: Array | None = None
    floor_cost: FloorCost | None = None
    stopping: tuple[int, float] | None = None

    def penalties(self, norms: Array, settings: SolverSettings) -> Penalties:
        """For data of these ``norms`` (B,): what ``settings`` say, and the method's own choice where that is "auto"."""
        own = self.rule(norms)
        lambdas = own if settings.lambda_ == "auto" else np.full(len(own), settings.lambda_)
        ridges = own if settings.ridge == "auto" else np.full(len(own), settings.ridge)
        if settings.floor_penalty != "auto":
            return Penalties(lambdas, ridges, np.full(len(own), settings.floor_penalty))
        if self.floor_cost is None:
            return Penalties(lambdas, ridges, np.zeros(len(own)))
        # The cost answers the ridge in use. Whoever asks for a larger one wants a smoother image, not an emptier one.
        floors = np.minimum(lambdas if settings.regulariser == "tikhonov" else ridges, own)
        return Penalties(lambdas, ridges, floors, self.floor_cost)


@dataclass(frozen=True)
class Readout:
    """The unknowns cover ``grid`` and a ``margin`` along each of their axes, with ``parts`` of them to a voxel.

    Several tracers lie on one more axis in front, and each has its factor among the ``scales``. The view of a
    turning line ``is_round``: the corners of its grid lie outside it.
    """

    grid: Grid
    margin: tuple[int, ...]
    parts: tuple[int, ...] = ()
    scales: tuple[float, ...] = ()
    is_round: bool = False

    @property
    def tracers(self) -> tuple[int, ...]:
        """The shape of the axis of the tracers, which one tracer lacks."""
        return (len(self.scales),) if self.scales else ()

    def inside(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """The index that takes the margin off unknowns of ``shape``."""
        margin = (0,) * (len(shape) - len(self.margin)) + self.margin
        return tuple(slice(width, size - width) for width, size in zip(margin, shape, strict=True))

    def __call__(self, unknowns: Array) -> Array:
        """(B, *unknowns) to (B, *tracers, z, y, x)."""
        values = unknowns[:, *self.inside(unknowns.shape[1:])]
        for axis, parts in enumerate(self.parts, start=-len(self.parts)):
            values = np.add.reduceat(values, np.arange(0, values.shape[axis], parts), axis) if parts > 1 else values
        values = values.reshape(-1, *self.tracers, *self.grid.shape)
        return values * np.array(self.scales, values.dtype)[:, None, None, None] if self.scales else values


class Model(ABC):
    """The grid of ``readout`` lies about the centre of one patch, or covers all if the model ``joins_patches``."""

    readout: Readout
    joins_patches = False
    basis: KernelBasis | None = None
    notes: Notices = ()
    #: A measured model holds the receive chain too. It then gives what the spectra must be divided by to match it,
    #: and knows its scale only if it knows its sample.
    chain: ReceiveChain | None = None
    has_scale = True
    #: The share of the signal by which a learned model may be off.
    error = 0.0
    #: The names of several tracers.
    contrasts: tuple[str, ...] = ()

    @abstractmethod
    def problem(self, measurement: Measurement) -> Problem:
        """Weight the model by the noise of ``measurement``."""
