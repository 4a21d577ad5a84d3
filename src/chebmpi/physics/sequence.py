"""One period of a sequence: the tones of the drive, and the gradient that they meet."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.physics.grid import AXIS_NAMES, Grid

DEFAULT_PIXELS = 21
#: The static field in tesla at the corner of the view of the usual Lissajous scan, of 12 mT on two axes.
USUAL_CORNER_FIELD = 0.017


@dataclass(frozen=True)
class Sequence:
    """The field H(r, t) = G r + offset + A∘v(t), with v_a = cos(2π k_a t/T + ψ_a).

    Tuples are (x, y, z): ``amplitudes`` A ≥ 0 in tesla, ``harmonics`` k (0 where not driven), ``phases`` ψ in radians
    and the diagonal ``gradient`` G in T/m. ``cycle`` is T in seconds. If the drives couple, ``coupling`` holds the
    rows of the matrix C of `physics.drive`. Models take no coupling, since it is removed from the data.

    A sine of the drive is a *tone*. With several tones on one axis, the tuples have one entry for each tone instead,
    and ``tone_axes`` gives its axis (0 is x). Where the gradient is not diagonal, or changes from period to period,
    ``gradient`` is its strength along each tone, and `Periods` holds the matrices. A fluid's anisotropy is stated
    at the static field ``corner_field`` in tesla, which unless it is given is the norm of the amplitudes.

    Operators work in *drive units* u = (r − centre)·|G|/A, in which the drive field of view is [−1, 1] on each
    driven axis. They do not depend on the offset, which only moves the centre, so it is not held here.
    """

    amplitudes: tuple[float, ...]
    harmonics: tuple[int, ...]
    phases: tuple[float, ...]
    gradient: tuple[float, ...]
    cycle: float
    coupling: tuple[complex, ...] = ()
    tone_axes: tuple[int, ...] = (0, 1, 2)
    corner_field: float | None = None

    @property
    def axes(self) -> tuple[int, ...]:
        """The driven axes (0 is x) in array order: (1, 0) for a scan of y and x. In general, the tones in use."""
        return tuple(axis for axis in (2, 1, 0) if self.amplitudes[axis] > 0)

    @property
    def is_lissajous(self) -> bool:
        """Whether no axis has more than one tone."""
        return self.tone_axes == (0, 1, 2)

    @property
    def tone_vectors(self) -> Array:
        """The amplitude (tones in use, 3) of each tone along x, y and z, in tesla."""
        return np.eye(3)[self.driven(self.tone_axes)] * self.driven(self.amplitudes)[:, None]

    def tone_name(self, tone: int) -> str:
        """Return the name for messages of the tone with this index: its axis, or else its frequency."""
        return AXIS_NAMES[tone] if self.is_lissajous else f"{self.harmonics[tone] / self.cycle / 1e3:.4g} kHz"

    @property
    def edge_field(self) -> Array:
        """The static field sign(G)·A at u = 1, as (x, y, z) in tesla. The field-free point is at u = −sign(G)·v."""
        return np.sign(self.gradient) * np.array(self.amplitudes)

    def driven(self, values: tuple[float, ...] | Array) -> Array:
        """Pick the entries of the driven axes from an (x, y, z) triple, in array order."""
        return np.asarray(values)[list(self.axes)]

    def per_axis(self, values: Array) -> Array:
        """Turn one value per driven axis, in array order, into an (x, y, z) triple with 0 on the other axes."""
        triple = np.zeros(3)
        triple[list(self.axes)] = values
        return triple

    def static_field(self, coordinates: list[Array]) -> Array:
        """Return the static field (points, 3) in tesla on a tensor grid of ``coordinates`` in drive units."""
        mesh = np.meshgrid(*coordinates, indexing="ij")
        points = np.zeros((mesh[0].size, 3))
        points[:, self.axes] = np.stack([values.ravel() for values in mesh], axis=-1)
        return points * self.edge_field

    def centre(self, offset: Array) -> Array:
        """Return the centre −offset/G (..., 3) of the drive field of view in metres, for ``offset`` in tesla."""
        gradient = np.array(self.gradient)
        return np.divide(-offset, gradient, out=np.zeros(np.shape(offset)), where=gradient != 0) + 0.0

    def image_shape(self, sizes: str | tuple[int, ...]) -> tuple[int, ...]:
        """Return the pixels per driven axis in array order, for the setting ``grid``, which has x first."""
        return (DEFAULT_PIXELS,) * len(self.axes) if isinstance(sizes, str) else pixels_per_axis(sizes, self.axes)

    def grid(self, shape: tuple[int, ...], margin: tuple[int, ...] | int = 0) -> Grid:
        """Return the grid, about the origin, of ``shape`` pixels in the drive field of view and ``margin`` beyond."""
        counts, extent = np.ones(3, int), np.zeros(3)
        axes = list(self.axes)
        counts[axes] = np.add(shape, np.multiply(2, margin))
        extent[axes] = 2 * np.abs(self.driven(self.amplitudes) / self.driven(self.gradient)) * counts[axes] / shape
        return Grid.from_extent(counts[::-1], extent[::-1], np.zeros(3))


def pixels_per_axis(sizes: tuple[int, ...], axes: tuple[int, ...]) -> tuple[int, ...]:
    """Put the ``sizes`` of the setting ``grid``, which has x first, into array order for the image's ``axes``."""
    if len(sizes) == 3 and all(sizes[axis] == 1 for axis in range(3) if axis not in axes):
        sizes = tuple(sizes[axis] for axis in axes[::-1])
    if min(sizes) < 2:
        raise ChebMPIError("The grid needs at least 2 pixels along each driven axis.")
    if len(sizes) not in (1, len(axes)):
        raise ChebMPIError(
            f"The grid has {len(sizes)} sizes, but the scan has {len(axes)} driven axes. Give one size for all axes, "
            "or one for each."
        )
    return sizes[::-1] * (len(axes) // len(sizes))


def scaled_pixels(value: str | int, default: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the width in pixels of a margin or padding along each axis of ``shape``.

    A number is taken as it is. "auto" gives the length that ``default`` pixels have on the default grid.
    """
    if isinstance(value, int):
        return (value,) * len(shape)
    return tuple(max(round(default * size / DEFAULT_PIXELS), 1) for size in shape)
