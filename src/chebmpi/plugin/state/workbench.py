"""What all widgets of one viewer share: the open scans, their settings and their layers."""

import threading
import weakref
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import napari
from napari.utils.notifications import show_info, show_warning
from psygnal import Signal
from qtpy.QtCore import QTimer

from chebmpi.common.errors import ChebMPIError
from chebmpi.plugin.state.layers import KEY, LayerData, inert, tag_of
from chebmpi.plugin.state.opened_scan import BLURRED, COPY, FIRST_INDEX, IMAGE, KERNEL, MATRIX, STORED, OpenedScan
from chebmpi.settings import Settings

_LAYOUT_MILLISECONDS = 100
_workbenches: "weakref.WeakKeyDictionary[Any, Workbench]" = weakref.WeakKeyDictionary()


class Workbench:
    """Get one with `Workbench.of`. ``changed`` carries the names of the settings that the user changed."""

    changed = Signal(object)
    switched = Signal()

    def __init__(self, viewer: Any) -> None:
        self._viewer = weakref.ref(viewer)
        self.scans: list[OpenedScan] = []
        self.current: OpenedScan | None = None
        self.widgets: weakref.WeakSet[Any] = weakref.WeakSet()
        self._settings = Settings()
        self._warned: set[tuple[str, str]] = set()
        self._arranging = False
        for layer in viewer.layers:
            self._adopt(layer)
        viewer.layers.events.inserted.connect(self._on_inserted, position="last")
        viewer.layers.selection.events.active.connect(self._on_selected)
        viewer.dims.events.current_step.connect(self._follow_slider, position="last")

    @classmethod
    def of(cls, viewer: Any) -> "Workbench":
        """The one workbench of ``viewer``, which napari may have wrapped in a proxy."""
        viewer = getattr(viewer, "__wrapped__", viewer)
        if viewer not in _workbenches:
            _workbenches[viewer] = cls(viewer)
        return _workbenches[viewer]

    @classmethod
    def in_front(cls) -> "Workbench | None":
        """That of the viewer in front. A reader is not told its viewer, and there may be none."""
        viewer = napari.current_viewer() if threading.current_thread() is threading.main_thread() else None
        return viewer and cls.of(viewer)

    @property
    def viewer(self) -> Any:
        """The viewer."""
        return self._viewer()

    @property
    def y_up(self) -> bool:
        """Whether y rises on the screen."""
        return str(self.viewer.scene.camera.orientation2d[0]) == "up"

    @property
    def settings(self) -> Settings:
        """Those of the current scan; with none open, those that the next will get."""
        return self.current.settings if self.current else self._settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        names = {name for name, value in settings if value != getattr(self.settings, name)}
        if self.current:
            self.current.settings = settings
        else:
            self._settings = settings
        self.changed.emit(names)

    def settings_for_new_scan(self) -> Settings:
        """A second scan starts from the defaults, since an empty scan or a gradient belongs to one scan."""
        return Settings(memory_limit_gb=self.settings.memory_limit_gb) if self.current else self._settings

    def require_scan(self) -> OpenedScan:
        """The current scan."""
        if self.current is None:
            raise ChebMPIError("No scan is open. Drop an MDF file on napari, or choose File > Open Sample > ChebMPI.")
        return self.current

    def select(self, opened: OpenedScan | None) -> None:
        """Make ``opened`` the current scan, and list it if it is new."""
        if opened and opened not in self.scans:
            taken = [other.name for other in self.scans]
            names = (opened.name, *(f"{opened.name} ({count})" for count in range(2, len(taken) + 2)))
            opened.name = next(name for name in names if name not in taken)
            self.scans.append(opened)
        if opened is not self.current:
            self.current = opened
            self.switched.emit()

    def close_current(self) -> None:
        """Forget the current scan and remove its layers."""
        opened = self.require_scan()
        for layer in self.layers(opened):
            self.viewer.layers.remove(layer)
        self.scans.remove(opened)
        self.current = self.scans[-1] if self.scans else None
        self.switched.emit()

    def layers(self, opened: OpenedScan | None, role: str = "") -> list[Any]:
        """The layers of ``opened`` whose role begins with ``role``."""
        tagged = ((layer, tag_of(layer)) for layer in self.viewer.layers)
        return [layer for layer, tag in tagged if tag and tag.opened is opened and tag.role.startswith(role)]

    def show(self, opened: OpenedScan, family: str, layers: Iterable[LayerData], focus: bool, keep: Any = None) -> None:
        """Replace the layers of ``opened`` in this ``family`` of roles; with ``focus``, show them and no other stage.

        Without ``focus`` this is an update, which neither brings a deleted layer back nor changes the view.
        The layer ``keep`` stays, and stays in view.
        """
        if opened not in self.scans:
            return
        old = {tag.role: layer for layer in self.layers(opened, family) if (tag := tag_of(layer))}
        shown, self._arranging = [], True
        try:
            if focus:
                self.viewer.canvas.grid.enabled = False
            for data, keywords, _ in layers:
                tag = keywords["metadata"][KEY]
                if focus or tag.role in old:
                    shown.append(self._replace(old.pop(tag.role, None), data, keywords))
                    self.warn(opened.name, tag.image.notes)
            for layer in old.values():
                if layer is not keep:
                    self.viewer.layers.remove(layer)
            if focus and shown:
                # Finished images of other scans stay, for comparison.
                stages = [
                    layer for other in self.scans for layer in self.layers(other, "" if other is opened else BLURRED)
                ]
                self.focus(shown if keep is None else [keep, *shown], hide=[*stages, *self.layers(None, MATRIX)])
        finally:
            self._arranging = False

    def _replace(self, layer: Any, data: Any, keywords: dict[str, Any]) -> Any:
        keywords["metadata"]["default_name"] = keywords["name"]
        if layer is None:
            return self.viewer.add_image(data, **keywords)
        default = layer.metadata.get("default_name", layer.name)
        if layer.name.removeprefix(default)[:2] not in ("", " [") or default == keywords["name"]:
            keywords = keywords | {"name": layer.name}
        if layer.ndim != data.ndim:
            keywords = keywords | {"visible": layer.visible, "colormap": layer.colormap}
            self.viewer.layers.remove(layer)
            return self.viewer.add_image(data, **keywords)
        layer.metadata, layer.name = keywords["metadata"], keywords["name"]
        for name in ("scale", "translate"):
            if tuple(getattr(layer, name)) != keywords[name]:
                setattr(layer, name, keywords[name])
        layer.data = data
        layer.contrast_limits_range = layer.contrast_limits = keywords["contrast_limits"]
        return layer

    def focus(self, layers: list[Any], hide: Iterable[Any] = (), grid: bool = True) -> None:
        """Show ``layers`` with y up, side by side or on top of each other, and hide the rest of ``hide``."""
        viewer = self.viewer
        for layer in (*hide, *layers):
            if layer.visible != (layer in layers):
                viewer.canvas.grid.enabled = False  # A grid would be rebuilt for each change.
                layer.visible = layer in layers
        viewer.scene.camera.orientation2d = ("up", "right")
        viewer.canvas.grid.spacing = 4
        viewer.canvas.overlays.scale_bar.visible = True
        sizes: Any = getattr(layers[0].data, "shape", ())[-3:]
        order = list(range(viewer.dims.ndim))
        if len(sizes) == 3 and 1 in sizes[1:] and sizes[0] > 1:
            order.insert(-2, order.pop(sizes.index(1) - 3))  # An upright plane: its flat axis must not be displayed.
        viewer.dims.order = tuple(order)
        viewer.dims.ndisplay = (
            3 if len(layers) == 1 and len(sizes) == 3 and min(sizes) > 1 and self._projects(layers[0]) else 2
        )
        viewer.canvas.grid.enabled = grid and sum(layer.visible for layer in viewer.layers) > 1
        viewer.layers.selection.active = layers[-1]
        viewer.fit_to_view()
        # Docks and sliders that have just appeared resize the canvas only on the next turn of the event loop.
        QTimer.singleShot(_LAYOUT_MILLISECONDS, self._fit)

    def _fit(self) -> None:
        if self.viewer is not None and len(self.viewer.layers):
            self.viewer.fit_to_view()

    @staticmethod
    def _projects(layer: Any) -> bool:
        """A maximum projection suits an image, but not signed values such as c̃."""
        tag = tag_of(layer)
        return bool(tag and tag.role in (IMAGE, STORED))

    def warn(self, source: str, notes: Iterable[str]) -> None:
        """Show each note once."""
        for note in notes:
            if (source, note) not in self._warned:
                self._warned.add((source, note))
                show_warning(inert(f"{source}: {note}"))

    def _adopt(self, layer: Any) -> None:
        if not (tag := tag_of(layer)):
            return
        layer.name_overlay.visible = True
        if tag.opened:
            if tag.opened not in self.scans:
                self.select(tag.opened)
            self.warn(tag.opened.name, tag.image.notes)
        elif tag.role == STORED and tag.image.settings:
            self.settings = tag.image.settings
            show_info(inert(f"The settings of {layer.name} were restored."))

    def _on_inserted(self, event: Any) -> None:
        layer, tag = event.value, tag_of(event.value)
        if tag and sum(tag_of(other) is tag for other in self.viewer.layers) > 1:
            # A duplicate keeps its provenance, but no widget updates it.
            layer.metadata = layer.metadata | {KEY: replace(tag, role=COPY)}
        elif tag:
            self._adopt(layer)
            if layer.visible and not self._arranging:
                self.focus([layer])
            if FIRST_INDEX in layer.metadata:
                self.viewer.dims.set_point(-layer.ndim, layer.metadata[FIRST_INDEX])

    def _on_selected(self, event: Any) -> None:
        tag = event.value is not None and tag_of(event.value)
        if tag and tag.opened in self.scans and not self._arranging:
            self.select(tag.opened)

    def _follow_slider(self) -> None:
        """Terms and bins differ by decades, so their contrast follows the slider."""
        for layer in self.viewer.layers:
            tag = tag_of(layer)
            if tag and layer.visible and layer.ndim == 5 and tag.role.startswith((KERNEL, f"{MATRIX} magnitude")):
                index = min(max(round(self.viewer.dims.point[-5]), 0), len(layer.data) - 1)
                if top := float(abs(layer.data[index]).max()):
                    limits = (-top if tag.role.startswith(KERNEL) else 0, top)
                    layer.contrast_limits_range = layer.contrast_limits = limits
