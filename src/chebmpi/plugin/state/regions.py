"""Shapes, Labels and Points layers as the named regions of a study, and back."""

import json
import weakref
import zlib
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from napari import layers as napari_layers

from chebmpi.data.labels import Labels
from chebmpi.figures.style import COLOURS
from chebmpi.plugin.state.anatomy import FILED, label_layers
from chebmpi.plugin.state.geometry import layer_affine, layer_labels, layer_points
from chebmpi.plugin.state.layers import AXIS_UNITS, NO_REGIONS, PLACING, SCOPE, LayerData, inert, spatial_axes
from chebmpi.plugin.state.placing import ACROSS, OUTLINE_MM
from chebmpi.workflows.region_rules import RULES, Rule, ThresholdRegion, kind_of
from chebmpi.workflows.study.parts import NamedRule, RegionSet, Shape

#: The feature of a Shapes layer, and the key in a Labels layer's metadata, that holds the names.
_NAMES = "name"
#: The feature of a Points layer that holds each point's rule, and the key in its metadata that marks such a layer.
_RULE = "rule"
_POINT_MM = 0.6
#: Of a millimetre. napari holds shapes in single precision, and rounding lets them come back from a file unchanged.
_DECIMALS = 4
_copies: "weakref.WeakKeyDictionary[Any, tuple[object, Labels]]" = weakref.WeakKeyDictionary()


def holds_regions(layer: Any) -> bool:
    """Every closed shape and every label is a region, and so is every point of a `rules_layer`."""
    if isinstance(layer, napari_layers.Points):
        return _RULE in layer.metadata
    return isinstance(layer, napari_layers.Labels | napari_layers.Shapes) and not layer.metadata.get(NO_REGIONS)


def _painted(layer: Any) -> Labels:
    """A copy of a Labels layer. It is kept, since sorting through a whole volume takes a second."""
    data = np.ascontiguousarray(layer.data[0] if layer.multiscale else layer.data)
    stamp = (zlib.crc32(data.data), data.shape, layer_affine(layer).tobytes())
    if layer not in _copies or _copies[layer][0] != stamp:
        labels = layer_labels(layer)
        _copies[layer] = stamp, replace(labels, volume=replace(labels.volume, data=labels.volume.data.copy()))
    return _copies[layer][1]


def _closed(layer: Any) -> list[int]:
    return [index for index, kind in enumerate(layer.shape_type) if kind not in ("line", "path")]


def region_keys(layer: Any) -> list[int]:
    """The index of each closed shape or point, or each label, in the order of the regions."""
    if isinstance(layer, napari_layers.Points):
        return list(range(len(layer.data)))
    if isinstance(layer, napari_layers.Shapes):
        return _closed(layer)
    return _painted(layer).values


def _kinds(layer: Any) -> list[str]:
    return ["region"] * len(layer.data) if isinstance(layer, napari_layers.Points) else list(layer.shape_type)


def _shape_names(layer: Any) -> list[str]:
    """The name of each shape or point."""
    given = [*layer.features.get(_NAMES, ()), *[""] * len(kinds := _kinds(layer))]
    return [
        given[index] if isinstance(given[index], str) and given[index] else f"{kind} {index + 1}"
        for index, kind in enumerate(kinds)
    ]


def _rule_text(rule: Rule) -> str:
    """``rule`` as JSON, without its point, which the layer holds."""
    return json.dumps([kind_of(rule), {name: value for name, value in asdict(rule).items() if name != "point_mm"}])


def rule_at(layer: Any, key: int) -> Rule:
    """The rule of the point ``key`` in a `rules_layer`."""
    point = (layer_points(layer, layer.data[[key]])[0, ::-1] * 1e3).round(_DECIMALS) + 0.0
    point_mm, texts = (
        tuple(point[: spatial_axes(layer.ndim, layer.units)].tolist()),
        list(layer.features.get(_RULE, ())),
    )
    if key >= len(texts) or not (isinstance(texts[key], str) and texts[key]):
        return ThresholdRegion(point_mm)
    kind, arguments = json.loads(texts[key])
    return RULES[kind](point_mm, **arguments)


def give_rule(layer: Any, key: int, rule: Rule) -> None:
    """The point stays where it is."""
    texts = [_rule_text(rule if index == key else rule_at(layer, index)) for index in range(len(layer.data))]
    layer.features = layer.features.assign(**{_RULE: texts})


def rules_layer(name: str, count: int, scope: str, rules: Iterable[NamedRule] = ()) -> LayerData:
    """Points over the last ``count`` axes, in millimetres."""
    rules = list(rules)
    keywords: dict[str, Any] = {"name": inert(name), "ndim": count, "metadata": {SCOPE: scope, _RULE: True}}
    keywords |= {"units": AXIS_UNITS[-count:], "axis_labels": tuple("zyx")[-count:]}
    keywords |= {"size": _POINT_MM, "border_color": "black", "face_color": COLOURS[0]}
    if rules:
        features = {_NAMES: [item.name for item in rules], _RULE: [_rule_text(item.rule) for item in rules]}
        keywords |= {"face_color": [item.colour for item in rules], "features": features, "text": _caption()}
    return np.reshape([item.rule.point_mm[::-1] for item in rules], (-1, count)), keywords, "points"


def region_name(layer: Any, key: int) -> str:
    """The name of one of the `region_keys`."""
    if not isinstance(layer, napari_layers.Labels):
        return _shape_names(layer)[key]
    return str(layer.metadata.get(_NAMES, {}).get(key, f"label {key}"))


def _caption() -> dict[str, Any]:
    return {"string": "{name}", "color": "white", "size": 9, "anchor": "upper_left"}


def name_region(layer: Any, key: int, name: str) -> None:
    """Name one of the `region_keys`. A blank name gives its kind and number."""
    if not isinstance(layer, napari_layers.Labels):
        names = _shape_names(layer)
        names[key] = name.strip() or f"{_kinds(layer)[key]} {key + 1}"
        layer.features = layer.features.assign(**{_NAMES: names})
        layer.text = _caption()
    else:
        layer.metadata[_NAMES] = {**layer.metadata.get(_NAMES, {}), key: name.strip() or f"label {key}"}


def region_set(layer: Any) -> RegionSet:
    """A copy of what ``layer`` holds, in the scanner. A flat layer shows on every slice, and so counts for all."""
    regions = RegionSet(layer.name, layer.metadata.get(SCOPE, ""), placing=layer.metadata.get(PLACING, ()))
    if isinstance(layer, napari_layers.Labels):
        labels, filed = _painted(layer), layer.metadata.get(FILED)
        return replace(
            regions,
            labels=labels,
            label_names=dict(layer.metadata.get(_NAMES, {})),
            label_colours={value: to_hex(layer.get_color(value)) for value in labels.values},
            anatomy=filed and filed.anatomy,
        )
    if isinstance(layer, napari_layers.Points):
        named = zip(_shape_names(layer), map(to_hex, layer.face_color), strict=False)
        rules = (NamedRule(name, rule_at(layer, key), colour) for key, (name, colour) in enumerate(named))
        return replace(regions, rules=tuple(rules))
    through = spatial_axes(layer.ndim, layer.units) == 2 or ACROSS in layer.metadata
    names, data, shapes = _shape_names(layer), layer.data, []
    for index in _closed(layer):
        if len(data[index]) > 2:  # A polygon is in the data from its first corner on.
            corners = (layer_points(layer, data[index]) * 1e3).round(_DECIMALS) * 1e-3
            if ACROSS in layer.metadata:  # The layer follows the slider, which is no change of the region.
                corners[:, layer.metadata[ACROSS]] = 0
            shapes.append(
                Shape(names[index], layer.shape_type[index], corners, through, to_hex(layer.edge_color[index]))
            )
    return replace(regions, shapes=tuple(shapes))


def shapes_layer(name: str, count: int, scope: str, shapes: Iterable[Shape] = (), across: int = 0) -> LayerData:
    """Over the last ``count`` axes, in millimetres. Its shapes go through all slices ``across`` y (1) or x (2)."""
    shapes = list(shapes)
    keywords: dict[str, Any] = {"name": inert(name), "ndim": count, "metadata": {SCOPE: scope}}
    keywords["metadata"] |= {ACROSS: across} if across else {}
    keywords |= {"units": AXIS_UNITS[-count:], "axis_labels": tuple("zyx")[-count:]}
    keywords |= {"face_color": "transparent", "edge_color": COLOURS[0], "edge_width": OUTLINE_MM, "opacity": 1}
    if shapes:
        keywords |= {"shape_type": [shape.kind for shape in shapes], "edge_color": [shape.colour for shape in shapes]}
        keywords |= {"features": {_NAMES: [shape.name for shape in shapes]}, "text": _caption()}
    return (
        [shape.corners[:, -count:] * 1e3 * (np.arange(3) != across if across else 1) for shape in shapes],
        keywords,
        "shapes",
    )


def region_layers(regions: RegionSet, alignments: dict[Path, Any]) -> list[LayerData]:
    """The inverse of `region_set`, given the ``alignments`` of the anatomies by path."""
    layers = []
    for through, across in ((True, 0), (True, 1), (True, 2), (False, 0)):
        alike = (shape for shape in regions.shapes if shape.through == through)
        if shapes := [shape for shape in alike if not through or shape.across == across]:
            layers.append(shapes_layer(regions.name, 2 if through and not across else 3, regions.scope, shapes, across))
    if regions.labels:
        aligned = alignments.get(regions.anatomy) if regions.anatomy else None
        layers += label_layers(regions.labels, regions.name, regions.anatomy, aligned)
    for count in (2, 3):
        if rules := [item for item in regions.rules if len(item.rule.point_mm) == count]:
            layers.append(rules_layer(regions.name, count, regions.scope, rules))
    for _, keywords, _ in layers:
        keywords["metadata"] |= {SCOPE: regions.scope, PLACING: regions.placing, _NAMES: dict(regions.label_names)}
    return layers
