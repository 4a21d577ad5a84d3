"""Blood volume and transit time of tissue, from its curve and that of an artery.

The concentration in the tissue is that in the artery, a(t), convolved with the residue function R, which is the share
of tracer that is still in the tissue some time after it entered:

    c(t) = (V / T) ∫ a(t − delay − s) R(s) ds + baseline,    T = ∫ R(s) ds.

V is the blood volume, T the mean transit time, and V / T the flow. The transit times are taken to have a gamma
distribution (Mouridsen et al., NeuroImage 33, 2006), so R ranges from an exponential to a box. A free R, as in
deconvolution by singular values, loses its sharp start to the regularisation, and with it a part of the flow.

Each curve is compared with candidates on a grid of shape, T and delay, and the result is their mean, weighted by their
likelihood under the noise that the best one leaves. So a noisy curve gets the mean of all that it allows, and a large
error. Derivatives by T and delay fill the space between the candidates.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from chebmpi.common.arrays import Array, batches
from chebmpi.common.runtime import report
from chebmpi.workflows.passage import Passage, frame_noise

#: Of the gamma distribution: 1 gives an exponential R, and a large one a box.
_SHAPES = (1.0, 1.4, 2.0, 3.2, 6.0, 16.0, 400.0)
# In widths of the arterial bolus. Wider ranges take longer.
_EARLIEST, _LATEST = -1.5, 3.0  # The delays that are tried.
_SHORTEST = 0.04  # The shortest transit time.
_BEFORE, _AFTER = 4.0, 16.0  # How far the fit reaches before the bolus and after it.
#: The steps of the grid: of the delay in widths, and of log T. Coarser ones are faster, and bias short transit times.
_DELAY_STEP, _LOG_STEP = 1 / 16, 0.2
#: Frames are averaged down to this many points, which bounds the memory of a map.
_MOST_POINTS = 256
_FINE_POINTS = 4096
#: No curve counts as known better than this share of its peak, since the candidates are not.
_LEAST_NOISE = 1e-3
#: The error of log T that the grid leaves even in a curve with no noise; and that for each unit of smooth misfit, since
#: an image loses the faint start and end of a curve, and the fit takes most of that loss for a shorter transit.
_GRID_ERROR, _PER_MISFIT = 0.015, 2.0
#: A misfit is smooth where its energy exceeds this many times the noise's, which is itself only an estimate. It then
#: counts as this many independent errors; fewer widen the range.
_NOISE_MARGIN, _SMOOTH_FREEDOM = 1.5, 3
_CURVES_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class TissueFit:
    """For each curve: its ``volume`` relative to the artery, its ``transit_time`` and its ``delay`` in seconds.

    ``log_error`` is the standard error of the logarithm of the transit time. ``significance`` is the fitted curve in
    standard errors, and ``misfit`` is the part of the curve's norm that neither the fit nor noise explains.
    """

    volume: Array
    transit_time: Array
    log_error: Array
    delay: Array
    significance: Array
    misfit: Array


def _centre(shape: float, transit_time: Array | float) -> Array | float:
    """∫ s R ds / ∫ R ds, by which the tissue's curve follows the artery's even with no delay."""
    return transit_time * (1 + 1 / shape) / 2


def _response(frequencies: Array, shape: float, transit_times: Array) -> Array:
    """(transit times, frequencies): the Fourier transform of R / T, moved so that its centre is at time zero."""
    turn = 2j * np.pi * np.outer(transit_times, frequencies[1:])
    response = (1 - (1 + turn / shape) ** -shape) / turn * np.exp(_centre(shape, 1.0) * turn)
    return np.pad(response, [(0, 0), (1, 0)], constant_values=1)


class Deconvolution:
    """Fits tissue curves to one ``artery`` curve (frames,) at ``times``, whose bolus is ``passage``.

    The candidate curves are built once. Fits use ``point_count`` points, which are means of frames; `add` gathers those
    block by block.
    """

    def __init__(self, times: Array, artery: Array, passage: Passage) -> None:
        # Tracer that stays in the blood makes the curve wide, and its rise then sets the scale.
        self.width = width = max(min(passage.width, 3 * passage.rise), float(np.median(np.diff(times))))
        is_used = (times >= passage.arrival - _BEFORE * width) & (times <= passage.half_gone + _AFTER * width)
        frames_per_point = math.ceil(is_used.sum() / _MOST_POINTS)
        self._point_of_frame = np.where(is_used, (np.cumsum(is_used) - 1) // frames_per_point, -1)
        self._sizes = np.bincount(self._point_of_frame[is_used])
        self.point_count = len(self._sizes)
        point_times, point_values = self.points(np.column_stack([times, artery - passage.baseline])).T
        self._build(point_times, point_values)

    def add(self, points: Array, span: slice, values: Array) -> None:
        """Add ``values`` (frames, curves), the slice ``span`` of the series, to ``points`` (points, curves)."""
        own = self._point_of_frame[span]
        for point in np.unique(own[own >= 0]):
            points[point] += values[own == point].sum(axis=0) / self._sizes[point]

    def points(self, curves: Array) -> Array:
        """Whole ``curves`` (frames, curves), averaged to (points, curves)."""
        points = np.zeros((self.point_count, curves.shape[1]))
        self.add(points, slice(None), curves)
        return points

    def _build(self, times: Array, artery: Array) -> None:
        """Make an orthonormal basis for each candidate: its curve, and its derivatives by delay and by log T."""
        from scipy.interpolate import CubicSpline

        span = times[-1] - times[0]
        # The room around the scan keeps a long residue from wrapping around. The artery holds its last value a while.
        fine = times[0] + np.linspace(-span, 5 * span, 2 * _FINE_POINTS, endpoint=False)
        fading = np.interp(fine - times[0], np.array([-1e-9, 0, 1.5, 2]) * span, [0, 1, 1, 0])
        spectrum = fft.rfft(CubicSpline(times, artery)(np.clip(fine, times[0], times[-1])) * fading)
        frequencies = fft.rfftfreq(len(fine), fine[1] - fine[0])
        logs = np.arange(math.log(_SHORTEST * self.width), math.log(span / 2) + _LOG_STEP, _LOG_STEP)
        delays = np.arange(_EARLIEST, _LATEST, _DELAY_STEP) * self.width
        half_delay_step = np.exp(1j * np.pi * frequencies * _DELAY_STEP * self.width)
        candidates, labels = [], []
        for shape in _SHAPES:
            middle, longer, shorter = (
                spectrum * _response(frequencies, shape, np.exp(logs + side * _LOG_STEP / 2)) for side in (0, 1, -1)
            )
            # Each curve, and how it changes over half a step of the delay and of the transit time.
            curves = fft.irfft(np.stack([middle, -1j * half_delay_step.imag * middle, (longer - shorter) / 2], axis=1))
            for log, parts in zip(logs, curves, strict=True):
                moments = times - delays[:, None] - _centre(shape, math.exp(log))
                candidates.append(np.stack([np.interp(moments, fine, part) for part in parts], axis=-1))
                labels.append(np.column_stack([np.full(len(delays), log), delays]))
        columns = np.concatenate(candidates)
        columns -= columns.mean(axis=1, keepdims=True)  # A constant baseline then plays no part.
        bases, factors = np.linalg.qr(columns)
        signs = np.where(np.diagonal(factors, axis1=1, axis2=2) < 0, -1, 1)
        bases, factors = bases * signs[:, None, :], factors * signs[:, :, None]
        is_seen = np.diagonal(factors, axis1=1, axis2=2).min(axis=1) > 1e-9 * factors[:, 0, 0].max()
        is_seen &= factors[:, 0, 0] > 0.02 * factors[:, 0, 0].max()  # Others lie almost wholly outside the scan.
        self._bases = np.ascontiguousarray(bases[is_seen].transpose(2, 1, 0), np.float32)
        self._factors = np.ascontiguousarray(factors[is_seen].transpose(1, 2, 0), np.float32)
        self._logs, self._delays = np.concatenate(labels)[is_seen].T

    def fit(self, points: Array) -> TissueFit:
        """Fit the curves ``points`` (points, curves), which are in the same unit as the artery's."""
        results = np.zeros((6, points.shape[1]))
        for batch in batches(points.shape[1], _CURVES_AT_ONCE):
            report("Deconvolving", batch.start, points.shape[1])
            results[:, batch] = self._fit(points[:, batch].T)
        return TissueFit(*results)

    def _fit(self, curves: Array) -> Array:
        """The fields of `TissueFit` as (6, curves), for ``curves`` (curves, points)."""
        curves = curves - curves.mean(axis=1, keepdims=True)
        norms = np.maximum(np.linalg.norm(curves, axis=1), np.finfo(np.float32).tiny)
        curves = (curves / norms[:, None]).astype(np.float32)
        along, along_delay, along_transit = curves @ self._bases
        along, factors = np.maximum(along, 1e-6), self._factors
        # A candidate may move by a little over half a step, which is where its neighbour takes over.
        reach = 1.2 * along / factors[0, 0]
        by_delay = np.clip(along_delay, -reach * factors[1, 1], reach * factors[1, 1])
        by_transit = np.clip(along_transit, -reach * factors[2, 2], reach * factors[2, 2])
        left = 1 - along**2 - by_delay * (2 * along_delay - by_delay) - by_transit * (2 * along_transit - by_transit)
        least, freedom = np.maximum(left.min(axis=1), 0), max(self.point_count - 5, 1)
        variance = np.maximum(least / freedom, (_LEAST_NOISE * np.ptp(curves, axis=1)) ** 2 + 1e-12)
        # What is left beyond the noise is smooth, and does not average out over the frames as noise does.
        smooth_left = np.maximum(least - _NOISE_MARGIN * frame_noise(curves) ** 2 * freedom, 0)
        significance, variance = np.sqrt(np.maximum(1 - least, 0) / variance), variance + smooth_left / _SMOOTH_FREEDOM
        exponents = (left - left.min(axis=1, keepdims=True)) / (2 * variance[:, None])
        # Only the few candidates with any weight are looked at further.
        curve, candidate = np.nonzero(exponents < 12)
        weights, factors = np.exp(-exponents[curve, candidate]), factors[:, :, candidate]

        def mean(values: Array) -> Array:
            return np.bincount(curve, weights * values) / np.bincount(curve, weights)

        transit_part = by_transit[curve, candidate] / factors[2, 2]
        delay_part = (by_delay[curve, candidate] - factors[1, 2] * transit_part) / factors[1, 1]
        scale = along[curve, candidate] / factors[0, 0]
        volumes = scale - (factors[0, 1] * delay_part + factors[0, 2] * transit_part) / factors[0, 0]
        logs = self._logs[candidate] + transit_part / scale * _LOG_STEP / 2
        within_step = np.minimum(variance[curve] / (scale * factors[2, 2]) ** 2, 1) * (_LOG_STEP / 2) ** 2
        log_mean = mean(logs)
        scatter = mean((logs - log_mean[curve]) ** 2 + within_step)
        log_error = np.sqrt(scatter + _GRID_ERROR**2 + _PER_MISFIT**2 * smooth_left)
        volume, delay = mean(volumes) * norms, mean(self._delays[candidate])
        return np.array([volume, np.exp(log_mean), log_error, delay, significance, np.sqrt(smooth_left)])
