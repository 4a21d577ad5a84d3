"""The Chebyshev fit of one image to all periods of any sequence."""

import math
from dataclasses import replace

import numpy as np

from chebmpi.common.runtime import require_memory
from chebmpi.models.base import Problem, Readout
from chebmpi.models.chebfit import MARGIN
from chebmpi.models.weighted_fit import WeightedFit
from chebmpi.operators.periods import periods_operator
from chebmpi.physics.grid import Grid
from chebmpi.physics.periods import Periods
from chebmpi.physics.sequence import DEFAULT_PIXELS, pixels_per_axis
from chebmpi.settings import KernelSettings, ParticleSettings
from chebmpi.signal.chain import Measurement, Setup

#: The field in tesla across a pixel of the default grid, as on the 21 pixels of a Lissajous scan of 12 mT.
_PIXEL_FIELD = 0.024 / DEFAULT_PIXELS
#: A line's angles determine about this many pixels across the view each. A finer grid would mostly show streaks.
_PIXELS_PER_ANGLE = 1.5
#: A pixel is solved for in parts if the field across it is larger than this in tesla, since one point could then not
#: stand for it. The time goes with the number of parts.
_COARSEST_PART = 2e-3
#: Bins below this share of the strongest get no more weight. Less gives weight to far sidebands, which a drive that is
#: off by a few per cent changes most, and more costs resolution.
_WEAKEST_ROW = 0.07
#: FISTA stops after this many steps, or at this relative change. Going on changes the error by less than 0.01.
_STOPPING = (600, 3e-4)


def view_grid(periods: Periods, sizes: str | tuple[int, ...]) -> Grid:
    """The grid over the view of ``periods``, for the setting ``grid``."""
    (centre, extent), axes = periods.view, list(periods.axes)
    automatic = np.maximum(np.round(extent * periods.strengths / _PIXEL_FIELD), 2)
    if periods.angle_count > 1:
        supported = max(_PIXELS_PER_ANGLE * periods.angle_count, DEFAULT_PIXELS)
        automatic[axes] = min(automatic[axes].max(), supported)
    counts = np.ones(3, int)
    counts[axes] = automatic[axes] if isinstance(sizes, str) else pixels_per_axis(sizes, periods.axes)
    return Grid.from_extent(counts[::-1], extent[::-1], centre[::-1])


class PeriodsFit(WeightedFit):
    """min Σ_p ‖W(S_p c − M_p)‖² + λ R(c) with c ≥ 0, over the distinct periods p of ``setup``."""

    joins_patches = True

    def __init__(self, setup: Setup, particles: ParticleSettings, settings: KernelSettings) -> None:
        periods = setup.periods
        assert periods is not None
        grid, coordinates, margins, parts = view_grid(periods, settings.grid), [], [], []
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
        self.readout, self.axes = Readout(grid, tuple(margins), tuple(parts)), len(shape)
        self.operator = periods_operator(setup.kernel(particles), periods, positions, np.array(setup.bins))

    @property
    def weakest_row(self) -> float:
        return _WEAKEST_ROW

    def problem(self, measurement: Measurement) -> Problem:
        """That of any `WeightedFit`, with a rule of its own for when to stop."""
        return replace(super().problem(measurement), stopping=_STOPPING)
