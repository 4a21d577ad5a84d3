"""Drawing one image, and saving a figure."""

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.common.notices import Notice, Notices, warnings_among
from chebmpi.io.files import PathLike, atomic_output, check_output
from chebmpi.io.suffixes import FIGURES
from chebmpi.io.summary import warning_summary
from chebmpi.physics.grid import Grid

#: Further warnings are given by their codes, so that the text does not outgrow the picture.
_MOST_IN_FULL = 3
_WARNING_POINTS, _WARNING_COLOUR, _BRIGHT_WARNING_COLOUR = 7.5, "#b00020", "#e5484d"
#: Of the font's size; a little above the mean of running text.
_LETTER_WIDTH = 0.58
#: Also of the font's size: a letter of a title, which may be mostly digits, and a legend's marker with its gaps.
_TITLE_LETTER_WIDTH, _MARKER_WIDTH = 0.64, 3.2


def draw_image(axes: Axes, values: Array, grid: Grid, signed: bool = False, **style: Any) -> Any:
    """Show ``values`` (z, y, x) in millimetres with y up: a line, a picture, or the maximum along z of a volume."""
    shown = [axis for axis in range(3) if grid.shape[axis] > 1][-2:]
    values = values.max(axis=tuple(axis for axis in range(3) if axis not in shown))
    axes.set_xlabel(f"{'zyx'[shown[-1]]} (mm)")
    if len(shown) == 1:
        return axes.plot(grid.coordinates(shown[0]) * 1e3, values)
    axes.set_ylabel(f"{'zyx'[shown[0]]} (mm)")
    extent = [(grid.centre[axis] + side * grid.extent[axis] / 2) * 1e3 for axis in shown[::-1] for side in (-1, 1)]
    top = float(np.abs(values).max() if signed else max(values.max(), 0)) or 1.0
    defaults = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if signed else {"cmap": "inferno", "vmin": 0, "vmax": top}
    options: dict[str, Any] = {"extent": extent, "interpolation": "nearest"}
    options |= ({} if "norm" in style else defaults) | style
    return axes.imshow(values, origin="lower", **options)


def wrapped(title: str, inches: float, size: str = "medium") -> str:
    """``title`` as printable lines that fit this width in a font of this ``size``."""
    letters = int(72 * inches / (_TITLE_LETTER_WIDTH * FontProperties(size=size).get_size()))
    return textwrap.fill(printable(title), letters)


def add_legend(figure: Figure, entries: Mapping[str, Any], remark: str = "") -> None:
    """Put a legend of artists by name above all panels, where it hides no data, with ``remark`` as its title."""
    remark = wrapped(remark, figure.get_figwidth(), "small")
    if not entries:
        if remark:
            figure.suptitle(remark, fontsize="small", parse_math=False)
        return
    options: dict[str, Any] = {"frameon": False, "handlelength": 1.4, "columnspacing": 1, "borderaxespad": 0.2}
    options |= {"fontsize": "small", "title_fontsize": "small", "title": remark or None}
    widest = (_LETTER_WIDTH * max(map(len, entries)) + _MARKER_WIDTH) * FontProperties(size="small").get_size()
    columns = max(int(72 * figure.get_figwidth() / widest), 1)
    labels = map(printable, entries)
    legend = figure.legend(entries.values(), labels, loc="outside upper center", ncols=columns, **options)
    for text in (*legend.get_texts(), legend.get_title()):
        text.set_parse_math(False)


def _warning_lines(warned: Notices, width: int) -> list[str]:
    sentences = [f"{notice.severity.upper()}: {notice} [{notice.code}]" for notice in warned[:_MOST_IN_FULL]]
    sentences += [f"Also: {rest}"] if (rest := warning_summary(warned[_MOST_IN_FULL:])) else []
    return [line for sentence in sentences for line in textwrap.wrap(printable(sentence), width)]


def add_warnings(figure: Figure, notices: Iterable[Notice]) -> None:
    """Write the warnings among ``notices`` under a finished ``figure``, which grows by the room that they take."""
    if not (warned := warnings_among(notices)):
        return
    width, height = figure.get_size_inches()
    lines = _warning_lines(warned, int(width * 72 / (_LETTER_WIDTH * _WARNING_POINTS)))
    figure.set_size_inches(width, height + (len(lines) + 0.5) * 1.2 * _WARNING_POINTS / 72)
    style: dict[str, Any] = {"fontsize": _WARNING_POINTS, "color": _WARNING_COLOUR, "parse_math": False}
    figure.supxlabel("\n".join(lines), x=0.015, ha="left", **style)


def add_warning_codes(figure: Figure, notices: Iterable[Notice]) -> None:
    """The short form of `add_warnings`, for a small plot of fixed size, on a light or a dark ground."""
    if summary := warning_summary(notices):
        width = int(figure.get_figwidth() * 72 / (_LETTER_WIDTH * _WARNING_POINTS))
        text = textwrap.fill(f"⚠ {summary}", width, max_lines=2, placeholder=" …")
        figure.supxlabel(text, fontsize=_WARNING_POINTS, color=_BRIGHT_WARNING_COLOUR, parse_math=False)


def check_figure_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse now what `save_figure` would refuse later."""
    if check_output(path, overwrite, inputs).suffix.lower() not in FIGURES:
        raise ChebMPIError(f"{path}: a figure needs one of the extensions {', '.join(FIGURES)}.")


def save_figure(
    figure: Figure, path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), dpi: int = 100
) -> None:
    """Write ``figure`` atomically."""
    inputs = list(inputs)
    check_figure_output(path, overwrite, inputs)
    with atomic_output(path, overwrite, inputs) as temporary:
        figure.savefig(temporary, dpi=dpi)
