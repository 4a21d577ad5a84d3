"""All stages in one dock."""

from typing import Any

from magicgui.widgets import Container
from qtpy.QtWidgets import QSizePolicy, QTabWidget

from chebmpi.common.errors import ChebMPIError
from chebmpi.io.opening import contents, open_image
from chebmpi.io.toml.settings import load_settings, save_settings
from chebmpi.plugin.parts.dialogs import ask_path, button
from chebmpi.plugin.parts.forms import WheelGuard, row
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.plugin.widgets.base import MINIMUM_WIDTH, ScanChooser, StageWidget
from chebmpi.plugin.widgets.blurred import BlurredWidget
from chebmpi.plugin.widgets.compare import CompareWidget
from chebmpi.plugin.widgets.export import ExportWidget
from chebmpi.plugin.widgets.kernels import KernelWidget
from chebmpi.plugin.widgets.matrix import MatrixWidget
from chebmpi.plugin.widgets.measure import MeasureWidget
from chebmpi.plugin.widgets.overlay import OverlayWidget
from chebmpi.plugin.widgets.reconstruct import ReconstructWidget
from chebmpi.plugin.widgets.scan import ScanWidget
from chebmpi.plugin.widgets.signal import SignalWidget
from chebmpi.plugin.widgets.simulate import SimulateWidget
from chebmpi.plugin.widgets.tracer import TracerWidget
from chebmpi.settings import Settings

_MAIN = {"Scan": ScanWidget, "Reconstruct": ReconstructWidget, "Measure": MeasureWidget, "Export": ExportWidget}
_MORE = {
    "Tracer": TracerWidget,
    "Overlay": OverlayWidget,
    "Compare": CompareWidget,
    "Signal": SignalWidget,
    "Blur": BlurredWidget,
    "Kernels": KernelWidget,
    "Matrix": MatrixWidget,
    "Simulate": SimulateWidget,
}


def _tabs(style: str) -> QTabWidget:
    tabs = QTabWidget()
    tabs.tabBar().setStyleSheet(f"QTabBar::tab {{ min-width: 10px; {style} }}")
    tabs.setUsesScrollButtons(False)
    return tabs


class WorkbenchWidget(Container):
    """The way from a scan to a result as four tabs, and the other stages under a fifth; all in ``stages`` by title."""

    def __init__(self, napari_viewer: Any) -> None:
        self.workbench = Workbench.of(napari_viewer)
        self.scans = ScanChooser(self.workbench)
        self.load_button = button("Load settings…", "Read all settings from a TOML file or a saved image.", self._load)
        self.save_button = button("Save settings…", "Write the TOML file that --settings takes.", self._save)
        self.reset_button = button("Defaults", "Put every setting back to its default.", self._reset)
        super().__init__(widgets=[self.scans, row(self.load_button, self.save_button, self.reset_button)], labels=False)
        self.margins = (4, 4, 4, 4)
        self.tabs, self.more_tabs = _tabs("padding: 3px 8px;"), _tabs("padding: 2px 2px; font-size: 8pt;")
        self.stages: dict[str, StageWidget] = {}
        for tabs, kinds in ((self.tabs, _MAIN), (self.more_tabs, _MORE)):
            for title, kind in kinds.items():
                stage = self.stages[title] = kind(napari_viewer, alone=False)
                # On the pages, since a minimum width on the whole would override the room that the tabs need.
                stage.native.setMinimumWidth(MINIMUM_WIDTH)
                tabs.addTab(stage.native, title)
        self.tabs.addTab(self.more_tabs, "More")
        self.native.layout().insertWidget(1, self.tabs, 1)
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        WheelGuard(self.native)
        self.open_stage("Reconstruct")

    def open_stage(self, title: str) -> Any:
        """Bring a stage's tab to the front, and return its widget."""
        page = self.stages[title].native
        if title in _MORE:
            self.more_tabs.setCurrentWidget(page)
        self.tabs.setCurrentWidget(self.more_tabs if title in _MORE else page)
        return self.stages[title]

    def _load(self) -> None:
        if path := ask_path(self, "Load settings", "Settings or an image (*.toml *.mdf)"):
            settings = open_image(path).settings if contents(path) else load_settings(path)
            if settings is None:
                raise ChebMPIError(f"{path.name}: this image holds no settings.")
            self.workbench.settings = settings

    def _save(self) -> None:
        if path := ask_path(self, "Save settings", "TOML (*.toml)", "settings.toml"):
            save_settings(self.workbench.settings, path, overwrite=True)

    def _reset(self) -> None:
        self.workbench.settings = Settings()
