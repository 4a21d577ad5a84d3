"""A bolus that passes through a vessel and then gathers in an organ: the example of a series."""

from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.data.scan import MemorySource, Scan
from chebmpi.physics.grid import SLICE_THICKNESS, Grid
from chebmpi.simulation.phantoms import MOMENT_DENSITY
from chebmpi.simulation.simulator import simulate

_GRID = Grid((1, 72, 72), (SLICE_THICKNESS, 24e-3 / 72, 24e-3 / 72))
_FRAMES, _EMPTY_FRAMES = 120, 10
#: Cycles to a frame, which makes it a tenth of a second.
_AVERAGES = 153
#: Noise per sample, relative to the RMS signal of the vessel at its peak.
_NOISE = 0.002


def bolus_parts() -> tuple[list[Image], Array]:
    """Return the vessel and the organ at their peaks, and the share (frames, 2) of that peak in each frame."""
    x, y, _ = _GRID.positions().T * 1e3
    vessel = (np.abs(x + 6 - 1.2 * np.sin(y / 3)) < 1.3) & (np.abs(y) < 9)
    organ = np.hypot((x - 5) / 3.2, (y - 2) / 4.5) < 1
    moment = MOMENT_DENSITY * np.prod(_GRID.spacing)
    parts = [
        Image((inside * share * moment).reshape(1, *_GRID.shape), _GRID, MOMENT_UNIT)
        for inside, share in ((vessel, 0.5), (organ, 0.25))
    ]
    # Gamma variates, each from its arrival to its peak in these many frames.
    progress = np.maximum(np.arange(_FRAMES)[:, None] - [10, 22], 0) / np.array([14, 36])
    return parts, (progress * np.exp(1 - progress)) ** np.array([3, 1.5])


def bolus_scan() -> Scan:
    """Simulate a 2D scan of the bolus, with noise and with empty frames before and after."""
    parts, shares = bolus_parts()
    scans = [simulate(part) for part in parts]
    periods = np.array([scan.source.read(slice(1), slice(1), None)[0] for scan in scans if scan.source])
    data = np.pad(np.tensordot(shares, periods, 1), [(_EMPTY_FRAMES, _EMPTY_FRAMES), (0, 0), (0, 0), (0, 0)])
    data += _NOISE * periods[0, 0, :2].std() * np.random.default_rng(0).standard_normal(data.shape)
    return replace(
        scans[0],
        acquisition=replace(scans[0].acquisition, averages=_AVERAGES),
        source=MemorySource(data.astype(np.float32)),
        is_background=np.pad(np.zeros(_FRAMES, bool), _EMPTY_FRAMES, constant_values=True),
        acquired=np.arange(len(data)),
        metadata=scans[0].metadata | {"experiment/name": "simulated bolus", "experiment/subject": "bolus"},
    )
