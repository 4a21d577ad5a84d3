"""An image as a figure for a paper, with colour bar and scale bar, and a series as a movie."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy.ndimage import uniform_filter

from chebmpi.common.arrays import Array
from chebmpi.common.errors import printable
from chebmpi.common.notices import Notices
from chebmpi.common.runtime import report
from chebmpi.data.image import Image
from chebmpi.data.volume import Volume
from chebmpi.figures.panels import add_doubts, draw_image
from chebmpi.physics.grid import Grid

#: Pixels of the anatomy along the longer side of a panel.
_ANATOMY_PIXELS = 400
#: Over anatomy, the image is clear at 0 and opaque from this share of its scale on.
_OPAQUE_FROM = 0.4
_MOVIE_DPI = 80


@dataclass(frozen=True, eq=False)
class Look:
    """Values from 0 to ``top`` in ``unit`` on ``grid``, over an ``anatomy``. A volume is cut at the voxel ``point``.

    The doubts among ``warnings`` are written under a figure.
    """

    grid: Grid
    unit: str
    top: float
    point: tuple[int, ...]
    anatomy: Volume | None = None
    warnings: Notices = ()

    @classmethod
    def of(
        cls, image: Image, values: Array, unit: str, anatomy: Volume | None = None, top: float | None = None
    ) -> "Look":
        """To suit ``values`` (z, y, x) of ``image``: up to their maximum, and through their brightest part."""
        grid, finite = image.grid, np.nan_to_num(values, posinf=0, neginf=0)
        point = tuple(map(int, np.unravel_index(uniform_filter(finite.astype(float), 3).argmax(), grid.shape)))
        warnings = image.warnings + (anatomy.warnings_under(grid) if anatomy else ())
        return cls(grid, unit, top or max(float(finite.max()), 0) or 1.0, point, anatomy, warnings)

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


def _plane(look: Look, across: int, shape: Array) -> Grid:
    """The slice of the image's field of view that a panel shows, in ``shape`` (z, y, x) pixels."""
    grid, shape, centre = look.grid, np.array(shape), np.array(look.grid.centre)
    shape[across], centre[across] = 1, grid.coordinates(across)[look.point[across]]
    return Grid.from_extent(shape, grid.extent, centre)


def _draw_anatomy(axes: Axes, anatomy: Volume, look: Look, across: int) -> None:
    extent = look.grid.extent
    plane = _plane(look, across, np.ceil(extent / np.delete(extent, across).max() * _ANATOMY_PIXELS).astype(int))
    values = replace(anatomy, data=anatomy.data[:1]).sampled(plane)[0]
    low, high = anatomy.usual_range()
    draw_image(axes, np.nan_to_num(values.astype(float)), plane, cmap="gray", vmin=low, vmax=high, interpolation=None)


def _draw_slice(axes: Axes, values: Array, look: Look, across: int) -> Any:
    grid, colours = look.grid, colormaps["inferno"]
    if look.anatomy:
        _draw_anatomy(axes, look.anatomy, look, across)
        shares = np.linspace(0, 1, 256)
        colours = ListedColormap(np.column_stack([colours(shares)[:, :3], np.minimum(shares / _OPAQUE_FROM, 1)]))
    plane = _plane(look, across, np.array(grid.shape))
    drawn = draw_image(axes, np.expand_dims(values, across), plane, cmap=colours, vmax=look.top)
    axes.set_facecolor("black")
    if len(look.cuts) > 1:
        axes.set_title(
            f"{'zyx'[across]} = {grid.coordinates(across)[look.point[across]] * 1e3 + 0.0:.1f} mm", fontsize="medium"
        )
    if across == look.cuts[0]:
        _add_scale_bar(axes, np.delete(grid.extent, across)[-1] * 1e3)
    return drawn


def draw_panels(figure: Figure, parts: list[Array], look: Look, stacked: bool = False) -> list[Any]:
    """Draw the `Look.parts` of one frame, and return the artists that hold them.

    The three slices of a volume stand in a row, or ``stacked`` in two for a narrow figure.
    """
    unit = printable(look.unit)
    if not look.cuts:
        axis, axes = int(np.argmax(look.grid.shape)), figure.subplots()
        axes.set(xlabel=f"{'zyx'[axis]} (mm)", ylim=(0, 1.05 * look.top))
        axes.set_ylabel(unit, parse_math=False)
        return list(axes.plot(look.grid.coordinates(axis) * 1e3, parts[0], drawstyle="steps-mid"))
    if stacked and len(parts) > 1:
        panels = list(figure.subplot_mosaic("AA;BC", height_ratios=(1.5, 1)).values())
    else:
        panels = list(figure.subplots(1, len(parts), squeeze=False)[0])
    drawn = [_draw_slice(axes, part, look, across) for axes, part, across in zip(panels, parts, look.cuts, strict=True)]
    bar = figure.colorbar(drawn[0], ax=panels[0] if stacked else panels, shrink=0.85)
    bar.set_label(unit, parse_math=False)
    return drawn


def image_figure(parts: list[Array], look: Look, title: str) -> tuple[Figure, list[Any]]:
    """A figure of `draw_panels` under ``title``, and the artists: those of the panels, then the title."""
    figure = Figure((1.3 + 3.3 * len(parts), 3.9), layout="compressed")
    artists = draw_panels(figure, parts, look)
    add_doubts(figure, look.warnings)
    return figure, [*artists, figure.suptitle(printable(title), fontsize="medium", parse_math=False)]


def movie_pictures(series: list[Array], look: Look, titles: list[str]) -> list[Any]:
    """Pillow images of `Look.parts` of a series, with one of ``titles`` each."""
    from PIL import Image as Pillow

    figure, (*panels, title) = image_figure([part[0] for part in series], look, titles[0])
    figure.set_dpi(_MOVIE_DPI)
    canvas, pictures = FigureCanvasAgg(figure), list[Any]()
    changing = [*panels, *(bar for axes in figure.axes for bar in axes.artists), title]
    for artist in changing:
        artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for index, text in enumerate(titles):
        report("Drawing", index, len(titles))
        for artist, part in zip(panels, series, strict=True):
            (artist.set_data if look.cuts else artist.set_ydata)(part[index])
        title.set_text(printable(text))
        canvas.restore_region(background)
        for artist in changing:
            figure.draw_artist(artist)
        picture = Pillow.fromarray(np.array(canvas.buffer_rgba())[..., :3])
        # One palette, that of the first picture with its colour bar, keeps colours from flickering.
        pictures.append(
            picture.quantize(palette=pictures[0], dither=Pillow.Dither.NONE) if pictures else picture.quantize()
        )
    return pictures
