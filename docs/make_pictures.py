"""Regenerate the screenshots in docs/images by following the tutorial. Needs a display; see development.md.

With the argument ``letters``, the figure of the measured letters is made instead, which needs their download.
"""

import os
import sys
import tempfile
from pathlib import Path

os.environ["NAPARI_CONFIG"] = ""  # napari then neither reads nor changes the user's own settings.

import numpy as np
from support import grafts
from support.anatomy import write_mri
from support.window import (
    PLUGIN,
    click,
    click_regions,
    draw_box,
    drop,
    measured,
    new_viewer,
    open_dock,
    pause,
    pick,
    press,
    settle,
    type_on,
)

import chebmpi
from chebmpi.cli.analysis import demo
from chebmpi.io.toml.profiles import profile_path, save_profile
from chebmpi.plugin.hooks.demo import start_demo

IMAGES = Path(__file__).parent / "images"


def capture(viewer, name):
    pause(0.7)
    viewer.screenshot(str(IMAGES / f"{name}.png"), canvas_only=False, flash=False)


def choose_fit(dock):
    stage = dock.open_stage("Reconstruct")
    pick(stage.controls["method"].native, "Amounts of iron (chebfit)")
    settle(stage)
    return stage


def draw_regions(viewer, stage, boxes):
    click(stage.tools.draw_button)
    pause(0.3)
    for name, edges in boxes.items():
        draw_box(viewer, *edges)
        type_on(viewer, name)


def letter():
    viewer = new_viewer()
    viewer.open_sample(PLUGIN, "letter")
    dock = open_dock(viewer)
    capture(viewer, "opened")
    reconstruct = choose_fit(dock)
    capture(viewer, "reconstructed")
    reconstruct.controls["method"].value = "dcr-eqanis"
    reconstruct.controls["rank"].value = "5"
    settle(reconstruct)
    press(dock.open_stage("Kernels")).inspect(np.array([9e-3, 7e-3, 0]))
    viewer.dims.set_current_step(0, 1)
    capture(viewer, "kernels")
    viewer.close()


def comparison():
    viewer = new_viewer()
    settle(start_demo(viewer))
    capture(viewer, "comparison")
    viewer.close()


def bolus():
    viewer = new_viewer()
    viewer.open_sample(PLUGIN, "bolus")
    viewer.dims.set_current_step(0, 34)
    stage = open_dock(viewer).open_stage("Measure")
    draw_regions(viewer, stage, {"vessel": (-10.3, -10.8, -2, 10.8), "organ": (0, -4.5, 10.3, 8.5)})
    stage.unit.value = "mg Fe/mL"
    measured(stage)
    capture(viewer, "measured")
    viewer.close()


def pair():
    viewer = new_viewer()
    viewer.open_sample(PLUGIN, "pair")
    open_dock(viewer)
    capture(viewer, "pair")
    viewer.close()


def study(folder):
    grafts.write_animals(folder)
    save_profile(chebmpi.fit_particles(grafts.sample_scan(), **grafts.SAMPLE).settings, profile_path("batch 7"))
    viewer = new_viewer()
    drop(viewer, folder)
    dock = open_dock(viewer)
    pick(dock.stages["Reconstruct"].tracer, "batch 7")
    click(dock.study_bar.run_button)
    settle(dock.study_bar)
    stage = dock.open_stage("Measure")
    click_regions(viewer, stage, "2", liver=grafts.LIVER, graft=grafts.GRAFT)
    measured(stage)
    capture(viewer, "study")
    viewer.close()


def tracer_and_volume(folder):
    viewer = new_viewer()
    scan = chebmpi.simulate(
        "snake", core_diameter_nm=24, anisotropy=3000, size_spread=0.15, noise=0.03, background_count=2
    )
    chebmpi.save_scan(scan, folder / "simulated-snake.mdf")
    viewer.open(folder / "simulated-snake.mdf", plugin=PLUGIN)
    dock = open_dock(viewer)
    choose_fit(dock)
    press(dock.open_stage("Tracer"))
    capture(viewer, "tracer")
    click(dock.open_stage("Scan").close_button)
    viewer.open_sample(PLUGIN, "volume")
    viewer.open(write_mri(folder / "made-up MRI.nii"), plugin=PLUGIN)
    dock.open_stage("Overlay")
    viewer.dims.set_point(0, 2)
    pause(0.5)
    capture(viewer, "volume")
    viewer.close()


def letters():
    """The figure of ``chebmpi demo --measured``. It needs the download, or a mirror."""
    demo(output=IMAGES / "letters.png", overwrite=True, measured=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["letters"]:
        letters()
        sys.exit()
    with tempfile.TemporaryDirectory() as name:
        os.environ["CHEBMPI_PROFILES"] = name
        letter()
        comparison()
        bolus()
        pair()
        study(Path(name) / "scans")
        tracer_and_volume(Path(name))
