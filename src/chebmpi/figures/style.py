"""How an image is shown: its colours, the anatomy under it and the regions over it."""

import colorsys
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.volume import Volume

#: For regions and curves; each can be told from the others on a dark and on a light ground.
COLOURS = ("#3d9be9", "#f28e2b", "#4cb963", "#e15759", "#b07aa1", "#d4b106", "#17becf", "#999999")
#: A step of this share of the colour circle never returns to a hue, and keeps successive hues far apart.
_GOLDEN_STEP = 0.381966


def palette() -> Iterator[str]:
    """`COLOURS`, and then as many other colours as are needed."""
    yield from COLOURS
    for step in itertools.count(2):
        rgb = colorsys.hls_to_rgb(step * _GOLDEN_STEP % 1, (0.7, 0.36)[step % 2], 0.8)
        yield "#" + "".join(f"{round(255 * part):02x}" for part in rgb)


def unused_colour(taken: Iterable[str]) -> str:
    """The first colour of the `palette` that is not ``taken``."""
    used = {colour.lower() for colour in taken}
    return next(colour for colour in palette() if colour not in used)


def distinct_colours(wanted: Iterable[str]) -> list[str]:
    """The ``wanted`` colours, with each repetition replaced by an `unused_colour`."""
    colours = [colour.lower() for colour in wanted]
    for index, colour in enumerate(colours):
        if colour in colours[:index]:
            colours[index] = unused_colour(colours)
    return colours


@dataclass(frozen=True, eq=False)
class Mark:
    """A region to draw: the polygon ``corners`` (n, 3) as (z, y, x) in metres, or else the edge of a ``mask``.

    One that goes ``through`` all slices is drawn on each slice across z.
    """

    name: str
    colour: str
    through: bool
    corners: Array | None = None
    mask: Volume | None = None


@dataclass(frozen=True, eq=False)
class Style:
    """A value gets the colour at ((value − low) / (high − low))^``gamma``, where ``limits`` are low and high.

    Without limits, colours run from 0 to the highest value. ``colormap`` is a name or the colours from low to high.
    """

    limits: tuple[float, float] | None = None
    colormap: str | tuple[str, ...] = "inferno"
    gamma: float = 1.0
    anatomy: Volume | None = None
    anatomy_limits: tuple[float, float] | None = None
    marks: tuple[Mark, ...] = ()

    def times(self, factor: float) -> "Style":
        """For the values times ``factor``."""
        return replace(self, limits=self.limits and (self.limits[0] * factor, self.limits[1] * factor))


def colour_map(colormap: str | tuple[str, ...]) -> Any:
    """Matplotlib's, for `Style.colormap`."""
    from matplotlib import colormaps
    from matplotlib.colors import LinearSegmentedColormap

    try:
        return colormaps[colormap] if isinstance(colormap, str) else LinearSegmentedColormap.from_list("", colormap)
    except (KeyError, ValueError):
        raise ChebMPIError(
            f"The colormap {colormap!r} is neither a name in Matplotlib nor a list of colours."
        ) from None
