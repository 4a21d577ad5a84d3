"""The pictures of the report. They hold no text from the file."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from chebmpi.common.arrays import Array, divide
from chebmpi.figures.panels import draw_image
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.validation.calibration_positions import MatrixLayout, view_of
from chebmpi.validation.matrix_images import MatrixImages
from chebmpi.validation.patterns import Patterns
from chebmpi.validation.result import AMOUNT, MAP_TITLES, POSITION_ERROR, Findings
from chebmpi.validation.trial import MethodResult, Trial
from chebmpi.validation.verdict import quantile

_WIDTH = 11.0
#: A volume is drawn as this many slabs along z.
_SLABS = 3
#: A position that has no neighbours on a grid is drawn as this share of the view.
_LONE_CELL = 0.09
#: The least span of a map's colours, so that a good result does not look alarming.
_LEAST_ERROR_MM, _LEAST_AMOUNT_SPAN = 0.5, 0.25


def _draw_places(axes: Axes, points: Array, values: Array, cell: Array, **style: Any) -> Any:
    """``values`` at ``points`` (positions, 1 or 2) in mm: as a curve, or as cells with the edges ``cell``."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        axes.set_ylim(style.get("clim"))
        return axes.plot(points[order, 0], values[order], ".-", linewidth=0.6)
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * cell / 2
    cells = PolyCollection(list(points[:, None] + corners), array=values, antialiased=False, **style)
    axes.add_collection(cells)
    axes.set_aspect("equal")
    axes.autoscale_view()
    return cells


def _cell(layout: MatrixLayout, indices: Array, extent: Array, is_lattice: bool) -> Array:
    """Edges in mm along the first two driven axes: the step between ``indices`` if they fill a lattice."""
    lone = 1e3 * _LONE_CELL * extent[::-1][layout.axes[:2]]
    if not (is_lattice and layout.calibration.grid):
        return lone
    steps = (np.diff(np.unique(1e3 * layout.positions[indices, axis].round(8))) for axis in layout.axes[:2])
    return np.array([step.min() if len(step) else size for step, size in zip(steps, lone, strict=True)])


def _style(name: str, values: Array) -> dict[str, Any]:
    if name == POSITION_ERROR:
        return {"cmap": "YlOrRd", "clim": (0, max(1.05 * np.nanmax(values), _LEAST_ERROR_MM))}
    if name == AMOUNT:
        span = max(1.05 * np.nanmax(np.abs(values - 1)), _LEAST_AMOUNT_SPAN)
        return {"cmap": "PuOr_r", "clim": (1 - span, 1 + span)}
    return {"cmap": "viridis", "clim": (0.8 * np.nanmin(values), 1.2 * np.nanmax(values))}


def _maps(findings: Findings, panels: list[tuple[str, Trial, Array, Array | None, dict[str, Any]]]) -> Figure:
    """A column for each (title, trial, values, arrows, style), and a row for each slab."""
    layout = findings.layout
    points, flat = 1e3 * layout.positions[:, layout.axes[:2]], layout.axes[:2]
    heights = layout.in_units(view_of(findings.asked.geometry))[:, -1]
    slabs = np.zeros(len(points), int)
    if len(layout.axes) == 3:
        slabs = np.clip((heights + 1) / 2 * _SLABS, 0, _SLABS - 1).astype(int)
    rows = np.unique(slabs[findings.asked.judged])[::-1]
    size = (_WIDTH * max(len(panels), 2) / 3, len(rows) * (3.0 if len(flat) > 1 else 2.3) + 0.2)
    figure = Figure(figsize=size, layout="compressed")
    grid = figure.subplots(len(rows), len(panels), squeeze=False)
    for column, (title, trial, values, arrows, style) in zip(grid.T, panels, strict=True):
        view = view_of(trial.geometry)
        extent = 1e3 * view.extent[::-1][flat]
        corner = 1e3 * np.array(view.centre[::-1])[flat] - extent / 2
        cell = _cell(layout, np.flatnonzero(trial.judged), view.extent, len(layout.axes) < 3)
        for axes, slab in zip(column, rows, strict=True):
            shown = trial.judged & (slabs == slab)
            drawn = _draw_places(axes, points[shown], values[shown], cell, **style)
            axes.set_xlabel(f"{AXIS_NAMES[flat[0]]} (mm)")
            if len(flat) == 1:
                continue
            axes.add_patch(Rectangle(corner, *extent, fill=False, linestyle="--", color="0.4"))
            fitted = trial.fitted & (slabs == slab)
            axes.plot(*points[fitted].T, "x", color="0.45", markersize=4)
            if arrows is not None and shown.any():
                lengths = 1e3 * arrows[shown][:, flat]
                axes.quiver(*points[shown].T, *lengths.T, angles="xy", scale_units="xy", scale=1, width=0.005)
            within = f", z in the {('lower', 'middle', 'upper')[slab]} third" * (len(layout.axes) == 3)
            axes.set_ylabel(f"{AXIS_NAMES[flat[1]]} (mm){within}" * (axes in grid[:, 0]))
        column[0].set_title(title, fontsize=11)
        if len(flat) > 1:
            figure.colorbar(drawn, ax=list(column), shrink=0.9 / len(rows) ** 0.5, aspect=20 * len(rows) ** 0.5)
    return figure


def maps_figure(findings: Findings) -> Figure:
    """Position error with its direction, amount and resolution of the judged method."""
    asked = findings.asked
    panels = [
        (MAP_TITLES[name], asked, values, asked.main.shifts if name == POSITION_ERROR else None, _style(name, values))
        for name, values in findings.columns(asked.main).items()
        if np.isfinite(values).any()
    ]
    return _maps(findings, panels)


def errors_figure(findings: Findings, outcomes: dict[str, tuple[Trial, MethodResult]]) -> Figure:
    """The position errors of several ``outcomes`` by title, on one scale."""
    errors = {title: 1e3 * outcome.position_errors for title, (_, outcome) in outcomes.items()}
    style = _style(POSITION_ERROR, np.array(list(errors.values())))
    panels = [
        (f"{title}\nmedian {quantile(errors[title], 0.5):.2f} mm", trial, errors[title], outcome.shifts, style)
        for title, (trial, outcome) in outcomes.items()
    ]
    return _maps(findings, list(panels))


def phantoms_figure(outcomes: dict[str, MethodResult], by_matrix: MatrixImages | None = None) -> Figure:
    """A row for each phantom: the truth, its image by the system matrix if there is one, and by each outcome."""
    first = next(iter(outcomes.values()))
    results = {"system matrix": (by_matrix.images, by_matrix.errors)} if by_matrix and by_matrix.images else {}
    results |= {title: (outcome.images, outcome.image_errors) for title, outcome in outcomes.items()}
    columns, rows = len(results) + 1, len(first.images)
    side = min(_WIDTH / columns, 2.6)
    figure = Figure(figsize=(side * columns, 0.95 * side * rows + 0.4), layout="compressed")
    grid = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)
    for row, name in zip(grid, first.images, strict=True):
        draw_image(row[0], first.truths[name] / first.truths[name].max(), first.images[name].grid)
        row[0].set_title(f"{name}: truth", fontsize=10)
        for axes, (title, (images, errors)) in zip(row[1:], results.items(), strict=True):
            values = images[name].mean()
            draw_image(axes, divide(values, values.max()), images[name].grid)
            heading = f"{title}\n" * (name == next(iter(first.images)))
            axes.set_title(f"{heading}error {errors[name]:.2f}", fontsize=10)
    for axes in grid.flat:
        axes.label_outer()
        if axes.images:  # A profile changes the view, and all are shown on the first one's.
            left, right, bottom, top = grid[0, 0].images[0].get_extent()
            axes.set(xlim=(left, right), ylim=(bottom, top), facecolor="0.25")
    return figure


def patterns_figure(findings: Findings, patterns: Patterns) -> Figure:
    """A column for each row of the matrix: as measured, and under each trial's model."""
    layout, rows = findings.layout, {"system matrix": patterns.measured} | patterns.modelled
    points = 1e3 * layout.positions[patterns.indices][:, layout.axes[:2]]
    cell = _cell(layout, patterns.indices, view_of(findings.asked.geometry).extent, True)
    figure = Figure(figsize=(_WIDTH * len(patterns.titles) / 6 + 0.4, 1.85 * len(rows) + 0.4), layout="compressed")
    grid = figure.subplots(len(rows), len(patterns.titles), squeeze=False)
    for line, (label, values) in zip(grid, rows.items(), strict=True):
        for number, axes in enumerate(line):
            top = 1.05 * np.abs(patterns.measured[number]).max() or 1
            _draw_places(axes, points, values[number], cell, cmap="RdBu_r", clim=(-top, top))
            likeness = patterns.likeness.get(label)
            title = patterns.titles[number] if likeness is None else f"correlation {likeness[number]:.3f}"
            axes.set_title(title, fontsize=9)
            axes.set(xticks=[], yticks=[])
        line[0].set_ylabel(f"model,\n{label}" if label in patterns.modelled else label, fontsize=9)
    return figure
