"""All stages in one dock."""

from typing import Any

from magicgui.widgets import Container
from qtpy.QtWidgets import QSizePolicy, QTabWidget

from chebmpi.io.settings_file import load_settings, save_settings
from chebmpi.plugin.parts.forms import row
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.plugin.widgets.base import MINIMUM_WIDTH, ScanChooser, StageWidget, ask_path, button
from chebmpi.plugin.widgets.blurred import BlurredWidget
from chebmpi.plugin.widgets.compare import CompareWidget
from chebmpi.plugin.widgets.kernels import KernelWidget
from chebmpi.plugin.widgets.reconstruct import ReconstructWidget
from chebmpi.plugin.widgets.scan import ScanWidget
from chebmpi.plugin.widgets.signal import SignalWidget
from chebmpi.plugin.widgets.simulate import SimulateWidget
from chebmpi.settings import Settings

_STAGES = {
    "Scan": ScanWidget,
    "Signal": SignalWidget,
    "Blur": BlurredWidget,
    "Kernels": KernelWidget,
    "Reconstruct": ReconstructWidget,
    "Compare": CompareWidget,
    "Simulate": SimulateWidget,
}


class WorkbenchWidget(Container):
    """A tab per stage, in ``stages`` by title. It opens on Reconstruct, so that the image is one click away."""

    def __init__(self, napari_viewer: Any) -> None:
        self.workbench = Workbench.of(napari_viewer)
        self.scans = ScanChooser(self.workbench)
        self.load_button = button("Load settings…", "Read all settings from a TOML file.", self._load)
        self.save_button = button("Save settings…", "Write the TOML file that --settings takes.", self._save)
        self.reset_button = button("Defaults", "Put every setting back to its default.", self._reset)
        super().__init__(widgets=[self.scans, row(self.load_button, self.save_button, self.reset_button)], labels=False)
        self.margins = (4, 4, 4, 4)
        self.stages: dict[str, StageWidget] = {
            title: kind(napari_viewer, alone=False) for title, kind in _STAGES.items()
        }
        self.tabs = QTabWidget()
        self.tabs.setStyleSheet("QTabBar::tab { padding: 3px 3px; min-width: 10px; }")
        self.tabs.setUsesScrollButtons(False)
        for title, stage in self.stages.items():
            # On the pages, since a minimum width on the whole would override the room that the tabs need.
            stage.native.setMinimumWidth(MINIMUM_WIDTH)
            self.tabs.addTab(stage.native, title)
        self.native.layout().insertWidget(1, self.tabs, 1)
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.open_stage("Reconstruct")

    def open_stage(self, title: str) -> Any:
        """Bring a stage's tab to the front, and return its widget."""
        self.tabs.setCurrentWidget(self.stages[title].native)
        return self.stages[title]

    def _load(self) -> None:
        if path := ask_path(self, "Load settings", "TOML (*.toml)"):
            self.workbench.settings = load_settings(path)

    def _save(self) -> None:
        if path := ask_path(self, "Save settings", "TOML (*.toml)", "settings.toml"):
            save_settings(self.workbench.settings, path, overwrite=True)

    def _reset(self) -> None:
        self.workbench.settings = Settings()
