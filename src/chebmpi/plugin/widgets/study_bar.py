"""What stands around every tab: the choice of scan above it, and the work on all scans below it."""

from dataclasses import replace
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, Container
from napari.utils.notifications import show_error
from qtpy.QtWidgets import QComboBox, QSizePolicy

from chebmpi.common.cache import StageCache
from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.common.notices import SEVERITIES
from chebmpi.data.image import Image
from chebmpi.plugin.hooks.closing import WorkGuard
from chebmpi.plugin.parts.dialogs import button
from chebmpi.plugin.parts.forms import plain_label, row
from chebmpi.plugin.parts.jobs import JobBar, is_docked
from chebmpi.plugin.parts.verdict import OPEN, UNTRUSTED, badge, level_of
from chebmpi.plugin.parts.waiting import wait_for
from chebmpi.plugin.parts.wording import titles_of
from chebmpi.plugin.state.layers import inert
from chebmpi.plugin.state.opened_scan import Attempt, OpenedScan
from chebmpi.plugin.state.snapshot import study_of
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.workflows.runner import for_each
from chebmpi.workflows.study.study import Study


def standing(opened: OpenedScan) -> tuple[str, str]:
    """The level of a scan's badge, and a few words on it."""
    if opened.refusal:
        return UNTRUSTED, "failed"
    if not (opened.image and opened.is_done):
        return OPEN, "stale" if opened.image else "no image yet"
    level = level_of(notice for contrast in opened.image.contrasts for notice in contrast.warnings)
    return level, level if level in SEVERITIES else "no warnings"


class ScanChooser(QComboBox):
    """The scans of the study, each with its badge. It follows the selected layer."""

    def __init__(self, workbench: Workbench) -> None:
        super().__init__()
        self._workbench, self._shown = workbench, list[tuple[OpenedScan | None, str, str]]()
        self.setToolTip("The scan that is shown. Every tab acts on this scan.")
        self.setPlaceholderText("No scan is open")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._follow()
        self.currentIndexChanged.connect(self._choose)
        workbench.switched.connect(self._on_change)
        workbench.updated.connect(self._on_change)

    def _on_change(self) -> None:
        if is_docked(self):
            self._follow()

    def _follow(self) -> None:
        workbench = self._workbench
        self.blockSignals(True)
        shown: list[Any] = [(opened, standing(opened)[0], opened.name) for opened in workbench.scans]
        shown += [(None, OPEN, f"{workbench.followed} (live)")] if workbench.followed else []
        if shown != self._shown:
            self._shown = shown
            self.clear()
            for _, level, name in shown:
                self.addItem(badge(level), printable(name))
        self.setCurrentIndex(next((line for line, item in enumerate(shown) if item[0] is workbench.current), -1))
        self.blockSignals(False)

    def _choose(self, index: int) -> None:
        if index >= 0 and (opened := self._shown[index][0]) in (None, *self._workbench.scans):
            self._workbench.select(opened)


def pending(workbench: Workbench) -> list[OpenedScan]:
    """The scans that lack the image of their settings, the current one first."""
    scans = [opened for opened in workbench.subjects if not opened.is_done]
    return sorted(scans, key=lambda opened: opened is not workbench.current)


def outcomes(scans: list[OpenedScan]) -> Any:
    """Yield each scan with the outcome of the settings that it has when its turn comes."""
    models, by_name = StageCache(), {opened.name: opened for opened in scans}

    def work(opened: OpenedScan) -> Attempt | None:
        return opened.outcome if opened.is_done else opened.reconstruct(opened.settings, models)

    for name, result in for_each({name: partial(work, opened) for name, opened in by_name.items()}):
        opened = by_name[name]
        yield opened, Attempt(opened.settings, refusal=str(result)) if isinstance(result, ChebMPIError) else result


def complete(workbench: Workbench, scans: list[OpenedScan] | None = None) -> None:
    """Give all scans, or these, the images of their settings, behind a dialog. Cancel keeps those that are done."""
    workbench.check_files()
    chosen, done = [opened for opened in pending(workbench) if scans is None or opened in scans], list[Any]()
    try:
        wait_for("Reconstructing", lambda: done.extend(outcomes(chosen)))
    finally:
        for opened, outcome in list(done):
            workbench.take(opened, outcome)


def finished_study(workbench: Workbench) -> tuple[Study, dict[str, Image], dict[str, str]]:
    """`complete` the study. Returns it without the scans that give no image, its images, and why the others failed."""
    complete(workbench)
    failed = {opened.name: opened.refusal or "Its files are still changing." for opened in pending(workbench)}
    study = study_of(workbench)
    study = replace(study, members=tuple(member for member in study.members if member.name not in failed))
    if not study.names:
        raise ChebMPIError(f"There is no image to save. {next(iter(failed.values()), '')}")
    return study, {opened.name: opened.image for opened in workbench.scans if opened.image}, failed


class StudyBar(Container):
    """The current scan's own settings, and Reconstruct all. It is hidden while there is one scan."""

    def __init__(self, workbench: Workbench) -> None:
        self._workbench, self.guard = workbench, WorkGuard.of(workbench)
        self.own, self.job = plain_label(), JobBar()
        self.share_button = button("Use for all", "Give these settings to every scan.", self._share)
        self.drop_button = button("Reset", "Give this scan the same settings as the others.", self._drop)
        self.alone = CheckBox(text="Change only this scan", tooltip="Otherwise a change applies to all scans.")
        self.run_button = button("Reconstruct all", "Reconstruct every scan whose image is missing or stale.", self.run)
        self._own_row = row(self.own, self.share_button, self.drop_button)
        self._own_row.native.layout().setStretch(0, 1)
        super().__init__(widgets=[self._own_row, row(self.alone, self.run_button), self.job], labels=False)
        self.margins = (0, 0, 0, 0)
        self.alone.changed.connect(lambda is_on: setattr(workbench, "alone", is_on))
        workbench.updated.connect(self._on_update)
        self._follow()

    def _on_update(self) -> None:
        if is_docked(self.native):
            self._follow()

    def _own_names(self) -> set[str]:
        opened = self._workbench.current
        return opened.changes_since(self._workbench.study.settings) if opened else set()

    def _follow(self) -> None:
        workbench, own = self._workbench, self._own_names()
        if (is_hidden := len(workbench.scans) < 2) != self.native.isHidden() or is_hidden:
            self.native.setHidden(is_hidden)
        self._own_row.native.setHidden(not own)
        self.own.value, self.alone.value = f"Only this scan: {titles_of(own)}", workbench.alone
        count = len(pending(workbench))
        self.run_button.text, self.run_button.enabled = f"Reconstruct all{f' ({count})' * bool(count)}", bool(count)

    def _share(self) -> None:
        self._workbench.spread(self._workbench.settings, self._own_names())

    def _drop(self) -> None:
        self._workbench.give(self._workbench.require_scan(), self._workbench.study.settings)

    def run(self) -> None:
        """Reconstruct in the background. Each image is there as soon as it is done."""
        workbench, scans = self._workbench, pending(self._workbench)

        def done() -> None:
            if failed := [opened for opened in scans if opened.refusal]:
                show_error(inert(f"{len(failed)} of {len(scans)} scans failed. {failed[0].name}: {failed[0].refusal}"))

        self.job.stream(partial(outcomes, scans), lambda item: workbench.take(*item), done)
