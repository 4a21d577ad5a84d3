"""Where the image of a small sample lies, and how wide it is."""

import numpy as np
from scipy import ndimage

from chebmpi.common.arrays import Array
from chebmpi.physics.grid import Grid

#: The spot is what exceeds this share of the peak. Lower follows a shift within a pixel better, but takes in ringing.
_FOOT = 0.2


def spot_centre(image: Array, grid: Grid) -> Array:
    """(x, y, z) in metres: the centre of mass of the spot around the peak of ``image`` (z, y, x)."""
    above = np.maximum(image - _FOOT * image.max(), 0)
    labels = ndimage.label(above > 0)[0]
    weights = above * (labels == labels.flat[image.argmax()])
    return weights.ravel() @ grid.positions() / weights.sum()


def is_cut_off(image: Array) -> bool:
    """Whether the spot reaches an outermost voxel, so that a part of its amount lies beyond the image."""
    inner = image[tuple(slice(1, -1) if size > 1 else slice(None) for size in image.shape)]
    return bool(np.count_nonzero(inner > _FOOT * image.max()) < np.count_nonzero(image > _FOOT * image.max()))


def _half_width(side: Array) -> float:
    """Pixels from the peak ``side[0]`` to half of it. Beyond the image there is nothing."""
    values = np.append(side, 0) / side[0]
    below = int(np.argmax(values < 0.5))
    return float(below - (0.5 - values[below]) / (values[below - 1] - values[below]))


def spot_width(image: Array, grid: Grid) -> float:
    """The full width at half maximum in metres through the peak, as the mean over the axes that are resolved."""
    peak, widths = np.array(np.unravel_index(image.argmax(), image.shape)), []
    for axis in np.flatnonzero(np.array(grid.shape) > 1):
        line = np.moveaxis(image, axis, -1)[tuple(np.delete(peak, axis))]
        widths.append((_half_width(line[peak[axis] :]) + _half_width(line[peak[axis] :: -1])) * grid.spacing[axis])
    return float(np.mean(widths))
