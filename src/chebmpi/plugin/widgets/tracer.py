"""The tracer: its values, their estimate from the scan, and saved profiles."""

from typing import Any

from magicgui.widgets import LineEdit

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices, warnings_among
from chebmpi.data.tracer import Tracer
from chebmpi.figures.stages import draw_likelihood
from chebmpi.io.toml.profiles import (
    profile_path,
)
from chebmpi.plugin.parts.dialogs import button
from chebmpi.plugin.parts.forms import folded, row
from chebmpi.plugin.parts.notices import notice_lines
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import CHAIN_FIELDS, StageWidget, fields_of
from chebmpi.plugin.widgets.profiles import ProfileChooser
from chebmpi.settings import Settings, TracerSettings
from chebmpi.settings.origin import Origin, require_trusted
from chebmpi.workflows.study.sharing import differences


class TracerWidget(StageWidget):
    """It shows the values that the image used. Editing one turns the estimate off, and keeps the others as shown."""

    fields = tuple(dict.fromkeys(("estimate_tracer", *fields_of(TracerSettings))))
    in_front = ("core_diameter_nm", "anisotropy", "size_spread", "tracer")
    depends_on = CHAIN_FIELDS
    #: The result that is shown under the form. The form asks for it before `build` runs.
    _tracer: Tracer | None = None

    def build(self) -> None:
        self._in_form: Tracer | None = None
        self._warnings: Notices = ()
        self.run_button = button("Estimate", "Estimate the particle values and their uncertainty.", self.run)
        self.keep_button = button("Keep values", "Use this estimate for all scans instead of their own.", self._keep)
        self.plot = Plot(self.workbench.viewer, 160)
        self.profiles = ProfileChooser(self.workbench)
        self.profile_name = LineEdit(tooltip="A name for the current tracer, such as its product and batch.")
        self.profile_name.native.setPlaceholderText("name")
        self.save_button = button("Save", "Save the current tracer as a profile with this name.", self._save)
        self.profile_panel = folded("Save as a profile", row(self.profile_name, self.save_button))
        self.add(self.profiles.row, self.form, self.profile_panel, row(self.run_button, self.keep_button))
        self.add(self.status, self.plot)

    def _estimate_in_use(self) -> Tracer | None:
        """The tracer that was estimated for the current image, or else by the button."""
        opened = self.workbench.current
        if not (opened and self.workbench.settings.wants_estimate):
            return None
        return (opened.image.tracer if opened.image and opened.is_done else None) or self._tracer

    def _shown_settings(self) -> Settings:
        settings, tracer = self.workbench.settings, self._estimate_in_use()
        return tracer.applied_to(settings).replace(estimate_tracer=True) if tracer else settings

    def _apply(self, settings: Settings) -> None:
        """The estimated values that are shown become settings only once the estimate is turned off."""
        before = self.workbench.settings
        if settings.estimate_tracer and not before.estimate_tracer:
            settings = settings.estimating()
        elif settings.estimate_tracer:
            edited = differences(self._shown_settings(), settings)
            settings = before.replace(**{name: getattr(settings, name) for name in edited})
        self.workbench.settings = settings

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
        assert self.form is not None
        self.profiles.follow()
        if (tracer := self._estimate_in_use()) != self._in_form:
            self._in_form = tracer
            self.form.show_values()
        opened = self.workbench.scan
        if tracer and opened and opened.image and not (self._tracer or self.job.busy) and self.native.isVisible():
            self._look_up(opened)

    def come_into_view(self) -> None:
        self.update()

    def _show(self, tracer: Tracer | None, notices: Notices = ()) -> None:
        self._tracer, self._warnings = tracer, notices
        self.say(*([f"{tracer}."] if tracer else []), *notice_lines(notices))
        self.plot.plot(
            (lambda figure: draw_likelihood(figure.subplots(), tracer)) if tracer and tracer.anisotropy_range else None
        )

    def _take(self, settings: Any, *lines: str) -> None:
        self.switch()
        self.workbench.settings = settings
        self.say(*lines)

    def _with_estimate(self, tracer: Tracer) -> Settings:
        """The settings with the values that are shown. An estimate brings along the warnings about its scan."""
        settings, name = self.workbench.settings, self.workbench.require_scan().pipeline.scan.name
        if not settings.wants_estimate:
            return settings
        require_trusted(self._warnings, f"The tracer of {name} cannot be kept.")
        origin = Origin(scan=name).with_warnings(self._warnings) if self._warnings else None
        return tracer.applied_to(settings).replace(tracer_origin=origin)

    def _keep(self) -> None:
        if self._tracer is None:
            raise ChebMPIError("There is no estimate yet. Press Estimate first.")
        self._take(self._with_estimate(self._tracer), "All scans now use these values.", *notice_lines(self._warnings))

    def _save(self) -> None:
        path, settings = profile_path(self.profile_name.value), self.workbench.settings
        if settings.wants_estimate and self._tracer is None:
            raise ChebMPIError("There are no values to save yet. Press Estimate or Calibrate…, or enter them.")
        settings = self._with_estimate(self._tracer) if self._tracer else settings
        if self.profiles.save_as(settings, self.profile_name.value):
            self.say(f"Saved {path}")
