"""One cycle of a periodic motion, and which periods of the drive show each part of it."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices

_NAMED_ALIASES = 3


def or_faster(aliases: tuple[float, ...]) -> str:
    """To follow a rate, such as ", which may be an alias of 10 Hz". It is empty if there are no ``aliases``."""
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
        """How many the scan holds."""
        return float(self.phase[-1] - self.phase[0])

    @property
    def rate_hz(self) -> float:
        """The mean rate."""
        return self.cycles / float(self.times[-1] - self.times[0])

    def starts(self) -> Array:
        """When each cycle begins, in seconds."""
        whole = np.arange(np.ceil(self.phase[0]), self.phase[-1])
        return np.interp(whole, np.maximum.accumulate(self.phase), self.times)

    def rates(self) -> tuple[Array, Array]:
        """The middle in seconds of each whole cycle, and its rate in Hz."""
        starts = self.starts()
        return (starts[1:] + starts[:-1]) / 2, 1 / np.diff(starts)

    def __str__(self) -> str:
        rates = self.rates()[1]
        span = f" ({rates.min():.3g} to {rates.max():.3g} Hz)" if len(rates) > 1 else ""
        return f"at {self.rate_hz:.3g} Hz{span} for {self.cycles:.0f} cycles{or_faster(self.aliases)}"


@dataclass(frozen=True, eq=False)
class Cycle:
    """Each period of the stored ``frames`` adds to one of ``count`` images: ``image_of_period`` (frames, periods)."""

    motion: Motion
    count: int
    frames: Array
    image_of_period: Array

    @property
    def notes(self) -> Notices:
        """What the images are, and doubts about the motion."""
        message = f"The {self.count} images are one mean cycle of tracer that moves {self.motion}."
        return (Notice("gated", "note", message), *self.motion.notes)

    @property
    def times(self) -> Array:
        """Of the images within a mean cycle, in seconds."""
        return np.arange(self.count) / self.count / self.motion.rate_hz
