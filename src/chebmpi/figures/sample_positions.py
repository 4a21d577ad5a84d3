"""A map of where to put a sample."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from chebmpi.common.arrays import Array
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.signal.geometry import Geometry

#: A volume is drawn as this many slabs, so that few positions hide each other.
_SLABS = 4
_SMALL: dict[str, Any] = {"ha": "center", "size": 8}


def positions_figure(positions: Array, geometry: Geometry) -> Figure:
    """The numbered ``positions`` (positions, 3) in metres.

    A volume has a panel for each slab, and the heights in writing.
    """
    sequence, driven = geometry.sequence, sorted(geometry.sequence.axes)
    extent = sequence.grid(sequence.image_shape("auto")).extent[::-1] * 1e3
    corner, millimetres = geometry.centres[0] * 1e3 - extent / 2, positions * 1e3
    across, up = driven[:2] if len(driven) > 1 else (driven[0], (driven[0] + 1) % 3)
    is_volume = len(driven) == 3
    heights = corner[2] + np.linspace(0, extent[2], (_SLABS if is_volume else 1) + 1)
    slabs = np.digitize(millimetres[:, 2], heights[1:-1])
    figure = Figure(figsize=[(9, 1.6), (6, 6), (10, 10)][len(driven) - 1], layout="constrained")
    side = 2 if is_volume else 1
    for slab, axes in enumerate(figure.subplots(side, side, squeeze=False).flat):
        view = Rectangle((corner[across], corner[up]), extent[across], extent[up], fill=False, color="0.5", ls="--")
        axes.add_patch(view)
        axes.scatter(*millimetres[slabs == slab][:, [across, up]].T, s=220, zorder=3)
        for index in np.flatnonzero(slabs == slab):
            spot = millimetres[index, across], millimetres[index, up]
            axes.annotate(str(index + 1), spot, va="center_baseline", color="white", zorder=4, **_SMALL)
            if is_volume:
                axes.annotate(f"z {millimetres[index, 2]:.3g}", spot, (0, -17), textcoords="offset points", **_SMALL)
        axes.set(xlabel=f"{AXIS_NAMES[across]} (mm)", ylabel=f"{AXIS_NAMES[up]} (mm)")
        axes.set_title(f"z from {heights[slab]:.3g} to {heights[slab + 1]:.3g} mm" if is_volume else "", size=10)
        axes.set_aspect("equal" if len(driven) > 1 else "auto")
        axes.grid(alpha=0.3)
    figure.suptitle(f"{len(positions)} sample positions in the field of view (dashed)")
    return figure
