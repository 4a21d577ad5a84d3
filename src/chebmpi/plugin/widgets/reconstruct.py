"""The image."""

import math

from magicgui.widgets import CheckBox, ComboBox, FloatSlider
from napari.utils.notifications import show_info
from qtpy.QtWidgets import QSizePolicy

from chebmpi.common.errors import ChebMPIError
from chebmpi.data.image import Image
from chebmpi.figures.stages import draw_convergence
from chebmpi.io.opening import contents, open_image
from chebmpi.io.summary import describe_image
from chebmpi.io.toml.settings import load_settings, save_settings
from chebmpi.methods import all_methods, method_named
from chebmpi.plugin.parts.dialogs import ask_path, button
from chebmpi.plugin.parts.forms import labelled, plain_label, row
from chebmpi.plugin.parts.jobs import notify
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.parts.verdict import OPEN, UNTRUSTED, Verdict
from chebmpi.plugin.parts.wording import choice_label
from chebmpi.plugin.state.layers import IMAGE
from chebmpi.plugin.state.opened_scan import Attempt, OpenedScan
from chebmpi.plugin.widgets.base import FRAME_FIELDS, StageWidget, fields_of
from chebmpi.plugin.widgets.profiles import ProfileChooser
from chebmpi.settings import MethodSettings, Settings, SolverSettings

_SLIDER_DECADES = (-7, 0)
_FIRST = ("method", "calibration", *FRAME_FIELDS)


class ReconstructWidget(StageWidget):
    """With "Live" on, the current scan's image follows every setting."""

    fields = tuple(
        dict.fromkeys((*_FIRST, "grid", "rank", *fields_of(SolverSettings, MethodSettings), "padding", "margin"))
    )
    in_front = _FIRST
    depends_on = fields_of(Settings)

    def build(self) -> None:
        assert self.form is not None
        self._focus_on: OpenedScan | None = None
        self._described: Image | None = None
        self.verdict, self.tracer = Verdict(self.remedy_for), ProfileChooser(self.workbench)
        low, high = _SLIDER_DECADES
        self.slider = FloatSlider(value=high, min=low, max=high, step=0.05, readout=False)
        self.slider.tooltip = f"λ from 1e{low} to {10**high}, on a logarithmic scale; further right is smoother."
        self.slider.value = (low + high) / 2
        self.slider.changed.connect(self._slide)
        self.slider.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.auto_button = button("Auto", "Let the method choose λ.", lambda: self.workbench.apply({"lambda_": "auto"}))
        self._smoothing = row(self.slider, self.auto_button)
        self._smoothing.native.layout().setStretch(0, 1)
        self.run_button = button("Reconstruct", "Compute and show the image of these settings.", self.run)
        self.form.name_choices("method", {item.name: choice_label("method", item.name) for item in all_methods()})
        self.form.add_row("Tracer", self.tracer.row.native, after="calibration")
        self.form.add_row("Smoothing", self._smoothing.native)
        self._build_advanced()
        self.add(self.verdict, self.form, self.run_button, self.status, self.form.advanced)

    def _build_advanced(self) -> None:
        assert self.form is not None
        self.live = CheckBox(value=True, text="Live", tooltip="Update the image whenever a setting changes.")
        self.details, self.plot = plain_label(), Plot(self.workbench.viewer, 130)
        self.load_button = button("Load settings…", "Read all settings from a TOML file or a saved image.", self._load)
        self.save_button = button("Save settings…", "Save all settings as a TOML file.", self._save)
        self.reset_button = button("Defaults", "Put every setting back to its default.", self._reset)
        self._files = row(self.load_button, self.save_button, self.reset_button)
        others = [method.name for method in all_methods() if method.for_comparison]
        self.form.unlist_choices("method", others)
        choices = [("", ""), *((choice_label("method", name), name) for name in others)]
        self.other_method = ComboBox(
            choices=choices, label="Method to compare", tooltip="These serve only for comparison."
        )
        self.other_method.changed.connect(self._choose_other)
        for part in (
            labelled([self.other_method]),
            self.live.native,
            self._files.native,
            self.details.native,
            self.plot,
        ):
            self.form.advanced.addWidget(part)
        self.form.advanced.toggled.connect(self._plot)

    def _choose_other(self, method: str) -> None:
        self.controls["method"].value = method or Settings().method

    def _shown_settings(self) -> Settings:
        opened, settings = self.workbench.current, self.workbench.settings
        return opened.as_used(settings) if opened else settings

    def _apply(self, settings: Settings) -> None:
        """A method that only stands in for the default must not spread to the other scans with another setting."""
        is_chosen = settings.method != self._shown_settings().method
        self.workbench.settings = settings if is_chosen else settings.replace(method=self.workbench.settings.method)
        if is_chosen and (used := self._shown_settings().method) != settings.method:
            show_info(f"The method {settings.method} needs a Lissajous scan, so this scan is imaged by {used}.")

    def _slide(self, exponent: float) -> None:
        self.workbench.apply({"lambda_": float(f"{10**exponent:.2g}")})

    def run(self) -> None:
        """Compute and show the image."""
        self._start(self.workbench.current or self.workbench.require_scan(), focus=True, is_asked=True)

    def _start(self, opened: OpenedScan, focus: bool, is_asked: bool = False) -> None:
        """Where nobody ``is_asked`` for it, a refusal is shown in the tab alone."""
        settings, self._focus_on = opened.settings, opened if focus else None

        def done(outcome: Attempt) -> None:
            self.workbench.take(opened, outcome, focus)
            if outcome.refusal and is_asked:
                notify(ChebMPIError(outcome.refusal))
            self.update()

        self.job.start(lambda: opened.reconstruct(settings), done)

    def refresh(self, opened: OpenedScan) -> None:
        self._place_slider(opened.settings.lambda_)
        is_awaited = self.job.busy and self._focus_on is opened
        if self.live.value and (is_awaited or not opened.image or self.workbench.layers(opened, IMAGE)):
            self._start(opened, focus=is_awaited)

    def switch(self) -> None:
        opened = self.workbench.current
        self._place_slider(self.workbench.settings.lambda_)
        if opened and self.live.value and not opened.is_done and not opened.refusal:
            self._start(opened, focus=False)
        self.update()

    def update(self) -> None:
        assert self.form is not None
        opened, settings = self.workbench.current, self._shown_settings()
        method = method_named(settings.method)
        applies = {
            "average": settings.frames != "mean" and not settings.gate,
            "gate": bool(opened or settings.gate),
            "gate_rate_hz": bool(settings.gate),
        }
        self.form.show_only(lambda name: method.uses(name) and applies.get(name, True))
        self.form.show_row(self.tracer.row.native, not method.needs_calibration)
        self.tracer.follow()
        with self.other_method.changed.blocked():
            self.other_method.value = method.name if method.for_comparison else ""
        self.form.enabled = self.other_method.enabled = not (opened and opened.is_saved)
        self.run_button.enabled = not (opened and opened.is_saved and opened.is_done)
        image = self.selected_image()
        if opened and opened.refusal:
            self.verdict.show(UNTRUSTED, f"No image. {opened.refusal}")
        elif image is None:
            waiting = "Reconstructing…" if self.job.busy else "No image yet."
            advice = "Waiting for frames…" if self.workbench.followed else "Drop a scan, a folder or a study on napari."
            self.verdict.show(OPEN, waiting if opened else advice)
        elif (stale := self.staleness()) and not self.job.busy:
            self.verdict.show(OPEN, stale, image.warnings)
        else:
            is_checked = image.settings and image.settings.check_scan
            notices = (notice for contrast in image.contrasts for notice in contrast.warnings)
            self.verdict.judge(
                notices, "The checks found nothing wrong" if is_checked else "No warnings, and no checks", "this image"
            )
        if image is not self._described:
            self._describe(image)

    def _describe(self, image: Image | None) -> None:
        self._described, lines = image, []
        for contrast in image.contrasts if image else ():
            rows = describe_image(contrast)
            lines += [
                f"{label}: {rows[label]}" for label in ("Contrast", "Amount", "Range") if {label, "Amount"} <= {*rows}
            ]
        self.say(*lines)
        rows = describe_image(image) if image else {}
        self.details.value = "\n".join(f"{key}: {rows[key]}" for key in ("Method", "Residual", "Tracer") if key in rows)
        self._place_slider(image and image.lambda_)
        self._plot()

    def _plot(self, *_: object) -> None:
        if (image := self._described) and self.form is not None and self.form.advanced.isExpanded():
            self.plot.plot(lambda figure: draw_convergence(figure.subplots(), image.changes), soon=True)
        elif not self.plot.isHidden():
            self.plot.plot(None)

    def _place_slider(self, lambda_: object) -> None:
        if isinstance(lambda_, float) and abs(math.log10(lambda_) - self.slider.value) > self.slider.step:
            with self.slider.changed.blocked():
                self.slider.value = min(max(math.log10(lambda_), self.slider.min), self.slider.max)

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
