"""Plots of what happens inside the stages, drawn on given axes so that any front end can host them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from chebmpi.checks.report import CheckReport
from chebmpi.common.arrays import Array
from chebmpi.data.image import Image
from chebmpi.data.tracer import Tracer
from chebmpi.forward_models.blurred import chosen_bins
from chebmpi.operators.basis import KernelBasis
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.orders import lowest_orders
from chebmpi.settings import SignalSettings
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.matrix_bins import MatrixBins
from chebmpi.signal.spectrum import Spectrum

_MOST_STRETCHES = 500


def _positive(values: Array) -> Array:
    """NaN where a logarithmic axis has no place."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def draw_spectrum(axes: Axes, spectrum: Spectrum, settings: SignalSettings) -> None:
    """Magnitude of the strongest patch per channel, with the noise floor and the band."""
    low, high = np.clip(spectrum.band_limits(settings), *spectrum.frequencies[[0, -1]])
    shown = spectrum.frequencies < 1.6 * high
    frequencies, values = spectrum.frequencies[shown] / 1e3, np.abs(spectrum.values).max(axis=0)[:, shown]
    for axis, row, noise in zip(spectrum.geometry.channel_axes, values, spectrum.noise[:, shown], strict=True):
        axes.plot(frequencies, _positive(row), ".", markersize=2, color=f"C{axis}", label=AXIS_NAMES[axis])
        axes.plot(frequencies, _positive(noise), linewidth=0.8, color=f"C{axis}")
    axes.plot([], [], linewidth=0.8, color="gray", label="noise")
    axes.axvspan(low / 1e3, high / 1e3, color="gray", alpha=0.25, lw=0, label="band")
    axes.set(xlabel="frequency (kHz)", ylabel="magnitude", yscale="log")
    axes.legend(loc="upper right", ncols=2, markerscale=3, columnspacing=0.8, handlelength=1)


def draw_time_signal(figure: Figure, spectrum: Spectrum, times: Array, samples: Array) -> None:
    """One period as stored, with its background, a panel per channel."""
    panels = figure.subplots(len(samples), sharex=True, squeeze=False)[:, 0]
    unit = "V" if spectrum.reader.scan.in_volts else "counts"
    for axes, axis, row in zip(panels, spectrum.geometry.channel_axes, samples, strict=True):
        axes.plot(times * 1e3, row, color=f"C{axis}", linewidth=0.6)
        axes.set(ylabel=f"{AXIS_NAMES[axis]} ({unit})", xlim=(0, times[-1] * 1e3))
    panels[-1].set_xlabel("time (ms)")


def draw_likelihood(axes: Axes, tracer: Tracer) -> None:
    """How well each diameter and anisotropy suits the scan, with the estimate and its ranges."""
    likelihood = np.transpose(tracer.likelihood)
    shown = np.log10(np.maximum(likelihood / likelihood.max(), 1e-3))
    mesh = axes.pcolormesh(tracer.diameters, tracer.anisotropies, shown, shading="nearest", cmap="viridis", vmin=-3)
    point = (tracer.core_diameter_nm, tracer.anisotropy)
    errors = [
        np.abs(np.subtract(limits, value))[:, None]
        for limits, value in zip((tracer.diameter_range, tracer.anisotropy_range), point, strict=True)
    ]
    axes.errorbar(*point, xerr=errors[0], yerr=errors[1], color="red", marker="o", markersize=4, capsize=3)
    axes.set(xlabel="core diameter (nm)", ylabel="anisotropy (J/m³)")
    axes.figure.colorbar(mesh, label="log₁₀ likelihood", ticks=(-3, -2, -1, 0))


def draw_projections(axes: Axes, projections: dict[float, Image]) -> None:
    """`Pipeline.projections` of a line, by position and angle."""
    positions = next(iter(projections.values())).grid.coordinates(2) * 1e3
    axes.pcolormesh(positions, list(projections), [image.data.ravel() for image in projections.values()], vmin=0)
    axes.set(xlabel="position across the line (mm)", ylabel="angle (°)")


def draw_ratios(axes: Axes, bins: MatrixBins, chosen: int) -> None:
    """The signal-to-noise ratio of each bin of a system matrix, with the ``chosen`` bin marked."""
    column_of_bin = bins.column_of_bin(chosen)
    axes.plot(bins.kilohertz, _positive(bins.snr), ".", markersize=2)
    axes.plot(bins.kilohertz[column_of_bin], _positive(bins.snr[column_of_bin]), "o", markersize=6, color="C1")
    axes.set(xlabel="frequency (kHz)", ylabel="SNR", yscale="log")


def draw_levels(axes: Axes, report: CheckReport) -> None:
    """Signal level of each stored frame. Long series show the lowest and highest of each stretch, so no fault hides."""
    frames, levels = np.arange(len(report.levels)), report.levels
    kinds = (
        ("tracer", ".", "C0", ~report.is_background & ~report.left_out),
        ("background", ".", "gray", report.is_background & ~report.left_out),
        ("left out", "x", "C3", report.left_out),
    )
    for label, marker, colour, chosen in kinds:
        shown = frames[chosen]
        if len(shown) > 2 * _MOST_STRETCHES:
            stretches = np.array_split(shown, _MOST_STRETCHES)
            shown = np.array([part[pick(levels[part])] for part in stretches for pick in (np.argmin, np.argmax)])
        if len(shown):
            axes.plot(shown, levels[shown], marker, color=colour, markersize=4, label=label, clip_on=False)
    axes.set(xlabel="stored frame", ylabel="signal level", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", scilimits=(-2, 3))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0, columnspacing=0.8, handlelength=1)


def draw_orders(axes: Axes, spectrum: Spectrum, chain: ReceiveChain) -> None:
    """The lowest mixing orders of the bins in use, along the last two driven axes or tones."""
    sequence, usable = spectrum.geometry.sequence, np.asarray(chain.usable.any(axis=0))
    orders = lowest_orders(sequence, chain.bins)
    has_blurred = spectrum.geometry.periods is None
    chosen = chosen_bins(orders, usable & has_blurred)
    others = np.setdiff1d(np.flatnonzero(usable), chosen)
    names = [sequence.tone_name(tone) for tone in sequence.axes]
    kinds = [(chosen, "o", "in c̃"), (others, "x", "only in chebfit")] if has_blurred else [(others, "o", "bins")]
    for bins, marker, label in kinds:
        vertical = orders[bins, -2] if len(names) > 1 else chain.frequencies[bins] / 1e3
        axes.plot(orders[bins, -1], vertical, marker, markersize=2.5, label=f"{label}: {len(bins)}")
    axes.set(xlabel=f"order in {names[-1]}", ylabel=f"order in {names[-2]}" if len(names) > 1 else "frequency (kHz)")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.legend(loc="upper right")


def draw_chain(gain: Axes, phase: Axes, spectrum: Spectrum, chain: ReceiveChain) -> None:
    """Gain and phase of the transfer function in use, self-calibration included."""
    for axis, values in zip(spectrum.geometry.channel_axes, chain.transfer, strict=True):
        frequencies, values = chain.frequencies[values != 0] / 1e3, values[values != 0]
        gain.plot(frequencies, 20 * np.log10(np.abs(values)), color=f"C{axis}", label=AXIS_NAMES[axis])
        phase.plot(frequencies, np.degrees(np.unwrap(np.angle(values))), color=f"C{axis}")
    gain.set(ylabel="gain (dB)")
    gain.legend(ncols=3, handlelength=1)
    phase.set(xlabel="frequency (kHz)", ylabel="phase (°)")


def draw_rank_errors(axes: Axes, basis: KernelBasis) -> None:
    """Relative kernel error against rank, with the rank in use."""
    errors = np.maximum(basis.errors[: max(40, basis.rank + 5)], 1e-7)
    axes.semilogy(np.arange(1, len(errors) + 1), errors)
    axes.plot(basis.rank, errors[basis.rank - 1], "o", label=f"rank {basis.rank}")
    axes.set(xlabel="rank", ylabel="kernel error")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.legend()


def draw_convergence(axes: Axes, changes: tuple[float, ...]) -> None:
    """Relative change of the image per iteration."""
    if not changes:
        axes.text(0.5, 0.5, "Solved in closed form,\nwith no iterations", ha="center", va="center")
        axes.set_axis_off()
        return
    axes.semilogy(np.arange(1, len(changes) + 1), np.maximum(changes, 1e-8), ".-", markersize=3)
    axes.set(xlabel="iteration", ylabel="relative change")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
