"""The Chebyshev fit of one image to all periods of any sequence."""

import math
from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import require_memory
from chebmpi.forward_models.base import Problem, Readout
from chebmpi.forward_models.chebfit import MARGIN
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.operators.periods import periods_operator
from chebmpi.physics.grid import Grid
from chebmpi.physics.sequence import DEFAULT_PIXELS, pixels_per_axis
from chebmpi.settings import KernelSettings, ParticleSettings
from chebmpi.signal.chain import Measurement, Setup
from chebmpi.solvers.floor import FloorCost

#: The field in tesla across a pixel of the default grid, as on the 21 pixels of a Lissajous scan of 12 mT.
_PIXEL_FIELD = 0.024 / DEFAULT_PIXELS
#: A line's angles determine about this many pixels across the view each. A finer grid would mostly show streaks.
_PIXELS_PER_ANGLE = 1.5
#: A pixel is solved for in parts if the field across it is larger than this in tesla, since one point could then not
#: stand for it. The time goes with the number of parts.
_COARSEST_PART = 2e-3
#: These sequences see uniform tracer even less than a Lissajous figure does, so an empty voxel costs this many times as
#: much. With 1, a floor adds a tenth to the amount of a turning line; with 10, smooth objects turn spotty.
_EMPTIER = 4
#: A solver stops after this many steps, or at this relative change. Going on changes the error by less than 0.01.
_STOPPING = {"fista": (600, 3e-4), "admm": (300, 5e-4)}


def view_grid(setup: Setup, sizes: str | tuple[int, ...]) -> Grid:
    """Return the grid over the field of view of the periods of ``setup``, for the setting ``grid``.

    With "auto" it is no finer than the gradient, the band and a line's angles resolve. Harmonic n of a tone of
    amplitude A changes its sign every πA/n of field, and that gets two pixels.
    """
    periods, sequence = setup.periods, setup.sequence
    assert periods is not None
    (centre, extent), axes, fastest = periods.view, list(periods.axes), int(np.argmax(sequence.harmonics))
    half_wave = np.pi * sequence.amplitudes[fastest] * sequence.harmonics[fastest] / max(setup.bins)
    by_gradient, by_band = (extent * periods.strengths / field for field in (_PIXEL_FIELD, half_wave / 2))
    automatic = np.round(np.clip(by_gradient, 2, np.maximum(by_band, DEFAULT_PIXELS)))
    if periods.angle_count > 1:
        supported = max(_PIXELS_PER_ANGLE * periods.angle_count, DEFAULT_PIXELS)
        automatic[axes] = min(automatic[axes].max(), supported)
    counts = np.ones(3, int)
    counts[axes] = automatic[axes] if isinstance(sizes, str) else pixels_per_axis(sizes, periods.axes)
    return Grid.from_extent(counts[::-1], extent[::-1], centre[::-1])


class _HigherFloorCost(FloorCost):
    """A `FloorCost` whose positive costs are `_EMPTIER` times as high."""

    def __call__(self, images: Array) -> Array:
        costs = super().__call__(images)
        return np.maximum(costs, _EMPTIER * costs)


class PeriodsFit(WeightedFit):
    """Fits one image c ≥ 0 to the distinct periods p of ``setup``.

        min Σ_p ‖W(S_p c − M_p)‖²/2 + g(c)

    `operators.periods` gives the S_p. W and g are as in `WeightedFit`.
    """

    joins_patches = True

    def __init__(self, setup: Setup, particles: ParticleSettings, settings: KernelSettings) -> None:
        periods = setup.periods
        assert periods is not None
        grid, coordinates, margins, parts = view_grid(setup, settings.grid), [], [], []
        for axis in periods.axes:
            count, spacing = grid.shape[2 - axis], grid.spacing[2 - axis]
            field = spacing * periods.strengths[axis]
            parts.append(math.ceil(field / _COARSEST_PART))
            automatic = max(round(MARGIN * _PIXEL_FIELD / field * parts[-1]), 1)
            margins.append(automatic if settings.margin == "auto" else settings.margin * parts[-1])
            size = count * parts[-1] + 2 * margins[-1]
            coordinates.append((np.arange(size) - (size - 1) / 2) * spacing / parts[-1])
        shape = tuple(map(len, coordinates))
        require_memory(100.0 * math.prod(shape), f"A grid of {' × '.join(map(str, shape[::-1]))} pixels")
        positions = np.zeros((*shape, 3)) + grid.centre[::-1]
        positions[..., periods.axes] += np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1)
        self.readout = Readout(grid, tuple(margins), tuple(parts), is_round=periods.angle_count > 1)
        self.axes = len(shape)
        self.operator = periods_operator(setup.kernel(particles), periods, positions, np.array(setup.bins))

    def problem(self, measurement: Measurement) -> Problem:
        """Build the problem of a `WeightedFit`, with a higher floor cost and its own stopping rule."""
        floor_cost = _HigherFloorCost(self.operator.input_shape, self.view)
        return replace(super().problem(measurement), floor_cost=floor_cost, stopping=_STOPPING)
