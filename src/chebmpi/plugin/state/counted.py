"""A layer that shows what is counted, for regions that napari cannot draw as they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils.colormaps import DirectLabelColormap

from chebmpi.common.arrays import Array
from chebmpi.physics.grid import Grid
from chebmpi.plugin.state.geometry import displace
from chebmpi.plugin.state.layers import NO_REGIONS, placement
from chebmpi.plugin.state.placing import paint_grid
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.workflows.regions import Region

_MARK = "counted"
#: In a volume an outline would be a whole voxel wide, so regions are filled instead.
_FILLED_OPACITY = 0.35


def _outlined(regions: Sequence[Region], grid: Grid, fine: Grid) -> Array:
    """Labels on the ``fine`` grid, in which an outline is thinner than a voxel. Small regions lie on top."""
    labels = np.zeros(grid.shape, np.uint16)
    for number, region in sorted(enumerate(regions, start=1), key=lambda item: -item[1].shares.sum()):
        labels[region.voxels] = number
    return np.kron(labels, np.ones(np.array(fine.shape) // grid.shape, np.uint16))


def hide_counted(workbench: Workbench) -> None:
    """Hide the layer of counted voxels, which must not be seen over another image or other regions."""
    for layer in workbench.viewer.layers:
        if _MARK in layer.metadata and layer.visible:
            layer.visible = False


def remove_counted(workbench: Workbench) -> None:
    """Remove the layer of counted voxels."""
    workbench.scene.remove(layer for layer in workbench.viewer.layers if _MARK in layer.metadata)


def _add_layer(workbench: Workbench, grid: Grid, moved: Array) -> Any:
    """The user goes on with the layer and the tool that were in hand."""
    viewer, count, fine = workbench.viewer, 3 if grid.shape[0] > 1 else 2, paint_grid(grid)
    selected = viewer.layers.selection.active
    mode = getattr(selected, "mode", None)
    keywords: dict[str, Any] = {"name": _MARK, "metadata": {_MARK: (grid, moved.tobytes()), NO_REGIONS: True}}
    remove_counted(workbench)
    with workbench.scene.arranging():
        layer = viewer.add_labels(np.zeros(fine.shape[-count:], np.uint16), **keywords, **placement(fine, count))
        # Under all that is drawn, whose names it would hide.
        viewer.layers.move(len(viewer.layers) - 1, sum(isinstance(item, Image) for item in viewer.layers))
        viewer.layers.selection.active = selected if selected in viewer.layers else None
    if mode is not None:
        selected.mode = mode
    layer.contour, layer.opacity = int(fine != grid), 0.9 if fine != grid else _FILLED_OPACITY
    displace(layer, moved)
    layer.editable = False
    return layer


def show_counted(
    workbench: Workbench, regions: Sequence[Region], colours: Sequence[str], grid: Grid, moved: Array
) -> None:
    """The voxels of ``regions``, on an image on ``grid`` that is shown ``moved``.

    The layer is changed in place where it can be, since a new layer would end the drawing of a shape.
    """
    suited = (layer for layer in workbench.viewer.layers if layer.metadata.get(_MARK) == (grid, moved.tobytes()))
    if (layer := next(suited, None)) is None:
        layer = _add_layer(workbench, grid, moved)
    layer.data[...] = _outlined(regions, grid, paint_grid(grid)).reshape(layer.data.shape)
    by_label: Any = dict(enumerate(colours, start=1))
    layer.colormap = DirectLabelColormap(color_dict=by_label | {None: "transparent"})
    layer.visible = True
    layer.refresh()
