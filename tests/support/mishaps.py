"""Clean scans of each layout, and the mishaps that befall them."""

from dataclasses import replace
from functools import cache

import numpy as np

from chebmpi.data.scan import MemorySource
from support.family import Scanner

#: A 3D sequence with a short cycle, for small grids and quick tests.
SHORT_VOLUME = {"dividers": (105, 90, 98), "amplitudes_mt": (8, 8, 8), "gradient": (-1, -1, 2)}
LAYOUTS = ("line", "plane", "patches", "volume")


@cache
def setting(layout, seed=0):
    """A scanner, a phantom, the periods (periods, 3, samples) of one frame, and their offset fields."""
    axes = {"line": 1, "volume": 3}.get(layout, 2)
    fixed = {"sequence": SHORT_VOLUME} if layout == "volume" else {}
    scanner = Scanner.drawn(np.random.default_rng(seed), axes, stored=True, **fixed)
    scanner.tracers = scanner.tracers[:1]
    phantom = scanner.phantom("discs")
    driven = np.array(scanner.sequence["amplitudes_mt"]) > 0
    offsets = (
        [np.zeros(3)] if layout != "patches" else [side * 4.0 * (np.cumsum(driven) == 1) * driven for side in (-1, 1)]
    )
    repeats = 3 if layout == "patches" else 1
    periods = np.repeat([scanner.signal(phantom, tuple(offset)) for offset in offsets], repeats, axis=0)
    return scanner, phantom, periods, np.repeat(offsets, repeats, axis=0)


def still_scan(layout, seed=0, amounts=(1,) * 12, noise=0.01, empty=(4, 4), **options):
    """Float samples of ``amounts`` of one object, frame by frame, between empty frames."""
    scanner, _, periods, offsets = setting(layout, seed)
    scanner.random = np.random.default_rng(seed)
    frames = np.multiply.outer(amounts, periods)
    return scanner.scan(frames, noise, empty, offsets_mt=offsets, **({"integers": False} | options))


def changed(scan, change):
    """``scan`` after ``change`` has edited a copy of its samples (frames, periods, 3, samples) in place."""
    data = scan.source.data.copy()
    change(data)
    return replace(scan, source=MemorySource(data))


def tracer_level(scan):
    """RMS of what the tracer adds to the samples, in the band."""
    data, acquisition = scan.source.data.astype(float), scan.acquisition
    added = data[~scan.is_background].mean(axis=0) - data[scan.is_background].mean(axis=0)
    in_band = np.arange(acquisition.bin_count) / acquisition.cycle > 80e3
    return np.fft.irfft(np.fft.rfft(added) * in_band).std(axis=(0, 2)).max()


def with_line(scan, kilohertz, size=1.0, running=False):
    """A sinusoid on all channels: ``running`` through the whole scan, or the same in every frame with tracer."""
    frames, periods, _, samples = scan.source.data.shape
    clock = (
        np.arange(frames * periods * samples).reshape(frames, periods, 1, samples) if running else np.arange(samples)
    )
    line = size * tracer_level(scan) * np.cos(2e3 * np.pi * kilohertz * clock * scan.acquisition.cycle / samples + 1)
    present = np.ones(frames) if running else ~scan.is_background
    return replace(scan, source=MemorySource((scan.source.data + present[:, None, None, None] * line).astype("f4")))


def with_lost_samples(scan, frame, period, sample, count):
    """From that sample on, everything comes ``count`` samples early."""

    def lose(data):
        flat = data.reshape(-1, *data.shape[2:])
        first = frame * data.shape[1] + period
        early = np.roll(flat[first:], -count, axis=-1)
        flat[first, :, sample:], flat[first + 1 :] = early[0, :, sample:], early[1:]

    return changed(scan, lose)
