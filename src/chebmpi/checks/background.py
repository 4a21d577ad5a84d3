"""Checks of the background measurement: whether it holds tracer, and whether it is as recent as the scan."""

from datetime import datetime

import numpy as np

from chebmpi.checks.bands import Bands, energy
from chebmpi.checks.wording import name_frames
from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice
from chebmpi.common.runtime import CHUNK_BYTES
from chebmpi.data.scan import Scan
from chebmpi.signal.frames import FrameReader

#: Longer backgrounds are judged in this many groups of frames.
_MOST_GROUPS = 64
#: A frame holds something if it is this many times the noise's energy away from the cleanest ones.
_ABOVE_NOISE = 4
#: Shares of the signal's amplitude: what one frame may hold, and what all may share, as dust in the bore does.
_HARMLESS = 0.05
_HARMLESS_IN_ALL = 0.2
#: On a line the feed-through drifts in the tracer's own bins, by up to this share of its size.
_DRIFT = 0.15
_CLEAR_SNR = 10
#: A background measurement from further off than this many hours is of another session.
_SESSION_HOURS = 4


def age_notes(empty: Scan, scan: Scan) -> list[Notice]:
    """A note if the background measurement ``empty`` was recorded long before or after ``scan``."""
    try:
        first, second = (datetime.fromisoformat(str(item.metadata["acquisition/startTime"])) for item in (empty, scan))
    except (KeyError, ValueError):
        return []
    hours = (second.replace(tzinfo=None) - first.replace(tzinfo=None)).total_seconds() / 3600
    if abs(hours) <= _SESSION_HOURS:
        return []
    span = f"{abs(hours):.0f} hours" if abs(hours) < 48 else f"{abs(hours) / 24:.0f} days"
    message = (
        f"This background measurement was recorded {span} {'before' if hours > 0 else 'after'} the scan. What has "
        "changed since can show as tracer, or as a fault of the scanner. If other warnings follow, record a new one."
    )
    return [Notice("background-old", "note", message)]


def _noise_energy(spectra: Array) -> float:
    """Of one of ``spectra`` (groups, values): from the closest neighbours, or with few from the median value."""
    if len(spectra) < 2:
        return float(np.median(np.abs(spectra) ** 2) / np.log(2) * spectra.size)
    steps = np.abs(np.diff(spectra, axis=0)) ** 2 / 2
    by_median = np.median(steps, axis=1).min() / np.log(2) * steps.shape[1]
    return float(by_median if len(spectra) < 4 else np.percentile(steps.sum(axis=1), 30))


def _cleanest(spectra: Array, full: Array, noise: float, is_line: bool) -> Array:
    """Which of ``spectra`` (groups, values) serve as the standard of emptiness."""
    if not is_line:
        sizes = np.linalg.norm(spectra, axis=1)
        return sizes <= np.percentile(sizes, 25, method="lower")
    # Feed-through fills the bins of a line, so the majority decides, or else the distance from the full frames.
    middle = np.median(spectra.real, axis=0) + 1j * np.median(spectra.imag, axis=0)
    agreeing = np.linalg.norm(spectra - middle, axis=1) ** 2 <= _ABOVE_NOISE * noise
    distances = np.linalg.norm(spectra - full, axis=1)
    return agreeing if agreeing.mean() > 0.6 else distances >= np.percentile(distances, 75, method="higher")


def _all_hold_tracer(bands: Bands, empty: Array, full: Array, noise: float) -> bool:
    """For spectra (patches, channels, signal bins) and the ``noise`` energy of their bins with signal."""
    deviation = np.sqrt(noise / empty[..., bands.tracer_bins].size)
    if len(bands.sequence.axes) == 1:
        # The harmonics that feed-through spares are then one fixed share of the signal.
        clear = np.abs(full - empty) > _CLEAR_SNR * deviation
        shares = empty[clear] / (full - empty)[clear]
        alike = np.abs(shares[:, None] - shares.real) < 0.1 * shares.real
        return bool(alike[:, shares.real > _HARMLESS_IN_ALL].sum(axis=0).max(initial=0) >= max(len(shares) / 2, 5))
    held, whole = energy(empty * bands.tracer_bins), energy(full * bands.tracer_bins)
    if held.sum() - noise < max(_ABOVE_NOISE * noise, _HARMLESS_IN_ALL**2 * whole.sum()):
        return False
    return bool(bands.looks_like_tracer(empty[held.argmax()], deviation, bands.tracer_bins))


def check_background(reader: FrameReader, frames: Array, full: Array) -> tuple[Array, list[Notice]]:
    """Those of the empty stored ``frames`` that may be used, and warnings.

    ``full`` (patches, channels, bins) is the spectrum of the frames with the most tracer, background included.
    """
    bands, is_line = Bands.of(reader), len(reader.geometry.sequence.axes) == 1
    groups = np.array_split(frames, max(min(len(frames), _MOST_GROUPS, int(4 * CHUNK_BYTES / full.nbytes)), 1))
    spectra = np.nan_to_num([reader.mean(group)[..., bands.signal] for group in groups], posinf=0, neginf=0)
    full = np.nan_to_num(full[..., bands.signal], posinf=0, neginf=0)
    if spectra.shape[1] < len(full):
        full = full[[energy(full - spectra[0]).argmax()]]
    flat, flat_full = spectra[..., bands.tracer_bins].reshape(len(groups), -1), full[..., bands.tracer_bins].ravel()
    noise = _noise_energy(flat)
    standard = spectra[_cleanest(flat, flat_full, noise, is_line)].mean(axis=0)
    flat_standard = standard[..., bands.tracer_bins].ravel()
    signal = np.linalg.norm(flat_full - flat_standard)
    allowed = max(np.sqrt(_ABOVE_NOISE * noise), _HARMLESS * signal, is_line * _DRIFT * np.linalg.norm(flat_standard))
    spoilt = np.linalg.norm(flat - flat_standard, axis=1) > allowed
    deviation = np.sqrt(noise / flat.shape[1])
    for index in np.flatnonzero(spoilt) if not is_line else ():
        extra = spectra[index] - standard
        # What tracer cannot make is the scanner's own drift, which the interpolation is there to follow.
        spoilt[index] = (
            bands.looks_like_tracer(extra[energy(extra).argmax()], deviation, bands.tracer_bins) is not False
        )
    notes = []
    if spoilt.any() and not spoilt.all():
        left_out = np.concatenate([group for group, bad in zip(groups, spoilt, strict=True) if bad])
        frames = frames[~np.isin(frames, left_out)]
        notes.append(
            Notice(
                "background-frames-left-out",
                "note",
                f"The background holds tracer or another signal in {name_frames(left_out)}; it was left out there.",
            )
        )
    if _all_hold_tracer(bands, standard, full, noise):
        notes.append(
            Notice(
                "tracer-in-background",
                "do not trust",
                "Every background frame seems to hold tracer, which is subtracted from the image and its amount. "
                "Give a separate background measurement, or turn subtract_background off.",
                {"subtract_background": False},
            )
        )
    return frames, notes
