"""Objects with a known truth.

The signal is linear in the tracer, so a sum of positions is the scan of such an object.
"""

import numpy as np
from scipy import ndimage

from chebmpi.common.arrays import Array
from chebmpi.physics.grid import Grid
from chebmpi.physics.sequence import DEFAULT_PIXELS
from chebmpi.validation.calibration_positions import MatrixLayout
from chebmpi.workflows.comparison import relative_error

#: An F, which no mirror or turn maps onto itself, as (left, right, bottom, top) where the view spans −1 to 1.
_STROKES = ((-0.6, -0.25, -0.75, 0.75), (-0.6, 0.6, 0.4, 0.75), (-0.6, 0.42, -0.25, 0.1))
_RING = (0.42, 0.78)
_DOTS = (1.0, 0.5, 0.8, 0.4, 0.65)
#: The dots come from this inner share of the positions.
_DOTS_WITHIN = 0.6
#: Fewer positions draw no shape, and would only give more dots. So would those of a volume, which are thinned out.
_FEWEST_IN_SHAPE = 12
#: Standard deviations in pixels of the default grid. The widest is that of cores that are too small to image with.
_BLURS = np.linspace(0, 2, 11)


def _spread(positions: Array, count: int) -> Array:
    """Rising indices of at most ``count`` of ``positions`` (positions, axes), each the furthest from those before."""
    if len(positions) <= count:
        return np.arange(len(positions))
    chosen = [int(np.linalg.norm(positions - positions.mean(axis=0), axis=1).argmin())]
    distances = np.full(len(positions), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.linalg.norm(positions - positions[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return np.unique(chosen)


def phantom_weights(layout: MatrixLayout, usable: Array, view: Grid) -> dict[str, Array]:
    """By name, how many samples lie at each position (positions,); only the ``usable`` ones hold any."""
    units = layout.in_units(view)
    across, up = np.pad(units, [(0, 0), (0, 1)]).T[:2]
    strokes = [(across > left) & (across < right) & (up > low) & (up < high) for left, right, low, high in _STROKES]
    radius = np.linalg.norm(units, axis=1)
    candidates = np.flatnonzero(usable)
    inner = candidates[np.argsort(radius[candidates])][: max(round(_DOTS_WITHIN * len(candidates)), len(_DOTS))]
    chosen, dots = inner[_spread(units[inner], min(len(_DOTS), 2 * len(layout.axes) + 1))], np.zeros(len(units))
    dots[chosen] = _DOTS[: len(chosen)]
    shapes = {"letter": np.any(strokes, axis=0) & usable, "ring": (radius > _RING[0]) & (radius < _RING[1]) & usable}
    is_dense = len(layout.axes) == 2 and min(map(np.count_nonzero, shapes.values())) >= _FEWEST_IN_SHAPE
    return {name: shape.astype(float) for name, shape in shapes.items() if is_dense} | {"dots": dots}


def true_image(layout: MatrixLayout, weights: Array, grid: Grid) -> Array:
    """The samples (z, y, x) in each voxel of ``grid``. A sample of unknown size counts as large as a voxel."""
    edges = np.where(layout.size > 0, layout.size, grid.spacing[::-1])
    truth = np.zeros(grid.shape)
    for index in np.flatnonzero(weights):
        box = Grid((1, 1, 1), tuple(edges[::-1]), tuple(layout.positions[index, ::-1]))
        truth += weights[index] * np.einsum("z,y,x->zyx", *(grid.overlap(box, axis)[:, 0] for axis in range(3)))
    return truth


def image_error(image: Array, truth: Array) -> float:
    """The least `relative_error` of ``image`` (z, y, x) against ``truth`` under some Gaussian blur.

    Single samples and the gaps between them are finer than a scanner resolves. Without the blur, the error would
    mostly repeat the resolution; with it, it tells what is misplaced, distorted or false.
    """
    pixel = np.array(image.shape) / DEFAULT_PIXELS
    return min(relative_error(image, ndimage.gaussian_filter(truth, blur * pixel, mode="constant")) for blur in _BLURS)
