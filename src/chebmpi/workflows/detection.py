"""Each region's own amount, standard error and detection limit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.data.image import Image
from chebmpi.data.units import IRON_UNIT, unit_factor, why_no_amount
from chebmpi.workflows.regions import Region

#: The standard error of a small source, as a share of the image's highest voxel.
_OF_PEAK = 0.15
_OF_OWN = 0.02
_CRITICAL, _FOUND = 3.0, 1.645


@dataclass(frozen=True, eq=False)
class Estimates:
    """``amounts``, standard ``errors`` and detection ``limits`` in the image's unit; all are (frames, regions)."""

    amounts: Array
    errors: Array
    limits: Array
    detected: Array


def estimates(sums: Array, highest: Array, regions: Sequence[Region]) -> Estimates:
    """From the ``sums`` (frames, regions) and each frame's ``highest`` value."""
    blank = _OF_PEAK * highest[:, None] * [1 if region.shares.any() else np.nan for region in regions]
    return Estimates(sums, np.hypot(blank, _OF_OWN * sums), (_CRITICAL + _FOUND) * blank, sums > _CRITICAL * blank)


def _as_map(image: Image, factor: float) -> Image:
    highest = np.nanmax(np.abs(np.asarray(image.data[image.strongest_frame()])))
    values = np.full((1, *image.grid.shape), factor * _OF_PEAK * highest, np.float32)
    unit = image.unit if why_no_amount(image) else IRON_UNIT
    data = values * unit_factor(image, unit)
    return replace(image, data=data, unit=unit, residual=None, times=None, changes=(), amount_range=None, others=())


def standard_error_map(image: Image) -> Image:
    """The standard error of the iron of a small source at each voxel, in µg; of a series, in its strongest frame."""
    return _as_map(image, 1)


def detection_limit_map(image: Image) -> Image:
    """The detection limit of a small source at each voxel, in µg; of a series, in its strongest frame."""
    return _as_map(image, _CRITICAL + _FOUND)
