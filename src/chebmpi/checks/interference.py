"""Interference lines: those whose phase wanders from frame to frame, and steady ones that the model cannot explain."""

from dataclasses import replace

import numpy as np

from chebmpi.checks.model_fit import ModelFit
from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notice
from chebmpi.signal.background import noise_from_frames
from chebmpi.signal.lines import Lines, amount_estimator, line_shapes
from chebmpi.signal.recording import Recording
from chebmpi.signal.spectrum import Spectrum

#: More lines than this are a comb or a fault of another kind.
MOST_LINES = 6
_SAMPLED_PAIRS = 12
#: A line stands this far above the noise, in amplitude.
_ABOVE_NOISE = 6
#: A wandering line has at least this share of its power out of phase, where moving tracer has next to none.
_ROUND = 0.3
#: A line matters from this share of the tracer's amplitude in the bins around it.
_HARMFUL = 0.3
#: A steady line's misfit is this many times that of the worst ordinary bins, and this share of all data.
_STANDS_OUT = 5
_STEADY_SHARE = 0.04
#: Removing steady lines must leave at most this share of what was unexplained, or they were none. The second is
#: for harmonics of the drive, where a tracer that the model does not suit has most of its misfit.
_CURE = 0.6
_CURE_OF_HARMONICS = 0.25
#: A bin that gets this share of a line's peak is left out.
_SPOILT = 0.35


def _envelope(sizes: Array, spectrum: Spectrum) -> Array:
    """Bound the tracer in each bin of ``sizes`` (..., bins) by the largest of its neighbouring mixing orders.

    Those lie one or two drive frequencies away, out of the reach of a line's leakage, except in a 1D scan.
    """
    sequence, bins = spectrum.geometry.sequence, spectrum.bins
    distances = np.outer(sequence.driven(sequence.harmonics), (1, 2) if len(sequence.axes) > 1 else (2, 3)).ravel()
    reach = distances.max()
    spread = np.zeros((*sizes.shape[:-1], bins[-1] + 2 * reach + 1))
    spread[..., bins + reach] = sizes
    return np.max([spread[..., bins + reach + distance] for distance in (*distances, *-distances)], axis=0)


def _spread(rows: Array, spectrum: Spectrum) -> Array:
    """Estimate the size (channels, bins) of all that is no interference line in ``rows`` (n, channels, bins)."""
    sizes = np.sqrt(np.mean(np.abs(rows) ** 2, axis=0))
    return np.hypot(_envelope(sizes, spectrum), np.median(sizes) + 1e-9 * sizes.max())


def _fitted(line_bin: float, rows: Array, spread: Array, spectrum: Spectrum) -> Array:
    """Fit a line at the fractional bin ``line_bin`` to each of ``rows`` (n, channels, bins), and return its spectra."""
    shapes = line_shapes(line_bin, spectrum.bins, spectrum.reader.scan.acquisition.samples)
    amounts = [(rows[:, channel] @ amount_estimator(shapes, row).T).real for channel, row in enumerate(spread)]
    return np.stack(amounts, axis=1) @ shapes


def _refined(peak: int, rows: Array, spectrum: Spectrum) -> float:
    """Find the fractional bin of the line that peaks in bin ``peak``, from how it leaks into the others."""
    from scipy.optimize import minimize_scalar

    def misfit(line_bin: float) -> float:
        return float(np.sum(np.abs((rows - _fitted(line_bin, rows, spread, spectrum)) / spread) ** 2))

    spread, line_bin = _spread(rows, spectrum), float(peak)
    for _ in range(2):  # The second round knows the tracer's size without the leakage.
        start = min(peak + np.linspace(-0.9, 0.9, 13), key=misfit)
        line_bin = minimize_scalar(misfit, bounds=(start - 0.15, start + 0.15), options={"xatol": 1e-5}).x
        spread = _spread(rows - _fitted(line_bin, rows, spread, spectrum), spectrum)
    return float(line_bin)


def wandering_lines(spectrum: Spectrum, band: Spectrum) -> list[float]:
    """Find the fractional bins of lines that change between frames and disturb ``band``, a part of ``spectrum``."""
    frames = spectrum.frames
    if len(frames) < 3:
        return []
    firsts = np.unique(np.linspace(0, len(frames) - 2, _SAMPLED_PAIRS, dtype=int))
    patch = np.linalg.norm(band.values, axis=(1, 2)).argmax()
    rows = np.array([np.diff(spectrum.of_frames(frames[first : first + 2])[:, patch], axis=0)[0] for first in firsts])
    rows = np.nan_to_num(rows, posinf=0, neginf=0).astype(complex) / np.sqrt(2)
    in_band, tracer = np.isin(spectrum.bins, band.bins), _envelope(np.abs(band.values[patch]), band)
    line_bins = []
    for _ in range(MOST_LINES):
        power = np.mean(np.abs(rows) ** 2, axis=0)
        out_of_phase = power - np.abs(np.mean(rows**2, axis=0))
        noise = np.median(power, axis=1, keepdims=True) + 1e-10 * np.abs(band.values).max() ** 2
        floor = np.maximum(_envelope(power, spectrum), _ABOVE_NOISE**2 * noise)
        clear = (out_of_phase > _ROUND * power) & (power > 2 * floor) & (spectrum.bins > 0)
        if not clear.any():
            break
        line_bin = _refined(int(spectrum.bins[(power * clear).max(axis=0).argmax()]), rows, spectrum)
        line = _fitted(line_bin, rows, _spread(rows, spectrum), spectrum)
        rows = rows - line
        size = np.sqrt(np.mean(np.abs(line[..., in_band]) ** 2, axis=0))
        if (size > np.maximum(_HARMFUL * tracer, _ABOVE_NOISE * np.sqrt(noise))).any():
            line_bins.append(line_bin)
    return line_bins


def steady_candidates(band: Spectrum, fit: ModelFit) -> list[float]:
    """Find the fractional bins at which the mean spectrum may hold a line: where one bin's misfit stands out.

    A strong line between bins leaks into all and spoils the whole fit, so then the strongest bins are suspects too.
    """
    misfit, rows = np.linalg.norm(fit.misfit, axis=0), band.values[[fit.patch]]
    ordinary, worst = np.sort(misfit)[-min(max(len(misfit) // 3, 1), 12)], int(misfit.argmax())
    least = max(_STEADY_SHARE, _ABOVE_NOISE * np.linalg.norm(fit.noise[:, worst]), _STANDS_OUT * ordinary)
    peaks = [worst] if misfit[worst] > least else []
    if fit.is_poor:
        peaks += [worst, *(int(np.linalg.norm(item, axis=0).argmax()) for item in (fit.misfit_in_spectrum, rows[0]))]
    return [_refined(int(band.bins[peak]), rows, band) for peak in dict.fromkeys(peaks)]


def is_cure(before: ModelFit, after: ModelFit, line_bins: list[float], band: Spectrum) -> bool:
    """Tell whether the model explains so much more without the lines at ``line_bins`` that they must be real."""
    harmonics = band.geometry.sequence.driven(band.geometry.sequence.harmonics)
    on_harmonic = (np.rint(line_bins)[:, None] % harmonics == 0).any()
    return after.unexplained < (_CURE_OF_HARMONICS if on_harmonic else _CURE) * before.unexplained and not after.is_poor


def lines_at(line_bins: list[float], band: Spectrum) -> Lines | None:
    """Build what removes the lines at the fractional bins ``line_bins`` from the spectra of ``band``."""
    if not line_bins:
        return None
    samples, cycle = band.reader.scan.acquisition.samples, band.geometry.sequence.cycle
    pairs = [line_shapes(line_bin, band.bins, samples) for line_bin in line_bins]
    spoilt = np.zeros(band.noise.shape, bool)
    for line_bin, pair in zip(line_bins, pairs, strict=True):
        peak = np.linalg.norm(line_shapes(line_bin, np.array([round(line_bin)]), samples))
        spoilt |= np.linalg.norm(pair, axis=0) > _SPOILT * peak
    shapes, rest = np.concatenate(pairs), band.values
    for _ in range(2):
        spread = np.hypot(_spread(rest, band), band.image_noise)
        estimators = np.array([amount_estimator(shapes, row) for row in spread])
        lines = Lines(tuple(line_bin / cycle for line_bin in line_bins), shapes, estimators, spoilt)
        rest = lines.removed(band.values)
    return lines


def without_lines(band: Spectrum, lines: Lines | None, recording: Recording) -> Spectrum:
    """Remove ``lines`` from ``band``, and from its noise if they also run through the empty frames."""
    if lines is None or len(recording.empty_frames) < 2:
        return band.without(lines)
    reader = replace(recording.empty_reader, bins=band.bins)
    before, after = (noise_from_frames(reader, recording.empty_frames, clean) for clean in (None, lines.removed))
    share = divide(after, before)
    return replace(band.without(lines), noise=band.noise * share, image_noise=band.image_noise * share)


def lines_note(lines: Lines, band: Spectrum) -> Notice:
    """Report the frequencies that were removed, as a warning if that costs a 1D scan some of its few bins."""
    listed = " and ".join(f"{frequency / 1e3:.1f}" for frequency in sorted(lines.frequencies))
    count = int(lines.spoilt.any(axis=0).sum())
    note = f"Interference at {listed} kHz was removed" + (
        f", and {count} of the frequency bins left out." if count else "."
    )
    if count and len(band.geometry.sequence.axes) == 1:
        note += (
            " A scan with one drive frequency has few bins, so its image and amount may be distorted. Remove the "
            "source of the interference if you can."
        )
        return Notice("interference-on-line", "warning", note)
    return Notice("interference", "note", note)
