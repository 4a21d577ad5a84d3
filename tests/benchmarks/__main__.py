"""Print the tables of docs/performance.md and docs/validation.md; arguments choose benchmarks by name."""

import os
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

BENCHMARKS = {
    "operators": ("against_matrix", "against_peers", "stored_kernel", "growth"),
    "scans": ("long_series", "against_kaczmarz", "many_patches", "volumes", "estimate", "curves"),
    "scanner": ("flawed_scanners", "drive_phases", "verdicts", "calibration_commands"),
    "sharing": ("two_at_once",),
    "accuracy": ("accuracy", "relaxing", "false_alarms", "volume_estimate"),
    "courses": ("drift", "gating"),
    "viewer": ("responsiveness", "fifty_scans"),
    "amounts": ("small_objects", "ranges"),
    "learned": ("ways_to_calibrate", "two_tracers", "learned_plane", "learned_volume", "lagging_family"),
}

os.environ["NAPARI_CONFIG"] = ""  # The user's own window size and theme would change the times.
print("| Benchmark | Measured |\n|---|---|")
with tempfile.TemporaryDirectory() as folder:
    for module, names in BENCHMARKS.items():
        for name in names:
            if name in sys.argv[1:] or len(sys.argv) == 1:
                for line in getattr(import_module(f"benchmarks.{module}"), name)(Path(folder)):
                    print(line, flush=True)
    for plot in Path(folder).glob("*.png"):
        shutil.copy(plot, Path(__file__).parents[2] / "docs" / "images")
