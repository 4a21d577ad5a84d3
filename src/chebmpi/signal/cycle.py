"""One cycle of a periodic motion, and which periods of the drive show each part of it."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices

_NAMED_ALIASES = 3


def or_faster(aliases: tuple[float, ...]) -> str:
    """Return a clause to follow a rate, such as ", which may be an alias of 10 Hz", or "" for no ``aliases``."""
    named = " or ".join(f"{rate:.3g}" for rate in aliases[:_NAMED_ALIASES])
    return named and f", which may be an alias of {named} Hz" + " or more" * (len(aliases) > _NAMED_ALIASES)


@dataclass(frozen=True, eq=False)
class Motion:
    """The motion ``signal`` at ``times`` in seconds, in units of its own amplitude, and its ``phase`` in cycles.

    All three are (samples,). A whole number of cycles is a turning point of the motion. ``aliases`` are the faster
    rates in Hz that slow frames cannot tell from this one.
    """

    times: Array
    signal: Array
    phase: Array
    notes: Notices = ()
    aliases: tuple[float, ...] = ()

    @property
    def cycles(self) -> float:
        """The number of cycles of the motion in the scan."""
        return float(self.phase[-1] - self.phase[0])

    @property
    def rate_hz(self) -> float:
        """The mean rate of the motion in Hz."""
        return self.cycles / float(self.times[-1] - self.times[0])

    def starts(self) -> Array:
        """Return when each cycle begins, in seconds."""
        whole = np.arange(np.ceil(self.phase[0]), self.phase[-1])
        return np.interp(whole, np.maximum.accumulate(self.phase), self.times)

    def rates(self) -> tuple[Array, Array]:
        """Return the middle in seconds of each whole cycle, and its rate in Hz."""
        starts = self.starts()
        return (starts[1:] + starts[:-1]) / 2, 1 / np.diff(starts)

    def __str__(self) -> str:
        rates = self.rates()[1]
        span = f" ({rates.min():.3g} to {rates.max():.3g} Hz)" if len(rates) > 1 else ""
        return f"at {self.rate_hz:.3g} Hz{span} for {self.cycles:.0f} cycles{or_faster(self.aliases)}"


@dataclass(frozen=True, eq=False)
class Cycle:
    """Assigns each period of the stored ``frames`` to one of ``count`` phases, in ``image_of_period``.

    That has the shape (frames, periods).
    """

    motion: Motion
    count: int
    frames: Array
    image_of_period: Array

    @property
    def notes(self) -> Notices:
        """A note on what the images are, and the notices about the motion."""
        message = f"The scan was gated: the {self.count} images are one mean cycle of tracer that moves {self.motion}."
        return (Notice("gated", "note", message), *self.motion.notes)

    @property
    def times(self) -> Array:
        """The time of each image within a mean cycle, in seconds."""
        return np.arange(self.count) / self.count / self.motion.rate_hz
