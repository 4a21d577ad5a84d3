"""A system matrix by frequency, mixing order and signal-to-noise ratio."""

from functools import partial
from typing import Any

from magicgui.widgets import FloatSpinBox, LineEdit, SpinBox

from chebmpi.figures.stages import draw_ratios
from chebmpi.plugin.parts.dialogs import guarded
from chebmpi.plugin.parts.forms import labelled
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.state.layers import KEY, MATRIX, tag_of
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.plugin.widgets.choosers import LayerChooser
from chebmpi.signal.matrix_bins import MatrixBins


def _is_magnitude(layer: Any) -> bool:
    return bool((tag := tag_of(layer)) and tag.role == f"{MATRIX} magnitude")


class MatrixWidget(StageWidget):
    """Each control moves the slider of the bins, and follows it."""

    def build(self) -> None:
        self.bins: MatrixBins | None = None
        self._plotted: int | None = None
        viewer = self.workbench.viewer
        self.channel = LayerChooser(
            self, _is_magnitude, label="Channel", tooltip="A receive channel of an open system matrix."
        )
        self.frequency = FloatSpinBox(
            min=0, max=1e6, step=1, label="Frequency (kHz)", tooltip="The nearest frequency is shown."
        )
        self.orders = LineEdit(label="Mixing orders", tooltip="One for each driven axis, x first, such as 5, -1.")
        self.rank = SpinBox(min=1, max=10**7, label="Rank by SNR", tooltip="1 is the frequency with the highest SNR.")
        self.plot = Plot(viewer, 200, lambda _, kilohertz, __: self._go("at_frequency", kilohertz))
        for box, finder in ((self.frequency, "at_frequency"), (self.rank, "at_rank")):
            box.native.setKeyboardTracking(False)
            box.changed.connect(partial(self._go, finder))
        self.orders.native.returnPressed.connect(guarded(lambda: self._go("at_orders", self.orders.value)))
        self.channel.changed.connect(self._on_channel)
        viewer.dims.events.current_step.connect(self._follow)
        viewer.layers.events.inserted.connect(self._on_inserted, position="last")
        self.add(labelled([self.channel, self.frequency, self.orders, self.rank]), self.status, self.plot)
        self.channel.value = self.channel.choices[:2][-1]

    def switch(self) -> None:
        self._follow()

    def _on_inserted(self, event: Any) -> None:
        if _is_magnitude(event.value) and event.value.visible:
            self.channel.choose(event.value)

    def _on_channel(self) -> None:
        self.bins = None
        self.job.cancel()
        self._follow()
        if (chosen := self.channel.layer) is None:
            return
        source, matrices = chosen.metadata[KEY].source, self.workbench.layers(None, MATRIX)
        if not chosen.visible:
            shown = [layer for layer in matrices if layer.metadata[KEY].source == source]
            self.workbench.canvas.focus(shown, hide=matrices, side_by_side=True)
        self.job.start(lambda: MatrixBins.of(*source), self._show)

    def _show(self, bins: MatrixBins) -> None:
        self.bins = bins
        self.frequency.step = float(bins.kilohertz[-1] / max(bins.bins[-1], 1))
        self._follow()

    def _go(self, finder: str, value: Any) -> None:
        if self.bins:
            self.workbench.viewer.dims.set_point(-5, getattr(self.bins, finder)(value))
            self._follow()

    def _follow(self) -> None:
        dims, bins = self.workbench.viewer.dims, self.bins
        if not self.is_docked or bins is None or dims.ndim < 5:
            if self.is_docked:
                self.say("" if self.job.busy else "Drop a system matrix on napari to browse it.")
                self._plot(None)
            return
        shown = round(dims.point[-5])
        column_of_bin = bins.column_of_bin(shown)
        kilohertz = bins.kilohertz[column_of_bin]
        for control, value in (
            (self.frequency, kilohertz),
            (self.orders, bins.orders(shown)),
            (self.rank, bins.rank(shown)),
        ):
            with control.changed.blocked():
                control.value = value
        is_stored = bins.bins[column_of_bin] == shown
        self.say(
            f"Bin {shown}: {kilohertz:.2f} kHz, SNR {bins.snr[column_of_bin]:.3g}."
            if is_stored
            else f"Bin {shown} is not stored."
        )
        self._plot(shown)

    def _plot(self, shown: int | None) -> None:
        """Every slider calls `_follow`, and most of their steps leave the bin as it is."""
        if shown == self._plotted:
            return
        bins, self._plotted = self.bins, shown
        if bins is None or shown is None:
            self.plot.plot(None)
        else:
            self.plot.plot(lambda figure: draw_ratios(figure.subplots(), bins, shown), soon=True, keep_zoom=True)
