"""Warnings in the window."""

from dataclasses import replace

from support.window import click, open_dock, press, settle, wait_until

import chebmpi
from chebmpi import Notice
from chebmpi.plugin.state.opened_scan import OpenedScan

# isort: split
from napari.utils.notifications import notification_manager

NOTICES = (
    Notice("mild", "note", "Done."),
    Notice("middle", "warning", "Off.", {"self_calibrate": True, "drive_sign": [-1, 1, 1]}),
    Notice("grave", "do not trust", "Wrong."),
)
LINES = [
    "⚠ DO NOT TRUST: Wrong.",
    "⚠ Warning: Off. Remedy: set Self-calibrate to “true” and Drive sign to “-1, 1, 1”.",
    "Note: Done.",
]


def test_tabs_and_notifications_show_the_severity_worst_first_and_a_button_applies_the_remedy(viewer, letter):
    dock = open_dock(viewer)
    settings = chebmpi.Settings(method="chebfit", grid=9, estimate_tracer=False)
    opened = OpenedScan.of(replace(letter, notes=NOTICES), settings)
    dock.workbench.select(opened)
    stage = dock.stages["Reconstruct"]
    settle(stage)
    assert stage.verdict.text.splitlines() == ["Do not trust this image", LINES[0], "⚠ Warning: Off.", LINES[2]]
    assert not dock.tabs.tabIcon(1).isNull()
    scan = dock.open_stage("Scan")
    wait_until(lambda: scan.verdict.lines == stage.verdict.lines)
    compare = dock.open_stage("Compare")
    for name, box in compare.methods.items():
        box.value = name == "chebfit"
    assert [line for line in press(compare).status.value.splitlines() if line in LINES] == LINES
    shown = [(str(record.severity), record.message) for record in notification_manager.records]
    doubts = "\n".join(line.removeprefix("⚠ ") for line in LINES[:2])
    assert shown == [("info", f"{opened.name}: {LINES[2]}"), ("warning", f"{opened.name}: {doubts}")]
    stage.live.value = False
    click(stage.verdict.buttons["middle"])
    assert dock.workbench.settings == settings.replace(drive_sign=(-1, 1, 1))
