"""A Lissajous sequence of a field-free-point scanner."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.physics.grid import Grid

DEFAULT_PIXELS = 21


@dataclass(frozen=True)
class Sequence:
    """The field H(r, t) = G r + offset + A∘v(t), with v_a = cos(2π k_a t/T + ψ_a).

    Tuples are (x, y, z): ``amplitudes`` A ≥ 0 in tesla, ``harmonics`` k (0 where not driven), ``phases`` ψ in radians
    and the diagonal ``gradient`` G in T/m. ``cycle`` is T in seconds. If the drives couple, ``coupling`` holds the
    rows of the matrix C of `physics.drive`. Models take no coupling, since it is removed from the data.

    Operators work in *drive units* u = (r − centre)·|G|/A, in which the drive field of view is [−1, 1] on each
    driven axis. They do not depend on the offset, which only moves the centre, so it is not held here.
    """

    amplitudes: tuple[float, ...]
    harmonics: tuple[int, ...]
    phases: tuple[float, ...]
    gradient: tuple[float, ...]
    cycle: float
    coupling: tuple[complex, ...] = ()

    @property
    def axes(self) -> tuple[int, ...]:
        """The driven axes (0 is x) in array order: (1, 0) for a scan of y and x."""
        return tuple(axis for axis in (2, 1, 0) if self.amplitudes[axis] > 0)

    @property
    def edge_field(self) -> Array:
        """Static field (x, y, z) in tesla at u = 1; the field-free point is at u = −sign(G) v."""
        return np.sign(self.gradient) * np.array(self.amplitudes)

    def driven(self, values: tuple[float, ...] | Array) -> Array:
        """The entries of an (x, y, z) triple on the driven axes, in array order."""
        return np.asarray(values)[list(self.axes)]

    def per_axis(self, values: Array) -> Array:
        """The inverse of `driven`, with 0 on the other axes."""
        triple = np.zeros(3)
        triple[list(self.axes)] = values
        return triple

    def static_field(self, coordinates: list[Array]) -> Array:
        """Static field (points, 3) in tesla on the tensor grid of ``coordinates``, one array per driven axis."""
        mesh = np.meshgrid(*coordinates, indexing="ij")
        points = np.zeros((mesh[0].size, 3))
        points[:, self.axes] = np.stack([values.ravel() for values in mesh], axis=-1)
        return points * self.edge_field

    def centre(self, offset: Array) -> Array:
        """Centre (..., 3) in metres of the drive field of view under the offset field (..., 3) in tesla."""
        gradient = np.array(self.gradient)
        return np.divide(-offset, gradient, out=np.zeros(np.shape(offset)), where=gradient != 0) + 0.0

    def image_shape(self, sizes: str | tuple[int, ...]) -> tuple[int, ...]:
        """Pixels per driven axis in array order, from the setting ``grid``, which has x first."""
        count = len(self.axes)
        if isinstance(sizes, str):
            return (DEFAULT_PIXELS,) * count
        if len(sizes) == 3 and all(sizes[axis] == 1 for axis in range(3) if axis not in self.axes):
            sizes = tuple(sizes[axis] for axis in self.axes[::-1])
        if min(sizes) < 2:
            raise ChebMPIError("The grid needs at least 2 pixels along each driven axis.")
        if len(sizes) not in (1, count):
            raise ChebMPIError(f"The grid has {len(sizes)} sizes, but the scan has {count} driven axes.")
        return sizes[::-1] * (count // len(sizes))

    def grid(self, shape: tuple[int, ...], margin: tuple[int, ...] | int = 0) -> Grid:
        """``shape`` pixels across the drive field of view and ``margin`` beyond it, centred on the origin."""
        counts, extent = np.ones(3, int), np.zeros(3)
        axes = list(self.axes)
        counts[axes] = np.add(shape, np.multiply(2, margin))
        extent[axes] = 2 * np.abs(self.driven(self.amplitudes) / self.driven(self.gradient)) * counts[axes] / shape
        return Grid.from_extent(counts[::-1], extent[::-1], np.zeros(3))


def scaled_pixels(value: str | int, default: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """A border's width per axis: ``value``, or for "auto" what is as wide as ``default`` pixels of the default grid."""
    if isinstance(value, int):
        return (value,) * len(shape)
    return tuple(max(round(default * size / DEFAULT_PIXELS), 1) for size in shape)
