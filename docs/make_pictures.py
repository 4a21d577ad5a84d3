"""Regenerate the screenshots in docs/images by following the tutorial. Needs a display; see development.md.

With the argument ``letters``, the figure of the measured letters is made instead, which needs their download.
"""

import contextlib
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

os.environ["NAPARI_CONFIG"] = ""  # napari then neither reads nor changes the user's own settings.

import pytest
from napari._qt.dialogs.qt_notification import NapariQtNotification
from support.anatomy import write_mri
from support.tutorial import PARTS, Reader, steps_of, write_scans
from support.window import PLUGIN, new_viewer, open_dock, pause, settle

from chebmpi.cli.analysis import demo
from chebmpi.plugin.hooks.demo import start_demo

IMAGES = Path(__file__).resolve().parent / "images"


def capture(viewer, name):
    """The whole screen, since a screenshot of the window would lack its dialogs."""
    pause(1.5)
    window = viewer.window._qt_window
    for notification in window.findChildren(NapariQtNotification):
        notification.hide()
    pause(0.3)
    window.screen().grabWindow(0, *window.geometry().getRect()).save(str(IMAGES / f"{name}.png"))


def follow(part, folder):
    viewer = new_viewer()
    with pytest.MonkeyPatch.context() as patch:
        Reader(viewer, folder, patch, partial(capture, viewer)).follow(steps_of(part))
    viewer.close()


def comparison():
    viewer = new_viewer()
    settle(start_demo(viewer))
    capture(viewer, "comparison")
    viewer.close()


def volume(folder):
    viewer = new_viewer()
    open_dock(viewer).workbench.apply({"method": "chebfit"})
    viewer.open_sample(PLUGIN, "volume")
    viewer.open(write_mri(folder / "simulated MRI.nii"), plugin=PLUGIN)
    open_dock(viewer).open_stage("Overlay")
    viewer.dims.set_point(0, 2)
    capture(viewer, "volume")
    viewer.close()


def letters():
    """The figure of ``chebmpi demo --measured``. It needs the download, or a mirror."""
    demo(output=IMAGES / "letters.png", overwrite=True, measured=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["letters"]:
        letters()
        sys.exit()
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):  # No picture then shows a long path.
        os.environ["CHEBMPI_PROFILES"] = name
        write_scans(Path(name))
        for part in PARTS:
            follow(part, Path())
        comparison()
        volume(Path(name))
