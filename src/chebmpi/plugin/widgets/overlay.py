"""An MRI or CT under the image, its alignment, and three orthogonal slices."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import FloatSpinBox
from matplotlib.figure import Figure
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractSpinBox, QGridLayout, QLabel, QSizePolicy, QWidget

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.volume import transformed
from chebmpi.figures.images import Look, draw_panels
from chebmpi.figures.panels import add_warning_codes
from chebmpi.plugin.hooks.reader import open_in
from chebmpi.plugin.hooks.writer import with_suffix
from chebmpi.plugin.parts.dialogs import ask_path, button, guarded
from chebmpi.plugin.parts.forms import row
from chebmpi.plugin.parts.jobs import one_shot_timer
from chebmpi.plugin.parts.notices import notice_lines
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.state.anatomy import alignment_of, anatomy_layer, anatomy_under
from chebmpi.plugin.state.geometry import layer_affine, layer_points
from chebmpi.plugin.state.layers import KEY, LayerData
from chebmpi.plugin.state.snapshot import style_of
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.plugin.widgets.choosers import ScopeChooser
from chebmpi.workflows.alignment import (
    load_alignment,
    marker_notes,
    marker_transform,
    rigid_transform,
    save_alignment,
    shift_and_angles,
)

_PAUSE_MILLISECONDS = 150
_MARKERS = "markers"


def _number_pairs(event: Any) -> None:
    markers = event.source
    if str(event.action) in ("added", "removed"):
        places = range(len(markers.data))
        markers.features = {"pair": [f"{place // 2 + 1} {('anatomy', 'image')[place % 2]}" for place in places]}
        markers.text = {
            "string": "{pair}",
            "color": "cyan",
            "size": 8,
            "translation": (0, 1.2 * markers.current_size, 0),
        }


class OverlayWidget(StageWidget):
    """The anatomy moves and the image stays in the scanner's coordinates, so a new reconstruction changes nothing."""

    def build(self) -> None:
        self._point: Array | None = None
        self._look: Look | None = None
        self._report: list[str] = []
        self._timer = one_shot_timer(self.native, self._catch_up)
        viewer = self.workbench.viewer
        self.scope = ScopeChooser(self.workbench, "anatomy")
        self.shifts = [FloatSpinBox(min=-2000, max=2000, step=0.1, tooltip=f"Shift along {name}.") for name in "xyz"]
        self.angles = [FloatSpinBox(min=-180, max=180, step=1, tooltip=f"Rotation about {name}.") for name in "xyz"]
        self.open_button = button("Open MRI/CT…", "Open an anatomical image in NIfTI format.", self._open)
        self.mark_button = button("Mark pairs", "Click each marker in the anatomy, then in the image.", self._mark)
        self.run_button = button("Align", "Move the anatomy so that the marked pairs meet.", self.run)
        self.save_button = button("Save alignment…", "Save the shift and rotation for other scans.", self._save)
        self.load_button = button("Load alignment…", "Apply an alignment that was saved before.", self._load)
        self.plot = Plot(viewer, 330, self._on_click)
        for box in self.shifts + self.angles:
            box.native.setKeyboardTracking(False)
            box.changed.connect(guarded(self._move_by_hand))
        for event in (viewer.dims.events.current_step, viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self._soon)
        self.add(row(self.open_button, self.mark_button, self.run_button), self.scope, self._boxes())
        self.add(row(self.load_button, self.save_button), self.status, self.plot)

    def _boxes(self) -> QWidget:
        panel = QWidget()
        layout = QGridLayout(panel)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        for column, name in enumerate("xyz", start=1):
            layout.addWidget(QLabel(name), 0, column, Qt.AlignmentFlag.AlignHCenter)
        for line, (title, boxes) in enumerate((("Shift (mm)", self.shifts), ("Rotation (°)", self.angles)), 1):
            layout.addWidget(QLabel(title), line, 0)
            for column, box in enumerate(boxes, start=1):
                box.native.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)  # They would hide the number.
                box.native.setStyleSheet("min-width: 40px; padding: 1px;")
                box.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
                layout.setColumnStretch(column, 1)
                layout.addWidget(box.native, line, column)
        return panel

    def switch(self) -> None:
        self._point, self._report = None, []

    def update(self) -> None:
        self._soon()

    def come_into_view(self) -> None:
        self._soon()

    def _soon(self) -> None:
        if self.is_docked and self.native.isVisible():
            self._timer.start(_PAUSE_MILLISECONDS)

    def _anatomy(self) -> Any:
        if (layer := anatomy_layer(self.workbench.viewer)) is None:
            raise ChebMPIError("No anatomy is open. Press Open MRI/CT, or drop a NIfTI file on napari.")
        return layer

    def _open(self) -> None:
        if path := ask_path(self, "Open an MRI or CT", "NIfTI (*.nii *.nii.gz)"):
            open_in(self.workbench, [path])

    def _catch_up(self) -> None:
        if (anatomy := anatomy_layer(self.workbench.viewer)) is not None and not self.job.busy:
            anatomy.events.affine.connect(self._soon)
            shift, angles = shift_and_angles(alignment_of(anatomy))
            for box, value in zip(self.shifts + self.angles, [*shift * 1e3, *angles], strict=True):
                with box.changed.blocked():
                    box.value = float(np.clip(round(value, 2) + 0.0, box.min, box.max))
        self.scope.follow(anatomy)
        self._show_warnings()
        self._draw()

    def _show_warnings(self) -> None:
        """Show the warnings about the anatomy's position, below the last report."""
        layer = self.workbench.image_layer
        anatomy = None if layer is None else anatomy_under(self.workbench.viewer, layer)
        notices = anatomy.warnings_under(layer.metadata[KEY].image.grid) if anatomy else ()
        self.say(*self._report, *notice_lines(notices))

    def _tell(self, *report: str) -> None:
        self._report = list(report)
        self._show_warnings()

    def _move_by_hand(self) -> None:
        shift, angles = (np.array([box.value for box in boxes]) for boxes in (self.shifts, self.angles))
        self.align(rigid_transform(shift * 1e-3, angles))

    def align(self, transform: Array) -> None:
        """Show the anatomy under ``transform``, in place of any before."""
        layer = self._anatomy()
        anatomy, name = replace(layer.metadata[KEY].source, transform=transform), layer.name
        self.job.start(lambda: anatomy.layer(name), partial(self._replace, layer))

    def _replace(self, layer: Any, new: LayerData) -> None:
        dims = self.workbench.viewer.dims
        if layer in self.workbench.viewer.layers:
            point, limits = dims.point, layer.contrast_limits
            self.workbench.appearance.move_back(layer)
            with self.workbench.scene.arranging():
                self.workbench.appearance.put(new, layer).contrast_limits = limits
            dims.point = point
        self._soon()

    def _mark(self) -> None:
        viewer, size = self.workbench.viewer, self._anatomy().metadata[KEY].image.grid.extent.max() * 1e3 / 50
        viewer.dims.ndisplay = 2
        if _MARKERS not in viewer.layers:
            markers = viewer.add_points(ndim=3, name=_MARKERS, units="mm", size=size, face_color="cyan", symbol="cross")
            markers.events.data.connect(_number_pairs)
        viewer.layers.selection.active, viewer.layers[_MARKERS].mode = viewer.layers[_MARKERS], "add"
        self._tell("Click a marker in the anatomy, then the same marker in the image. Repeat, and press Align.")

    def run(self) -> None:
        """Align by the marked pairs. Their points in the anatomy move with it."""
        layers, anatomy = self.workbench.viewer.layers, self._anatomy()
        if _MARKERS not in layers:
            raise ChebMPIError("There are no markers yet. Press Mark pairs first.")
        markers = layers[_MARKERS]
        points = layer_points(markers, markers.data)
        if (layer := self.workbench.image_layer) is not None and layer.ndim == 2:
            # A flat image shows on every slice, but lies in its own plane.
            points[1::2, 0] = layer.metadata[KEY].image.grid.centre[0]
        transform, distance = marker_transform(points[::2], points[1::2])
        points[::2] = transformed(transform, points[::2])
        markers.data = points * 1e3
        self.align(transform @ alignment_of(anatomy))
        self._tell(
            f"Aligned by {len(points) // 2} pairs, which remain {distance * 1e3:.2f} mm apart (RMS).",
            *notice_lines(marker_notes(points[::2], distance)),
        )

    def _save(self) -> None:
        transform = alignment_of(self._anatomy())
        if path := ask_path(self, "Save the alignment", "TOML (*.toml)", "alignment.toml"):
            save_alignment(transform, target := with_suffix(path, ".toml"), overwrite=target == path)

    def _load(self) -> None:
        self._anatomy()
        if path := ask_path(self, "Load an alignment", "TOML (*.toml)"):
            self.align(load_alignment(path))

    def _draw(self) -> None:
        """Slices through the last click, or else through the brightest voxel; z follows the slider in a slice view."""
        layer, viewer = self.workbench.image_layer, self.workbench.viewer
        if layer is None or min((tag := layer.metadata[KEY]).image.grid.shape) == 1:
            self.plot.plot(None)
            return
        grid, frame = tag.image.grid, self.workbench.shown_frame(layer)
        values = np.asarray(layer.data[frame] if layer.ndim == 4 else layer.data)
        look = Look.of(tag.image, values, layer.metadata["unit"], style_of(self.workbench, layer).times(tag.factor))
        index = np.array(look.point if self._point is None else self._point, float)
        if viewer.dims.ndisplay == 2:
            to_index = np.linalg.inv(layer_affine(layer, grid))
            index[0] = transformed(to_index, np.array([viewer.dims.point[-3:]]) * 1e-3)[0, 0]
        self._look = replace(
            look, point=tuple(np.clip(index.round(), 0, np.subtract(grid.shape, 1)).astype(int).tolist())
        )
        self.plot.plot(partial(self._paint, self._look, values), keep_zoom=True)

    @staticmethod
    def _paint(look: Look, values: Array, figure: Figure) -> None:
        draw_panels(figure, look.parts(values), look, stacked=True)
        add_warning_codes(figure, look.warnings)

    def _on_click(self, panel: int, horizontal: float, vertical: float) -> None:
        if self._look is None or panel > 2:
            return
        grid, point = self._look.grid, np.array(self._look.point)
        for axis, value in zip((axis for axis in range(3) if axis != panel), (vertical, horizontal), strict=True):
            point[axis] = np.abs(grid.coordinates(axis) * 1e3 - value).argmin()
        self._point, layer = point, self.workbench.image_layer
        self.workbench.viewer.dims.set_point(-3, layer.data_to_world([*[0] * (layer.ndim - 3), *point])[-3])
        self._draw()
