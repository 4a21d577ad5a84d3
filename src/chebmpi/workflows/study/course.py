"""A study's table as the points of its plot."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from chebmpi.common.errors import ChebMPIError
from chebmpi.workflows.measuring import Row
from chebmpi.workflows.study.animals import TIME_UNITS, Visit, from_name, has_time_course, stated_time

if TYPE_CHECKING:
    from chebmpi.figures.courses import Course

#: What can be plotted: its label, and the columns of its error and its detection limit.
QUANTITIES = {
    "iron_ug": ("iron (µg)", "iron_error_ug", "detection_limit_ug"),
    "percent_of_first": ("% of first time point", "percent_of_first_error", "percent_of_first_limit"),
    "percent_of_dose": ("% of dose", "percent_of_dose_error", "percent_of_dose_limit"),
    "cells": ("cells", "cells_error", "cells_limit"),
}
_NEEDS = {
    "percent_of_first": "animals with several time points, and a region that is detected at the first",
    "percent_of_dose": "amounts of iron and the injected dose",
    "cells": "amounts of iron and the iron per cell",
}


def quantity_named(text: str) -> str:
    """One of `QUANTITIES`, from any usual spelling."""
    name = text.strip().casefold().replace("%", "percent ").replace("-", " ").replace("_", " ")
    name = "_".join(name.split())
    if (name := "iron_ug" if name == "iron" else name) not in QUANTITIES:
        raise ChebMPIError(f"{text!r} cannot be plotted. Choose {', '.join(QUANTITIES)}.")
    return name


def animal_label(visit: Visit) -> str:
    """The animal with its group, as a figure names it."""
    return f"{visit.animal} ({visit.group})" if visit.group else visit.animal


def scan_label(name: str, visit: Visit) -> str:
    """The scan's ``name``, after its animal unless the name holds that already."""
    return name if visit.animal in ("", from_name(name).animal) else f"{animal_label(visit)}: {name}"


def _time_axis(visits: Mapping[str, Visit]) -> tuple[dict[str, float], dict[float, str], str]:
    """Each scan's position, the names of the positions, and the label.

    Time is to scale if all time points are numbers.
    """
    stated = {name: stated_time(visit.time_point) for name, visit in visits.items()}
    units = {time[1] if time else None for time in stated.values()}
    if len(units) == 1 and (unit := units.pop()) is not None:
        positions = {name: time[0] for name, time in stated.items() if time}
        label = f"time ({unit})" if unit in TIME_UNITS else "time point"
    elif all(visit.days is not None for visit in visits.values()):
        positions, label = {name: visit.days or 0.0 for name, visit in visits.items()}, "time (days)"
    else:
        keys = sorted({visit.time_key for visit in visits.values()})
        positions = {name: float(keys.index(visit.time_key)) for name, visit in visits.items()}
        return positions, {positions[name]: visit.time_point for name, visit in visits.items()}, ""
    return positions, {position: f"{position:.3g}" for position in positions.values()}, label


def course_of(rows: Mapping[str, Sequence[Row]], visits: Mapping[str, Visit], quantity: str) -> "Course":
    """One of `QUANTITIES` from each scan's ``rows``: over time points if there are several, and else by scan."""
    from chebmpi.figures.courses import Course, Point

    label, error, limit = QUANTITIES[quantity]
    every: list[Any] = [row for own in rows.values() for row in own]
    if quantity == "iron_ug" and not any(row["rests_on"] for row in every):
        quantity, label, error, limit = "sum", "sum (arbitrary)", "", "sum"
    elif quantity in _NEEDS and all(row.get(quantity) is None and row.get(limit) is None for row in every):
        raise ChebMPIError(f"A plot of {label} needs {_NEEDS[quantity]}.")
    if is_timed := has_time_course(visits[name] for name in rows):
        positions, ticks, axis_label = _time_axis({name: visits[name] for name in rows if visits[name].time_point})
    else:
        positions = {name: float(position) for position, name in enumerate(rows)}
        ticks, axis_label = {position: scan_label(name, visits[name]) for name, position in positions.items()}, ""
    points = []
    for name, position in positions.items():
        group, animal = (visits[name].group, visits[name].animal or "all") if is_timed else ("", "")
        own: Any = rows[name]
        for row in own:
            is_detected = row["detected"] == "yes" or quantity == "sum"
            if (value := row.get(quantity if is_detected else limit)) is not None:
                region = ", contrast ".join(filter(None, [row["region"], row["contrast"]]))
                points.append(Point(name, region, group, animal, position, value, row.get(error) or 0.0, is_detected))
    lacking = len(every) - len(points)
    remark = f"Not shown: {lacking} of {len(every)} table rows, which lack this value{' or a time point' * is_timed}"
    with_bars = label + " ± SE" * any(point.error for point in points)
    return Course(tuple(points), ticks, axis_label, with_bars, remark * bool(lacking))
