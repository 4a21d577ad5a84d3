"""Whether the tracer moves periodically, and at which rate.

Tracer keeps one phase in each bin wherever it lies, while noise and interference have all phases. The power over time
of the bins' parts in phase, less that of their parts out of phase, is therefore the power of the motion.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from chebmpi.common.arrays import Array, divide
from chebmpi.physics.orders import lowest_orders
from chebmpi.signal.spectrum import Spectrum

#: In Hz; a mouse's heart stays below it. A higher one needs finer sampling, and so more memory.
FASTEST = 15.0
#: A rate that the user gives may be off by this factor.
RATE_TOLERANCE = 1.25
_SAMPLES_PER_CYCLE = 12
#: A motion can be followed if each patch is seen this often in its cycle. At two, it cannot be told from its alias.
_LOOKS_PER_CYCLE = 2.5
#: Bins of the lowest orders are used. They are the strongest, and a moving object changes them at its own rate, where
#: it changes higher orders at multiples of that.
_BINS = 48
#: Power is pooled over this share of the rate to either side, since a heart's rate wanders.
_WANDER = 0.08
#: A rate stands this many deviations above the noise, and this many times above the rates to either side of it. Lower
#: values find weaker and less regular motion, and take a bolus or a single move for one.
_ABOVE_NOISE, _ABOVE_SIDES = 7, 5
#: Less motion than this share of the signal is the rounding of a still scan.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Traces:
    """The time course of the tracer's lowest bins, in samples that lie ``step`` seconds apart from ``start``.

    For each patch, ``values`` (samples, features) is complex, in units of the noise and less its mean, with the tracer
    in its real part. It is zero at the samples that are not ``seen`` (patches, samples). ``size`` is the norm of the
    means.
    """

    start: float
    step: float
    values: list[Array]
    seen: Array
    size: float

    @property
    def times(self) -> Array:
        """The time of each sample in seconds."""
        return self.start + self.step * np.arange(self.seen.shape[1])

    @property
    def interval(self) -> float:
        """The median time in seconds between two samples of a patch, for the patch that is seen least often."""
        gaps = (np.diff(np.flatnonzero(seen)) for seen in self.seen)
        return self.step * max((float(np.median(gap)) for gap in gaps if len(gap)), default=1.0)

    @property
    def fastest(self) -> float:
        """The highest rate in Hz that these samples can follow."""
        return 1 / (_LOOKS_PER_CYCLE * self.interval)

    def aliases(self, hertz: float) -> tuple[float, ...]:
        """Return the rising rates k/`interval` ± ``hertz`` up to `FASTEST`, which give the same samples."""
        multiples = np.arange(1, (FASTEST + hertz) * self.interval) / self.interval
        rates = np.add.outer(multiples, [-hertz, hertz]).ravel()
        return tuple(rates[rates <= FASTEST].tolist())

    @classmethod
    def of(cls, band: Spectrum, frames: Array, fastest: float) -> "Traces":
        """Read the traces of the stored ``frames``, sampled finely enough for a rate of ``fastest`` Hz."""
        reader, acquisition = band.reader, band.reader.scan.acquisition
        period = acquisition.frame_duration / acquisition.periods
        orders = np.linalg.norm(lowest_orders(band.geometry.sequence, band.bins), axis=1)
        lowest = np.sort(np.argsort(orders, kind="stable")[:_BINS])
        length = max(int(1 / (_SAMPLES_PER_CYCLE * fastest * period)), 1)
        times = period_times(band, frames)
        sample = np.rint((times - times.min()) / period).astype(int) // length
        patches, count = len(band.geometry.offsets), int(sample.max()) + 1
        used, groups = np.unique(band.geometry.patch_of_period * count + sample, return_inverse=True)
        sums, sizes = replace(reader, bins=band.bins[lowest]).sums(frames, groups.reshape(sample.shape))
        noise = band.noise[:, lowest] if band.noise[:, lowest].all() else np.ones(1)
        means = (divide(sums, sizes[:, None, None].astype(np.float32)) / noise).reshape(len(sums), -1)
        seen, values = np.zeros((patches, count), bool), []
        seen.flat[used[sizes > 0]] = True
        for patch in range(patches):
            own = (used // count == patch) & (sizes > 0)
            # A sample of fewer periods is noisier, and gets less weight.
            changes = (means[own] - means[own].mean(axis=0)) * np.sqrt(sizes[own, None] / length)
            values.append(np.zeros((count, means.shape[1]), np.complex64))
            values[-1][seen[patch]] = changes * np.exp(-0.5j * np.angle(np.sum(changes**2, axis=0)))
        size = float(np.linalg.norm(band.values[..., lowest] / noise))
        return cls(float(times.min()) + (length - 1) * period / 2, length * period, values, seen, size)


def period_times(band: Spectrum, frames: Array) -> Array:
    """Return when each period of the stored ``frames`` began, as (frames, periods) in seconds.

    Time counts from the first frame with tracer.
    """
    scan = band.reader.scan
    elapsed = scan.acquired[frames] - scan.acquired[~scan.is_background].min()
    within = np.arange(scan.acquisition.periods) / scan.acquisition.periods
    return (elapsed[:, None] + within) * scan.acquisition.frame_duration


@dataclass(frozen=True)
class Rate:
    """A periodic motion at ``hertz``, whose RMS is this ``share`` of the signal."""

    hertz: float
    share: float


@dataclass(frozen=True, eq=False)
class _Power:
    """The power spectral density of the traces' parts ``in_phase`` and ``out_of_phase``, at rising ``rates`` in Hz.

    Rates closer than the ``resolution`` in Hz cannot be told apart.
    """

    rates: Array
    in_phase: Array
    out_of_phase: Array
    resolution: float

    @classmethod
    def of(cls, traces: Traces, fastest: float) -> "_Power":
        """Compute the Hann-windowed spectra of ``traces``, summed over patches, for rates up to ``fastest`` Hz."""
        length = fft.next_fast_len(max(2 * traces.seen.shape[1], 1024), real=True)
        rates = fft.rfftfreq(length, traces.step)
        powers, of_window = np.zeros((2, len(rates))), np.zeros(len(rates))
        for values, seen in zip(traces.values, traces.seen, strict=True):
            first, last = np.flatnonzero(seen)[[0, -1]]
            window = (np.hanning(last - first + 3)[1:-1] * seen[first : last + 1]).astype(np.float32)
            for power, part in zip(powers, (values.real, values.imag), strict=True):
                spectrum = fft.rfft(part[first : last + 1].T * window, length)
                power += np.einsum("fr,fr->r", spectrum, spectrum.conj()).real * 2 * traces.step / (window @ window)
            of_window += np.abs(fft.rfft(window, length)) ** 2 / (window @ window)
        spread = np.cumsum(of_window[rates <= fastest])
        return cls(rates, powers[0], powers[1], float(np.interp(0.9 * spread[-1], spread, rates[1:][: len(spread)])))

    def half_width(self, rates: Array) -> Array:
        return np.maximum(_WANDER * rates, self.resolution / 2)

    def around(self, power: Array, rates: Array, half_width: Array) -> Array:
        """Return the mean of ``power`` within ``half_width`` of each of ``rates``."""
        total = np.cumsum(power) - power / 2
        high, low = (np.interp(rates + side * half_width, self.rates, total) for side in (1, -1))
        return (high - low) * self.rates[1] / (2 * half_width)


def periodic_rates(traces: Traces, near: float | None = None) -> list[Rate]:
    """Find the periodic motions in ``traces``, the strongest first, or only those ``near`` a known rate in Hz.

    A multiple of another motion's rate is part of that motion.
    """
    if traces.seen.sum(axis=1).min() < 3:
        return []
    fastest = min(near * RATE_TOLERANCE if near else FASTEST, traces.fastest)
    power = _Power.of(traces, fastest)
    # The side below a rate must lie above zero, and a known rate needs no sides.
    slowest = max(near / RATE_TOLERANCE, 1.5 * power.resolution) if near else 2.9 * power.resolution
    if slowest >= fastest:
        return []
    rates, motion = np.geomspace(slowest, fastest, 400), power.in_phase - power.out_of_phase
    width = power.half_width(rates)
    pooled, noise = power.around(motion, rates, width), float(np.median(power.out_of_phase))
    features = sum(values.shape[1] for values in traces.values)
    deviation = noise * np.sqrt(2 / features / np.maximum(width / power.resolution, 1))
    interference = power.around(power.out_of_phase, rates, width) - noise
    shares = divide(np.sqrt(np.maximum(pooled, 0) * 2 * np.maximum(width, power.resolution)), traces.size)
    is_clear = (pooled > np.maximum(_ABOVE_NOISE * deviation, interference / 2)) & (shares > _LEAST_SHARE)
    if not near:
        distance = np.maximum(0.3 * rates, 1.7 * power.resolution)
        sides = [power.around(motion, rates + side * distance, width) for side in (1, -1)]
        is_clear &= pooled > _ABOVE_SIDES * np.maximum(*sides)
    found: list[Rate] = []
    while is_clear.any():
        best = int(np.where(is_clear, pooled, -np.inf).argmax())
        close = np.abs(power.rates - rates[best]) <= max(width[best], power.rates[1])
        hertz = float(np.average(power.rates[close], weights=np.maximum(motion[close], 0) + 1e-30))
        found.append(Rate(hertz, float(shares[best])))
        is_clear &= np.abs(rates - rates[best]) > 3 * width[best]
    own = [rate for rate in found if not any(_is_multiple(rate, other) for other in found)]
    return sorted(own, key=lambda rate: -rate.share)


def _is_multiple(rate: Rate, other: Rate) -> bool:
    """Tell whether ``rate`` is a harmonic of ``other``.

    A much weaker ``other`` is a separate motion, such as breathing beside the heart, even if its rate happens to fit.
    """
    ratio = rate.hertz / other.hertz
    fits = ratio > 1.5 and abs(ratio / round(ratio) - 1) < _WANDER / 2
    return fits and other.share > rate.share * (0.3 if ratio < 3.5 else 1)
