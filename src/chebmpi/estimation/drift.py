"""How far the background may have moved, from the empty frames and from the scan itself. No model is needed.

- The ways in which the empty frames differ beyond their noise are fitted to each frame, and subtracted.
- Feed-through lies in the harmonics of each drive, and tracer in the mixed bins too. Tracer's share of a harmonic
  therefore follows the mixed bins over time, and keeps one phase. What else changes there is background. Where
  the tracer changes faster than that, the background's course is known, and is subtracted.

What stays uncertain is added to each bin's noise, so a fit leans on the other bins, and a steady scan is unchanged.
"""

from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notice, Notices
from chebmpi.physics.orders import lowest_orders
from chebmpi.signal.background import Background
from chebmpi.signal.drift import Drift
from chebmpi.signal.frames import FrameReader
from chebmpi.signal.recording import Recording
from chebmpi.signal.spectrum import Spectrum

#: The scan is sampled in this many pieces, within a budget of stored samples. More find shorter and weaker drift, and
#: take longer. With fewer than the least, change cannot be told from scatter.
_PIECES, _LEAST_PIECES, _SAMPLES = 48, 6, 6e6
#: A change counts from this many times its scatter, which noise alone reaches once in ten million.
_CLEAR = 4
#: A singular value counts from this many times the largest that noise gives.
_ABOVE_NOISE = 1.3
#: Relaxation and crosstalk turn up to this share of moving tracer's signal out of its phase.
_TRACER_OUT_OF_PHASE = 0.15
#: During the scan, a pattern may be this many times as large as in the empty frames.
_GROWTH = 3
#: A drift's steps are not independent, so its course may be off by this many standard errors. More leans less on it.
_STANDARD_ERRORS, _ROUNDS = 2, 6
#: Drift is reported from this share of the strongest signal on. Below it, it would not show in an image.
_NOTABLE = 0.1


def _pieces(reader: FrameReader, frames: Array) -> Array:
    """Return runs of consecutive ``frames``, spread from the first to the last, as (pieces, frames each)."""
    acquisition = reader.scan.acquisition
    affordable = int(_SAMPLES / acquisition.frame_samples)
    count = min(len(frames), _PIECES, max(affordable, 2 * _LEAST_PIECES))
    length = max(min(len(frames), affordable) // max(count, 1), 1)
    return frames[np.linspace(0, len(frames) - length, count, dtype=int)[:, None] + np.arange(length)]


def _sampled(band: Spectrum, reader: FrameReader, frames: Array) -> Array:
    """Read the strongest patch's mean spectra (pieces, channels, bins), less background; none if frames are few."""
    pieces = _pieces(reader, frames)
    if len(pieces) < _LEAST_PIECES:
        return np.zeros((0, *band.noise.shape), complex)
    spectra = np.stack([band.mean_of(piece, reader) for piece in pieces])
    patch = min(int(np.linalg.norm(band.values, axis=(1, 2)).argmax()), spectra.shape[1] - 1)
    return np.nan_to_num(spectra[:, patch], posinf=0, neginf=0)


def _scatter(course: Array) -> Array:
    """Estimate the RMS noise (...) of a complex ``course`` (pieces, ...) from its median second difference.

    Slopes and a few steps do not change the estimate.
    """
    return np.median(np.abs(np.diff(course, 2, axis=0)), axis=0) / np.sqrt(6 * np.log(2))


def _courses(spectra: Array, noise: Array) -> Array:
    """Return orthonormal time courses (pieces, n) that span ``spectra`` (pieces, values) beyond their ``noise``."""
    whitened = spectra / (noise + 1e-6 * np.abs(spectra).max() + 1e-300)
    parts = np.hstack([whitened.real, whitened.imag])
    squares, vectors = np.linalg.eigh(parts @ parts.T)
    of_noise = np.sqrt(np.array(parts.shape) / 2).sum()
    count = min(np.count_nonzero(squares > (_ABOVE_NOISE * of_noise) ** 2), len(parts) // 2)
    return vectors[:, ::-1][:, :count]


def _patterns(empty: Array, noise: Array) -> Array:
    """Return the spectra (n, channels, bins) along which the ``empty`` pieces vary, at one standard deviation."""
    if not len(empty):
        return empty
    # Each bin's own scatter is rough, so it counts only where it is more than the scan's noise allows for.
    scatter = _scatter(empty)
    level = np.maximum(noise * np.median(divide(scatter, noise)), scatter / 2)
    courses = _courses(empty.reshape(len(empty), -1), level.ravel())
    return np.tensordot(courses.T, empty, 1) / np.sqrt(len(empty))


def _fitted(patterns: Array, pieces: Array, noise: Array) -> Drift:
    """Build the linear estimator of the amounts a of the drift ``patterns`` P in a spectrum U.

        â = (2·Re(P̄ V⁻¹ Pᵀ) + 1)⁻¹·2·Re(P̄ V⁻¹ U)

    This is the mean under a prior of unit variance, after P has grown by `_GROWTH`. The diagonal V is the power of all
    else in each bin, as the ``pieces`` and the ``noise`` show it.
    """
    drift = Drift(np.zeros(noise.shape), patterns[:0], patterns[:0])
    flat = _GROWTH * patterns.reshape(len(patterns), noise.size)
    for _ in range(3 if len(patterns) else 0):  # Each round knows better what of a bin is tracer.
        rest = np.mean(np.abs(drift.removed(pieces)) ** 2, axis=0) + noise**2 + drift.reach**2
        weighted = divide(2 * flat.conj(), rest.ravel())
        covariance = np.linalg.inv((weighted @ flat.T).real + np.eye(len(flat)))
        reach = np.sqrt(np.einsum("ik,ij,jk->k", flat.conj(), covariance, flat).real).reshape(noise.shape)
        drift = Drift(reach, _GROWTH * patterns, (covariance @ weighted).reshape(patterns.shape))
    return drift


def _tracer_courses(pieces: Array, noise: Array, harmonics: Array) -> Array:
    """Return orthonormal time courses (pieces, n) that span the tracer's signal. In a 1D scan any course may."""
    if harmonics.all():
        return np.eye(len(pieces))
    mixed, level = pieces[..., ~harmonics], noise[:, ~harmonics]
    return _courses(mixed.reshape(len(mixed), -1), (level * np.median(divide(_scatter(mixed), level))).ravel())


def _unexplained_change(pieces: Array, courses: Array, harmonics: Array) -> Array:
    """Return the largest change (channels, bins) in the ``harmonics`` of ``pieces`` that tracer cannot have made."""
    suspect = pieces[..., harmonics]
    followed = np.tensordot(courses @ courses.T, suspect, 1)
    phase = np.exp(0.5j * np.angle(np.sum(followed**2, axis=0)))
    tracer = (followed / phase).real * phase
    rest = suspect - tracer
    allowed = _CLEAR * _scatter(rest) + _TRACER_OUT_OF_PHASE * np.linalg.norm(tracer, axis=1, keepdims=True)
    reach = np.zeros(pieces.shape[1:])
    reach[:, harmonics] = np.abs(rest).max(axis=0) * (np.abs(rest) > allowed + 1e-5 * np.abs(pieces).max()).any(axis=0)
    return reach


def _slow_part(values: Array, courses: Array, times: Array) -> tuple[Array, float, float]:
    """Separate the background from one bin's ``values`` at the rising ``times``.

    The tracer is the mixture of ``courses`` that leaves the smallest steps beside a slope. The result is the background
    at each time, its uncertainty, and its largest step.
    """
    gaps = np.diff(times)
    scale = np.sqrt(gaps.min() / gaps)  # A background that wanders goes further in a longer gap.
    design = np.column_stack([np.diff(courses, axis=0), gaps / gaps.sum()]) * scale[:, None]
    steps, weights = np.diff(values) * scale, np.ones(len(gaps))
    for _ in range(_ROUNDS):  # A few large steps are jumps of the background, and must not pull the fit.
        inverse = np.linalg.inv((design.T * weights) @ design + 1e-9 * np.eye(design.shape[1]))
        mixture = inverse @ (design.T @ (weights * steps))
        left = np.abs(steps - design @ mixture)
        usual = max(float(np.median(left)) / np.sqrt(np.log(2)), 1e-6 * float(np.abs(values).max()))
        weights = 1 / (1 + (left / (2 * usual)) ** 2)
    uncertainty = usual * np.sqrt(np.einsum("ti,ij,tj->t", courses, inverse[:-1, :-1], courses).max(initial=0))
    return (
        values - courses @ mixture[:-1],
        float(np.hypot(_STANDARD_ERRORS * uncertainty, usual / 2)),
        float((left / scale).max()),
    )


def _followed(drift: Drift, changes: Array, courses: Array, times: Array, anchors: Array, reach: Array) -> Drift:
    """Add to ``drift`` the time course of each bin whose uncertainty that brings below half its ``reach``.

    The pieces' ``changes`` and the tracer's ``courses`` are zero at the ``anchors``, the times of the empty frames.
    """
    all_times, rows = np.unique(np.concatenate([times, anchors]), return_index=True)
    changes, courses = (
        np.concatenate([item, np.zeros((len(anchors), *item.shape[1:]))])[rows] for item in (changes, courses)
    )
    course, reach, frame_reach = np.zeros_like(changes), reach.copy(), np.zeros(reach.shape)
    for channel, index in np.argwhere(reach):
        slow, uncertainty, largest_step = _slow_part(changes[:, channel, index], courses, all_times)
        if uncertainty < reach[channel, index] / 2:
            course[:, channel, index], reach[channel, index], frame_reach[channel, index] = (
                slow,
                uncertainty,
                largest_step,
            )
    known = Background(course[:, None], all_times, np.ones(len(rows))) if course.any() else None
    return replace(drift, reach=np.maximum(drift.reach, reach), frame_reach=frame_reach, course=known)


def _notes(drift: Drift, pieces: Array, is_line: bool) -> Notices:
    cleaned = drift.removed(pieces)
    moved = np.hypot(np.linalg.norm(drift.reach), np.linalg.norm(pieces - cleaned, axis=(1, 2)).max())
    signal = max(np.linalg.norm(cleaned, axis=(1, 2)).max(), np.finfo(float).tiny)
    if moved <= _NOTABLE * signal:
        return ()
    if is_line and np.linalg.norm(drift.reach) > _NOTABLE * signal:
        message = (
            "The background drifts during the scan. With one drive frequency that cannot be told from the tracer's "
            "signal, so part of the drift may appear as tracer. Record empty frames both before and after the tracer."
        )
        return (Notice("drift-on-line", "warning", message),)
    message = (
        f"The background drifts by {moved / signal:.0%} of the signal. The drift was subtracted where it is known, "
        "and otherwise counts as noise."
    )
    return (Notice("background-drift", "note", message),)


def _measured(band: Spectrum, recording: Recording, harmonics: Array) -> Drift:
    pieces = _sampled(band, band.reader, recording.frames)
    empty_frames = recording.empty_frames if band.background else recording.empty_frames[:0]
    empty = _sampled(band, replace(recording.empty_reader, bins=band.bins), empty_frames)
    noise = band.noise if band.noise.all() else np.full(band.noise.shape, 1e-6 * np.abs(band.values).max())
    seen = pieces if len(pieces) else band.values
    drift = _fitted(_patterns(empty, noise), seen, band.image_noise)
    if not len(pieces):
        return replace(drift, notes=_notes(drift, seen, is_line=False))
    changes = drift.removed(pieces if band.background_removed else pieces - pieces.mean(axis=0))
    courses, is_line = _tracer_courses(changes, noise, harmonics), bool(harmonics.all())
    reach = _unexplained_change(changes, courses, harmonics)
    whole = replace(drift, reach=np.maximum(drift.reach, reach))
    notes = _notes(whole, pieces, is_line)
    if is_line:  # It has no other bins to lean on, so more noise in its harmonics would only cost it its calibration.
        return replace(drift, notes=notes)
    if len(band.values) > 1 or not band.background_removed:
        return replace(whole, notes=notes)
    times = band.reader.scan.acquired[_pieces(band.reader, recording.frames)].mean(axis=1)
    anchors = band.background.times if band.background and not recording.has_empty_scan else np.zeros(0)
    return replace(_followed(drift, changes, courses, times, anchors, reach), notes=notes)


def with_drift(band: Spectrum, recording: Recording, share: float | str) -> Spectrum:
    """Return ``band`` of ``recording`` with its background drift estimated, and subtracted or added to the noise.

    With a number for ``share``, the drive's harmonics may also drift by that share of the background in each image.
    With 0 the background is taken as steady.
    """
    if share == 0:
        return band
    harmonics = np.count_nonzero(lowest_orders(band.geometry.sequence, band.bins), axis=1) == 1
    drift = _measured(band, recording, harmonics)
    if band.background and not isinstance(share, str):
        stated = share * np.abs(band.background.spectra).max(axis=(0, 1)) * harmonics
        drift = replace(drift, frame_reach=np.hypot(drift.frame_reach, stated))
    return band.drifting(drift) if drift.reach.any() or np.any(drift.frame_reach) or drift.notes else band
