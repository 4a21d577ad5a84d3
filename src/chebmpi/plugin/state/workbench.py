"""What all widgets of one viewer share: the open scans, their settings and their layers."""

import math
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
from napari.utils.notifications import show_info
from psygnal import Signal
from qtpy.QtCore import QTimer

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice
from chebmpi.io.toml.settings import with_scanner_read
from chebmpi.plugin.parts.notices import announce
from chebmpi.plugin.state.appearance import Appearance
from chebmpi.plugin.state.canvas import Canvas, is_context
from chebmpi.plugin.state.layers import (
    ANATOMY,
    BLURRED,
    COMPARED,
    COPY,
    FIRST_PLACE,
    IMAGE,
    KERNEL,
    KEY,
    MAP,
    STORED,
    LayerData,
    Tag,
    inert,
    is_result,
    tag_of,
)
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.state.placing import Placing
from chebmpi.settings import Settings

#: Settings that belong to one scan, and are not passed on to others.
_OF_ONE_SCAN = ("background", "frames", "average")
#: From this many voxels or this many patches on, one frame takes too long to wait for.
_MANY_VOXELS, _MANY_PATCHES = 2000, 2
_workbenches: "weakref.WeakKeyDictionary[Any, Workbench]" = weakref.WeakKeyDictionary()


def _frame_count(layer: Any) -> int:
    return len(layer.data) if layer.ndim == 4 and tag_of(layer) else 1


def _leaves_idle_slider(layer: Any, shown: list[Any]) -> bool:
    """Whether one of our layers that is quick to make again would, if hidden, keep a slider that moves nothing."""
    role = layer.metadata[KEY].role
    if role.startswith(BLURRED):
        return _frame_count(layer) > max(map(_frame_count, shown))
    return layer.ndim == 5 and role.startswith((KERNEL, COMPARED))


class Workbench:
    """Get one with `Workbench.of`. ``changed`` carries the names of the settings that the user changed.

    ``arrived`` carries a result layer that is new or was selected, and ``folder`` lists the scans of the last folder.
    """

    changed = Signal(object)
    switched = Signal()
    arrived = Signal(object)
    listed = Signal()

    def __init__(self, viewer: Any) -> None:
        self._viewer = weakref.ref(viewer)
        self.scans: list[OpenedScan] = []
        self.current: OpenedScan | None = None
        self.widgets: weakref.WeakSet[Any] = weakref.WeakSet()
        self._settings = Settings()
        self._warned: set[tuple[str, str]] = set()
        self._arranging = False
        self._last_image: Any = lambda: None
        self.folder: dict[Path, dict[str, str]] = {}
        self.canvas, self.appearance, self._placing = Canvas(viewer), Appearance(viewer), Placing(viewer)
        for layer in viewer.layers:
            self._adopt(layer)
        viewer.layers.events.inserted.connect(self._on_inserted, position="last")
        viewer.layers.selection.events.active.connect(self._on_selected)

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
    def settings(self) -> Settings:
        """Those of the current scan; with none open, those that the next will get."""
        return self.current.settings if self.current else self._settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        settings = with_scanner_read(settings, Path.cwd())
        names = {name for name, value in settings if value != getattr(self.settings, name)}
        if self.current:
            self.current.settings = settings
        else:
            self._settings = settings
        self.changed.emit(names)

    def settings_for_new_scan(self) -> Settings:
        """A second scan starts from the defaults, since an empty scan or a gradient belongs to one scan."""
        return Settings(memory_limit_gb=self.settings.memory_limit_gb) if self.current else self._settings

    def share_settings(self) -> list[OpenedScan]:
        """Give the current scan's settings to all others, but for their own frames and empty scan; returns those."""
        others = [opened for opened in self.scans if opened is not self.require_scan()]
        for opened in others:
            opened.settings = self.settings.replace(**{name: getattr(opened.settings, name) for name in _OF_ONE_SCAN})
        return others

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

    def shown_frame(self, layer: Any) -> int:
        """The frame of an image's layer that the time slider is on."""
        if layer.ndim != 4:
            return 0
        return min(max(round(layer.world_to_data(self.viewer.dims.point[-4:])[0]), 0), len(layer.data) - 1)

    @contextmanager
    def arranging(self) -> Iterator[None]:
        """Layers that come and go in this block are no choice of the user's."""
        before, self._arranging = self._arranging, True
        try:
            yield
        finally:
            self._arranging = before

    def show(
        self, opened: OpenedScan | None, family: str, layers: Iterable[LayerData], focus: bool, keep: Any = None
    ) -> None:
        """Replace the layers of ``opened`` in this ``family`` of roles; with ``focus``, show them and no other stage.

        Without ``focus`` this is an update, which neither brings a deleted layer back nor changes the view.
        The layer ``keep`` stays, and stays in view.
        """
        if opened and opened not in self.scans:
            return
        old, shown = {tag.role: layer for layer in self.layers(opened, family) if (tag := tag_of(layer))}, []
        with self.arranging():
            if focus:
                self.viewer.canvas.grid.enabled = False
            for new in layers:
                tag = new[1]["metadata"][KEY]
                if focus or tag.role in old:
                    shown.append(self.appearance.put(new, old.pop(tag.role, None)))
                    self._note(tag)
            for layer in old.values():
                if layer is not keep:
                    self.viewer.layers.remove(layer)
            if focus and shown:
                self._focus(shown if keep is None else [keep, *shown], family)
            self.appearance.refresh()
        if family == IMAGE and shown and opened is self.current:
            self.arrived.emit(shown[-1])

    def _focus(self, shown: list[Any], family: str) -> None:
        """Finished images of other scans stay beside a new one, for comparison, unless there is context to lie over."""
        others = [layer for layer in self.viewer.layers if not is_context(layer) and layer not in shown]
        for layer in others[:]:
            if _leaves_idle_slider(layer, shown):
                others.remove(layer)
                self.viewer.layers.remove(layer)
        opened = shown[-1].metadata[KEY].opened
        beside = [
            layer
            for layer in others
            if family == IMAGE and not self.canvas.has_context and layer.visible and is_result(layer)
            if layer.metadata[KEY].opened is not opened or layer.metadata[KEY].role == COPY
        ]
        self.canvas.focus([*beside, *shown], others, side_by_side=len(beside + shown) > 1)
        self._lay_context_around()
        self._go_to_first_place(shown[-1])

    def _lay_context_around(self) -> None:
        """Anatomy goes under all else and shines through, and what is drawn goes on top."""
        layers = self.viewer.layers
        selected, is_anatomy = layers.selection.active, lambda layer: (tag := tag_of(layer)) and tag.role == ANATOMY
        ordered = sorted(layers, key=lambda item: -1 if is_anatomy(item) else not isinstance(item, napari.layers.Image))
        for place, layer in enumerate(ordered):
            if layers[place] is not layer:
                layers.move(layers.index(layer), place)
            if (tag := tag_of(layer)) and (tag.is_result or tag.role.startswith(MAP)) and is_anatomy(ordered[0]):
                layer.blending = "additive" if layer.blending.startswith("translucent") else layer.blending
        layers.selection.active = selected

    def _go_to_first_place(self, layer: Any) -> None:
        if FIRST_PLACE in layer.metadata:
            self.viewer.dims.set_point(-layer.ndim, layer.metadata[FIRST_PLACE])

    def warn(self, source: str, notes: Iterable[str]) -> None:
        """Show each note once."""
        new = [Notice.of(note) for note in notes if (source, note) not in self._warned]
        self._warned.update((source, notice) for notice in new)
        announce(source, new)

    def _note(self, tag: Tag) -> None:
        image = tag.image
        if tag.opened:
            self.warn(tag.opened.name, image.notes)
        if tag.opened and image.is_lazy:
            periods = tag.opened.pipeline.scan.acquisition.periods
            if math.prod(image.grid.shape) >= _MANY_VOXELS or periods >= _MANY_PATCHES:
                self.canvas.slice_in_background()

    def _restore(self, layer: Any, opened: OpenedScan) -> None:
        """A saved image gives its settings to the scan that it was made from, and to no other."""
        image = layer.metadata[KEY].image
        if image.settings and opened.is_source_of(image):
            self.select(opened)
            self.settings = image.settings
            show_info(inert(f"The settings of {layer.name} were restored for {opened.name}."))

    def _adopt(self, layer: Any) -> None:
        if not (tag := tag_of(layer)):
            return
        layer.name_overlay.visible = tag.role != ANATOMY
        self.appearance.adopt(layer)
        if tag.opened and tag.opened not in self.scans:
            self.select(tag.opened)
            for stored in self.layers(None, STORED)[-1:]:
                self._restore(stored, tag.opened)
        elif tag.role == STORED:
            self.warn(layer.name, tag.image.notes)
            for opened in self.scans:
                self._restore(layer, opened)
        self._note(tag)

    def _on_inserted(self, event: Any) -> None:
        layer, tag = event.value, tag_of(event.value)
        if tag is None:
            self.canvas.welcome(layer, self._last_image())
            return
        if sum(tag_of(other) is tag for other in self.viewer.layers) > 1:
            # A duplicate keeps its provenance, but no widget updates it.
            layer.metadata = layer.metadata | {KEY: replace(tag, role=COPY if tag.is_result else f"{COPY} {tag.role}")}
            self.appearance.adopt(layer)
            return
        self._adopt(layer)
        if layer.visible and not self._arranging:
            self._present(layer)
            self._go_to_first_place(layer)

    def _present(self, layer: Any) -> None:
        """A layer from a reader stands beside those that came before, or alone if it has context to lie in."""
        ours = [other for other in self.viewer.layers if other.visible and not is_context(other) and other is not layer]
        with self.arranging():
            if is_context(layer):
                self.canvas.focus([*ours[-1:], layer], hide=ours)
            elif self.canvas.has_context:
                self.canvas.focus([layer], hide=ours)
            else:
                self.canvas.focus([*ours, layer], side_by_side=bool(ours))
            self.appearance.refresh()
        # napari is still inserting, and must not see the list change under it.
        QTimer.singleShot(0, self._settle)
        if is_result(layer):
            self.arrived.emit(layer)

    def _settle(self) -> None:
        if self.viewer is not None and len(self.viewer.layers):
            with self.arranging():
                self._lay_context_around()

    def _on_selected(self, event: Any) -> None:
        tag = event.value is not None and tag_of(event.value)
        if tag and not is_context(event.value):
            self._last_image = weakref.ref(event.value)
        if tag and not self._arranging:
            if tag.opened in self.scans:
                self.select(tag.opened)
            if tag.is_result:
                self.arrived.emit(event.value)
