"""Stage 1: metadata, frames, background, and what the checks find."""

from chebmpi.checks.report import CheckReport
from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.figures.stages import draw_levels
from chebmpi.io.opening import open_scan
from chebmpi.io.summary import describe_scan, imaging_obstacle
from chebmpi.plugin.parts.forms import plain_label, row
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import CHAIN_FIELDS, StageWidget, ask_path, button, fields_of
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
        self.open_button = button("Open…", "An MDF file, or the file acqp of a Bruker folder.", self._open)
        self.close_button = button("Close", "Forget this scan and remove its layers.", self.workbench.close_current)
        self.findings, self.plot = plain_label(), Plot(self.workbench.viewer, 130)
        self.add(row(self.open_button, self.close_button), self.status, self.plot, self.findings, self.form)

    def _open(self) -> None:
        if path := ask_path(self, "Open a scan", "MPI scans (*.mdf *.h5 *.hdf acqp);;All files (*)"):
            settings = self.workbench.settings_for_new_scan()
            scan = open_scan(path.parent if path.name == "acqp" else path, memory_limit_gb=settings.memory_limit_gb)
            self.workbench.select(OpenedScan.of(scan, settings))

    def refresh(self, opened: OpenedScan) -> None:
        scan = opened.pipeline.scan
        self.say(*(f"{label}: {text}" for label, text in describe_scan(scan, opened.settings).items()), *scan.notes)
        self.job.cancel()
        self._show(None)
        if not imaging_obstacle(scan, settings := opened.settings):
            self.job.start(lambda: _checked(opened, settings), self._show)

    def _show(self, report: CheckReport | ChebMPIError | None) -> None:
        if isinstance(report, CheckReport):
            checked = self.workbench.settings.check_scan
            notes = report.notes or ["The checks found nothing." if checked else "The checks are off."]
            self.findings.value = "\n".join(printable(f"⚠ {note}" if report.notes else note) for note in notes)
            self.plot.plot(lambda figure: draw_levels(figure.subplots(), report))
        else:
            self.findings.value = printable(report or "")
            self.plot.plot(None)

    def switch(self) -> None:
        if self.workbench.current:
            self.refresh(self.workbench.current)
        else:
            self.job.cancel()
            self._show(None)
            self.say("Drop a scan on napari, or choose File > Open Sample > ChebMPI.")
