"""Curves of a bolus in closed form, and images and scans of regions that follow them."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import gammainc
from scipy.stats import gamma

import chebmpi
from chebmpi.data.scan import MemorySource


def artery(times, start=5.0, shape=4.0, scale=1.0):
    """A gamma variate of area one."""
    return gamma.pdf(times - start, shape, scale=scale)


def tissue(times, residue, volume, transit, delay=0.0, start=5.0, shape=4.0, scale=1.0):
    """`artery` convolved with an "exponential" or a "box" residue function. The exponential needs transit > scale."""
    since = np.maximum(times - start - delay, 0)
    if residue == "box":
        return (
            volume / transit * (gamma.cdf(since, shape, scale=scale) - gamma.cdf(since - transit, shape, scale=scale))
        )
    rate = 1 / scale - 1 / transit
    return volume / transit * np.exp(-since / transit) * gammainc(shape, rate * since) / (rate * scale) ** shape


def measured(times, curves, **fields):
    """One voxel of 1 µL for each of ``curves``, which are in µg of iron, measured as regions of their names."""
    grid = chebmpi.Grid((1, 1, len(curves)), (1e-3, 1e-3, 1e-3))
    data = np.column_stack(list(curves.values())) * 1e-9 * chebmpi.Settings().magnetisation_per_iron
    image = chebmpi.Image(data.reshape(-1, *grid.shape), grid, "A m²", times=times)
    masks = np.eye(len(curves)).reshape(-1, *grid.shape)
    return chebmpi.measure(replace(image, **fields), dict(zip(curves, masks, strict=True)))


#: Centre (x, y) and radius in mm.
DISCS = {"artery": (-6, -5, 1.5), "left": (-4, 5, 3), "right": (5, 4, 3), "below": (5, -5, 3)}


def disc(grid, name, margin=0.0):
    x, y, radius = DISCS[name]
    places = grid.positions() * 1e3
    return (np.hypot(places[:, 0] - x, places[:, 1] - y) < radius + margin).reshape(grid.shape)


_FINE = chebmpi.Grid((1, 60, 60), (1e-3, 4e-4, 4e-4))


@cache
def _disc_scan(name):
    return chebmpi.simulate(chebmpi.Image(disc(_FINE, name)[None] * 2e-8, _FINE, "A m²"))


def bolus_scan(tissues, noise, random, seconds=0.5):
    """A minute of `DISCS`, with the arguments of `tissue` by name. ``noise`` is relative to the artery's peak."""
    times = np.arange(0, 60, seconds)
    curves = {"artery": artery(times)} | {name: tissue(times, *values) for name, values in tissues.items()}
    scans = [_disc_scan(name) for name in curves]
    periods = np.array([scan.source.read(slice(1), slice(None), None)[0] for scan in scans])
    data = np.tensordot(np.column_stack(list(curves.values())) / curves["artery"].max(), periods, 1)
    data = np.pad(data, [(10, 0), (0, 0), (0, 0), (0, 0)])
    data += noise * periods[0, :, :2].std() * random.standard_normal(data.shape)
    acquisition = scans[0].acquisition
    return replace(
        scans[0],
        acquisition=replace(acquisition, averages=round(seconds / acquisition.frame_duration)),
        source=MemorySource(data.astype(np.float32)),
        is_background=np.arange(len(data)) < 10,
        acquired=np.arange(len(data)),
    )


def random_tissues(random):
    """Blood volumes of 8 to 25 %, transit times of 2.5 to 8 s, and delays of up to 3 s."""
    return {
        name: (random.choice(["exponential", "box"]), *random.uniform([0.08, 2.5, 0], [0.25, 8, 3]))
        for name in list(DISCS)[1:]
    }


def measured_scan(tissues, noise, random, **settings):
    """Of `bolus_scan`, in regions that leave a margin around the discs."""
    settings = {"method": "chebfit", "frames": "all", "estimate_tracer": False} | settings
    image = chebmpi.Pipeline(bolus_scan(tissues, noise, random)).image(**settings)
    return chebmpi.measure(image, {name: disc(image.grid, name, 1.5) for name in DISCS})


TISSUE_COLUMNS = ("mean_transit_time_s", "relative_volume", "relative_flow_per_s")


def true_values(tissues, measurements):
    """(tissues, 3): the `TISSUE_COLUMNS`. The margins dilute each region's tracer."""
    filled = {item.name: disc(_FINE, item.name).sum() / item.shares.sum() for item in measurements.regions}
    volumes = np.array([values[1] * filled[name] / filled["artery"] for name, values in tissues.items()])
    transits = np.array([values[2] for values in tissues.values()])
    return np.column_stack([transits, volumes, volumes / transits])
