"""The image."""

import math

from magicgui.widgets import CheckBox, FloatSlider, Label

from chebmpi.data.image import Image
from chebmpi.figures.stages import draw_convergence
from chebmpi.io.summary import describe_image
from chebmpi.plugin.parts.dialogs import button
from chebmpi.plugin.parts.forms import folded, row
from chebmpi.plugin.parts.notices import notice_lines
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.state.layers import IMAGE, KEY, LayerData, tag_of
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import StageWidget, fields_of
from chebmpi.settings import MethodSettings, Settings, SolverSettings

_SLIDER_DECADES = (-7, 0)


class ReconstructWidget(StageWidget):
    """With "Live" on, an image that is shown follows every setting."""

    fields = tuple(
        dict.fromkeys(
            ("method", "frames", "grid", "rank", *fields_of(MethodSettings, SolverSettings), "padding", "margin")
        )
    )
    depends_on = fields_of(Settings)

    def build(self) -> None:
        self._focus_on: OpenedScan | None = None
        low, high = _SLIDER_DECADES
        self.slider = FloatSlider(value=high, min=low, max=high, step=0.05, readout=False)
        self.slider.tooltip = "λ on a logarithmic scale; further right is smoother."
        self.slider.value = (low + high) / 2
        self.slider.changed.connect(self._slide)
        self.auto_button = button("Auto λ", "Let the method choose λ.", self._reset_lambda)
        self.live = CheckBox(value=True, text="Live", tooltip="Update the image whenever a setting changes.")
        self.run_button = button("Reconstruct", "Compute the image with these settings.", self.run)
        self.plot = Plot(self.workbench.viewer, 130)
        ends = [Label(value=text) for text in (f"λ from 1e{low}", f"to {10**high}")]
        self.add(
            self.form,
            row(ends[0], self.slider, ends[1], self.auto_button),
            row(self.run_button, self.live),
        )
        self.add(self.status, folded("Convergence", self.plot))
        self.live.native.setFixedWidth(70)

    def _slide(self, exponent: float) -> None:
        self.workbench.settings = self.workbench.settings.replace(lambda_=float(f"{10**exponent:.2g}"))

    def _reset_lambda(self) -> None:
        self.workbench.settings = self.workbench.settings.replace(lambda_="auto")

    def run(self, focus: bool = True) -> None:
        """Compute and show the image."""
        opened = self.workbench.require_scan()
        settings = opened.settings
        self._focus_on = opened if focus else None
        self.job.start(lambda: opened.image_layer(settings), lambda layer: self._show(opened, layer, focus))

    def refresh(self, opened: OpenedScan) -> None:
        self._place_slider(opened.settings.lambda_)
        awaited = self.job.busy and self._focus_on is opened
        if self.live.value and (awaited or self.workbench.layers(opened, IMAGE)):
            self.run(focus=awaited)

    def _shown_image(self) -> Image | None:
        tags = [tag_of(layer) for layer in self.workbench.layers(self.workbench.current, IMAGE)]
        return tags[0].image if tags and tags[0] else None

    def switch(self) -> None:
        self._place_slider(self.workbench.settings.lambda_)
        self._describe(self._shown_image())

    def _show(self, opened: OpenedScan, layer: LayerData, focus: bool) -> None:
        self.workbench.show(opened, IMAGE, [layer], focus)
        if opened is self.workbench.current:
            self._describe(layer[1]["metadata"][KEY].image)

    def _describe(self, image: Image | None) -> None:
        if image is None:
            self.say()
            self.plot.plot(None)
            return
        rows = describe_image(image)
        self.say(
            *(
                f"{label}: {rows[label]}"
                for label in ("Method", "Residual", "Amount", "Range", "Tracer")
                if label in rows
            ),
            *notice_lines(image.warnings),
        )
        self.plot.plot(lambda figure: draw_convergence(figure.subplots(), image.changes), soon=True)
        self._place_slider(image.lambda_)

    def _place_slider(self, lambda_: float | str | None) -> None:
        if isinstance(lambda_, float) and abs(math.log10(lambda_) - self.slider.value) > self.slider.step:
            with self.slider.changed.blocked():
                self.slider.value = min(max(math.log10(lambda_), self.slider.min), self.slider.max)
