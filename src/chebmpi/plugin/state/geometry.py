"""Where layers lie in the scanner, and the regions that are drawn in them."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari import layers as napari_layers

from chebmpi.common.arrays import Array
from chebmpi.data.labels import Labels
from chebmpi.data.volume import Volume, grid_affine, transformed
from chebmpi.physics.grid import SLICE_THICKNESS, Grid
from chebmpi.plugin.state.layers import PLACING, metres_per_unit, spatial_axes
from chebmpi.workflows.regions import Region, ellipse_outline, label_regions, outline_region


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
    return layer_affine(layer, grid) @ np.linalg.inv(grid_affine(grid))


def layer_labels(layer: Any, plane: Grid | None = None) -> Labels:
    """A Labels layer in the scanner, with the doubts about its place; ``plane`` is as in `layer_affine`."""
    count, data = spatial_axes(layer.ndim, layer.units), np.asarray(layer.data[0] if layer.multiscale else layer.data)
    frames = data.reshape(-1, *(1, *data.shape[-count:])[-3:])
    return Labels.of(Volume(frames, layer_affine(layer, plane), layer.metadata.get(PLACING, ())), is_flat=count == 2)


def drawn_regions(layer: Any, grid: Grid, moved: Array) -> list[Region]:
    """Each label or closed shape of ``layer``, on an image on ``grid`` that is shown ``moved`` by this transform.

    A flat layer shows on every slice and every frame, and so counts for all.
    """
    count, back = spatial_axes(layer.ndim, layer.units), np.linalg.inv(moved)
    if isinstance(layer, napari_layers.Labels):
        labels = layer_labels(layer, grid)
        return label_regions(replace(labels, volume=labels.volume.moved(back)), grid)
    regions = []
    for number, (points, kind) in enumerate(zip(layer.data, layer.shape_type, strict=True), start=1):
        if kind not in ("line", "path"):
            corners = transformed(back, layer_points(layer, points, grid))
            outline = ellipse_outline(corners) if kind == "ellipse" else corners
            region = outline_region(f"{kind} {number}", grid, outline, through=count == 2)
            regions.append(replace(region, placing=layer.metadata.get(PLACING, ())))
    return regions


def region_colours(layer: Any, regions: tuple[Region, ...]) -> list[Any]:
    """The colour of each of the `drawn_regions`, whose names end in their number."""
    numbers = [int(region.name.rpartition(" ")[2]) for region in regions]
    if isinstance(layer, napari_layers.Labels):
        return [tuple(layer.get_color(number)) for number in numbers]
    colours = [tuple(layer.edge_color[number - 1]) for number in numbers if number <= layer.nshapes]
    return colours if len(set(colours)) == len(regions) else []
