"""The layers that a comparison is measured against: a reference, a region and a line."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from napari import layers as napari_layers

from chebmpi.common.arrays import Array
from chebmpi.data.image import Image
from chebmpi.figures.panels import add_warning_codes
from chebmpi.physics.grid import Grid
from chebmpi.plugin.state.geometry import displacement, layer_points
from chebmpi.plugin.state.layers import KEY, picture_of_layer
from chebmpi.plugin.state.regions import region_set
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.workflows.comparison import Comparison
from chebmpi.workflows.regions import Region, line_profile, united


def reference_of(layer: Any, workbench: Workbench, grid: Grid) -> Image:
    """``layer`` as an image; one in pixels is taken to span the width of ``grid``."""
    image = picture_of_layer(layer, workbench.canvas.y_up, grid.extent[2] * 1e3)
    return Image(image.data > 0, image.grid) if isinstance(layer, napari_layers.Labels) else image


def _lines(layer: Any) -> list[Array]:
    if not isinstance(layer, napari_layers.Shapes):
        return []
    return [points for points, kind in zip(layer.data, layer.shape_type, strict=True) if kind in ("line", "path")]


def region_of(layer: Any, grid: Grid, images: list[Any]) -> Region | None:
    """All labels or closed shapes of ``layer`` as one, over the top of ``images``; None for no layer, or only lines."""
    if layer is None:
        return None
    moved = displacement(images[-1], images[-1].metadata[KEY].image.grid) if images else np.eye(4)
    regions = region_set(layer).on(grid, moved)
    return united(regions, grid) if regions or not _lines(layer) else None


def profile_painter(comparison: Comparison, layer: Any, z: float) -> Callable[[Figure], None] | None:
    """Draws every image along the last line of a Shapes layer; a flat layer's line lies at height ``z``."""
    if not (lines := _lines(layer)):
        return None
    ends = layer_points(layer, lines[-1])[[0, -1]]
    if layer.ndim == 2:
        ends[:, 0] = z
    return partial(_paint_profile, comparison, ends)


def _paint_profile(comparison: Comparison, ends: Array, figure: Figure) -> None:
    axes = figure.subplots()
    for label, values in zip(comparison.images, comparison.stack(), strict=True):
        distance, profile = line_profile(values, comparison.grid, *ends)
        axes.plot(distance * 1e3, profile, label=label)
    axes.set(xlabel="distance along the line (mm)", ylabel="value / maximum")
    figure.legend(loc="outside right upper", handlelength=1)
    add_warning_codes(figure, comparison.warnings)
