"""The positions of the sample in a simulated system matrix."""

import math
from dataclasses import replace

import numpy as np

from chebmpi.data.scan import CalibrationGrid
from chebmpi.settings import SimulationSettings
from chebmpi.signal.geometry import Geometry

#: Positions across the field of view, by number of driven axes; one more lies beyond each edge.
_ACROSS = {1: 23, 2: 11, 3: 5}
#: The sample's edge in metres along a driven axis. Across a plane it has no thickness, as the phantoms have none.
_EDGE = 2e-3
#: Scattered positions stay within this share of the field of view.
_WITHIN = 0.9


def calibration_layout(stated: Geometry, settings: SimulationSettings) -> CalibrationGrid:
    """Return a grid over the ``stated`` field of view, or as many scattered positions as ``settings`` ask for."""
    from scipy.stats import qmc

    sequence, driven = stated.sequence, np.array(stated.sequence.amplitudes) > 0
    edge = 0 if settings.relaxation else _EDGE  # Each point of a relaxing sample takes up to seconds.
    size, shape = tuple((edge * driven).tolist()), (_ACROSS[len(sequence.axes)],) * len(sequence.axes)
    if settings.places:
        units = 2 * qmc.Halton(3, seed=settings.seed).random(settings.places) - 1
        positions = stated.centres[0] + units * driven * _WITHIN * sequence.grid(shape).extent[::-1] / 2
        return CalibrationGrid(None, None, sample_size=size, scattered=positions)
    grid = replace(sequence.grid(shape, margin=1), centre=tuple(stated.centres[0, ::-1].tolist()))
    frames = settings.background_count + np.arange(math.prod(grid.shape)).reshape(grid.shape)
    return CalibrationGrid(grid, frames, sample_size=size)
