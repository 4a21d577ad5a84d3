"""Regenerate the screenshots in docs/images by using the plugin. Needs a display; see development.md."""

import os
import tempfile
from pathlib import Path

os.environ["NAPARI_CONFIG"] = ""  # napari then neither reads nor changes the user's own settings.

import napari
import numpy as np
from qtpy.QtTest import QTest

import chebmpi
from chebmpi.plugin.hooks.demo import start_demo

IMAGES = Path(__file__).parent / "images"
PLUGIN = "napari-chebmpi"


def new_viewer():
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1366, 768)
    QTest.qWait(300)
    return viewer


def press(stage):
    stage.run_button.native.click()
    finish(stage)
    return stage


def finish(stage):
    while stage.job.busy:
        QTest.qWait(20)


def capture(viewer, name):
    QTest.qWait(700)
    viewer.screenshot(str(IMAGES / f"{name}.png"), canvas_only=False, flash=False)


def main():
    viewer = new_viewer()
    viewer.open_sample(PLUGIN, "letter")
    dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Workbench")[1]
    dock.open_stage("Scan")
    capture(viewer, "opened")
    reconstruct = dock.open_stage("Reconstruct")
    reconstruct.controls["method"].value = "chebfit"
    press(reconstruct)
    capture(viewer, "reconstructed")
    press(dock.open_stage("Signal"))
    capture(viewer, "signal")
    reconstruct.controls["method"].value = "dcr-eqanis"
    reconstruct.controls["rank"].value = "5"
    finish(reconstruct)
    press(dock.open_stage("Kernels")).inspect(np.array([9e-3, 7e-3, 0]))
    viewer.dims.set_current_step(0, 1)
    capture(viewer, "kernels")
    viewer.close()

    viewer = new_viewer()
    compare = start_demo(viewer)
    finish(compare)
    capture(viewer, "comparison")
    compare.line_button.native.click()
    capture(viewer, "profile")
    viewer.close()

    viewer = new_viewer()
    with tempfile.TemporaryDirectory() as folder:
        chebmpi.save_scan(chebmpi.simulate("helix"), Path(folder) / "simulated-helix.mdf")
        viewer.open(Path(folder) / "simulated-helix.mdf", plugin=PLUGIN)
        reconstruct = viewer.window.add_plugin_dock_widget(PLUGIN, "Workbench")[1].open_stage("Reconstruct")
        reconstruct.controls["method"].value = "chebfit"
        press(reconstruct)
    viewer.scene.camera.angles = (15, 25, 20)
    capture(viewer, "volume")
    viewer.close()


if __name__ == "__main__":
    main()
