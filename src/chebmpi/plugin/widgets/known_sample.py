"""Calibrating the tracer with the scan of a sample whose iron mass is known."""

from collections.abc import Callable
from pathlib import Path

from magicgui.widgets import LineEdit
from qtpy.QtWidgets import QDialog, QVBoxLayout, QWidget

from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.common.notices import collected
from chebmpi.io.toml.profiles import with_tracer_of
from chebmpi.pipeline.particle_fit import ParticleFit, fit_particles, parse_position
from chebmpi.plugin.parts.dialogs import ask_path, button
from chebmpi.plugin.parts.forms import labelled, plain_label, row
from chebmpi.plugin.parts.jobs import JobBar
from chebmpi.plugin.parts.verdict import UNTRUSTED, Verdict
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.plugin.widgets.base import FRAME_FIELDS
from chebmpi.settings import Settings

_WIDTH = 460
_ABOUT = (
    "Scan a small sample of your tracer alone, with the sequence of your other scans. The fit finds the particle "
    "values and the signal per µg of iron. Nothing changes until you press Apply."
)


def _field(label: str, hint: str, tooltip: str) -> LineEdit:
    field = LineEdit(label=label, tooltip=tooltip)
    field.native.setPlaceholderText(hint)
    return field


def _number(field: LineEdit) -> float | None:
    """What was typed, with a decimal point or comma; None for nothing. "1,500" could mean two numbers."""
    if not (text := field.value.strip()):
        return None
    whole, comma, decimals = text.partition(",")
    try:
        if not (comma and len(decimals) == 3 and whole.strip("0")):
            return float(text.replace(",", "."))
    except ValueError:
        pass
    raise ChebMPIError(f"{field.label} must be a number such as 1500 or 1.5, not {text!r}.")


def _describe(fit: ParticleFit, iron_ug: float | None) -> str:
    found, position = fit.settings, ", ".join(f"{value:.1f}" for value in fit.position_mm)
    lines = [
        f"Residual: {fit.residual:.1%} of the signal; {fit.initial_residual:.1%} before the fit",
        f"Core diameter: {found.core_diameter_nm:.1f} nm, with a size spread of {found.size_spread:.2f}",
        f"Anisotropy: {found.anisotropy:.0f} J/m³",
        *([f"Sample position: ({position}) mm"] if position else []),
    ]
    if not found.sample_is_known:
        return "\n".join([*lines, "Amounts will not be calibrated, because the sample's iron mass is not given."])
    return "\n".join([*lines, f"Amounts will be calibrated with {f'{iron_ug:g} µg of iron' if iron_ug else 'it'}."])


class KnownSampleDialog(QDialog):
    """Asks for the sample's scan and its iron, shows the ``fit``, and on Apply gives it to the scans.

    ``keep`` saves settings as a profile under a name, and tells whether it has done so.
    """

    def __init__(self, workbench: Workbench, parent: QWidget, keep: Callable[[Settings, str], bool]) -> None:
        super().__init__(parent)
        self._workbench, self._keep = workbench, keep
        self.fit: ParticleFit | None = None
        self.setWindowTitle("Calibrate with a known sample")
        self.setMinimumWidth(_WIDTH)
        self.file = _field("", "", "An MDF file, a Bruker folder or a system matrix.")
        self.file_button = button("…", "Choose the scan of the sample.", self.choose_file)
        self.iron = _field("Iron (µg)", "", "The iron mass in the sample. A system matrix may state it itself.")
        self.edge = _field("Edge length (mm)", "", "The sample is modelled as a cube with this edge length.")
        self.position = _field("Position (mm)", "optional, such as 6, 6", "If it is given, the gradient is fitted too.")
        self.name = _field("Save as profile", "optional name", "The box Tracer will list it under this name.")
        self.fit_button = button("Fit", "Fit the particle model to the sample's scan.", self._start)
        self.apply_button = button("Apply", "Use this tracer for the open scans.", self._apply)
        self.close_button = button("Cancel", "Close, and change nothing.", self.reject)
        self.verdict, self.summary, self.job = Verdict(lambda _: None), plain_label(), JobBar()
        self._file_row, self._about = row(self.file, self.file_button), plain_label(_ABOUT)
        self._file_row.label = "Scan of the sample"
        self._buttons = row(self.fit_button, self.apply_button, self.close_button)
        form = labelled([self._file_row, self.iron, self.edge, self.position, self.name])
        layout = QVBoxLayout(self)
        for part in (self._about, form, self.verdict, self.summary, self.job):
            layout.addWidget(getattr(part, "native", part))
        layout.addStretch(1)
        layout.addWidget(self._buttons.native)
        for control in (self.file_button, self.job.cancel_button, *self._buttons):
            control.native.setAutoDefault(False)
        for field in (self.file, self.iron, self.edge, self.position):
            field.changed.connect(self._forget)
        self.finished.connect(lambda _: self._forget())
        self._forget()

    def choose_file(self) -> bool:
        """Ask for the sample's scan, and tell whether one was chosen."""
        pattern = "MPI scans (*.mdf *.h5 *.hdf acqp);;All files (*)"
        if path := ask_path(self, "Choose the scan of the known sample", pattern):
            self.file.value = str(path.parent if path.name == "acqp" else path)
            self.iron.native.setFocus()
        return bool(path)

    def _forget(self) -> None:
        """A fit must not be applied once its inputs have changed."""
        self.job.cancel()
        self.verdict.show()
        self._show(None, "")

    def _show(self, fit: ParticleFit | None, summary: str) -> None:
        """Enter then presses Apply, or without a fit Fit."""
        self.fit, self.summary.value, self.apply_button.enabled = fit, summary, fit is not None
        (self.apply_button if fit else self.fit_button).native.setDefault(True)
        self.resize(self.width(), self.layout().totalHeightForWidth(self.width()))

    def _settings_for(self, path: Path) -> Settings:
        """Those of the scan if it is open. Otherwise the study's, but for its choice of frames."""
        workbench = self._workbench
        own = (opened.settings for opened in workbench.scans if opened.path == path.absolute())
        return next(own, workbench.study.settings.replace(**{name: getattr(Settings(), name) for name in FRAME_FIELDS}))

    def _start(self) -> None:
        self._forget()
        path = Path(self.file.value.strip())
        try:
            if not self.file.value.strip():
                raise ChebMPIError("Choose the scan of the sample first.")
            iron, edge = _number(self.iron), _number(self.edge) or 0.0
            position = parse_position(self.position.value)
        except ChebMPIError as error:
            self._finish(error, None)
            return
        settings = self._settings_for(path)

        def work() -> ParticleFit | ChebMPIError:
            try:
                with collected():  # The fit carries its notes.
                    return fit_particles(path, settings, position_mm=position, sample_size_mm=edge, sample_iron_ug=iron)
            except ChebMPIError as error:
                return error

        self.job.start(work, lambda result: self._finish(result, iron))

    def _finish(self, result: ParticleFit | ChebMPIError, iron_ug: float | None) -> None:
        """A refusal is shown here, since a notification would lie behind the dialog."""
        if isinstance(result, ChebMPIError):
            self.verdict.show(UNTRUSTED, f"No fit. {printable(result)}")
            self._show(None, "")
        else:
            self.verdict.judge(result.notes, "The model fits this sample", "this fit")
            self._show(result, _describe(result, iron_ug))

    def _apply(self) -> None:
        assert self.fit is not None
        settings = with_tracer_of(self._workbench.settings, self.fit.settings)
        if not self.name.value.strip() or self._keep(settings, self.name.value):
            self._workbench.settings = settings
            self.accept()
