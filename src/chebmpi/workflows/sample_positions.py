"""Where to put the sample for a calibration of a few places."""

import itertools
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.signal.geometry import Geometry

#: Places lie within this share of the field of view, on a lattice of this many metres that a hand can keep to.
_WITHIN, _STEP = 0.96, 0.5e-3
#: At most this many candidates along a half axis, which bounds the time on a wide field of view.
_MOST_STEPS = 30
#: Places by number of driven axes. Each more is one more scan, and gains less than the one before.
_USUAL_COUNT = {1: 20, 2: 20, 3: 40}


def proposed_positions(geometry: Geometry, count: int | None = None) -> Array:
    """Up to ``count`` places (places, 3), as (x, y, z) in metres, in the field of view of the first patch.

    A place and its mirror images show the same, so each is the furthest from all earlier ones and their mirror images.
    It then takes that mirror image which is furthest from the earlier places themselves, since a real scanner is not
    quite symmetric. The first n places are therefore a good choice of n.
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
    # A place near an axis is near its own mirror image, and shows nothing of the patterns that are odd there.
    gaps, places = 2 * (candidates / half_widths).min(axis=1), np.zeros((0, len(ticks)))
    for _ in range(min(count or _USUAL_COUNT[len(ticks)], len(candidates))):
        chosen = candidates[gaps.argmax()]
        gaps = np.minimum(gaps, np.linalg.norm((candidates - chosen) / half_widths, axis=1))
        apart = np.linalg.norm(((mirrors * chosen)[:, None] - places) / half_widths, axis=2).min(axis=1, initial=np.inf)
        places = np.vstack([places, mirrors[apart.argmax()] * chosen])
    return geometry.centres[0] + np.reshape([sequence.per_axis(place) for place in places], (-1, 3))


def position_rows(places: Array) -> list[dict[str, Any]]:
    """For a robot. With a scan saved under each ``file``, the same table opens as the calibration.

    The sample's size and iron are left for the user to fill in.
    """
    width, sample = len(str(len(places))), {"size_mm": None, "iron_ug": None}
    return [
        {"place": number, "x_mm": x, "y_mm": y, "z_mm": z, "file": f"place-{number:0{width}}.mdf"} | sample
        for number, (x, y, z) in enumerate(((places * 1e3).round(2) + 0.0).tolist(), start=1)
    ]
