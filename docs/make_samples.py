"""Simulate the sample scans of two tracers in ``sample_data``. Relaxation makes this take about five minutes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import chebmpi

FOLDER = Path(__file__).parents[1] / "sample_data"
TRACERS = {
    "bound": {"core_diameter_nm": 22, "anisotropy": 6000, "random_axes": True, "relaxation": True},
    "free": {"core_diameter_nm": 22, "anisotropy": 2000},
}


def lesion(like: chebmpi.Image) -> chebmpi.Image:
    """A disc of 7 mm that covers a part of the phantom ``like``, and is as concentrated."""
    inside = np.linalg.norm(like.grid.positions() - [3e-3, -3e-3, 0], axis=1) < 3.5e-3
    return replace(like, data=inside.reshape(like.data.shape) * like.data.max())


for seed, (name, tracer) in enumerate(TRACERS.items()):
    points = chebmpi.simulate("calibration", places=20, noise=0.01, background_count=1, seed=seed, **tracer)
    chebmpi.save_scan(points, FOLDER / f"simulated-{name}.mdf", overwrite=True)

snake = chebmpi.phantom("snake")
bound = chebmpi.simulate(lesion(snake), frame_count=2, background_count=1, **TRACERS["bound"])
free = chebmpi.simulate(snake, frame_count=2, background_count=1, noise=0.02, seed=2, **TRACERS["free"])
pair = replace(
    free,
    source=replace(free.source, data=free.source.data + bound.source.data),
    metadata=free.metadata | {"experiment/name": "simulated pair", "experiment/subject": "snake and disc"},
)
chebmpi.save_scan(pair, FOLDER / "simulated-pair.mdf", overwrite=True)
