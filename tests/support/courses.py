"""Scans whose background drifts, and scans of objects that swing, for any scanner of the family."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

import chebmpi
from chebmpi.data.scan import MemorySource
from support import family

DRIFTS = ("ramp", "step", "each its own way")


def in_band_level(scanner, period):
    acquisition = scanner.template.acquisition
    in_band = np.arange(acquisition.bin_count) / acquisition.cycle > 80e3
    return np.fft.irfft(np.fft.rfft(period[np.array(scanner.sequence["amplitudes_mt"]) > 0]) * in_band).std()


def harmonics(scanner, random):
    """(11, 3, samples): the first harmonics of each channel's own drive, with phases at random."""
    acquisition = scanner.template.acquisition
    angles = 2 * np.pi * np.arange(acquisition.samples) / acquisition.dividers
    driven = np.array(scanner.sequence["amplitudes_mt"])[:, None] > 0
    return np.array([np.cos(n * angles + random.uniform(0, 7, (3, 1))) / n * driven for n in range(1, 12)])


def drift(scanner, kind, count, random):
    """(count, 3, samples): a change of the feed-through from zero, of about its own size."""
    parts, time = harmonics(scanner, random), np.linspace(0, 1, count)
    if kind == "each its own way":
        walks = np.cumsum(random.standard_normal((count, 2 * len(parts))), axis=0) / np.sqrt(2 * count)
        return np.tensordot(walks, np.concatenate([parts, harmonics(scanner, random)]), 1)
    return np.multiply.outer(time if kind == "ramp" else time > random.uniform(0.3, 0.8), parts.sum(axis=0))


def with_added(scan, samples):
    """``scan`` of floats plus ``samples`` (frames, 3, samples)."""
    return replace(scan, source=MemorySource((scan.source.data + samples[:, None]).astype(np.float32)))


def bolus(count, random):
    """Shares (count,) of a gamma variate that is over well before the end."""
    progress = np.maximum(np.arange(count) / count - random.uniform(0.1, 0.2), 0) / random.uniform(0.06, 0.1)
    return (progress * np.exp(1 - progress)) ** 3


def dot(place_mm, size_mm=2.0):
    grid = chebmpi.Grid.from_extent((1, 4, 4), np.array([0, size_mm, size_mm]) * 1e-3, np.array(place_mm)[::-1] * 1e-3)
    return chebmpi.Image(np.full((1, *grid.shape), 2.5e-8), grid, "A m²")


def swinging(scanner, centre_mm, reach_mm, offset_mt=(0, 0, 0)):
    """Takes places (n,) from -1 to 1 to the periods (n, 3, samples) of a dot at centre + place·reach."""
    places = np.linspace(-1, 1, 7)
    phantoms = [dot(np.add(centre_mm, place * np.array(reach_mm))) for place in places]
    return CubicSpline(places, np.array([scanner.signal(phantom, offset_mt) for phantom in phantoms], np.float32))


def beat(times, rate, wander, random):
    """The phase in cycles at ``times`` of a rate that wanders by this share of itself."""
    slow = rate * random.uniform(0.04, 0.1)
    swell = np.sin(2 * np.pi * slow * times + random.uniform(0, 7)) / (2 * np.pi * slow)
    return rate * (times + wander * swell) + random.random()


def centres_mm(image):
    """(frames, 3): where (x, y, z) the bright part of each frame lies."""
    frames = np.asarray(image.data).reshape(len(image.data), -1)
    bright = np.maximum(frames - 0.2 * frames.max(axis=1, keepdims=True), 0)
    return bright @ image.grid.positions() / bright.sum(axis=1, keepdims=True) * 1e3


def plain_scanner(random, **changes):
    """The default sequence and tracer, through a stored chain."""
    sequence = {"amplitudes_mt": (12, 12, 0), "gradient": (-1, -1, 2)} | changes
    return family.Scanner(random, sequence, [{}])
