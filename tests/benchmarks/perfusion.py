"""Transit time, volume and flow of simulated bolus scans, on tissues that no constant was chosen on."""

import numpy as np
from support.perfusion import TISSUE_COLUMNS, measured_scan, random_tissues, true_values

from benchmarks.accuracy import FRESH
from benchmarks.measure import row
from chebmpi.workflows.perfusion import perfusion


def bolus_flows(folder, scans=10):
    """Three tissues beside an artery, with the tracer estimated from the scan."""
    for level, noise in enumerate((0.001, 0.003, 0.01)):
        errors, is_held, is_warned = [], [], []
        for seed in FRESH + level * scans + np.arange(scans):
            random = np.random.default_rng(seed)
            tissues = random_tissues(random)
            measurements = measured_scan(tissues, noise, random, estimate_tracer=True)
            rows = perfusion(measurements, "artery").rows()[1:]
            for entry, truth in zip(rows, true_values(tissues, measurements), strict=True):
                errors.append(np.abs([entry[name] for name in TISSUE_COLUMNS] / truth - 1))
                is_held.append(entry["transit_low_s"] < truth[0] < entry["transit_high_s"])
                is_warned.append(bool(entry["warnings"]))
        is_off = np.array(errors) > 0.15
        parts = [
            f"{name} {np.median(error):.0%} in the median, {np.sum(error <= 0.15)} within 15 %"
            for name, error in zip(("transit time", "volume", "flow"), np.transpose(errors), strict=True)
        ]
        silent = np.sum(is_off.any(axis=1) & ~np.array(is_warned))
        counts = f"the range holds {sum(is_held)}; {sum(is_warned)} warned; {silent} off with no warning"
        yield row(f"{len(errors)} tissues, noise {noise:g}", "; ".join([*parts, counts]))
