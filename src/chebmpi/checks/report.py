"""What the checks found, for people."""

from dataclasses import dataclass

from chebmpi.common.arrays import Array


@dataclass(frozen=True, eq=False)
class CheckReport:
    """``notes`` are the warnings of all checks. The arrays have one entry per stored frame.

    ``levels`` is the RMS of the tracer's bins without background, in the unit of the spectrum. A frame is
    ``left_out`` if it is in no image and in no background.
    """

    notes: tuple[str, ...]
    levels: Array
    is_background: Array
    left_out: Array
