"""How layers are arranged on a viewer's canvas. The user's own layers keep their place and their way up."""

import weakref
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from napari import layers as napari_layers
from qtpy.QtCore import QTimer

from chebmpi.plugin.parts.jobs import one_shot_timer
from chebmpi.plugin.state.layers import ANATOMY, IMAGE, KERNEL, MATRIX, is_result, metres_per_unit, tag_of

_LAYOUT_MILLISECONDS = 100
#: The share of a cell that an image fills.
_FILLED = 0.95
#: The width of a colour bar with its numbers.
_BAR_PIXELS = 95
#: Screen pixels that a letter of a caption takes per point of its size, and the limits of that size.
_LETTER_WIDTH, _CAPTION_SIZES = 0.75, (5, 10)


def is_context(layer: Any) -> bool:
    """Whether a layer belongs over or under an image, and so must share its cell: anatomy, and all that is not ours."""
    tag = tag_of(layer)
    return tag is None or tag.role == ANATOMY


def _mirror(layers: list[Any]) -> None:
    """Turn ``layers`` over about their common middle, so that they look as before once y rises."""
    extents = np.array([layer.extent.world[:, -2] for layer in layers]).reshape(-1)
    extents = extents[np.isfinite(extents)]
    for layer in layers if len(extents) else ():
        mirror = np.eye(layer.ndim + 1)
        mirror[-3, -3], mirror[-3, -1] = -1, extents.min() + extents.max()
        layer.affine = mirror @ layer.affine.affine_matrix


def _is_picture(layer: Any) -> bool:
    """A layer in pixels has its first row at the top. One in units of length has coordinates, which must stay."""
    return tag_of(layer) is None and layer.ndim > 1 and metres_per_unit(layer.units) is None


class Canvas:
    """Arranges the canvas: y rises, and layers are either side by side or on top of each other."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = weakref.ref(viewer)
        self._set_aside: weakref.WeakSet[Any] = weakref.WeakSet()
        self._focused: weakref.WeakSet[Any] = weakref.WeakSet()
        viewer.dims.events.current_step.connect(self._follow_slider, position="last")
        viewer.dims.events.range.connect(self._fit_sliders, position="last")
        viewer.dims.events.axis_labels.connect(self._fit_sliders, position="last")
        viewer.layers.events.inserted.connect(self._on_inserted, position="last")
        self._order_timer = one_shot_timer(None, self._renew_order)
        viewer.dims.events.ndisplay.connect(self._order_soon)
        for layer in viewer.layers:
            layer.events.visible.connect(self._fit_sliders)

    def _on_inserted(self, event: Any) -> None:
        event.value.events.visible.connect(self._fit_sliders)

    def _order_soon(self) -> None:
        self._order_timer.start(0)

    def _renew_order(self) -> None:
        """Between 2D and 3D, napari gives an image the drawing order that it last had there, which may hide regions."""
        if (viewer := self.viewer) is None or len(viewer.layers) < 2:
            return
        if all(layer.loaded or not layer.visible for layer in viewer.layers):
            viewer.layers.events.reordered(value=viewer.layers)
        else:
            self._order_timer.start(_LAYOUT_MILLISECONDS)

    def _fit_sliders(self) -> None:
        """Let our hidden layers count for nothing in the sliders and the axes' names. napari spans all layers."""
        layers, dims = self.viewer.layers, self.viewer.dims
        counted = [layer for layer in layers if layer.visible or not tag_of(layer)]
        ours = [tag for tag in map(tag_of, counted) if tag]
        if not ours or max(layer.ndim for layer in layers) != dims.ndim:
            return
        extent, labels = layers.get_extent(counted), list(dims.axis_labels)
        ranges = [*zip(*extent.world, extent.step, strict=True)]
        for layer in filter(tag_of, counted):
            labels[-layer.ndim :] = layer.axis_labels
        # An axis that no counted layer has gets a single step, and so no slider. For z that is in the image's plane.
        resting = (*dims.point[:-3], ours[-1].image.grid.centre[0] * 1e3)[: dims.ndim - len(ranges)]
        dims.range = (*((point, point, 1) for point in resting), *ranges)
        dims.axis_labels = tuple(labels)

    @property
    def viewer(self) -> Any:
        """The viewer."""
        return self._viewer()

    @property
    def y_up(self) -> bool:
        """Whether y rises on the screen."""
        return str(self.viewer.scene.camera.orientation2d[0]) == "up"

    @property
    def has_context(self) -> bool:
        """Whether regions, anatomy or pictures are in view, or were until a grid displaced them."""
        return any(is_context(layer) and (layer.visible or layer in self._set_aside) for layer in self.viewer.layers)

    def focus(self, layers: list[Any], hide: Iterable[Any] = (), side_by_side: bool = False) -> None:
        """Show ``layers`` and hide the rest of ``hide``. Context is set aside while layers stand ``side_by_side``."""
        viewer = self.viewer
        wanted = dict.fromkeys(hide, False) | dict.fromkeys(layers, True)
        for layer in (layer for layer in viewer.layers if is_context(layer) and layer not in layers):
            if side_by_side and layer.visible:
                self._set_aside.add(layer)
                wanted[layer] = False
            elif not side_by_side and layer in self._set_aside:
                self._set_aside.discard(layer)
                wanted.setdefault(layer, True)
        for layer, is_wanted in wanted.items():
            if layer.visible != is_wanted:
                viewer.canvas.grid.enabled = False  # A grid would be rebuilt for each change.
                layer.visible = is_wanted
        if not self.y_up:
            _mirror(list(filter(_is_picture, viewer.layers)))
            viewer.scene.camera.orientation2d = ("up", "right")
        viewer.canvas.grid.spacing = 4
        viewer.canvas.overlays.scale_bar.visible = True
        is_grid = side_by_side and sum(layer.visible for layer in viewer.layers) > 1
        self._choose_axes(layers, is_grid)
        viewer.canvas.grid.enabled = is_grid
        viewer.layers.selection.active = layers[-1]
        self._focused = weakref.WeakSet(layers)
        self.fit()
        # Docks and sliders that have just appeared resize the canvas only on the next turn of the event loop.
        QTimer.singleShot(_LAYOUT_MILLISECONDS, self.fit)

    def _choose_axes(self, layers: list[Any], is_grid: bool) -> None:
        """A maximum projection suits a volume by itself, but not signed values such as c̃, nor regions or anatomy."""
        dims, tag = self.viewer.dims, tag_of(layers[0])
        sizes: Any = getattr(layers[0].data, "shape", ())[-3:]
        order = list(range(dims.ndim))
        if len(sizes) == 3 and 1 in sizes[1:] and sizes[0] > 1:
            order.insert(-2, order.pop(sizes.index(1) - 3))  # An upright plane: its flat axis must not be displayed.
        dims.order = tuple(order)
        is_volume = not is_grid and len(sizes) == 3 and min(sizes) > 1
        dims.ndisplay = 3 if is_volume and tag and tag.role == IMAGE and not self.has_context else 2
        for axis in range(-min(dims.ndim, 3), 0) if tag else ():
            # A thin image would be out of sight wherever else a thicker layer has left the slider.
            if tag.image.grid.shape[axis] == 1 and tag.role != ANATOMY:  # type: ignore[union-attr]
                dims.set_point(axis, tag.image.grid.centre[axis] * 1e3)  # type: ignore[union-attr]

    def fit(self) -> None:
        """Zoom to what is in focus, with room for a colour bar. Hidden layers, which may be larger, do not count."""
        viewer = self.viewer
        shown = [layer for layer in self._focused if viewer is not None and layer in viewer.layers]
        if any(map(is_result, shown)) and not viewer.canvas.grid.enabled:
            shown += [
                layer for layer in viewer.layers if layer.visible and (tag := tag_of(layer)) and tag.role == ANATOMY
            ]
        if not shown:
            return
        cell = np.array(viewer.canvas.viewbox_size(viewer.layers), float)
        has_bar = any(layer.visible and tag_of(layer) and layer.colorbar.visible for layer in viewer.layers)
        bar = min(_BAR_PIXELS, cell[1] / 3) * has_bar
        # napari's own fit to some layers fails where they have fewer axes than the viewer.
        axes = [axis - viewer.dims.ndim for axis in viewer.dims.displayed]
        extents = [
            layer.extent
            for layer in shown
            if layer.ndim >= -min(axes) and hasattr(layer.data, "shape") and not isinstance(layer, napari_layers.Points)
        ]
        if not extents:
            return
        edges = np.concatenate([(item.world + np.outer([-0.5, 0.5], item.step))[:, axes] for item in extents])
        zoom = _FILLED * float(((cell - [0, bar]) / np.ptp(edges, axis=0)[-2:]).min())
        centre = (edges.min(axis=0) + edges.max(axis=0)) / 2
        viewer.scene.camera.center = (0, *centre[:-1], centre[-1] + bar / 2 / (zoom or 1))[-3:]
        viewer.scene.camera.zoom = zoom
        visible = [layer for layer in viewer.layers if layer.visible]
        longest = max((len(layer.name) + 2 for layer in visible), default=1)
        size = float(np.clip(cell[1] / longest / _LETTER_WIDTH, *_CAPTION_SIZES))
        for layer in filter(tag_of, visible):
            layer.name_overlay.font_size = size

    def welcome(self, layer: Any, under: Any) -> None:
        """For a new layer that is not ours: one to draw in goes over the image ``under``, and a picture is upright."""
        viewer = self.viewer
        if self.y_up and layer.source.path and _is_picture(layer):
            _mirror([layer])
        if not isinstance(layer, napari_layers.Image) and viewer.canvas.grid.enabled:
            images = [other for other in viewer.layers if other.visible and not is_context(other)]
            if images:
                self.focus([under if under in images else images[-1], layer], hide=images)

    def slice_in_background(self) -> None:
        """Compute slices off the main thread, for series whose frames are so slow that the window would freeze.

        napari's only public switch is a preference, which it saves at once and applies to every viewer. So this is the
        one place that sets a private attribute. In a napari that lacks it, the slider works and merely waits.
        """
        slicer: Any = getattr(self.viewer, "_layer_slicer", None)
        with suppress(AttributeError):
            if slicer._force_sync is True:
                slicer._force_sync = False

    def _follow_slider(self) -> None:
        """Terms and bins differ by decades, so their contrast follows the slider."""
        for layer in self.viewer.layers:
            tag = tag_of(layer)
            if tag and layer.visible and layer.ndim == 5 and tag.role.startswith((KERNEL, f"{MATRIX} magnitude")):
                index = min(max(round(self.viewer.dims.point[-5]), 0), len(layer.data) - 1)
                if top := float(abs(layer.data[index]).max()):
                    limits = (-top if tag.role.startswith(KERNEL) else 0, top)
                    layer.contrast_limits_range = layer.contrast_limits = limits
