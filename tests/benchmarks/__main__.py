"""Print the tables of docs/performance.md and docs/validation.md; arguments choose benchmarks by name."""

import os
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

BENCHMARKS = {
    "operators": ("against_matrix", "against_peers", "stored_kernel", "growth"),
    "scans": ("long_series", "against_kaczmarz", "many_patches", "volumes", "estimate", "second_scan", "curves"),
    "bounds": ("least_times",),
    "scanner": ("flawed_scanners", "drive_phases", "verdicts", "calibration_commands", "volume_validation"),
    "sequences": ("line_against_matrix", "first_images", "sequence_family", "factorised_series"),
    "regions": ("reference_lesions", "lesion_families", "lesions_at_the_limit", "whole_objects", "measuring_cost"),
    "perfusion": ("bolus_flows",),
    "remedies": ("remedies",),
    "sharing": ("two_at_once",),
    "accuracy": ("accuracy", "relaxing", "false_alarms", "volume_estimate"),
    "folders": ("opening_studies", "finished_scan"),
    "live": ("live_plane", "live_volume"),
    "courses": ("drift", "gating"),
    "viewer": ("responsiveness", "fifty_scans"),
    "amounts": ("small_objects", "ranges"),
    "learned": ("ways_to_calibrate", "two_tracers", "learned_plane", "learned_volume", "lagging_family"),
}
#: These time the building of operators, which the cache would hide.
TIMING_BUILDS = ("viewer", "operators", "sharing", "scanner", "sequences")

os.environ["NAPARI_CONFIG"] = ""  # The user's own window size and theme would change the times.
print("| Benchmark | Measured |\n|---|---|")
with tempfile.TemporaryDirectory() as folder:
    os.environ.setdefault("CHEBMPI_CACHE", folder)  # Nothing comes from the user's own cache.
    for module, names in BENCHMARKS.items():
        os.environ["CHEBMPI_CACHE_GB"] = "0" if module in TIMING_BUILDS else "2"
        for name in names:
            if name in sys.argv[1:] or len(sys.argv) == 1:
                for line in getattr(import_module(f"benchmarks.{module}"), name)(Path(folder)):
                    print(line, flush=True)
    for plot in Path(folder).glob("*.png"):
        shutil.copy(plot, Path(__file__).parents[2] / "docs" / "images")
