"""The window of ``chebmpi demo``."""

from typing import Any

import napari

from chebmpi.plugin.hooks.reader import DOCK, PLUGIN
from chebmpi.plugin.state.layers import PHANTOM, image_layer
from chebmpi.simulation.phantoms import phantom


def start_demo(viewer: Any) -> Any:
    """Open the simulated snake and start comparing methods against its phantom. Returns the Compare widget."""
    viewer.open_sample(PLUGIN, "snake")
    dock = viewer.window.add_plugin_dock_widget(PLUGIN, DOCK)[1]
    data, keywords, _ = image_layer(phantom("snake"), "phantom (simulated)", PHANTOM)
    compare = dock.open_stage("Compare")
    compare.reference.value = viewer.add_image(data, **keywords)
    compare.run()
    return compare


def run_demo() -> None:
    """Block until the window is closed."""
    viewer = napari.Viewer(title="napari-chebmpi demo")
    start_demo(viewer)
    napari.run()
