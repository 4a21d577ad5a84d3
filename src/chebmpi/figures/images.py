"""An image as a figure for a paper, with colour bar and scale bar, and several images on one scale."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy.ndimage import uniform_filter

from chebmpi.common.arrays import Array
from chebmpi.common.errors import printable
from chebmpi.common.notices import Notices
from chebmpi.data.image import Image
from chebmpi.data.volume import Volume, grid_affine, transformed
from chebmpi.figures.panels import add_warnings, draw_image, wrapped
from chebmpi.figures.style import Mark, Style, colour_map
from chebmpi.physics.grid import Grid

#: Pixels of the anatomy, and of the masks of regions, along the longer side of a panel.
_FINE_PIXELS = 400
#: Over anatomy, the image is clear at 0 and opaque from this share of its scale on.
_OPAQUE_FROM = 0.4
#: The share of a panel's height that the name of a region takes.
_ROOM_FOR_NAME = 0.08
#: The width of a panel in a gallery.
_PANEL_INCHES = 2.5


@dataclass(frozen=True, eq=False)
class Look:
    """Values within ``limits`` in ``unit`` on ``grid``, in a ``style``. A volume is cut at the voxel ``point``.

    The ``warnings`` are written under a figure.
    """

    grid: Grid
    unit: str
    limits: tuple[float, float]
    point: tuple[int, ...]
    style: Style
    warnings: Notices = ()

    @classmethod
    def of(cls, image: Image, values: Array, unit: str, style: Style | None = None) -> "Look":
        """To suit ``values`` (z, y, x) of ``image``: up to their maximum, and through their brightest part."""
        grid, finite, style = image.grid, np.nan_to_num(values, posinf=0, neginf=0), style or Style()
        point = tuple(map(int, np.unravel_index(uniform_filter(finite.astype(float), 3).argmax(), grid.shape)))
        warnings = image.warnings + (style.anatomy.warnings_under(grid) if style.anatomy else ())
        return cls(grid, unit, style.limits or (0.0, max(float(finite.max()), 0) or 1.0), point, style, warnings)

    @property
    def scale(self) -> ScalarMappable:
        """From values to colours."""
        return ScalarMappable(PowerNorm(self.style.gamma, *self.limits), colour_map(self.style.colormap))

    @property
    def cuts(self) -> list[int]:
        """The axis across each panel: all three for a volume, one for a plane, and none for a line."""
        flat = [axis for axis in range(3) if self.grid.shape[axis] == 1]
        return [0, 1, 2] if not flat else flat if len(flat) == 1 else []

    def parts(self, values: Array) -> list[Array]:
        """What each panel shows of ``values`` (..., z, y, x)."""
        parts = [values.take(self.point[axis], axis - 3) for axis in self.cuts]
        return parts or [values.reshape(*values.shape[:-3], -1)]


def _add_scale_bar(axes: Axes, width: float) -> None:
    """The longest round length within a third of ``width`` in mm."""
    decade = 10 ** math.floor(math.log10(width / 3))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= width / 3 * 1.001)
    style = {"color": "white", "frameon": False, "size_vertical": width / 120, "fontproperties": FontProperties(size=8)}
    axes.add_artist(AnchoredSizeBar(axes.transData, length, f"{length:g} mm", "lower right", sep=3, **style))


def _corners(look: Look, with_anatomy: bool) -> Array:
    """(2, 3): the lowest and the highest (z, y, x) of the image, and perhaps of the anatomy."""
    boxes = [(grid_affine(look.grid), look.grid.shape)]
    if with_anatomy and (anatomy := look.style.anatomy):
        boxes.append((anatomy.affine, anatomy.data.shape[1:]))
    points = np.vstack(
        [transformed(affine, np.array([*itertools.product(*((0, n) for n in shape))]) - 0.5) for affine, shape in boxes]
    )
    return np.array([points.min(axis=0), points.max(axis=0)])


def _plane(look: Look, across: int, fine: bool) -> Grid:
    """The slice that a panel shows: in the image's voxels, or in ``fine`` pixels and with the whole anatomy."""
    corners = _corners(look, fine)
    extent, centre = np.ptp(corners, axis=0), corners.mean(axis=0)
    shape = np.ceil(extent / np.delete(extent, across).max() * _FINE_PIXELS) if fine else np.array(look.grid.shape)
    shape[across], centre[across] = 1, look.grid.coordinates(across)[look.point[across]]
    return Grid.from_extent(shape.astype(int), extent, centre)


def _draw_anatomy(axes: Axes, anatomy: Volume, limits: tuple[float, float] | None, plane: Grid) -> None:
    values = replace(anatomy, data=anatomy.data[:1]).sampled(plane)[0]
    low, high = limits or anatomy.usual_range()
    draw_image(axes, np.nan_to_num(values.astype(float)), plane, cmap="gray", vmin=low, vmax=high, interpolation=None)


def _mark_points(axes: Axes, mark: Mark, look: Look, plane: Grid, across: int) -> Array:
    """Draw the edge of a region where it meets the slice, and return its points (n, 2) as (right, up) in mm."""
    shown = [axis for axis in (2, 1, 0) if axis != across]
    if mark.corners is not None:
        is_parallel = np.ptp(mark.corners, axis=0).argmin() == across
        distance = abs(mark.corners[0, across] - plane.centre[across])
        is_in_slice = mark.through or look.grid.shape[across] == 1 or distance <= look.grid.spacing[across] / 2
        points = mark.corners[:, shown] * 1e3 if is_parallel and is_in_slice else np.zeros((0, 2))
        axes.plot(*np.vstack([points, points[:1]]).T, linewidth=1.0, color=mark.colour)
        return points
    assert mark.mask is not None
    affine = mark.mask.affine.copy()
    if mark.through:
        affine[0] = (2 * plane.extent[0], 0, 0, plane.centre[0])
    inside = Volume(mark.mask.data, affine).sampled(plane, smooth=False)[0].squeeze(across) > 0
    right, up = (plane.coordinates(axis) * 1e3 for axis in shown)
    if inside.any() and not inside.all():
        axes.contour(right, up, inside, [0.5], colors=[mark.colour], linewidths=1.0)
    rows, columns = np.nonzero(inside)
    return np.column_stack([right[columns], up[rows]])


def _name_mark(axes: Axes, name: str, points: Array) -> None:
    """Above the region's ``points`` if there is room, so that it hides no tracer, and running towards the middle."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    is_right = points[:, 0].min() > (left + right) / 2
    is_above = points[:, 1].max() < top - _ROOM_FOR_NAME * (top - bottom)
    corner = (points[:, 0].max() if is_right else points[:, 0].min(), points[:, 1].max())
    text: dict[str, Any] = {"color": "white", "fontsize": 8, "parse_math": False, "textcoords": "offset points"}
    text |= {"ha": "right" if is_right else "left", "va": "bottom" if is_above else "top"}
    text["bbox"] = {"facecolor": "black", "alpha": 0.5, "pad": 1, "linewidth": 0}
    axes.annotate(printable(name), corner, (-2 if is_right else 2, 2 if is_above else -3), **text)


def _draw_slice(axes: Axes, values: Array, look: Look, across: int) -> Any:
    grid, style, scale, fine = look.grid, look.style, look.scale, _plane(look, across, fine=True)
    colours = scale.cmap
    if style.anatomy:
        _draw_anatomy(axes, style.anatomy, style.anatomy_limits, fine)
        shares = np.linspace(0, 1, 256)
        colours = ListedColormap(np.column_stack([colours(shares)[:, :3], np.minimum(shares / _OPAQUE_FROM, 1)]))
    plane = _plane(look, across, fine=False)
    drawn = draw_image(axes, np.expand_dims(values, across), plane, cmap=colours, norm=scale.norm)
    up, right = np.delete(_corners(look, with_anatomy=True), across, axis=1).T * 1e3
    axes.set(xlim=right, ylim=up, facecolor="black")
    for mark in style.marks:
        if len(points := _mark_points(axes, mark, look, fine, across)):
            _name_mark(axes, mark.name, points)
    if len(look.cuts) > 1:
        axes.set_title(
            f"{'zyx'[across]} = {grid.coordinates(across)[look.point[across]] * 1e3 + 0.0:.1f} mm", fontsize="medium"
        )
    if across == look.cuts[0]:
        _add_scale_bar(axes, float(np.ptp(right)))
    return drawn


def _draw_line(axes: Axes, values: Array, look: Look) -> Any:
    axis = int(np.argmax(look.grid.shape))
    axes.set(xlabel=f"{'zyx'[axis]} (mm)", ylim=(look.limits[0], 1.05 * look.limits[1]))
    axes.set_ylabel(printable(look.unit), parse_math=False)
    return axes.plot(look.grid.coordinates(axis) * 1e3, values, drawstyle="steps-mid")[0]


def _add_colour_bar(figure: Figure, beside: Any, look: Look) -> None:
    figure.colorbar(look.scale, ax=beside, shrink=0.85).set_label(printable(look.unit), parse_math=False)


def _add_title(figure: Figure, title: str) -> Any:
    return figure.suptitle(wrapped(title, figure.get_figwidth()), fontsize="medium", parse_math=False)


def _draw_parts(panels: list[Axes], parts: list[Array], look: Look) -> list[Any]:
    if not look.cuts:
        return [_draw_line(panels[0], parts[0], look)]
    return [_draw_slice(axes, part, look, across) for axes, part, across in zip(panels, parts, look.cuts, strict=True)]


def draw_panels(figure: Figure, parts: list[Array], look: Look, stacked: bool = False) -> list[Any]:
    """Draw the `Look.parts` of one frame, and return the artists that hold them.

    The three slices of a volume stand in a row, or ``stacked`` in two for a narrow figure.
    """
    if stacked and len(parts) > 1:
        panels = list(figure.subplot_mosaic("AA;BC", height_ratios=(1.5, 1)).values())
    else:
        panels = list(figure.subplots(1, len(parts), squeeze=False)[0])
    drawn = _draw_parts(panels, parts, look)
    if look.cuts:
        _add_colour_bar(figure, panels[0] if stacked else panels, look)
    return drawn


def image_figure(parts: list[Array], look: Look, title: str) -> tuple[Figure, list[Any]]:
    """A figure of `draw_panels` under ``title``, and the artists: those of the panels, then the title."""
    figure = Figure((1.3 + 3.3 * len(parts), 3.9), layout="compressed")
    artists = draw_panels(figure, parts, look)
    add_warnings(figure, look.warnings)
    return figure, [*artists, _add_title(figure, title)]


def contrasts_figure(frames: Sequence[tuple[str, tuple[Array, Look]]], title: str) -> Figure:
    """One frame (z, y, x) of each contrast by name, each with its own colour bar. A volume gets a row of slices."""
    _, (_, first_look) = frames[0]
    count = max(len(first_look.cuts), 1)
    rows, columns = (1, len(frames)) if count == 1 else (len(frames), count)
    figure = Figure((4.2 * columns, 0.5 + 3.5 * rows), layout="compressed")
    groups = figure.subplots(rows, columns, squeeze=False).reshape(len(frames), count)
    for panels, (name, (values, look)) in zip(groups, frames, strict=True):
        _draw_parts(list(panels), look.parts(values), look)
        for axes in panels:
            axes.set_title(wrapped(", ".join(filter(None, [name, axes.get_title()])), 3.3), parse_math=False)
        if look.cuts:
            _add_colour_bar(figure, list(panels), look)
    add_warnings(figure, (notice for _, (_, look) in frames for notice in look.warnings))
    _add_title(figure, title)
    return figure


@dataclass(frozen=True)
class Layout:
    """The names of a figure's ``rows`` and ``columns``, and the (row, column) of each panel in ``cells``."""

    rows: tuple[str, ...]
    columns: tuple[str, ...]
    cells: tuple[tuple[int, int], ...]


def _label_grid(panels: Array, layout: Layout) -> None:
    """Names stand at the edges, and a cell without a scan says so."""
    for (row, column), axes in np.ndenumerate(panels):
        if (row, column) not in layout.cells:
            axes.text(0.5, 0.5, "no scan", ha="center", va="center", color="grey", transform=axes.transAxes)
            axes.set_frame_on(False)
        if axes.images or not axes.lines:  # The scale bar replaces the axes.
            axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
        if row == 0:
            name = f"{wrapped(layout.columns[column], _PANEL_INCHES, 'large')}\n{axes.get_title()}".strip()
            axes.set_title(name, parse_math=False)
        if column == 0:
            name = f"{wrapped(layout.rows[row], _PANEL_INCHES, 'large')}\n{axes.get_ylabel()}".strip()
            axes.set_ylabel(name, fontsize="large", parse_math=False)


def _column_count(count: int) -> int:
    """For ``count`` panels: between a square and a 3:2 grid, with the fewest empty cells."""
    choices = range(math.ceil(math.sqrt(count)), math.ceil(math.sqrt(1.5 * count)) + 1)
    return count if count <= 4 else min(choices, key=lambda columns: -count % columns)


def gallery_figure(
    frames: dict[str, tuple[Array, Look]],
    notices: Notices = (),
    layout: Layout | None = None,
    notes: Sequence[str] = (),
) -> Figure:
    """A panel for each (z, y, x) under its title, all within the widest of their limits; of a volume, one slice.

    With a ``layout``, each panel has its one of ``notes`` in place of its title.
    """
    looks = [look for _, look in frames.values()]
    limits = (min(look.limits[0] for look in looks), max(look.limits[1] for look in looks))
    columns = _column_count(len(frames))
    rows, columns = (len(layout.rows), len(layout.columns)) if layout else (math.ceil(len(frames) / columns), columns)
    figure = Figure((1.4 + _PANEL_INCHES * columns, 0.5 + 2.7 * rows), layout="compressed")
    panels = figure.subplots(rows, columns, squeeze=False)
    cells = layout.cells if layout else [divmod(index, columns) for index in range(len(frames))]
    for cell, title, (values, own) in zip(cells, notes if layout else frames, frames.values(), strict=True):
        look, axes = replace(own, limits=limits), panels[cell]
        if look.cuts:
            _draw_slice(axes, look.parts(values)[0], look, look.cuts[0])
        else:
            _draw_line(axes, look.parts(values)[0], look)
        heading = f"{wrapped(title, _PANEL_INCHES)}\n{axes.get_title()}"
        axes.set_title(heading.strip(), fontsize="medium", parse_math=False)
    if layout:
        _label_grid(panels, layout)
    else:
        for axes in panels.flat[len(frames) :]:
            axes.remove()
    _add_colour_bar(figure, list(figure.axes), replace(looks[0], limits=limits))
    panel_notices = (notice.about(title) for title, (_, look) in frames.items() for notice in look.warnings)
    add_warnings(figure, [*notices, *panel_notices])
    return figure
