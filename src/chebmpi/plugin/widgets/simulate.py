"""Any picture or painting as a scan."""

from dataclasses import replace
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, FloatSpinBox
from napari import layers as napari_layers

from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.io.mdf.writer import save_scan
from chebmpi.plugin.parts.dialogs import ask_path, button
from chebmpi.plugin.parts.forms import SettingsForm, labelled, row
from chebmpi.plugin.state.layers import NO_REGIONS, PHANTOM, LayerData, image_layer, picture_of_layer, placement
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import StageWidget, fields_of
from chebmpi.plugin.widgets.choosers import LayerChooser, of_kind
from chebmpi.settings import PICTURE_WIDTH_MM, ParticleSettings, SimulationSettings
from chebmpi.simulation.phantoms import PHANTOM_NAMES, blank_canvas, phantom, picture_phantom
from chebmpi.simulation.simulator import simulate


class SimulateWidget(StageWidget):
    """The scan opens like any other, with its phantom as a hidden layer that Compare can use as the reference."""

    def build(self) -> None:
        self.settings = SimulationSettings()
        names = [name for name in fields_of(SimulationSettings) if name not in (*fields_of(ParticleSettings), "places")]
        self.form = SettingsForm([*names, *fields_of(ParticleSettings)], lambda: self.settings, self._apply)
        self.source = LayerChooser(
            self,
            of_kind(napari_layers.Image, napari_layers.Labels),
            label="Layer",
            tooltip="The tracer distribution: an image's positive values, or painted labels.",
        )
        self.phantom = ComboBox(choices=PHANTOM_NAMES, label="Or phantom", tooltip="Used if no layer is chosen.")
        self.picture_width = FloatSpinBox(
            value=PICTURE_WIDTH_MM, min=0.1, label="Width (mm)", tooltip="The width given to a layer that has no unit."
        )
        self.paint_button = button("Paint", "Add an empty Labels layer to paint tracer in.", self._add_canvas)
        self.run_button = button("Simulate", "Compute the scan and open it.", self.run)
        self.save_button = button("Save scan…", "Save the current scan as MDF.", self._save)
        self.add(labelled([self.source, self.phantom, self.picture_width]), self.form)
        self.add(row(self.paint_button, self.run_button, self.save_button), self.status)

    def _apply(self, settings: Any) -> None:
        self.settings = settings

    def _add_canvas(self) -> None:
        grid, viewer = blank_canvas(self.picture_width.value * 1e-3), self.workbench.viewer
        layer = viewer.add_labels(
            np.zeros(grid.shape[1:], np.uint8), name="painted tracer", metadata={NO_REGIONS: True}, **placement(grid, 2)
        )
        self.workbench.canvas.focus([layer], hide=list(viewer.layers))
        # Only now: an overlay made in grid view stays clipped to its cell.
        layer.bounding_box.visible = layer.name_overlay.visible = True
        layer.mode, layer.brush_size = "paint", grid.shape[2] // 10
        self.source.value = layer

    def _tracer(self) -> tuple[str | Image, str]:
        layer = self.source.layer
        if layer is None:
            return self.phantom.value, self.phantom.value
        image = picture_of_layer(layer, self.workbench.canvas.y_up, self.picture_width.value)
        if image.unit != MOMENT_UNIT:
            values = image.mean()
            image = picture_phantom(
                values > 0 if isinstance(layer, napari_layers.Labels) else values, image.grid, layer.name
            )
        return image, layer.name

    def run(self) -> None:
        """Simulate, and open the result."""
        (tracer, name), simulation = self._tracer(), self.settings
        settings = self.workbench.study.settings.replace(**dict(simulation.part(ParticleSettings)))

        def work() -> tuple[OpenedScan, LayerData]:
            opened = OpenedScan.of(simulate(tracer, simulation), settings)
            truth = replace(phantom(tracer) if isinstance(tracer, str) else tracer, settings=settings)
            opened.take(opened.reconstruct(settings))
            return opened, image_layer(truth, f"phantom · {name}", PHANTOM, opened)

        self.job.start(work, lambda result: self._show(*result))

    def _show(self, opened: OpenedScan, truth: LayerData) -> None:
        self.workbench.select(opened)
        self.workbench.show(opened, PHANTOM, [truth], focus=True)
        self.workbench.select(opened)
        self.say(f"Opened {opened.name}.")

    def _save(self) -> None:
        scan = self.workbench.require_scan().pipeline.scan
        if path := ask_path(self, "Save the scan", "MDF (*.mdf)", "simulated.mdf"):
            inputs = [opened.path for opened in self.workbench.scans if opened.path]
            self.save(path, lambda: save_scan(scan, path, overwrite=True, inputs=inputs))
            self.say(f"Saved {path}")
