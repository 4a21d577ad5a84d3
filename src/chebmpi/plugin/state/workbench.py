"""What all widgets of one viewer share: the study, and the one scan and image that are selected."""

import math
import threading
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari
from napari.utils.notifications import show_info
from psygnal import Signal
from qtpy.QtCore import QTimer

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice
from chebmpi.data.image import Image
from chebmpi.data.scan import Scan
from chebmpi.io.provenance import is_source_of
from chebmpi.io.toml.settings import anchored
from chebmpi.plugin.parts.jobs import Job, one_shot_timer
from chebmpi.plugin.parts.notices import announce
from chebmpi.plugin.state.appearance import Appearance
from chebmpi.plugin.state.canvas import Canvas, is_context
from chebmpi.plugin.state.geometry import displacement
from chebmpi.plugin.state.layers import ANATOMY, COPY, IMAGE, KEY, MAP, LayerData, Tag, inert, is_result, tag_of
from chebmpi.plugin.state.opened_scan import Attempt, OpenedScan
from chebmpi.plugin.state.placing import Placing
from chebmpi.plugin.state.scene import Scene
from chebmpi.plugin.state.staleness import mark_stale
from chebmpi.settings import Settings
from chebmpi.workflows.study.members import member_name
from chebmpi.workflows.study.parts import Member
from chebmpi.workflows.study.sharing import adding, amending, changing, changing_all, differences, removing, taking
from chebmpi.workflows.study.study import Study

#: From this many voxels or this many patches on, one frame takes too long to wait for.
_MANY_VOXELS, _MANY_PATCHES = 2000, 2
#: An image that follows a slider is replaced sooner than this, and so is not marked as stale at every step.
_STALE_MILLISECONDS = 250
#: How often the files behind all images are looked at. More often shows a change sooner, and loads a network share.
_WATCH_MILLISECONDS = 1000
_workbenches: "weakref.WeakKeyDictionary[Any, Workbench]" = weakref.WeakKeyDictionary()


def _check_files(scans: list[OpenedScan]) -> int:
    return sum(opened.check_files() for opened in scans)


class Workbench:
    """Get one with `Workbench.of`. The scan box, the layer list, the canvas and every tab mean its ``current`` scan.

    ``changed`` carries the names of the settings that the user changed, and ``switched`` tells of another current
    scan. ``updated`` follows soon after those, and after any change of the scans, their images or the selected layer.
    """

    changed = Signal(object)
    switched = Signal()
    updated = Signal()

    def __init__(self, viewer: Any) -> None:
        self._viewer = weakref.ref(viewer)
        self._study = Study()
        #: One for each member of the study, in its order.
        self.scans: list[OpenedScan] = []
        self.current: OpenedScan | None = None
        #: Whether changes of settings are for the current scan alone.
        self.alone = False
        #: The name of the recording that is followed. It is no scan of the study until it ends.
        self.followed = ""
        #: Whether the user has picked a method, so that Measure must keep even the default.
        self.has_chosen_method = False
        #: Where the study was last saved or opened, and its text at that time.
        self.file: Path | None = None
        self.saved_text = ""
        self.guard: Any = None
        self.widgets: weakref.WeakSet[Any] = weakref.WeakSet()
        self._warned: set[tuple[str, str]] = set()
        self._selected: Any = lambda: None
        self._came_hidden: weakref.WeakSet[Any] = weakref.WeakSet()
        self._is_chosen = False
        self._arriving: OpenedScan | None = None
        self.canvas, self.appearance, self._placing = Canvas(viewer), Appearance(viewer), Placing(viewer)
        self.scene = Scene(viewer, self.canvas, self.appearance)
        self._stale_timer, self._update_timer = (one_shot_timer(None, call) for call in (self._mark, self._settle))
        self._watch, self._watch_timer = Job(bool), QTimer(self.window)
        self._watch_timer.timeout.connect(self._watch_files)
        self._watch_timer.start(_WATCH_MILLISECONDS)
        for layer in viewer.layers:
            self._adopt(layer)
        viewer.layers.events.inserted.connect(self._on_inserted, position="last")
        viewer.layers.events.removing.connect(self._on_removing)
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
        """The workbench of the viewer in front. A reader is not told its viewer, and there may be none."""
        viewer = napari.current_viewer() if threading.current_thread() is threading.main_thread() else None
        return viewer and cls.of(viewer)

    @property
    def viewer(self) -> Any:
        """The viewer."""
        return self._viewer()

    @property
    def window(self) -> Any:
        """The viewer's Qt window."""
        return self.viewer.window.main_menu.parentWidget()

    @property
    def study(self) -> Study:
        """The one record of scans and settings. Layers hold its regions, anatomies and colours: see `study_of`."""
        return self._study

    @study.setter
    def study(self, study: Study) -> None:
        before = self.settings
        self._hold(study)
        self.changed.emit(differences(before, self.settings))
        self.touch()

    def _hold(self, study: Study) -> None:
        known = {opened.name: opened for opened in self.scans}
        self._study, self.scans = study, [known.get(member.name) or OpenedScan(member) for member in study.members]
        for opened, member in zip(self.scans, study.members, strict=True):
            opened.member = member

    @property
    def subjects(self) -> list[OpenedScan]:
        """The scans that are measured: all but background measurements and calibrations."""
        subjects = self.study.subjects
        return [opened for opened in self.scans if opened.name in subjects]

    @property
    def scan(self) -> OpenedScan | None:
        """The current one, unless that is a saved image."""
        return None if self.current is None or self.current.is_saved else self.current

    @property
    def settings(self) -> Settings:
        """The current scan's settings; with none open, those that the next will get. See `changing`."""
        return self.current.settings if self.current else self.study.settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        settings = anchored(settings, Path.cwd())
        if self.current:
            self.has_chosen_method |= settings.method != self.settings.method and not self.current.is_saved
            self.study = changing(self.study, self.current.member, settings, self.alone)
        else:
            self.study = replace(self.study, settings=settings)

    def apply(self, values: Mapping[str, Any]) -> None:
        """Change these settings, as a remedy has them."""
        self.settings = self.settings.replace(**values)

    def spread(self, source: Settings, names: set[str]) -> None:
        """Give these values of ``source`` to every scan, whatever it had of its own."""
        self.study = changing_all(self.study, lambda own: taking(own, source, names))

    def give(self, opened: OpenedScan, settings: Settings) -> None:
        """Give ``opened`` these settings, and no other scan."""
        self.study = amending(self.study, opened.name, settings=settings)

    def remember(self, *layers: Any) -> None:
        """Note in the study how the user has moved and scaled those of ``layers`` that are a scan's image."""
        for layer in layers:
            if (tag := tag_of(layer)) and tag.role == IMAGE and tag.opened in self.scans:
                moved, limits = displacement(layer, tag.image.grid), self.appearance.own_limits(layer)
                self._hold(amending(self.study, tag.opened.name, moved=moved, limits=limits))

    def touch(self) -> None:
        """Have ``updated`` emitted, once for all that happens in this turn of the event loop."""
        self._update_timer.start(0)
        self._stale_timer.start(_STALE_MILLISECONDS)

    def check_files(self) -> None:
        """See now whether the files behind any image have changed, as must be done before anything is saved."""
        if _check_files(self.scans):
            self.touch()

    def _watch_files(self) -> None:
        """`check_files` in a thread, since a network share may be slow to answer."""
        if not self._watch.is_alive():
            finished, self._watch = self._watch, Job(partial(_check_files, self.scans))
            self._watch.start()
            if finished.outcome():
                self.touch()

    def require_scan(self) -> OpenedScan:
        """The current scan, which is no saved image."""
        if self.current is None and self.followed:
            raise ChebMPIError(f"{self.followed} is still being recorded. Wait, or press Stop under More > Follow.")
        if self.current is None:
            raise ChebMPIError("No scan is open. Drop an MDF file on napari, or choose File > Open Sample > ChebMPI.")
        if self.current.is_saved:
            raise ChebMPIError(f"{self.current.name} is a saved image, without raw data. Open the scan itself.")
        return self.current

    def add_scan(self, source: Scan | Path) -> OpenedScan:
        """Add a scan to the study, with the study's settings, unless it is there. It is neither read nor selected."""
        settings, folder = self.study.settings, self.study.folder
        if isinstance(source, Scan):
            opened = OpenedScan.of(source, settings, folder)
        else:
            opened = OpenedScan(Member(member_name(source.absolute(), folder, ()), source.absolute(), settings))
        if known := next((other for other in self.scans if opened.path and other.path == opened.path), None):
            return known
        self._add(opened)
        return opened

    def _add(self, opened: OpenedScan) -> None:
        self._study, self.scans = adding(self.study, opened.member), [*self.scans, opened]
        opened.member = self.study.members[-1]
        self.touch()

    def add_opened(self, scans: list[OpenedScan]) -> None:
        """Add what a reader has opened, whose layers napari is about to add. The first with an image is selected."""
        for opened in scans:
            self._add(opened)
            if opened.is_saved:
                self._restore(opened)
        if scans:
            self._switch(next((opened for opened in scans if opened.outcome or opened.refusal), scans[0]))
            self.scene.show_none(self.current)
            self._arriving = self.current
        self.touch()

    def select(self, opened: OpenedScan | None) -> None:
        """Make ``opened`` the current scan, list it if it is new, and show its image and no other."""
        self._switch(opened)
        self._bring_image()
        self.touch()

    def _switch(self, opened: OpenedScan | None) -> None:
        if opened and opened not in self.scans:
            self._add(opened)
        if opened is not self.current:
            self.current = opened
            self.scene.visit(opened)
            self.switched.emit()

    def _bring_image(self) -> None:
        self._arriving = None
        if self.current and self.current.outcome:
            self._show_outcome(self.current, focus=True)
        else:
            self.scene.show_none(self.current)
            for live in self.layers(None, IMAGE)[:1] if self.current is None else ():
                self.scene.reveal(live)

    def close(self, scans: Iterable[OpenedScan]) -> None:
        """Take ``scans`` out of the study, with their layers."""
        index = self.scans.index(self.current) if self.current else 0
        for opened in list(scans):
            self.scene.remove(self.layers(opened))
            self._hold(removing(self.study, opened.member))
        if not self.scans:
            self._study, self.file = Study(settings=self.study.settings), None
            self.alone = self.has_chosen_method = False
        following = self.scans[min(index, len(self.scans) - 1)] if self.scans else None
        self.select(self.current if self.current in self.scans else following)

    def layers(self, opened: OpenedScan | None, role: str = "") -> list[Any]:
        """The layers of ``opened`` whose role begins with ``role``."""
        return self.scene.layers(opened, role)

    def _selection(self) -> Any:
        layer = self._selected()
        is_shown = (
            layer is not None and layer in self.viewer.layers and (layer.visible or self.viewer.canvas.grid.enabled)
        )
        return layer if is_shown and layer.metadata[KEY].opened in (self.current, None) else None

    @property
    def image_layer(self) -> Any:
        """The selected image of tracer, which may be a compared one or a duplicate; or else the scan's own; or None."""
        if (layer := self._selection()) is not None and is_result(layer):
            return layer
        return next(iter(self.layers(self.current, IMAGE)), None) if self.current else None

    @property
    def map_layer(self) -> Any:
        """The selected layer, if it is a map."""
        return layer if (layer := self._selection()) is not None and layer.metadata[KEY].family == MAP else None

    def bring_into_view(self, or_map: bool = False) -> None:
        """`require_image`, if there is one and napari is not about to add its layer."""
        if self.current and self.current.image and self.current is not self._arriving:
            self.require_image(or_map)

    def require_image(self, or_map: bool = False) -> Any:
        """`image_layer`, brought into view; ``or_map`` takes a selected map too."""
        if or_map and self.map_layer is not None:
            return self.map_layer
        if self.image_layer is None or not self.image_layer.visible:
            if not (self.current and self.current.outcome):
                raise ChebMPIError("There is no image yet. Press Reconstruct first, or open a saved image.")
            self._bring_image()
        return self.image_layer

    def shown_frame(self, layer: Any) -> int:
        """The frame of an image's layer that the time slider is on."""
        if layer.ndim != 4:
            return 0
        return min(max(round(layer.world_to_data(self.viewer.dims.point[-4:])[0]), 0), len(layer.data) - 1)

    def show_image(self, opened: OpenedScan, image: Image, focus: bool = False) -> None:
        """Make ``image`` that of ``opened`` with its present settings. See `take`."""
        self.take(opened, opened.outcome_of(image, opened.settings), focus)

    def take(self, opened: OpenedScan, outcome: Attempt, focus: bool = False) -> None:
        """Keep ``outcome``, and update the scan's layer. That comes into view if it is the first, or with ``focus``.

        Only the current scan ever does.
        """
        is_first = opened.outcome is None
        opened.take(outcome)
        if opened.outcome is outcome and opened in self.scans:
            self._show_outcome(opened, opened is self.current and (focus or is_first))
        self.touch()

    def _show_outcome(self, opened: OpenedScan, focus: bool) -> None:
        self.scene.show_image(opened, focus)
        for layer in self.layers(opened, IMAGE) if opened is self.current else ():
            self._note(layer.metadata[KEY])

    def show(
        self, opened: OpenedScan | None, family: str, layers: Iterable[LayerData], focus: bool, keep: Any = None
    ) -> None:
        """`Scene.show` for another stage than the image. A scan that is no longer current gets no ``focus``."""
        if opened is None or opened in self.scans:
            for layer in self.scene.show(opened, family, layers, focus and opened in (None, self.current), keep):
                self._note(layer.metadata[KEY])
            self.touch()

    def show_together(self, scans: list[OpenedScan]) -> None:
        """The images of ``scans`` side by side."""
        self._switch(self.current if self.current in scans else scans[0])
        self.scene.show_together(scans, self.current)
        self.touch()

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

    def _restore(self, saved: OpenedScan) -> None:
        """A saved image gives its settings to the scan that it was made from, and to no other."""
        if (image := saved.image) is None or image.settings is None:
            return
        for opened in self.scans:
            if not opened.is_saved:
                with suppress(ChebMPIError):
                    if is_source_of(opened.pipeline.scan, image):
                        self.give(opened, image.settings)
                        show_info(inert(f"The settings of {saved.name} were restored for {opened.name}."))

    def _adopt(self, layer: Any) -> None:
        if tag := tag_of(layer):
            layer.name_overlay.visible = tag.role != ANATOMY
            self.appearance.adopt(layer)
        self.scene.adopt(layer, self.study)
        if tag and tag.opened and not self.scene.is_arranging:
            self._arriving = None
            self._switch(tag.opened)
            self._note(tag)

    def _on_inserted(self, event: Any) -> None:
        layer, tag = event.value, tag_of(event.value)
        if not layer.visible:
            self._came_hidden.add(layer)
        if tag and sum(tag_of(other) is tag for other in self.viewer.layers) > 1:
            # A duplicate keeps its provenance, but no widget updates it.
            layer.metadata = layer.metadata | {KEY: replace(tag, role=COPY if tag.is_result else f"{COPY} {tag.role}")}
            self.appearance.adopt(layer)
            self._selected = weakref.ref(layer) if tag.is_result else self._selected
        else:
            self._adopt(layer)
            if tag is None:
                self.canvas.welcome(layer, self.image_layer)
            elif layer.visible and not self.scene.is_arranging:
                self.scene.present(layer)
        self.touch()

    def _on_removing(self, event: Any) -> None:
        self.remember(self.viewer.layers[event.index])
        self.touch()

    def _on_selected(self, event: Any) -> None:
        layer = event.value
        if layer is None or is_context(layer):
            return
        self._selected = weakref.ref(layer)
        if not self.scene.is_arranging:
            if (opened := layer.metadata[KEY].opened) in self.scans:
                self._switch(opened)
            self._is_chosen = True
        self.touch()

    def _settle(self) -> None:
        """What must wait until napari has finished changing the list. It selects each new layer, even a hidden one."""
        layer, is_chosen, self._is_chosen = self._selected(), self._is_chosen, False
        if self.viewer is not None:
            if is_chosen and layer is self.viewer.layers.selection.active and layer not in (None, *self._came_hidden):
                self.scene.reveal(layer)
            self._came_hidden.clear()
            self.appearance.include(opened.outcome.layers for opened in self.scans if opened.outcome)
            self.scene.tidy(self.current)
            self.updated.emit()

    def _mark(self) -> None:
        if self.viewer is not None:
            mark_stale(self.viewer.layers)
