"""The rank-p basis and its error."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from chebmpi.common.arrays import Array
from chebmpi.figures.panels import draw_image
from chebmpi.figures.stages import draw_rank_errors
from chebmpi.operators.inspection import KernelView
from chebmpi.physics.grid import AXIS_NAMES, Grid
from chebmpi.plugin.parts.dialogs import button
from chebmpi.plugin.parts.jobs import JobBar
from chebmpi.plugin.parts.plots import CLICK_PIXELS, Plot
from chebmpi.plugin.state.layers import KERNEL, LayerData
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import CHAIN_FIELDS, StageWidget, fields_of
from chebmpi.settings import KernelSettings


class KernelWidget(StageWidget):
    """Once the kernels are shown, a click on the canvas plots the exact and the rank-p kernel at that position."""

    fields = ("rank", "kernel_at", "rank_tolerance")
    depends_on = (*fields_of(KernelSettings), *CHAIN_FIELDS, "method")

    def build(self) -> None:
        self._shown: tuple[KernelView, Array] | None = None
        self._point: Array | None = None
        self.run_button = button("Show kernel bases", "Show the bases and weights, and plot their error.", self.run)
        self.error_plot, self.kernel_plot = (Plot(self.workbench.viewer, 165) for _ in range(2))
        self.add(self.form, self.run_button, self.status, self.error_plot, self.kernel_plot)
        self.workbench.viewer.mouse_drag_callbacks.append(self._on_press)

    def run(self, focus: bool = True, job: JobBar | None = None) -> None:
        """Compute and show the basis, as its own job or as the ``job`` of another tab."""
        opened = self.workbench.require_scan()
        settings = opened.settings

        def work() -> tuple[Any, ...]:
            view = opened.kernel_view(settings)
            centres = opened.pipeline.spectrum(settings).geometry.centres
            return view, centres, view.error_map(), opened.kernel_layers(view, settings)

        (job or self.job).start(work, lambda result: self._show(opened, focus, *result))

    def refresh(self, opened: OpenedScan) -> None:
        if self._shown or self.workbench.layers(opened, KERNEL):
            self.run(focus=False)

    def switch(self) -> None:
        self._shown = self._point = None
        self.error_plot.plot(None)
        self.kernel_plot.plot(None)
        self.say()

    def _show(
        self,
        opened: OpenedScan,
        focus: bool,
        view: KernelView,
        centres: Array,
        errors: tuple[Array, Grid],
        layers: list[LayerData],
    ) -> None:
        self.workbench.show(opened, KERNEL, layers, focus)
        if opened is not self.workbench.current:
            return
        self._shown = view, centres
        self.say(f"Rank {view.basis.rank}, {view.basis.nbytes / 1e3:.0f} kB. Click the canvas to plot a kernel.")
        self.error_plot.plot(partial(self._paint_errors, view, errors))
        if self._point is not None:
            self.inspect(self._point)

    @staticmethod
    def _paint_errors(view: KernelView, errors: tuple[Array, Grid], figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        draw_rank_errors(left, view.basis)
        drawn = draw_image(right, 100 * errors[0], errors[1], cmap="viridis")
        right.set_title("error (%)")
        if not isinstance(drawn, list):
            figure.colorbar(drawn, shrink=0.8)

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        start, position = np.array(event.pos), event.position
        yield
        while event.type == "mouse_move":
            yield
        if self._shown and self.is_docked and np.abs(np.array(event.pos) - start).max() < CLICK_PIXELS:
            self.inspect(np.array([*position[::-1], 0][:3]) * 1e-3)

    def inspect(self, point: Array) -> None:
        """Plot the kernels at ``point`` (x, y, z) in metres, in the patch nearest to it."""
        if self._shown:
            (view, centres), self._point = self._shown, point
            nearest = centres[np.linalg.norm(centres - point, axis=1).argmin()]
            self.kernel_plot.plot(partial(self._paint_kernels, view, point, view.at(point - nearest)))
            self.scroll_area.widget().adjustSize()
            self.scroll_area.ensureWidgetVisible(self.kernel_plot)

    @staticmethod
    def _paint_kernels(view: KernelView, point: Array, kernels: tuple[Array, Array], figure: Figure) -> None:
        kernel, top = view.basis.kernel, float(np.abs(kernels[0][0]).max())
        titles = ("exact", f"rank {view.basis.rank}")
        for axes, title, values in zip(figure.subplots(1, 2), titles, kernels, strict=True):
            draw_image(axes, values[0], view.offset_grid, signed=True, vmin=-top, vmax=top)
            axes.set_title(title)
            axes.set_xlim(np.divide(axes.get_xlim(), 2.5))
            if axes.images:
                axes.set_ylim(np.divide(axes.get_ylim(), 2.5))
        coordinates = ", ".join(f"{value:.1f}" for value in kernel.sequence.driven(point)[::-1] * 1e3)
        figure.suptitle(f"Kernel of channel {AXIS_NAMES[kernel.channels[0]]} at ({coordinates}) mm", fontsize=8)
