"""A folder of simulated scans of two animals on two days, with a known amount of iron in each of two organs."""

import csv

import numpy as np

import chebmpi
from chebmpi.simulation.phantoms import MOMENT_DENSITY

NAMES = ("mouse1/day1", "mouse1/day2", "mouse2/day1", "mouse2/day2")
#: Left, bottom, right and top in mm of a box around each organ.
BOXES = {"liver": (-10, -5.5, -0.5, 8), "spleen": (0.5, -9, 10, 1.5)}
TRACER = {"core_diameter_nm": 23, "anisotropy": 1500}
_GRID = chebmpi.Grid((1, 24, 24), (1e-3, 1e-3, 1e-3))
_SHARES = ((0.6, 0.1), (0.3, 0.25), (0.5, 0.2), (0.15, 0.4))


def write_cohort(folder):
    """Returns the true µg of iron by (scan, organ)."""
    x, y, _ = _GRID.positions().T * 1e3
    organs = (np.hypot((x + 5) / 2.8, (y - 1) / 4) < 1, np.hypot(x - 5, y + 4) < 2.6)
    truth = {}
    for seed, (name, shares) in enumerate(zip(NAMES, _SHARES, strict=True)):
        parts = [inside * share * MOMENT_DENSITY * 1e-9 for inside, share in zip(organs, shares, strict=True)]
        phantom = chebmpi.Image(sum(parts).reshape(1, *_GRID.shape), _GRID, "A m²")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        scan = chebmpi.simulate(phantom, noise=0.01, frame_count=2, background_count=2, seed=seed, **TRACER)
        chebmpi.save_scan(scan, folder / f"{name}.mdf")
        truth |= {(f"{name}.mdf", organ): part.sum() / 127 * 1e9 for organ, part in zip(BOXES, parts, strict=True)}
    return truth


def read_rows(path, separator=","):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter=separator))


def iron_in(path):
    """By (scan, region)."""
    return {(row["scan"], row["region"]): float(row["iron_ug"]) for row in read_rows(path)}
