"""The tracer: its values, their estimate from the scan, the fit to a sample, and saved profiles."""

from typing import Any

from magicgui.widgets import FloatSpinBox, LineEdit

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices, collected, warnings_among
from chebmpi.data.tracer import Tracer
from chebmpi.figures.stages import draw_likelihood
from chebmpi.io.toml.profiles import (
    profile_path,
    save_profile,
    with_tracer_of,
)
from chebmpi.pipeline.particle_fit import ParticleFit, fit_particles, parse_position
from chebmpi.plugin.parts.dialogs import button, confirm
from chebmpi.plugin.parts.forms import folded, labelled, row
from chebmpi.plugin.parts.notices import notice_lines
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import CHAIN_FIELDS, StageWidget, fields_of
from chebmpi.plugin.widgets.profiles import ProfileChooser
from chebmpi.settings import Settings, TracerSettings
from chebmpi.settings.origin import Origin, require_trusted


class TracerWidget(StageWidget):
    """Editing a particle value turns the estimate off, and turning that on puts the values back."""

    fields = tuple(dict.fromkeys(("estimate_tracer", *fields_of(TracerSettings))))
    in_front = ("core_diameter_nm", "anisotropy", "size_spread", "tracer")
    depends_on = CHAIN_FIELDS

    def build(self) -> None:
        self._tracer: Tracer | None = None
        self._doubts: Notices = ()
        self.run_button = button("Estimate", "Find the tracer from this scan, and show how sure that is.", self.run)
        self.keep_button = button("Keep values", "Take the estimate as given, to edit it or to save it.", self._keep)
        self.plot = Plot(self.workbench.viewer, 160)
        self.iron = FloatSpinBox(min=0, max=1e6, step=0.01, label="Iron (µg)", tooltip="In the sample; 0 if unknown.")
        self.size = FloatSpinBox(min=0, max=20, step=0.1, label="Edge (mm)", tooltip="Of the sample.")
        self.position = LineEdit(label="Position (mm)", tooltip="Such as 6, 6. If it is left empty, it is found.")
        self.fit_button = button("Fit to this scan", "The current scan must be of the sample alone.", self._fit)
        self.profiles = ProfileChooser(self.workbench)
        self.profile_name = LineEdit(tooltip="A name for the current tracer, such as its product and batch.")
        self.profile_name.native.setPlaceholderText("name")
        self.save_button = button("Save", "Keep the current tracer under this name.", self._save)
        self.sample_panel = folded("Known sample", labelled([self.iron, self.size, self.position]), self.fit_button)
        self.profile_panel = folded("Save as a profile", row(self.profile_name, self.save_button))
        self.add(
            self.profiles, self.form, self.sample_panel, self.profile_panel, row(self.run_button, self.keep_button)
        )
        self.add(self.status, self.plot)

    def _apply(self, settings: Any) -> None:
        is_turned_on = settings.estimate_tracer and not self.workbench.settings.estimate_tracer
        self.workbench.settings = settings.estimating() if is_turned_on else settings

    def run(self) -> None:
        """Turn the estimate on, and show it."""
        opened = self.workbench.require_scan()
        if not opened.settings.wants_estimate:
            self.workbench.settings = opened.settings.estimating()
        self._look_up(opened)

    def _look_up(self, opened: OpenedScan) -> None:
        pipeline, settings = opened.pipeline, opened.settings

        def work() -> tuple[Tracer, Notices]:
            return pipeline.tracer(settings), warnings_among(pipeline.scan.notes + pipeline.check(settings).notes)

        self.job.start(work, lambda result: self._show(*result))

    def refresh(self, opened: OpenedScan) -> None:
        was_shown = self._tracer or self.job.busy
        self.switch()
        if was_shown:
            self._look_up(opened)

    def switch(self) -> None:
        self.job.cancel()
        self._show(None)

    def update(self) -> None:
        self.profiles.follow()

    def _show(self, tracer: Tracer | None, notices: Notices = ()) -> None:
        self._tracer, self._doubts = tracer, notices
        self.say(*([f"{tracer}."] if tracer else []), *notice_lines(notices))
        self.plot.plot(
            (lambda figure: draw_likelihood(figure.subplots(), tracer)) if tracer and tracer.anisotropy_range else None
        )

    def _take(self, settings: Any, *lines: str) -> None:
        self.switch()
        self.workbench.settings = settings
        self.say(*lines)

    def _with_estimate(self, tracer: Tracer) -> Settings:
        """The settings with the values that are shown. An estimate brings along the doubts about its scan."""
        settings, name = self.workbench.settings, self.workbench.require_scan().pipeline.scan.name
        if not settings.wants_estimate:
            return settings
        require_trusted(self._doubts, f"The tracer of {name} cannot be kept.")
        origin = Origin(scan=name).doubting(self._doubts) if self._doubts else None
        return tracer.applied_to(settings).replace(tracer_origin=origin)

    def _keep(self) -> None:
        if self._tracer is None:
            raise ChebMPIError("There is no estimate yet. Press Estimate first.")
        self._take(self._with_estimate(self._tracer), "The estimate is now given.", *notice_lines(self._doubts))

    def _fit(self) -> None:
        opened, position = self.workbench.require_scan(), parse_position(self.position.value)
        settings, size, iron = opened.settings, self.size.value, self.iron.value or None

        def done(fit: ParticleFit) -> None:
            self._take(with_tracer_of(opened.settings, fit.settings), f"Fitted: {fit}.", *notice_lines(fit.notes))
            self.profile_panel.expand(animate=False)

        def work() -> ParticleFit:
            with collected():  # The fit carries its notes.
                scan = opened.pipeline.scan
                return fit_particles(scan, settings, position_mm=position, sample_size_mm=size, sample_iron_ug=iron)

        self.job.start(work, done)

    def _save(self) -> None:
        path, settings = profile_path(self.profile_name.value), self.workbench.settings
        if settings.wants_estimate and self._tracer is None:
            raise ChebMPIError("There are no values to save yet. Estimate them, give them, or fit a sample.")
        settings = self._with_estimate(self._tracer) if self._tracer else settings
        if path.exists() and not confirm(self, f"Replace the profile {path.stem}?"):
            return
        save_profile(settings, path, overwrite=True)
        self.profiles.read_profiles()
        self.say(f"Saved {path}")
