"""Where layers lie in the scanner."""

from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.data.labels import Labels
from chebmpi.data.volume import Volume, grid_affine, transformed
from chebmpi.physics.grid import SLICE_THICKNESS, Grid
from chebmpi.plugin.state.layers import PLACING, metres_per_unit, spatial_axes


def layer_affine(layer: Any, plane: Grid | None = None) -> Array:
    """(4, 4) from a layer's (z, y, x, 1) to metres, with all its transforms. Pixels count as mm, as napari draws them.

    A flat layer lies in the plane of the grid ``plane``, or at z = 0.
    """
    count, factor = spatial_axes(layer.ndim, layer.units), metres_per_unit(layer.units)
    points = np.vstack([np.zeros(layer.ndim), np.eye(layer.ndim)[-count:]])
    world = np.array([layer.data_to_world(point) for point in points])[:, -count:]
    world = world * (1e-3 if factor is None else factor[-count:])
    affine = grid_affine(plane) if plane else np.diag([SLICE_THICKNESS, 1, 1, 1])
    affine[3 - count : 3, 3 - count : 3], affine[3 - count : 3, 3] = (world[1:] - world[0]).T, world[0]
    return affine


def layer_points(layer: Any, points: Array, plane: Grid | None = None) -> Array:
    """Data coordinates (n, axes) of ``layer`` as (z, y, x) in metres."""
    count = spatial_axes(layer.ndim, layer.units)
    return transformed(layer_affine(layer, plane), np.pad(points[:, -count:], [(0, 0), (3 - count, 0)]))


def displacement(layer: Any, grid: Grid) -> Array:
    """(4, 4): how the user has moved the layer of an image on ``grid``."""
    moved = layer_affine(layer, grid) @ np.linalg.inv(grid_affine(grid))
    # Layers are placed in single precision, which is no move.
    return np.eye(4) if np.allclose(moved, np.eye(4), rtol=0, atol=[[1e-6] * 3 + [1e-7]]) else moved


def layer_labels(layer: Any, plane: Grid | None = None) -> Labels:
    """A Labels layer in the scanner, with the warnings about its position; ``plane`` is as in `layer_affine`."""
    count, data = spatial_axes(layer.ndim, layer.units), np.asarray(layer.data[0] if layer.multiscale else layer.data)
    frames = data.reshape(-1, *(1, *data.shape[-count:])[-3:])
    return Labels.of(Volume(frames, layer_affine(layer, plane), layer.metadata.get(PLACING, ())), is_flat=count == 2)


def displace(layer: Any, moved: Array) -> None:
    """Give the layer of an image, which lies on its grid, this `displacement`."""
    if not np.allclose(moved, np.eye(4), rtol=0, atol=1e-9):
        count, affine = min(layer.ndim, 3), np.eye(layer.ndim + 1)
        affine[-count - 1 :, -count - 1 :] = moved[3 - count :, 3 - count :]
        affine[:-1, -1] *= 1e3
        layer.affine = affine
