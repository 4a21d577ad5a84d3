"""The equilibrium magnetisation of particles with uniaxial anisotropy, and its mixed derivative.

The mean moment of a particle, as a share of saturation, is the mean of the unit vector m over the sphere:

    E(ξ) = ∇_ξ log Z,    Z = ∫ exp(ξ·m + (a·m)²) dm,    ξ = βH,    a = √α·n

H is the field in tesla and n the easy axis; `physics.particles` gives β and α. With a = 0 this is the Langevin model.
On a tensor grid of fields exp(ξ·m) is a product of one factor per axis, so quadrature over the sphere becomes two
matrix products. Derivatives in ξ are cumulants of m, so they need no finite differences.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache, lru_cache

import numpy as np

from chebmpi.common.arrays import Array, batches
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import report, require_memory
from chebmpi.common.threads import in_parallel

# Each factor is scaled by its own maximum; their product must stay above the smallest float, exp(−708).
_MAX_EXPONENT_LOSS = 650
#: Fewer leave the products with the quadrature too thin, and more leave the cache.
_BATCH_VALUES = 6e5

#: A model of the tracer: the field (..., 3) in tesla to the mean moment (..., 3) as a share of saturation.
Magnetisation = Callable[[Array], Array]


def langevin_ratio(sizes: Array) -> Array:
    """Return L(x)/x for the field ``sizes`` x = |ξ|, where L(x) = coth x − 1/x is the Langevin function.

    Without anisotropy, E is this ratio times ξ.
    """
    # Near zero the difference cancels, so its series stands in.
    large = np.maximum(sizes, 0.1)
    return np.where(sizes < 0.1, 1 / 3 - sizes**2 / 45, (1 / np.tanh(large) - 1 / large) / large)


@lru_cache(maxsize=64)
def _sphere(degree: int) -> tuple[Array, Array]:
    """Return a quadrature of the sphere that is exact up to this ``degree`` of spherical harmonics.

    The nodes are (3, rings, nodes per ring), with the polar component first. The weights are (rings,).
    """
    polar, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    angle = 2 * np.pi * (np.arange(degree) + 0.5) / degree
    radius = np.sqrt(1 - polar**2)[:, None]
    return np.stack(np.broadcast_arrays(polar[:, None], radius * np.cos(angle), radius * np.sin(angle))), weights


def _subsets(axes: tuple[int, ...]) -> list[tuple[int, ...]]:
    """List all subsets of ``axes`` by rising size, the empty one first."""
    return [subset for size in range(len(axes) + 1) for subset in itertools.combinations(axes, size)]


def _mixed_derivative(moment: Callable[[tuple[int, ...]], Array], component: int, over: tuple[int, ...]) -> Array:
    """Return E[``component``], differentiated in ξ once along each axis in ``over``.

    That is the joint cumulant of these components of m. It follows from their moments by Leibniz's rule on ⟨m_j⟩·Z =
    ∂_j Z.
    """
    cumulants: dict[tuple[int, ...], Array] = {}
    for subset in _subsets(over):
        value = moment(tuple(sorted((component, *subset))))
        for taken in _subsets(subset)[1:]:
            value = value - moment(taken) * cumulants[tuple(axis for axis in subset if axis not in taken)]
        cumulants[subset] = value
    return cumulants[over]


class FieldTooStrongError(ChebMPIError):
    """The field is too strong for the quadrature. A caller that knows the cause may replace the message."""


class _Quadrature:
    """Integrates over the direction m, for one tensor grid of ``fields`` ξ.

    Components are numbered in the order of the grid's axes. ``sharpness`` bounds how fast the exponent varies over the
    sphere, and sets the number of nodes.
    """

    def __init__(self, fields: list[Array], sharpness: float, rough: bool) -> None:
        # Spherical harmonics of exp(s cos γ) fall as exp(−l²/2s); these degrees leave about 1e-6 and 1e-11.
        half = 2.5 * math.sqrt(sharpness) + 4 if rough else 3.5 * math.sqrt(sharpness) + 7
        self.nodes, self.ring_weights = _sphere(2 * math.ceil(half))
        self._taken_out = sum(np.ix_(*map(np.abs, fields)))
        self.shape = tuple(map(len, fields))
        size = self.nodes[0].size * math.prod(self.shape[1:]) + 3 * self.nodes.shape[1] * self.shape[0]
        require_memory(8 * size, "The table of the magnetisation")
        self.polar = np.exp(np.outer(fields[0], self.nodes[0, :, 0]) - np.abs(fields[0])[:, None])
        self.rest = np.ones((*self.nodes.shape[1:], 1))
        for component, values in enumerate(fields[1:], start=1):
            factor = np.exp(self.nodes[component, :, :, None] * values - np.abs(values))
            self.rest = (self.rest[..., None] * factor[:, :, None, :]).reshape(*self.nodes.shape[1:], -1)

    def _weights(self, shifts: Array, anisotropy: Array) -> Array:
        nodes = self.nodes.transpose(1, 0, 2)
        exponent = anisotropy @ nodes
        exponent *= exponent
        exponent += shifts @ nodes
        exponent -= exponent.max(axis=0).max(axis=1, keepdims=True)
        exponent = np.exp(exponent, out=exponent)
        return np.multiply(exponent, self.ring_weights[:, None, None], out=exponent)

    def log_partition(self, shifts: Array, anisotropy: Array) -> Array:
        """Return log Z as (first axis, particles, *other axes), up to a constant for each particle."""
        values = self.polar @ (self._weights(shifts, anisotropy) @ self.rest).reshape(len(self.ring_weights), -1)
        values = np.log(values, out=values).reshape(self.shape[0], -1, *self.shape[1:])
        values += np.expand_dims(self._taken_out, 1)
        return values

    def moments(self, shifts: Array, anisotropy: Array) -> Callable[[tuple[int, ...]], Array]:
        """Return a function from a tuple of components to ⟨Π m_j⟩, as (first axis, particles × other axes)."""
        weights = self._weights(shifts, anisotropy)

        @cache
        def around_rings(components: tuple[int, ...]) -> Array:
            factor = np.prod(self.nodes[list(components)], axis=0)[:, None, :]
            return ((weights * factor) @ self.rest).reshape(len(weights), -1)

        def integral(components: tuple[int, ...]) -> Array:
            polar = self.polar * self.nodes[0, :, 0] ** components.count(0)
            return polar @ around_rings(tuple(component for component in components if component))

        inverse = 1 / integral(())
        return cache(lambda components: integral(components) * inverse)


def _quadrature_for(fields: list[Array], anisotropy: Array, shifts: Array, rough: bool = False) -> _Quadrature:
    reach = [float(np.abs(values).max()) for values in fields]
    shift = float(np.linalg.norm(shifts, axis=1).max(initial=0))
    alpha = float((anisotropy**2).sum(axis=1).max(initial=0))
    if sum(reach) - math.hypot(*reach) + 2 * min(shift + alpha / 2, math.hypot(*reach)) > _MAX_EXPONENT_LOSS:
        raise FieldTooStrongError(
            "The field is too strong to compute the magnetisation of these particles (βH = "
            f"{math.hypot(*reach) + shift:.0f}). Check the core diameter, and that the drive amplitudes are in tesla."
        )
    return _Quadrature(fields, math.hypot(*reach) + shift + 3 * alpha, rough)


def potential_batches(
    axes: tuple[int, ...], fields: list[Array], anisotropy: Array, shifts: Array, use: Callable[[slice, Array], None]
) -> None:
    """Call ``use`` with each slice of the particles and their log Z, as (first axis, particles, *other axes).

    The other arguments are those of `magnetisation_batches`. E is the gradient of log Z in ξ, so this one integral
    serves all channels. The calls may come from several threads at once.
    """
    order = [*axes, *(axis for axis in range(3) if axis not in axes)]
    quadrature = _quadrature_for(fields, anisotropy, shifts, rough=True)

    def integrate(batch: slice) -> int:
        use(batch, quadrature.log_partition(shifts[batch][:, order], anisotropy[batch][:, order]))
        return batch.stop

    size = _BATCH_VALUES / max(math.prod(quadrature.shape), quadrature.nodes[0].size)
    for done in in_parallel(integrate, batches(len(anisotropy), size)):
        report("Magnetisation", done, len(anisotropy))


def magnetisation_batches(
    axes: tuple[int, ...],
    fields: list[Array],
    anisotropy: Array,
    channels: tuple[int, ...],
    shifts: Array | None = None,
    derivative: bool = False,
) -> Iterator[tuple[slice, Array]]:
    """Yield a slice of the particles and their mean moment E, as (particles, channels, *grid).

    The dimensionless field ξ is ``shifts`` (particles, 3) plus the tensor grid of ``fields``, which holds one array for
    each of ``axes`` (0 is x). ``anisotropy`` is √α·n as (particles, 3), and ``channels`` are the components of E to
    compute. With ``derivative``, the values are ∂ᵈE/∂ξ₁…∂ξ_d, differentiated once along each of ``axes``.
    """
    order = [*axes, *(axis for axis in range(3) if axis not in axes)]
    shifts = np.zeros(anisotropy.shape) if shifts is None else shifts
    quadrature = _quadrature_for(fields, anisotropy, shifts)
    over = tuple(range(len(axes))) if derivative else ()
    size = math.prod(quadrature.shape)
    require_memory(8 * size * (40 if derivative else 10), "The kernel")

    def integrate(batch: slice) -> tuple[slice, Array]:
        moment = quadrature.moments(shifts[batch][:, order], anisotropy[batch][:, order])
        values = np.stack([_mixed_derivative(moment, order.index(channel), over) for channel in channels])
        values = values.reshape(len(channels), quadrature.shape[0], -1, *quadrature.shape[1:])
        return batch, np.moveaxis(values, 2, 0)

    parts = batches(len(anisotropy), _BATCH_VALUES / max(size, quadrature.nodes[0].size))
    for batch, values in in_parallel(integrate, parts):
        report("Magnetisation", batch.start, len(anisotropy))
        yield batch, values
