"""Where to put the sample for a system matrix of only a few positions."""

import itertools
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.signal.geometry import Geometry

#: Positions lie within this share of the field of view, on a lattice of this many metres that a hand can keep to.
_WITHIN, _STEP = 0.96, 0.5e-3
#: At most this many candidates along a half axis, which bounds the time on a wide field of view.
_MOST_STEPS = 30
#: Positions by number of driven axes. Each more is one more scan, and gains less than the one before.
_USUAL_COUNT = {1: 20, 2: 20, 3: 40}


def proposed_positions(geometry: Geometry, count: int | None = None) -> Array:
    """Up to ``count`` positions (n, 3), as (x, y, z) in metres, in the field of view of the first patch.

    A position and its mirror images give the same information, so each is chosen as the furthest from all earlier ones
    and their mirror images. Of its own mirror images, the one furthest from the earlier positions is taken, since a
    real scanner is not quite symmetric. The first n positions are therefore a good choice of n.
    """
    sequence = geometry.sequence
    half_widths = np.abs(sequence.driven(sequence.amplitudes) / sequence.driven(sequence.gradient))
    steps = _STEP * np.ceil(half_widths / _STEP / _MOST_STEPS)
    ticks = [
        np.arange(_STEP, max(_WITHIN * width, _STEP) + 1e-9, step)
        for step, width in zip(steps, half_widths, strict=True)
    ]
    candidates = np.array(list(itertools.product(*ticks))).reshape(-1, len(ticks))
    mirrors = np.array(list(itertools.product((1, -1), repeat=len(ticks))))
    # A position near an axis is near its own mirror image, and shows nothing of the patterns that are odd there.
    gaps, positions = 2 * (candidates / half_widths).min(axis=1), np.zeros((0, len(ticks)))
    for _ in range(min(count or _USUAL_COUNT[len(ticks)], len(candidates))):
        chosen = candidates[gaps.argmax()]
        gaps = np.minimum(gaps, np.linalg.norm((candidates - chosen) / half_widths, axis=1))
        apart = np.linalg.norm(((mirrors * chosen)[:, None] - positions) / half_widths, axis=2).min(
            axis=1, initial=np.inf
        )
        positions = np.vstack([positions, mirrors[apart.argmax()] * chosen])
    return geometry.centres[0] + np.reshape([sequence.per_axis(position) for position in positions], (-1, 3))


def position_rows(positions: Array) -> list[dict[str, Any]]:
    """A table of ``positions`` for a robot. With a scan saved under each ``file``, it opens as a system matrix.

    The sample's size and iron are left for the user to fill in.
    """
    width, sample = len(str(len(positions))), {"size_mm": None, "iron_ug": None}
    return [
        {"place": number, "x_mm": x, "y_mm": y, "z_mm": z, "file": f"place-{number:0{width}}.mdf"} | sample
        for number, (x, y, z) in enumerate(((positions * 1e3).round(2) + 0.0).tolist(), start=1)
    ]
