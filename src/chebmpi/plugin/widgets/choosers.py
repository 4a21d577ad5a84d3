"""Boxes that choose among the viewer's layers, and the scans that a layer is for."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import ComboBox
from qtpy.QtWidgets import QComboBox, QSizePolicy

from chebmpi.common.errors import printable
from chebmpi.plugin.state.layers import SCOPE
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.workflows.study.parts import scopes_of

_NONE = "none"
#: All that can change what a layer holds or where it lies. Undo announces itself only by a new slice.
EDITS = ("data", "set_data", "paint", "translate", "scale", "rotate", "affine")


def of_kind(*kinds: type) -> Callable[[Any], bool]:
    """Accepts the layers of these classes."""
    return lambda layer: isinstance(layer, kinds)


class LayerChooser(ComboBox):
    """The layers that ``accepts`` takes, or none. It follows their names and their removal.

    ``on_edit`` is called when the chosen layer changes or moves.
    """

    value: Any

    def __init__(
        self,
        stage: StageWidget,
        accepts: Callable[[Any], bool],
        on_edit: Callable[[], object] | None = None,
        nothing: str = _NONE,
        **options: Any,
    ) -> None:
        self._stage, self._accepts, self._on_edit, self._nothing = stage, accepts, on_edit, nothing
        self._watched: Any = None
        super().__init__(choices=self._layers, **options)
        events = stage.workbench.viewer.layers.events
        for event in (events.inserted, events.removed, events.renamed):
            event.connect(self._update)
        self.changed.connect(self._watch)

    @property
    def layer(self) -> Any:
        """The chosen layer, or None."""
        return None if isinstance(self.value, str) else self.value

    def choose(self, layer: Any) -> None:
        """Take ``layer``, even if it is so new that no event has told of it."""
        if self._stage.is_docked and layer in self._stage.workbench.viewer.layers:
            self._update()
            self.value = layer

    def _layers(self, _: Any = None) -> list[tuple[str, Any]]:
        layers = filter(self._accepts, self._stage.workbench.viewer.layers)
        return [(self._nothing, _NONE), *((printable(layer.name), layer) for layer in layers)]

    def _update(self) -> None:
        if not self._stage.is_docked:
            return
        chosen = self.value
        with self.changed.blocked():
            self.reset_choices()
            self.value = chosen if any(chosen is item for item in self.choices) else _NONE
        if self.value is not chosen and chosen != _NONE:
            self.changed.emit(self.value)

    def _watch(self) -> None:
        for layer, action in ((self._watched, "disconnect"), (self.layer, "connect")):
            for name in EDITS if layer is not None else ():
                if name in layer.events:
                    getattr(layer.events[name], action)(self._edited)
        self._watched = self.layer

    def _edited(self) -> None:
        if self._on_edit and self._stage.is_docked:
            self._on_edit()


class ScopeChooser(QComboBox):
    """Which scans a layer of regions or an anatomy is for: all, those in a folder, or the current one."""

    def __init__(self, workbench: Workbench, what: str) -> None:
        super().__init__()
        self._workbench = workbench
        self._layer: Any = None
        self.setToolTip(f"The scans to which this layer of {what} applies.")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.activated.connect(self._choose)

    def follow(self, layer: Any) -> None:
        """Be about ``layer``. Without one, or with one scan, there is nothing to choose."""
        self._layer, opened = layer, self._workbench.current
        self.setHidden(layer is None or opened is None or len(self._workbench.scans) < 2)
        if layer is None or opened is None:
            return
        if (scopes := scopes_of(opened.name)) != [self.itemData(index) for index in range(self.count())]:
            self.clear()
            for scope in scopes:
                self.addItem("this scan" if scope == opened.name else printable(scope) or "all scans", scope)
        self.setCurrentIndex(self.findData(layer.metadata.get(SCOPE, "")))

    def _choose(self, index: int) -> None:
        self._layer.metadata[SCOPE] = self.itemData(index)
        self._workbench.touch()
