"""Keeping every frame of a running scan, whatever becomes of its source."""

import tempfile
import threading
import time
import weakref
from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.disk_cache import cache_folder
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.scan import Scan
from chebmpi.io.layouts import read_frames
from chebmpi.workflows.live.feeds import Arrival, Feed, is_complete

#: What a reader says of a file that is not finished, and is no longer true of its whole frames.
_OF_UNFINISHED_FILES = ("stopped-early", "file-unclosed")
#: Seconds to wait for an iterable's frame that is on its way when the recording ends.
_LAST_FRAME = 0.5


class Spool:
    """A `FrameSource` in a temporary file that has no name, so that not even a crash leaves it behind."""

    def __init__(self, first: Array) -> None:
        self._shape, self._lock = first.shape[1:], threading.Lock()
        self._dtype = first.dtype if first.dtype.kind in "iu" else np.dtype("c8" if first.dtype.kind == "c" else "f4")
        try:  # The system's own temporary folder often lies in memory.
            cache_folder().mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(buffering=0, dir=cache_folder())  # noqa: SIM115
        except OSError:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, frames: Array) -> None:
        """Add ``frames`` (frames, periods, channels, samples or bins)."""
        if frames.shape[1:] != self._shape or not np.can_cast(
            frames.dtype, self._dtype, "safe" if self._dtype.kind in "iu" else "same_kind"
        ):
            raise ChebMPIError(
                f"the frames changed from {self._dtype} {self._shape} to {frames.dtype} {frames.shape[1:]}"
            )
        with self._lock:
            self._file.seek(0, 2)
            # Unbuffered, since on a full disk what is left in a buffer would make every later read fail.
            rest = np.ascontiguousarray(frames, self._dtype).reshape(-1).view(np.uint8).data
            while len(rest):
                rest = rest[self._file.write(rest) :]

    def read(self, frames: slice, periods: slice, columns: Array | None) -> Array:
        with self._lock:
            block = read_frames(self._file, self._dtype, (frames.stop, *self._shape), frames, periods)
        return block if columns is None else block[..., columns]


class Recorder:
    """Copies what ``feed`` gives to a `Spool`, in a thread of its own. ``last_arrival`` is by `time.monotonic`."""

    def __init__(self, feed: Feed) -> None:
        self.feed, self.last_arrival = feed, time.monotonic()
        self._header: Scan | None = None
        self._spool: Spool | None = None
        self._marks = bytearray()
        self._failure = ""
        self._ending, self._news, self._lock = threading.Event(), threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._record, name="recorder", daemon=True)
        self._thread.start()

    @property
    def count(self) -> int:
        """Frames so far."""
        return len(self._marks)

    @property
    def header(self) -> Scan | None:
        """What the source states of the scan, once a frame has come."""
        return self._header

    @property
    def is_running(self) -> bool:
        """Whether more frames may come."""
        return self._thread.is_alive()

    def _keep(self, arrival: Arrival) -> None:
        self._spool = self._spool or Spool(arrival.frames)
        self._spool.append(arrival.frames)
        with self._lock:
            self._header, self.last_arrival = arrival.scan, time.monotonic()
            self._marks += arrival.is_background.astype(bool).tobytes()
        self._news.set()

    def _record(self) -> None:
        try:
            for arrival in self.feed.arrivals(self._ending):
                self._keep(arrival)
        except Exception as error:  # An iterable is the user's code. What came before its fault must not be lost.
            self._failure = str(error) if isinstance(error, ChebMPIError | EOFError) else repr(error)
        self._news.set()

    def wait(self, seconds: float) -> None:
        """Until a frame has come since the last call, the feed has ended, or for so long."""
        self._news.wait(seconds)
        self._news.clear()

    def scan(self) -> Scan | None:
        """All frames so far, or None before the first."""
        with self._lock:
            header, marks = self._header, np.frombuffer(bytes(self._marks), bool)
        if header is None:
            return None
        notes = tuple(note for note in header.notes if is_complete(header) or note.code not in _OF_UNFINISHED_FILES)
        acquired = header.acquired if len(header.acquired) == len(marks) and header.path else np.arange(len(marks))
        return replace(header, source=self._spool, is_background=marks, acquired=acquired, notes=notes, stamp=())

    def end(self) -> None:
        """Take what is there by now, and then no more."""
        self._ending.set()
        self._thread.join(None if self.feed.is_prompt else _LAST_FRAME)

    def finished_scan(self, reason: str) -> Scan:
        """After `end`: the scan, with a note if it ended for this ``reason`` before it was complete."""
        scan, failure = self.scan(), self._failure.rstrip(".")
        if scan is None:
            raise ChebMPIError(f"{self.feed.name}: no frame came. {failure or self.feed.obstacle}".strip())
        count, planned = len(scan.acquired), scan.planned_frames
        kept = f"{count} of {planned} frames" if planned else f"{count} frames"
        notes: Notices = ()
        if failure:
            notes = (Notice("source-lost", "warning", f"The scan broke off after {kept}, which were kept: {failure}."),)
        elif reason and (count < planned if planned else scan.path is None):
            notes = (Notice("stopped-early", "note", f"The series has {kept}, since {reason}."),)
        return replace(scan, notes=scan.notes + notes, planned_frames=None)
