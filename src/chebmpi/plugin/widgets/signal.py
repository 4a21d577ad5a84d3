"""Spectrum, raw signal, mixing orders and receive chain."""

from functools import partial

from magicgui.widgets import ComboBox
from matplotlib.figure import Figure

from chebmpi.common.arrays import Array
from chebmpi.figures.motion import draw_motion
from chebmpi.figures.stages import draw_chain, draw_orders, draw_spectrum, draw_time_signal
from chebmpi.io.transfer import save_chain
from chebmpi.pipeline.pipeline import prepared_scan
from chebmpi.plugin.parts.dialogs import ask_path, button
from chebmpi.plugin.parts.forms import row
from chebmpi.plugin.parts.notices import notice_lines
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import CHAIN_FIELDS, StageWidget, fields_of
from chebmpi.settings import Settings, SignalSettings
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.spectrum import Spectrum

_Shown = tuple[Spectrum, ReceiveChain, Settings, tuple[Array, Array]]


class SignalWidget(StageWidget):
    """One plot at a time, so that each is large enough to read."""

    fields = fields_of(SignalSettings)
    depends_on = CHAIN_FIELDS

    def build(self) -> None:
        self._result: _Shown | None = None
        self.run_button = button("Show signal", "Plot the spectrum and the receive chain.", self.run)
        self.save_button = button("Save chain…", "Save the receive chain as a transfer function.", self._save)
        self.view = ComboBox(choices=("Spectrum", "Time", "Orders", "Chain", "Motion"), tooltip="What to plot.")
        self.view.changed.connect(self._draw)
        self.plot = Plot(self.workbench.viewer, 220)
        self.add(self.form, row(self.run_button, self.view, self.save_button), self.plot, self.status)

    def run(self) -> None:
        """Compute and plot."""
        opened = self.workbench.require_scan()
        pipeline, settings = opened.pipeline, opened.settings

        def work() -> _Shown:
            spectrum, strongest = pipeline.spectrum(settings), prepared_scan(pipeline, settings).strongest_image
            return spectrum, pipeline.receive_chain(settings), settings, spectrum.time_signal(strongest)

        self.job.start(work, self._show)

    def refresh(self, opened: OpenedScan) -> None:
        if self._result or self.job.busy:
            self.run()

    def switch(self) -> None:
        was_shown, self._result = self._result, None
        self.job.cancel()
        self.plot.plot(None)
        self.say()
        if was_shown and self.workbench.scan:
            self.run()

    def _show(self, result: _Shown) -> None:
        spectrum, chain, _, _ = self._result = result
        band = f"Frequencies in use: {chain.frequencies[0] / 1e3:.4g} to {chain.frequencies[-1] / 1e3:.4g} kHz."
        sources = f"{band} Noise estimate: {spectrum.noise_source}. Transfer function: {chain.source or 'none'}."
        self.say(sources, *map(str, chain.findings), *notice_lines([*spectrum.notes, *chain.notes]))
        self._draw()

    def _draw(self) -> None:
        if self._result:
            self.plot.plot(partial(self._paint, self.view.value, *self._result))

    @staticmethod
    def _paint(
        view: str, spectrum: Spectrum, chain: ReceiveChain, settings: Settings, raw: tuple[Array, Array], figure: Figure
    ) -> None:
        if view == "Spectrum":
            draw_spectrum(figure.subplots(), spectrum, settings)
        elif view == "Time":
            draw_time_signal(figure, spectrum, *raw)
        elif view == "Motion" and spectrum.cycle:
            draw_motion(figure.subplots(), spectrum.cycle.motion)
        elif view == "Motion":
            figure.text(0.5, 0.5, "Set Gate under Reconstruct to see the motion.", ha="center")
        elif view == "Orders":
            draw_orders(figure.subplots(), spectrum, chain)
        else:
            gain, phase = figure.subplots(2, sharex=True)
            draw_chain(gain, phase, spectrum, chain)

    def _save(self) -> None:
        opened = self.workbench.require_scan()
        pipeline, settings = opened.pipeline, opened.settings
        if path := ask_path(self, "Save the receive chain", "HDF5 (*.h5)", "receive-chain.h5"):
            inputs = settings.input_paths(pipeline.scan.path)
            self.save(path, lambda: save_chain(pipeline.receive_chain(settings), path, overwrite=True, inputs=inputs))
            self.say(f"Saved {path}")
