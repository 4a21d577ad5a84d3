"""The unit and the colour scale of image layers, and updates that keep what the user has changed."""

import weakref
from dataclasses import replace
from typing import Any

import numpy as np

from chebmpi.data.image import MOMENT_UNIT
from chebmpi.data.units import unit_factor
from chebmpi.plugin.state.layers import KEY, LayerData, Tag, image_layer, is_result, placement, tag_of

#: The key in a layer's metadata of the name, translation and contrast that it was given, to tell the user's from.
_GIVEN = "given"


def _is_comparable(old: Tag, new: Tag) -> bool:
    """Whether equal values mean the same in both."""
    methods = [tag.image.settings and tag.image.settings.method for tag in (old, new)]
    return old.image.grid == new.image.grid and old.image.unit == new.image.unit and methods[0] == methods[1]


class Appearance:
    """Quantitative results are shown in ``unit``. With ``one_scale``, results of one unit share their contrast."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = weakref.ref(viewer)
        self.unit, self.one_scale, self._busy = MOMENT_UNIT, False, False

    @property
    def viewer(self) -> Any:
        """The viewer."""
        return self._viewer()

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

    @staticmethod
    def move_back(layer: Any) -> None:
        """Undo how the user has moved ``layer``."""
        layer.affine, layer.translate = np.eye(layer.ndim + 1), layer.metadata[_GIVEN]["translate"]

    @staticmethod
    def _users_changes(layer: Any, keywords: dict[str, Any]) -> dict[str, Any]:
        old, new, given = layer.metadata[KEY], keywords["metadata"][KEY], layer.metadata[_GIVEN]
        kept: dict[str, Any] = {}
        if layer.name.removeprefix(given["name"])[:2] not in ("", " [") or given["name"] == keywords["name"]:
            kept["name"] = layer.name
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
        place, selected = layers.index(layer), set(layers.selection)
        looks = {name: getattr(layer, name) for name in ("visible", "colormap", "gamma", "opacity", "blending")}
        count, affine = min(layer.ndim, data.ndim), np.eye(data.ndim + 1)
        affine[-count - 1 :, -count - 1 :] = layer.affine.affine_matrix[-count - 1 :, -count - 1 :]
        layers.remove(layer)
        added = self.viewer.add_image(data, **keywords | looks | {"affine": affine})
        layers.move(len(layers) - 1, place)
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
        if is_result(layer):
            layer.events.contrast_limits.connect(self._on_contrast)
            layer.events.visible.connect(self._label_bars)
            self._convert(layer)

    def _convert(self, layer: Any) -> None:
        tag = layer.metadata[KEY]
        if tag.image.unit == MOMENT_UNIT and layer.metadata["unit"] != self.unit:
            self.put(image_layer(tag.image, layer.metadata[_GIVEN]["name"], tag.role, tag.opened), layer)

    def set_unit(self, unit: str) -> None:
        """One of `UNITS`."""
        self.unit = unit
        for layer in self._results():
            self._convert(layer)
        self.refresh()

    def set_one_scale(self, one_scale: bool) -> None:
        """Turning it off gives each result its own contrast again."""
        self.one_scale = one_scale
        for layer in self._results():
            self._set_contrast([layer], layer.metadata[_GIVEN]["contrast_limits"])
        self.refresh()

    def refresh(self) -> None:
        """After results have come or changed."""
        self._label_bars()
        for layer in self._results() if self.one_scale else ():
            group = self._group(layer)
            self._set_contrast(group, (0, max(other.contrast_limits[1] for other in group)))

    def _label_bars(self) -> None:
        """napari's colour bar has no label, so the canvas's text stands beside it."""
        text, results = self.viewer.canvas.overlays.text, self._results()
        for layer in results:
            has_bar = self.unit != MOMENT_UNIT and layer.metadata["unit"] == self.unit
            if layer.metadata.get("has_bar", False) != has_bar:
                layer.colorbar.visible = layer.metadata["has_bar"] = has_bar
        if any(layer.visible and layer.metadata.get("has_bar") for layer in results):
            text.text, text.position, text.visible = self.unit, "top_right", True
        elif text.text.startswith(("µg", "mg")):
            text.visible = False

    def _group(self, layer: Any) -> list[Any]:
        return [other for other in self._results() if other.metadata["unit"] == layer.metadata["unit"]]

    def _set_contrast(self, layers: list[Any], limits: tuple[float, ...]) -> None:
        self._busy = True
        try:
            for layer in layers:
                layer.contrast_limits = limits
        finally:
            self._busy = False

    def _on_contrast(self, event: Any) -> None:
        if self.one_scale and not self._busy and tag_of(event.source):
            self._set_contrast(self._group(event.source), tuple(event.source.contrast_limits))
