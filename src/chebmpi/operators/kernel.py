"""The space-variant kernel of one sequence and tracer."""

import math
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import require_memory
from chebmpi.physics.magnetisation import magnetisation_batches
from chebmpi.physics.particles import anisotropy_vectors, field_scale, size_classes
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings


@dataclass(frozen=True)
class Kernel:
    """The response of each receive channel to unit tracer, against the offset of the field-free point from it.

    Without ``derivative`` the response is the moment E; with it, the kernel of c̃, ∂ᵈE/∂v₁…∂v_d.
    ``channels`` are the axes (0 is x) of the receive coils. Positions and offsets are in drive units.
    """

    sequence: Sequence
    particles: ParticleSettings
    channels: tuple[int, ...]
    derivative: bool

    @property
    def drive(self) -> Array:
        """βA per driven axis: how many kernel widths fit in the drive's reach."""
        return field_scale(self.particles) * self.sequence.driven(self.sequence.amplitudes)

    @property
    def sharpness(self) -> Array:
        """`drive` of the cores that set the finest detail, which under a size spread are larger than the median."""
        return self.drive * math.exp(1.5 * self.particles.size_spread)

    @property
    def size_classes(self) -> list[tuple[float, "Kernel"]]:
        """This kernel as a weighted sum of kernels of one core size."""
        classes = size_classes(self.particles, len(self.sequence.axes))
        return [(share, replace(self, particles=particles)) for share, particles in classes]

    def anisotropy(self, positions: list[Array]) -> Array:
        """√α·n (points, 3) on the tensor grid of ``positions``."""
        return anisotropy_vectors(self.particles, self.sequence, self.sequence.static_field(positions))

    def values(self, anisotropy: Array, offsets: list[Array], shifts: Array | None = None) -> Array:
        """Kernels (points, channels, *offsets) for ``anisotropy`` (points, 3), with static fields ``shifts`` (T)."""
        shape = (len(anisotropy), len(self.channels), *map(len, offsets))
        require_memory(4 * math.prod(shape), f"A table of {len(anisotropy)} kernels")
        beta, sequence = field_scale(self.particles), self.sequence
        if self.particles.size_spread:
            total = np.zeros(shape, np.float32)
            for share, part in self.size_classes:  # α grows with the volume, as β does.
                total += share * part.values(
                    anisotropy * math.sqrt(field_scale(part.particles) / beta), offsets, shifts
                )
            return total
        fields = [
            -beta * edge * offset for edge, offset in zip(sequence.driven(sequence.edge_field), offsets, strict=True)
        ]
        result = np.empty(shape, np.float32)
        for batch, values in magnetisation_batches(
            sequence.axes, fields, anisotropy, self.channels, None if shifts is None else beta * shifts, self.derivative
        ):
            result[batch] = values
        if self.derivative:
            result *= self.drive.prod()
        return result

    def matrix(self, inputs: list[Array], outputs: list[Array], at_particle: bool) -> Array:
        """The exact matrix (channels × outputs, inputs) from tracer on one tensor grid to the response on another."""
        if at_particle:
            columns = self.values(self.anisotropy(inputs), outputs, self.sequence.static_field(inputs))
            return columns.reshape(len(columns), -1).T
        rows = self.values(self.anisotropy(outputs), [-axis for axis in inputs], -self.sequence.static_field(outputs))
        return rows.swapaxes(0, 1).reshape(len(self.channels) * len(rows), -1)
