"""Where the frames of a running scan come from: a file that grows, or any iterable."""

import math
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from chebmpi.common.arrays import Array, batches
from chebmpi.common.cache import file_stamp
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import CHUNK_BYTES
from chebmpi.data.scan import Scan
from chebmpi.io.opening import open_scan

#: Seconds between looks at a file. Fewer show a frame sooner, and parse the file's header more often.
_POLL = 0.04
#: Seconds for which a file that was readable may be unreadable, as on a share that reconnects.
_PATIENCE = 3.0


@dataclass(frozen=True, eq=False)
class Arrival:
    """Whole new ``frames`` (frames, periods, channels, samples or bins) of ``scan``, with their marks."""

    scan: Scan
    frames: Array
    is_background: Array


class Feed(Protocol):
    """``obstacle`` says why no frame has come yet, if that is known."""

    name: str
    obstacle: str
    #: Whether `arrivals` ends soon after it is told to.
    is_prompt: bool

    def arrivals(self, ending: threading.Event) -> Iterator[Arrival]:
        """Until the scan is complete or ``ending`` is set. An error ends it too, and says why."""


def is_complete(scan: Scan) -> bool:
    """Whether the file of ``scan`` will get no more frames."""
    return scan.source is not None and scan.planned_frames is None


class GrowingFile:
    """A Bruker folder or an MDF file that a scanner is writing. It is only ever read."""

    is_prompt = True

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise ChebMPIError(
                f"{path}: there is no such file or folder. To wait for a scan, follow its study's folder."
            )
        self.path, self.name, self.obstacle = path, str(path), ""
        self._count, self._last = 0, np.zeros(0)

    def _written(self, scan: Scan) -> Iterator[Arrival]:
        """What ``scan`` holds beyond the frames that were given. Zeros at its end may be room for frames to come."""
        if scan.source is None:
            raise scan.refusal("it holds no frames yet.")
        source, total, periods = scan.source, len(scan.acquired), slice(0, scan.acquisition.periods)

        def read(start: int, stop: int) -> Array:
            return source.read(slice(start, stop), periods, None)

        if self._count and not (
            total >= self._count and np.array_equal(read(self._count - 1, self._count)[0], self._last, equal_nan=True)
        ):
            raise EOFError("the file shrank, or another scan took its place")
        is_filled = is_complete(scan) or read(total - 1, total)[0, -1].any()
        start, frame_bytes = self._count, 8 * scan.acquisition.frame_samples
        for part in batches(total - start, CHUNK_BYTES / frame_bytes):
            frames = read(start + part.start, start + part.stop)
            count = len(frames) if is_filled else np.flatnonzero(frames[:, -1].any(axis=(1, 2))).max(initial=-1) + 1
            if count:
                marks = scan.is_background[self._count : self._count + count]
                self._count, self._last = self._count + count, frames[count - 1].copy()
                yield Arrival(scan, frames[:count], marks)
            if count < len(frames):
                return

    def arrivals(self, ending: threading.Event) -> Iterator[Arrival]:
        seen, readable = None, math.inf
        while True:
            is_last_look = ending.is_set()
            try:
                # Some shares keep a file's time while it is open, and an MDF file may be filled without growing.
                if (stamp := file_stamp(self.path)) != seen or time.monotonic() > readable + 1 or is_last_look:
                    scan = open_scan(self.path)
                    yield from self._written(scan)
                    seen, readable = stamp, time.monotonic()
                    if is_complete(scan) or 0 < (scan.planned_frames or 0) <= self._count:
                        return
            except (ChebMPIError, OSError) as error:
                self.obstacle, seen = str(error), None
                if self._count and (is_last_look or time.monotonic() > readable + _PATIENCE):
                    raise
            if is_last_look:
                return
            ending.wait(_POLL)


class FrameStream:
    """``frames`` of the sequence and the scanner of ``header``, of which the first ``empty_frames`` hold no tracer."""

    is_prompt, obstacle = False, ""

    def __init__(self, header: Scan, frames: Iterable[Any], empty_frames: int) -> None:
        self._header = replace(header, path=None, calibration=None, planned_frames=None)
        self.name, self._frames, self._empty_frames = self._header.name, frames, empty_frames

    def _checked(self, frame: Any) -> Array:
        header, values = self._header, np.asarray(frame)
        is_spectrum, acquisition = header.stored_bins is not None, header.acquisition
        shape = (acquisition.periods, acquisition.channels, len(header.bins) if is_spectrum else acquisition.samples)
        if values.shape not in (shape, shape[shape[0] == 1 :]) or values.dtype.kind not in (
            "c" if is_spectrum else "iuf"
        ):
            kind = "complex bins" if is_spectrum else "samples"
            raise ChebMPIError(
                f"a frame is {values.dtype} of the shape {values.shape}, not {shape} for periods, channels and {kind}"
            )
        return values.reshape(1, *shape)

    def arrivals(self, ending: threading.Event) -> Iterator[Arrival]:
        for index, frame in enumerate(self._frames):
            yield Arrival(self._header, self._checked(frame), np.array([index < self._empty_frames]))
            if ending.is_set():
                return


def replayed(scan: Scan) -> FrameStream:
    """The frames of a finished ``scan`` up to its last with tracer, each at the time when its scanner gave it."""
    assert scan.source is not None
    source, periods, order = scan.source, slice(0, scan.acquisition.periods), np.argsort(scan.acquired)
    full = np.flatnonzero(~scan.is_background[order])

    def frames() -> Iterator[Array]:
        start = time.monotonic()
        for count, frame in enumerate(order[: full[-1] + 1], start=1):
            time.sleep(max(start + count * scan.acquisition.frame_duration - time.monotonic(), 0))
            yield source.read(slice(frame, frame + 1), periods, None)[0]

    return FrameStream(scan, frames(), int(full[0]))
