"""Regions and line profiles on a grid. Points are (z, y, x) in metres."""

import numpy as np
from matplotlib.path import Path
from scipy.ndimage import map_coordinates

from chebmpi.common.arrays import Array, divide
from chebmpi.data.image import Image
from chebmpi.physics.grid import Grid

_PROFILE_POINTS = 200


def outline_mask(grid: Grid, corners: Array, ellipse: bool = False) -> Array:
    """Voxels (z, y, x) inside a flat polygon, or the ellipse within four ``corners``, through all slices."""
    plane = np.sort(np.argsort(np.ptp(corners, axis=0), kind="stable")[1:])
    points, corners = grid.positions()[:, ::-1][:, plane], corners[:, plane]
    if not ellipse:
        return Path(corners).contains_points(points).reshape(grid.shape)
    half_axes = (corners[[1, 3]] - corners[0]) / 2
    units = (points - corners.mean(axis=0)) @ np.linalg.pinv(half_axes)
    return (np.linalg.norm(units, axis=1) <= 1).reshape(grid.shape) & bool(np.linalg.det(half_axes))


def painted_mask(grid: Grid, painted: Image) -> Array:
    """Voxels (z, y, x) that are at least half covered by the true voxels of ``painted``; one slice counts for all."""
    flat = painted.grid.shape[0] == 1
    target = Grid((1, *grid.shape[1:]), grid.spacing, grid.centre) if flat else grid
    axes = slice(1, 3) if flat else slice(3)
    share = np.prod(np.divide(painted.grid.spacing, grid.spacing)[axes])
    return np.broadcast_to(painted.resampled(target) * share >= 0.5 - 1e-6, grid.shape)


def line_profile(values: Array, grid: Grid, start: Array, end: Array) -> tuple[Array, Array]:
    """Distance in metres along a line, and ``values`` (z, y, x) there, relative to their maximum."""
    points = np.linspace(start, end, _PROFILE_POINTS)
    indices = (points - grid.centre) / grid.spacing + (np.array(grid.shape) - 1) / 2
    indices[:, np.array(grid.shape) == 1] = 0
    profile = map_coordinates(values.astype(float), indices.T, order=1, mode="grid-constant")
    return np.linalg.norm(points - start, axis=1), divide(profile, float(values.max()))
