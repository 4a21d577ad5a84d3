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

    def with_newest(self, newest: Image) -> Image:
        """The series so far, which ends with the one frame of ``newest`` and is otherwise described as that is."""
        frames = [frame for frame in self._frames if frame.grid == newest.grid and frame.unit == newest.unit]
        frames = [frame for frame in frames if frame.frame_times()[0] < newest.frame_times()[0]] + [newest]
        self._frames = frames if self._count % self._stride == 0 else frames[:-1]
        self._count += 1
        if len(self._frames) >= min(_MOST_FRAMES, _MOST_BYTES / newest.data.nbytes):
            self._frames, self._stride = self._frames[::2], 2 * self._stride
        times = np.array([frame.frame_times()[0] for frame in frames])
        first, *others = (
            replace(parts[-1], data=np.concatenate([part.data for part in parts]), times=times, residual=None)
            for parts in zip(*(frame.contrasts for frame in frames), strict=True)
        )
        return replace(first, others=tuple(others))
