"""A seeded family of objects that are hard to weigh: small, faint beside bright, and wide, in every kind of scan."""

from dataclasses import replace

import numpy as np

import chebmpi
from support import family, patches, relaxing

KINDS = ("dot", "cubes", "pair", "bars", "discs", "blobs", "filled", "wide")
#: Drive amplitudes in mT, places of the patches along x, y and z in mm, and the half-widths of the object in mm.
LAYOUTS = {
    "line": ((12, 0, 0), ([0], [0], [0]), (12, 0, 0)),
    "plane": ((12, 12, 0), ([0], [0], [0]), (12, 12, 0)),
    "volume": ((12, 12, 12), ([0], [0], [0]), (12, 12, 6)),
    "small volume": ((10, 10, 10), ([0], [0], [0]), (10, 10, 5)),
    "two patches": ((12, 12, 0), ([-7, 7], [0], [0]), (19, 12, 0)),
    "mosaic": ((12, 12, 0), ([-9, 9], [-8, 8], [0]), (21, 20, 0)),
    "stack": ((12, 12, 0), ([0], [0], np.arange(-3, 4) * 1.5), (11, 11, 5)),
}
_CONCENTRATION = 300
#: A short cycle, which is quick to simulate.
_DIVIDERS = {"small volume": (105, 90, 98)}


def hard_object(random, half_widths, kind):
    """A phantom of one of `KINDS`. A "pair" is a dot and a disc of 5 to 20 % of its brightness."""
    is_volume = np.all(half_widths)
    phantom = family.random_object(
        random, half_widths, kind if kind in family.KINDS else "dot", 18 if is_volume else None
    )
    if kind in ("bars", "discs", "blobs", "filled"):
        return phantom
    driven = np.asarray(half_widths) > 0
    widths, points = np.asarray(half_widths)[driven], phantom.grid.positions()[:, driven]

    def cube(centre, side):
        return np.clip((side / 2 - np.abs(points - centre * widths)) / phantom.grid.spacing[2] + 0.5, 0, 1).prod(axis=1)

    def ball(centre, radius):
        return np.linalg.norm(points / widths - centre, axis=1) < radius

    if kind == "wide":
        values = ball(0, random.uniform(0.75, 0.95)) * 1.0
    elif kind == "pair":
        place = random.uniform(0.35, 0.55, len(widths)) * random.choice([-1, 1], len(widths))
        values = cube(place, 3e-3) + ball(-place, random.uniform(0.15, 0.3)) * random.uniform(0.05, 0.2)
    else:
        places = random.uniform(-0.7, 0.7, (1 if kind == "dot" else 3, len(widths)))
        values = sum(cube(place, random.uniform(1e-3, 2.5e-3)) for place in places)
    return replace(phantom, data=values.reshape(phantom.data.shape) * _CONCENTRATION * np.prod(phantom.grid.spacing))


def ideal_scanner(random, layout):
    """A scanner that is as its file states, with the default tracer."""
    sequence = {"amplitudes_mt": LAYOUTS[layout][0], "gradient": (-1, -1, 2)}
    return family.Scanner(random, sequence | {"dividers": _DIVIDERS.get(layout, (102, 96, 99))}, [{}])


def real_scanner(random, layout):
    """With an unstated delay and phase, and a drawn tracer of several sizes. It relaxes only in a single plane."""
    drawn = relaxing.Scanner.drawn(random, stored=True)
    if layout == "plane":
        return drawn
    sizes = drawn.diameter * np.exp([-drawn.spread, drawn.spread])
    tracers = [{"core_diameter_nm": size, "anisotropy": drawn.anisotropy} for size in sizes]
    return replace(ideal_scanner(random, layout), tracers=tracers, delay=drawn.delay, phase=drawn.phase)


def offsets_mt(scanner, layout):
    """The offset field of each patch."""
    return -patches.lattice(*LAYOUTS[layout][1]) * scanner.sequence["gradient"]


def periods_of(scanner, layout, phantom):
    """The noise-free signal (patches, 3, samples)."""
    if layout == "plane":
        return scanner.signal(phantom)[None]
    return np.array([scanner.signal(phantom, tuple(offset)) for offset in offsets_mt(scanner, layout)])


def scan_of(scanner, layout, frames, noise):
    """``frames`` (frames, patches, 3, samples) after some empty ones."""
    return scanner.scan(frames, noise, (4, 0), 0, offsets_mt(scanner, layout), integers=False)


def sample_scan(scanner):
    """A 2 mm sample of `relaxing.SAMPLE_MOMENT` in one patch, away from the centre."""
    driven, random = scanner.half_widths[::-1] > 0, scanner.random
    place = scanner.half_widths[::-1] * random.uniform(0.35, 0.6, 3) * random.choice([-1, 1], 3)
    grid = chebmpi.Grid(tuple(np.where(driven, 4, 1).tolist()), (5e-4,) * 3, tuple(place))
    sample = chebmpi.Image(np.full((1, *grid.shape), relaxing.SAMPLE_MOMENT / np.prod(grid.shape)), grid, "A m²")
    return scanner.scan([scanner.signal(sample)] * 4, 10 ** random.uniform(-2.3, -1.5))


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def real_scan(seed, layout):
    """A `real_scanner`, its scan of an object of the `kind_of` the seed, and that object."""
    random = np.random.default_rng(seed)
    scanner = real_scanner(random, layout)
    phantom = hard_object(random, np.array(LAYOUTS[layout][2]) * 1e-3, kind_of(seed))
    frames = [periods_of(scanner, layout, phantom)] * 4
    return scanner, scan_of(scanner, layout, frames, 10 ** random.uniform(-2.3, -0.9)), phantom
