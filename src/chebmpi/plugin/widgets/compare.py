"""Methods, ranks and values of λ side by side."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from magicgui.widgets import CheckBox
from napari import layers as napari_layers
from qtpy.QtWidgets import QGridLayout, QLabel, QWidget

from chebmpi.common.errors import ChebMPIError
from chebmpi.data.image import Image
from chebmpi.data.units import why_no_amount
from chebmpi.io.exchange.tables import save_table
from chebmpi.io.provenance import changed_inputs
from chebmpi.io.summary import amount_caveat
from chebmpi.methods import all_methods
from chebmpi.plugin.parts.dialogs import ask_table, button
from chebmpi.plugin.parts.forms import labelled, plain_label, row
from chebmpi.plugin.parts.jobs import notify, one_shot_timer
from chebmpi.plugin.parts.notices import notice_lines
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.parts.tables import ResultTable
from chebmpi.plugin.parts.wording import choice_label
from chebmpi.plugin.state.layers import COMPARED, IMAGE, image_layer, placement
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import StageWidget, fields_of
from chebmpi.plugin.widgets.choosers import LayerChooser, of_kind
from chebmpi.plugin.widgets.references import profile_painter, reference_of, region_of
from chebmpi.settings import Settings
from chebmpi.workflows.comparison import Comparison, Table, combinations, compare, format_cell, short_labels

_EDIT_MILLISECONDS = 50
_RANKS = (1, 3, 5, 10, "full")
_LAMBDAS = (1e-5, 1e-4, 1e-3, 1e-2)


def _ticks(values: Iterable[Any], tooltip: str) -> dict[Any, CheckBox]:
    texts = {value: f"{value:.0e}".replace("e-0", "e-") if isinstance(value, float) else str(value) for value in values}
    return {value: CheckBox(text=text, tooltip=tooltip) for value, text in texts.items()}


def _ticked(boxes: dict[Any, CheckBox]) -> list[Any]:
    return [value for value, box in boxes.items() if box.value]


class CompareWidget(StageWidget):
    """Every ticked method runs at every ticked rank and λ; what is not ticked comes from the other stages.

    Each scan keeps its own comparison, which is marked once the settings have moved on.
    """

    depends_on = fields_of(Settings)

    def build(self) -> None:
        self._results: WeakKeyDictionary[OpenedScan, tuple[Comparison, Settings]] = WeakKeyDictionary()
        self._stale = False
        self.rows: Table = []
        self._timer = one_shot_timer(self.native, self._catch_up)
        self.methods = _ticks([method.name for method in all_methods()], "")
        for method in all_methods():
            self.methods[method.name].value = method.ticked
            self.methods[method.name].tooltip = choice_label("method", method.name)
        self.ranks = _ticks(_RANKS, "Use this rank, for the methods that have one.")
        self.lambdas = _ticks(_LAMBDAS, "Run each method with this λ.")
        self.differences = CheckBox(
            text="Differences", tooltip="Also show each image minus the reference, or minus the first."
        )
        self.sweep = CheckBox(text="As a slider", tooltip="Put all images in one layer, along a slider axis.")
        self.reference = LayerChooser(
            self,
            of_kind(napari_layers.Image, napari_layers.Labels),
            label="Reference",
            tooltip="The true image. It adds the relative error and SSIM to the table.",
        )
        self.region = LayerChooser(
            self,
            of_kind(napari_layers.Labels, napari_layers.Shapes),
            self._measure_soon,
            label="Region or line",
            tooltip="Amounts are summed inside its labels or closed shapes; its last line gives the profile.",
        )
        self.run_button = button("Compare", "Reconstruct every ticked combination.", self.run)
        self.line_button = button("Add line", "Add a line, along which all images are plotted.", self._add_line)
        self.export_button = button("Save table…", "Save the table as CSV.", self._export)
        self.table = ResultTable("The time includes building each method's model.")
        self.outdated, self.plot = plain_label(), Plot(self.workbench.viewer, 170)
        for control in (self.differences, self.sweep):
            control.changed.connect(lambda: self._present())
        self.reference.changed.connect(self._on_reference)
        self.region.changed.connect(self._measure)
        self.add(self._tick_panel(), row(self.differences, self.sweep), labelled([self.reference, self.region]))
        self.add(
            row(self.run_button, self.line_button, self.export_button),
            self.outdated,
            self.table,
            self.plot,
            self.status,
        )

    def _tick_panel(self) -> QWidget:
        panel = QWidget()
        layout = QGridLayout(panel)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        for index, box in enumerate(self.methods.values()):
            layout.addWidget(box.native, index // 3, 2 * (index % 3), 1, 2)
        for line, (title, boxes) in enumerate((("Rank", self.ranks), ("λ", self.lambdas)), start=layout.rowCount()):
            layout.addWidget(QLabel(title), line, 0)
            for column, box in enumerate(boxes.values(), start=1):
                layout.addWidget(box.native, line, column)
        return panel

    def run(self) -> None:
        """Reconstruct what is ticked."""
        opened = self.workbench.require_scan()
        settings = opened.settings
        variants = combinations(_ticked(self.methods), _ticked(self.ranks), _ticked(self.lambdas))

        def done(comparison: Comparison) -> None:
            self._results[opened] = comparison, settings
            self._present()

        self.job.start(lambda: compare(opened.pipeline, settings, variants=variants), done)

    @property
    def _result(self) -> tuple[OpenedScan, Comparison] | None:
        opened = self.workbench.current
        return (opened, self._results[opened][0]) if opened and opened in self._results else None

    def refresh(self, opened: OpenedScan) -> None:
        is_outdated = opened in self._results and self._results[opened][1] != opened.settings
        self.outdated.value = "⚠ The settings have changed since this comparison. Press Compare again."
        self.outdated.native.setVisible(is_outdated)
        self.table.enabled = not is_outdated

    def switch(self) -> None:
        self.job.cancel()
        self._measure()

    def _reference(self, comparison: Comparison) -> Image | None:
        layer = self.reference.layer
        return None if layer is None else reference_of(layer, self.workbench, comparison.grid)

    def _on_reference(self) -> None:
        if self.reference.layer is not None:
            self._present()
        elif self._result:
            # Its layer may be in the middle of being removed, perhaps with all the others.
            self._stale = True
            self._measure_soon()

    def _catch_up(self) -> None:
        stale, self._stale = self._stale, False
        if stale:
            self._present(focus=False)
        else:
            self._measure()

    def _present(self, focus: bool = True) -> None:
        """Make the layers; a change of what to show needs no new reconstruction."""
        if not self._result or not self.is_docked or self._result[0] not in self.workbench.scans:
            return
        opened, comparison = self._result
        first = next(iter(comparison.images.values()))
        layer_of = partial(image_layer, basis=self._results[opened][1])

        def derived(data: Any) -> Image:
            source: dict[str, Any] = {"settings": first.settings, "metadata": first.metadata, "inputs": first.inputs}
            return Image(data, comparison.grid, notes=comparison.warnings, **source)

        captions = short_labels(list(comparison.images))
        if self.sweep.value:
            layers = [layer_of(derived(comparison.stack()), f"sweep · {opened.name}", COMPARED, opened, index="sweep")]
            layers[0][1]["metadata"]["sweep"] = list(comparison.images)
        else:
            layers = [
                layer_of(image, captions[label], f"{COMPARED} {IMAGE} {label}", opened)
                for label, image in comparison.images.items()
            ]
        try:
            differences = comparison.differences(self._reference(comparison)) if self.differences.value else {}
        except ChebMPIError:
            differences = {}  # Measuring reports it.
        for label, values in differences.items():
            image = replace(derived(values[None]), settings=comparison.images[label].settings)
            layers.append(
                layer_of(image, f"Δ {captions[label]}", f"{COMPARED} difference {label}", opened, signed=True)
            )
            layers[-1][1]["contrast_limits"] = (-1, 1)
        self.workbench.show(opened, COMPARED, layers, focus, keep=self.reference.layer)
        self._measure()

    def _measure_soon(self) -> None:
        """napari announces a stroke before it is in the data."""
        if self.is_docked:
            self._timer.start(_EDIT_MILLISECONDS)

    def _notes(self, opened: OpenedScan, comparison: Comparison) -> list[str]:
        """What the images are of, and why an amount is missing, and the images' warnings."""
        images, caveat = comparison.images, amount_caveat(comparison.grid)
        settings, reasons = self._results[opened][1], dict.fromkeys(map(why_no_amount, images.values()))
        chosen = "all its frames" if settings.frames in ("mean", "all") else f"frames {settings.frames}"
        is_series = len(opened.pipeline.scan.frames()) > 1
        notes = [f"{opened.name}: {len(images)} images" + (f" of the mean of {chosen}." if is_series else ".")]
        if self.sweep.value:
            notes.append("Slider: " + "; ".join(f"{index}: {label}" for index, label in enumerate(images)))
        notes += [f"Amounts are given {caveat}."] if caveat and None in reasons else []
        one_of_each_kind = {reason.code: reason for reason in reversed(reasons) if reason}
        notes += [f"Some rows show no amount. {reason}" for reason in one_of_each_kind.values()]
        notes += [f"{label} was skipped. {reason}" for label, reason in comparison.skipped.items()]
        return notes + notice_lines(notice for notice in comparison.warnings if notice not in reasons)

    def _measure(self) -> None:
        if not self._result or not self.is_docked:
            self.rows = []
            for part in (self.table, self.outdated):
                part.native.hide()
            self.plot.plot(None)
            self.say()
            return
        (opened, comparison), layer = self._result, self.region.layer
        notes, images = self._notes(opened, comparison), self.workbench.layers(opened, f"{COMPARED} {IMAGE}")
        try:
            region = region_of(layer, comparison.grid, images)
            self.rows = comparison.table(self._reference(comparison), region.shares if region else None)
            notes += [f"⚠ The region {region.note}."] if region and region.note else []
        except ChebMPIError as error:
            notify(error)
            self.rows = comparison.table(None, None if layer is None else np.full(comparison.grid.shape, np.nan))
        columns = sorted(list(self.rows[0])[1:], key=("λ", "moment (A m²)").__contains__)
        cells = [[format_cell(entry[column]) for column in columns] for entry in self.rows]
        self.table.show_cells(list(comparison.images), columns, cells)
        self.say(*notes)
        self.refresh(opened)
        point = self.workbench.viewer.dims.point
        self.plot.plot(profile_painter(comparison, layer, point[-3] * 1e-3 if len(point) > 2 else 0))

    def _require_result(self) -> tuple[OpenedScan, Comparison]:
        if self._result is None:
            raise ChebMPIError("There is no comparison yet. Press Compare first.")
        return self._result

    def _add_line(self) -> None:
        opened, comparison = self._require_result()
        _, rows, columns = comparison.grid.shape
        ends = [[(rows - 1) / 2, 0], [(rows - 1) / 2, columns - 1]]
        viewer = self.workbench.viewer
        layer = viewer.add_shapes(
            [ends],
            shape_type="line",
            name="profile",
            edge_color="cyan",
            edge_width=0.25,
            **placement(comparison.grid, 2),
        )
        layer.mode = "direct"
        self.region.choose(layer)
        # In a grid the line would have a cell of its own, so it is drawn over the top image instead.
        self.workbench.canvas.focus([*self.workbench.layers(opened, COMPARED)[-1:], layer], hide=list(viewer.layers))

    def _export(self) -> None:
        _, comparison = self._require_result()
        if changes := "; ".join(changed_inputs(next(iter(comparison.images.values())))):
            raise ChebMPIError(f"Nothing was saved, since this comparison is stale: {changes}. Press Compare again.")
        path, marks = ask_table(self, "comparison.csv")
        if path:
            save_table(self.rows, path, overwrite=True, inputs=next(iter(comparison.images.values())).inputs, **marks)
