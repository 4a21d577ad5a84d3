"""A seeded family of objects that are hard to weigh: small, faint beside bright, and wide, in every kind of scan."""

from dataclasses import replace

import numpy as np

from support import family, patches

KINDS = ("dot", "cubes", "pair", "bars", "discs", "blobs", "filled", "wide")
#: Drive amplitudes in mT, places of the patches along x, y and z in mm, and the half-widths of the object in mm.
LAYOUTS = {
    "line": ((12, 0, 0), ([0], [0], [0]), (12, 0, 0)),
    "plane": ((12, 12, 0), ([0], [0], [0]), (12, 12, 0)),
    "volume": ((12, 12, 12), ([0], [0], [0]), (12, 12, 6)),
    "two patches": ((12, 12, 0), ([-7, 7], [0], [0]), (19, 12, 0)),
    "mosaic": ((12, 12, 0), ([-9, 9], [-8, 8], [0]), (21, 20, 0)),
    "stack": ((12, 12, 0), ([0], [0], np.arange(-3, 4) * 1.5), (11, 11, 5)),
}
_CONCENTRATION = 300


def hard_object(random, half_widths, kind):
    """A phantom of one of `KINDS`. A "pair" is a dot and a disc of 5 to 20 % of its brightness."""
    is_volume = np.all(half_widths)
    phantom = family.random_object(
        random, half_widths, kind if kind in family.KINDS else "dot", 22 if is_volume else None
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


def ideal_scanner(random, layout, tracers=({},)):
    """A scanner that is as its file states."""
    return family.Scanner(random, {"amplitudes_mt": LAYOUTS[layout][0], "gradient": (-1, -1, 2)}, list(tracers))


def offsets_mt(scanner, layout):
    """The offset field of each patch."""
    return -patches.lattice(*LAYOUTS[layout][1]) * scanner.sequence["gradient"]


def periods_of(scanner, layout, phantom):
    """The noise-free signal (patches, 3, samples)."""
    return np.array([scanner.signal(phantom, tuple(offset)) for offset in offsets_mt(scanner, layout)])


def scan_of(scanner, layout, frames, noise):
    """``frames`` (frames, patches, 3, samples) after some empty ones."""
    return scanner.scan(frames, noise, (4, 0), 0, offsets_mt(scanner, layout), integers=False)
