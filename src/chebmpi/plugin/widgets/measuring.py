"""The table and the line profile of a comparison, measured against layers that the user chooses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, Table
from matplotlib.figure import Figure
from napari import layers as napari_layers
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QStyledItemDelegate

from chebmpi.common.arrays import Array
from chebmpi.common.errors import printable
from chebmpi.data.image import Image
from chebmpi.physics.grid import Grid
from chebmpi.plugin.state.layers import picture_of_layer, world_points
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.workflows.comparison import Comparison, format_cell
from chebmpi.workflows.regions import line_profile, outline_mask, painted_mask

_NONE = "none"


class LayerChooser(ComboBox):
    """The viewer's layers of some kinds, or none. It follows their names and their removal."""

    value: Any

    def __init__(self, stage: StageWidget, kinds: tuple[type, ...], **options: Any) -> None:
        self._stage, self._kinds = stage, kinds
        super().__init__(choices=self._layers, **options)
        events = stage.workbench.viewer.layers.events
        for event in (events.inserted, events.removed, events.renamed):
            event.connect(self._update)

    @property
    def layer(self) -> Any:
        """The chosen layer, or None."""
        return None if isinstance(self.value, str) else self.value

    def _layers(self, _: Any = None) -> list[tuple[str, Any]]:
        layers: list[Any] = [layer for layer in self._stage.workbench.viewer.layers if isinstance(layer, self._kinds)]
        return [(_NONE, _NONE), *((printable(layer.name), layer) for layer in layers)]

    def _update(self) -> None:
        if not self._stage.is_docked:
            return
        chosen = self.value
        with self.changed.blocked():
            self.reset_choices()
            self.value = chosen if any(chosen is item for item in self.choices) else _NONE
        if self.value is not chosen and chosen != _NONE:
            self.changed.emit(self.value)


def reference_of(layer: Any, workbench: Workbench, grid: Grid) -> Image:
    """``layer`` as an image; one in pixels is taken to span the width of ``grid``."""
    image = picture_of_layer(layer, workbench.y_up, grid.extent[2] * 1e3)
    return Image(image.data > 0, image.grid) if isinstance(layer, napari_layers.Labels) else image


def region_of(layer: Any, workbench: Workbench, grid: Grid) -> Array:
    """The voxels (z, y, x) that are painted in a Labels layer, or lie inside a closed shape of a Shapes layer."""
    if isinstance(layer, napari_layers.Labels):
        return painted_mask(grid, reference_of(layer, workbench, grid))
    mask = np.zeros(grid.shape, bool)
    for corners, kind in zip(layer.data, layer.shape_type, strict=True):
        if kind not in ("line", "path"):
            mask |= outline_mask(grid, world_points(layer, corners), ellipse=kind == "ellipse")
    return mask


def profile_painter(comparison: Comparison, layer: Any, z: float) -> Callable[[Figure], None] | None:
    """Draws every image along the last line of a Shapes layer; a flat layer's line lies at height ``z``."""
    lines = [points for points, kind in zip(layer.data, layer.shape_type, strict=True) if kind in ("line", "path")]
    if not lines:
        return None
    ends = world_points(layer, lines[-1])[[0, -1]]
    if layer.ndim == 2:
        ends[:, 0] = z
    return partial(_paint_profile, comparison, ends)


def _paint_profile(comparison: Comparison, ends: Array, figure: Figure) -> None:
    axes = figure.subplots()
    for label, values in zip(comparison.images, comparison.stack(), strict=True):
        distance, profile = line_profile(values, comparison.grid, *ends)
        axes.plot(distance * 1e3, profile, label=label)
    axes.set(xlabel="along the line (mm)", ylabel="share of maximum")
    figure.legend(loc="outside right upper", handlelength=1)


class ResultTable(Table):
    """Read-only, and as high as its rows."""

    def __init__(self) -> None:
        super().__init__(tooltip="Time includes each method's set-up. Only quantitative images have an amount.")
        self.native.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.native.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.native.verticalHeader().setDefaultSectionSize(20)
        self.native.setStyleSheet(
            "QTableView, QHeaderView { font-size: 8pt; } QHeaderView::section { padding: 1px; margin: 0; border: 0; }"
        )
        self.native.setItemDelegate(QStyledItemDelegate(self.native))  # magicgui's own would reformat the numbers.
        self.native.hide()

    def show_rows(self, rows: list[dict[str, Any]]) -> None:
        """Show a table of `Comparison.table`, with the columns that fit a dock first."""
        self.native.setVisible(bool(rows))
        if rows:
            last = ("λ", "moment (A m²)")
            columns = sorted(list(rows[0])[1:], key=last.__contains__)
            cells = [[format_cell(row[column]) for column in columns] for row in rows]
            self.value = {"data": cells, "index": [row["image"] for row in rows], "columns": columns}
            self.native.setFixedHeight(min(self.native.verticalHeader().length() + 44, 220))
