"""The images of a study as one figure."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices
from chebmpi.data.image import Image
from chebmpi.data.units import unit_factor
from chebmpi.figures.style import Style
from chebmpi.io.files import PathLike
from chebmpi.workflows.export import FIGURE_DPI, picture_unit
from chebmpi.workflows.study.animals import Visit, has_time_course
from chebmpi.workflows.study.course import animal_label, scan_label

if TYPE_CHECKING:
    from chebmpi.figures.images import Layout


def _spaced(time_point: str) -> str:
    """As in print: "day 7" for "day_7", and "24 h" for "24h"."""
    return re.sub(r"(?<=[a-zA-Z])[_-]?(?=\d)|(?<=\d)[_-]?(?=[a-zA-Z])", " ", time_point)


def _layout(panels: list[tuple[Visit, str]]) -> "Layout | None":
    """Animals in rows and time points in columns, for each panel's visit and contrast.

    Each contrast of an animal, and each scan that repeats a time point, has a row of its own. Without time points
    the scans of an animal fill its row; if no two animals have several scans either, there is no layout.
    """
    from chebmpi.figures.images import Layout

    is_timed = has_time_course(visit for visit, _ in panels)
    scans = Counter((visit.subject, contrast) for visit, contrast in panels if visit.animal)
    if not is_timed and len({subject for (subject, _), count in scans.items() if count > 1}) < 2:
        return None
    times = {visit.time_key: _spaced(visit.time_point) or "no time point" for visit, _ in panels}
    columns, rows, cells, taken = sorted(times), dict[object, str](), [], Counter[object]()
    for visit, contrast in panels:
        kind = (visit.subject, contrast, visit.time_key if is_timed else None)
        row = (visit.subject, contrast, taken[kind] if is_timed else 0)
        rows.setdefault(row, ", ".join(filter(None, [animal_label(visit), contrast])))
        cells.append((list(rows).index(row), columns.index(visit.time_key) if is_timed else taken[kind]))
        taken[kind] += 1
    titles = [times[key] for key in columns] if is_timed else [""] * max(taken.values())
    return Layout(tuple(rows.values()), tuple(titles), tuple(cells))


def titled(contrasts: Iterable[Image], name: str, visit: Visit) -> list[Image]:
    """``contrasts`` for a figure, whose title is then the scan's ``name`` in the study, with its animal."""
    return [replace(image, scan_name=scan_label(name, visit)) for image in contrasts]


def save_gallery(
    panels: Mapping[str, tuple[Image, Style]],
    visits: Mapping[str, Visit],
    path: PathLike,
    unit: str | None,
    notices: Notices,
    overwrite: bool,
    inputs: Iterable[PathLike],
) -> None:
    """One figure of images by name, each in its strongest frame and all on one scale, above ``notices`` on them."""
    from chebmpi.figures.images import Look, gallery_figure
    from chebmpi.figures.panels import save_figure

    if len(units := {image.unit for image, _ in panels.values()}) > 1:
        raise ChebMPIError(f"Images in {' and in '.join(sorted(units))} units cannot share a colour scale.")
    frames, subjects, notes, is_timed = {}, [], [], has_time_course(visits.values())
    is_simulated = all(image.is_simulated for image, _ in panels.values())
    for name, visit in visits.items():
        first, style = panels[name]
        for image in first.contrasts:
            own, frame = picture_unit(image, unit), image.strongest_frame()
            factor = unit_factor(image, own)
            values = np.asarray(image.data[frame]) * factor
            when = f"t = {image.frame_times()[frame]:.4g} s" if len(image.data) > 1 else ""
            label = scan_label(name, visit) + " (simulated)" * image.is_simulated
            title = ", ".join(filter(None, [label, image.contrast, when]))
            frames[title] = values, Look.of(image, values, own, style.times(factor))
            subjects.append((visit, image.contrast))
            mark = "simulated" * (image.is_simulated and not is_simulated)
            notes.append(", ".join(filter(None, [name * (not (is_timed and visit.time_point)), mark, when])))
    figure = gallery_figure(frames, notices, layout := _layout(subjects), notes)
    if layout and is_simulated:
        figure.suptitle("Simulated scans", fontsize="medium")
    save_figure(figure, path, overwrite, inputs, FIGURE_DPI)
