"""The choice of tracer."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QComboBox, QSizePolicy

from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.io.toml.profiles import profile_folder, saved_profiles, with_tracer_of
from chebmpi.io.toml.settings import load_settings
from chebmpi.plugin.parts.dialogs import ask_path, guarded
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.settings import Settings, TracerSettings

_ESTIMATED, _GIVEN, _OTHER_FILE = "Estimated from each scan", "As given under More > Tracer", "From a file…"


class ProfileChooser(QComboBox):
    """The estimate, or a profile by name. It shows the one that the settings hold, however they came by it."""

    def __init__(self, workbench: Workbench) -> None:
        super().__init__()
        self._workbench, self._from_files = workbench, list[Path]()
        self._profiles: dict[Path, Settings] = {}
        self.setToolTip(f"One profile makes scans comparable. Saved ones are in {printable(profile_folder())}.")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.activated.connect(self._on_activated)
        self.read_profiles()

    def read_profiles(self) -> None:
        """A file that cannot be read is listed too, and refused when it is chosen."""
        self.clear()
        self.addItem(_ESTIMATED)
        self._profiles = {}
        for path in dict.fromkeys([*saved_profiles().values(), *self._from_files]):
            self.addItem(printable(path.stem), str(path))
            with suppress(ChebMPIError):
                self._profiles[path] = load_settings(path)
        self.addItem(_OTHER_FILE)
        self.follow()

    def showPopup(self) -> None:
        self.read_profiles()
        super().showPopup()

    def follow(self) -> None:
        """Show the tracer of the current settings."""
        settings, names = self._workbench.settings, TracerSettings.model_fields
        same = (
            path for path, own in self._profiles.items() if all(getattr(own, n) == getattr(settings, n) for n in names)
        )
        self.setPlaceholderText(_GIVEN)
        self.setCurrentIndex(0 if settings.wants_estimate else self.findData(str(next(same, ""))))

    def _on_activated(self, index: int, *_: Any) -> None:
        guarded(lambda: self._choose(index))()
        self.read_profiles()

    def _choose(self, index: int) -> None:
        workbench = self._workbench
        if index == 0:
            workbench.settings = workbench.settings.estimating()
        elif name := self.itemData(index) or ask_path(self, "Load a tracer profile", "TOML (*.toml)"):
            workbench.settings = with_tracer_of(workbench.settings, load_settings(name))
            self._from_files.append(Path(name))
