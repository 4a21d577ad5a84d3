"""Amounts and standard errors for each voxel, stored with an image so that regions can be measured without the scan."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array, divide

_LARGEST_HALF = float(np.finfo(np.float16).max)
#: Relative change of a frame that rounding cannot cause, as when a viewer scales it to another unit and back.
_CHANGED = 1e-4
#: The fractional parts of n² times this are the weights of a signature: they look random, and never change.
_GOLDEN = (math.sqrt(5) - 1) / 2


def record_type(voxels: int) -> np.dtype[Any]:
    """The structured type that stores the `VoxelEstimates` of one frame of this many ``voxels``.

    A series has a record for every frame, so the maps are in half precision, as multiples of the record's ``unit``.
    ``corrections`` are the amounts less the image where it was refitted, and ``refitted`` has one bit per voxel.
    """
    return np.dtype(
        [
            ("signature", "f4"),
            ("unit", "f4"),
            ("corrections", "f2", (voxels,)),
            ("errors", "f2", (voxels,)),
            ("refitted", "u1", (math.ceil(voxels / 8),)),
        ]
    )


def _signatures(frames: Array) -> Array:
    """A sum (B,) over ``frames`` (B, voxels) that changes if they are scaled, filtered, mirrored or exchanged."""
    return frames @ (np.arange(1, frames.shape[1] + 1) ** 2 * _GOLDEN % 1).astype(np.float32)


def describes(records: Array, frames: Array) -> bool:
    """Whether ``records`` (B,) were made for these ``frames`` (B, voxels)."""
    return bool(np.allclose(_signatures(frames), records["signature"], rtol=_CHANGED, atol=0))


@dataclass(frozen=True, eq=False)
class VoxelEstimates:
    """Maps (frames, voxels) from an unregularised second fit to the data, in the unit of their image.

    Attributes:
        amounts: Where a voxel ``is_refitted``, its tracer. Elsewhere, the point source that best explains the residual;
            that is given at the local maxima of its score, and is 0 between them.
        errors: The standard error of a point source in each voxel.
        is_refitted: Of bool: the voxels whose amounts were fitted again.
    """

    amounts: Array
    errors: Array
    is_refitted: Array

    def records(self, frames: Array) -> Array:
        """These maps packed as (B,) of `record_type`, given the image's ``frames`` (B, voxels)."""
        records = np.empty(len(frames), record_type(frames.shape[1]))
        corrections = self.amounts - frames * self.is_refitted
        unit = np.maximum(self.errors.mean(axis=1), np.abs(corrections).max(axis=1) / (_LARGEST_HALF / 2))
        per_unit = divide(1, unit[:, None])
        records["signature"], records["unit"] = _signatures(frames), unit
        records["corrections"] = corrections * per_unit
        records["errors"] = np.minimum(self.errors * per_unit, _LARGEST_HALF)
        records["refitted"] = np.packbits(self.is_refitted, axis=1)
        return records

    @classmethod
    def of(cls, records: Array, frames: Array) -> "VoxelEstimates":
        """Unpack ``records`` (B,), given the image's ``frames`` (B, voxels). It is the inverse of `records`."""
        unit = records["unit"][:, None]
        is_refitted = np.unpackbits(records["refitted"], axis=1, count=frames.shape[1]).view(bool)
        return cls(records["corrections"] * unit + frames * is_refitted, records["errors"] * unit, is_refitted)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What an image keeps of its data, for the standard errors and detection limits of regions.

    Attributes:
        records: (frames,) of `record_type`. They are lazy if the image is.
        widths: (z, y, x): the resolution w in voxels. The signals of two point sources at a distance d have the
            correlation exp(−d²/2w²). It is 0 along an axis that the scan does not resolve.
    """

    records: Any
    widths: tuple[float, ...]

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an image of ``shape`` (frames, z, y, x) has as many frames and voxels."""
        return (len(self.records), self.records.dtype) == (shape[0], record_type(math.prod(shape[1:])))
