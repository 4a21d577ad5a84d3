"""Simulated scans of animals with a liver and a graft that fades, and of a known sample of their tracer."""

import numpy as np

import chebmpi

TRACER = {"core_diameter_nm": 22, "anisotropy": 1700}
DAYS = (1, 7, 14)
#: By animal: the µg of iron in its liver on the first day, and in its graft on each day.
ANIMALS = {
    "control/mouse1": (62, (12, 3.6, 0.02)),
    "control/mouse2": (55, (10, 2.4, 0)),
    "treated/mouse3": (68, (13, 8.5, 4.2)),
}
#: (x, y) in mm.
LIVER, GRAFT = (-5, 2), (6, -5)
SAMPLE = {"sample_size_mm": 2, "sample_iron_ug": 20}
_GRID = chebmpi.Grid((1, 48, 48), (1e-3, 5e-4, 5e-4))
_MOMENT_PER_UG = 127e-9


def _scan(iron, seed, noise):
    phantom = chebmpi.Image(iron.reshape(1, *_GRID.shape) * _MOMENT_PER_UG, _GRID, "A m²")
    return chebmpi.simulate(phantom, noise=noise, frame_count=4, background_count=4, seed=seed, **TRACER)


def sample_scan():
    x, y, _ = _GRID.positions().T * 1e3
    inside = (abs(x - 4) < 1) & (abs(y - 5) < 1)
    return _scan(inside / inside.sum() * SAMPLE["sample_iron_ug"], 99, 0.01)


def write_animals(folder, animals=tuple(ANIMALS), noise=0.05):
    """Returns the true µg of iron by (scan, region). The graft lies a little elsewhere each day."""
    x, y, _ = _GRID.positions().T * 1e3
    truth, random = {}, np.random.default_rng(3)
    for animal in animals:
        (folder / animal).mkdir(parents=True)
        liver_ug, graft_ug = ANIMALS[animal]
        for day, kept, graft in zip(DAYS, (1, 1.08, 0.97), graft_ug, strict=True):
            right, up = random.uniform(-0.7, 0.7, 2)
            shapes = {
                "liver": np.hypot((x - LIVER[0] - right) / 3.2, (y - LIVER[1] - up) / 4.2) < 1,
                "graft": np.hypot(x - GRAFT[0] - right, y - GRAFT[1] - up) < 1.1,
            }
            amounts = {"liver": liver_ug * kept, "graft": graft}
            iron = sum(inside / inside.sum() * amounts[name] for name, inside in shapes.items())
            chebmpi.save_scan(_scan(iron, len(truth), noise), folder / animal / f"day{day}.mdf")
            truth |= {(f"{animal}/day{day}", name): amount for name, amount in amounts.items()}
    return truth
