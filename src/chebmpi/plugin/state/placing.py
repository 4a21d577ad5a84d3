"""Keeping regions in their place through napari's own CSV and TIFF files, which hold no transform and no unit."""

import weakref
from dataclasses import replace
from typing import Any

import numpy as np
from napari import layers as napari_layers

from chebmpi.common.notices import Notice, Notices
from chebmpi.physics.grid import Grid
from chebmpi.plugin.parts.jobs import one_shot_timer
from chebmpi.plugin.parts.notices import announce
from chebmpi.plugin.state.anatomy import anatomy_layer, anatomy_layers, anatomy_under, move_labels
from chebmpi.plugin.state.geometry import displace, displacement
from chebmpi.plugin.state.layers import AXIS_UNITS, KEY, PLACING, is_result, metres_per_unit, placement, tag_of

#: Pixels to paint in along each axis of a voxel, by number of axes that the image resolves.
PAINT_PIXELS = {0: 1, 1: 4, 2: 4, 3: 1}
OUTLINE_MM, PAINT_OPACITY = 0.15, 0.4
#: The key in the metadata of a Shapes layer for a side view, of the axis along which its shapes go through.
ACROSS = "across"
#: Labels follow an anatomy once it has rested this long, since each move resamples them.
_DRAG_MILLISECONDS = 80


def paint_grid(grid: Grid) -> Grid:
    """The grid of labels that are painted on an image on ``grid``."""
    resolved = np.array(grid.shape) > 1
    shape = np.where(resolved, PAINT_PIXELS[resolved.sum()], 1) * grid.shape
    return Grid.from_extent(shape, grid.extent, np.array(grid.centre))


def placement_over(image_layer: Any, grid: Grid, count: int) -> dict[str, Any]:
    """`placement` on ``grid``, shifted as the user has shifted ``image_layer``, and with the frames of that."""
    times = (image_layer.translate[0], image_layer.scale[0]) if image_layer.ndim == 4 else ()
    where = placement(grid, count, *times)
    shift = displacement(image_layer, image_layer.metadata[KEY].image.grid)[:3, 3] * 1e3
    return where | {"translate": where["translate"] + np.pad(shift, (2, 0))[-count:]}


def _hold_in_millimetres(event: Any) -> None:
    """Once the user draws in a layer, its data become the scanner's coordinates. Nothing moves on the screen."""
    layer = event.source
    factor = metres_per_unit(layer.units)
    if ACROSS in layer.metadata:
        return
    if not str(layer.mode).startswith("add") or factor is None or not np.allclose(factor[-2:], 1e-3):
        return
    corners = np.vstack([np.zeros(layer.ndim), np.eye(layer.ndim)])
    if np.allclose([layer.data_to_world(corner) for corner in corners], corners):
        return
    shapes = [np.array([layer.data_to_world(point) for point in shape]) for shape in layer.data]
    layer.scale, layer.translate, layer.affine = np.ones(layer.ndim), np.zeros(layer.ndim), np.eye(layer.ndim + 1)
    layer.rotate, layer.shear = np.eye(layer.ndim), np.eye(layer.ndim)
    if shapes:
        layer.data = list(zip(shapes, layer.shape_type, strict=True))


def _is_unplaced(layer: Any) -> bool:
    """Whether it came from a file that states no position."""
    return bool(layer.source.path) and 2 <= layer.ndim <= 4 and metres_per_unit(layer.units) is None


def _place_coordinates(layer: Any) -> Notices:
    layer.affine, layer.units = np.eye(layer.ndim + 1), AXIS_UNITS[-layer.ndim :]
    if isinstance(layer, napari_layers.Shapes):  # napari's white faces would hide the image.
        layer.face_color, layer.edge_width = "transparent", OUTLINE_MM
        layer.edge_color = "white"
    message = "This file states no unit. Its coordinates were read as the scanner's millimetres. Check the position."
    return (Notice("millimetres-assumed", "note", message),)


def _place_labels(layer: Any, images: list[Any]) -> Notices:
    """On the first of ``images`` whose voxels, or whose pixels for painting, they match in number."""
    shape, advice = (1, *layer.data.shape)[-3:], "Check where they lie. Saved as NIfTI, labels keep their position."
    for image in images:
        grid = image.metadata[KEY].image.grid
        for own in (paint_grid(grid), grid):
            if own.shape[-min(layer.ndim, 3) :] == shape[-layer.ndim :]:
                layer.affine = np.eye(layer.ndim + 1)
                for name, value in placement_over(image, own, layer.ndim).items():
                    setattr(layer, name, value)
                taken = f"They were laid over {image.name} as if painted on it, with y rising along the rows."
                return (Notice("position-assumed", "warning", f"These labels state no position. {taken} {advice}"),)
    message = f"These labels state no position and fit no image, so each pixel counts as 1 mm. {advice}"
    return (Notice("position-assumed", "warning", message),)


def _was_converted(labels: Any, shapes: Any) -> bool:
    """Whether napari's Convert to Labels has just made ``labels`` of ``shapes``."""
    if (
        not (isinstance(labels, napari_layers.Labels) and isinstance(shapes, napari_layers.Shapes))
        or labels.source.path
    ):
        return False
    is_alike = labels.ndim == shapes.ndim and labels.name.startswith(shapes.name) and labels.units == shapes.units
    return is_alike and not labels.multiscale and np.array_equal(labels.data, shapes.to_labels(labels.data.shape))


def _redo_conversion(viewer: Any, labels: Any, index: int) -> None:
    """napari's pixels begin at 0 and are 1 mm wide, which loses all of a shape at negative coordinates.

    So the shapes are painted anew on the image in view, and keep their names.
    """
    from chebmpi.plugin.state.regions import name_region, region_set  # That module rests on this one.

    images = sorted(filter(is_result, reversed(viewer.layers)), key=lambda layer: not layer.visible)
    if not (images and index and _was_converted(labels, viewer.layers[index - 1])):
        return
    grid = images[0].metadata[KEY].image.grid
    moved, count = displacement(images[0], grid), labels.ndim
    # Flat shapes give flat labels. Slices keep their thickness, since a shape may count for just one.
    fine = paint_grid(replace(grid, shape=(1, *grid.shape[1:])) if count == 2 else grid)
    drawn, data = region_set(viewer.layers[index - 1]), np.zeros(fine.shape, np.int32)
    for value, region in enumerate(drawn.on(fine, moved), start=1):
        data[region.voxels] = value
        name_region(labels, value, region.name)
    labels.affine, labels.rotate, labels.shear = np.eye(count + 1), np.eye(count), np.eye(count)
    labels.data = data[0] if count == 2 else data.reshape((1,) * (count - 3) + data.shape)
    for name, value in placement(fine, count).items():
        setattr(labels, name, value)
    displace(labels, moved)
    labels.opacity = PAINT_OPACITY


class Placing:
    """Looks at the layers of a viewer as they arrive, in any order, and warns if their position is uncertain."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = weakref.ref(viewer)
        self._told: weakref.WeakKeyDictionary[Any, Notices] = weakref.WeakKeyDictionary()
        self._timer = one_shot_timer(None, self._move_labels)
        self._watch(list(viewer.layers))
        viewer.layers.events.inserted.connect(self._on_inserted, position="last")
        viewer.dims.events.point.connect(self._follow_slider, position="last")

    def _follow_slider(self) -> None:
        """Shapes from the side count for all slices, so their layer goes to whichever slice is shown."""
        viewer: Any = self._viewer()
        for layer in (layer for layer in viewer.layers if ACROSS in layer.metadata):
            axis, translate = layer.metadata[ACROSS] - 3, np.array(layer.translate)
            if viewer.dims.ndim >= 3 and translate[axis] != viewer.dims.point[axis]:
                translate[axis] = viewer.dims.point[axis]
                layer.translate = translate

    def _on_inserted(self, event: Any) -> None:
        _redo_conversion(self._viewer(), event.value, event.index)
        self._watch([event.value])
        self._follow_slider()

    def _watch(self, arrived: list[Any]) -> None:
        for layer in arrived:
            if isinstance(layer, napari_layers.Shapes):
                layer.events.mode.connect(_hold_in_millimetres)
        viewer: Any = self._viewer()
        for layer in anatomy_layers(viewer):
            for name in ("affine", "translate", "data"):
                layer.events[name].connect(self._follow_anatomy)
            self._follow_anatomy()
        if any(map(tag_of, viewer.layers)):  # Otherwise these are another program's layers.
            self._place(viewer)

    def _follow_anatomy(self) -> None:
        self._timer.start(_DRAG_MILLISECONDS)

    def _move_labels(self) -> None:
        if (viewer := self._viewer()) is not None:
            move_labels(viewer)

    def _place(self, viewer: Any) -> None:
        images = sorted(filter(is_result, reversed(viewer.layers)), key=lambda layer: not layer.visible)
        for layer in viewer.layers:
            if _is_unplaced(layer) and isinstance(layer, napari_layers.Shapes | napari_layers.Points):
                layer.metadata[PLACING] = _place_coordinates(layer)
            elif _is_unplaced(layer) and isinstance(layer, napari_layers.Labels) and images and not layer.multiscale:
                layer.metadata[PLACING] = _place_labels(layer, images)
            notices = layer.metadata.get(PLACING, ())
            if images and layer is anatomy_layer(viewer) and (anatomy := anatomy_under(viewer, images[0])):
                notices += anatomy.warnings_under(images[0].metadata[KEY].image.grid)
            told = self._told.get(layer, ())
            announce(layer.name, [notice for notice in dict.fromkeys(notices) if notice not in told])
            self._told[layer] = notices
