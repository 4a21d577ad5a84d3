"""Regions from frame to frame of a series."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import mode
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notices
from chebmpi.figures.panels import add_legend, add_warnings, wrapped
from chebmpi.figures.style import COLOURS, distinct_colours, palette

_MOST_IN_LEGEND, _MOST_PANELS = 12, 12


@dataclass(frozen=True, eq=False)
class Curves:
    """``values`` (frames, regions) at ``times`` in seconds, with the regions' ``names`` and the axis ``label``."""

    times: Array
    values: Array
    names: tuple[str, ...]
    label: str
    warnings: Notices = ()


def draw_curves(axes: Axes, curves: Curves, colours: Sequence[str] = ()) -> None:
    """One line per region, in these ``colours`` or else each in its own, under a legend."""
    lines = axes.plot(curves.times, curves.values, linewidth=1.2)
    for line, colour in zip(lines, colours or palette(), strict=False):
        line.set_color(colour)
    axes.set(xlabel="time (s)", xlim=curves.times[[0, -1]])
    axes.set_ylabel(curves.label, parse_math=False)
    entries = list(zip(curves.names, lines, strict=True))[:_MOST_IN_LEGEND]
    add_legend(cast(Figure, axes.figure), dict(entries))


def renew_curves(axes: Axes, curves: Curves) -> None:
    """Put newer values of the same regions into what `draw_curves` drew, which is far quicker."""
    for line, values in zip(axes.lines, curves.values.T, strict=False):
        line.set_data(curves.times, values)
    axes.relim()
    axes.autoscale(axis="y")
    axes.set_xlim(*curves.times[[0, -1]])


def regions_of(scans: Mapping[str, Curves]) -> list[str]:
    """The names of the regions that get a panel when several ``scans`` are drawn."""
    return list(dict.fromkeys(name for curves in scans.values() for name in curves.names))[:_MOST_PANELS]


def _draw_region(axes: Axes, region: str, scans: Mapping[str, Curves], chosen: str | None) -> None:
    for (scan, curves), colour in zip(scans.items(), palette(), strict=False):
        if region in curves.names:
            style: dict[str, Any] = {"linewidth": 2 if scan == chosen else 1, "marker": "o" * (len(curves.times) == 1)}
            axes.plot(curves.times, curves.values[:, curves.names.index(region)], color=colour, **style)
    axes.set_xlabel("time (s)")
    axes.spines[["top", "right"]].set_visible(False)


def _in_one_unit(scans: Mapping[str, Curves], chosen: str | None) -> dict[str, Curves]:
    """Those in the unit of the ``chosen`` one, or else in that of most."""
    label = scans[chosen].label if chosen and chosen in scans else mode(curves.label for curves in scans.values())
    return {name: curves for name, curves in scans.items() if curves.label == label}


def draw_scans(
    figure: Figure,
    scans: Mapping[str, Curves],
    colours: Mapping[str, str] | None = None,
    chosen: str | None = None,
    columns: int = 3,
) -> None:
    """Regions over time, for scans of which some are series.

    One scan is drawn as one panel, with its regions in their ``colours``. Several scans get a panel for each region,
    at most ``columns`` in a row, and a colour for each scan; the ``chosen`` one is bold. Scans that are not
    `_in_one_unit` are left out, and the legend says so.
    """
    shown = _in_one_unit(scans, chosen)
    first, regions = next(iter(shown.values())), regions_of(shown)
    if len(scans) == 1:
        wanted = ((colours or {}).get(name, COLOURS[0]) for name in first.names)
        draw_curves(figure.subplots(), first, distinct_colours(wanted))
        return
    columns = min(columns, len(regions))
    for index, region in enumerate(regions):
        axes = figure.add_subplot(math.ceil(len(regions) / columns), columns, index + 1)
        _draw_region(axes, region, shown, chosen)
        axes.set_title(wrapped(region, figure.get_figwidth() / columns), fontsize="medium", parse_math=False)
        axes.set_ylabel(first.label * (index % columns == 0), parse_math=False)
    lines = {scan: Line2D([], [], color=colour) for scan, colour in zip(shown, palette(), strict=False)}
    listed = {scan: line for scan, line in lines.items() if len(lines) <= _MOST_IN_LEGEND or scan == chosen}
    remarks = []
    if missing := len(scans) - len(shown):
        remarks.append(f"Not shown: {missing} of {len(scans)} scans, whose images have a different unit.")
    if more := len({name for curves in shown.values() for name in curves.names}) - len(regions):
        remarks.append(f"{more} more regions are in the table.")
    add_legend(figure, listed, " ".join(remarks))


def scans_figure(scans: Mapping[str, Curves], notices: Notices) -> Figure:
    """`draw_scans` above the warnings among ``notices``."""
    count = len(regions_of(scans)) if len(scans) > 1 else 1
    columns = 2 if count == 4 else min(count, 3)
    figure = Figure((max(0.6 + 3.2 * columns, 6), 1 + 2.8 * math.ceil(count / columns)), layout="constrained")
    draw_scans(figure, scans, columns=columns)
    add_warnings(figure, notices)
    return figure


def curve_figure(curves: Curves) -> Figure:
    """`draw_curves` above their warnings."""
    figure = Figure((5, 3.4), layout="constrained")
    draw_curves(figure.subplots(), curves)
    add_warnings(figure, curves.warnings)
    return figure
