"""Drawing, painting, clicking and naming regions."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import LineEdit
from napari import layers as napari_layers

from chebmpi.figures.style import unused_colour
from chebmpi.plugin.parts.dialogs import button
from chebmpi.plugin.parts.forms import row
from chebmpi.plugin.state.anatomy import FILED
from chebmpi.plugin.state.canvas import is_context
from chebmpi.plugin.state.layers import IMAGE, KEY, SCOPE
from chebmpi.plugin.state.placing import ACROSS, PAINT_OPACITY, PAINT_PIXELS, paint_grid, placement_over
from chebmpi.plugin.state.regions import (
    give_rule,
    holds_regions,
    name_region,
    region_keys,
    region_name,
    region_set,
    rule_at,
    rules_layer,
    shapes_layer,
)
from chebmpi.plugin.state.scene import is_for
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.plugin.widgets.choosers import EDITS, ScopeChooser
from chebmpi.plugin.widgets.rule_form import RuleForm
from chebmpi.workflows.study.parts import scopes_of

#: Room for "all scans".
_SCOPE_PIXELS = 102


class RegionTools:
    """The name box and the choice of scans are for the region that was last drawn, selected or `choose`n.

    ``on_edit`` is called when any region changes or moves. Only ``with_rules`` are there a button and a
    ``rule_form`` for regions by a click.
    """

    def __init__(self, stage: StageWidget, on_edit: Callable[[], object], with_rules: bool = False) -> None:
        self._stage, self._workbench, self._on_edit = stage, stage.workbench, on_edit
        self._layer: Any = None
        self._key: int | None = None
        self.draw_button = button("Draw", "Draw a box. The layer controls have other shapes.", self._draw)
        self.paint_button = button("Paint", "Paint a region on the image. Each press starts a new region.", self._paint)
        tooltip = "Make a region with one click: by a threshold around a peak, or as a sphere or a box."
        self.click_button, self.rule_form = button("Click", tooltip, self._click), RuleForm(self._change_rule)
        self._turned_away: weakref.WeakSet[Any] = weakref.WeakSet()
        self.name, self.scope = LineEdit(tooltip="The region's name."), ScopeChooser(stage.workbench, "regions")
        self.name.native.setPlaceholderText("name")
        self.name.native.editingFinished.connect(self._rename)
        self.name.native.returnPressed.connect(self.name.native.clearFocus)
        self.row = row(self.draw_button, self.paint_button, self.click_button, self.name)
        self.click_button.native.setHidden(not with_rules)
        self.row.native.layout().addWidget(self.scope)
        self.scope.setMinimumWidth(_SCOPE_PIXELS)
        for index in (3, 4):
            self.row.native.layout().setStretch(index, 1)
        layers = self._workbench.viewer.layers
        for layer in layers:
            self._watch(layer)
        layers.events.inserted.connect(self._on_inserted, position="last")
        layers.selection.events.active.connect(self._on_active)
        self._workbench.viewer.dims.events.order.connect(self._on_turn, position="last")
        self.follow()

    @property
    def layers(self) -> list[Any]:
        """The layers with regions for the current scan."""
        workbench = self._workbench
        return [layer for layer in workbench.viewer.layers if holds_regions(layer) and is_for(layer, workbench.current)]

    @property
    def across(self) -> int:
        """1 or 2 if the canvas shows a volume from the side, in slices across y or x; otherwise 0."""
        dims, layer = self._workbench.viewer.dims, self._workbench.image_layer
        if layer is None or min(layer.metadata[KEY].image.grid.shape) == 1 or dims.ndisplay == 3:
            return 0
        return next((axis for axis in range(3) if dims.ndim - 3 + axis not in dims.displayed), 0)

    def choose(self, layer: Any, key: int | None = None) -> None:
        """Make the name box show one of the `region_keys` of ``layer``."""
        self._layer, self._key = layer, key
        self.name.native.setModified(False)
        self.follow()

    def follow(self) -> None:
        """Show the chosen region, or else the last."""
        if self._layer not in (layers := self.layers):
            self._layer, self._key = layers[-1] if layers else None, None
        layer = self._layer
        if isinstance(layer, napari_layers.Labels):
            self._key = self._key or int(layer.selected_label) or None
        elif layer is not None and self._key not in (keys := region_keys(layer)):
            self._key = keys[-1] if keys else None
        self.name.enabled = self._key is not None
        text = "" if self._key is None else region_name(layer, self._key)
        if not self.name.native.isModified() and text != self.name.value:
            self.name.value = text
        self.scope.follow(layer)
        if not isinstance(layer, napari_layers.Points):
            self.rule_form.show(None)
        else:
            self.rule_form.show(self.rule_form.rule if self._key is None else rule_at(layer, self._key))

    def _on_inserted(self, event: Any) -> None:
        if self._stage.is_docked:
            self._watch(event.value)

    def _on_active(self, event: Any) -> None:
        if self._stage.is_docked and event.value is not self._layer and event.value in self.layers:
            self.choose(event.value)

    def _watch(self, layer: Any) -> None:
        for name in EDITS:
            if name in layer.events:
                layer.events[name].connect(self._edited)
        if isinstance(layer, napari_layers.Shapes):
            layer.events.data.connect(self._on_shapes)
            layer.events.highlight.connect(self._on_highlight)
        elif isinstance(layer, napari_layers.Points) and holds_regions(layer):
            layer.events.data.connect(self._on_points)
            layer.events.highlight.connect(self._on_highlight)
        elif isinstance(layer, napari_layers.Labels):
            layer.events.selected_label.connect(self._on_label)

    def _edited(self) -> None:
        if self._stage.is_docked:
            self._on_edit()

    def _on_label(self, event: Any) -> None:
        if self._stage.is_docked:
            self.choose(event.source)

    def _on_highlight(self, event: Any) -> None:
        selected = list(event.source.selected_data)
        if self._stage.is_docked and str(event.source.mode) in ("select", "direct") and len(selected) == 1:
            self.choose(event.source, selected[0])

    def _on_shapes(self, event: Any) -> None:
        """A shape that was just drawn gets a colour and a name of its own, and the keyboard goes to that."""
        layer, key = event.source, event.source.nshapes - 1
        is_drawn = str(event.action) == "added" and str(layer.mode).startswith("add")
        if not (self._stage.is_docked and is_drawn and key in region_keys(layer)):
            return
        self._rename()
        layer.edge_color = [*map(tuple, layer.edge_color[:-1]), self._free_colour(layer)]
        self._welcome(layer, key)

    def _on_points(self, event: Any) -> None:
        """A new point gets the rule that the form shows."""
        layer, key = event.source, len(event.source.data) - 1
        if self._stage.is_docked and str(event.action) == "added" and str(layer.mode) == "add":
            self._rename()
            layer.selected_data = set()  # napari would give the values of the next point to a selected one.
            give_rule(layer, key, self.rule_form.rule)
            layer.face_color = [*map(tuple, layer.face_color[:-1]), self._free_colour(layer)]
            self._welcome(layer, key)

    def _free_colour(self, layer: Any) -> str:
        """For the region that was just added to ``layer``: a colour that no other region of this scan has."""
        others = [colour for item in self.layers if item is not layer for colour in region_set(item).colours()]
        return unused_colour([*others, *region_set(layer).colours()[:-1]])

    def _change_rule(self) -> None:
        if isinstance(self._layer, napari_layers.Points) and self._key is not None:
            give_rule(self._layer, self._key, self.rule_form.rule)
            self._on_edit()

    def _on_turn(self) -> None:
        """From the side, napari would show a flat layer's y as z, and a box drawn in it would be a line."""
        if not self._stage.is_docked:
            return
        across, active = self.across, self._workbench.viewer.layers.selection.active
        mode = str(active.mode) if isinstance(active, napari_layers.Shapes) and SCOPE in active.metadata else ""
        for layer in self.layers:
            own = layer.metadata.get(ACROSS, 0 if layer.ndim == 2 else across)
            if own != across and layer.visible:
                layer.visible = False
                self._turned_away.add(layer)
            elif own == across and layer in self._turned_away:
                layer.visible = True
                self._turned_away.discard(layer)
        if mode.startswith("add") and active in self._turned_away and not self._workbench.scene.is_arranging:
            self._draw(mode)
        self._on_edit()

    def _welcome(self, layer: Any, key: int) -> None:
        name_region(layer, key, "")
        self.choose(layer, key)
        if self.name.native.isVisible():
            self.name.native.setFocus()
            self.name.native.selectAll()

    def _rename(self) -> None:
        if self.name.native.isModified() and self._layer is not None and self._key is not None:
            self.name.native.setModified(False)
            if isinstance(self._layer, napari_layers.Labels) or self._key < len(self._layer.data):
                name_region(self._layer, self._key, self.name.value)
                self._on_edit()

    def _new_scope(self) -> str:
        """The scans that a new layer is for. If each animal has its own regions, it is for the current animal."""
        drawn = filter(holds_regions, self._workbench.viewer.layers)
        depth = max((len(scopes_of(layer.metadata.get(SCOPE, ""))) for layer in drawn), default=1)
        return scopes_of(self._workbench.current.name if self._workbench.current else "")[:depth][-1]

    def _lay_over(self, image: Any, drawn: Any, mode: str) -> None:
        workbench, tag = self._workbench, image.metadata[KEY]
        under = workbench.layers(tag.opened, IMAGE) if tag.family == IMAGE else [image]
        if self.across:  # Bringing layers into focus would turn the view back.
            drawn.visible, workbench.viewer.layers.selection.active = True, drawn
        else:
            with workbench.scene.arranging():
                ours = [item for item in workbench.viewer.layers if not is_context(item)]
                workbench.canvas.focus([*under, drawn], ours)
        self.choose(drawn)
        drawn.mode = mode

    def _ours(self, kind: Any, suits: Callable[[Any], bool] = lambda _: True) -> Any:
        """The layer of this ``kind`` to go on with. Labels that belong to an anatomy are left as they are."""
        layers = (item for item in reversed(self.layers) if isinstance(item, kind) and SCOPE in item.metadata)
        return next(
            (item for item in filter(suits, layers) if not getattr(item.metadata.get(FILED), "anatomy", None)), None
        )

    def _draw(self, mode: str = "add_rectangle") -> None:
        """A shape counts for all slices, from whichever side it is drawn."""
        image, across = self._workbench.require_image(), self.across
        grid = image.metadata[KEY].image.grid
        count = 2 if (min(grid.shape[1:]) > 1 or grid.shape[0] == 1) and not across else 3
        shapes = self._ours(
            napari_layers.Shapes, lambda item: (item.ndim, item.metadata.get(ACROSS, 0)) == (count, across)
        )
        if shapes is None:
            keywords = shapes_layer("side regions" if across else "regions", count, self._new_scope(), (), across)[1]
            shapes = self._workbench.viewer.add_shapes(**keywords)
        self._lay_over(image, shapes, mode)

    def _click(self) -> None:
        image = self._workbench.require_image()
        count = 3 if image.metadata[KEY].image.grid.shape[0] > 1 else 2
        if (points := self._ours(napari_layers.Points, lambda item: item.ndim == count)) is None:
            points = self._workbench.viewer.add_points(**rules_layer("rules", count, self._new_scope())[1])
        self._lay_over(image, points, "add")

    def _paint(self) -> None:
        """Each press takes the next label, and so starts another region."""
        image = self._workbench.require_image()
        if (labels := self._ours(napari_layers.Labels, lambda item: item.ndim > 2 or not self.across)) is None:
            grid = image.metadata[KEY].image.grid
            resolved, fine = np.array(grid.shape) > 1, paint_grid(grid)
            count = 3 if resolved[0] else 2
            where = placement_over(image, fine, count) | {
                "metadata": {SCOPE: self._new_scope()},
                "opacity": PAINT_OPACITY,
            }
            labels = self._workbench.viewer.add_labels(np.zeros(fine.shape[-count:], np.uint8), name="painted", **where)
            labels.brush_size, labels.n_edit_dimensions = (
                4 * PAINT_PIXELS[resolved.sum()],
                count if resolved.all() else 2,
            )
        labels.selected_label = min(int(labels.data.max()) + 1, np.iinfo(labels.data.dtype).max)
        self._lay_over(image, labels, "paint")
