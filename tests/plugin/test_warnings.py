"""Warnings in the window."""

from dataclasses import replace

from support.window import open_dock, press, settle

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
    "⚠ Warning: Off. Remedy: Self-calibrate = true; Drive sign = -1, 1, 1.",
    "Note: Done.",
]


def test_tabs_and_notifications_show_the_severity_worst_first(viewer, letter):
    dock = open_dock(viewer)
    settings = chebmpi.Settings(method="chebfit", grid=9, estimate_tracer=False)
    opened = OpenedScan.of(replace(letter, notes=NOTICES), settings)
    dock.workbench.select(opened)
    settle(dock.open_stage("Scan"))
    compare = dock.stages["Compare"]
    for name, box in compare.methods.items():
        box.value = name == "chebfit"
    texts = [press(dock.open_stage(name)).status.value for name in ("Reconstruct", "Compare")]
    for text in (dock.stages["Scan"].findings.value, *texts):
        assert [line for line in text.splitlines() if line in LINES] == LINES
    shown = [(str(record.severity), record.message) for record in notification_manager.records]
    doubts = "\n".join(line.removeprefix("⚠ ") for line in LINES[:2])
    assert shown == [("info", f"{opened.name}: {LINES[2]}"), ("warning", f"{opened.name}: {doubts}")]
