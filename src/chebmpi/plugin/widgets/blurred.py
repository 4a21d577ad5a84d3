"""The blurred image c̃."""

from chebmpi.plugin.parts.dialogs import button
from chebmpi.plugin.parts.forms import plain_label
from chebmpi.plugin.state.layers import BLURRED
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import CHAIN_FIELDS, StageWidget


class BlurredWidget(StageWidget):
    """A layer per receive channel."""

    fields = ("grid",)
    depends_on = (*CHAIN_FIELDS, "grid")

    def build(self) -> None:
        self.run_button = button("Show blurred image", "Sum the Chebyshev series of each receive channel.", self.run)
        explanation = plain_label(
            "The spectrum gives the tracer as blurred by the kernel, one layer per channel. Red is positive and blue "
            "negative: the x channel marks horizontal edges, and the y channel vertical ones."
        )
        self.add(explanation, self.form, self.run_button)

    def run(self, focus: bool = True) -> None:
        """Compute and show the layers."""
        opened = self.workbench.require_scan()
        settings = opened.settings
        self.job.start(
            lambda: opened.blurred_layers(settings), lambda layers: self.workbench.show(opened, BLURRED, layers, focus)
        )

    def refresh(self, opened: OpenedScan) -> None:
        if self.workbench.layers(opened, BLURRED):
            self.run(focus=False)
