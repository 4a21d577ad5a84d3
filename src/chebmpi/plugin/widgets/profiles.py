"""The choice of tracer: the estimate, a saved profile, or the fit to a known sample."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QComboBox, QSizePolicy

from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.io.toml.profiles import profile_folder, profile_path, save_profile, saved_profiles, with_tracer_of
from chebmpi.io.toml.settings import load_settings
from chebmpi.plugin.parts.dialogs import ask_path, button, confirm, guarded
from chebmpi.plugin.parts.forms import row
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.plugin.widgets.known_sample import KnownSampleDialog
from chebmpi.settings import Settings, TracerSettings

_ESTIMATED, _GIVEN, _OTHER_FILE = "Estimated", "Entered values", "From a file…"


class ProfileChooser(QComboBox):
    """The estimate, or a profile by name. It shows the one that the settings hold, however they came by it.

    ``row`` holds this box and the button that calibrates with a known sample.
    """

    def __init__(self, workbench: Workbench) -> None:
        super().__init__()
        self._workbench, self._from_files = workbench, list[Path]()
        self._profiles: dict[Path, Settings] = {}
        self.setToolTip(f"A profile makes scans comparable. Profiles are in {printable(profile_folder())}.")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.activated.connect(self._on_activated)
        tooltip = "Fit the tracer to the scan of a sample with a known iron mass. This makes amounts accurate."
        self.calibrate_button = button("Calibrate…", tooltip, self._calibrate)
        self.dialog: KnownSampleDialog | None = None
        self.row = row(self.calibrate_button)
        self.row.native.layout().insertWidget(0, self, 1)
        self.read_profiles()

    def _calibrate(self) -> None:
        self.dialog = self.dialog or KnownSampleDialog(self._workbench, self, self.save_as)
        if self.dialog.choose_file():
            self.dialog.show()

    def save_as(self, settings: Settings, name: str) -> bool:
        """Save the tracer of ``settings`` as a profile, unless the user declines to replace one of this ``name``."""
        path = profile_path(name)
        if path.exists() and not confirm(self, f"Replace the profile {path.stem}?"):
            return False
        save_profile(settings, path, overwrite=True)
        self.read_profiles()
        return True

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
        origin = settings.tracer_origin if settings.sample_response and not settings.edited_particles else None
        self.setPlaceholderText(f"From {printable(origin.scan)}" if origin else _GIVEN)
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
