"""Drift and gating, on scanners, objects and noise that vary."""

import numpy as np
from support import courses, family
from support.sharing import shared_pipeline

import chebmpi
from benchmarks.accuracy import FRESH
from benchmarks.measure import row

FIT = chebmpi.Settings(method="chebfit")
FRAMES = 100


def _curve(scan, **changes):
    image = shared_pipeline(scan).image(FIT, frames="all", **changes)
    return np.interp(
        np.arange(FRAMES), image.times / scan.acquisition.cycle, np.asarray(image.data).sum(axis=(1, 2, 3))
    )


def drift(folder, seeds=range(FRESH, FRESH + 8)):
    """A bolus with empty frames only before it. The feed-through moves by 0.3 to 3 times the tracer's signal."""
    results = {}
    for seed in seeds:
        random = np.random.default_rng(seed)
        scanner = family.Scanner.drawn(random)
        period, shares = scanner.signal(scanner.phantom()), courses.bolus(FRAMES, random)
        noise, size = 10 ** random.uniform(-2.5, -1.5), 10 ** random.uniform(-0.5, 0.5)
        steady = scanner.scan(shares[:, None, None] * period, noise, (10, 0), feed_through=0, integers=False)
        right = _curve(steady, background_drift=0)
        results.setdefault("steady", []).append((_curve(steady), right, right))
        for kind in courses.DRIFTS:
            change = size * courses.in_band_level(scanner, period) * courses.drift(scanner, kind, FRAMES + 10, random)
            scan = courses.with_added(steady, change)
            results.setdefault(kind, []).append((_curve(scan), _curve(scan, background_drift=0), right))
    for kind, curves in results.items():
        mended, plain, right = np.moveaxis(curves, 1, 0)
        cells = []
        for values in (mended, plain):
            left, area = values[:, -10:].mean(axis=1) / right.max(axis=1), values.sum(axis=1) / right.sum(axis=1)
            cells.append(
                f"{np.median(left):.1%} stays, at most {left.max():.1%}; area {area.min():.2f} to {area.max():.2f}"
            )
        yield row(f"Background: {kind}", f"{cells[0]}. Taken as steady: {cells[1]}")


def gating(folder, seeds=range(FRESH, FRESH + 10)):
    """A dot that swings by 3 mm in 2 s at 5 to 10 Hz ± 5 %, in noise of 1 to 3 times its signal, in 8 phases."""
    swings, misses = [], []
    for seed in seeds:
        random = np.random.default_rng(seed)
        scanner, angle = courses.plain_scanner(random), random.uniform(0, np.pi)
        direction, rate = np.array([np.cos(angle), np.sin(angle), 0]), random.uniform(5, 10)
        at = courses.swinging(scanner, (*random.uniform(-6, 6, 2), 0), 1.5 * direction)
        times = np.arange(3000) * scanner.template.acquisition.cycle
        phase = courses.beat(times, rate, 0.05, random)
        scan = scanner.scan(at(np.cos(2 * np.pi * phase)).astype("f4"), random.uniform(1, 3), (200, 200))
        image = shared_pipeline(scan).image(FIT, gate=8)
        swings.append(np.ptp(courses.centres_mm(image) @ direction) / 3)
        misses.append(abs(np.ptp(times) / np.ptp(phase) / (8 * image.times[1]) - 1))
    yield row(
        "Share of a 3 mm swing in 8 phases",
        f"{np.median(swings):.0%}, from {min(swings):.0%} to {max(swings):.0%}; rate within {max(misses):.1%}",
    )
