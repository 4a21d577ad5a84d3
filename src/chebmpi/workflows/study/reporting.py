"""A row of measurements as a paper would print it: relative to its animal, and with no false digits or amounts."""

import math
from collections.abc import Sequence
from typing import Any

from chebmpi.io.summary import rounded
from chebmpi.workflows.measuring import Row
from chebmpi.workflows.study.animals import Visit
from chebmpi.workflows.study.course import QUANTITIES

NOT_DETECTED = "not detected"
#: For a region that is not detected these would be noise that reads as an amount.
_AMOUNTS = ("iron_ug", "mean_mg_per_ml", "peak_mg_per_ml")
_DIGITS, _ERROR_DIGITS = 4, 2


def is_missed(row: Row) -> bool:
    """Whether the row's region was weighed, and not detected."""
    return row["detected"] == "no" and row["detection_limit_ug"] is not None


def censored(row: Row) -> Row:
    """Without amounts if its region is not detected; its range and its limit stay."""
    return row | dict.fromkeys(_AMOUNTS) if row["detected"] == "no" else row


def value_text(row: Any, column: str) -> str:
    """One of `QUANTITIES` for people, as "12.3 ± 0.4", "not detected" or "< 2.5"; "" if there is no such value."""
    if column not in QUANTITIES:
        return ""
    value, error, limit = (row.get(name) for name in (column, *QUANTITIES[column][1:]))
    if is_missed(row):
        return NOT_DETECTED if column == "iron_ug" else "" if limit is None else f"< {float(f'{limit:.2g}'):.12g}"
    if value is None or not error:
        return "" if value is None else rounded(value)
    decimals = _ERROR_DIGITS - 1 - math.floor(math.log10(error))
    if decimals > 4:
        return f"{rounded(value)} ± {error:.2g}"
    return " ± ".join(f"{round(number, decimals):.{max(decimals, 0)}f}" for number in (value, error))


def with_few_digits(row: Row) -> Row:
    """Four digits, and two for an error or a limit. Cells are whole."""

    def short(column: str, value: Any) -> Any:
        if not isinstance(value, float) or not math.isfinite(value):
            return value
        value = float(f"{value:.{_ERROR_DIGITS if 'error' in column or 'limit' in column else _DIGITS}g}")
        return round(value) if column.startswith("cells") else value

    return {column: short(column, value) for column, value in row.items()}


def _scaled(row: Any, name: str, factor: float | None, with_range: bool) -> Row:
    """The iron with its error, perhaps its range, and its limit, all times ``factor``."""
    sources = {"": "iron_ug", "_error": "iron_error_ug", "_limit": "detection_limit_ug"}
    sources |= {"_low": "iron_low_ug", "_high": "iron_high_ug"} if with_range else {}
    values = {
        end: None if factor is None or row[column] is None else row[column] * factor for end, column in sources.items()
    }
    if values[""] is None:
        values["_error"] = None
    return {name + end: value for end, value in values.items()}


def of_first(row: Any, firsts: Sequence[Any], is_first: bool) -> Row:
    """Per cent of the mean of ``firsts``, the region's rows at the animal's first time point, if it is detected there.

    The calibration's factor cancels. For p = 100 a / a₀ from two scans, (σ_p / 100)² = (σ / a₀)² + (a σ₀ / a₀²)².
    """
    if not firsts or any(first["detected"] == "no" or first["iron_ug"] is None for first in firsts):
        return _scaled(row, "percent_of_first", None, with_range=False)
    start = sum(first["iron_ug"] for first in firsts) / len(firsts)
    values: Any = _scaled(row, "percent_of_first", 100 / start, with_range=False)
    if is_first:
        return values | {"percent_of_first_error": None} if row["iron_ug"] == start else values
    if values["percent_of_first"] is not None:
        start_error = math.hypot(*(first["iron_error_ug"] for first in firsts)) / len(firsts)
        of_start = values["percent_of_first"] * start_error / start
        values["percent_of_first_error"] = math.hypot(values["percent_of_first_error"], of_start)
    return values


def of_dose(row: Row, visit: Visit) -> Row:
    """Per cent of the injected dose. The calibration's factor does not cancel, so it has a range."""
    return _scaled(row, "percent_of_dose", visit.dose_ug and 100 / visit.dose_ug, with_range=True)


def as_cells(row: Row, visit: Visit) -> Row:
    """The number of cells that hold this iron, if they have kept what they were labelled with."""
    return _scaled(row, "cells", visit.iron_per_cell_pg and 1e6 / visit.iron_per_cell_pg, with_range=True)
