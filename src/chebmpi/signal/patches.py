"""Images of patches with different offset fields, placed in one image or stack."""

import math
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, along_axes, divide
from chebmpi.common.runtime import require_memory
from chebmpi.physics.grid import Grid

#: Slices closer than this in metres are the same slice.
_SAME_SLICE = 1e-5


def varied_axes(centres: Array) -> list[int]:
    """Return the axes (0 is x) along which the patches at ``centres`` (patches, 3) in metres lie apart."""
    return np.flatnonzero(np.ptp(centres, axis=0) > _SAME_SLICE).tolist()


def _slice_spacing(centres: Array) -> float:
    """Return the widest spacing, down to a tenth of the smallest gap, that has a slice near each of ``centres``."""
    gaps = np.diff(np.sort(centres))
    span = float(np.ptp(centres))
    smallest = gaps[gaps > _SAME_SLICE].min(initial=span)
    for parts in range(1, 11):
        spacing = span / round(span * parts / smallest)
        steps = (centres - centres.min()) / spacing
        if np.abs(steps - steps.round()).max() < 0.1:
            break
    return spacing


def _place_along_axis(size: int, spacing: float, centres: Array) -> tuple[int, float, list[Array]]:
    """Lay the patches along one axis: return the voxel count, the spacing, and weights (count, size) per patch."""
    span = float(np.ptp(centres))
    if size == 1 and span > _SAME_SLICE:
        spacing = _slice_spacing(centres)
    count = size + round(span / spacing)
    require_memory(8 * count * size * len(centres), "Placing the patches")
    starts = (centres - centres.min() - span / 2) / spacing + (count - size) / 2
    starts = starts.round() if size == 1 else starts.round(6)
    # A patch is least certain at its edges, so where patches overlap each fades out linearly.
    fade = np.minimum(np.arange(size) + 1, size - np.arange(size))
    distance = np.arange(count)[:, None] - np.arange(size)
    return count, spacing, [np.maximum(1 - np.abs(distance - start), 0) * fade for start in starts]


@dataclass(frozen=True, eq=False)
class Placement:
    """Blends the images of patches on their common ``grid``.

    ``matrices`` holds, for each patch, one weight matrix per axis. With a single patch it is empty.
    """

    grid: Grid
    matrices: list[tuple[Array, ...]]

    @classmethod
    def of(cls, grid: Grid, centres: Array) -> "Placement":
        """Build it for images on ``grid`` that are shifted by ``centres`` (patches, 3), as (x, y, z) in metres."""
        shifts = centres[:, ::-1]
        centre = tuple((grid.centre + (shifts.min(axis=0) + shifts.max(axis=0)) / 2).tolist())
        if len(centres) == 1:
            return cls(Grid(grid.shape, grid.spacing, centre), [])
        shape, spacing, matrices = zip(*map(_place_along_axis, grid.shape, grid.spacing, shifts.T), strict=True)
        require_memory(32 * math.prod(shape), "The image of all patches")
        return cls(Grid(shape, spacing, centre), list(zip(*matrices, strict=True)))

    def combine(self, images: Array) -> Array:
        """Take (B, patches, z, y, x) to the weighted mean (B, z, y, x). Voxels that no patch covers are 0."""
        if not self.matrices:
            return images[:, 0]
        images = np.concatenate([images, np.ones_like(images[:1])])
        total = np.zeros((len(images), *self.grid.shape))
        for patch, matrices in enumerate(self.matrices):
            # Only the voxels that the patch covers are touched, so the time grows with the patches, not their square.
            spans = [slice(rows[0], rows[-1] + 1) for rows in (np.flatnonzero(item.any(axis=1)) for item in matrices)]
            total[:, *spans] += along_axes(
                images[:, patch], [item[span] for item, span in zip(matrices, spans, strict=True)]
            )
        return divide(total[:-1], total[-1]).astype(np.float32)
