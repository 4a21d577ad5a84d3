"""Iron in regions, and its course in time."""

import zlib
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox
from matplotlib.figure import Figure
from napari import layers as napari_layers

from chebmpi.common.errors import ChebMPIError
from chebmpi.data.image import Image
from chebmpi.data.units import UNITS, why_no_amount
from chebmpi.figures.curves import Curves, draw_curves
from chebmpi.figures.panels import add_doubt_codes
from chebmpi.io.summary import amount_caveat, rounded
from chebmpi.plugin.hooks.writer import with_suffix
from chebmpi.plugin.parts.dialogs import ask_path, button, guarded
from chebmpi.plugin.parts.forms import labelled, row
from chebmpi.plugin.parts.jobs import one_shot_timer
from chebmpi.plugin.parts.notices import notice_lines
from chebmpi.plugin.parts.plots import COLOURS, Plot
from chebmpi.plugin.parts.tables import ResultTable
from chebmpi.plugin.state.canvas import is_context
from chebmpi.plugin.state.geometry import displacement, drawn_regions, layer_affine, region_colours
from chebmpi.plugin.state.layers import KEY, MAP, image_layer, placement
from chebmpi.plugin.state.placing import OUTLINE_MM, PAINT_PIXELS, paint_grid, placement_over
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.plugin.widgets.choosers import ImageChooser, LayerChooser, of_kind
from chebmpi.workflows.comparison import format_cell
from chebmpi.workflows.measuring import Measurements, Row, measure_regions
from chebmpi.workflows.regions import whole_image

#: napari announces a stroke before it is in the data, and a drag announces many.
_EDIT_MILLISECONDS = 120
_SLIDER_MILLISECONDS = 30
_COLUMNS = ("iron\nµg", "range\nµg", "mean\nmg/mL", "peak\nmg/mL", "volume\nµL")


def _cells(entry: Row) -> list[str]:
    def short(name: str) -> str:
        value = entry[name]
        return "–" if value is None else rounded(float(value))

    if entry["iron_ug"] is None:
        return [format_cell(entry["sum"]), short("volume_ul")]
    limits = f"{short('iron_low_ug')} to {short('iron_high_ug')}"
    return [short("iron_ug"), limits, short("mean_mg_per_ml"), short("peak_mg_per_ml"), short("volume_ul")]


def _paint_curves(curves: Curves, colours: list[Any], figure: Figure) -> None:
    draw_curves(figure.subplots(), curves, colours)
    add_doubt_codes(figure, curves.warnings)


class MeasureWidget(StageWidget):
    """While it is in view, the table and the curves follow the image, the regions and the time slider."""

    def build(self) -> None:
        self.result: Measurements | None = None
        self._measured: Hashable = None
        self._edit_timer = one_shot_timer(self.native, guarded(self._catch_up))
        self._slider_timer = one_shot_timer(self.native, self._show_frame)
        self.image = ImageChooser(self, self._soon)
        drawable = of_kind(napari_layers.Labels, napari_layers.Shapes)
        self.regions = LayerChooser(
            self, drawable, self._soon, "whole image", label="Regions", tooltip="A row for each label or closed shape."
        )
        appearance, viewer = self.workbench.appearance, self.workbench.viewer
        self.unit = ComboBox(choices=UNITS, value=appearance.unit, label="Show as", tooltip="The unit of the layers.")
        self.one_scale = CheckBox(value=appearance.one_scale, text="One colour scale", tooltip="For all images.")
        self.draw_button = button("Draw", "Draw regions as shapes on the image.", self._add_shapes)
        self.paint_button = button("Paint", "Paint regions as labels on the image.", self._add_labels)
        self.run_button = button("Measure", "Measure each region in each frame.", self.run)
        self.save_button = button("Save table…", "A CSV row for each region and frame.", self._save)
        self.maps_button = button("Time maps", "Add maps of time to peak and area under the curve.", self._add_maps)
        self.noise_button = button("Noise map", "Add the standard deviation of each voxel.", self._add_noise)
        self.table = ResultTable("Partial voxels count in proportion. The range holds nine times in ten.")
        self.plot = Plot(viewer, 170, self._go_to_time)
        for chooser in (self.image, self.regions):
            chooser.changed.connect(self._soon)
        self.unit.changed.connect(appearance.set_unit)
        self.one_scale.changed.connect(appearance.set_one_scale)
        viewer.dims.events.current_step.connect(self._on_slider)
        viewer.layers.events.inserted.connect(self._on_inserted, position="last")
        self.add(labelled([self.image, self.regions]), row(self.draw_button, self.paint_button, self.run_button))
        self.add(self.table, self.plot, self.status, row(self.save_button, self.maps_button, self.noise_button))
        self.add(labelled([self.unit]), self.one_scale)

    def switch(self) -> None:
        """It follows its image, not the scan."""

    def come_into_view(self) -> None:
        self._soon()

    def _soon(self) -> None:
        self._edit_timer.start(_EDIT_MILLISECONDS)

    def _state(self) -> Hashable:
        """All that a result depends on."""
        layer, drawn = self.image.layer, self.regions.layer
        if layer is None or drawn is None:
            return layer and layer.metadata[KEY].image
        parts = [layer_affine(layer), layer_affine(drawn)]
        parts += drawn.data if isinstance(drawn, napari_layers.Shapes) or drawn.multiscale else [drawn.data]
        return layer.metadata[KEY].image, tuple(zlib.crc32(np.ascontiguousarray(part).data) for part in parts)

    def _catch_up(self) -> None:
        if not self.is_docked or self._state() == self._measured:
            return
        if self.image.layer is not None and self.native.isVisible():
            self.run()
        else:
            self._clear()

    def _clear(self) -> None:
        self.job.cancel()
        self.result = self._measured = None
        self.table.show_cells()
        self.plot.plot(None)
        self.say()

    def run(self) -> None:
        """Measure in the background. What was shown goes first, so that no old number stands for a new region."""
        layer, drawn = self.image.require(), self.regions.layer
        image = layer.metadata[KEY].image
        self._clear()
        self._measured = self._state()
        moved = displacement(layer, image.grid)
        regions = [whole_image(image.grid)] if drawn is None else drawn_regions(drawn, image.grid, moved)
        if regions:
            self.job.start(lambda: measure_regions(image, regions), partial(self._show, drawn))
        else:
            self.say(f"{drawn.name} holds no region yet. Draw or paint one on the image.")

    def _show(self, drawn: Any, result: Measurements) -> None:
        self.result, colours = result, [] if drawn is None else region_colours(drawn, result.regions)
        self._show_frame()
        if len(result.times) > 1:
            self.plot.plot(partial(_paint_curves, result.curves(), colours))

    def _on_slider(self) -> None:
        if self.is_docked and not self._slider_timer.isActive():
            self._slider_timer.start(_SLIDER_MILLISECONDS)

    def _show_frame(self) -> None:
        if (result := self.result) is None or self.image.layer is None:
            return
        frame, image = self.workbench.shown_frame(self.image.layer), result.image
        frame, reason = min(frame, len(result.times) - 1), why_no_amount(image)
        columns = (f"sum\n{image.unit}", _COLUMNS[-1]) if reason else _COLUMNS
        self.table.show_cells(result.names, columns, list(map(_cells, result.rows([frame]))))
        self.plot.mark(float(result.times[frame]))
        when = [f"Frame {frame}, at {result.times[frame]:.4g} s."] if len(result.times) > 1 else []
        caveat = amount_caveat(image.grid)
        basis = f"Amounts rest on {image.iron_range().rests_on}" + (f", {caveat}." if caveat else ".")
        self.say(" ".join([*when, *([] if reason else [basis])]), *notice_lines(result.notes + image.notes))

    def _go_to_time(self, _: int, time: float, __: float) -> None:
        if self.result and (layer := self.image.layer) is not None:
            frame = int(np.abs(self.result.times - time).argmin())
            self.workbench.viewer.dims.set_point(-4, layer.data_to_world([frame, 0, 0, 0])[0])

    def _on_inserted(self, event: Any) -> None:
        """A layer to draw in that is added while this is in view is meant for it."""
        if (
            self.is_docked
            and self.native.isVisible()
            and isinstance(event.value, napari_layers.Labels | napari_layers.Shapes)
        ):
            self.regions.choose(event.value)

    def _lay_over(self, image: Any, drawn: Any, mode: str) -> None:
        self.regions.choose(drawn)
        others = [layer for layer in self.workbench.viewer.layers if not is_context(layer)]
        self.workbench.canvas.focus([image, drawn], hide=others)
        drawn.mode = mode

    def _add_shapes(self) -> None:
        layer = self.image.require()
        grid = layer.metadata[KEY].image.grid
        count = 2 if min(grid.shape[1:]) > 1 or grid.shape[0] == 1 else 3
        style = {"face_color": "transparent", "edge_color": COLOURS[0], "edge_width": OUTLINE_MM, "opacity": 1}
        shapes = self.workbench.viewer.add_shapes(ndim=count, name="regions", **style, **placement(grid, count))
        shapes.events.data.connect(partial(_colour_shapes, shapes))
        self._lay_over(layer, shapes, "add_rectangle")

    def _add_labels(self) -> None:
        layer = self.image.require()
        grid = layer.metadata[KEY].image.grid
        resolved = np.array(grid.shape) > 1
        parts, count = PAINT_PIXELS[resolved.sum()], 3 if resolved[0] else 2
        fine = paint_grid(grid)
        where = placement_over(layer, fine, count)
        labels = self.workbench.viewer.add_labels(np.zeros(fine.shape[-count:], np.uint8), name="regions", **where)
        labels.brush_size, labels.opacity, labels.n_edit_dimensions = 4 * parts, 0.4, count if resolved.all() else 2
        self._lay_over(layer, labels, "paint")

    def _require_result(self) -> Measurements:
        if self.result is None or self._state() != self._measured:
            raise ChebMPIError("Still measuring." if self.job.busy else "Nothing is measured yet. Press Measure first.")
        return self.result

    def _save(self) -> None:
        result = self._require_result()
        if path := ask_path(self, "Save the table", "CSV (*.csv)", "regions.csv"):
            target = with_suffix(path, ".csv")
            self.save(target, lambda: result.save(target, overwrite=target == path))

    def _show_maps(self, opened: Any, maps: dict[str, Image]) -> None:
        """Each has its unit in its caption, beside a colour bar."""
        layers = [image_layer(image, name, f"{MAP} {name}", opened) for name, image in maps.items()]
        for _, keywords, _ in layers:
            keywords["colormap"] = "viridis"
        self.workbench.show(opened, MAP, layers, focus=True)
        for layer in self.workbench.layers(opened, MAP):
            layer.colorbar.visible = True

    def _add_maps(self) -> None:
        result = self._require_result()
        if not (result.time_to_peak and result.area_under_curve):
            raise ChebMPIError("These maps need a series. Set Frames to all, and reconstruct.")
        area = result.area_under_curve
        maps = {"time to peak (s)": result.time_to_peak, f"area under curve ({area.unit})": area}
        self._show_maps(self.image.layer.metadata[KEY].opened, maps)

    def _add_noise(self) -> None:
        tag, unit = self.image.require().metadata[KEY], self.workbench.appearance.unit
        if tag.opened is None:
            raise ChebMPIError("A noise map needs the scan itself. Open it, and reconstruct.")
        self.job.start(
            lambda: tag.opened.noise_map(tag.image.settings, unit),
            lambda noise: self._show_maps(tag.opened, {f"noise ({noise.unit})": noise}),
        )


def _colour_shapes(shapes: Any, event: Any) -> None:
    """Each shape gets the colour of its curve."""
    if str(event.action) == "added":
        shapes.edge_color = [COLOURS[index % len(COLOURS)] for index in range(shapes.nshapes)]
