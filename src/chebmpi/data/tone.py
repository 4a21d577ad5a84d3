"""The sines of a drive field, and the table in which MDF holds them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.arguments import finite_array, finite_number

_UNIT_VECTORS = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}
# Limits beyond any scanner. Tighter ones would catch more values in the wrong unit, and refuse unusual scanners.
_MAX_AMPLITUDE = 0.5  # T
_MIN_FASTEST_FREQUENCY = 200.0  # Hz
_MAX_PHASE = 4 * math.pi
#: By how many oscillations a tone may miss a whole number in a period, so that its frequency may be rounded.
_OSCILLATION_TOLERANCE = 1e-3
#: Larger integers do not survive a reader that takes them as floats.
_MAX_DIVIDER = 2**53


@dataclass(frozen=True)
class Tone:
    """One sine of the drive field, for `Scan.from_arrays`.

    It adds amplitude · sin(2π · frequency · t + phase) along ``axis`` to the field μ0·H.

    Attributes:
        axis: "x", "y" or "z"; or a direction (x, y, z); or directions (periods, 3) for a drive that turns from one
            period to the next. The length of a direction is ignored.
        amplitude: The peak of μ0·H, in tesla.
        frequency: In hertz.
        phase: In radians at the first sample of a period. As in MDF, 0 is a sine and π/2 a cosine.

    Raises:
        ChebMPIError: For an unknown axis, and for a value that is not finite or is far out of range for its unit.

    Examples:
        A drive of 12 mT at 25 kHz along x:

        >>> import chebmpi
        >>> chebmpi.Tone("x", 12e-3, 25e3)
        Tone(axis='x', amplitude=0.012, frequency=25000.0, phase=0.0)
    """

    axis: str | ArrayLike
    amplitude: float
    frequency: float
    phase: float = 0.0

    def __post_init__(self) -> None:
        # Plain numbers and tuples keep a tone hashable, and apart from the caller's arrays.
        object.__setattr__(self, "axis", _checked_axis(self.axis))
        for name in ("amplitude", "frequency", "phase"):
            object.__setattr__(self, name, finite_number(getattr(self, name), f"A tone's {name}"))
        if abs(self.amplitude) > _MAX_AMPLITUDE:
            raise ChebMPIError(f"A tone's amplitude is {self.amplitude:g} T; give it in tesla, not in millitesla.")
        if self.frequency <= 0:
            raise ChebMPIError(f"A tone's frequency must be above 0 Hz, not {self.frequency:g}.")
        if abs(self.phase) > _MAX_PHASE:
            raise ChebMPIError(f"A tone's phase is {self.phase:g} rad; give it in radians, not in degrees.")


def _checked_axis(axis: str | ArrayLike) -> str | tuple[float, ...] | tuple[tuple[float, ...], ...]:
    if isinstance(axis, str):
        if axis not in _UNIT_VECTORS:
            raise ChebMPIError(f'A tone\'s axis must be "x", "y", "z" or a direction, not {axis!r}.')
        return axis
    vectors = finite_array(axis, "A tone's axis")
    if vectors.shape[-1:] != (3,) or vectors.ndim > 2:
        raise ChebMPIError(f'A tone\'s axis has the shape {vectors.shape}; give "x", "y", "z", (3,) or (periods, 3).')
    if not vectors.any(axis=-1).all():
        raise ChebMPIError("A tone's axis is the zero vector, which has no direction.")
    return tuple(vectors.tolist()) if vectors.ndim == 1 else tuple(map(tuple, vectors.tolist()))


def directions(tone: Tone) -> Array:
    """Unit vectors (1 or periods, 3) along ``tone``."""
    vectors = np.array(_UNIT_VECTORS[tone.axis] if isinstance(tone.axis, str) else tone.axis).reshape(-1, 3)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def active_tones(tones: Tone | Iterable[Tone]) -> list[Tone]:
    """The ``tones`` whose amplitude is not zero. It is an error if there is none."""
    listed = list(tones) if isinstance(tones, Iterable) else [tones]
    if not all(isinstance(tone, Tone) for tone in listed):
        raise ChebMPIError('tones must be a list of chebmpi.Tone, such as [Tone("x", 12e-3, 25e3)].')
    if not (active := [tone for tone in listed if tone.amplitude]):
        raise ChebMPIError("tones must hold at least one tone whose amplitude is not zero.")
    if (fastest := max(tone.frequency for tone in active)) < _MIN_FASTEST_FREQUENCY:
        raise ChebMPIError(f"The fastest tone has {fastest:g} Hz; give frequencies in hertz, not in kilohertz.")
    return active


def _oscillations(tone: Tone, sampling_rate: float, samples: int) -> int:
    """How often ``tone`` oscillates in a period."""
    if 2 * tone.frequency >= sampling_rate:
        raise ChebMPIError(
            f"The tone of {tone.frequency:g} Hz is not below half the sampling_rate of {sampling_rate:g} Hz; "
            "give both in hertz."
        )
    count = tone.frequency * samples / sampling_rate
    if round(count) < 1 or abs(count - round(count)) > _OSCILLATION_TOLERANCE:
        raise ChebMPIError(
            f"The tone of {tone.frequency:.8g} Hz makes {count:.6g} oscillations in a period of {samples} samples at "
            f"{sampling_rate:.8g} Hz. It must make a whole number, so be a multiple of "
            f"{sampling_rate / samples:.8g} Hz; check the length of a period, and that frequencies are in hertz."
        )
    return round(count)


def _columns(tones: list[Tone]) -> list[int]:
    """The column of MDF's table (axes, columns) for each tone: the first in which all its axes are still free."""
    taken, columns = np.zeros((3, len(tones)), bool), []
    for tone in tones:
        axes = directions(tone).any(axis=0)
        columns.append(int(taken[axes].any(axis=0).argmin()))
        taken[axes, columns[-1]] = True
    return columns


def drive_table(tones: list[Tone], sampling_rate: float, samples: int) -> tuple[float, Array, Array, Array]:
    """The base frequency in hertz, dividers (3, F), and strength and phase (1 or periods, 3, F) of an `Acquisition`.

    A tone that oscillates k times in a period has the divider L/k, where L is a common multiple of all k and the base
    frequency oscillates L times in a period. The base frequency is the sampling rate wherever that is possible.
    """
    counts = [_oscillations(tone, sampling_rate, samples) for tone in tones]
    multiple = math.lcm(*counts)
    multiple = samples if samples % multiple == 0 else multiple
    if multiple // min(counts) > _MAX_DIVIDER:
        raise ChebMPIError(f"These {len(tones)} tones have no common base frequency whose dividers MDF can hold.")
    periods = max(len(directions(tone)) for tone in tones)
    columns = _columns(tones)
    dividers = np.zeros((3, max(columns) + 1), np.int64)
    strength, phase = np.zeros((periods, *dividers.shape)), np.zeros((periods, *dividers.shape))
    for tone, count, column in zip(tones, counts, columns, strict=True):
        vectors = directions(tone)
        axes = vectors.any(axis=0)
        # An entry that no tone uses still needs a valid divider.
        dividers[axes | (dividers[:, column] == 0), column] = multiple // count
        strength[:, axes, column] = tone.amplitude * vectors[:, axes]
        is_in_range = -math.pi <= tone.phase < math.pi
        phase[:, axes, column] = tone.phase if is_in_range else (tone.phase + math.pi) % (2 * math.pi) - math.pi
    return sampling_rate * (multiple / samples), dividers, strength, phase
