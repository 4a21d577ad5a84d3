"""The image of the newest frame of a running scan.

Chain, tracer and weights come from the latest frames, in a thread of their own, and anew whenever the signal has
doubled. Until they are ready the last ones serve, so images keep coming. The first images do not wait for the estimate
of the tracer.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.checks.strength import tracer_bins
from chebmpi.common.arrays import Array, runs
from chebmpi.common.cache import StageCache
from chebmpi.common.errors import Cancelled, ChebMPIError
from chebmpi.common.notices import Notice, Notices, has_code
from chebmpi.common.runtime import Progress, monitor
from chebmpi.data.image import Image
from chebmpi.data.scan import MemorySource, Scan
from chebmpi.pipeline.pipeline import Pipeline, reconstructor_of, sharing_models
from chebmpi.pipeline.series import Reconstructor
from chebmpi.settings import Settings
from chebmpi.workflows.time_maps import curve_method_warnings

#: Calibration takes this many of the latest frames, and of the empty ones, within a budget of stored samples. More
#: give a quieter chain, and take longer to read and to check.
_LATEST, _SAMPLES = 64, 3e6
#: Calibrating again pays once the signal's amplitude has grown by this factor.
_GROWTH = 2
#: Seconds between attempts while there is no tracer. Weak tracer shows only in the mean of many frames.
_RETRY = 3.0
#: The future of the background is unknown, so it may move by this share of itself.
_DRIFT = 0.2

_WAITING = Notice("awaiting-tracer", "note", "There is no tracer yet. Calibration follows when its signal arrives.")
_WAITING_WITH_CHAIN = Notice(
    "awaiting-tracer", "note", "There is no tracer yet, so the saved chain, profile or calibration serves as it is."
)
_ARRIVED = Notice("tracer-arrived", "note", "The tracer's signal has arrived, and the chain was calibrated on it.")


def _excerpt(scan: Scan, frames: Array) -> Scan:
    """These rising stored ``frames`` of ``scan``, in memory."""
    assert scan.source is not None
    periods = slice(0, scan.acquisition.periods)
    blocks = [scan.source.read(slice(frames[run][0], frames[run][-1] + 1), periods, None) for run in runs(frames)]
    source = MemorySource(np.concatenate(blocks))
    return replace(scan, source=source, is_background=scan.is_background[frames], acquired=scan.acquired[frames])


@dataclass(frozen=True, eq=False)
class _Prepared:
    """A ``reconstructor`` with the ``template`` of its images, from frames whose strongest had this ``level``."""

    reconstructor: Reconstructor
    template: Image
    level: float
    has_tracer: bool

    @classmethod
    def of(cls, scan: Scan, settings: Settings, models: StageCache) -> "_Prepared":
        affordable = _SAMPLES / scan.acquisition.frame_samples
        count = int(np.clip(affordable, 1, _LATEST))
        chosen = np.sort(np.concatenate([scan.frames(background=True)[-count:], scan.frames()[-count:]]))
        pipeline = sharing_models(Pipeline(_excerpt(scan, chosen)), models)
        template, reconstructor = pipeline.image(settings), reconstructor_of(pipeline, settings)
        band = reconstructor.spectrum
        level = max(_level(reconstructor, spectra) for spectra in band.of_images(0, len(band.times)))
        return cls(reconstructor, template, level, not has_code(template.warnings, "no-tracer"))

    def spectra(self, scan: Scan, frames: Array) -> Array:
        """The clean mean (patches, channels, bins) of the stored ``frames`` of ``scan``."""
        band = self.reconstructor.spectrum
        return band.mean_of(frames, replace(band.reader, scan=scan, repairs=None))

    def image(self, spectra: Array, seconds: float, notes: Notices) -> Image:
        """One frame."""
        values, residuals, _ = self.reconstructor.apply(spectra[None].astype(np.complex64))
        first, *others = (
            replace(
                contrast,
                data=data,
                residual=residuals,
                times=np.array([seconds]),
                notes=(contrast.notes if self.has_tracer else ()) + notes,
            )
            for contrast, data in zip(
                self.template.contrasts, values.reshape(-1, 1, *self.template.grid.shape), strict=True
            )
        )
        return replace(first, others=tuple(others))


def _level(reconstructor: Reconstructor, spectra: Array) -> float:
    return float(np.linalg.norm(spectra[..., tracer_bins(reconstructor.spectrum)[0]]))


class Preview:
    """``on_note`` hears, in the thread that calls `image`, of what the preview waits for."""

    def __init__(self, settings: Settings, on_note: Callable[[Notice], object]) -> None:
        drift = _DRIFT if settings.background_drift == "auto" else settings.background_drift
        self._settings = settings.replace(frames="all", gate=0, background_drift=drift)
        self._has_chain = bool(settings.transfer_function or settings.sample_response or settings.calibration)
        self._on_note, self._models = on_note, StageCache()
        self._prepared: _Prepared | None = None
        self._status: Notice | None = None
        self._told: Notice | None = None
        self._worker: threading.Thread | None = None
        self._attempted, self._is_closed, self._lacks_estimate = -math.inf, False, False

    def _prepare(self, scan: Scan) -> None:
        def unless_closed(_: Progress) -> None:
            if self._is_closed:
                raise Cancelled

        is_first = not (self._prepared and self._prepared.has_tracer)
        settings = self._settings.replace(estimate_tracer=False) if is_first else self._settings
        try:
            with monitor(unless_closed):
                prepared = _Prepared.of(scan, settings, self._models)
        except ChebMPIError as error:  # Later frames may mend it, and the recording goes on either way.
            self._status = Notice("no-preview", "warning", f"The frames are kept, but give no image yet: {error}")
        except Cancelled:
            pass
        else:
            self._prepared, self._lacks_estimate = prepared, is_first and self._settings.wants_estimate
            waiting = _WAITING_WITH_CHAIN if self._has_chain else _WAITING
            self._status = (self._status and _ARRIVED) if prepared.has_tracer else waiting
        self._attempted = time.monotonic()

    def _renew(self, scan: Scan, is_urgent: bool) -> None:
        is_lacking = self._prepared is None or not self._prepared.has_tracer
        is_due = time.monotonic() > self._attempted + _RETRY and (is_lacking or is_urgent)
        has_failed = self._status is not None and self._status.code == "no-preview"
        if (is_due or (is_urgent and not has_failed)) and not (self._worker and self._worker.is_alive()):
            self._worker = threading.Thread(target=self._prepare, args=(scan,), name="calibration", daemon=True)
            self._worker.start()

    @property
    def version(self) -> object:
        """It changes when the same frames would give another image."""
        return self._prepared, self._status

    def image(self, scan: Scan) -> Image | None:
        """Of the last frames with tracer in ``scan``, as many as are averaged; None while it cannot be made."""
        if (status := self._status) and status != self._told:
            self._on_note(status)
            self._told = status
        frames, prepared = np.flatnonzero(~scan.is_background), self._prepared
        if not len(frames):
            return None
        newest = frames[-self._settings.average :]
        try:
            spectra = prepared.spectra(scan, newest) if prepared else None
        except ChebMPIError:  # Such as a frame of NaN, which the finished series leaves out with a note.
            return None
        if prepared is None or spectra is None or not np.isfinite(spectra).all():
            self._renew(scan, is_urgent=False)
            return None
        has_grown = _level(prepared.reconstructor, spectra) > _GROWTH * prepared.level
        self._renew(scan, is_urgent=has_grown or (prepared.has_tracer and self._lacks_estimate))
        if not (prepared.has_tracer or self._has_chain):
            return None
        seconds = float(newest.mean() - frames[0]) * scan.acquisition.frame_duration
        notes = () if prepared.has_tracer else (_WAITING_WITH_CHAIN,)
        return prepared.image(spectra, seconds, notes + curve_method_warnings(prepared.template.settings))

    def close(self) -> None:
        """Stop any calibration."""
        self._is_closed = True
        if self._worker:
            self._worker.join()
