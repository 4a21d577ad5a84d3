"""Amounts of small objects, and how often the stated range holds, on seeds that nothing was chosen on."""

import warnings

import numpy as np
from support import weighing
from support.realistic import error
from support.relaxing import SAMPLE_MOMENT
from support.sharing import shared_pipeline

import chebmpi
from benchmarks.accuracy import FRESH
from benchmarks.measure import row

FIT = chebmpi.Settings(method="chebfit")
SCANS = {"plane": 56, "two patches": 16, "small volume": 8, "line": 16, "stack": 4}


def _span(values):
    return f"{min(values):.2f} to {max(values):.2f}"


def small_objects(folder):
    """Each scan holds two frames of one dot or of three cubes, of 1 to 2.5 mm."""
    for layout, count in (("plane", 8), ("two patches", 8), ("stack", 2), ("volume", 4)):
        amounts = {}
        for seed in range(count):
            random = np.random.default_rng(FRESH + seed)
            scanner, half_widths = weighing.ideal_scanner(random, layout), np.array(weighing.LAYOUTS[layout][2]) * 1e-3
            phantom = weighing.hard_object(random, half_widths, ("cubes", "dot")[seed % 2])
            frames = [weighing.periods_of(scanner, layout, phantom)] * 2
            for noise, diameter in ((0.02, 21), (0.1, 21), (0, 20)):
                pipeline = shared_pipeline(weighing.scan_of(scanner, layout, frames, noise))
                image = pipeline.image(FIT, frames="all", core_diameter_nm=diameter)
                totals = np.asarray(image.data).sum(axis=(1, 2, 3)) / phantom.data.sum()
                amounts.setdefault((noise, diameter), []).extend(totals)
        yield row(
            f"Small objects, {layout}: 2 %; 10 % noise; cores 1 nm too small", "; ".join(map(_span, amounts.values()))
        )


def _ways(scanner, layout):
    """Settings by the way to the tracer."""
    if layout == "small volume":
        # A sample takes a minute to fit in 3D. The margin for tracer outside would exceed the memory limit.
        return {"default": FIT.replace(margin=2)}
    ways = {"default": FIT, "assumed": FIT.replace(estimate_tracer=False)}
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = chebmpi.fit_particles(
                weighing.sample_scan(scanner), FIT, sample_size_mm=2, sample_moment=SAMPLE_MOMENT
            )
    except chebmpi.ChebMPIError:
        return ways
    return ways | {"known sample": fit.settings}


def ranges(folder):
    """Once with the default moment per iron as the truth, and once with one that is drawn from 70 to 100 % of it."""
    random, alarms = np.random.default_rng(FRESH), {}
    for layout, count in SCANS.items():
        results = {}
        for seed in range(FRESH, FRESH + count):
            scanner, scan, phantom = weighing.real_scan(seed, layout)
            pipeline, more_iron = shared_pipeline(scan), 1 / random.uniform(0.7, 1)
            for way, settings in _ways(scanner, layout).items():
                image = pipeline.image(settings)
                truth, limits = phantom.resampled(image.grid).sum() / image.data.sum(), image.amount_range
                holds = [limits.low < truth * factor < limits.high for factor in (1, more_iron)]
                results.setdefault(way, []).append((*holds, error(image, phantom), truth))
                is_flagged = any(note.code == "view-filled" for note in image.notes)
                kind = "lines" if layout == "line" else "wide objects" if weighing.kind_of(seed) == "wide" else "others"
                alarms.setdefault(kind, []).append(truth if is_flagged else np.nan)
        for way, values in results.items():
            held, with_iron, errors, truths = np.transpose(values)
            yield row(
                f"Range, {layout}, {way}",
                f"holds in {held.sum():.0f} and {with_iron.sum():.0f} of {len(held)}; mean error {errors.mean():.2f}; "
                f"within 15 % in {np.sum(abs(1 / truths - 1) < 0.15)}",
            )
    for kind, truths in alarms.items():
        flagged = [truth for truth in truths if not np.isnan(truth)]
        yield row(
            f"`view-filled`, {kind}", f"{len(flagged)} of {len(truths)} images; truth {_span(flagged or [np.nan])}"
        )
