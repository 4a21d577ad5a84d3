"""The static fields of a scan's periods, and the view that they sweep."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chebmpi.common.arrays import Array

#: A direction is free of gradient below this share of the strongest. Files round their matrices to a few digits.
_NO_GRADIENT = 0.01
#: A field-free region that moves by less than this field, in tesla, along an axis does not resolve that axis. It is
#: about a tenth of the width of a tracer's kernel.
_LEAST_SWEEP = 7e-4
#: Angles are told apart down to a tenth of a degree.
_SAME_ANGLE = np.pi / 1800


@dataclass(frozen=True, eq=False)
class Periods:
    """The distinct periods of a frame. In period p the field is H(r, t) = G_p r + offset_p + Q_p·drive(t).

    ``tone_vectors`` (tones, 3) are the drive's amplitudes and ``offsets`` (periods, 3) the offset fields, in tesla.
    ``gradients`` G (periods, 3, 3) are in T/m. ``rotations`` Q (periods, 3, 3) turn the drive, for a scanner whose
    drive turns with its line; they are None if it stands still.
    """

    tone_vectors: Array
    gradients: Array
    offsets: Array
    rotations: Array | None = None

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def is_turned(self) -> bool:
        """Whether the periods differ from a Lissajous scan's, which has one diagonal gradient and a fixed drive."""
        return self.rotations is not None or bool((self.gradients != np.diag(self.gradients[0].diagonal())).any())

    @cached_property
    def gradient_ranks(self) -> Array:
        """The rank (periods,) of each gradient: 3 for a field-free point and 2 for a field-free line."""
        return np.linalg.matrix_rank(self.gradients, rtol=_NO_GRADIENT)

    @property
    def is_line(self) -> bool:
        """Whether the field-free region is a line in every period."""
        return bool((self.gradient_ranks == 2).all())

    @cached_property
    def gradient_groups(self) -> Array:
        """A label (periods,) that is equal for periods with the same gradient in the frame of the drive."""
        gradients = self.as_drive_sees(self.gradients).reshape(len(self), -1)
        rounded = (gradients / np.abs(gradients).max()).round(5) + 0.0
        return np.unique(rounded, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def tones(self) -> Array:
        """The amplitude vectors (periods, 3, tones) in tesla."""
        vectors = self.tone_vectors.T
        return (
            np.broadcast_to(vectors, (len(self), *vectors.shape))
            if self.rotations is None
            else self.rotations @ vectors
        )

    def as_drive_sees(self, fields: Array) -> Array:
        """Rotate ``fields`` (periods, 3, n) into the frame that turns with the drive: Qᵀ·fields."""
        return fields if self.rotations is None else self.rotations.mT @ fields

    def static_field(self, positions: Array) -> Array:
        """Return Qᵀ(G r + offset) as (periods, points, 3) in tesla, at ``positions`` r (points, 3) in metres."""
        return self.as_drive_sees(self.gradients @ positions.T + self.offsets[..., None]).mT

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.pinv(self.gradients, rtol=_NO_GRADIENT)

    @cached_property
    def _middle(self) -> Array:
        """The position (3,) in metres at which the static field is weakest over all periods."""
        return np.linalg.lstsq(self.gradients.reshape(-1, 3), -self.offsets.ravel(), rcond=_NO_GRADIENT)[0]

    @cached_property
    def centres(self) -> Array:
        """Where the static field vanishes, as (periods, 3) in metres. For a line, its point nearest the middle."""
        return self._middle - np.matvec(self._inverses, self.gradients @ self._middle + self.offsets)

    @cached_property
    def sweeps(self) -> Array:
        """How far each tone moves the field-free region, −G⁺·amplitude, as (periods, 3, tones) in metres."""
        return -self._inverses @ self.tones

    @cached_property
    def strengths(self) -> Array:
        """The largest gradient of the field along x, y and z over all periods, as (3,) in T/m."""
        return np.linalg.norm(self.gradients, axis=1).max(axis=0)

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        reach = np.abs(self.sweeps).sum(axis=2)
        return (self.centres - reach).min(axis=0), (self.centres + reach).max(axis=0)

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """The axes (0 is x) along which the field-free region moves, in array order. The image has these."""
        low, high = self._bounds
        return tuple(axis for axis in (2, 1, 0) if (high - low)[axis] * self.strengths[axis] > _LEAST_SWEEP)

    @cached_property
    def normals(self) -> Array:
        """The unit normal (periods, 3) of a line in the plane of the `axes`, at an angle from 0 to 180°."""
        second, first = self.axes
        across = np.linalg.svd(self.gradients[:, :, [first, second]])[2][:, 0]
        angles = (np.arctan2(across[:, 1], across[:, 0]) + _SAME_ANGLE) % np.pi - _SAME_ANGLE
        return np.outer(np.cos(angles), np.eye(3)[first]) + np.outer(np.sin(angles), np.eye(3)[second])

    @cached_property
    def angles(self) -> Array:
        """The angle (periods,) of a line's normal in radians, from the first image axis. It is 0 for a point."""
        if not self.is_line or len(self.axes) != 2:
            return np.zeros(len(self))
        angles = np.arctan2(*self.normals[:, list(self.axes)].T)
        return np.round(angles / _SAME_ANGLE) * _SAME_ANGLE + 0.0

    @cached_property
    def angle_count(self) -> int:
        """The number of distinct `angles`, which is 1 unless a field-free line turns."""
        return len(np.unique(self.angles))

    @property
    def swept_dimensions(self) -> int:
        """The number of dimensions of the swept region. An oblique line or plane has fewer than it has `axes`."""
        moves = np.concatenate([self.centres - self.centres.mean(axis=0), *self.sweeps.mT])
        directions = np.linalg.svd(moves, full_matrices=False)[2]
        fields = 2 * np.abs(moves @ directions.T).max(axis=0) * np.linalg.norm(directions * self.strengths, axis=1)
        return int((fields > _LEAST_SWEEP).sum())

    @cached_property
    def view(self) -> tuple[Array, Array]:
        """The centre and extent of the field of view, each (x, y, z) in metres.

        It is the box that the field-free region sweeps, or for a turning line the square around its circle. Its extent
        is 0 off the `axes`.
        """
        low, high = self._bounds
        centre, extent, is_image = (low + high) / 2, high - low, np.isin(np.arange(3), self.axes)
        if self.angle_count > 1:
            distances = np.linalg.norm(self.centres - self._middle, axis=1)
            radius = (distances + np.linalg.norm(self.sweeps, axis=1).sum(axis=1)).max()
            centre, extent = np.where(is_image, self._middle, centre), np.full(3, 2 * radius)
        return centre.round(9) + 0.0, extent * is_image

    @cached_property
    def field_axes(self) -> tuple[int, ...]:
        """The axes (0 is x) along which there is any field in the view, and so any moment for a coil to see."""
        centre, extent = self.view
        static = np.abs(self.gradients @ centre + self.offsets) + np.abs(self.gradients) @ extent / 2
        strongest = (static + np.abs(self.tones).sum(axis=2)).max(axis=0)
        return tuple(np.flatnonzero(strongest > _LEAST_SWEEP).tolist())

    @property
    def hides_half_turn(self) -> bool:
        """Whether shifting all tones by 180° gives the signal of the object mirrored along the `swept_axes`.

        That is so if no period has a static field along the drive at the centre of the field of view.
        """
        directions = self.tone_vectors / np.linalg.norm(self.tone_vectors, axis=1, keepdims=True)
        return bool(np.abs(self.static_field(self.view[0][None]) @ directions.T).max() < _LEAST_SWEEP)

    @property
    def swept_axes(self) -> tuple[int, ...]:
        """The image's axes along which the tones, and not only the offsets, move the field-free region; x first."""
        fields = np.abs(self.sweeps).sum(axis=2).max(axis=0) * self.strengths
        return tuple(axis for axis in self.axes[::-1] if 2 * fields[axis] > _LEAST_SWEEP)
