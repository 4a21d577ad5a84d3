"""A map of where to put a sample."""

import itertools

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from chebmpi.common.arrays import Array
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.signal.geometry import Geometry


def places_figure(places: Array, geometry: Geometry) -> Figure:
    """The numbered ``places`` (places, 3) in metres, with a panel for each pair of driven axes."""
    sequence, driven = geometry.sequence, sorted(geometry.sequence.axes)
    extent = sequence.grid(sequence.image_shape("auto")).extent[::-1] * 1e3
    corner, millimetres = geometry.centres[0] * 1e3 - extent / 2, places * 1e3
    pairs = list(itertools.combinations(driven, 2)) or [(driven[0], (driven[0] + 1) % 3)]
    figure = Figure(figsize=(5.5 * len(pairs), 5.5 if len(driven) > 1 else 1.8), layout="compressed")
    for axes, (across, up) in zip(figure.subplots(1, len(pairs), squeeze=False)[0], pairs, strict=True):
        axes.add_patch(Rectangle((corner[across], corner[up]), extent[across], extent[up], fill=False, linestyle="--"))
        axes.scatter(millimetres[:, across], millimetres[:, up], s=18)
        for number, place in enumerate(millimetres, start=1):
            axes.annotate(str(number), (place[across], place[up]), xytext=(3, 3), textcoords="offset points", size=8)
        axes.set(xlabel=f"{AXIS_NAMES[across]} (mm)", ylabel=f"{AXIS_NAMES[up]} (mm)")
        axes.set_aspect("equal" if len(driven) > 1 else "auto")
        axes.grid(alpha=0.3)
    figure.suptitle(f"{len(places)} places for the sample, in the field of view (dashed)")
    return figure
