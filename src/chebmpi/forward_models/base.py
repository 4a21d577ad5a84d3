"""The interface of every method: a forward model that is built once, and a linear problem for each measurement."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notices
from chebmpi.operators.base import Operator
from chebmpi.operators.basis import KernelBasis
from chebmpi.operators.factorisation import factorised
from chebmpi.physics.grid import Grid
from chebmpi.settings import SolverSettings
from chebmpi.signal.chain import Measurement, ReceiveChain
from chebmpi.solvers.floor import FloorCost
from chebmpi.solvers.solve import Penalties

#: On a volume's convolutions an iteration is dear, so FISTA stops short of convergence.
VOLUME_STOPPING = {"fista": (45, 1e-4)}


@dataclass(frozen=True)
class LambdaRule:
    """Chooses the regularisation parameter λ from the norm ‖y‖ of an image's own data.

        λ = factor·max(noise/‖y‖, least_misfit)²,    clipped to limits

    ``noise`` is the norm of the noise in y, and ``least_misfit`` is the relative error of the model itself.
    """

    factor: float
    limits: tuple[float, float]
    noise: float
    least_misfit: float = 0.0

    def __call__(self, norms: Array) -> Array:
        """Return λ (B,) for the ``norms`` (B,) of the data."""
        misfits = np.maximum(divide(self.noise, norms), self.least_misfit)
        return np.clip(self.factor * misfits**2, *self.limits)


@dataclass(frozen=True, eq=False)
class Problem:
    """The linear problem K c ≈ y of one measurement, where K is the ``operator``.

    ``data`` takes complex moments (B, channels, bins) to the real y. ``rule`` gives the method's own λ, and
    ``floor_cost`` its own floor penalty, if it has one. ``start`` (1, *unknowns) is a guess for the mean of the frames.
    ``stopping`` gives, by solver, an iteration limit and a tolerance where the solver's own do not suit.
    """

    operator: Operator
    data: Callable[[Array], Array]
    rule: LambdaRule
    start: Array | None = None
    floor_cost: FloorCost | None = None
    stopping: dict[str, tuple[int, float]] | None = None

    def factorised(self) -> "Problem":
        """Return this problem with the SVD of its operator, if that is affordable. Each image then costs far less."""
        operator = factorised(self.operator)
        return self if operator is self.operator else replace(self, operator=operator, start=None)

    def penalties(self, norms: Array, settings: SolverSettings) -> Penalties:
        """Return the weights for data of these ``norms`` (B,): those in ``settings``, or for "auto" the method's."""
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
    """Turns a solver's unknowns into an image on ``grid``.

    The unknowns cover the grid and a ``margin`` along each axis, with ``parts`` of them to a voxel. Several tracers lie
    on one more axis in front, and each has its factor among the ``scales``. The field of view of a turning line
    ``is_round``: the corners of its grid lie outside it.
    """

    grid: Grid
    margin: tuple[int, ...]
    parts: tuple[int, ...] = ()
    scales: tuple[float, ...] = ()
    is_round: bool = False

    @property
    def tracers(self) -> tuple[int, ...]:
        """The shape of the tracer axis: (count,) for several tracers, and () for one."""
        return (len(self.scales),) if self.scales else ()

    def inside(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """Return the index that cuts the margin off unknowns of ``shape``."""
        margin = (0,) * (len(shape) - len(self.margin)) + self.margin
        return tuple(slice(width, size - width) for width, size in zip(margin, shape, strict=True))

    def __call__(self, unknowns: Array) -> Array:
        """Crop the margin and sum the parts of each voxel: (B, *unknowns) to (B, *tracers, z, y, x)."""
        values = unknowns[:, *self.inside(unknowns.shape[1:])]
        for axis, parts in enumerate(self.parts, start=-len(self.parts)):
            values = np.add.reduceat(values, np.arange(0, values.shape[axis], parts), axis) if parts > 1 else values
        values = values.reshape(-1, *self.tracers, *self.grid.shape)
        return values * np.array(self.scales, values.dtype)[:, None, None, None] if self.scales else values


class Model(ABC):
    """A forward model of scanner and tracer, from which each measurement gets its `Problem`.

    The grid of ``readout`` lies about the centre of one patch, or covers all patches if the model ``joins_patches``.
    """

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
        """Build the linear problem for ``measurement``, with the model weighted by its noise."""
