"""What the data behind an image say about each voxel, which is all that the errors of its regions need."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array, divide

_LARGEST_HALF = float(np.finfo(np.float16).max)
#: Relative change of a frame that rounding cannot cause, as when a viewer scales it to another unit and back.
_CHANGED = 1e-4
#: Its multiples by squares, less their whole parts, look random and are the same in every release.
_GOLDEN = (math.sqrt(5) - 1) / 2


def record_type(voxels: int) -> np.dtype[Any]:
    """One frame's evidence. A series stores one for every frame, so maps are in half precision, and in ``unit``."""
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
    """Maps (B, voxels) of some frames, in the unit of their image.

    Where a voxel ``is_refitted``, ``amounts`` holds its tracer. Elsewhere it holds the point source that best explains
    what is left of the data, at the peaks of that match, and is 0 between them. ``errors`` is the standard error of a
    point source in each voxel.
    """

    amounts: Array
    errors: Array
    is_refitted: Array

    def records(self, frames: Array) -> Array:
        """As (B,) of `record_type`, for the image's ``frames`` (B, voxels)."""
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
        """The reverse of `records`."""
        unit = records["unit"][:, None]
        is_refitted = np.unpackbits(records["refitted"], axis=1, count=frames.shape[1]).view(bool)
        return cls(records["corrections"] * unit + frames * is_refitted, records["errors"] * unit, is_refitted)


@dataclass(frozen=True, eq=False)
class Evidence:
    """``records`` (frames,) of `record_type`, which are lazy if the image is.

    ``widths`` (z, y, x) is the distance in voxels over which the signals of two point sources stay alike: their
    correlation falls as exp(−d²/2w²). It is 0 along an axis that the scan does not resolve.
    """

    records: Any
    widths: tuple[float, ...]

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an image of ``shape`` (frames, z, y, x) has as many frames and voxels."""
        return (len(self.records), self.records.dtype) == (shape[0], record_type(math.prod(shape[1:])))
