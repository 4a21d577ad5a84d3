"""The equilibrium magnetisation with uniaxial anisotropy, and its mixed derivative.

E(ξ) is the mean of the unit vector m under the weight exp(ξ·m + (a·m)²), with ξ = βH and a = √α·n; a = 0 is the
Langevin model. On a tensor grid of fields exp(ξ·m) is a product of one factor per axis, so quadrature over the sphere
becomes two matrix products. Derivatives in ξ are cumulants of m, so they need no finite differences.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache, lru_cache

import numpy as np

from chebmpi.common.arrays import Array, batches
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import report, require_memory

# Each factor is scaled by its own maximum; their product must stay above the smallest float, exp(−708).
_MAX_EXPONENT_LOSS = 650
_BATCH_VALUES = 3e5

#: A model of the tracer: the field (..., 3) in tesla to the mean moment (..., 3) as a share of saturation.
Magnetisation = Callable[[Array], Array]


def langevin_ratio(sizes: Array) -> Array:
    """L(|ξ|)/|ξ| with L(x) = coth x − 1/x, for the ``sizes`` |ξ|. Without anisotropy, E is this times ξ."""
    # Near zero the difference cancels, so its series stands in.
    large = np.maximum(sizes, 0.1)
    return np.where(sizes < 0.1, 1 / 3 - sizes**2 / 45, (1 / np.tanh(large) - 1 / large) / large)


@lru_cache(maxsize=16)
def _sphere(degree: int) -> tuple[Array, Array]:
    """Nodes (3, rings, per ring), polar component first, and weights (rings,) exact to this harmonic degree."""
    polar, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    angle = 2 * np.pi * (np.arange(degree) + 0.5) / degree
    radius = np.sqrt(1 - polar**2)[:, None]
    return np.stack(np.broadcast_arrays(polar[:, None], radius * np.cos(angle), radius * np.sin(angle))), weights


def _mixed_derivative(moment: Callable[[tuple[int, ...]], Array], component: int, over: tuple[int, ...]) -> Array:
    """The joint cumulant of m[component] and m[over], by Leibniz's rule on ⟨m_j⟩·Z = ∂_j Z."""

    @cache
    def cumulant(subset: tuple[int, ...]) -> Array:
        value = moment(tuple(sorted((component, *subset))))
        for size in range(1, len(subset) + 1):
            for taken in itertools.combinations(subset, size):
                value = value - moment(taken) * cumulant(tuple(axis for axis in subset if axis not in taken))
        return value

    result = cumulant(over)
    cumulant.cache_clear()  # The closure refers to itself, so its arrays would wait for the garbage collector.
    return result


class FieldTooStrongError(ChebMPIError):
    """The field exceeds what the quadrature can sum. Callers may know better than it what made the field so strong."""


class _Quadrature:
    """Moments of m on one tensor grid of fields. Components are numbered in the order of the grid's axes."""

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
        exponent = shifts @ nodes + (anisotropy @ nodes) ** 2
        return np.exp(exponent - exponent.max(axis=(0, 2), keepdims=True)) * self.ring_weights[:, None, None]

    def log_partition(self, shifts: Array, anisotropy: Array) -> Array:
        """log Z as (first axis, particles, *other axes), up to a constant for each particle."""
        values = self.polar @ (self._weights(shifts, anisotropy) @ self.rest).reshape(len(self.ring_weights), -1)
        values = np.log(values, out=values).reshape(self.shape[0], -1, *self.shape[1:])
        values += np.expand_dims(self._taken_out, 1)
        return values

    def moments(self, shifts: Array, anisotropy: Array) -> Callable[[tuple[int, ...]], Array]:
        """A function from components to ⟨Π m_component⟩, shaped (first axis, particles, other axes)."""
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
            f"The field is too strong for these particles (βH = {math.hypot(*reach) + shift:.0f}). "
            "Check the core diameter, and that the drive amplitudes are in tesla."
        )
    return _Quadrature(fields, math.hypot(*reach) + shift + 3 * alpha, rough)


def potential_batches(
    axes: tuple[int, ...], fields: list[Array], anisotropy: Array, shifts: Array
) -> Iterator[tuple[slice, Array]]:
    """Yield (particles, log Z), the latter as (first axis, particles, *other axes); see `magnetisation_batches`.

    E is the gradient of log Z in ξ, so this one integral serves all channels.
    """
    order = [*axes, *(axis for axis in range(3) if axis not in axes)]
    quadrature = _quadrature_for(fields, anisotropy, shifts, rough=True)
    for batch in batches(len(anisotropy), _BATCH_VALUES / max(math.prod(quadrature.shape), quadrature.nodes[0].size)):
        report("Magnetisation", batch.start, len(anisotropy))
        yield batch, quadrature.log_partition(shifts[batch][:, order], anisotropy[batch][:, order])


def magnetisation_batches(
    axes: tuple[int, ...],
    fields: list[Array],
    anisotropy: Array,
    channels: tuple[int, ...],
    shifts: Array | None = None,
    derivative: bool = False,
) -> Iterator[tuple[slice, Array]]:
    """Yield (particles, values), values being E as (particles, channels, *grid) for a batch of particles.

    The dimensionless field is ``shifts`` (particles, 3) plus the tensor grid of ``fields``, one array for each of
    ``axes`` (0 is x). ``anisotropy`` is √α·n as (particles, 3), and ``channels`` are the components of E wanted.
    With ``derivative``, E is differentiated once along each of ``axes``.
    """
    order = [*axes, *(axis for axis in range(3) if axis not in axes)]
    shifts = np.zeros(anisotropy.shape) if shifts is None else shifts
    quadrature = _quadrature_for(fields, anisotropy, shifts)
    over = tuple(range(len(axes))) if derivative else ()
    size = math.prod(quadrature.shape)
    require_memory(8 * size * (40 if derivative else 10), "The kernel")
    for batch in batches(len(anisotropy), _BATCH_VALUES / max(size, quadrature.nodes[0].size)):
        report("Magnetisation", batch.start, len(anisotropy))
        moment = quadrature.moments(shifts[batch][:, order], anisotropy[batch][:, order])
        values = np.stack([_mixed_derivative(moment, order.index(channel), over) for channel in channels])
        values = values.reshape(len(channels), quadrature.shape[0], -1, *quadrature.shape[1:])
        yield batch, np.moveaxis(values, 2, 0)
