"""The phase of a periodic motion at each moment of a scan, and the periods that show each part of its cycle.

Each patch's traces are mixed down from the motion's rate, smoothed over about a cycle and reduced to their first
singular vector, whose angle is how far the motion runs ahead of that rate. Smoothing lets patches that were recorded
one after another overlap in time, and the overlap ties their phases together.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from chebmpi.common.arrays import Array, divide
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.estimation.motion_rate import FASTEST, RATE_TOLERANCE, Rate, Traces, period_times, periodic_rates
from chebmpi.signal.cycle import Cycle, Motion, or_faster
from chebmpi.signal.spectrum import Spectrum

#: Standard deviations of the smoothing, in cycles: of the phase, and of the rate that the next pass mixes down from.
#: Shorter ones follow an irregular beat, and let in noise and the motion's second harmonic.
_PHASE_CYCLES, _RATE_CYCLES = 0.6, 1.5
_PASSES = 3
#: Below this many times its noise the motion does not show its phase; at it, the phase is off by about 14°.
_SHOWS_PHASE = 3
#: Of the signal: the mean image of a smaller motion looks like that of a still object.
_NOTABLE_SHARE = 0.05
#: A mean image's scan is searched for motion within this many stored samples, which is about two seconds.
_SEARCHED_SAMPLES = 1.5e7
_FEWEST_PERIODS = 32
_USUAL_IMAGES = 8


def _smoothed(values: Array, width: float) -> Array:
    """Smooth complex ``values`` (samples, ...) by a Gaussian of ``width`` samples, with zeros beyond their ends."""
    length = fft.next_fast_len(len(values) + int(8 * width))
    gain = np.exp(-2 * (np.pi * width * fft.fftfreq(length)) ** 2).astype(np.float32)
    return fft.ifft(fft.fft(values.T, length) * gain)[..., : len(values)].T


def _leading(values: Array, carrier: Array, width: float) -> Array:
    """Project ``values`` (samples, features) onto the real and imaginary part of one mixture, as (samples, 2).

    It is the complex mixture with most power near the ``carrier``, turned so that its real part holds most of it.
    """
    slow = _smoothed(values.real * carrier[:, None].astype(np.complex64), width)[:: max(int(width), 1)]
    mixture = np.linalg.eigh(slow.conj().T @ slow)[1][:, -1]
    mixture = mixture * np.exp(-0.5j * np.angle(np.sum(mixture**2)))
    return values @ np.stack([mixture.real, mixture.imag], axis=1)


def _follow(traces: Traces, rate: float) -> tuple[Motion, Array]:
    """Follow the phase of the motion near ``rate`` Hz. Also return whether it stands above the noise in each sample."""
    cycle, phase = 1 / (rate * traces.step), rate * (traces.times - traces.start)
    carrier = np.exp(-2j * np.pi * phase)
    mixed = np.stack([_leading(values, carrier, _PHASE_CYCLES * cycle) for values in traces.values], axis=1)
    # The tracer is in the real part of the traces, and the imaginary one shows what noise alone would give.
    moving, noise = mixed.real @ [1, 1j], mixed.imag @ [1, 1j]
    expected = phase
    for _ in range(_PASSES):
        carrier = np.exp(-2j * np.pi * expected)[:, None]
        slow = _smoothed(moving * carrier, _PHASE_CYCLES * cycle)
        turns = _joining_turns(slow)
        phase = expected + np.unwrap(np.angle(slow @ turns)) / (2 * np.pi)
        expected = _smooth_phase(phase, np.abs(slow @ turns) ** 2, _RATE_CYCLES * cycle)
    coverage = _smoothed(traces.seen.sum(axis=0).astype(complex), _PHASE_CYCLES * cycle).real
    level = np.abs(slow @ turns)
    noise_level = np.sqrt(np.mean(np.abs(_smoothed(noise * carrier, _PHASE_CYCLES * cycle) @ turns) ** 2))
    signal = (moving @ turns).real / np.sqrt(2 * np.mean((moving @ turns).real ** 2))
    is_shown = (level > _SHOWS_PHASE * noise_level * np.sqrt(np.abs(coverage) / coverage.mean())) & (
        level > 0.01 * level.max()
    )
    return Motion(traces.times, signal, phase), is_shown


def _joining_turns(slow: Array) -> Array:
    """Return the phase factors (patches,) under which the patches' ``slow`` (samples, patches) add up best."""
    overlaps = slow.conj().T @ slow
    sizes = np.sqrt(overlaps.diagonal().real)
    # Without the diagonal, the strongest patch cannot take the whole vector.
    links = divide(overlaps, np.outer(sizes, sizes)) - np.eye(len(sizes))
    turns = np.exp(1j * np.angle(np.linalg.eigh(links)[1][:, -1]))
    return turns / turns[sizes.argmax()]


def _smooth_phase(phase: Array, weights: Array, width: float) -> Array:
    """Return ``phase`` with its rate averaged over ``width`` samples, under these ``weights``."""
    weights = weights + 1e-3 * weights.mean()
    steps = _smoothed(np.gradient(phase) * weights + 0j, width).real / _smoothed(weights + 0j, width).real
    return np.cumsum(steps)


def _sampling(traces: Traces) -> str:
    return (
        f"{'each patch' if len(traces.values) > 1 else 'the tracer'} is seen only every {traces.interval * 1e3:.3g} ms"
    )


def _too_fast(band: Spectrum, traces: Traces, near: float) -> ChebMPIError:
    alias = abs(near - round(near * traces.interval) / traces.interval)
    looks = f", and would show as an alias at {alias:.3g} Hz" if near * traces.interval > 0.5 else ""
    return band.reader.scan.refusal(
        f"a motion at {near:g} Hz is too fast to gate{looks}: {_sampling(traces)}, which follows rates up to "
        f"{traces.fastest:.3g} Hz. Record shorter frames, with fewer averages."
    )


def _alias_warning(traces: Traces, hertz: float, aliases: tuple[float, ...]) -> Notice:
    message = (
        f"The motion shows at {hertz:.3g} Hz{or_faster(aliases)}, since {_sampling(traces)}. If it is the faster, "
        "gated images have wrong times, may run backwards and show too little of the motion. If you know the rate, "
        "set gate_rate_hz."
    )
    return Notice("rate-may-be-alias", "warning", message)


def _no_motion(band: Spectrum, traces: Traces, near: float | None) -> ChebMPIError:
    seconds = traces.step * traces.seen.sum(axis=1).max()
    sought = f"near {near:g} Hz" if near else f"up to {min(FASTEST, traces.fastest):.3g} Hz"
    advice = "Check gate_rate_hz" if near else "If you know its rate, set gate_rate_hz"
    if not near and traces.fastest < FASTEST:
        advice = f"{_sampling(traces).capitalize()}, which hides a faster one. {advice}"
    return band.reader.scan.refusal(
        f"there is no periodic motion to gate: none {sought} stands out in the {seconds:.3g} s that "
        f"{'each patch' if len(traces.values) > 1 else 'the scan'} lasts. A motion must rise above the noise and "
        f"repeat about three times. {advice}; for an image of each frame, set frames to all and gate to 0."
    )


def _motion_notes(motion: Motion, is_shown: Array, others: list[Rate]) -> Notices:
    notes = []
    if (hidden := np.mean(~is_shown)) * motion.cycles > 1 and hidden > 0.1:
        message = (
            f"The motion is too weak to follow in {hidden:.0%} of the scan. It may look smaller than it is, and "
            "patches that were recorded before and after such a stretch may be out of step. Choose frames in which "
            "the tracer is strong."
        )
        notes.append(Notice("motion-lost", "warning", message))
    if others and others[0].share > _NOTABLE_SHARE:
        message = (
            f"The tracer also moves at {others[0].hertz:.3g} Hz, which blurs the gated images. To gate on that motion "
            "instead, set gate_rate_hz."
        )
        notes.append(Notice("second-motion", "note", message, {"gate_rate_hz": round(others[0].hertz, 2)}))
    return tuple(notes)


def find_motion(band: Spectrum, rate_hz: float | str) -> Motion:
    """Find the periodic motion near ``rate_hz`` in the frames of ``band``, or for "auto" the strongest.

    It raises a `ChebMPIError` if there is none, or if the frames are too slow for it.
    """
    near = None if isinstance(rate_hz, str) else rate_hz
    traces = Traces.of(band, band.frames, max(FASTEST, RATE_TOLERANCE * (near or 0)))
    if near and near > traces.fastest:
        raise _too_fast(band, traces, near)
    rates = periodic_rates(traces, near)
    if not rates:
        raise _no_motion(band, traces, near)
    motion, is_shown = _follow(traces, rates[0].hertz)
    notes = _motion_notes(motion, is_shown, [] if near else rates[1:])
    # Whoever gives the rate has chosen among its aliases.
    if not near and (aliases := traces.aliases(motion.rate_hz)):
        return replace(motion, notes=(_alias_warning(traces, motion.rate_hz, aliases), *notes), aliases=aliases)
    return replace(motion, notes=notes)


def cycle_of(band: Spectrum, motion: Motion, count: int) -> Cycle:
    """Sort the periods of ``band`` into ``count`` phases of ``motion``. The first lies around a turning point."""
    phases = np.interp(period_times(band, band.frames), motion.times, motion.phase)
    images, repairs = np.rint(phases * count).astype(int) % count, band.reader.repairs
    groups = images + count * band.geometry.patch_of_period
    if len(np.unique(groups[~repairs.dropped[band.frames]] if repairs else groups)) < count * len(band.values):
        raise band.reader.scan.refusal(
            f"the scan is too short to fill {count} phases of its motion; lower gate, or scan for longer."
        )
    return Cycle(motion, count, band.frames, images)


def periodic_notes(band: Spectrum) -> Notices:
    """Return a note if the tracer moves periodically during the frames that ``band`` averages into one image."""
    acquisition = band.reader.scan.acquisition
    affordable = int(_SEARCHED_SAMPLES / acquisition.frame_samples)
    frames = band.frames[max(len(band.frames) - affordable, 0) // 2 :][:affordable]
    if len(frames) * acquisition.periods < _FEWEST_PERIODS * len(band.values):
        return ()
    traces = Traces.of(band, frames, FASTEST)
    rates = periodic_rates(traces)
    if not rates or rates[0].share < _NOTABLE_SHARE:
        return ()
    message = (
        f"The tracer moves periodically at {rates[0].hertz:.2g} Hz{or_faster(traces.aliases(rates[0].hertz))}, and "
        "this one image is its blurred mean. For images over one cycle, set gate to their number."
    )
    return (Notice("periodic-motion", "note", message, {"gate": _USUAL_IMAGES}),)
