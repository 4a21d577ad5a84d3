"""The first stage: the chosen frames as a spectrum without background, and its noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.scan import Scan
from chebmpi.settings import FrameSettings, SignalSettings
from chebmpi.signal.background import Background, noise_from_frames, noise_from_phases, noise_from_unused_bins
from chebmpi.signal.band import band_limits
from chebmpi.signal.cycle import Cycle
from chebmpi.signal.decoupling import Decoupling
from chebmpi.signal.drift import Drift
from chebmpi.signal.frames import FrameReader
from chebmpi.signal.geometry import Geometry
from chebmpi.signal.lines import Lines
from chebmpi.signal.recording import Recording


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The mean over the chosen frames of rfft(u)/samples, less the background: ``values`` (patches, channels, bins).

    It is in volts or ADC counts, as the scan is. ``noise`` (channels, bins) is its standard deviation, and
    ``image_noise`` that of the frames behind one image.

    ``frames`` are the chosen stored frames, of which each run of ``average`` makes one image. Where frames are left
    out, ``starts`` gives each image's first index into ``frames``. With a ``cycle``, the images are its phases instead.

    Every spectrum that it gives is corrected, in this order, by those of ``drift``, interference ``lines``,
    ``decoupling`` of the drives and ``unmixing`` (channels, channels, bins) of crosstalk that are set.
    """

    reader: FrameReader
    background: Background | None
    frames: Array
    average: int
    values: Array
    noise: Array
    image_noise: Array
    noise_source: str
    notes: Notices
    starts: Array | None = None
    lines: Lines | None = None
    decoupling: Decoupling | None = None
    unmixing: Array | None = None
    drift: Drift | None = None
    cycle: Cycle | None = None

    @property
    def geometry(self) -> Geometry:
        """The sequence, the patches and the channels in use."""
        return self.reader.geometry

    @property
    def bins(self) -> Array:
        """The rising bins on the last axis."""
        return self.reader.bins

    @property
    def frequencies(self) -> Array:
        """The frequency of each bin in Hz."""
        return self.bins / self.geometry.sequence.cycle

    @property
    def background_removed(self) -> bool:
        """Whether a background was subtracted, here or before the scan was stored."""
        return self.background is not None or self.reader.scan.background_corrected

    @property
    def usable(self) -> Array:
        """Whether each (channel, bin) is free of interference."""
        return ~self.lines.spoilt if self.lines else np.ones(self.noise.shape, bool)

    @cached_property
    def _edges(self) -> Array:
        """Where each image's frames start in ``frames``, and where the last one's end."""
        starts = np.arange(0, len(self.frames), self.average) if self.starts is None else self.starts
        return np.append(starts, len(self.frames))

    def per_image(self, values: Array) -> Array:
        """Average ``values``, one for each of ``frames``, over the frames behind each image."""
        if self.cycle:
            return np.full(self.cycle.count, values.mean())
        return np.add.reduceat(values.astype(float), self._edges[:-1]) / np.diff(self._edges)

    @property
    def times(self) -> Array:
        """The mean time in seconds of the frames behind each image, from the first frame with tracer."""
        if self.cycle:
            return self.cycle.times
        scan = self.reader.scan
        elapsed = scan.acquired[self.frames] - scan.acquired[~scan.is_background].min()
        return self.per_image(elapsed) * scan.acquisition.frame_duration

    def band_limits(self, settings: SignalSettings) -> tuple[float, float]:
        """Return the lowest and the highest frequency of the band of ``settings``, in Hz."""
        return band_limits(self.geometry, self.reader.scan.acquisition.samples, settings)

    def in_band(self, settings: SignalSettings) -> "Spectrum":
        """Return this spectrum with only the bins in the band of ``settings`` that the drive can excite."""
        (low, high), scan, frequencies = self.band_limits(settings), self.reader.scan, self.frequencies
        keep = (frequencies >= low * (1 - 1e-9)) & (frequencies <= high * (1 + 1e-9))
        keep &= (self.bins > 0) & (2 * self.bins < scan.acquisition.samples)
        keep &= self.bins % math.gcd(*self.geometry.sequence.harmonics) == 0
        if not keep.any():
            raise scan.refusal(
                f"the band from {low / 1e3:g} to {high / 1e3:g} kHz has no usable bins; the scan has data from "
                f"{frequencies[0] / 1e3:g} to {frequencies[-1] / 1e3:g} kHz. Change min_frequency_khz or "
                "max_frequency_khz."
            )
        if not np.isfinite(self.values[..., keep]).all():
            raise scan.refusal("the spectrum or its background holds non-finite values (NaN or Inf) in the band.")
        return replace(
            self,
            reader=replace(self.reader, bins=self.bins[keep]),
            background=self.background and self.background.restricted(keep),
            values=self.values[..., keep],
            noise=self.noise[:, keep],
            image_noise=self.image_noise[:, keep],
        )

    def turned(self, phases: tuple[float, ...]) -> "Spectrum":
        """Return this spectrum with ``phases`` (x, y, z), in radians, added to those of its drives."""
        return replace(self, reader=replace(self.reader, geometry=self.geometry.turned(phases)))

    def drifting(self, drift: Drift) -> "Spectrum":
        """Subtract what is known of ``drift``, and add the rest to the noise. The spectrum must be cut to its band."""
        noise, image_noise = (np.hypot(item, drift.reach) for item in (self.noise, self.image_noise))
        drifting = replace(self, noise=noise, image_noise=np.hypot(image_noise, drift.frame_reach), drift=drift)
        return replace(drifting, values=drifting._cleaned(self.values, self.reader.scan.acquired[self.frames]))

    def gated(self, cycle: Cycle) -> "Spectrum":
        """Return this spectrum with the phases of ``cycle`` as its images."""
        of_background = _background_variance(self.reader, self.background, self.frames)
        of_mean, of_image = (count / len(self.frames) + of_background for count in (1, cycle.count))
        return replace(self, cycle=cycle, image_noise=self.noise * math.sqrt(of_image / of_mean))

    def without(self, lines: Lines | None) -> "Spectrum":
        """Subtract interference ``lines``. The spectrum must be cut to its band, and still hold all of them."""
        return replace(self, values=lines.removed(self.values), lines=lines) if lines else self

    def decoupled(self, to_moment: Array) -> "Spectrum":
        """Remove any coupling of the drives. The spectrum must be cut to its band, and be without its lines.

        ``to_moment`` (channels, bins) is the inverse of its receive chain.
        """
        if not self.geometry.sequence.coupling:
            return self
        decoupling = Decoupling.of(self.geometry.sequence, self.bins, to_moment * self.usable)
        return replace(self, values=decoupling.applied(self.values), decoupling=decoupling)

    def unmixed(self, unmixing: Array) -> "Spectrum":
        """Remove the crosstalk by ``unmixing``. The spectrum must be cut to its band, and be without its lines."""
        return replace(self, values=_mixed(unmixing, self.values), unmixing=unmixing)

    def _cleaned(self, spectra: Array, acquired: Array, is_mean: bool = True) -> Array:
        """Apply all corrections to ``spectra``: the mean of the frames ``acquired`` then, or one of each frame."""
        spectra = self.drift.removed(spectra) if self.drift else spectra
        if course := self.drift and self.drift.course:
            spectra = spectra - (course.mean_at if is_mean else course.at)(acquired).astype(spectra.dtype)
        spectra = self.lines.removed(spectra) if self.lines else spectra
        spectra = self.decoupling.applied(spectra) if self.decoupling else spectra
        return spectra if self.unmixing is None else _mixed(self.unmixing, spectra)

    def of_frames(self, frames: Array) -> Array:
        """Read the corrected spectra (frames, patches, channels, bins) of single stored ``frames``."""
        spectra = _without_background(self.reader, self.background, frames)
        return self._cleaned(spectra, self.reader.scan.acquired[frames], is_mean=False)

    def mean_of(self, frames: Array, reader: FrameReader | None = None) -> Array:
        """Read the corrected mean (patches, channels, bins) of stored ``frames`` of this scan, or of ``reader``'s."""
        reader = reader or self.reader
        return self._cleaned(_mean_without_background(reader, self.background, frames), reader.scan.acquired[frames])

    @cached_property
    def _phases(self) -> Array:
        """The spectra (images, patches, channels, bins) of the cycle's images, read in one pass over the file."""
        assert self.cycle is not None
        cycle, scan, patches = self.cycle, self.reader.scan, len(self.geometry.offsets)
        groups = cycle.image_of_period * patches + self.geometry.patch_of_period
        sums, sizes = self.reader.sums(cycle.frames, groups)
        spectra = (sums / sizes[:, None, None]).reshape(cycle.count, patches, *sums.shape[1:])
        if self.background:  # Each phase recurs throughout the scan, so all have its mean background.
            spectra -= self.background.mean_at(scan.acquired[cycle.frames])
        return self._cleaned(spectra.astype(np.complex64), scan.acquired[cycle.frames])

    def of_images(self, start: int, stop: int) -> Array:
        """Read the corrected spectra (images, patches, channels, bins) of images ``start`` to ``stop`` − 1."""
        if self.cycle:
            return self._phases[start:stop]
        edges = self._edges[start : stop + 1]
        if self.average == 1:
            return self.of_frames(self.frames[edges[0] : edges[-1]])
        return np.stack([self.mean_of(group) for group in np.split(self.frames, edges)[1:-1]])

    def time_signal(self, image: int) -> tuple[Array, Array]:
        """Return times in seconds, and the raw signal (channels, samples) of the first period of an ``image``."""
        scan, frame = self.reader.scan, int(self.frames[0 if self.cycle else self._edges[image]])
        reader, samples = replace(self.reader, bins=scan.bins, repairs=None), scan.acquisition.samples
        spectrum = np.zeros((len(self.geometry.channels), scan.acquisition.bin_count), complex)
        spectrum[:, scan.bins] = reader.transform(reader.stored(slice(frame, frame + 1), slice(0, 1)))[0, 0]
        return np.arange(samples) * scan.acquisition.cycle / samples, np.fft.irfft(spectrum * samples, samples)

    def narrowed(self, frames: Array) -> "Spectrum":
        """Return the mean of only these of the chosen ``frames``. The noise of one image stays what it is."""
        if len(frames) == len(self.frames):
            return self
        values, reach = self.mean_of(frames), self.drift.reach if self.drift else 0
        before, after = (
            _background_variance(self.reader, self.background, item) + 1 / len(item) for item in (self.frames, frames)
        )
        noise = np.sqrt(np.maximum(self.noise**2 - reach**2, 0) * after / before + reach**2)
        return replace(self, frames=frames, average=len(frames), starts=None, cycle=None, values=values, noise=noise)


def _mixed(matrices: Array, spectra: Array) -> Array:
    columns = matrices.astype(spectra.dtype).swapaxes(0, 1)
    return reduce(np.add, (column * spectra[..., index, None, :] for index, column in enumerate(columns)))


def _without_background(reader: FrameReader, background: Background | None, frames: Array) -> Array:
    spectra = reader.spectra(frames)
    if background:
        spectra -= background.at(reader.scan.acquired[frames])
    return spectra


def _background_variance(reader: FrameReader, background: Background | None, frames: Array) -> float:
    """Return what subtracting the background adds to the variance of the mean of ``frames``, in one frame's."""
    if background is None:
        return 0.0
    return float((background.weights(reader.scan.acquired[frames]).mean(axis=0) ** 2 / background.counts).sum())


def _mean_without_background(reader: FrameReader, background: Background | None, frames: Array) -> Array:
    if background is None:
        return reader.mean(frames)
    with np.errstate(invalid="ignore"):
        return reader.mean(frames) - background.mean_at(reader.scan.acquired[frames])


def _choose_frames(scan: Scan, settings: FrameSettings) -> tuple[Array, int]:
    frames = scan.frames()
    if not len(frames):
        raise scan.refusal("the scan has only background frames, so there is nothing to image.")
    if settings.frames == "mean":
        return frames, len(frames)
    if settings.frames != "all":
        start, stop = settings.frames.split(":")
        first, last = int(start or 0), int(stop or len(frames))
        if not first < last <= len(frames):
            raise scan.refusal(
                f"frames {settings.frames} is empty or out of range; without its background frames the scan has "
                f"0:{len(frames)}."
            )
        frames = frames[first:last]
    return frames, min(settings.average, len(frames))


def _usable_frames(recording: Recording, settings: FrameSettings) -> tuple[Array, int, Array | None]:
    """Return the usable chosen frames, the frames per image, and where each image starts if any are missing."""
    scan = recording.reader.scan
    chosen, average = _choose_frames(scan, settings)
    kept = np.isin(chosen, recording.frames)
    if not kept.any():
        raise scan.refusal(f"the checks left out all of frames {settings.frames}. To image them, turn check_scan off.")
    starts = None if kept.all() else np.unique(np.flatnonzero(kept) // average, return_index=True)[1]
    return chosen[kept], min(average, int(kept.sum())), starts


def read_spectrum(recording: Recording, settings: FrameSettings) -> Spectrum:
    """Average the chosen frames and subtract the background."""
    frames, average, starts = _usable_frames(recording, settings)
    reader, empty_reader = (
        replace(item, leakage_correction=settings.leakage_correction)
        for item in (recording.reader, recording.empty_reader)
    )
    scan, empty_frames, notes = reader.scan, recording.empty_frames, []
    if settings.leakage_correction and scan.stored_bins is not None and not scan.leakage_corrected:
        notes.append(
            Notice("leakage-not-corrected", "note", "Leakage correction needs time-domain data, so it was not applied.")
        )
    if recording.has_empty_scan and scan.background_corrected:
        notes.append(
            Notice(
                "background-already-removed",
                "note",
                "The scan's background is already removed, so the background measurement was not subtracted again. "
                "It was used only to estimate the noise.",
            )
        )
    background = None
    if len(empty_frames) and settings.subtract_background and not scan.background_corrected:
        background = Background.read(empty_reader, empty_frames, as_one_block=recording.has_empty_scan)
    values = _mean_without_background(reader, background, frames)
    added = _background_variance(reader, background, frames)

    mean_share, source = math.sqrt(1 / len(frames) + added), "empty frames"
    if len(empty_frames) > 1:
        frame_noise = noise_from_frames(empty_reader, empty_frames)
    elif (level := noise_from_phases(reader, values)) is not None:
        frame_noise, source = level / mean_share, "the periods' phases"
    elif (level := noise_from_unused_bins(reader, values)) is not None:
        frame_noise, source = level / mean_share, "unused bins"
    else:
        frame_noise, source = np.zeros(values.shape[1:]), "unknown"
    noise, image_noise = frame_noise * mean_share, frame_noise * math.sqrt(1 / average + added)
    return Spectrum(reader, background, frames, average, values, noise, image_noise, source, tuple(notes), starts)
