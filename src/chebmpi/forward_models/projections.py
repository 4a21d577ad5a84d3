"""The blurred projections that a field-free line measures, with no model of the tracer.

At one angle, the moment along the drive depends only on where the line stands: m(t) = Φ(s(t)), with s = n·r for the
line's normal n. The slope of Φ is the tracer's projection along the line, blurred by the kernel, as c̃ is in a Lissajous
scan. Φ is written as a sum of smooth steps, one at each position, whose heights q are fitted to the bins:

    min ‖k·(steps q − M)‖² + λ‖q‖²,    q ≥ 0

The band lacks the fundamental and with it a constant in q, which the bound and λ set as low as it can be. A row of a
raster is the same with n along the row, and shows the tracer in and near that row.
"""

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import require_memory
from chebmpi.signal.chain import Measurement, Setup

#: In pixels. Narrower steps leave ripples between them, and wider ones add blur.
_STEP_WIDTH = 0.6
#: λ over the mean eigenvalue. More sinks the broad parts of a projection, and less shows more noise.
_SMOOTHING = 1e-3
#: Samples of a period for each oscillation of the highest bin, so that the steps' overtones do not fold into the band.
_OVERSAMPLING = 8


def _step_spectra(setup: Setup, period: int, normal: Array, positions: Array) -> Array:
    """Return M_k (channels, bins, positions) of a smooth step at each of the even ``positions`` in metres."""
    sequence, periods = setup.sequence, setup.periods
    assert periods is not None
    samples = _OVERSAMPLING * setup.bins[-1]
    turns = np.outer(sequence.driven(sequence.harmonics), np.arange(samples) / samples)
    drive = np.cos(2 * np.pi * turns + sequence.driven(sequence.phases)[:, None])
    line = normal @ periods.centres[period] + normal @ periods.sweeps[period] @ drive
    steps = np.tanh((positions - line[:, None]) / (_STEP_WIDTH * (positions[1] - positions[0])))
    field = periods.gradients[period] @ normal
    to_coils = field[list(setup.channels)] / np.linalg.norm(field)
    return to_coils[:, None, None] * np.fft.rfft(steps, axis=0)[list(setup.bins)] / samples


def blurred_projection(setup: Setup, measurement: Measurement, chosen: Array, normal: Array, positions: Array) -> Array:
    """Fit the projection q (positions,) to the ``chosen`` periods, which sweep along ``normal`` n.

    ``positions`` are the evenly spaced values of n·r in metres.
    """
    from scipy.optimize import nnls

    size = len(positions) * (_OVERSAMPLING * setup.bins[-1] + len(chosen) * measurement.usable.size)
    require_memory(48.0 * size, f"A projection of {len(positions)} pixels")
    weights = measurement.usable * np.array(setup.bins)
    matrix = np.stack([_step_spectra(setup, period, normal, positions) for period in chosen]) * weights[..., None]
    matrix, data = matrix.reshape(-1, len(positions)), (measurement.moments[chosen] * weights).ravel()
    ridge = np.sqrt(_SMOOTHING / len(positions)) * np.linalg.norm(matrix) * np.eye(len(positions))
    scale = float(np.abs(data).max()) or 1.0
    targets = np.concatenate([data.real, data.imag, np.zeros(len(positions))]) / scale
    return np.asarray(nnls(np.vstack([matrix.real, matrix.imag, ridge]), targets)[0] * scale)
