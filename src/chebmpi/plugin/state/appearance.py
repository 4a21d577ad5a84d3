"""The unit and the colour scale of image layers, and updates that keep what the user has changed."""

import weakref
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from napari.utils.colormaps import AVAILABLE_COLORMAPS, Colormap

from chebmpi.data.image import MOMENT_UNIT
from chebmpi.data.units import IRON_UNIT, unit_factor
from chebmpi.figures.style import colour_map
from chebmpi.plugin.state.layers import (
    ANATOMY,
    IMAGE,
    KEY,
    PLACING,
    SCOPE,
    STALE,
    LayerData,
    Tag,
    image_layer,
    is_result,
    placement,
    tag_of,
)
from chebmpi.workflows.study.parts import Display

#: The key in a layer's metadata of the name, translation and contrast that it was given, to tell the user's from.
_GIVEN = "given"
#: Keys of the metadata that outlast an update.
_KEPT = (SCOPE, PLACING, "has_bar")
#: Where a colormap that Matplotlib lacks is sampled.
_SAMPLES = np.linspace(0, 1, 17)


def stored_colormap(colormap: Any) -> str | tuple[str, ...]:
    """One of napari's as a `Style` has it."""
    if colormap.name in colormaps:
        return str(colormap.name)
    return tuple(to_hex(colour) for colour in np.clip(colormap.map(_SAMPLES), 0, 1))


def _napari_colormap(stored: str | tuple[str, ...]) -> Any:
    """The inverse of `stored_colormap`."""
    known = (item for item in list(AVAILABLE_COLORMAPS.values()) if stored_colormap(item) == stored)
    name = stored if isinstance(stored, str) else "study"
    return next(known, None) or Colormap(colour_map(stored)(np.linspace(0, 1, 256)), name=name)


def _takes_colours(layer: Any) -> bool:
    """Whether it has the study's colormap and gamma; each of several contrasts has its own."""
    tag = tag_of(layer)
    return bool(tag and tag.role == IMAGE and not tag.image.contrast)


def _is_comparable(old: Tag, new: Tag) -> bool:
    """Whether equal values mean the same in both."""
    methods = [tag.image.settings and tag.image.settings.method for tag in (old, new)]
    return old.image.grid == new.image.grid and old.image.unit == new.image.unit and methods[0] == methods[1]


class Appearance:
    """Quantitative results are shown in ``unit``. With ``one_scale``, results of one unit share their contrast."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = weakref.ref(viewer)
        self.unit, self.one_scale, self._busy = IRON_UNIT, False, False
        self._colormap, self._gamma = _napari_colormap(Display.colormap), Display.gamma
        # In the images' own unit: the highest value of the study's by that unit, and the user's limits for one scale.
        self._highest: dict[str, float] = {}
        self._limits: tuple[float, float] | None = None
        self._limits_unit: str | None = None
        viewer.canvas.grid.events.enabled.connect(self._label_bars)

    @property
    def viewer(self) -> Any:
        """The viewer."""
        return self._viewer()

    @property
    def display(self) -> Display:
        """As a study holds it."""
        return Display(self.unit, stored_colormap(self._colormap), self._gamma, self.one_scale, self._limits)

    @display.setter
    def display(self, display: Display) -> None:
        self._colormap, self._gamma = _napari_colormap(display.colormap), display.gamma
        self.one_scale, self._limits, self._limits_unit = display.one_scale, display.limits, None
        self._spread_colours()
        self.set_unit(display.unit)

    def _results(self) -> list[Any]:
        return list(filter(is_result, self.viewer.layers))

    def _in_unit(self, data: Any, keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        tag = keywords["metadata"][KEY]
        if tag.image.unit != MOMENT_UNIT or self.unit == MOMENT_UNIT or not tag.is_result:
            return data, keywords
        factor = unit_factor(tag.image, self.unit)
        metadata = keywords["metadata"] | {KEY: replace(tag, factor=factor), "unit": self.unit}
        limits = tuple(limit * factor for limit in keywords["contrast_limits"])
        scaled = data.scaled(factor) if hasattr(data, "scaled") else data * np.float32(factor)
        return scaled, keywords | {"metadata": metadata, "contrast_limits": limits}

    def put(self, new: LayerData, layer: Any = None) -> Any:
        """Add ``new``, or update ``layer`` with it. The user's name, translation, contrast and colours stay."""
        data, keywords = self._in_unit(*new[:2])
        if layer is not None and layer.ndim == 4 > data.ndim and not is_result(layer):
            # Exchanging a layer takes napari half a second, and axes of length 1 get no slider.
            grid = keywords["metadata"][KEY].image.grid
            data, keywords = data.reshape(1, *grid.shape), keywords | placement(grid, 4)
        given = {name: keywords[name] for name in ("name", "translate", "contrast_limits")}
        keywords = keywords | {"metadata": keywords["metadata"] | {_GIVEN: given}}
        if layer is None:
            return self.viewer.add_image(data, **keywords)
        keywords |= self._users_changes(layer, keywords)
        keywords["metadata"] |= {name: layer.metadata[name] for name in _KEPT if name in layer.metadata}
        if layer.ndim != data.ndim:
            return self._exchange(layer, data, keywords)
        self._busy = True
        try:
            layer.metadata, layer.name = keywords["metadata"], keywords["name"]
            # A single frame lasts for ever, so its scale must never meet the frames of a series.
            for name in ("data", "scale", "translate") if len(data) == 1 else ("scale", "translate", "data"):
                if name == "data":
                    layer.data = data
                elif tuple(getattr(layer, name)) != keywords[name]:
                    setattr(layer, name, keywords[name])
            limits = (*given["contrast_limits"], *keywords["contrast_limits"])
            layer.contrast_limits_range, layer.contrast_limits = (min(limits), max(limits)), keywords["contrast_limits"]
        finally:
            self._busy = False
        return layer

    def overwrite(self, new: LayerData, layer: Any) -> None:
        """`put` for values alone, in a tenth of its time. The layer gets an array of its own to write to."""
        data, keywords = self._in_unit(*new[:2])
        if np.shares_memory(layer.data, layer.metadata[KEY].image.data):
            layer.data = data.copy()
        layer.data[...], layer.metadata[KEY] = data, keywords["metadata"][KEY]
        layer.refresh(thumbnail=False, extent=False, highlight=False)

    @staticmethod
    def move_back(layer: Any) -> None:
        """Undo how the user has moved ``layer``."""
        layer.affine, layer.translate = np.eye(layer.ndim + 1), layer.metadata[_GIVEN]["translate"]

    @staticmethod
    def _users_changes(layer: Any, keywords: dict[str, Any]) -> dict[str, Any]:
        old, new, given = layer.metadata[KEY], keywords["metadata"][KEY], layer.metadata[_GIVEN]
        kept: dict[str, Any] = {}
        name = layer.name.removeprefix(STALE)
        if name.removeprefix(given["name"])[:2] not in ("", " [") or given["name"] == keywords["name"]:
            kept["name"] = name
        count = min(layer.ndim, len(keywords["translate"]), 3)
        shift = np.zeros(len(keywords["translate"]))
        shift[-count:] = np.subtract(layer.translate, given["translate"])[-count:]
        kept["translate"] = tuple((keywords["translate"] + shift).tolist())
        if not np.allclose(layer.contrast_limits, given["contrast_limits"], rtol=1e-5, atol=0):
            to_new_top = keywords["contrast_limits"][1] / given["contrast_limits"][1]
            factor = new.factor / old.factor if _is_comparable(old, new) else to_new_top
            kept["contrast_limits"] = tuple(limit * factor for limit in layer.contrast_limits)
        return kept

    def _exchange(self, layer: Any, data: Any, keywords: dict[str, Any]) -> Any:
        """A layer cannot change its number of axes, so another takes its place in the list and in the selection."""
        layers = self.viewer.layers
        index, selected = layers.index(layer), set(layers.selection)
        looks = {name: getattr(layer, name) for name in ("visible", "colormap", "gamma", "opacity", "blending")}
        count, affine = min(layer.ndim, data.ndim), np.eye(data.ndim + 1)
        affine[-count - 1 :, -count - 1 :] = layer.affine.affine_matrix[-count - 1 :, -count - 1 :]
        layers.remove(layer)
        added = self.viewer.add_image(data, **keywords | looks | {"affine": affine})
        layers.move(len(layers) - 1, index)
        layers.selection.clear()
        layers.selection.update(added if other is layer else other for other in selected)
        return added

    def adopt(self, layer: Any) -> None:
        """For each of our layers as it arrives, from a reader too."""
        given = {
            "name": layer.name,
            "translate": tuple(layer.translate),
            "contrast_limits": tuple(layer.contrast_limits),
        }
        layer.metadata.setdefault(_GIVEN, given)
        layer.events.visible.connect(self._label_bars)
        if is_result(layer):
            layer.events.contrast_limits.connect(self._on_contrast)
            self._convert(layer)
        if _takes_colours(layer):
            self._spread_colours()
            layer.events.colormap.connect(self._on_colours)
            layer.events.gamma.connect(self._on_colours)

    def _spread_colours(self) -> None:
        self._busy = True
        try:
            for layer in filter(_takes_colours, self.viewer.layers):
                if layer.colormap.name != self._colormap.name:
                    layer.colormap = self._colormap
                if layer.gamma != self._gamma:
                    layer.gamma = self._gamma
        finally:
            self._busy = False

    def _on_colours(self, event: Any) -> None:
        if not self._busy and _takes_colours(event.source):
            self._colormap, self._gamma = event.source.colormap, float(event.source.gamma)
            self._spread_colours()

    def own_limits(self, layer: Any) -> tuple[float, float] | None:
        """The contrast that the user gave this layer alone, in its image's unit."""
        if self.one_scale or np.allclose(layer.contrast_limits, layer.metadata[_GIVEN]["contrast_limits"], 1e-5, 0):
            return None
        low, high = (float(limit) / layer.metadata[KEY].factor for limit in layer.contrast_limits)
        return low, high

    def set_own_limits(self, layer: Any, limits: tuple[float, float]) -> None:
        """The inverse of `own_limits`."""
        self._set_contrast([layer], tuple(limit * layer.metadata[KEY].factor for limit in limits))

    def include(self, images: Iterable[Iterable[LayerData]]) -> None:
        """One scale is to hold these too, whether or not they have a layer."""
        highest: dict[str, float] = {}
        for _, keywords, _ in (layer for layers in images for layer in layers):
            unit = keywords["metadata"]["unit"]
            highest[unit] = max(highest.get(unit, 0), keywords["contrast_limits"][1])
        if highest != self._highest:
            self._highest = highest
            self._share_scale()

    def _convert(self, layer: Any) -> None:
        tag = layer.metadata[KEY]
        if tag.image.unit == MOMENT_UNIT and layer.metadata["unit"] != self.unit:
            self.put(
                image_layer(tag.image, layer.metadata[_GIVEN]["name"], tag.role, tag.opened, basis=tag.basis), layer
            )

    def set_unit(self, unit: str) -> None:
        """One of `UNITS`."""
        self.unit = unit
        for layer in self._results():
            self._convert(layer)
        self.refresh()

    def set_one_scale(self, one_scale: bool) -> None:
        """Turning it off gives each result its own contrast again."""
        self.one_scale, self._limits = one_scale, None
        for layer in self._results():
            self._set_contrast([layer], layer.metadata[_GIVEN]["contrast_limits"])
        self.refresh()

    def refresh(self) -> None:
        """After results have come or changed."""
        self._label_bars()
        self._share_scale()

    def _share_scale(self) -> None:
        for layer in self._results() if self.one_scale else ():
            tag, own = layer.metadata[KEY], (item.metadata for item in self._group(layer))
            highest = max(item[_GIVEN]["contrast_limits"][1] / item[KEY].factor for item in own)
            limits = (0.0, max(highest, self._highest.get(tag.image.unit, 0)))
            self._limits_unit = self._limits_unit or tag.image.unit
            self.set_own_limits(layer, self._limits if self._limits and self._limits_unit == tag.image.unit else limits)

    def _label_bars(self) -> None:
        """Show colour bars while all visible images are in the chosen unit.

        napari's colour bar has no label, so one text on the canvas names the unit, and that must hold for all. In a
        grid of images the bars would cover the names.
        """
        text, results = self.viewer.canvas.overlays.text, self._results()
        ours = (layer for layer in self.viewer.layers if (tag := tag_of(layer)) and tag.role != ANATOMY)
        units = {layer.metadata.get("unit") for layer in ours if layer.visible}
        is_labelled = self.unit != MOMENT_UNIT and units <= {self.unit} and not self.viewer.canvas.grid.enabled
        for layer in results:
            has_bar = is_labelled and layer.metadata["unit"] == self.unit
            if layer.metadata.get("has_bar", False) != has_bar:
                layer.colorbar.visible = layer.metadata["has_bar"] = has_bar
        if any(layer.visible and layer.metadata.get("has_bar") for layer in results):
            text.text, text.position, text.visible = self.unit, "top_right", True
            self.viewer.canvas.overlay_tiling.top_right = "vertical"
        elif text.text.startswith(("µg", "mg")):
            text.visible = False

    def _group(self, layer: Any) -> list[Any]:
        return [other for other in self._results() if other.metadata["unit"] == layer.metadata["unit"]]

    def _set_contrast(self, layers: list[Any], limits: tuple[float, ...]) -> None:
        self._busy = True
        try:
            for layer in layers:
                if tuple(layer.contrast_limits) != limits:
                    layer.contrast_limits = limits
        finally:
            self._busy = False

    def _on_contrast(self, event: Any) -> None:
        if self.one_scale and not self._busy and tag_of(event.source):
            (low, high), tag = event.source.contrast_limits, event.source.metadata[KEY]
            self._limits, self._limits_unit = (float(low) / tag.factor, float(high) / tag.factor), tag.image.unit
            self._share_scale()
