"""All stages in one dock."""

from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import Container, Label
from qtpy.QtGui import QIcon
from qtpy.QtWidgets import (
    QGridLayout,
    QHBoxLayout,
    QPushButton,
    QSizePolicy,
    QStackedWidget,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

from chebmpi.plugin.hooks.closing import save_study
from chebmpi.plugin.parts.dialogs import button, guarded
from chebmpi.plugin.parts.forms import WheelGuard, plain_label, row
from chebmpi.plugin.parts.jobs import JobBar, is_docked
from chebmpi.plugin.parts.verdict import OPEN, badge
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.plugin.widgets.base import MINIMUM_WIDTH, StageWidget, scrolling
from chebmpi.plugin.widgets.blurred import BlurredWidget
from chebmpi.plugin.widgets.compare import CompareWidget
from chebmpi.plugin.widgets.export import ExportWidget
from chebmpi.plugin.widgets.follow import FollowWidget
from chebmpi.plugin.widgets.kernels import KernelWidget
from chebmpi.plugin.widgets.matrix import MatrixWidget
from chebmpi.plugin.widgets.measure import MeasureWidget
from chebmpi.plugin.widgets.overlay import OverlayWidget
from chebmpi.plugin.widgets.reconstruct import ReconstructWidget
from chebmpi.plugin.widgets.scan import ScanWidget
from chebmpi.plugin.widgets.signal import SignalWidget
from chebmpi.plugin.widgets.simulate import SimulateWidget
from chebmpi.plugin.widgets.study_bar import ScanChooser, StudyBar
from chebmpi.plugin.widgets.tracer import TracerWidget
from chebmpi.plugin.widgets.validate import ValidateWidget

_MAIN = {"Scan": ScanWidget, "Reconstruct": ReconstructWidget, "Measure": MeasureWidget, "Export": ExportWidget}
#: Each with a line on what it is.
_MORE: dict[str, tuple[type[StageWidget], str]] = {
    "Follow": (FollowWidget, "Watch a scan while it is recorded, with a curve for each region."),
    "Tracer": (TracerWidget, "The particles: their estimate, and profiles from a known sample."),
    "Overlay": (OverlayWidget, "Lay the image over an MRI or CT, and slice a volume."),
    "Compare": (CompareWidget, "Compare methods, ranks or values of λ side by side."),
    "Validate": (ValidateWidget, "Test the model against a system matrix from your scanner."),
    "Signal": (SignalWidget, "See the spectrum, the raw signal and the receive chain."),
    "Blur": (BlurredWidget, "See the tracer as the scanner blurs it, before deconvolution."),
    "Kernels": (KernelWidget, "See the blurring kernel at any position, and its rank-p error."),
    "Matrix": (MatrixWidget, "Browse the frequency components of a system matrix."),
    "Simulate": (SimulateWidget, "Simulate a scan of a phantom, a picture or a painting."),
}
#: These show their layers as soon as they are chosen in the list.
_AT_ONCE = ("Blur", "Kernels", "Signal")
TITLES = (*_MAIN, *_MORE)


class _Stages(dict[str, Any]):
    """Makes each when it is first asked for, since most sessions need few."""

    def __init__(self, make: Callable[[str], StageWidget]) -> None:
        super().__init__()
        self._make = make

    def __missing__(self, title: str) -> StageWidget:
        stage = self[title] = self._make(title)
        return stage


def _column(*parts: Any) -> QWidget:
    page = QWidget()
    layout = QVBoxLayout(page)
    layout.setContentsMargins(0, 0, 0, 0)
    for part in parts:
        layout.addWidget(getattr(part, "native", part))
    return page


class WorkbenchWidget(Container):
    """The way from a scan to a result as four tabs, and the other stages under a fifth; all in ``stages`` by title."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False)
        self.margins = (4, 4, 4, 4)
        self.workbench = Workbench.of(napari_viewer)
        self.scans, self.study_bar = ScanChooser(self.workbench), StudyBar(self.workbench)
        tooltip = "Save the list of scans, settings, regions, anatomies and colours. A star marks unsaved changes."
        self.save_button = button("", tooltip, partial(save_study, self.workbench))
        self.study_bar.guard.marked.connect(self._mark_unsaved)
        self._mark_unsaved(self.study_bar.guard.is_marked)
        self.stages, self.tabs = _Stages(self._make), QTabWidget()
        self.tabs.tabBar().setStyleSheet("QTabBar::tab { min-width: 10px; padding: 3px 7px; }")
        self.tabs.setUsesScrollButtons(False)
        # On the pages, since a minimum width on the whole would override the room that the tabs need.
        self._pages = {title: _column() for title in _MAIN} | {"More": self._more_page()}
        for title, page in self._pages.items():
            page.setMinimumWidth(MINIMUM_WIDTH)
            self.tabs.addTab(page, title)
        top = QHBoxLayout()
        top.addWidget(self.scans, 1)
        top.addWidget(self.save_button.native)
        layout = self.native.layout()
        layout.addLayout(top)
        layout.addWidget(self.tabs, 1)
        layout.addWidget(self.study_bar.native)
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        WheelGuard(self.native)
        verdict = self.open_stage("Reconstruct").verdict
        self._add_views(self.stages["Reconstruct"])
        verdict.judged.connect(self._show_badge)
        self._show_badge(verdict.level)
        self.tabs.currentChanged.connect(self._on_tab)

    def _add_views(self, first: Any) -> None:
        """Put the paper's own layers one click from the ``first`` screen, which stays in front."""
        job = JobBar()

        def shower(title: str) -> Callable[[], object]:
            return lambda: self.stages[title].run(job=job)

        self.image_button = button("Image", "Show the reconstructed image again.", self.workbench.require_image)
        tooltip = "Show the tracer distribution as the scanner blurs it, for each receive channel."
        self.blurred_button = button("c̃ (blurred)", tooltip, shower("Blur"))
        tooltip = "Show the bases and weights of the rank-p approximation of the blurring kernel."
        self.bases_button = button("Kernel bases", tooltip, shower("Kernels"))
        views = row(Label(value="Show"), self.image_button, self.blurred_button, self.bases_button)
        for index in (1, 2, 3):
            views.native.layout().setStretch(index, 1)
        first.add(views, job, after=first.run_button)

    def _mark_unsaved(self, is_unsaved: bool) -> None:
        if is_docked(self.native) or not self.save_button.text:
            self.save_button.text = "Save study… *" if is_unsaved else "Save study…"

    def _more_page(self) -> QWidget:
        self.more_buttons = {title: QPushButton("c̃" if title == "Blur" else title) for title in _MORE}
        self.more_buttons["Blur"].setStyleSheet("font-style: italic;")  # As in `button`.
        listing, self._more, self._about = QWidget(), QStackedWidget(), plain_label()
        layout = QGridLayout(listing)
        layout.setContentsMargins(4, 4, 4, 4)
        for line, (title, (_, about)) in enumerate(_MORE.items()):
            self.more_buttons[title].clicked.connect(lambda *_, title=title: guarded(partial(self._choose, title))())
            layout.addWidget(self.more_buttons[title], line, 0)
            layout.addWidget(plain_label(about).native, line, 1)
        layout.setColumnStretch(1, 1)
        layout.setRowStretch(len(_MORE), 1)
        self._more.addWidget(scrolling(listing))
        self.back_button = button("‹ More", "Go back to the list.", partial(self._turn_to, None))
        self._heading = row(self.back_button, self._about)
        self._heading.margins = (4, 4, 4, 0)
        self._heading.native.layout().setStretch(1, 1)
        page = _column(self._heading, self._more)
        page.layout().setStretch(1, 1)
        self._turn_to(None)
        return page

    def _turn_to(self, title: str | None) -> None:
        self._more.setCurrentWidget(self.stages[title].native if title else self._more.widget(0))
        self._about.value = _MORE[title][1] if title else ""
        self._heading.native.setVisible(bool(title))

    def _choose(self, title: str) -> None:
        stage = self.open_stage(title)
        if title in _AT_ONCE and self.workbench.scan:
            stage.run()

    def _make(self, title: str) -> StageWidget:
        stage = (_MAIN.get(title) or _MORE[title][0])(self.workbench.viewer, alone=False)
        (self._pages[title].layout() if title in _MAIN else self._more).addWidget(stage.native)
        WheelGuard(stage.native)
        return stage

    def _on_tab(self, index: int) -> None:
        if index < len(_MAIN):
            self.open_stage(TITLES[index])

    def _show_badge(self, level: str) -> None:
        self.tabs.setTabIcon(TITLES.index("Reconstruct"), QIcon() if level in ("", OPEN) else badge(level))

    def open_stage(self, title: str) -> Any:
        """Bring a stage's tab to the front, and return its widget."""
        stage = self.stages[title]
        if title in _MORE:
            self._turn_to(title)
        self.tabs.setCurrentWidget(self._pages["More" if title in _MORE else title])
        return stage
