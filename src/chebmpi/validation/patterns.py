"""A few rows of the system matrix over the positions, as the calibration has them and as the model gives them."""

import math
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.signal_model import system_matrix
from chebmpi.physics.grid import AXIS_NAMES, Grid
from chebmpi.physics.orders import lowest_orders
from chebmpi.signal.cross_talk import coupling_matrix
from chebmpi.validation.calibration_positions import MatrixLayout, Readings
from chebmpi.validation.trial import Trial

_ROWS = 6
#: Rows are shown up to this sum of mixing orders, and down to this ratio of signal to noise.
_HIGHEST_ORDER, _LEAST_SNR = 14, 5
#: How far beyond the view positions are shown, in its half widths.
_REACH = 1.35
#: A volume is cut at this share of its half height; in the middle, every odd order along z vanishes.
_CUT = 0.35
#: By number of driven axes: the most positions along an axis of a grid, and the decades to which the model is followed.
_MOST_ACROSS, _DECADES = {1: 200, 2: 40, 3: 14}, {1: 4, 2: 4, 3: 2.5}


@dataclass(frozen=True, eq=False)
class Patterns:
    """Real values (rows, ``indices``) of unit norm at those positions: ``measured``, and ``modelled`` by trial.

    ``likeness`` (rows,) by trial is |⟨measured, modelled⟩| of the complex patterns over the positions that no profile
    was fitted to; 1 is alike. It is blind to a factor, which is the receive chain's, and so also to a mirror.
    """

    titles: list[str]
    indices: Array
    measured: Array
    modelled: dict[str, Array]
    likeness: dict[str, Array]


def _shown_places(readings: Readings, view: Grid) -> Array:
    """Indices of one plane of a grid, or of the scattered positions that were read."""
    layout = readings.layout
    if layout.calibration.grid is None:
        return readings.indices
    units = layout.in_units(view)[layout.swept].round(6)
    shown = (np.abs(units) <= _REACH).all(axis=1)
    if len(layout.axes) == 3:
        shown &= units[:, 2] == units[np.abs(units[:, 2] - _CUT).argmin(), 2]
    for column in units.T[:2]:
        steps = np.unique(column[shown])
        shown &= np.isin(column, steps[:: math.ceil(len(steps) / _MOST_ACROSS[len(layout.axes)])])
    return layout.swept[shown]


def _chosen_rows(readings: Readings) -> list[tuple[int, int, Array]]:
    """Channel in use, bin and mixing orders (x first) of the clearest row at each of some sums of orders."""
    geometry = readings.layout.calibration.geometry
    level = readings.spectra.std(axis=0)[list(geometry.channels)]
    noise = readings.noise[list(geometry.channels)]
    quality = divide(level, noise) if noise.any() else level
    orders = lowest_orders(geometry.sequence, readings.bins)[:, ::-1]
    sums = np.abs(orders).sum(axis=1) * (np.count_nonzero(orders, axis=1) >= min(orders.shape[1], 2))
    is_clear = quality.max(axis=0) >= min(_LEAST_SNR * noise.any(), quality[:, sums > 0].max(initial=0))
    choices = np.unique(sums[is_clear & (sums > 0)])
    choices = choices[choices <= max(_HIGHEST_ORDER, choices[:_ROWS].max(initial=0))]
    rows = []
    live = np.flatnonzero(quality.any(axis=1))
    for number, step in enumerate(np.linspace(0, len(choices) - 1, min(_ROWS, len(choices)))):
        channel = live[number % len(live)]
        column = np.argmax(quality[channel] * (sums == choices[round(step)]))
        rows.append((int(channel), int(readings.bins[column]), orders[column]))
    return rows


def _unit(patterns: Array) -> Array:
    return divide(patterns, np.linalg.norm(patterns, axis=1, keepdims=True))


def _real(patterns: Array) -> Array:
    """Each complex row along its main direction, with unit norm."""
    return _unit((patterns * np.exp(-0.5j * np.angle((patterns**2).sum(axis=1, keepdims=True)))).real)


def _model(trial: Trial, layout: MatrixLayout, indices: Array, bins: Array) -> Array:
    """(indices, channels in use, bins) of a point."""
    prepared, geometry = trial.prepared, trial.geometry
    kernel = Kernel(geometry.sequence, prepared.particles, geometry.channel_axes, derivative=False)
    field = (layout.positions[indices] - geometry.centres[0]) * geometry.sequence.gradient
    matrix = system_matrix(kernel, field, bins, _DECADES[len(layout.axes)])
    return coupling_matrix(prepared.tracer.cross_talk, geometry.channel_axes) @ matrix


def compare_patterns(readings: Readings, view: Grid, trials: dict[str, Trial]) -> Patterns | None:
    """None if the band has no row to show."""
    layout, geometry = readings.layout, readings.layout.calibration.geometry
    indices, rows = _shown_places(readings, view), _chosen_rows(readings)
    if not rows:
        return None
    channels = np.array([row[0] for row in rows])
    counted = ~np.any([trial.fitted[indices] for trial in trials.values()], axis=0)
    bins, columns = np.unique([row[1] for row in rows], return_inverse=True)
    measured = layout.spectra(indices, bins)[:, np.array(geometry.channels)[channels], columns].T
    shown, modelled, likeness = _real(measured), {}, {}
    for label, trial in trials.items():
        model = _model(trial, layout, indices, bins)[:, channels, columns].T
        likeness[label] = np.abs(np.vecdot(_unit(model[:, counted]), _unit(measured[:, counted])))
        modelled[label] = _real(model) * np.where(np.vecdot(_real(model), shown) < 0, -1, 1)[:, None]
    titles = [
        f"{AXIS_NAMES[geometry.channel_axes[channel]]} coil, {index / geometry.sequence.cycle / 1e3:.1f} kHz\n"
        f"orders {', '.join(map(str, orders))}"
        for channel, index, orders in rows
    ]
    return Patterns(titles, indices, shown, modelled, likeness)
