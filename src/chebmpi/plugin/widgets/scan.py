"""Stage 1: metadata, frames and background."""

from chebmpi.io.opening import open_scan
from chebmpi.io.summary import describe_scan
from chebmpi.plugin.forms import row
from chebmpi.plugin.study import Study
from chebmpi.plugin.widgets.base import StageWidget, ask_path, button, fields_of
from chebmpi.settings import FrameSettings, GeometrySettings


class ScanWidget(StageWidget):
    """It also opens a scan that cannot be imaged as it is, so that a missing gradient can be supplied."""

    fields = (*fields_of(FrameSettings, GeometrySettings), "memory_limit_gb")
    depends_on = fields_of(GeometrySettings)

    def build(self) -> None:
        self.open_button = button("Open…", "An MDF file, or the file acqp of a Bruker folder.", self._open)
        self.close_button = button("Close", "Forget this scan and remove its layers.", self.workbench.close_current)
        self.add(row(self.open_button, self.close_button), self.status, self.form)

    def _open(self) -> None:
        if path := ask_path(self, "Open a scan", "MPI scans (*.mdf *.h5 *.hdf acqp);;All files (*)"):
            settings = self.workbench.settings_for_new_scan()
            scan = open_scan(path.parent if path.name == "acqp" else path, memory_limit_gb=settings.memory_limit_gb)
            self.workbench.select(Study.of(scan, settings))

    def refresh(self, study: Study) -> None:
        scan = study.pipeline.scan
        self.say(*(f"{label}: {text}" for label, text in describe_scan(scan, study.settings).items()), *scan.notes)

    def switch(self) -> None:
        if self.workbench.current:
            self.refresh(self.workbench.current)
        else:
            self.say("Drop a scan on napari, or choose File > Open Sample > ChebMPI.")
