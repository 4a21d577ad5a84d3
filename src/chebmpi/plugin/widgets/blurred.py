"""The blurred image c̃, or what other sequences have in its place."""

from chebmpi.figures.stages import draw_projections
from chebmpi.plugin.parts.dialogs import button
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.state.layers import BLURRED, BY_ANGLE, BY_ROW, KEY, LayerData
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import CHAIN_FIELDS, StageWidget

_BLURRED = (
    "The spectrum gives the tracer as blurred by the kernel, one layer per channel. Red is positive and blue "
    "negative: the x channel marks horizontal edges, and the y channel vertical ones."
)
_EXPLANATIONS = {
    BY_ANGLE: "A field-free line sums the tracer along itself. Each row is that blurred projection at one angle, so a "
    "dot draws a sine curve. Upwards is the angle and not y: this is no image of the tracer.",
    BY_ROW: "Each row of the raster shows the tracer in and near it, as blurred by the kernel, in arbitrary units.",
}


class BlurredWidget(StageWidget):
    """A layer per receive channel, or one of the data by angle or by row."""

    fields = ("grid",)
    depends_on = (*CHAIN_FIELDS, "grid")

    def build(self) -> None:
        self.run_button = button("Show blurred image", "Show the data before the blur is removed.", self.run)
        self.plot = Plot(self.workbench.viewer, 220)
        self.add(self.status, self.form, self.run_button, self.plot)

    def switch(self) -> None:
        self.say(_BLURRED)
        self.plot.plot(None)

    def run(self, focus: bool = True) -> None:
        """Compute and show the layers."""
        opened = self.workbench.require_scan()
        settings = opened.settings
        self.job.start(lambda: opened.blurred_layers(settings), lambda layers: self._show(opened, layers, focus))

    def _show(self, opened: OpenedScan, layers: list[LayerData], focus: bool) -> None:
        self.workbench.show(opened, BLURRED, layers, focus)
        tag = layers[0][1]["metadata"][KEY]
        if opened is self.workbench.current:
            self.say(_EXPLANATIONS.get(tag.role, _BLURRED))
            self.plot.plot((lambda figure: draw_projections(figure.subplots(), tag.source)) if tag.source else None)

    def refresh(self, opened: OpenedScan) -> None:
        if self.workbench.layers(opened, BLURRED):
            self.run(focus=False)
