"""Drawing one image, and saving a figure."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.io.files import PathLike, atomic_output, check_output
from chebmpi.io.suffixes import FIGURES
from chebmpi.physics.grid import Grid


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
    options: dict[str, Any] = {"extent": extent} | ({} if "norm" in style else defaults) | style
    return axes.imshow(values, origin="lower", interpolation="nearest", **options)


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
