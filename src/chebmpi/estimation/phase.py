"""The phase error of a receive channel, from the scan alone.

Chebyshev coefficients are real, so each bin is real once the drive's phase is removed. Its square has no sign left,
and the phase of the square is twice the error.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from chebmpi.common.arrays import Array, divide
from chebmpi.physics.orders import drive_phase, lowest_orders
from chebmpi.signal.chain import Measurement, ReceiveChain
from chebmpi.signal.spectrum import Spectrum

#: Degree of the phase's polynomial, with a transfer function and without.
_DEGREE = {True: 2, False: 5}
#: Bins this far above the noise count fully, since other mixing terms blur the phase about as much.
_FULL_SNR = 20
_MIN_SNR = 3
#: Bins for each term of the polynomial. A bin that is pooled over many periods is worth the second number's share more.
MIN_BINS, _MIN_POOLED_BINS = 6, 2
#: The best smooth phase of n random ones has a coherence of up to 3.5/√n. A phase counts from the second number over
#: √n on, or from the first, which few bins need to reach.
_MIN_COHERENCE, _CHANCE = 0.7, 6.0
_CANDIDATES = 6
#: Errors below this RMS in radians do no harm, and are left alone.
_NEGLIGIBLE = math.radians(1.5)


@dataclass(frozen=True, eq=False)
class PhaseError:
    """The smooth phase error of one receive channel: ``phase`` (bins,) in radians, known up to a multiple of π.

    The straight line through it is ``constant`` − 2πk·``delay`` in bin k, with the delay in cycles. The error is
    ``significant`` if it is large enough to correct. ``misfit`` is 1 − ⟨cos(2∠U − 2·phase)⟩ over the bins U: 0 if every
    bin has that phase, and 1 if their phases are random.
    """

    phase: Array
    delay: float
    constant: float
    significant: bool
    misfit: float


def band_polynomials(values: Array, degree: int) -> Array:
    """Return the Legendre polynomials (points, degree + 1) over the range of the rising ``values``."""
    return legendre.legvander(2 * divide(values - values[0], values[-1] - values[0]) - 1, degree)


def _delay_candidates(squares: Array, bins: Array) -> Array:
    """Return the delays in cycles that align the weighted ``squares`` best. Half a cycle more only mirrors an axis."""
    step = math.gcd(*bins)
    length = 1 << math.ceil(math.log2(16 * bins[-1] / step))
    spread = np.zeros(length, complex)
    spread[bins // step] = squares
    score = np.abs(np.fft.ifft(spread))
    peaks = np.flatnonzero((score >= np.roll(score, 1)) & (score >= np.roll(score, -1)))
    delays = np.fft.fftfreq(length)[peaks] / (2 * step)
    return np.append(delays[np.argsort(-score[peaks])[:_CANDIDATES]], delays[np.abs(delays).argmin()])


def refine_phase(squares: Array, weights: Array, basis: Array, phase: Array) -> Array:
    """Improve ``phase`` (bins,) to maximise Σ w·cos(∠square − 2·phase), by adding columns of ``basis`` (bins, terms).

    The terms join one after another, so that no fit wraps around.
    """
    phase = phase + np.angle((weights * squares) @ np.exp(-2j * phase)) / 2
    # Less than a turn of each bin is left, for which single precision is enough, and its sine ten times as fast.
    lacking, sizes = np.angle(squares * np.exp(-2j * phase)).astype(np.float32), weights * np.abs(squares)
    amounts, products = np.zeros(basis.shape[1]), (basis.T * weights) @ basis
    doubled, pulls = np.array(2 * basis.T, np.float32, order="C"), np.array(basis.T * sizes / 2, np.float32, order="C")
    for count in range(2, basis.shape[1] + 1):
        # The ridge keeps the curve tame where there is no signal.
        ridge = 1e-3 * weights.sum() * np.diag(np.arange(count) > 1) + 1e-9 * np.eye(count)
        inverse = np.linalg.inv(products[:count, :count] + ridge)
        for _ in range(6):
            amounts[:count] += inverse @ (pulls[:count] @ np.sin(lacking - amounts.astype(np.float32) @ doubled))
    return phase + basis @ amounts


def bin_weights(values: Array, noise: Array, bins: Array) -> Array:
    """Return how reliable the phase of each of ``values`` (bins,) is: SNR²/(SNR² + 20²), or 0 up to an SNR of 3."""
    size = np.abs(values)
    snr = divide(size, np.hypot(noise, 3e-4 * (size * bins).max() / bins))
    return np.where(snr > _MIN_SNR, snr**2 / (snr**2 + _FULL_SNR**2), 0)


def is_coherent(misfit: float, weights: Array) -> bool:
    """Tell whether bins of these ``weights``, which leave this ``misfit``, agree on a phase better than by chance."""
    return 1 - misfit > min(_MIN_COHERENCE, _CHANCE / math.sqrt(_effective_count(weights)))


def _effective_count(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def estimate_phase(
    values: Array, noise: Array, bins: Array, degree: int, insist: bool = False, least: int = MIN_BINS
) -> PhaseError | None:
    """Fit the smooth phase φ of ``values`` U (bins,), which should be real. Return None if the signal is too weak.

        max Σ w·cos(2∠U − 2φ)

    φ is a delay plus a polynomial in frequency of at most ``degree``, with ``least`` bins for each term. w are the
    `bin_weights` for the ``noise`` (bins,). To ``insist`` gives the best phase even where it could be chance.
    """
    weights = bin_weights(values, noise, bins)
    count = int(np.count_nonzero(weights))
    if count < max(least, 0.01 * len(bins)):
        return None
    squares = np.exp(2j * np.angle(values))
    basis = band_polynomials(bins, max(min(degree, count // least), 1))
    delays = _delay_candidates(weights * squares, bins)
    phases = np.array([refine_phase(squares, weights, basis, -2 * np.pi * bins * delay) for delay in delays])
    misfits = 1 - (squares * np.exp(-2j * phases)).real @ weights / weights.sum()
    # Half a period of the drive nearly mirrors the image; of equally good delays the shortest is the physical one.
    best = min(np.flatnonzero(misfits <= 1.3 * misfits.min() + 2e-3), key=lambda index: abs(delays[index]))
    if not (insist or is_coherent(misfits[best], weights)):
        return None
    phase = phases[best]
    phase -= np.pi * round(np.polyfit(bins, phase, 1, w=np.sqrt(weights))[1] / np.pi)
    slope, constant = np.polyfit(bins, phase, 1, w=np.sqrt(weights))
    uncertainty = math.sqrt(max(misfits[best], 0) / 2 * basis.shape[1] / _effective_count(weights))
    significant = math.sqrt(weights @ phase**2 / weights.sum()) > max(_NEGLIGIBLE, 2.5 * uncertainty)
    return PhaseError(phase, float(-slope / (2 * np.pi)), float(constant), significant, float(misfits[best]))


def phase_degree(chain: ReceiveChain) -> int:
    """Return the degree of the polynomial for the phase that ``chain`` lacks. A transfer function lowers it."""
    return _DEGREE[chain.source is not None]


def phaseless_moments(
    spectrum: Spectrum, chain: ReceiveChain, suspects_harmonics: bool = False
) -> tuple[Measurement, Array, Array]:
    """Return the measurement that shows the phase, its moments without the drive's phase, and the suspect bins.

    The measurement is the strongest patch, or all periods where none holds an image alone. The moments (channels, bins)
    are then `Measurement.pooled`. Suspect bins (bins,) are those that may hold feed-through.
    """
    sequence, measurement = spectrum.geometry.sequence, Measurement.of_mean(spectrum, chain)
    measurement = measurement if spectrum.geometry.needs_all_periods else measurement.strongest()
    orders = lowest_orders(sequence, spectrum.bins)
    harmonics = np.count_nonzero(orders, axis=1) == 1
    # A line has no other bins to tell feed-through by.
    suspect = harmonics & ((suspects_harmonics or not spectrum.background_removed) and not harmonics.all())
    return measurement, measurement.pooled() / drive_phase(sequence, orders), suspect


@dataclass(frozen=True, eq=False)
class ChainPhase:
    """The phase ``errors`` of a receive chain, one for each channel, as ``measurement`` shows them.

    ``rotation`` (channels, bins) is the phase factor that the chain lacks. ``real`` are the moments without it and
    without the drive's phase. The ``suspect`` bins may hold feed-through, and were not used.
    """

    measurement: Measurement
    errors: list[PhaseError | None]
    rotation: Array
    real: Array
    suspect: Array

    @classmethod
    def of(cls, spectrum: Spectrum, chain: ReceiveChain, suspects_harmonics: bool = False) -> "ChainPhase":
        """Estimate the errors from a spectrum that is cut to its band.

        The drive's harmonics are suspect if ``suspects_harmonics``, or if the spectrum still holds its background.
        """
        measurement, values, suspect = phaseless_moments(spectrum, chain, suspects_harmonics)
        bins, least = spectrum.bins, _MIN_POOLED_BINS if len(measurement.moments) > 1 else MIN_BINS
        errors = [
            estimate_phase(*channel, bins, phase_degree(chain), least=least)
            for channel in zip(values * ~suspect, measurement.pooled_noise(), strict=True)
        ]
        rotation = np.exp(1j * np.array([error.phase if error and error.significant else 0 * bins for error in errors]))
        return cls(measurement, errors, rotation, values / rotation, suspect)
