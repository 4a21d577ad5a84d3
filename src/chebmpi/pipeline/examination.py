"""Turning the second look at solved frames (`solvers.second_look`) into the `Evidence` of their image."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chebmpi.common.arrays import Array, along_axes, divide
from chebmpi.data.evidence import VoxelEstimates
from chebmpi.forward_models.base import Readout
from chebmpi.solvers.second_look import SecondLook, summing_blurs

#: A tracer is taken to show as another by this share at the least, since no system matrix is exact.
_LEAST_CROSSTALK = 0.03


class Solved(NamedTuple):
    """A batch of frames: ``images`` (B, *tracers, z, y, x), their ``unknowns`` c and ``data`` y, ‖Kc − y‖ and λ."""

    images: Array
    unknowns: Array
    data: Array
    misfits: Array
    lambdas: Array


def _is_peak(scores: Array) -> Array:
    """Where ``scores`` (..., z, y, x) are positive and no lower than in any adjacent voxel."""
    highest = scores
    for axis in (axis for axis in (-3, -2, -1) if scores.shape[axis] > 1):
        before = highest.swapaxes(axis, 0)
        after = before.copy("K")
        np.maximum(after[1:], before[:-1], out=after[1:])
        np.maximum(after[:-1], before[1:], out=after[:-1])
        highest = after.swapaxes(axis, 0)
    return (scores >= highest) & (scores > 0)


@dataclass(frozen=True, eq=False)
class Examiner:
    """Computes the `Evidence` of solved frames, on the image's grid.

    With several tracers, ``crosstalk`` (true tracer, seen tracer) is the share of one that appears as another.
    """

    look: SecondLook
    readout: Readout
    crosstalk: Array | None = None

    @property
    def widths(self) -> tuple[float, ...]:
        """The resolution (z, y, x) in voxels of the image; see `Evidence`."""
        readout, shape = self.readout, self.look.shape
        parts = np.array(readout.parts or 1)
        counts = (shape[-len(readout.margin) :] - 2 * np.array(readout.margin)) / parts
        widths = np.zeros(3)
        widths[np.array(readout.grid.shape) > 1] = (self.look.widths / parts)[counts > 1]
        return tuple(widths.tolist())

    def _with_foreign(self, errors: Array, images: Array) -> Array:
        """``errors`` with the crosstalk from other tracers nearby added in squares, as (B, tracers, z, y, x)."""
        if self.crosstalk is None:
            return errors
        shares = np.hypot(self.crosstalk, _LEAST_CROSSTALK) * (1 - np.eye(len(self.crosstalk)))
        nearby = along_axes(images, summing_blurs(images.shape, np.array(self.widths)))
        return np.hypot(errors, np.einsum("tb,ft...->fb...", shares.astype(np.float32), nearby))

    def __call__(self, solved: Solved) -> Array:
        """The records (B, tracers) of `Evidence`."""
        readout, unknowns = self.readout, solved.unknowns.astype(np.float32, copy=False)
        found = self.look(unknowns, solved.data, solved.misfits, solved.lambdas)

        # A voxel that was solved for in parts holds the sum of their tracer, but one source, which each part matches.
        per_part = np.float32(1 / np.prod(readout.parts))
        is_refitted = readout(found.is_refitted.astype(np.float32)) > 0
        sources, errors = readout(found.sources) * per_part, readout(found.errors) * per_part
        amounts = np.where(is_refitted, readout(found.refit), sources * _is_peak(divide(sources, errors)))
        images = solved.images.astype(np.float32, copy=False)
        maps = images, amounts, self._with_foreign(errors, images), is_refitted
        frames, *estimates = (item.reshape(-1, np.prod(readout.grid.shape)) for item in maps)
        return VoxelEstimates(*estimates).records(frames).reshape(len(unknowns), -1)
