"""Metadata, frames, background, and what the checks find."""

from contextlib import suppress
from pathlib import Path

from qtpy.QtWidgets import QFileDialog

from chebmpi.checks.report import CheckReport
from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.figures.stages import draw_levels
from chebmpi.io.summary import describe_scan, imaging_obstacle
from chebmpi.plugin.hooks.reader import open_in
from chebmpi.plugin.parts.dialogs import ask_path, button, guarded
from chebmpi.plugin.parts.forms import plain_label, row
from chebmpi.plugin.parts.notices import notice_lines
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.parts.tables import ResultTable
from chebmpi.plugin.parts.waiting import wait_for
from chebmpi.plugin.state.layers import IMAGE
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import CHAIN_FIELDS, StageWidget, fields_of
from chebmpi.settings import FrameSettings, GeometrySettings, Settings


def _checked(opened: OpenedScan, settings: Settings) -> CheckReport | ChebMPIError:
    """Nobody has asked for this job, so a refusal is shown in the tab and not as a notification."""
    try:
        return opened.pipeline.check(settings)
    except ChebMPIError as error:
        return error


class ScanWidget(StageWidget):
    """It also opens a scan that cannot be imaged as it is, so that a missing gradient can be supplied."""

    fields = (*fields_of(FrameSettings, GeometrySettings), "memory_limit_gb")
    depends_on = CHAIN_FIELDS

    def build(self) -> None:
        self.open_button = button("Open…", "A scan, a saved image, or the file acqp of a Bruker folder.", self._open)
        self.folder_button = button("Folder…", "List the scans in a folder.", self._open_folder)
        self.close_button = button("Close", "Forget this scan and remove its layers.", self.workbench.close_current)
        self.share_button = button("Use these settings for all scans", "But for frames and empty scan.", self._share)
        self.listing = ResultTable("Double-click a scan to open it.")
        self.listing.native.doubleClicked.connect(lambda _: guarded(self._open_selected)())
        self.choose_button = button(
            "Open selected", "Open the scans that are selected in the list.", self._open_selected
        )
        self.findings, self.plot = plain_label(), Plot(self.workbench.viewer, 130)
        self.add(row(self.open_button, self.folder_button, self.close_button), self.listing, self.choose_button)
        self.add(self.findings, self.status, self.plot, self.form, self.share_button)
        self.workbench.listed.connect(self._show_folder)
        self._show_folder()

    def _open(self) -> None:
        pattern = "MPI data (*.mdf *.h5 *.hdf *.nii *.nii.gz *.ome.tif acqp);;All files (*)"
        if path := ask_path(self, "Open a scan or an image", pattern):
            open_in(self.workbench, [path.parent if path.name == "acqp" else path])

    def _open_folder(self) -> None:
        if name := QFileDialog.getExistingDirectory(self.native, "Open a folder of scans"):
            open_in(self.workbench, [Path(name)])

    def _show_folder(self) -> None:
        rows = list(self.workbench.folder.values())
        with suppress(RuntimeError):  # Qt has deleted this widget.
            cells = [list(entry.values())[1:] for entry in rows]
            self.listing.show_cells([entry["File"] for entry in rows], list(rows[0])[1:] if rows else [], cells)
            self.choose_button.native.setVisible(bool(rows))

    def _open_selected(self) -> None:
        paths, chosen = list(self.workbench.folder), self.listing.native.selectionModel().selectedRows()
        if not chosen:
            raise ChebMPIError("Select one or more scans in the list first.")
        open_in(self.workbench, [paths[index.row()] for index in chosen])

    def _share(self) -> None:
        """The images that the other scans show follow."""
        others = [opened for opened in self.workbench.share_settings() if self.workbench.layers(opened, IMAGE)]
        layers = wait_for("Reconstructing", lambda: [opened.image_layer(opened.settings) for opened in others])
        for opened, layer in zip(others, layers, strict=True):
            self.workbench.show(opened, IMAGE, [layer], focus=False)

    def refresh(self, opened: OpenedScan) -> None:
        scan = opened.pipeline.scan
        self.say(*(f"{label}: {text}" for label, text in describe_scan(scan, opened.settings).items()))
        self.share_button.native.setVisible(len(self.workbench.scans) > 1)
        self.job.cancel()
        self._show(None)
        if not imaging_obstacle(scan, settings := opened.settings):
            self.job.start(lambda: _checked(opened, settings), self._show)

    def _show(self, report: CheckReport | ChebMPIError | None) -> None:
        """The warnings of the file, and those of the checks once they have run."""
        opened = self.workbench.current
        notices = opened.pipeline.scan.notes if opened else ()
        if isinstance(report, CheckReport):
            lines = notice_lines(notices + report.warnings)
            if not report.warnings:
                lines.append(
                    "The checks found nothing." if self.workbench.settings.check_scan else "The checks are off."
                )
            self.plot.plot(lambda figure: draw_levels(figure.subplots(), report))
        else:
            lines = ([printable(report)] if report else []) + notice_lines(notices)
            self.plot.plot(None)
        self.findings.value = "\n".join(lines)

    def switch(self) -> None:
        if self.workbench.current:
            self.refresh(self.workbench.current)
        else:
            self.job.cancel()
            self._show(None)
            self.share_button.native.hide()
            self.say("Drop a scan on napari, or choose File > Open Sample > ChebMPI.")
