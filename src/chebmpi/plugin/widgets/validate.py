"""The test of the model on a calibration: its verdict, and its maps as layers."""

from collections.abc import Callable
from pathlib import Path

from magicgui.widgets import FileEdit

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import collected
from chebmpi.plugin.parts.dialogs import ask_path, button
from chebmpi.plugin.parts.forms import labelled, row
from chebmpi.plugin.parts.notices import notice_lines
from chebmpi.plugin.parts.wording import in_place_of
from chebmpi.plugin.state.layers import KEY, MAP, MATRIX, image_layer
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.validation.run import Validation, validate

_ROLE = f"{MAP} of validation"


class ValidateWidget(StageWidget):
    """It uses the current settings, such as a tracer profile, and needs no open scan."""

    fields = ("scanner", "sample_moment")

    def build(self) -> None:
        self.result: Validation | None = None
        self.calibration = FileEdit(label="System matrix", tooltip="Leave this empty to use the one opened last.")
        self.calibration.choose_btn.text = "…"
        self.run_button = button("Validate", "Reconstruct each sample position by the model alone.", self.run)
        self.report_button = button("Save report…", "Save the whole report as an HTML page.", self._save_report)
        self.table_button = button("Save table…", "Save the results at each position as CSV.", self._save_table)
        self.profile_button = button("Save profile…", "Save the fitted scanner profile, and use it.", self._profile)
        self.add(labelled([self.calibration]), self.form, self.run_button)
        self.add(row(self.report_button, self.table_button, self.profile_button), self.status)

    def switch(self) -> None:
        """The result is a calibration's, whichever scan is current."""

    def run(self) -> None:
        """Validate, and show the maps."""
        text, settings = self.calibration.line_edit.value.strip(), self.workbench.settings
        opened = [layer.metadata[KEY].source[0] for layer in self.workbench.layers(None, MATRIX)]
        if not (text or opened):
            raise ChebMPIError("Choose a system matrix, or drop one on napari.")
        calibration = Path(text) if text else opened[-1]

        def work() -> Validation:
            with collected():  # The result carries its warnings.
                return validate(calibration, settings)

        self.job.start(work, self._show)

    def _show(self, result: Validation) -> None:
        self.result, verdict = result, result.verdict
        layers = [image_layer(image, title, f"{_ROLE} {title}") for title, image in result.maps().items()]
        self.workbench.show(None, _ROLE, layers, focus=True)
        for layer in self.workbench.layers(None, _ROLE):
            layer.colorbar.visible = True
        steps = (f"{text} {in_place_of(command)}" if command else text for text, command in verdict.advice)
        self.say(verdict.headline, "", *verdict.reasons, "", *steps, "", *notice_lines(result.warnings))

    def _finished(self) -> Validation:
        if self.result is None:
            raise ChebMPIError("There is no result yet. Press Validate first.")
        return self.result

    def _write(self, write: Callable[..., None], pattern: str, suggestion: str) -> Path | None:
        if path := ask_path(self, "Save", pattern, suggestion):
            self.save(path, lambda: write(path, overwrite=True))
        return path

    def _save_report(self) -> None:
        self._write(self._finished().save, "HTML (*.html)", "validation.html")

    def _save_table(self) -> None:
        self._write(self._finished().save_table, "CSV (*.csv)", "validation.csv")

    def _profile(self) -> None:
        if (fit := self._finished().scanner_fit) is None:
            raise ChebMPIError("No scanner profile could be fitted to this system matrix.")
        if self._write(fit.save, "TOML (*.toml)", "scanner.toml"):
            self.workbench.settings = self.workbench.settings.replace(scanner=fit.profile)
