"""Which layers a viewer shows: one stage of one scan, among its regions and anatomy. The others stay, hidden."""

import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import napari

from chebmpi.common.notices import Notices
from chebmpi.plugin.state.appearance import Appearance
from chebmpi.plugin.state.canvas import Canvas, is_context
from chebmpi.plugin.state.geometry import displace
from chebmpi.plugin.state.layers import (
    ANATOMY,
    COPY,
    FIRST_PLACE,
    IMAGE,
    KEY,
    MAP,
    MATRIX,
    PHANTOM,
    PLACING,
    SCOPE,
    LayerData,
    tag_of,
)
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.state.regions import name_region, region_keys
from chebmpi.workflows.study.masks import region_name_of_file, scope_of_file
from chebmpi.workflows.study.members import member_name
from chebmpi.workflows.study.parts import scopes_of
from chebmpi.workflows.study.study import Study

#: So many scans, the last that were looked at, keep their cached stages. More would save time and fill memory.
_MOST_WITH_STAGES = 4


def scope_in(study: Study, path: Path) -> tuple[str, Notices]:
    """The scans that labels or an anatomy at ``path`` are for. Scans that came one by one go by their paths."""
    if study.folder:
        return scope_of_file(path, study.folder, (member.name for member in study.members))
    files = {member.path: member.name for member in study.members if member.path.is_absolute()}
    common = (folder for folder in path.absolute().parents if all(folder in file.parents for file in files))
    folder = next(common, None)
    names = {member_name(file, folder, ()): name for file, name in files.items()}
    scope, notices = scope_of_file(path, folder, names)
    return names.get(scope, ""), notices


def is_for(layer: Any, opened: OpenedScan | None) -> bool:
    """Whether these regions or this anatomy belong to ``opened``."""
    return opened is None or layer.metadata.get(SCOPE, "") in scopes_of(opened.name)


class Scene:
    """Shows and hides a viewer's layers for the current scan, which `visit` sets."""

    def __init__(self, viewer: Any, canvas: Canvas, appearance: Appearance) -> None:
        self._viewer, self._canvas, self._appearance = weakref.ref(viewer), canvas, appearance
        self.is_arranging = False
        self._recent: list[OpenedScan] = []
        self._current: OpenedScan | None = None
        self._elsewhere: weakref.WeakSet[Any] = weakref.WeakSet()
        self._is_disordered = False

    @property
    def viewer(self) -> Any:
        """The viewer."""
        return self._viewer()

    @contextmanager
    def arranging(self) -> Iterator[None]:
        """Layers that come and go in this block are no choice of the user's."""
        before, self.is_arranging = self.is_arranging, True
        try:
            yield
        finally:
            self.is_arranging = before

    def layers(self, opened: OpenedScan | None, role: str = "") -> list[Any]:
        """The layers of ``opened`` whose role begins with ``role``."""
        tagged = ((layer, tag_of(layer)) for layer in self.viewer.layers)
        return [layer for layer, tag in tagged if tag and tag.opened is opened and tag.role.startswith(role)]

    def _ours(self) -> list[Any]:
        return [layer for layer in self.viewer.layers if not is_context(layer)]

    def remove(self, layers: Iterable[Any]) -> None:
        """Remove ``layers`` without changing the current scan."""
        with self.arranging():
            for layer in list(layers):
                self.viewer.layers.remove(layer)

    def visit(self, opened: OpenedScan | None) -> None:
        """``opened`` has become the current scan."""
        self._current = opened
        self._recent = [*(other for other in self._recent if other is not opened), *filter(None, [opened])]
        while len(self._recent) > _MOST_WITH_STAGES:
            self._recent.pop(0).release()

    def adopt(self, layer: Any, study: Study) -> None:
        """An image returns to how it was. Regions or an anatomy whose path names some scans are for those."""
        self._is_disordered = True
        if (tag := tag_of(layer)) and tag.family == IMAGE and tag.opened and not self.is_arranging:
            self._recall(layer)
        if is_context(layer) and SCOPE not in layer.metadata and layer.source.path and study.members:
            path = Path(layer.source.path)
            scope, notices = scope_in(study, path)
            layer.metadata.update({SCOPE: scope} if scope else {})
            layer.metadata.update({PLACING: (*layer.metadata.get(PLACING, ()), *notices)} if notices else {})
            if isinstance(layer, napari.layers.Labels) and scope and len(labels := region_keys(layer)) == 1:
                name_region(layer, labels[0], region_name_of_file(path, scope))

    def _recall(self, layer: Any) -> None:
        tag = layer.metadata[KEY]
        displace(layer, tag.opened.member.moved)
        if tag.opened.member.limits and tag.role == IMAGE:
            self._appearance.set_own_limits(layer, tag.opened.member.limits)

    def _put_image(self, opened: OpenedScan, add: bool) -> list[Any]:
        """The layers of the image of ``opened``, up to date; with ``add`` also if it had none."""
        layers, old = opened.outcome.layers if opened.outcome else (), self.layers(opened, IMAGE)
        if len(old) == len(layers):
            by_role = {layer.metadata[KEY].role: layer for layer in old}
            pairs = [(new, by_role[new[1]["metadata"][KEY].role]) for new in layers]
            return [
                layer
                if layer.metadata[KEY].image is new[1]["metadata"][KEY].image
                else self._appearance.put(new, layer)
                for new, layer in pairs
            ]
        self.remove(old)
        shown = [self._appearance.put(new) for new in layers] if add else []
        for layer in shown:
            self._recall(layer)
        return shown

    def show_image(self, opened: OpenedScan, focus: bool) -> None:
        """Update the layers of the image of ``opened``; with ``focus``, show them and no other stage or scan."""
        old = self.layers(opened, IMAGE)
        if opened.outcome and len(old) != len(opened.outcome.layers) and opened is self._current:
            focus = focus or any(layer.visible for layer in old)
        with self.arranging():
            shown = self._put_image(opened, add=focus)
            if focus:
                copies = [
                    layer for layer in self.layers(opened, COPY) if layer.visible and layer.metadata[KEY].is_result
                ]
                self._focus([*(copies if not self._canvas.has_context and len(shown) == 1 else ()), *shown])
            self._appearance.refresh()

    def show_together(self, scans: list[OpenedScan], current: OpenedScan | None) -> None:
        """Their images side by side, and that of ``current`` selected."""
        with self.arranging():
            shown: list[Any] = []
            for opened in scans:
                shown += self._put_image(opened, add=True)
                for layer in shown:
                    layer.visible = True
            self._canvas.focus(shown, self._ours(), side_by_side=True)
            self.viewer.layers.selection.active = next(iter(self.layers(current, IMAGE)), None)
            self._appearance.refresh()

    def show_none(self, opened: OpenedScan | None) -> None:
        """Hide the layers of all other scans, so that none is taken for the image of ``opened``."""
        with self.arranging():
            for layer in self._ours():
                if layer.metadata[KEY].opened not in (None, opened):
                    layer.visible = False
                    self.viewer.layers.selection.discard(layer)

    def show(
        self, opened: OpenedScan | None, family: str, layers: Iterable[LayerData], focus: bool, keep: Any = None
    ) -> list[Any]:
        """Replace the layers of ``opened`` in this ``family`` of roles; with ``focus``, show them and no other stage.

        Without ``focus`` this is an update, which neither brings a deleted layer back nor changes the view.
        The layer ``keep`` stays, and stays in view. A map replaces only the map of its own name.
        """
        old, shown = {layer.metadata[KEY].role: layer for layer in self.layers(opened, family)}, []
        with self.arranging():
            if focus:
                self.viewer.canvas.grid.enabled = False
            for new in layers:
                role = new[1]["metadata"][KEY].role
                if focus or role in old:
                    shown.append(self._appearance.put(new, old.pop(role, None)))
            self.remove(layer for layer in old.values() if layer is not keep and family != MAP)
            if focus and shown:
                self._focus(shown if keep is None else [keep, *shown])
            self._appearance.refresh()
        return shown

    def _focus(self, shown: list[Any]) -> None:
        """The contrasts of an image add up, and all else stands side by side."""
        are_contrasts = all((tag := tag_of(layer)) and tag.family == IMAGE for layer in shown)
        self._canvas.focus(shown, self._ours(), side_by_side=len(shown) > 1 and not are_contrasts)
        self._lay_context_around()
        self._go_to_first_place(shown[-1])

    def _kin(self, layer: Any) -> list[Any]:
        """The layers that are shown with ``layer``, and itself."""
        tag = layer.metadata[KEY]
        if tag.family in (COPY, PHANTOM):
            return [layer]
        family = self.layers(tag.opened, tag.family)
        return [
            other for other in family if tag.family not in (MATRIX, MAP) or other.metadata[KEY].source == tag.source
        ]

    def reveal(self, layer: Any) -> None:
        """Bring a layer that the user has selected into view, unless it is and nothing of ours lies over it."""
        kin, ours = self._kin(layer), self._ours()
        is_covered = any(other.visible and other not in kin for other in ours[ours.index(layer) :])
        if not layer.visible or (is_covered and not self.viewer.canvas.grid.enabled):
            with self.arranging():
                self._focus(kin)
                self.viewer.layers.selection.active = layer

    def present(self, layer: Any) -> None:
        """Show a layer from a reader. The list must not change here, since napari is still inserting."""
        shown = [other for other in self._ours() if other.visible]
        with self.arranging():
            if is_context(layer):
                under = [other for other in shown if other.metadata[KEY].family == IMAGE]
                under = [other for other in under if other.metadata[KEY].opened is self._current] or shown[-1:]
                self._canvas.focus([*under, layer], hide=shown)
            else:
                kin = [other for other in self._kin(layer) if other.visible]
                self._canvas.focus(kin, shown, side_by_side=len(kin) > 1 and layer.metadata[KEY].family != IMAGE)
            self._appearance.refresh()
        self._go_to_first_place(layer)

    def tidy(self, current: OpenedScan | None) -> None:
        """Show only the regions and the anatomy of ``current``. Call it once napari has finished changing the list."""
        layers = self.viewer.layers
        with self.arranging():
            for layer in filter(is_context, layers):
                if not is_for(layer, current) and layer.visible:
                    layer.visible = False
                    self._elsewhere.add(layer)
                elif is_for(layer, current) and layer in self._elsewhere and not self.viewer.canvas.grid.enabled:
                    layer.visible = True
                    self._elsewhere.discard(layer)
            if self._is_disordered and any(map(tag_of, layers)):
                self._lay_context_around()
            active = layers.selection.active
            if active is not None and (tag := tag_of(active)) and tag.opened not in (None, current):
                layers.selection.active = next((layer for layer in self.layers(current) if layer.visible), None)

    def _lay_context_around(self) -> None:
        """Anatomy goes under all else and shines through, and what is drawn goes on top."""
        layers, self._is_disordered = self.viewer.layers, False
        selected, is_anatomy = layers.selection.active, lambda layer: (tag := tag_of(layer)) and tag.role == ANATOMY
        ordered = sorted(layers, key=lambda item: -1 if is_anatomy(item) else not isinstance(item, napari.layers.Image))
        for index, layer in enumerate(ordered):
            if layers[index] is not layer:
                layers.move(layers.index(layer), index)
            if (tag := tag_of(layer)) and (tag.is_result or tag.family == MAP) and is_anatomy(ordered[0]):
                layer.blending = "additive" if layer.blending.startswith("translucent") else layer.blending
        if layers.selection.active is not selected:
            layers.selection.active = selected

    def _go_to_first_place(self, layer: Any) -> None:
        if FIRST_PLACE in layer.metadata:
            self.viewer.dims.set_point(-layer.ndim, layer.metadata[FIRST_PLACE])
