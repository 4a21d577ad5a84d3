"""The space-variant kernel of one sequence and tracer."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import require_memory
from chebmpi.physics.magnetisation import Magnetisation, langevin_ratio, magnetisation_batches
from chebmpi.physics.particles import anisotropy_vectors, field_scale, size_classes
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings

#: Of a difference, in drive amplitudes: far below the width of a kernel, and far above rounding.
_STEP = 4e-3


@dataclass(frozen=True)
class Kernel:
    """The response of each receive channel to unit tracer, against the offset of the field-free point from it.

    Positions and offsets are in drive units. For tracer at u and the field-free point at u + s, the field is H =
    −sign(G)·A∘s. The response is the mean moment E(βH) as a share of saturation, or with ``derivative`` the kernel of
    c̃, ∂ᵈE/∂v₁…∂v_d. It depends on u only through the anisotropy.

    ``channels`` are the axes (0 is x) of the receive coils. A ``magnetisation`` replaces the equilibrium model, and the
    ``particles`` then only set how finely it is sampled.
    """

    sequence: Sequence
    particles: ParticleSettings
    channels: tuple[int, ...]
    derivative: bool
    magnetisation: Magnetisation | None = None

    @property
    def drive(self) -> Array:
        """The dimensionless drive amplitude βA per driven axis. The larger it is, the sharper the kernel."""
        return field_scale(self.particles) * self.sequence.driven(self.sequence.amplitudes)

    @property
    def sharpness(self) -> Array:
        """The βA of the cores that set the finest detail. Under a size spread they are larger than the median."""
        return self.drive * math.exp(1.5 * self.particles.size_spread)

    @property
    def size_classes(self) -> list[tuple[float, "Kernel"]]:
        """Pairs of a share and a kernel of one core size, whose weighted sum is this kernel."""
        classes = size_classes(self.particles, len(self.sequence.axes))
        return [(share, replace(self, particles=particles)) for share, particles in classes]

    def anisotropy(self, positions: list[Array]) -> Array:
        """Return √α·n (points, 3) on the tensor grid of ``positions`` in drive units."""
        return anisotropy_vectors(self.particles, self.sequence, self.sequence.static_field(positions))

    def values(self, anisotropy: Array, offsets: list[Array], shifts: Array | None = None) -> Array:
        """Return the kernels (points, channels, *offsets) of particles with the ``anisotropy`` √α·n (points, 3).

        ``offsets`` s is a tensor grid in drive units, and the field is H = ``shifts`` − sign(G)·A∘s, with ``shifts``
        (points, 3) in tesla. If those are the particles' static fields, s is the position of the field-free point.
        """
        shape = (len(anisotropy), len(self.channels), *map(len, offsets))
        require_memory(4 * math.prod(shape), f"A table of {len(anisotropy)} kernels")
        edges = self.sequence.driven(self.sequence.edge_field)
        tones = [-edge * offset for edge, offset in zip(edges, offsets, strict=True)]
        shifts = np.zeros(anisotropy.shape) if shifts is None else shifts
        if self.magnetisation or not (self.derivative or anisotropy.any()):
            return self._differences(tones, shifts) if self.derivative else self._pointwise(tones, shifts)
        total = np.zeros(shape, np.float32)
        for share, part in self.size_classes:  # α grows with the volume, as β does.
            growth = math.sqrt(field_scale(part.particles) / field_scale(self.particles))
            total += share * part._by_quadrature(anisotropy * growth, tones, shifts).reshape(shape)
        return total

    def _by_quadrature(self, anisotropy: Array, tones: list[Array], shifts: Array) -> Array:
        """Compute the kernel of one core size by quadrature over the sphere.

        Tones that share an axis are neighbours, so summing their fields keeps the order of the values.
        """
        beta, along = field_scale(self.particles), self.sequence.driven(self.sequence.tone_axes).tolist()
        axes = tuple(dict.fromkeys(along))
        shared = ([tone for tone, own in zip(tones, along, strict=True) if own == axis] for axis in axes)
        fields = [beta * reduce(np.add.outer, parts).ravel() for parts in shared]
        result = np.empty((len(anisotropy), len(self.channels), *map(len, fields)), np.float32)
        for batch, values in magnetisation_batches(
            axes, fields, anisotropy, self.channels, beta * shifts, self.derivative
        ):
            result[batch] = values
        if self.derivative:
            result *= self.drive.prod()
        return result

    def _pointwise(self, tones: list[Array], shifts: Array, precision: type = np.float32) -> Array:
        """Evaluate a moment that depends on the field alone: the user's model, or Langevin's in closed form."""
        field = [part.astype(precision).reshape(-1, *[1] * len(tones)) for part in shifts.T]
        for axis, tone in zip(self.sequence.driven(self.sequence.tone_axes), np.ix_(*tones), strict=True):
            field[axis] = field[axis] + tone.astype(precision)
        if self.magnetisation:
            moments = self.magnetisation(np.stack(np.broadcast_arrays(*field), axis=-1, dtype=float))
            return np.moveaxis(moments[..., list(self.channels)], -1, 1).astype(precision)
        size = np.sqrt(field[0] ** 2 + field[1] ** 2 + field[2] ** 2)
        scales = [(share, field_scale(part.particles)) for share, part in self.size_classes]
        ratio = reduce(np.add, (share * beta * langevin_ratio(beta * size) for share, beta in scales))
        return np.stack([ratio * field[channel] for channel in self.channels], axis=1)

    def _differences(self, tones: list[Array], shifts: Array) -> Array:
        """Approximate ∂ᵈE/∂v₁…∂v_d of the user's model by central differences."""
        steps, total = _STEP * self.sequence.driven(self.sequence.amplitudes), np.zeros(())
        for signs in itertools.product((1, -1), repeat=len(tones)):
            moved = [tone + sign * step for tone, sign, step in zip(tones, signs, steps, strict=True)]
            total = total + math.prod(signs) * self._pointwise(moved, shifts, float)
        return (total / (2 * _STEP) ** len(tones)).astype(np.float32)

    def matrix(self, inputs: list[Array], outputs: list[Array], at_particle: bool) -> Array:
        """Return the exact matrix (channels × outputs, inputs) between two tensor grids in drive units.

        It takes tracer at ``inputs`` to the response with the field-free point at ``outputs``. The anisotropy is that
        at the tracer if ``at_particle``, and otherwise that at the field-free point.
        """
        if at_particle:
            columns = self.values(self.anisotropy(inputs), outputs, self.sequence.static_field(inputs))
            return columns.reshape(len(columns), -1).T
        rows = self.values(self.anisotropy(outputs), [-axis for axis in inputs], -self.sequence.static_field(outputs))
        return rows.swapaxes(0, 1).reshape(len(self.channels) * len(rows), -1)
