"""The blurred image c̃, or what other sequences have in its place."""

from chebmpi.figures.stages import draw_projections
from chebmpi.plugin.parts.dialogs import button
from chebmpi.plugin.parts.jobs import JobBar
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.state.layers import BLURRED, BY_ANGLE, BY_ROW, KEY, LayerData
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import CHAIN_FIELDS, StageWidget

_BLURRED = (
    "This is the tracer distribution convolved with the kernel, computed directly from the spectrum. There is a layer "
    "for each receive channel. Red is positive and blue negative: the x channel marks horizontal edges, and the y "
    "channel vertical ones."
)
_EXPLANATIONS = {
    BY_ANGLE: "A field-free line sums the tracer along itself. Each row is that blurred projection at one angle, so a "
    "dot draws a sine curve. The vertical axis is the angle: this is a sinogram, not an image.",
    BY_ROW: "Each row of the raster shows the tracer in and near it, as blurred by the kernel, in arbitrary units.",
}


class BlurredWidget(StageWidget):
    """A layer per receive channel, or one of the data by angle or by row."""

    fields = ("grid",)
    depends_on = (*CHAIN_FIELDS, "grid")

    def build(self) -> None:
        self.run_button = button("Show c̃", "Show the blurred image, before deconvolution.", self.run)
        self.plot = Plot(self.workbench.viewer, 220)
        self.add(self.status, self.form, self.run_button, self.plot)

    def switch(self) -> None:
        self.say(_BLURRED)
        self.plot.plot(None)

    def run(self, focus: bool = True, job: JobBar | None = None) -> None:
        """Compute and show the layers, as its own job or as the ``job`` of another tab."""
        opened = self.workbench.require_scan()
        settings, job = opened.settings, job or self.job
        job.start(lambda: opened.blurred_layers(settings), lambda layers: self._show(opened, layers, focus))

    def _show(self, opened: OpenedScan, layers: list[LayerData], focus: bool) -> None:
        self.workbench.show(opened, BLURRED, layers, focus)
        tag = layers[0][1]["metadata"][KEY]
        if opened is self.workbench.current:
            self.say(_EXPLANATIONS.get(tag.role, _BLURRED))
            self.plot.plot((lambda figure: draw_projections(figure.subplots(), tag.source)) if tag.source else None)

    def refresh(self, opened: OpenedScan) -> None:
        if self.workbench.layers(opened, BLURRED):
            self.run(focus=False)
