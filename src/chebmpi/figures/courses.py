"""Regions from scan to scan: a panel for each region, and a line for each animal."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from chebmpi.common.errors import printable
from chebmpi.common.notices import Notices
from chebmpi.figures.panels import add_legend, add_warnings, wrapped
from chebmpi.figures.style import palette

_MOST_PANELS, _MOST_IN_LEGEND, _MOST_TICKS = 12, 12, 10
#: Names of ticks with more letters than this for each inch of a panel are slanted, so that they do not collide.
_LETTERS_PER_INCH = 9
#: Values that span more than this factor get a logarithmic axis, on which the last days of a decay can be read.
_LINEAR_SPAN = 30
#: Animals stand this share of the axis apart at one time point, and all of them within a third of the shortest step.
_DODGE = 0.018
#: The triangle that points down is kept for limits.
_MARKERS = "osD^PX*<>hp"


@dataclass(frozen=True)
class Point:
    """One region of one ``scan``. Unless it ``is_detected``, its ``value`` is the detection limit."""

    scan: str
    region: str
    group: str
    animal: str
    position: float
    value: float
    error: float
    is_detected: bool


@dataclass(frozen=True)
class Course:
    """``points`` with the labels of both axes, and the names of their positions in ``ticks``.

    Points of one animal are joined. ``remark`` tells what was left out, and whether the scans are simulated.
    """

    points: tuple[Point, ...]
    ticks: Mapping[float, str]
    axis_label: str
    value_label: str
    remark: str = ""

    @property
    def regions(self) -> list[str]:
        """Those that get a panel."""
        return list(dict.fromkeys(point.region for point in self.points))[:_MOST_PANELS]

    @property
    def animals(self) -> list[tuple[str, str]]:
        """Each with its group."""
        return list(dict.fromkeys((point.group, point.animal) for point in self.points))

    def drawn_position(self, point: Point) -> float:
        """Animals are set a little apart, so that none hides another."""
        animals, positions = self.animals, sorted(self.ticks)
        if len(positions) < 2:
            return point.position
        step = min(_DODGE * (positions[-1] - positions[0]), float(np.diff(positions).min()) / 3 / len(animals))
        return point.position + step * (animals.index((point.group, point.animal)) - (len(animals) - 1) / 2)


def _styles(course: Course) -> dict[tuple[str, str], dict[str, Any]]:
    """The marker tells the animal. So does the colour, unless there are groups to tell."""
    groups = list(dict.fromkeys(group for group, _ in course.animals))
    styles, colours = {}, list(itertools.islice(palette(), len(course.animals)))
    for index, (group, animal) in enumerate(course.animals):
        within = [other for other in course.animals if other[0] == group].index((group, animal))
        colour = colours[groups.index(group) if len(groups) > 1 else index]
        styles[group, animal] = {"color": colour, "marker": _MARKERS[within % len(_MARKERS)], "markersize": 4}
    return styles


def _draw_animal(axes: Axes, course: Course, points: list[Point], style: dict[str, Any]) -> None:
    for first, second in itertools.pairwise(points) if points[0].animal else ():
        dashes = "-" if first.is_detected and second.is_detected else ":"
        positions = [course.drawn_position(first), course.drawn_position(second)]
        axes.plot(positions, [first.value, second.value], color=style["color"], linestyle=dashes, linewidth=1.1)
    if found := [point for point in points if point.is_detected]:
        positions, values = list(map(course.drawn_position, found)), [point.value for point in found]
        axes.errorbar(
            positions, values, [point.error for point in found], linestyle="", elinewidth=1, capsize=2, **style
        )
    if missed := [point for point in points if not point.is_detected]:
        hollow: dict[str, Any] = style | {"marker": "v", "markersize": 6, "markerfacecolor": "none", "linestyle": ""}
        axes.plot(list(map(course.drawn_position, missed)), [point.value for point in missed], **hollow)


def _scale_axes(axes: Axes, course: Course, values: list[float], inches: float) -> None:
    if min(values) > 0 and max(values) > _LINEAR_SPAN * min(values):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if max(values) < 1e3 * min(values) else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(bottom=min(*values, 0), top=1.05 * axes.get_ylim()[1])
    positions = sorted(course.ticks)
    shown = positions[:: math.ceil(len(positions) / _MOST_TICKS)]
    labels = [printable(course.ticks[position]) for position in shown]
    is_crowded = sum(map(len, labels)) > _LETTERS_PER_INCH * inches
    turn: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
    axes.set_xticks(shown, labels, parse_math=False, **turn)
    margin = 0.1 * (positions[-1] - positions[0]) or 0.5
    axes.set_xlim(positions[0] - margin, positions[-1] + margin)


def _legend_entries(course: Course) -> dict[str, Line2D]:
    """With too many animals to list, the groups."""
    styles = {key: style for key, style in _styles(course).items() if key[1]}
    entries = {
        f"{animal} ({group})" if group else animal: Line2D([], [], linewidth=1.1, **style)
        for (group, animal), style in styles.items()
    }
    if len(entries) > _MOST_IN_LEGEND:
        entries = {group: Line2D([], [], color=style["color"]) for (group, _), style in styles.items() if group}
    if not all(point.is_detected for point in course.points):
        hollow = Line2D([], [], color="grey", marker="v", markerfacecolor="none", linestyle="")
        entries["not detected (limit)"] = hollow
    return entries


def draw_course(figure: Figure, course: Course, columns: int = 3, chosen: str | None = None) -> None:
    """At most ``columns`` panels stand in a row, above the legend. The points of the ``chosen`` scan are ringed."""
    regions, styles = course.regions, _styles(course)
    columns = max(min(columns, len(regions)), 1)
    for index, region in enumerate(regions):
        axes = figure.add_subplot(math.ceil(len(regions) / columns), columns, index + 1)
        own = sorted((point for point in course.points if point.region == region), key=lambda point: point.position)
        for key, style in styles.items():
            if points := [point for point in own if (point.group, point.animal) == key]:
                _draw_animal(axes, course, points, style)
        for point in (point for point in own if point.scan == chosen):
            axes.plot(
                course.drawn_position(point), point.value, "o", color="grey", markersize=11, markerfacecolor="none"
            )
        _scale_axes(axes, course, [point.value for point in own], figure.get_figwidth() / columns)
        title = wrapped(region + " (log scale)" * (axes.get_yscale() == "log"), figure.get_figwidth() / columns)
        axes.set_title(title, fontsize="medium", parse_math=False)
        axes.set_xlabel(course.axis_label)
        axes.set_ylabel(course.value_label * (index % columns == 0), parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    more = len({point.region for point in course.points}) - len(regions)
    remark = "; ".join(filter(None, [course.remark, f"{more} more regions are in the table" * bool(more)]))
    add_legend(figure, _legend_entries(course), remark)


def course_figure(course: Course, notices: Notices) -> Figure:
    """`draw_course` for a paper, above what its error bars mean and the warnings among ``notices``."""
    count = max(len(course.regions), 1)
    columns = 2 if count == 4 else min(count, 3)
    figure = Figure((max(0.6 + 3.2 * columns, 4.6), 0.8 + 2.8 * math.ceil(count / columns)), layout="constrained")
    draw_course(figure, course, columns)
    add_warnings(figure, notices)
    return figure
