"""Following a scan to its end.

Every frame is kept, and only the newest is shown. The series is made once the scan has ended, from all its frames and
with all checks, so it is the series of the finished scan.
"""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, issue
from chebmpi.common.runtime import memory_limit, report
from chebmpi.common.threads import one_blas_thread
from chebmpi.data.image import Image
from chebmpi.data.scan import Scan
from chebmpi.io.files import PathLike, as_path
from chebmpi.io.opening import open_scan, stamp_of
from chebmpi.io.toml.settings import anchored
from chebmpi.pipeline.choice import FITTING_METHOD, for_measuring
from chebmpi.pipeline.pipeline import Pipeline
from chebmpi.settings import Settings
from chebmpi.workflows.live.feeds import Feed, FrameStream, GrowingFile, finished_already
from chebmpi.workflows.live.preview import Preview
from chebmpi.workflows.live.recorder import Recorder

#: Seconds without a new frame that end a scan: before its first, and after it. A slow scan gets a few frames' time.
IDLE_AT_START, IDLE, _IDLE_FRAMES = 60.0, 10.0, 5
#: The least seconds from one image to the next. Fewer look smoother, and leave less time for the rest.
_BETWEEN_IMAGES = 0.04
DEMO_SETTINGS = Settings(method=FITTING_METHOD)


def _ignore(_: object) -> None:
    pass


@dataclass(frozen=True, eq=False)
class Watcher:
    """Who follows a scan: what they are told, and when they stop. ``idle_s`` is None for the default."""

    on_image: Callable[[Image], object] | None = None
    on_note: Callable[[Notice], object] = _ignore
    stop: threading.Event = field(default_factory=threading.Event)
    idle_s: float | None = None

    def patience(self, header: Scan | None) -> float:
        """Seconds without a new frame after which the scan of ``header`` is over."""
        if self.idle_s is not None:
            return self.idle_s
        return max(IDLE, _IDLE_FRAMES * header.acquisition.frame_duration) if header else IDLE_AT_START


def _watch(recorder: Recorder, preview: Preview, watcher: Watcher) -> str:
    """Show images until the scan ends, and say why it did unless its feed has."""
    shown = None
    while not watcher.stop.is_set():
        started, is_running, header = time.monotonic(), recorder.is_running, recorder.header
        report("Following", recorder.count, (header and header.planned_frames) or 0)
        state = (recorder.count, preview.version)
        if watcher.on_image and (scan := recorder.scan()) and state != shown:
            shown = state
            if image := preview.image(scan):
                watcher.on_image(image)
        if not is_running:
            return ""
        if started - max(recorder.last_arrival, recorder.feed.last_activity) > (patience := watcher.patience(header)):
            return f"no frame came for {patience:.3g} s"
        watcher.stop.wait(started + _BETWEEN_IMAGES - time.monotonic())
        recorder.wait(_BETWEEN_IMAGES)
    return "it was stopped"


def record(feed: Feed, settings: Settings, watcher: Watcher) -> Scan:
    """All frames of ``feed``, once it has ended."""
    recorder, preview = Recorder(feed), Preview(anchored(settings, Path.cwd()), watcher.on_note)
    try:
        with memory_limit(settings.memory_limit_gb), one_blas_thread():
            reason = _watch(recorder, preview, watcher)
    except KeyboardInterrupt:
        reason = "it was stopped"
    finally:
        recorder.end()
        preview.close()
    return recorder.finished_scan(reason)


def record_file(path: Path, settings: Settings, watcher: Watcher) -> Scan:
    """The scan at ``path`` once it has ended. One that is complete already is not copied."""
    if finished := finished_already(path):
        return finished
    scan = record(feed := GrowingFile(path), settings, watcher)
    # Only a copy of the whole file counts as that file, so that an image of less is made again.
    return replace(scan, stamp=feed.given) if feed.given == stamp_of(path) else scan


def series_settings(settings: Settings) -> Settings:
    """Whoever follows a scan wants its course, not its mean."""
    return settings.replace(frames="all") if settings.frames == "mean" and not settings.gate else settings


def finished_series(scan: Scan, settings: Settings) -> Image:
    """The image of a scan that was followed. If its frames or its gating cannot be had, all frames are given."""
    pipeline, wanted = Pipeline(scan), series_settings(settings)
    try:
        return pipeline.image(wanted)
    except ChebMPIError as error:
        if wanted == (plain := wanted.replace(frames="all", gate=0)):
            raise
        note = Notice(
            "all-frames-instead", "warning", f"These are all frames, since what was asked was refused: {error}"
        )
        return Pipeline(replace(scan, notes=(*scan.notes, note))).image(plain)


def follow(
    scan: Scan | PathLike,
    settings: Settings | None = None,
    *,
    source: Iterable[Any] | None = None,
    empty_frames: int = 0,
    on_image: Callable[[Image], object] | None = None,
    stop: threading.Event | None = None,
    idle_s: float | None = None,
    **changes: Any,
) -> Image:
    """Reconstruct a scan while it is being recorded, and return its whole series when it has ended.

    The scan ends at its planned number of frames or with ``source``, on ``stop`` or Ctrl-C, or after ``idle_s``. Unless
    the keyword ``method`` is given, chebfit replaces the default method, so that the images give amounts.

    Args:
        scan: A Bruker folder or an MDF file that is being written. With ``source``, it only states the sequence, the
            unit and the transfer function.
        settings: As for `reconstruct`, except that the default is one image for each frame.
        source: An iterable of frames, each (channels, samples) or (periods, channels, samples), such as a generator
            that reads your digitiser.
        empty_frames: How many of the first frames of ``source`` are background measurements.
        on_image: Called with the image of the newest frame. Frames that arrive meanwhile are kept, but not shown.
        stop: Set this event from another thread to end the scan.
        idle_s: The seconds without a new frame that end the scan. The default is 60 before the first frame, and then 10
            or the time of five frames, whichever is longer.
        **changes: Single settings, which override those in ``settings``.

    Returns:
        The lazy series of all frames, made with all checks, as `reconstruct` would from the finished scan.

    Raises:
        ChebMPIError: For a bad setting, a frame of the wrong shape, or a scan that cannot be imaged.

    Examples:
        Simulated frames stand in for a scanner:

        >>> import chebmpi
        >>> scan = chebmpi.simulate("dot", noise=0.02, frame_count=6, background_count=2)
        >>> frames = scan.source.read(slice(0, 8), slice(0, 1), None)
        >>> series = chebmpi.follow(scan, source=iter(frames), empty_frames=2)
        >>> series.data.shape, series.unit
        ((6, 1, 21, 21), 'A m²')
    """
    settings = for_measuring((settings or Settings()).replace(**changes), "method" in changes)
    watcher = Watcher(on_image, lambda note: issue([note]), stop or threading.Event(), idle_s)
    if source is not None:
        header = scan if isinstance(scan, Scan) else open_scan(scan)
        recorded = record(FrameStream(header, source, empty_frames), settings, watcher)
    elif empty_frames:
        raise ChebMPIError("empty_frames goes with source. A file marks its own, or takes the setting background.")
    else:
        path = scan.path if isinstance(scan, Scan) else as_path(scan)
        if path is None:
            raise ChebMPIError("This scan has no file that could grow. Give its frames as source.")
        recorded = record_file(path, settings, watcher)
    image = finished_series(recorded, settings)
    issue(image.warnings)
    return image
