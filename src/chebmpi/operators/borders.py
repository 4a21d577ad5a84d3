"""Errors that name the margin or the padding where one of them, and not the particles, is the cause.

Coordinates are in drive units, one array per driven axis, so a border is what lies outside [−1, 1].
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.physics.magnetisation import FieldTooStrongError

#: No automatic border makes the grid this many times as wide as the drive field of view.
_WIDE = 2
#: Beyond that many times, and beyond ξ = βH by number of driven axes, the kernel alone takes minutes and gigabytes.
_FAR = 4
_MOST_FIELD = {1: 1000, 2: 100, 3: 50}


def describe_grid(pixels: list[Array], targets: list[Array]) -> str:
    """Describe the grid for a message, with the margin of ``pixels`` and the padding of ``targets``."""
    sizes = " × ".join(str(np.count_nonzero(np.abs(axis) < 1)) for axis in pixels[::-1])
    widths = (max(np.count_nonzero(axis > 1) for axis in axes) for axes in (pixels, targets))
    borders = [f"a {name} of {width}" for name, width in zip(("margin", "padding"), widths, strict=True) if width]
    return f"A grid of {sizes} pixels" + (f" with {' and '.join(borders)}" if borders else "")


@contextmanager
def naming_wide_borders(drive: Array, **coordinates: list[Array]) -> Iterator[None]:
    """Refuse a border that is far too wide, and name a wide one in any error that the block raises.

    ``coordinates`` maps the name of each border's setting to its grid. ``drive`` is βA per driven axis.
    """
    width, name = max(
        (max(np.ptp(axis) / 2 if axis.size else 0 for axis in axes), name) for name, axes in coordinates.items()
    )
    blame = (
        f"The {name} makes the grid {width:.3g} times as wide as the drive field of view: lower the setting {name}, "
        "which counts pixels, or leave it at auto."
    )
    if width > _FAR and width * drive.max() > _MOST_FIELD[len(drive)]:
        raise ChebMPIError(blame)
    try:
        yield
    except ChebMPIError as error:
        if width <= _WIDE:
            raise
        raise ChebMPIError(blame if isinstance(error, FieldTooStrongError) else f"{error} {blame}") from None
