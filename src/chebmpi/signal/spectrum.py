"""The first stage: the chosen frames as a spectrum without background, and its noise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.arrays import Array
from chebmpi.scan import Scan
from chebmpi.settings import FrameSettings, GeometrySettings, SignalSettings
from chebmpi.signal.background import Background, noise_from_frames, noise_from_unused_bins
from chebmpi.signal.frames import FrameReader
from chebmpi.signal.geometry import Geometry, imaging_geometry, sequence_difference


@dataclass(frozen=True, eq=False)
class Spectrum:
    """``values`` (patches, channels, bins): the mean over the chosen frames of rfft(u)/samples, less the background.

    ``noise`` (channels, bins) is its standard deviation and ``image_noise`` that of the frames behind one image.
    ``frames`` are the chosen stored frames, of which each run of ``average`` makes one image.
    """

    reader: FrameReader
    background: Background | None
    frames: Array
    average: int
    values: Array
    noise: Array
    image_noise: Array
    noise_source: str
    notes: tuple[str, ...]

    @property
    def geometry(self) -> Geometry:
        """Sequence, patches and the channels in use."""
        return self.reader.geometry

    @property
    def bins(self) -> Array:
        """The rising bins on the last axis."""
        return self.reader.bins

    @property
    def frequencies(self) -> Array:
        """Frequency of each bin in Hz."""
        return self.bins / self.geometry.sequence.cycle

    @property
    def background_removed(self) -> bool:
        """Whether a background was subtracted, here or before the scan was stored."""
        return self.background is not None or self.reader.scan.background_corrected

    @property
    def times(self) -> Array:
        """Mean time in seconds of the frames behind each image, from the first frame with tracer."""
        scan, image = self.reader.scan, np.arange(len(self.frames)) // self.average
        elapsed = scan.acquired[self.frames] - scan.acquired[~scan.is_background].min()
        return np.bincount(image, elapsed) / np.bincount(image) * scan.acquisition.frame_duration

    def in_band(self, settings: SignalSettings) -> "Spectrum":
        """Only the bins in the band that the drive can excite."""
        low, high = settings.min_frequency_khz * 1e3, settings.max_frequency_khz * 1e3
        scan, frequencies = self.reader.scan, self.frequencies
        keep = (frequencies >= low * (1 - 1e-9)) & (frequencies <= high * (1 + 1e-9))
        keep &= (self.bins > 0) & (2 * self.bins < scan.acquisition.samples)
        keep &= self.bins % math.gcd(*self.geometry.sequence.harmonics) == 0
        if not keep.any():
            raise scan.refusal(
                f"the band from {low / 1e3:g} to {high / 1e3:g} kHz has no usable bins; the scan has data from "
                f"{frequencies[0] / 1e3:g} to {frequencies[-1] / 1e3:g} kHz."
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

    def of_images(self, start: int, stop: int) -> Array:
        """Spectra (images, patches, channels, bins) of images ``start`` to ``stop`` − 1, read from the file."""
        frames = self.frames[start * self.average : stop * self.average]
        if self.average == 1:
            return _without_background(self.reader, self.background, frames)
        groups = np.split(frames, range(self.average, len(frames), self.average))
        return np.stack([_mean_without_background(self.reader, self.background, group)[0] for group in groups])


def _without_background(reader: FrameReader, background: Background | None, frames: Array) -> Array:
    spectra = reader.spectra(frames)
    if background:
        spectra -= background.at(reader.scan.acquired[frames])
    return spectra


def _mean_without_background(reader: FrameReader, background: Background | None, frames: Array) -> tuple[Array, float]:
    """Also returns the variance that the subtraction adds, in units of one frame's."""
    if background is None:
        return reader.mean(frames), 0.0
    weights = background.weights(reader.scan.acquired[frames]).mean(axis=0)
    with np.errstate(invalid="ignore"):
        mean = reader.mean(frames) - np.tensordot(weights, background.spectra, 1)
    return mean, float((weights**2 / background.counts).sum())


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
                f"frames {settings.frames} is empty or out of range; without background it has 0:{len(frames)}."
            )
        frames = frames[first:last]
    return frames, min(settings.average, len(frames))


def _empty_scan_reader(reader: FrameReader, empty: Scan) -> FrameReader:
    """A reader that takes from ``empty`` what ``reader`` takes from its scan."""
    scan = reader.scan
    # One scanner wrote both files, so they are compared as they stand, without corrections of sign or phase.
    as_stated = GeometrySettings(gradient=reader.geometry.sequence.gradient, drive_sign=(1, 1, 1))
    ours = replace(imaging_geometry(scan, as_stated), channels=reader.geometry.channels)
    theirs = imaging_geometry(empty, as_stated)
    difference = sequence_difference(theirs.sequence, ours.sequence)
    if empty.acquisition.channels <= max(ours.channels):
        difference = f"{empty.acquisition.channels} receive channels against {scan.acquisition.channels}"
    elif len(theirs.offsets) > 1 and not np.array_equal(theirs.offsets, ours.offsets):
        difference = "its patches have other offset fields"
    elif empty.transfer_corrected != scan.transfer_corrected:
        difference = "only one of the two is corrected for the transfer function"
    elif not difference and not np.isin(reader.bins, empty.bins).all():
        difference = "it lacks frequency bins that the scan has"
    if difference:
        raise empty.refusal(f"this empty scan does not match {scan.name}: {difference}.")
    if len(theirs.offsets) > 1:
        patches = np.zeros(len(ours.offsets), int)
        patches[ours.patch_of_period] = reader.geometry.patch_of_period
        offsets, patch_of_period = reader.geometry.offsets, patches[theirs.patch_of_period]
    else:
        offsets, patch_of_period = theirs.offsets, theirs.patch_of_period
    return replace(
        reader, scan=empty, geometry=replace(reader.geometry, offsets=offsets, patch_of_period=patch_of_period)
    )


def read_spectrum(scan: Scan, geometry: Geometry, settings: FrameSettings, empty: Scan | None = None) -> Spectrum:
    """Average the chosen frames and subtract the background, from ``empty`` if given, else from marked frames."""
    frames, average = _choose_frames(scan, settings)
    reader = FrameReader(scan, geometry, scan.bins, settings.leakage_correction)
    notes = []
    if settings.leakage_correction and scan.stored_bins is not None and not scan.leakage_corrected:
        notes.append("Leakage correction needs time-domain data, so it was not applied.")
    empty_reader, empty_frames = reader, scan.frames(background=True)
    if empty is not None:
        empty_reader, empty_frames = _empty_scan_reader(reader, empty), np.argsort(empty.acquired)
        if scan.background_corrected:
            notes.append("The scan's background is already removed, so the empty scan only gives the noise.")
    background = None
    if len(empty_frames) and settings.subtract_background and not scan.background_corrected:
        background = Background.read(empty_reader, empty_frames, as_one_block=empty is not None)
    values, added = _mean_without_background(reader, background, frames)

    mean_share, source = math.sqrt(1 / len(frames) + added), "empty frames"
    if len(empty_frames) > 1:
        frame_noise = noise_from_frames(empty_reader, empty_frames)
    elif (level := noise_from_unused_bins(reader, values)) is not None:
        frame_noise, source = level / mean_share, "unused bins"
    else:
        frame_noise, source = np.zeros(values.shape[1:]), "unknown"
    noise, image_noise = frame_noise * mean_share, frame_noise * math.sqrt(1 / average + added)
    return Spectrum(reader, background, frames, average, values, noise, image_noise, source, tuple(notes))
