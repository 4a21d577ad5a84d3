"""The window of ``chebmpi demo``."""

from typing import Any

import napari
import numpy as np

from chebmpi.figures.style import COLOURS
from chebmpi.plugin.hooks.reader import DOCK, PLUGIN
from chebmpi.plugin.state.layers import PHANTOM, image_layer
from chebmpi.plugin.state.regions import shapes_layer
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.simulation.phantoms import phantom
from chebmpi.workflows.live.following import DEMO_SETTINGS
from chebmpi.workflows.study.parts import Shape

#: Corners (y, x) in mm.
_BOLUS_REGIONS = {
    "vessel": ((-10, -9.5), (-10, -2.5), (10, -2.5), (10, -9.5)),
    "organ": ((-4, 0.5), (-4, 9.5), (8, 9.5), (8, 0.5)),
}


def start_demo(viewer: Any) -> Any:
    """Open the simulated snake and start comparing methods against its phantom. Returns the Compare widget."""
    viewer.open_sample(PLUGIN, "snake")
    dock = viewer.window.add_plugin_dock_widget(PLUGIN, DOCK)[1]
    data, keywords, _ = image_layer(phantom("snake"), "phantom (simulated)", PHANTOM)
    compare = dock.open_stage("Compare")
    compare.reference.value = viewer.add_image(data, **keywords)
    compare.run()
    return compare


def start_live_demo(viewer: Any) -> Any:
    """Replay the simulated bolus, with a region on its vessel and one on its organ. Returns the Follow widget."""
    dock = viewer.window.add_plugin_dock_widget(PLUGIN, DOCK)[1]
    dock.workbench.settings = DEMO_SETTINGS
    shapes = [
        Shape(name, "rectangle", np.array([(0, y, x) for y, x in corners]) * 1e-3, True, colour)
        for (name, corners), colour in zip(_BOLUS_REGIONS.items(), COLOURS, strict=False)
    ]
    data, keywords, _ = shapes_layer("regions", 2, "", shapes)
    follow = dock.open_stage("Follow")
    viewer.add_shapes(data, **keywords)
    follow.run()
    return follow


def start_measured_demo(viewer: Any) -> None:
    """Open the measured letters, and show their images side by side."""
    viewer.open_sample(PLUGIN, "measured_letters")
    workbench = Workbench.of(viewer)
    workbench.show_together(workbench.scans)


def run_demo(live: bool = False, measured: bool = False) -> None:
    """Block until the window is closed."""
    viewer = napari.Viewer(title="napari-chebmpi demo")
    (start_measured_demo if measured else start_live_demo if live else start_demo)(viewer)
    napari.run()
