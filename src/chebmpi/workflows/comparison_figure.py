"""The figure of ``chebmpi compare``."""

import math

import numpy as np
from matplotlib.figure import Figure

from chebmpi.common.errors import printable
from chebmpi.common.notices import warnings_among
from chebmpi.data.image import Image
from chebmpi.figures.panels import add_warnings, draw_image
from chebmpi.io.summary import amount_caveat
from chebmpi.workflows.comparison import Comparison, format_cell


def comparison_figure(comparison: Comparison, title: str, reference: Image | None = None) -> Figure:
    """One labelled panel per image, each scaled from 0 to its own maximum, above the table."""
    grid, table = comparison.grid, comparison.table(reference)
    for row, image in zip(table, comparison.images.values(), strict=True):  # The words stand below the table.
        row["warnings"] = next((notice.severity for notice in warnings_among(image.warnings)), None)
    panels = {} if reference is None else {"reference": comparison.on_grid(reference)}
    panels |= {label: image.resampled(grid) for label, image in comparison.images.items()}
    rows = math.ceil(len(panels) / 4)
    columns = math.ceil(len(panels) / rows)
    heights = (3.0 * rows, 0.3 * (len(table) + 3))
    figure = Figure((max(3.1 * columns, 9.5), sum(heights) + 0.6), layout="constrained")
    pictures, below = np.asarray(figure.subfigures(2, 1, height_ratios=heights))
    for index, (label, values) in enumerate(panels.items(), start=1):
        axes = pictures.add_subplot(rows, columns, index)
        draw_image(axes, values, grid)
        axes.set_title(printable(label), parse_math=False)
    projection = ", maximum along z" if min(grid.shape) > 1 else ""
    figure.suptitle(f"{printable(title)}\neach panel is scaled to its own maximum{projection}", parse_math=False)
    axes = below.add_subplot()
    axes.set_axis_off()
    if (caveat := amount_caveat(grid)) and any(row["iron (µg)"] for row in table):
        below.supxlabel(f"Amounts are given {caveat}.", fontsize=9)
    cells = [[printable(format_cell(value)) for value in row.values()] for row in table]
    drawn = axes.table(cells, colLabels=list(table[0]), cellLoc="center", loc="center", edges="horizontal")
    drawn.auto_set_font_size(False)
    drawn.auto_set_column_width(0)
    drawn.scale(1, 1.3)
    for (row, _), cell in drawn.get_celld().items():
        cell.set_text_props(parse_math=False, fontsize=10, fontweight="bold" if row == 0 else "normal")
        cell.set_linewidth(0.4)
    add_warnings(figure, comparison.warnings)
    return figure
