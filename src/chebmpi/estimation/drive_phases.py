"""The phase error of each drive, from any scan.

An error δ turns a bin of orders n by n·δ. Along δ ∝ k, the drives' harmonics, that is a mere delay, which is smooth in
frequency and counts as part of the receive chain. Across that line it changes the path of the field-free point, and
makes a sawtooth of the phase. Half a turn of one drive mirrors the image and fits exactly as well, so δ is known only
up to π, and the smallest is taken.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices, has_code
from chebmpi.estimation.phase import (
    MIN_BINS,
    band_polynomials,
    bin_weights,
    estimate_phase,
    is_coherent,
    phase_degree,
    phaseless_moments,
    refine_phase,
)
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.orders import lowest_orders, order_gaps
from chebmpi.physics.sequence import Sequence
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.geometry import Geometry
from chebmpi.signal.spectrum import Spectrum

_STEPS = 12
#: Smaller errors change no image, and relaxation or crosstalk can feign them.
_NEGLIGIBLE = math.radians(0.3)
#: An error counts if it is this many times its standard uncertainty.
_SIGNIFICANT = 3
#: Noise and relaxation leave less misfit of the phase than this, and coupled drives more.
_COHERENT = 0.03
#: A bin counts if its next term is this many orders higher, as long as so many bins are left. A nearer term turns the
#: bin, and in a short cycle those turns add up to a false δ of a degree or two. A wider gap leaves fewer bins.
_CLEAR_GAP, _ENOUGH_BINS = 3, 60
#: An object counts as symmetric if neighbouring orders have less than this share of the weight of the next but one.
#: High orders that share a bin feign up to 0.2. More would halve the range of δ for objects that are only nearly so.
_SYMMETRIC = 0.35
#: A δ below this, delay included, is far more likely than its mirror, which lies half a turn away.
_PLAUSIBLE = math.radians(50)


@dataclass(frozen=True, eq=False)
class DriveError:
    """The error δ of the drive phases, in radians per driven axis.

    ``whole`` is the smallest δ that fits, delay included, and ``across`` is its part that no delay explains.
    ``uncertainty`` is the standard uncertainty of that part, and ``misfit`` is as in `PhaseError`.
    """

    whole: Array
    across: Array
    uncertainty: float
    misfit: float

    @property
    def is_negligible(self) -> bool:
        """Whether ``across`` is too small to matter, or to tell from zero."""
        return bool(np.linalg.norm(self.across) < max(_NEGLIGIBLE, _SIGNIFICANT * self.uncertainty))


def _nearest(angles: Array) -> Array:
    """Wrap ``angles`` into ±π/2, by multiples of π."""
    return (angles + np.pi / 2) % np.pi - np.pi / 2


def _turn_per_step(squares: Array, orders: Array, bins: Array, step: Array, harmonics: Array) -> float:
    """Return half the mean angle from each of the weighted ``squares`` to that with ``orders`` higher by ``step``.

    A symmetric object at the centre gives only every other order. Two steps then give the smallest angle that fits.
    """

    def product(stride: Array) -> complex:
        partners = np.searchsorted(bins, bins + stride @ harmonics).clip(max=len(bins) - 1)
        paired = (orders[partners] == orders + stride).all(axis=1)
        return complex(np.vdot(squares[:, paired], squares[:, partners[paired]]))

    single, double = product(step), product(2 * step)
    return float(np.angle(double) / 4 if abs(single) < _SYMMETRIC * abs(double) else np.angle(single) / 2)


def _first_guess(squares: Array, orders: Array, bins: Array, harmonics: Array) -> Array:
    """Estimate δ without a search, from the phases of bins whose orders differ by one step.

    Trading one order of a drive for one of another hardly changes the frequency, so the receive chain drops out.
    """
    first, *others = np.eye(len(harmonics), dtype=int)
    own, *differences = (
        _turn_per_step(squares, orders, bins, step, harmonics) for step in (first, *(axis - first for axis in others))
    )
    return own + np.array([0, *differences])


def estimate_drive_error(
    values: Array, noise: Array, bins: Array, orders: Array, sequence: Sequence, degree: int
) -> DriveError | None:
    """Fit the error δ of the drive phases to ``values`` U and their ``noise``, both (channels, bins).

        max Σ w·cos(2∠U − 2n·δ − 2φ)

    U has the stated drive phase removed. n are the ``orders`` (bins, driven axes), w the `bin_weights`, and φ is a
    polynomial of ``degree`` in frequency for each channel. The result is None for a 1D scan, whose δ is a delay, and if
    too few bins stand above the noise.
    """
    harmonics, weights = (
        sequence.driven(sequence.harmonics),
        np.array(list(map(bin_weights, values, noise, [bins] * len(values)))),
    )
    strong = np.count_nonzero(weights, axis=1) >= 2 * MIN_BINS
    if len(harmonics) == 1 or not strong.any():
        return None
    squares, weights = np.exp(2j * np.angle(values[strong])), weights[strong]
    guess, directions = _first_guess(weights * squares, orders, bins, harmonics), null_space(harmonics[None])
    bases = [band_polynomials(bins, min(degree, int(np.count_nonzero(row)) // MIN_BINS)) for row in weights]
    phases = np.concatenate(
        [refine_phase(*channel, orders @ guess) for channel in zip(squares, weights, bases, strict=True)]
    )

    # Gauss-Newton steps on the sawtooth, which all channels share, and on each channel's own smooth phase.
    design = np.hstack([np.tile(orders @ directions, (len(bases), 1)), block_diag(*bases)])
    clear = weights * (order_gaps(sequence, bins) > _CLEAR_GAP)
    weights = clear if np.count_nonzero(clear) >= _ENOUGH_BINS else weights
    flat_weights, flat_squares = weights.ravel(), squares.ravel()
    covariance = np.linalg.pinv((design.T * flat_weights) @ design, hermitian=True)
    change = np.zeros(design.shape[1])
    for _ in range(_STEPS):
        left = flat_squares * np.exp(-2j * (phases + design @ change))
        change += covariance @ (design.T @ (flat_weights * left.imag / 2))
    misfit, count = float(1 - np.average(left.real, weights=flat_weights)), directions.shape[1]
    if not is_coherent(misfit, flat_weights):
        return None
    variance = flat_weights @ (left.imag / 2) ** 2 / max(np.count_nonzero(weights) - len(change), 1)
    whole = _nearest(guess + directions @ change[:count])
    uncertainty = math.sqrt(variance * np.trace(covariance[:count, :count])) / (1 - misfit)
    return DriveError(whole, directions @ (whole @ directions), uncertainty, misfit)


def _beside_delay(error: DriveError, delay: float, sequence: Sequence) -> float:
    """Return the norm of the part of ``error`` that a ``delay`` in cycles cannot explain, mirrored or not."""
    harmonics = sequence.driven(sequence.harmonics)
    rest = _nearest(error.whole + 2 * np.pi * harmonics * delay)
    return float(np.linalg.norm(rest - harmonics * (rest @ harmonics) / (harmonics @ harmonics)))


def _per_axis(angles: Array, sequence: Sequence) -> str:
    return ", ".join(
        f"{sequence.tone_name(axis)} {math.degrees(angle):+.1f}°"
        for axis, angle in zip(sequence.axes[::-1], angles[::-1], strict=True)
    )


def _maybe_mirrored(reason: str) -> Notice:
    message = (
        f"{reason} So the image may be mirrored. Check with an asymmetric object, and then set drive_phase or flip, "
        "or use a scanner profile (fit-scanner)."
    )
    return Notice("orientation-uncertain", "warning", message)


def _far_from_stated(turn: Array, sequence: Sequence) -> Notice:
    return _maybe_mirrored(
        f"The drive phases are far from what the file states ({_per_axis(turn, sequence)}), and phases that differ "
        "from these by 180° fit equally well."
    )


def _correction_notice(error: DriveError, sequence: Sequence) -> Notice:
    found = (
        f"Apart from a common delay, the drive phases are off by {_per_axis(error.across, sequence)}, and were "
        "corrected."
    )
    if error.misfit < _COHERENT:
        return Notice(
            "drive-phases",
            "note",
            f"{found} To measure the other field errors too, fit a scanner profile to a system matrix (fit-scanner).",
        )
    message = (
        f"{found} The drive coils also seem to couple, so positions and shapes may be wrong. Fit a scanner profile to "
        "a system matrix of this scanner (fit-scanner). An old background measurement can have the same effect: if "
        "so, repeat that."
    )
    return Notice("fields-not-as-stated", "warning", message)


def _line_notes(values: Array, noise: Array, bins: Array, sequence: Sequence, degree: int) -> Notices:
    """Warn of a large delay in a 1D scan. There any δ is a delay, which self-calibration takes out."""
    phase = estimate_phase(values[0], noise[0], bins, degree)
    turn = _nearest(-2 * np.pi * sequence.driven(sequence.harmonics) * (phase.delay if phase else 0))
    if np.abs(turn).max() < _PLAUSIBLE:
        return ()
    return (_far_from_stated(turn, sequence),)


def drive_turn(values: Array, noise: Array, bins: Array, sequence: Sequence, degree: int) -> tuple[Array, Notices]:
    """Decide on the correction δ (driven axes,) in radians, which is 0 for most scans, and on its notices.

    ``values`` and their ``noise`` are (channels, bins), without the stated phase of the drive. ``degree`` is that of
    the receive chain's smooth phase. A delay of about half a drive period equals a small δ and a mirror. It is
    preferred only if it explains the phases by itself, which a flawed drive would allow by mere chance.
    """
    nothing = np.zeros(len(sequence.axes))
    if len(sequence.axes) == 1:
        return nothing, _line_notes(values, noise, bins, sequence, degree)
    error = estimate_drive_error(values, noise, bins, lowest_orders(sequence, bins), sequence, degree)
    if error is None or error.is_negligible:
        return nothing, ()
    if sequence.coupling and error.misfit >= _COHERENT:
        return nothing, ()  # A profile has measured the phases, and what is left of its coupling would feign more.
    is_plausible = np.abs(error.whole).max() < _PLAUSIBLE
    phases = filter(None, (estimate_phase(*channel, bins, degree) for channel in zip(values, noise, strict=True)))
    allowed = max(_NEGLIGIBLE / _SIGNIFICANT, _SIGNIFICANT * error.uncertainty)
    delay = next((phase.delay for phase in phases if _beside_delay(error, phase.delay, sequence) < allowed), None)
    if delay is not None and not is_plausible:
        return nothing, ()
    if delay is not None and error.misfit < _COHERENT:
        reason = (
            f"The signal was corrected for a delay of {delay * sequence.cycle * 1e6:.1f} µs, but drive phases that "
            f"are off by {_per_axis(error.whole, sequence)} would explain it equally well."
        )
        return nothing, (_maybe_mirrored(reason),)
    notes = (_correction_notice(error, sequence),)
    if is_plausible:
        return error.across, notes
    return error.across, (*notes, _far_from_stated(error.whole, sequence))


def _turn_of_tones(values: Array, noise: Array, bins: Array, sequence: Sequence, degree: int) -> tuple[Array, Notices]:
    """Act as `drive_turn` for sequences whose periods settle each tone's half turn later, so no mirror is open."""
    error = estimate_drive_error(values, noise, bins, lowest_orders(sequence, bins), sequence, degree)
    if error is None or error.is_negligible:
        return np.zeros(len(sequence.axes)), ()
    found = (
        "Apart from a common delay, the phases of the drive frequencies are off by "
        f"{_per_axis(error.across, sequence)}, and were corrected."
    )
    return error.across, (Notice("drive-phases", "note", found),)


def half_turn_notes(geometry: Geometry, chain: ReceiveChain) -> Notices:
    """Report that the image may be turned over, for a sequence that cannot show half a turn of its drive.

    ``chain`` is the result of self-calibration.
    """
    sequence, periods = geometry.sequence, geometry.periods
    delays = [finding.delay for finding in chain.findings if finding.status != "weak"]
    if not (periods and geometry.needs_all_periods and periods.hides_half_turn and delays):
        return ()
    harmonics, axes = sequence.driven(sequence.harmonics), "".join(AXIS_NAMES[axis] for axis in periods.swept_axes)
    errors = sequence.driven(chain.drive_phases) - 2 * np.pi * harmonics * delays[0] / sequence.cycle
    slowest, change = abs(errors[harmonics.argmin()]), "turned by 180°" if len(axes) == 2 else "mirrored"
    message = (
        f"No scan of this sequence shows whether the image is {change}, since shifting all drive phases by 180° gives "
        f"the same signal. The phase nearer to the file's was taken, {math.degrees(slowest):.0f}° from it. If a known "
        f"object comes out {change}, set flip to {axes}."
    )
    if slowest < _PLAUSIBLE:
        return (Notice("half-turn", "note", message),)
    return (Notice("orientation-uncertain", "warning", message),)


def turn_factor(turn: Array, sequence: Sequence, bins: Array) -> Array:
    """Return exp(i n·δ) as (bins,), for the ``turn`` δ (driven axes,) in radians and each bin's lowest orders n."""
    return np.exp(1j * (lowest_orders(sequence, bins) @ turn))


def turned_chain(chain: ReceiveChain, sequence: Sequence, turn: Array) -> ReceiveChain:
    """Return ``chain`` with a further ``turn`` (driven axes,) of the drive phases, in radians."""
    if not turn.any():
        return chain
    phases = tuple((chain.drive_phases + sequence.per_axis(turn)).tolist())
    return replace(chain, transfer=chain.transfer * turn_factor(turn, sequence, chain.bins), drive_phases=phases)


def with_drive_phases(spectrum: Spectrum, chain: ReceiveChain) -> ReceiveChain:
    """Estimate the error of the drive phases from ``spectrum``, and return ``chain`` with its correction."""
    geometry, bins, degree = spectrum.geometry, spectrum.bins, phase_degree(chain)
    measurement, values, suspect = phaseless_moments(spectrum, chain)
    find = _turn_of_tones if geometry.needs_all_periods else drive_turn
    turn, notes = find(values * ~suspect, measurement.pooled_noise(), bins, geometry.sequence, degree)
    if has_code(notes, "fields-not-as-stated"):
        # A background that has changed since it was measured spoils the harmonics alone, and coupled drives all bins.
        harmonics = phaseless_moments(spectrum, chain, suspects_harmonics=True)[2]
        mixed = find(values * ~harmonics, measurement.pooled_noise(), bins, geometry.sequence, degree)
        turn, notes = (turn, notes) if has_code(mixed[1], "fields-not-as-stated") else mixed
    return replace(turned_chain(chain, geometry.sequence, turn), notes=chain.notes + notes)
