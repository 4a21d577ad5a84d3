"""The images that were shown of a running scan, for its curves."""

from dataclasses import replace

import numpy as np

from chebmpi.data.image import Image

#: Frames and bytes that are kept at the most. More give finer curves, which take longer to measure and to draw.
_MOST_FRAMES, _MOST_BYTES = 512, 16e6


class History:
    """Frames that span the scan evenly, in bounded memory: when it is full, every second one goes."""

    def __init__(self) -> None:
        self._frames: list[Image] = []
        self._stride, self._count = 1, 0

    def add(self, newest: Image) -> None:
        """Add one frame. Earlier ones of another grid or unit, and those of the same time, go."""
        time, look = newest.frame_times()[0], (newest.grid, newest.unit)
        if self._frames and (self._frames[-1].grid, self._frames[-1].unit) != look:
            self._frames = []
        if self._frames and ((self._count - 1) % self._stride or self._frames[-1].frame_times()[0] >= time):
            self._frames.pop()
        elif len(self._frames) >= min(_MOST_FRAMES, _MOST_BYTES / newest.data.nbytes):
            self._frames, self._stride = self._frames[::2], 2 * self._stride
        self._frames.append(newest)
        self._count += 1

    def series(self) -> Image:
        """The frames so far, described as the newest is."""
        times = np.array([frame.frame_times()[0] for frame in self._frames])
        first, *others = (
            replace(parts[-1], data=np.concatenate([part.data for part in parts]), times=times, residual=None)
            for parts in zip(*(frame.contrasts for frame in self._frames), strict=True)
        )
        return replace(first, others=tuple(others))
