"""What every stage's widget has: a choice of scan, a form, a button, a status line and a job."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from magicgui.widgets import Container
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QSizePolicy, QVBoxLayout, QWidget

from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.common.notices import Notice
from chebmpi.data.image import Image
from chebmpi.plugin.parts.forms import SettingsForm, WheelGuard, plain_label
from chebmpi.plugin.parts.jobs import JobBar, is_docked, one_shot_timer
from chebmpi.plugin.parts.waiting import wait_for
from chebmpi.plugin.parts.wording import titles_of, with_labels
from chebmpi.plugin.state.layers import IMAGE, KEY
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.plugin.widgets.study_bar import ScanChooser, StudyBar
from chebmpi.settings import FrameSettings, GeometrySettings, Settings, SettingsModel, SignalSettings, TracerSettings

MINIMUM_WIDTH = 350


def fields_of(*models: type[SettingsModel]) -> tuple[str, ...]:
    """The names of all their fields."""
    return tuple(name for model in models for name in model.model_fields)


#: Which images are made of a scan's frames. These stand on the first screen.
FRAME_FIELDS = ("frames", "average", "gate", "gate_rate_hz")
#: What the receive chain depends on.
CHAIN_FIELDS = fields_of(FrameSettings, GeometrySettings, SignalSettings, TracerSettings)


class _ScrollArea(QScrollArea):
    def __init__(self, on_show: Callable[[], object]) -> None:
        super().__init__()
        self._timer = one_shot_timer(self, self._lay_out)
        self._on_show = weakref.WeakMethod(on_show)

    def showEvent(self, event: Any) -> None:
        """A tab that was first laid out while tiny keeps a scroll bar that it no longer needs."""
        super().showEvent(event)
        self._timer.start(0)

    def _lay_out(self) -> None:
        for policy in (Qt.ScrollBarPolicy.ScrollBarAlwaysOff, Qt.ScrollBarPolicy.ScrollBarAsNeeded):
            self.setVerticalScrollBarPolicy(policy)
        if on_show := self._on_show():
            on_show()


def scrolling(body: QWidget, area: QScrollArea | None = None) -> QScrollArea:
    """``body`` in an ``area`` that scrolls only up and down."""
    area = area or QScrollArea()
    area.setWidget(body)
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    return area


class StageWidget(Container):
    """Subclasses name their ``fields``, add parts with `add`, and start work in `run`."""

    fields: ClassVar[tuple[str, ...]] = ()
    #: If given, all other fields are folded away.
    in_front: ClassVar[tuple[str, ...]] = ()
    #: A change of one of these settings calls `refresh`.
    depends_on: ClassVar[tuple[str, ...]] = ()

    def __init__(self, napari_viewer: Any, alone: bool = True) -> None:
        super().__init__(labels=False)
        self.margins = (4, 4, 4, 4)
        self.workbench = Workbench.of(napari_viewer)
        self.workbench.widgets.add(self)
        self.status, self.job = plain_label(), JobBar()
        self.form: SettingsForm | None = None
        self._parts: list[Any] = []
        body, area = QWidget(), _ScrollArea(self.come_into_view)
        self._layout = QVBoxLayout(body)
        self._layout.setContentsMargins(0, 0, 4, 0)
        self.scroll_area = scrolling(body, area)
        if alone:
            self.scans = ScanChooser(self.workbench)
            self.native.layout().addWidget(self.scans)
            self.native.setMinimumWidth(MINIMUM_WIDTH)
            self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.native.layout().addWidget(area, 1)
        self.native.layout().addWidget(self.job.native)
        if self.fields:
            self.form = SettingsForm(self.fields, self._shown_settings, self._apply, self.in_front)
        self.build()
        self._layout.addStretch(1)
        if alone:
            self.study_bar = StudyBar(self.workbench)
            self.native.layout().addWidget(self.study_bar.native)
            WheelGuard(self.native)
        self.workbench.changed.connect(self._on_changed)
        self.workbench.switched.connect(self._on_switched)
        self.workbench.updated.connect(self._on_updated)
        self.job.stopped.connect(self._on_updated)
        self.switch()

    @property
    def is_docked(self) -> bool:
        """False once its dock is closed; the widget then ignores the workbench."""
        return is_docked(self.native)

    @property
    def controls(self) -> dict[str, Any]:
        """The form's controls by the name of their setting."""
        return {} if self.form is None else self.form.controls

    def add(self, *parts: Any, after: Any = None) -> None:
        """Put magicgui or Qt widgets at the end of the scrolling body, or ``after`` a magicgui widget in it."""
        self._parts += parts
        start = self._layout.count() if after is None else self._layout.indexOf(after.native) + 1
        for index, part in enumerate(parts, start):
            self._layout.insertWidget(index, getattr(part, "native", part))

    def add_foot(self, *parts: Any) -> None:
        """Put magicgui widgets under the body, where they stay in view however long that grows."""
        self._parts += parts
        for part in parts:
            self.native.layout().insertWidget(self.native.layout().indexOf(self.job.native), part.native)

    def save(self, path: Path, write: Callable[[], object]) -> None:
        """Call ``write`` behind a dialog; as a job of this widget, the next job would cancel it without a word."""
        wait_for(f"Saving {path.name}", write)

    def say(self, *lines: str) -> None:
        """Set the status text."""
        self.status.value = "\n".join(with_labels(printable(line)) for line in lines)

    def selected_image(self) -> Image | None:
        """That of `Workbench.image_layer`, with all its contrasts; or the current scan's, if that has no layer."""
        layer, opened = self.workbench.image_layer, self.workbench.current
        if layer is not None and layer.metadata[KEY].family != IMAGE:
            return layer.metadata[KEY].image
        return opened.image if opened else None

    def staleness(self) -> str:
        """A line on why the `selected_image` is not that of the present files and settings; empty if it is."""
        opened, image, layer = self.workbench.current, self.selected_image(), self.workbench.image_layer
        if not (opened and image):
            return ""
        outcome = opened.outcome if image is opened.image else None
        if changes := outcome.file_changes if outcome else layer.metadata[KEY].file_changes():
            return f"Stale: {'; '.join(changes)}. Press Reconstruct to bring the image up to date."
        names = opened.outdating_changes(outcome.settings if outcome else image.settings)
        return f"Stale: this image was made with other settings ({titles_of(names)})." if names else ""

    def remedy_for(self, notice: Notice) -> Callable[[], object] | None:
        """The action that applies the remedy of ``notice``, unless there is no scan or it would change nothing."""
        opened = self.workbench.scan
        with suppress(ChebMPIError):  # An older image may name a setting that is gone.
            if opened and opened.settings.replace(**notice.remedy) != opened.settings:
                return partial(self.workbench.apply, notice.remedy)
        return None

    def build(self) -> None:
        """Create the parts."""
        raise NotImplementedError

    def refresh(self, opened: OpenedScan) -> None:
        """Bring up to date what is already shown for ``opened``."""

    def come_into_view(self) -> None:
        """Its tab or dock has just been shown."""

    def switch(self) -> None:
        """Another scan has become the current one."""
        self.say()

    def update(self) -> None:
        """The scans, their images, their settings or the selected layer have changed."""

    def _on_updated(self) -> None:
        if self.is_docked:
            self.update()

    def _shown_settings(self) -> Settings:
        return self.workbench.settings

    def _apply(self, settings: Any) -> None:
        self.workbench.settings = settings

    def _on_changed(self, names: set[str]) -> None:
        if not self.is_docked:
            return
        if self.form is not None:
            self.form.show_values()
        if self.workbench.scan and names.intersection(self.depends_on):
            self.refresh(self.workbench.scan)

    def _on_switched(self) -> None:
        if self.is_docked:
            self._on_changed(set())
            self.switch()
