"""Regions from frame to frame of a series."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import mode
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from chebmpi.common.arrays import Array
from chebmpi.common.errors import printable
from chebmpi.common.notices import Notices
from chebmpi.figures.panels import add_doubts
from chebmpi.figures.style import COLOURS

_MOST_IN_LEGEND = 12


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
        line.set_color(colour or line.get_color())
    axes.set(xlabel="time (s)", ylabel=curves.label, xlim=curves.times[[0, -1]])
    _add_legend(axes, dict(zip(curves.names, lines, strict=True)))


def renew_curves(axes: Axes, curves: Curves) -> None:
    """Put newer values of the same regions into what `draw_curves` drew, which is far quicker."""
    for line, values in zip(axes.lines, curves.values.T, strict=False):
        line.set_data(curves.times, values)
    axes.relim()
    axes.autoscale(axis="y")
    axes.set_xlim(*curves.times[[0, -1]])


def _add_legend(axes: Axes, entries: dict[str, Any]) -> None:
    shown = dict(list(entries.items())[:_MOST_IN_LEGEND])
    for text in axes.legend(shown.values(), map(printable, shown), loc="upper right", handlelength=1.6).get_texts():
        text.set_parse_math(False)


def _draw_by_time(axes: Axes, scans: Mapping[str, Curves], chosen: str | None) -> None:
    """The colour tells the scan, and the dashes tell the region."""
    regions = list(dict.fromkeys(name for curves in scans.values() for name in curves.names))
    dashes: dict[str, Any] = dict(zip(regions, itertools.cycle(("-", "--", ":", "-."))))
    entries = {name: Line2D([], [], color="grey", linestyle=dash) for name, dash in dashes.items()}
    for (scan, curves), colour in zip(scans.items(), itertools.cycle(COLOURS)):
        style: dict[str, Any] = {"linewidth": 2 if scan == chosen else 1, "marker": "o" * (len(curves.times) == 1)}
        for name, values in zip(curves.names, curves.values.T, strict=True):
            axes.plot(curves.times, values, color=colour, linestyle=dashes[name], **style)
        if len(scans) <= len(COLOURS) or scan == chosen:
            entries[f"{scan} "] = Line2D([], [], color=colour)
    axes.set_xlabel("time (s)")
    _add_legend(axes, entries)


def _in_one_unit(scans: Mapping[str, Curves], chosen: str | None) -> dict[str, Curves]:
    """Those in the unit of the ``chosen`` one, or else in that of most."""
    label = scans[chosen].label if chosen and chosen in scans else mode(curves.label for curves in scans.values())
    return {name: curves for name, curves in scans.items() if curves.label == label}


def draw_scans(
    axes: Axes, scans: Mapping[str, Curves], colours: Mapping[str, Any] | None = None, chosen: str | None = None
) -> None:
    """Regions by time, for scans of which some are series. They may have ``colours``, and one scan stands out.

    Those that are not `_in_one_unit` are left out, and counted in the title.
    """
    shown, colours = _in_one_unit(scans, chosen), colours or {}
    if len(shown) == 1 and len(next(iter(shown.values())).times) > 1:
        (curves,) = shown.values()
        draw_curves(axes, curves, [colours.get(name) for name in curves.names])
    else:
        _draw_by_time(axes, shown, chosen)
    axes.set_ylabel(next(iter(shown.values())).label, parse_math=False)
    if len(shown) < len(scans):
        axes.set_title(f"without {len(scans) - len(shown)} in another unit")


def scans_figure(scans: Mapping[str, Curves], notices: Notices) -> Figure:
    """`draw_scans` above the doubts among ``notices``."""
    figure = Figure((6, 3.8), layout="constrained")
    draw_scans(figure.subplots(), scans)
    add_doubts(figure, notices)
    return figure


def curve_figure(curves: Curves) -> Figure:
    """`draw_curves` above their doubts."""
    figure = Figure((5, 3.4), layout="constrained")
    draw_curves(figure.subplots(), curves)
    add_doubts(figure, curves.warnings)
    return figure
