"""The scans of the study, and for the current one its metadata, its background and what the checks find."""

from typing import Any

from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTreeWidget, QTreeWidgetItem

from chebmpi.checks.report import CheckReport
from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.figures.stages import draw_levels
from chebmpi.io.summary import describe_image, imaging_obstacle
from chebmpi.pipeline.outline import scan_rows
from chebmpi.plugin.hooks.reader import open_in
from chebmpi.plugin.parts.dialogs import ask_folder, ask_paths, button
from chebmpi.plugin.parts.forms import folded, row
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.parts.verdict import UNTRUSTED, Verdict, badge
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.widgets.base import CHAIN_FIELDS, FRAME_FIELDS, MINIMUM_WIDTH, StageWidget, fields_of
from chebmpi.plugin.widgets.study_bar import complete, standing
from chebmpi.settings import FrameSettings, GeometrySettings, Settings

#: More images than this are too small to compare on the canvas; a figure of all scans takes any number.
_MOST_TOGETHER = 12
_LIST_ROWS = 8
#: Pixels that the scroll bar and the margins take from the width of the details.
_TEXT_MARGINS = 50


def _checked(opened: OpenedScan, settings: Settings) -> CheckReport | ChebMPIError:
    """Nobody has asked for this job, so a refusal is shown in the tab and not as a notification."""
    try:
        return opened.pipeline.check(settings)
    except ChebMPIError as error:
        return error


def _started(opened: OpenedScan) -> str:
    return str(opened.image.metadata.get("acquisition/startTime", "") if opened.image else "")[:16].replace("T", " ")


class ScanWidget(StageWidget):
    """It also opens a scan that cannot be imaged as it is, so that a missing gradient can be supplied."""

    fields = (
        *(name for name in fields_of(FrameSettings, GeometrySettings) if name not in FRAME_FIELDS),
        "memory_limit_gb",
    )
    depends_on = CHAIN_FIELDS

    def build(self) -> None:
        self._listed: list[tuple[Any, ...]] = []
        self._checked: object = None
        self.open_button = button("Open…", "Open scans, images or a study. For Bruker, pick acqp.", self._open)
        self.folder_button = button("Folder…", "Add all scans in a folder.", self._open_folder)
        self.close_button = button("Close", "Remove the selected scans from the study.", self._close)
        self.together_button = button("Side by side", "Show the selected scans, or all of them.", self._show_together)
        self.listing = QTreeWidget()
        self.listing.setHeaderLabels(["Scan", "Started", "Image"])
        self.listing.setRootIsDecorated(False)
        self.listing.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.listing.setStyleSheet("QTreeView, QHeaderView { font-size: 8pt; } QHeaderView::section { padding: 1px; }")
        self.listing.header().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.listing.itemSelectionChanged.connect(self._on_selection)
        self.verdict, self.plot = Verdict(self.remedy_for), Plot(self.workbench.viewer, 130)
        self.details = folded("Details of the file", self.status, self.plot)
        self.add(row(self.open_button, self.folder_button, self.close_button, self.together_button), self.listing)
        self.add(self.verdict, self.form, self.details)

    def _open(self) -> None:
        pattern = "MPI data (*.mdf *.h5 *.hdf *.nii *.nii.gz *.ome.tif *.toml acqp);;All files (*)"
        if paths := ask_paths(self, "Open scans, images or a study", pattern):
            open_in(self.workbench, [path.parent if path.name == "acqp" else path for path in paths])

    def _open_folder(self) -> None:
        if folder := ask_folder(self, "Open a folder of scans"):
            open_in(self.workbench, [folder])

    def _chosen(self) -> list[OpenedScan]:
        rows = sorted(index.row() for index in self.listing.selectionModel().selectedRows())
        return [self._listed[line][0] for line in rows if self._listed[line][0] in self.workbench.scans]

    def _on_selection(self) -> None:
        if len(chosen := self._chosen()) == 1:
            self.workbench.select(chosen[0])

    def _close(self) -> None:
        chosen, current = self._chosen(), self.workbench.current or self.workbench.require_scan()
        self.workbench.close(chosen if current in chosen else [current])

    def _show_together(self) -> None:
        scans = self._chosen() if len(self._chosen()) > 1 else self.workbench.subjects
        if len(scans) > _MOST_TOGETHER:
            raise ChebMPIError(f"Select up to {_MOST_TOGETHER} scans in the list, or export a figure of all scans.")
        complete(self.workbench, scans)
        if not (shown := [opened for opened in scans if opened.image]):
            raise ChebMPIError("None of these scans gives an image.")
        self.workbench.show_together(shown)

    def _show_list(self) -> None:
        scans, current, subjects = self.workbench.scans, self.workbench.current, self.workbench.subjects
        listed = [(item, *standing(item), _started(item), item in subjects) for item in scans]
        chosen = self._chosen() if current in self._chosen() else [current]
        self.listing.blockSignals(True)
        if listed != self._listed:
            self._listed = listed
            self.listing.clear()
            for opened, level, words, started, is_subject in listed:
                item = QTreeWidgetItem(
                    [printable(opened.name), printable(started), words if is_subject else "used by other scans"]
                )
                item.setIcon(0, badge(level))
                self.listing.addTopLevelItem(item)
            rows = self.listing.sizeHintForRow(0) * min(len(scans), _LIST_ROWS)
            self.listing.setFixedHeight(max(rows, 0) + self.listing.header().sizeHint().height() + 6)
        for line, opened in enumerate(scans):
            self.listing.topLevelItem(line).setSelected(opened in chosen)
        if len(chosen) == 1 and current:
            self.listing.scrollToItem(self.listing.topLevelItem(scans.index(current)))
        self.listing.blockSignals(False)
        for part in (self.listing, self.together_button.native):
            part.setHidden(len(scans) < 2)

    def come_into_view(self) -> None:
        self.update()

    def refresh(self, opened: OpenedScan) -> None:
        self.update()

    def switch(self) -> None:
        self.update()

    def update(self) -> None:
        self._show_list()
        opened = self.workbench.current
        # The checks read the whole scan, so they wait until this is in view.
        state = opened and (opened, opened.settings, opened.is_saved and opened.image, self.native.isVisible())
        if state == self._checked:
            return
        self._checked = state
        self.job.cancel()
        self.verdict.show()
        self.plot.plot(None)
        rows = describe_image(opened.image) if opened and opened.is_saved and opened.image else {}
        if opened and not opened.is_saved:
            rows = self._check(opened, opened.settings)
        self._describe(rows)

    def _describe(self, rows: dict[str, str]) -> None:
        self.say(*(f"{label}: {text}" for label, text in rows.items()))
        # A folded panel takes no account of wrapped lines, and would cut off the last.
        label = self.status.native
        label.setMinimumHeight(0)
        label.setMinimumHeight(max(label.heightForWidth(MINIMUM_WIDTH - _TEXT_MARGINS), 0))
        self.details.setVisible(bool(rows))

    def _check(self, opened: OpenedScan, settings: Settings) -> dict[str, str]:
        """Start the checks, and return the lines on the header."""
        try:
            scan = opened.pipeline.scan
        except ChebMPIError as error:
            self.verdict.show(UNTRUSTED, opened.in_short(error))
            return {}
        if obstacle := imaging_obstacle(scan, settings):
            self.verdict.show(UNTRUSTED, f"No image is possible: {obstacle}", scan.notes)
        elif self.native.isVisible():
            self.job.start(lambda: _checked(opened, settings), lambda report: self._show(opened, report))
        return scan_rows(scan, settings)

    def _show(self, opened: OpenedScan, report: CheckReport | ChebMPIError) -> None:
        notices = opened.pipeline.scan.notes
        if isinstance(report, ChebMPIError):
            self.verdict.show(UNTRUSTED, opened.in_short(report), notices)
        else:
            all_clear = "The checks found nothing wrong" if opened.settings.check_scan else "No warnings, and no checks"
            self.verdict.judge(notices + report.warnings, all_clear, "this scan")
            self._describe(scan_rows(opened.pipeline.scan, opened.settings, report))
            self.plot.plot(lambda figure: draw_levels(figure.subplots(), report))
