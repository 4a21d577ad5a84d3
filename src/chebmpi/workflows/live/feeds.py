"""Where the frames of a running scan come from: a file that grows, or any iterable."""

import math
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from chebmpi.common.arrays import Array, batches
from chebmpi.common.cache import FileStamp
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import CHUNK_BYTES
from chebmpi.data.scan import Scan
from chebmpi.io.hdf5.activity import REST, BeingWritten, is_marked_open, seconds_since_change, undisturbed
from chebmpi.io.mdf.reader import frames_to_come
from chebmpi.io.opening import open_scan, stamp_of

#: Seconds between looks at a file. Fewer show a frame sooner, and parse the file's header more often.
_POLL = 0.02
#: Seconds for which a file that was readable may be unreadable, as on a share that reconnects.
_PATIENCE = 3.0
#: Seconds since its last change after which a closed MDF file is over, with room for a share's clock to be off.
_LONG_AGO = 900.0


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
    #: When, by `time.monotonic`, its writer was last seen at work on frames that cannot be read yet.
    last_activity: float

    def arrivals(self, ending: threading.Event) -> Iterator[Arrival]:
        """Until the scan is complete or ``ending`` is set. An error ends it too, and says why."""


def is_complete(scan: Scan) -> bool:
    """Whether the file of ``scan`` will get no more frames."""
    return scan.source is not None and scan.planned_frames is None


def _with_plan(path: Path, scan: Scan) -> Scan:
    """A closed MDF ``scan`` with the ``planned_frames`` for which it has room, since its writer may open it again."""
    assert scan.source is not None
    count = len(scan.acquired)
    planned = frames_to_come(path, count)
    last = scan.source.read(slice(max(count - 1, 0), count), slice(0, scan.acquisition.periods), None)
    if planned is None and not last[:, -1].any():
        planned = count
    return replace(scan, planned_frames=0 if planned is None and is_marked_open(path) else planned)


def _look(path: Path) -> tuple[Scan, bool]:
    """The scan as it stands, and whether it is in an MDF file whose writer may come back."""
    if path.is_dir():
        return open_scan(path), False
    with undisturbed(path):
        scan = open_scan(path)
        may_return = scan.format.startswith("MDF") and is_complete(scan) and seconds_since_change(path) < _LONG_AGO
        return (_with_plan(path, scan) if may_return else scan), may_return


def finished_already(path: Path) -> Scan | None:
    """The scan at ``path`` if it will get no more frames."""
    with suppress(ChebMPIError, OSError):
        scan, may_return = _look(path)
        if is_complete(scan) and may_return:
            stamp = stamp_of(path)
            time.sleep(min(max(REST - seconds_since_change(path), 0), REST))
            scan, _ = _look(path)
            return scan if is_complete(scan) and stamp_of(path) == stamp else None
        return scan if is_complete(scan) else None
    return None


class GrowingFile:
    """A Bruker folder or an MDF file that a scanner is writing. It is only ever read, and never locked."""

    is_prompt = True

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise ChebMPIError(
                f"{path}: there is no such file or folder. To wait for a scan, follow its study's folder."
            )
        self.path, self.name, self.obstacle = path, str(path), ""
        self._count, self._last, self.last_activity = 0, np.zeros(0), -math.inf
        self._planned, self._had_single_writer, self._has_returned = 0, False, False
        self._stamp: FileStamp = ()
        self._changed = time.monotonic()
        #: The state of the file whose frames have all been given.
        self.given: FileStamp = ()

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

    def _new_frames(self) -> Generator[Arrival, None, bool]:
        """Take one look, and return whether the scan is over."""
        scan, may_return = _look(self.path)
        if may_return and self._had_single_writer:  # That mode holds a file open to the end of the scan.
            scan, may_return = replace(scan, planned_frames=None), False
        self._had_single_writer |= not may_return and scan.planned_frames is not None
        earlier = self._count
        yield from self._written(scan)
        # A writer that has come back once may do so again, however full its file looks.
        self._has_returned |= may_return and 0 < earlier < self._count
        self._planned = scan.planned_frames or self._planned
        is_whole = 0 < self._planned <= self._count or (is_complete(scan) and not self._has_returned)
        return is_whole and (not may_return or time.monotonic() > self._changed + REST)

    def arrivals(self, ending: threading.Event) -> Iterator[Arrival]:
        seen, readable, deadline = None, math.inf, math.inf
        while True:
            now = time.monotonic()
            if is_last_look := ending.is_set():
                deadline = min(deadline, now + REST)
            try:
                if (stamp := stamp_of(self.path)) != self._stamp:
                    self._stamp, self._changed = stamp, now
                # Some shares keep a file's time while it is open, and an MDF file may be filled without growing.
                if stamp != seen or now > readable + 1 or is_last_look:
                    is_over = yield from self._new_frames()
                    self.given = stamp
                    if is_over:
                        return
                    seen, readable = stamp, time.monotonic()
            except BeingWritten as error:  # Even the last look waits a little for a writer that is just at work.
                self.obstacle, self.last_activity, seen, readable = str(error), self._changed, None, now
                is_last_look = now > deadline
                if self._count and is_last_look:
                    raise
            except (ChebMPIError, OSError) as error:
                self.obstacle, seen = str(error), None
                if self._count and (is_last_look or time.monotonic() > readable + _PATIENCE):
                    raise
            if is_last_look:
                return
            time.sleep(_POLL)


def has_begun(path: Path) -> bool:
    """Whether the scan at ``path`` has a frame, or is being written at this moment."""
    try:
        return next(GrowingFile(path)._written(_look(path)[0]), None) is not None
    except (ChebMPIError, OSError) as error:
        return isinstance(error, BeingWritten)


class FrameStream:
    """``frames`` of the sequence and the scanner of ``header``, of which the first ``empty_frames`` hold no tracer."""

    is_prompt, obstacle, last_activity = False, "", -math.inf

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
