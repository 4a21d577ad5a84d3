"""A seeded family of organs with a faint lesion beside them, on which the errors of regions are chosen and checked.

Each `Laboratory` is one scanner with one tracer and its known sample. Constants were chosen on seeds below 20000.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import chebmpi
from support import family, lagging, relaxing, sequences, weighing

RATIOS = (10, 30, 100, 300)
FIT = chebmpi.Settings(method="chebfit")
ORGAN_MOMENT = 2e-5
#: Kinds of scan, by their layout in `weighing` or their kind in `sequences`.
_LAYOUTS = {"relaxing": "plane", "plane": "plane", "patches": "two patches", "volume": "small volume"}
_SEQUENCES = {"line": "tones", "swept line": "swept", "raster": "raster"}
#: Kinds that rest on calibrations of `lagging` tracers, with their method. The organ is of the last tracer.
_CALIBRATED = {"learned": "learned", "measured": "sm-measured", "two tracers": "learned"}


@dataclass
class Animal:
    """An ``organ`` and a ``lesion`` of the same moment. The lesion is a ball of ``radius`` at ``place``."""

    organ: chebmpi.Image
    lesion: chebmpi.Image
    place: np.ndarray
    radius: float

    def phantom(self, ratio, has_organ=True):
        return replace(self.organ, data=has_organ * self.organ.data + self.lesion.data / ratio)


def _ball(grid, centre, radius):
    """Each voxel's share (z, y, x), with an edge of one voxel."""
    resolved = np.array(grid.shape[::-1]) > 1
    distances = np.linalg.norm((grid.positions() - centre)[:, resolved], axis=1)
    return np.clip((radius - distances) / min(np.array(grid.spacing[::-1])[resolved]) + 0.5, 0, 1).reshape(grid.shape)


def _distances(phantom, point):
    return np.linalg.norm(phantom.grid.positions()[phantom.data.ravel() > 0] - point, axis=1)


def random_animal(random, half_widths, is_round=False):
    """One or two lobes, sharp or smooth, and a lesion of 4 to 18 % of the view across, with a gap of 12 % or more."""
    driven = half_widths > 0
    size = half_widths[driven].min() if driven.sum() == 2 else np.median(half_widths)
    counts = np.where(driven, np.round(half_widths / size * (28 if driven.sum() == 2 else 12)), 1).astype(int)
    grid = chebmpi.Grid.from_extent(counts[::-1], 2 * half_widths[::-1], np.zeros(3))
    grid = chebmpi.Grid.from_extent(np.where(counts > 1, 2 * counts, 1)[::-1], grid.extent, np.zeros(3))
    points, reach = grid.positions()[:, driven], half_widths[driven] * (0.75 if is_round else 1)
    while True:
        centre, is_smooth, values = random.uniform(-0.45, 0.45, len(reach)) * reach, random.random() < 0.35, 0
        for _ in range(random.integers(1, 3)):
            turn = np.linalg.qr(random.standard_normal((len(reach),) * 2))[0]
            local = (points - centre - random.uniform(-0.15, 0.15, len(reach)) * size) @ turn
            radii = np.linalg.norm(local / (random.uniform(0.17, 0.42, len(reach)) * size), axis=1)
            values = np.maximum(values, np.maximum(1 - (radii / 1.25) ** 2, 0) ** 2 if is_smooth else radii < 1)
        values = values * (np.abs(points) < 0.95 * half_widths[driven]).all(axis=1)
        organ = chebmpi.Image((values * ORGAN_MOMENT / values.sum()).reshape(1, *grid.shape), grid, "A m²")
        place, radius = np.zeros(3), random.uniform(0.04, 0.18) * size
        place[driven] = random.uniform(-0.78, 0.78, len(reach)) * reach
        if _distances(organ, place).min() > radius + 0.25 * size:
            ball = _ball(grid, place, radius)
            return Animal(organ, replace(organ, data=ball[None] * ORGAN_MOMENT / ball.sum()), place, radius)


def regions_of(random, animal, grid, empty=6):
    """Shares by name, as people draw them: generously, but for a voxel, a half and the core of the organ."""
    from scipy.ndimage import binary_dilation

    resolved = np.array(grid.shape) > 1
    voxel, organ = max(np.array(grid.spacing)[resolved]), animal.organ.resampled(grid)
    lesion = _ball(grid, animal.place, animal.radius + random.uniform(0.8, 2) * voxel)
    around = binary_dilation(organ > 0, iterations=int(random.integers(1, 3))) * (1 - lesion)
    inside, along_x = np.argwhere(organ > 0), np.indices(grid.shape)[2]
    one = np.zeros(grid.shape)
    one[tuple(inside[random.integers(len(inside))])] = 1
    regions = {"organ": around, "lesion": lesion, "both": around + lesion, "whole": np.ones(grid.shape), "voxel": one}
    regions["half"] = around * (along_x <= np.median(inside[:, 2]))
    filled = binary_dilation(animal.phantom(1).resampled(grid) > 0)
    for _ in range(50 * empty):
        centre = (grid.centre + random.uniform(-0.45, 0.45, 3) * grid.extent * resolved)[::-1]
        ball = _ball(grid, centre, random.uniform(0.6, 4) * voxel)
        if len(regions) < 6 + empty and ball.any() and not ball[filled].any():
            regions[f"empty {len(regions) - 5}"] = ball
    regions["empty rest"] = 1.0 * ~binary_dilation(filled)
    regions["empty rim"] = 1.0 * (binary_dilation(organ > 0) & (organ == 0) & (along_x > np.median(inside[:, 2])))
    regions["core"] = 1.0 * (organ > organ.max() / 2)
    return regions


class Laboratory:
    """A drawn scanner of a ``kind`` in one of the tables above, with a drawn tracer. Calibrations go to ``folder``."""

    def __init__(self, kind, seed, folder=None):
        self.kind, self.random = kind, np.random.default_rng([seed, len(kind)])
        random, self._stem = self.random, f"{folder}/{kind}-{seed}"
        if kind in _CALIBRATED:
            self.scanner = lagging.Scanner.drawn(random, stored=True)
            one = [str(random.choice(["bound", "loose", "viscous", "free"]))]
            self.tracers = random.permutation(["bound", "free"]).tolist() if kind == "two tracers" else one
            self.half_widths = self.scanner.half_widths
            return
        if kind in _SEQUENCES:
            self.scanner = sequences.random_scanner(random, _SEQUENCES[kind])
            frequency = max(count for *_, count in self.scanner.tones) / self.scanner.cycle
            lag = random.uniform(0, 0.06) / (2 * np.pi * frequency)
            self.fluid = sequences.Fluid(random.uniform(18, 25), random.uniform(0.04, 0.2), lag)
            self.half_widths = self.scanner.radius * np.array([1, 1, 0])
            return
        if kind == "relaxing":
            self.scanner = relaxing.Scanner.drawn(random, stored=True, anisotropy=2800)
        elif kind == "plane":
            self.scanner = family.Scanner.drawn(random, stored=True)
        else:
            self.scanner = weighing.real_scanner(random, _LAYOUTS[kind])
        if kind == "volume":  # With anisotropy or with large cores, each animal would take minutes.
            sizes = random.uniform(17, 20) * np.exp([-0.06, 0.06])
            self.scanner.tracers = [{"core_diameter_nm": size, "anisotropy": 0} for size in sizes]
        layout = np.array(weighing.LAYOUTS[_LAYOUTS[kind]][2]) * 1e-3
        self.half_widths = self.scanner.half_widths if kind == "plane" else layout

    def _record(self, phantom, noise):
        seed = int(self.random.integers(2**31))
        return sequences.record(self.scanner, phantom, self.fluid, noise=noise, chain=sequences.band_pass(), seed=seed)

    def _calibration(self, tracer):
        grid = chebmpi.Grid.from_extent((1, 15, 15), np.array([0, 0.027, 0.027]), np.zeros(3))
        scan = self.scanner.calibration(tracer, grid if self.kind == "measured" else self.scanner.places())
        chebmpi.save_scan(scan, path := f"{self._stem}-{tracer}.mdf", overwrite=True)
        return path

    @cached_property
    def settings(self):
        """With the profile of a known sample, or with calibrations."""
        if self.kind in _CALIBRATED:
            paths = [self._calibration(tracer) for tracer in self.tracers]
            method, moment = _CALIBRATED[self.kind], lagging.SAMPLE_MOMENT
            return chebmpi.Settings(method=method, calibration=paths, sample_moment=moment)
        if self.kind in _SEQUENCES:
            radius = self.scanner.radius
            size = radius / 8
            sample = self._record(sequences.dot(radius, 3 * size, 2 * size, size, relaxing.SAMPLE_MOMENT), 0.005)
        else:
            sample, size = weighing.sample_scan(self.scanner), 2e-3
        # In a volume, the margin for tracer outside would exceed the memory limit.
        given = FIT.replace(margin=2) if self.kind == "volume" else FIT
        with warnings.catch_warnings(action="ignore"):
            fit = chebmpi.fit_particles(sample, given, sample_size_mm=size * 1e3, sample_moment=relaxing.SAMPLE_MOMENT)
        return fit.settings

    def recorder(self):
        """A new animal, and a function that scans it at any ratio of organ to lesion, with one drawn level of noise."""
        animal = random_animal(self.random, self.half_widths, self.kind in _SEQUENCES)
        noise, scanner, parts = 10 ** self.random.uniform(-2.3, -1.3), self.scanner, (animal.organ, animal.lesion)
        if self.kind in _SEQUENCES:
            return animal, lambda ratio: self._record(animal.phantom(ratio), noise)
        if self.kind in _CALIBRATED:
            organ, lesion = map(scanner.signal, parts, (self.tracers[-1], self.tracers[0]))
            return animal, lambda ratio: scanner.scan([organ + lesion / ratio] * 4, noise)
        layout = _LAYOUTS[self.kind]
        organ, lesion = (weighing.periods_of(scanner, layout, part) for part in parts)
        return animal, lambda ratio: weighing.scan_of(scanner, layout, [organ + lesion / ratio] * 4, noise)
