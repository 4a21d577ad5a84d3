"""The passage of a bolus through one region: its baseline, arrival, peak, area and mean time."""

import math
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array

#: A bolus has arrived, or has passed, where its curve crosses this share of its peak.
EDGE = 0.1
#: A curve holds a bolus if some stretch of it rises by this many standard errors. Noise alone gives about four.
_ABOVE_NOISE = 6
#: A curve is smoothed until its noise is this share of its peak, but over at most this share of its width. More
#: smoothing would flatten the peak, and less would let the noise raise it.
_SMOOTH_NOISE, _SMOOTH_WIDTH = 0.02, 0.3
#: Fewer frames cannot tell noise from a bolus, or a baseline from a slow rise.
_FEWEST_FOR_NOISE, _FEWEST_FOR_BASELINE = 12, 3


@dataclass(frozen=True)
class Passage:
    """A bolus in one time curve c. Values are in the curve's unit and above its baseline, and times are in seconds.

    Attributes:
        baseline: The level before the bolus.
        peak: The highest value of the smoothed curve.
        time_to_peak: When that is reached.
        area: ∫ c dt.
        arrival: When the curve rises through 10 % of its peak.
        mean_time: ∫ t c dt / ∫ c dt.
        rise: The time from 10 % to 90 % of the peak.
        width: The full width at half maximum.
        half_gone: When the curve falls through half of its peak.
        first: The value in the first frame, as a share of the peak.
        last: The value in the last frame, as a share of the peak.
    """

    baseline: float
    peak: float
    time_to_peak: float
    area: float
    arrival: float
    mean_time: float
    rise: float
    width: float
    half_gone: float
    first: float
    last: float


def frame_noise(curves: Array) -> Array:
    """The noise in a frame of ``curves`` (..., frames), from third differences, in which a bolus hardly shows."""
    upper_quartile_of_normal, gain = 1.15, math.sqrt(20)
    return np.quantile(np.abs(np.diff(curves, 3)), 0.75, axis=-1) / upper_quartile_of_normal / gain


def _smoothed(curve: Array, frames: float) -> Array:
    """The running mean over an odd number of ``frames``."""
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(curve, 2 * int(frames / 2) + 1, mode="reflect")


def _crossings(times: Array, curve: Array, level: float) -> tuple[float, float]:
    """When ``curve`` crosses ``level`` just before its peak and just after it; where it does not, its ends."""
    top = int(curve.argmax())

    def crossing(order: slice) -> float:
        values, moments = curve[order], times[order]
        if not (is_below := values < level).any():
            return float(moments[-1])
        pair = int(is_below.argmax()) - np.arange(2)
        return float(np.interp(level, values[pair], moments[pair]))

    return crossing(slice(top, None, -1)), crossing(slice(top, None))


def _without_noise(curve: Array, noise: float) -> Array | None:
    """``curve``, smoothed as far as its ``noise`` calls for, or None if no stretch of it stands out from that."""
    lengths = [2**power - 1 for power in range(1, max(int(math.log2(len(curve))), 2))]
    rises = np.array([_smoothed(curve, length).max() - np.quantile(curve, 0.5) for length in lengths])
    falls = np.array([np.quantile(curve, 0.5) - _smoothed(curve, length).min() for length in lengths])
    # Tracer that stays for most of the scan shows as a fall from the median.
    scores = np.maximum(rises, falls) * np.sqrt(lengths)
    if scores.max() <= max(_ABOVE_NOISE * noise, 1e-5 * np.abs(curve).max() * math.sqrt(lengths[-1])):
        return None
    rough = _smoothed(curve, lengths[int(np.argmax(scores >= min(scores.max(), 3 * _ABOVE_NOISE * noise)))])
    height = float(np.ptp(rough))
    width = np.count_nonzero(rough > rough.min() + height / 2)
    return _smoothed(curve, min((noise / height / _SMOOTH_NOISE) ** 2, _SMOOTH_WIDTH * width))


def _baseline(times: Array, curve: Array, smooth: Array, noise: float) -> float:
    """The mean of the frames well before the bolus, or 0 if there are too few or it is within their noise."""
    low = float(smooth[: smooth.argmax() + 1].min())
    if low == smooth.max():
        return 0.0
    foot, half = (_crossings(times, smooth - low, share * (smooth.max() - low))[0] for share in (EDGE, 0.5))
    before = curve[times < foot - (half - foot)]
    if len(before) < _FEWEST_FOR_BASELINE or abs(before.mean()) <= 3 * noise / math.sqrt(len(before)):
        return 0.0
    return float(before.mean())


def find_passage(times: Array, durations: Array, curve: Array) -> Passage | None:
    """The bolus in ``curve`` (frames,), whose frames lie at ``times`` and last ``durations``; None if it has none."""
    noise = float(frame_noise(curve)) if len(curve) >= _FEWEST_FOR_NOISE else 0.0
    if (smooth := _without_noise(curve, noise)) is None:
        return None
    baseline = _baseline(times, curve, smooth, noise)
    curve, smooth = curve - baseline, smooth - baseline
    if (peak := float(smooth.max())) <= 0:
        return None
    # The noise of a long scan before and after the bolus would swamp its mean time.
    start, end = _crossings(times, smooth, 0.0)
    amounts = curve * durations * ((times >= start) & (times <= end))
    if amounts.sum() <= 0:
        return None
    arrival, (half_there, half_gone) = _crossings(times, smooth, EDGE * peak)[0], _crossings(times, smooth, peak / 2)
    return Passage(
        baseline=baseline,
        peak=peak,
        time_to_peak=float(times[smooth.argmax()]),
        area=float(curve @ durations),
        arrival=arrival,
        mean_time=float(times @ amounts / amounts.sum()),
        rise=_crossings(times, smooth, (1 - EDGE) * peak)[0] - arrival,
        width=half_gone - half_there,
        half_gone=half_gone,
        first=float(smooth[0] / peak),
        last=float(smooth[-1] / peak),
    )
