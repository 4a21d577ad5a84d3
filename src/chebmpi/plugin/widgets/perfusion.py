"""The part of the Measure tab that reports a bolus: the choice of an artery, a table, maps and saving.

It is hidden unless the selected image is a series, and computes nothing while it is folded.
"""

from collections.abc import Callable, Hashable
from functools import partial

from qtpy.QtWidgets import QComboBox, QFormLayout, QWidget

from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.data.image import Image
from chebmpi.io.summary import rounded
from chebmpi.plugin.hooks.writer import with_suffix
from chebmpi.plugin.parts.dialogs import ask_table, button
from chebmpi.plugin.parts.forms import folded, plain_label, row
from chebmpi.plugin.parts.jobs import JobBar
from chebmpi.plugin.parts.tables import ResultTable
from chebmpi.plugin.parts.verdict import Verdict
from chebmpi.plugin.parts.waiting import wait_for
from chebmpi.plugin.state.layers import KEY
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.workflows.measuring import Measurements
from chebmpi.workflows.perfusion import Perfusion, explanation, perfusion

_COLUMNS = {"peak": "peak", "time_to_peak_s": "time to\npeak, s", "area": "area", "mean_transit_time_s": "transit\ns"}
#: These come first, since the dock shows only four columns.
_ARTERY_COLUMNS = {
    "mean_transit_time_s": "transit\ns",
    "relative_volume": "rel.\nvolume",
    "relative_flow_per_s": "rel. flow\n1/s",
}


def _attempt(measurements: Measurements, artery: str | None, unit: str) -> Perfusion | ChebMPIError:
    """A refusal is shown in the panel, since it comes again with every edit of a region."""
    try:
        return perfusion(measurements, artery, unit)
    except ChebMPIError as error:
        return error


class PerfusionPanel:
    """``result`` is what the table shows. ``show_maps`` puts a scan's images on the canvas, by their names."""

    def __init__(self, stage: StageWidget, show_maps: Callable[[OpenedScan | None, dict[str, Image]], object]) -> None:
        self._stage, self._show_maps = stage, show_maps
        self._measurements: Measurements | None = None
        self._chosen: str | None = None
        self._shown: Hashable = None
        self.result: Perfusion | None = None
        self.artery, self.job, self.status = QComboBox(), JobBar(), plain_label()
        self.artery.setToolTip("The region for the arterial input function. Relative blood volume and flow need it.")
        self.artery.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.artery.activated.connect(self._choose)
        self.table, self.verdict = (
            ResultTable("Values of each region's curve, after subtracting its baseline."),
            Verdict(stage.remedy_for),
        )
        self.maps_button = button("Flow maps", "Add maps of blood volume, flow and transit time.", self._add_maps)
        self.save_button = button("Save perfusion…", "Save a CSV table with a row for each region.", self._save)
        choice, self._buttons = QWidget(), row(self.save_button, self.maps_button)
        layout = QFormLayout(choice)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addRow("Artery", self.artery)
        self.native = folded("Perfusion", choice, self.table, self.status, self.verdict, self._buttons, self.job)
        self.native.toggled.connect(lambda _: self._catch_up())
        self.native.hide()
        self.job.stopped.connect(self._forget)

    def show(self, measurements: Measurements | None) -> None:
        """Follow these. The artery stays chosen by its name, also from one scan to the next."""
        self._measurements = measurements if measurements and len(measurements.times) > 1 else None
        self.native.setVisible(self._measurements is not None)
        self._catch_up()

    def _choose(self, index: int) -> None:
        self._chosen = self.artery.itemData(index)
        self._catch_up()

    def _forget(self) -> None:
        self._shown = None

    def _catch_up(self) -> None:
        measurements = self._measurements if self.native.isExpanded() else None
        unit = self._stage.workbench.appearance.unit
        # The tab makes its result anew for each look, around the same arrays.
        shown = measurements and (measurements.image, id(measurements.sums), measurements.names, self._chosen, unit)
        if shown == self._shown:
            return
        self._shown, self._kept = shown, measurements  # Kept, so that no other array takes that id.
        self.job.cancel()
        self._take(None)
        if measurements is None:
            return
        artery = self._chosen if self._chosen in measurements.names else None
        self.artery.clear()
        self.artery.addItem("none", None)
        for name in measurements.names:
            self.artery.addItem(printable(name), name)
        self.artery.setCurrentIndex(0 if artery is None else 1 + measurements.names.index(artery))
        self.job.start(partial(_attempt, measurements, artery, unit), self._take)

    def _take(self, outcome: Perfusion | ChebMPIError | None) -> None:
        self.result = result = outcome if isinstance(outcome, Perfusion) else None
        self.save_button.enabled = result is not None
        self.maps_button.enabled = result is not None and result.artery is not None
        if result is None or self._measurements is None:
            self.status.value = printable(outcome or "")
            self.table.show_cells()
            self.verdict.show()
            return
        rows, columns = result.rows(), _COLUMNS if result.artery is None else _ARTERY_COLUMNS | _COLUMNS
        titles = [" · ".join(str(part) for part in (entry["region"], entry["contrast"]) if part) for entry in rows]
        cells = [
            ["–" if (value := entry[name]) is None else rounded(float(value)) for name in columns] for entry in rows
        ]
        self.table.show_cells(titles, list(columns.values()), cells)
        self.status.value = printable(explanation(result))
        # The tab itself shows those of the image and the regions.
        self.verdict.show(notices=[notice for notice in result.warnings if notice not in self._measurements.warnings])

    def _add_maps(self) -> None:
        if (result := self.result) is None:
            return
        opened, layers = self._stage.workbench.require_image().metadata[KEY].opened, {}
        for name, maps in wait_for("Mapping perfusion", result.maps).items():
            for image in maps.contrasts:
                of, unit = f"{image.contrast}: " * bool(image.contrast), f" ({image.unit})" * (image.unit != "relative")
                layers[f"{of}{name.replace('_', ' ')}{unit}"] = image
        self._show_maps(opened, layers)

    def _save(self) -> None:
        self._stage.workbench.check_files()
        if stale := self._stage.staleness():
            raise ChebMPIError(f"Nothing was saved. {stale}")
        result = self.result
        path, marks = ask_table(self._stage, "perfusion.csv")
        if result and path:
            target = with_suffix(path, ".csv")
            self._stage.save(target, lambda: result.save(target, overwrite=target == path, **marks))
