"""The paper's six phantoms and a letter that shows orientation, drawn from their stated sizes."""

from collections.abc import Callable

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.physics.grid import SLICE_THICKNESS, Grid

#: Saturation moment per volume in A/m, about that of tracer with 10 mg of iron per ml.
MOMENT_DENSITY = 1.27e3
_CANVAS_PIXELS = 84
_PLANE = Grid((1, 201, 201), (SLICE_THICKNESS, 34e-3 / 201, 34e-3 / 201))
_VOLUME = Grid((36, 36, 36), (14e-3 / 36, 28e-3 / 36, 28e-3 / 36))

Shape = Callable[[Array, Array, Array], Array]


def _bars(*bars: tuple[float, float, float, float]) -> Shape:
    """Return the union of rectangles, each (left, bottom, width, height) in mm."""
    return lambda x, y, _: np.any(
        [
            (x >= left) & (x < left + width) & (y >= bottom) & (y < bottom + height)
            for left, bottom, width, height in bars
        ],
        axis=0,
    )


def _rods(gap: float) -> Shape:
    return _bars((-10, gap / 2, 20, 2.5), (-10, -gap / 2 - 2.5, 17.5, 2.5))


def _ice_cream(x: Array, y: Array, _: Array) -> Array:
    return (np.hypot(x, y - 4.5) < 4.75) | ((y < 3.5) & (np.abs(x) < 0.35 * (y + 9.5)))


def _helix(x: Array, y: Array, z: Array) -> Array:
    return (np.abs(x) < 9) & (np.hypot(y - 5 * np.cos(x / 3), z - 2.5 * np.sin(x / 3)) < 2)


_SHAPES: dict[str, Shape] = {
    "snake": _bars(
        (-10, 7.5, 20, 2.5), (-10, -10.5, 2.5, 17.5), (-7, -10.5, 15, 2.5), (5.5, -7.5, 2.5, 8.75), (0, -1.25, 5, 2.5)
    ),
    "rods3": _rods(3),
    "rods5": _rods(5),
    "rods7": _rods(7),
    "icecream": _ice_cream,
    "dot": _bars((5, 5, 2, 2)),
    "letter": _bars((-6, -9, 2.5, 18), (-6, 6.5, 13, 2.5), (-6, -0.5, 9, 2.5)),
    "helix": _helix,
}
PHANTOM_NAMES = tuple(_SHAPES)
PAPER_PHANTOMS = PHANTOM_NAMES[:6]


def phantom(name: str) -> Image:
    """A built-in phantom, to `simulate` or to compare an image with.

    Args:
        name: "snake", "rods3", "rods5", "rods7", "icecream" or "dot" from the paper; "letter", an F that shows the
            orientation; or "helix". The dot is 2 mm wide and lies at x = y = 6 mm.

    Returns:
        The saturation moment per voxel in A m², at 10 mg of iron per mL. The grid is one slice of 201 × 201 over 34 mm,
        or for "helix" a volume of 36 × 36 × 36 over 28 × 28 × 14 mm.

    Raises:
        ChebMPIError: For an unknown name.

    Examples:
        >>> import chebmpi
        >>> dot = chebmpi.phantom("dot")
        >>> dot.data.shape
        (1, 1, 201, 201)
        >>> print(f"{dot.iron_mass().sum() * 1e9:.0f} µg")
        41 µg
    """
    name = name.lower()
    if name not in _SHAPES:
        raise ChebMPIError(f"Unknown phantom {name!r}. Choose one of {', '.join(PHANTOM_NAMES)}.")
    grid = _VOLUME if name == "helix" else _PLANE
    inside = _SHAPES[name](*grid.positions().T * 1e3).reshape(1, *grid.shape)
    data = (inside * MOMENT_DENSITY * np.prod(grid.spacing)).astype(np.float32)
    return Image(data, grid, MOMENT_UNIT, metadata={"experiment/subject": name})


def picture_phantom(values: Array, grid: Grid, name: str) -> Image:
    """Turn any picture (z, y, x) on ``grid`` into a phantom whose peak is as dense as the built-in ones."""
    values = np.asarray(values, float)
    if not np.isfinite(values).all():
        raise ChebMPIError(f"{name}: the picture holds non-finite values (NaN or Inf).")
    if not values.max(initial=0) > 0:
        raise ChebMPIError(f"{name}: the picture has no positive value, so it holds no tracer.")
    data = np.maximum(values, 0) / values.max() * MOMENT_DENSITY * np.prod(grid.spacing)
    return Image(data[None].astype(np.float32), grid, MOMENT_UNIT, metadata={"experiment/subject": name})


def blank_canvas(width: float) -> Grid:
    """Return a square grid to paint on, ``width`` metres wide."""
    return Grid((1, _CANVAS_PIXELS, _CANVAS_PIXELS), (SLICE_THICKNESS, *[width / _CANVAS_PIXELS] * 2))
