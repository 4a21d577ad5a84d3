"""Maps of a series over time."""

import math

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.image import ARBITRARY_UNIT, Image, derived_map
from chebmpi.data.units import IRON_UNIT, unit_factor, why_no_amount
from chebmpi.methods import method_named
from chebmpi.settings import Settings

#: A voxel has a time to peak if its peak reaches this share of the highest; in weaker ones the noise would set it.
_TIMED_SHARE = 0.15
#: The MDF datasets whose product is the duration of one recorded frame.
_FRAME_FACTORS = ("acquisition/drivefield/cycle", "acquisition/numAverages", "acquisition/numPeriodsPerFrame")


def curve_method_warnings(settings: Settings | None) -> Notices:
    """A warning if the method in ``settings`` is not quantitative, so that its time curves may mislead."""
    if settings is None or method_named(settings.method).quantitative:
        return ()
    message = (
        f"The curves of {settings.method} need not follow the amount of tracer: they can dip below zero, and their "
        "times and ratios may be off. For curves, use chebfit."
    )
    return (Notice("curves-not-quantitative", "warning", message, {"method": "chebfit"}),)


def frame_durations(image: Image) -> Array:
    """(frames,): the seconds that each frame of a series stands for. The area under a curve is Σ value × duration.

    A frame is a mean over its time and not a sample, so the first and the last count in full, and averaging frames
    keeps the area. Frames on either side of a gap share it.
    """
    steps = np.diff(image.frame_times())
    if not len(steps):
        return np.zeros(1)
    durations = (np.append(steps[0], steps) + np.append(steps, steps[-1])) / 2
    full = _averaged_seconds(image)
    # The last image averages the frames that were left over, so its middle comes early by half of what it lacks.
    if full / 2 < steps[-1] < full:
        durations[-1] = 2 * steps[-1] - full
        durations[-2] = (full + (steps[-2] if len(steps) > 1 else full)) / 2
    return durations


def _averaged_seconds(image: Image) -> float:
    """How long the frames last that were averaged into each image, or 0 if the image does not say."""
    if image.settings is None or image.settings.gate:
        return 0.0
    return image.settings.average * math.prod(float(image.metadata.get(name, 0)) for name in _FRAME_FACTORS)


class TimeMaps:
    """Gathers each voxel's time to peak and the area under its curve, block by block."""

    def __init__(self, image: Image) -> None:
        self._image, self._times, size = image, image.frame_times(), math.prod(image.grid.shape)
        self._durations = frame_durations(image)
        self._peak, self._time, self._area = np.full(size, -np.inf), np.zeros(size), np.zeros(size)

    def add(self, span: slice, values: Array) -> None:
        """Take in the frames ``values`` (B, voxels), which are the slice ``span`` of the series."""
        peaks = values.max(axis=0)
        rises = peaks > self._peak
        self._peak[rises], self._time[rises] = peaks[rises], self._times[span][values[:, rises].argmax(axis=0)]
        self._area += self._durations[span].astype(values.dtype) @ values

    def images(self) -> tuple[Image | None, Image | None]:
        """The maps of the time to peak in seconds and of the area under the curve; None for a single frame."""
        image = self._image
        if len(self._times) == 1:
            return None, None

        timed = np.where(self._peak >= _TIMED_SHARE * self._peak.max(), self._time, np.nan)
        if why_no_amount(image):
            return derived_map(image, timed, "s"), derived_map(image, self._area, ARBITRARY_UNIT)
        return derived_map(image, timed, "s"), derived_map(
            image, self._area * unit_factor(image, IRON_UNIT), "µg s per voxel"
        )
