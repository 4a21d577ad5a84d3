"""What the scan checks ask of the frame reader: periods to leave out, to shift back or to free of spikes."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide

#: One wild sample: where it is stored, and by how much it is too high.
SPIKE = np.dtype([("frame", int), ("period", int), ("channel", int), ("sample", int), ("excess", np.float32)])


@dataclass(frozen=True, eq=False)
class Repairs:
    """The repairs that the checks ask for: periods that are ``dropped``, their ``shifts``, and ``spikes``.

    The first two are (stored frames, periods), and a period is rolled forward by its shift in samples. ``spikes`` has
    the dtype `SPIKE`, and counts channels among those in use.
    """

    dropped: Array
    shifts: Array
    spikes: Array

    @classmethod
    def none(cls, frames: int, periods: int) -> "Repairs":
        """Return repairs that change nothing, for a scan of this size."""
        return cls(np.zeros((frames, periods), bool), np.zeros((frames, periods), np.int32), np.zeros(0, SPIKE))

    def whole_frames(self, patch_of_period: Array) -> Array:
        """Tell for each stored frame whether it keeps at least one period of every patch."""
        whole: Array = ~np.asarray(self.dropped.any(axis=1))
        for frame in np.flatnonzero(~whole & ~self.dropped.all(axis=1)):
            whole[frame] = np.bincount(patch_of_period, ~self.dropped[frame]).all()
        return whole

    def mend(self, block: Array, frames: slice, periods: slice, samples: int, bins: Array | None) -> Array:
        """Return ``block`` (frames, periods, channels, samples or ``bins``) without its spikes and shifts."""
        shifts, spikes = self.shifts[frames, periods], self.spikes
        spikes = spikes[(spikes["frame"] >= frames.start) & (spikes["frame"] < frames.stop)]
        spikes = spikes[(spikes["period"] >= periods.start) & (spikes["period"] < periods.stop)]
        if not (len(spikes) or shifts.any()):
            return block
        block = block.astype(np.result_type(block, np.float32))
        where = (spikes["frame"] - frames.start, spikes["period"] - periods.start, spikes["channel"], spikes["sample"])
        np.subtract.at(block, where, spikes["excess"])
        for shift in np.unique(shifts[shifts != 0]):
            if bins is None:
                block[shifts == shift] = np.roll(block[shifts == shift], shift, axis=-1)
            else:
                block[shifts == shift] *= np.exp(-2j * np.pi * bins * shift / samples)
        return block

    def weights(self, frames: slice, periods: slice, patch_of_period: Array) -> Array | None:
        """Return factors (frames, periods) that make a patch's mean that of its kept periods; None if all are kept."""
        kept = ~self.dropped[frames]
        if kept.all():
            return None
        counts = np.array([np.bincount(patch_of_period, row) for row in kept])
        factors = divide(np.bincount(patch_of_period), counts)[:, patch_of_period]
        return (kept * factors)[:, periods].astype(np.float32)
