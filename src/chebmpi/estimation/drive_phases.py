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
from chebmpi.common.notices import Notice, Notices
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
#: Smaller errors change no image, and relaxation or cross-talk can feign them.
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
    """``whole`` (driven axes,) is the smallest δ in radians, delay included, and ``across`` its part that is no delay.

    ``uncertainty`` is the standard uncertainty of the latter, and ``misfit`` that of `PhaseError`.
    """

    whole: Array
    across: Array
    uncertainty: float
    misfit: float

    @property
    def is_negligible(self) -> bool:
        """Whether ``across`` is too small to matter, or to tell from its doubt."""
        return bool(np.linalg.norm(self.across) < max(_NEGLIGIBLE, _SIGNIFICANT * self.uncertainty))


def _nearest(angles: Array) -> Array:
    """Within ±π/2."""
    return (angles + np.pi / 2) % np.pi - np.pi / 2


def _turn_per_step(squares: Array, orders: Array, bins: Array, step: Array, harmonics: Array) -> float:
    """Half the mean angle from each of the weighted ``squares`` to that whose ``orders`` are higher by ``step``.

    A symmetric object at the centre gives only every other order. Two steps then give the smallest angle that fits.
    """

    def product(stride: Array) -> complex:
        partners = np.searchsorted(bins, bins + stride @ harmonics).clip(max=len(bins) - 1)
        paired = (orders[partners] == orders + stride).all(axis=1)
        return complex(np.vdot(squares[:, paired], squares[:, partners[paired]]))

    single, double = product(step), product(2 * step)
    return float(np.angle(double) / 4 if abs(single) < _SYMMETRIC * abs(double) else np.angle(single) / 2)


def _first_guess(squares: Array, orders: Array, bins: Array, harmonics: Array) -> Array:
    """δ with no search. Trading one order of a drive for one of another hardly moves a bin, so the chain drops out."""
    first, *others = np.eye(len(harmonics), dtype=int)
    own, *differences = (
        _turn_per_step(squares, orders, bins, step, harmonics) for step in (first, *(axis - first for axis in others))
    )
    return own + np.array([0, *differences])


def estimate_drive_error(
    values: Array, noise: Array, bins: Array, orders: Array, sequence: Sequence, degree: int
) -> DriveError | None:
    """For ``values`` and their ``noise`` (channels, bins), which should be real but for δ and a smooth phase.

    The result is None for a line, whose δ is a delay, and if too few bins stand above the noise.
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
    """The size of that part of ``error`` for which a ``delay`` in cycles cannot stand, with or without a mirror."""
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
        f"{reason} So the image may be mirrored: check with an asymmetric object, and then set drive_phase or flip, or "
        "use a scanner profile (fit-scanner)."
    )
    return Notice("orientation-uncertain", "warning", message)


def _far_from_stated(turn: Array, sequence: Sequence) -> Notice:
    return _maybe_mirrored(
        f"The drive phases are far from what the file states ({_per_axis(turn, sequence)}), and half a turn more fits "
        "as well."
    )


def _correction_notice(error: DriveError, sequence: Sequence) -> Notice:
    found = (
        f"Beside a common delay, the drive phases are off by {_per_axis(error.across, sequence)}; that was corrected."
    )
    if error.misfit < _COHERENT:
        return Notice("drive-phases", "note", f"{found} Only a calibration can show the other fields (fit-scanner).")
    message = (
        f"{found} The drives also seem to couple, so positions and shapes may be wrong. Measure the scanner from a "
        "calibration with fit-scanner."
    )
    return Notice("fields-not-as-stated", "warning", message)


def _line_notes(values: Array, noise: Array, bins: Array, sequence: Sequence, degree: int) -> Notices:
    """On a line any δ is a delay, which self-calibration takes out. Only a large one leaves a doubt."""
    phase = estimate_phase(values[0], noise[0], bins, degree)
    turn = _nearest(-2 * np.pi * sequence.driven(sequence.harmonics) * (phase.delay if phase else 0))
    if np.abs(turn).max() < _PLAUSIBLE:
        return ()
    return (_far_from_stated(turn, sequence),)


def drive_turn(values: Array, noise: Array, bins: Array, sequence: Sequence, degree: int) -> tuple[Array, Notices]:
    """The δ (driven axes,) to correct beside a smooth phase of ``degree``, which is 0 for most scans; and what to say.

    ``values`` and their ``noise`` are (channels, bins), without the stated phase of the drive. A delay of half a drive
    period or so is the same as a small δ and a mirror. It is kept only if it explains the phases all by itself, which
    a flawed drive would allow by mere chance.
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
            f"The signal was taken to be {delay * sequence.cycle * 1e6:.1f} µs late, but drive phases that are off by "
            f"{_per_axis(error.whole, sequence)} would explain it as well."
        )
        return nothing, (_maybe_mirrored(reason),)
    notes = (_correction_notice(error, sequence),)
    if is_plausible:
        return error.across, notes
    return error.across, (*notes, _far_from_stated(error.whole, sequence))


def _turn_of_tones(values: Array, noise: Array, bins: Array, sequence: Sequence, degree: int) -> tuple[Array, Notices]:
    """`drive_turn` where the periods together settle each tone's half turn later, so that no mirror is in doubt."""
    error = estimate_drive_error(values, noise, bins, lowest_orders(sequence, bins), sequence, degree)
    if error is None or error.is_negligible:
        return np.zeros(len(sequence.axes)), ()
    found = (
        f"Beside a common delay, the tones' phases are off by {_per_axis(error.across, sequence)}; that was corrected."
    )
    return error.across, (Notice("drive-phases", "note", found),)


def half_turn_notes(geometry: Geometry, chain: ReceiveChain) -> Notices:
    """What a scan cannot show whose periods hide a half turn, once self-calibration has found its ``chain``."""
    sequence, periods = geometry.sequence, geometry.periods
    delays = [finding.delay for finding in chain.findings if finding.status != "weak"]
    if not (periods and geometry.needs_all_periods and periods.hides_half_turn and delays):
        return ()
    harmonics, axes = sequence.driven(sequence.harmonics), "".join(AXIS_NAMES[axis] for axis in periods.swept_axes)
    errors = sequence.driven(chain.drive_phases) - 2 * np.pi * harmonics * delays[0] / sequence.cycle
    slowest, change = abs(errors[harmonics.argmin()]), "turned by 180°" if len(axes) == 2 else "mirrored"
    message = (
        f"No scan of this sequence shows whether the image is {change}, since half a turn of the drive gives the same "
        f"signal. The phase nearer to the stated one was taken, {math.degrees(slowest):.0f}° from it. If a known "
        f"object comes out {change}, set flip to {axes}."
    )
    if slowest < _PLAUSIBLE:
        return (Notice("half-turn", "note", message),)
    return (Notice("orientation-uncertain", "warning", message),)


def turn_factor(turn: Array, sequence: Sequence, bins: Array) -> Array:
    """exp(i n·δ) (bins,) for the ``turn`` δ (driven axes,) and the lowest orders n of each bin."""
    return np.exp(1j * (lowest_orders(sequence, bins) @ turn))


def turned_chain(chain: ReceiveChain, sequence: Sequence, turn: Array) -> ReceiveChain:
    """``chain`` with one more ``turn`` (driven axes,) of the drive phases."""
    if not turn.any():
        return chain
    phases = tuple((chain.drive_phases + sequence.per_axis(turn)).tolist())
    return replace(chain, transfer=chain.transfer * turn_factor(turn, sequence, chain.bins), drive_phases=phases)


def with_drive_phases(spectrum: Spectrum, chain: ReceiveChain) -> ReceiveChain:
    """``chain`` with the sawtooth of the drive phases that ``spectrum`` shows."""
    geometry, bins, degree = spectrum.geometry, spectrum.bins, phase_degree(chain)
    measurement, values, suspect = phaseless_moments(spectrum, chain)
    find = _turn_of_tones if geometry.needs_all_periods else drive_turn
    turn, notes = find(values * ~suspect, measurement.pooled_noise(), bins, geometry.sequence, degree)
    return replace(turned_chain(chain, geometry.sequence, turn), notes=chain.notes + notes)
