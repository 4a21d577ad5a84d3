"""The motion that a scan was gated on."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chebmpi.common.notices import Notices
from chebmpi.figures.panels import add_warnings
from chebmpi.signal.cycle import Motion, or_faster

#: More cycles than this would run together, so the signal is drawn for the first ones alone.
_SHOWN_CYCLES = 24


def draw_motion(axes: Axes, motion: Motion) -> None:
    """The signal over time, with a line at the start of each cycle."""
    shown = motion.phase <= motion.phase[0] + _SHOWN_CYCLES
    axes.plot(motion.times[shown], motion.signal[shown], linewidth=1)
    for start in motion.starts()[:_SHOWN_CYCLES]:
        axes.axvline(start, color="grey", linewidth=0.5)
    axes.set(xlabel="time (s)", ylabel="motion signal", xlim=motion.times[shown][[0, -1]])


def motion_figure(motion: Motion, title: str, warnings: Notices = ()) -> Figure:
    """`draw_motion` above the rate of each cycle."""
    figure = Figure((7, 4.4), layout="constrained")
    above, below = figure.subplots(2)
    draw_motion(above, motion)
    below.plot(*motion.rates(), ".-", linewidth=1)
    below.axhline(motion.rate_hz, color="grey", linewidth=0.5)
    rates = np.append(motion.rates()[1], motion.rate_hz * np.array([0.9, 1.1]))
    below.set(
        xlabel="time (s)", ylabel="rate (Hz)", xlim=motion.times[[0, -1]], ylim=(0.98 * rates.min(), 1.02 * rates.max())
    )
    figure.suptitle(f"{title}: {motion.rate_hz:.3g} Hz{or_faster(motion.aliases)}", wrap=True, parse_math=False)
    add_warnings(figure, warnings)
    return figure
