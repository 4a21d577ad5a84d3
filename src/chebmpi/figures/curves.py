"""Regions in the course of time, and from scan to scan."""

import itertools
import math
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

_MOST_IN_LEGEND, _MOST_TICKS = 12, 10
#: Names of scans with more letters than this in all are slanted, so that they do not run into each other.
_LEVEL_LETTERS = 30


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


def _add_legend(axes: Axes, entries: dict[str, Any], where: Any = "upper right") -> None:
    shown = dict(list(entries.items())[:_MOST_IN_LEGEND])
    for text in axes.legend(shown.values(), map(printable, shown), loc=where, handlelength=1.6).get_texts():
        text.set_parse_math(False)


def _draw_by_scan(axes: Axes, scans: Mapping[str, Curves], colours: Mapping[str, Any], chosen: str | None) -> None:
    values: dict[str, dict[int, float]] = {}
    for place, curves in enumerate(scans.values()):
        for name, value in zip(curves.names, curves.values[0], strict=True):
            values.setdefault(name, {})[place] = value
    style: dict[str, Any] = {"marker": "o", "markersize": 4, "linestyle": ""}
    lines = {
        name: axes.plot(list(points), list(points.values()), color=colours.get(name), **style)[0]
        for name, points in values.items()
    }
    step = math.ceil(len(scans) / _MOST_TICKS)
    labels = list(map(printable, scans))[::step]
    turn: dict[str, Any] = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > _LEVEL_LETTERS else {}
    axes.set_xticks(range(0, len(scans), step), labels, parse_math=False, **turn)
    axes.set_xlim(-0.5, len(scans) - 0.5)
    axes.set_ylim(bottom=min(axes.get_ylim()[0], 0), top=1.05 * axes.get_ylim()[1])
    if chosen and chosen in scans:
        place = list(scans).index(chosen)
        axes.axvspan(place - 0.5, place + 0.5, color="grey", alpha=0.25, linewidth=0)
    _add_legend(axes, lines, "best")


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


def in_one_unit(scans: Mapping[str, Curves], chosen: str | None) -> dict[str, Curves]:
    """Those in the unit of the ``chosen`` one, or else in that of most."""
    label = scans[chosen].label if chosen and chosen in scans else mode(curves.label for curves in scans.values())
    return {name: curves for name, curves in scans.items() if curves.label == label}


def draw_scans(
    axes: Axes, scans: Mapping[str, Curves], colours: Mapping[str, Any] | None = None, chosen: str | None = None
) -> None:
    """Regions by time, or by scan where no scan is a series. They may have ``colours``, and one scan stands out.

    Those that are not `in_one_unit` are left out, and counted in the title.
    """
    shown, colours = in_one_unit(scans, chosen), colours or {}
    if all(len(curves.times) == 1 for curves in shown.values()):
        _draw_by_scan(axes, shown, colours, chosen)
    elif len(shown) == 1:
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
