"""Frames and periods as the messages name them."""

import numpy as np

from chebmpi.common.arrays import Array, runs

_MOST_RUNS = 6


def _ranges(values: Array) -> str:
    values = np.unique(values)
    parts = [values[run] for run in runs(values)]
    listed = [f"{part[0]}" if len(part) == 1 else f"{part[0]} to {part[-1]}" for part in parts[:_MOST_RUNS]]
    more = sum(map(len, parts[_MOST_RUNS:]))
    return ", ".join(listed) + (f" and {more} more" if more else "")


def name_frames(frames: Array) -> str:
    """Name frames for a message, as "stored frames 3, 20 to 39". They count from 0, the background included."""
    return f"stored frame{'s' * (len(np.unique(frames)) > 1)} {_ranges(frames)}"


def name_periods(marked: Array) -> str:
    """Name the true entries of ``marked`` (stored frames, periods): whole frames, or else periods of frames."""
    frames = np.flatnonzero(marked.any(axis=1))
    if marked[frames].all():
        return name_frames(frames)
    if len(frames) > 1:
        return f"{marked.sum()} periods of {name_frames(frames)}"
    return f"period{'s' * int(marked.sum() > 1)} {_ranges(np.flatnonzero(marked[frames[0]]))} of {name_frames(frames)}"
