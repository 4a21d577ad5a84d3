"""The time course of regions."""

from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chebmpi.common.arrays import Array
from chebmpi.common.errors import printable
from chebmpi.common.notices import Notices
from chebmpi.figures.panels import add_doubts

_MOST_IN_LEGEND = 10


@dataclass(frozen=True, eq=False)
class Curves:
    """``values`` (frames, regions) at ``times`` in seconds, with the regions' ``names`` and the axis ``label``."""

    times: Array
    values: Array
    names: tuple[str, ...]
    label: str
    warnings: Notices = ()


def draw_curves(axes: Axes, curves: Curves, colours: list[Any] | None = None) -> None:
    """One line per region."""
    lines = axes.plot(curves.times, curves.values, linewidth=1.2)
    for line, colour in zip(lines, colours or [], strict=False):
        line.set_color(colour)
    axes.set(xlabel="time (s)", ylabel=curves.label, xlim=curves.times[[0, -1]])
    legend = axes.legend(
        lines[:_MOST_IN_LEGEND], map(printable, curves.names[:_MOST_IN_LEGEND]), loc="upper right", handlelength=1
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def curve_figure(curves: Curves) -> Figure:
    """`draw_curves` above their doubts."""
    figure = Figure((5, 3.4), layout="constrained")
    draw_curves(figure.subplots(), curves)
    add_doubts(figure, curves.warnings)
    return figure
