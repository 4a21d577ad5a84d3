"""How the Measure tab writes amounts in its table, and draws them in its plot."""

import math
from collections.abc import Mapping
from dataclasses import replace

from matplotlib.figure import Figure

from chebmpi.common.notices import Notices
from chebmpi.figures.courses import Course, draw_course
from chebmpi.figures.curves import Curves, draw_scans
from chebmpi.figures.panels import add_warning_codes
from chebmpi.io.summary import rounded
from chebmpi.plugin.parts.plots import Plot
from chebmpi.workflows.measuring import Row
from chebmpi.workflows.study.animals import Visit
from chebmpi.workflows.study.reporting import NOT_DETECTED, is_missed, value_text

PANELS_IN_A_ROW = 2
_FIRST_ROW_PIXELS, _FURTHER_ROW_PIXELS = 185, 120
COLUMNS = ("iron\nµg", "±\nµg", "range\nµg", "limit\nµg", "mean\nmg/mL", "peak\nmg/mL", "volume\nµL")
TABLE_TOOLTIP = (
    "± is the standard error from noise. The range also includes the uncertainty of the tracer's calibration, and "
    "holds the true amount in 90 % of simulated scans. The limit is the detection limit. Voxels at the edge of a "
    "region count in proportion."
)


def amount_cells(entry: Row) -> list[str]:
    """One for each of `COLUMNS`."""

    def short(name: str, digits: int = 3) -> str:
        value = entry[name]
        return "–" if value is None else rounded(float(f"{value:.{digits}g}"))

    limits = "–" if entry["iron_high_ug"] is None else f"{short('iron_low_ug')} to {short('iron_high_ug')}"
    if is_missed(entry):
        return [NOT_DETECTED, "–", limits, short("detection_limit_ug", 2), "–", "–", short("volume_ul")]
    amounts = [short("iron_ug"), short("iron_error_ug", 2), limits, short("detection_limit_ug", 2)]
    return [*amounts, short("mean_mg_per_ml"), short("peak_mg_per_ml"), short("volume_ul")]


def relative_cell(entry: Row, quantity: str) -> str:
    return ", ".join(filter(None, [NOT_DETECTED * is_missed(entry), value_text(entry, quantity)])) or "–"


def short_names(visits: Mapping[str, Visit]) -> dict[str, str]:
    """Without the folders of their groups, if that leaves them distinct. Numbers need the room."""
    short = {name: name.removeprefix(f"{visit.group}/") for name, visit in visits.items()}
    return short if len(set(short.values())) == len(short) else {name: name for name in visits}


def plot_height(panels: int) -> int:
    """In pixels, for a plot of several scans with this many ``panels``."""
    return _FIRST_ROW_PIXELS + _FURTHER_ROW_PIXELS * max(math.ceil(panels / PANELS_IN_A_ROW) - 1, 0)


def paint_curves(
    curves: dict[str, Curves], colours: dict[str, str], chosen: str, notices: Notices, figure: Figure
) -> None:
    draw_scans(figure, curves, colours, chosen, PANELS_IN_A_ROW)
    add_warning_codes(figure, notices)


def paint_course(course: Course, chosen: str, notices: Notices, figure: Figure) -> None:
    """In the window the ``chosen`` scan is ringed, and the box above the plot stands for the label of its values."""
    is_saved = not isinstance(figure.canvas, Plot)
    if is_saved:
        draw_course(figure, course)
    else:
        draw_course(figure, replace(course, value_label=""), PANELS_IN_A_ROW, chosen)
    add_warning_codes(figure, notices)
