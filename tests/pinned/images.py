"""Simulated scans whose images are stored in the folder ``images``, as ``NAME.npy`` and ``NAME.json``.

The estimate of the tracer is rounded to 0.1 nm and 100 J/m³, and one step moves an image by 2 %. Tracers and seeds are
chosen so that no estimate lies near such a step, where another processor would round it the other way.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
from support import sequences
from support.mishaps import SHORT_VOLUME, still_scan, with_line
from support.patches import lattice, patch_scan
from support.realistic import through_scanner

import chebmpi

FOLDER = Path(__file__).parent / "images"
TRACER = {"core_diameter_nm": 23, "anisotropy": 1400}
#: What no file states: a tracer unlike the default one, and the chain's delay and phase.
HIDDEN = {"tracers": [TRACER], "delay": 1.2e-6, "phase": 0.4}


@cache
def plane(stored=True, **flaws):
    ideal = chebmpi.simulate("letter", core_diameter_nm=24.3, anisotropy=1400, **flaws)
    return through_scanner(ideal, HIDDEN["delay"], HIDDEN["phase"], stored=stored)


@cache
def line():
    return patch_scan(lattice([0], [0], [0]), (12, 0, 0), (11, 0, 0), noise=0.005)[0]


@cache
def volume():
    scanner = HIDDEN | {"sequence": SHORT_VOLUME, "tracers": [{"core_diameter_nm": 25, "anisotropy": 800}]}
    return patch_scan(lattice([0], [0], [0]), None, (7, 7, 3.5), points=10, seed=1, **scanner)[0]


@cache
def mosaic():
    return patch_scan(lattice([-8.65, 8.65], [0], [0]), (12, 12, 0), (20, 11, 0), points=32, seed=4, **HIDDEN)[0]


@cache
def stack(stored=True):
    centres = lattice([0], [0], [-1.5, 0, 1.5])
    return patch_scan(centres, (12, 12, 0), (11, 11, 2), points=12, stored=stored, **HIDDEN)[0]


def of_periods(scanner):
    return sequences.record(scanner, sequences.letter(scanner.radius, 24), noise=0.02, phases=0.3, delay=5e-7)


def bolus():
    return still_scan("plane", seed=1, amounts=(0.2, 0.4, 1, 0.9, 0.5, 0.3))


def on_grid():
    return chebmpi.Pipeline(chebmpi.simulate("dot")).system_matrix(grid=13, margin=0, core_diameter_nm=23)


def at_places():
    return chebmpi.simulate("calibration", places=20, background_count=4, noise=0.005, core_diameter_nm=23)


def ideal():
    return chebmpi.simulate("letter", core_diameter_nm=23, noise=0.01, frame_count=4, background_count=4)


#: By name, what makes the scan, and the settings. A calibration is given as what makes it.
PINS = {
    "plane-dcr-eqanis": (plane, {}),
    "plane-dcr-eq": (plane, {"method": "dcr-eq"}),
    "plane-chebfit": (plane, {"method": "chebfit"}),
    "plane-sm-eq": (plane, {"method": "sm-eq", "grid": 15}),
    "plane-sm-eqanis": (plane, {"method": "sm-eqanis", "grid": 15}),
    "plane-sm-measured": (ideal, {"method": "sm-measured", "calibration": on_grid}),
    "plane-learned": (ideal, {"method": "learned", "calibration": at_places}),
    "no-transfer-function": (lambda: plane(stored=False), {"method": "chebfit"}),
    "late-drives": (lambda: plane(phase_shift_deg=(9, -4, 0)), {"method": "chebfit"}),
    "interference": (lambda: with_line(plane(), 187.3), {"method": "chebfit"}),
    "series": (bolus, {"method": "chebfit", "frames": "all", "average": 2}),
    "line-chebfit": (line, {"method": "chebfit"}),
    "turning-line": (
        lambda: of_periods(sequences.turning_line(14, tones=((0.016, 10), (0.005, 1)))),
        {"anisotropy": 0},
    ),
    "raster": (lambda: of_periods(sequences.raster(0.007, (0.006, 0.012), (6, 14))), {"anisotropy": 0}),
    "volume-dcr-eqanis": (volume, {"grid": 9}),
    "volume-chebfit": (volume, {"method": "chebfit", "grid": 9}),
    "mosaic-dcr-eqanis": (mosaic, {}),
    "mosaic-chebfit": (mosaic, {"method": "chebfit"}),
    "stack-dcr-eqanis": (stack, TRACER),
    "stack-separate": (stack, {"method": "chebfit", "patches": "separate"} | TRACER),
    "stack-chebfit": (stack, {"method": "chebfit"}),
    "stack-no-transfer-function": (lambda: stack(stored=False), {"method": "chebfit"} | TRACER),
}


@cache
def _pipeline(make_scan):
    return chebmpi.Pipeline(make_scan())


def computed(name, folder):
    """The values (frames, z, y, x) of a pin's image, and what else it states. ``folder`` takes a calibration."""
    make_scan, settings = PINS[name]
    if "calibration" in settings:
        chebmpi.save_scan(settings["calibration"](), folder / f"{name}.mdf")
        settings = settings | {"calibration": folder / f"{name}.mdf"}
    image = _pipeline(make_scan).image(**settings)
    tracer = image.tracer
    facts = {
        "unit": image.unit,
        "warnings": sorted({notice.code for notice in image.warnings}),
        "spacing_mm": [1e3 * step for step in image.grid.spacing],
        "centre_mm": [1e3 * place for place in image.grid.centre],
        "times_s": [] if image.times is None else image.times.tolist(),
        "tracer": [tracer.core_diameter_nm, tracer.anisotropy, tracer.size_spread] if tracer else [],
        "amount_basis": image.amount_range.basis if image.amount_range else "",
    }
    return np.asarray(image.data, np.float32), facts


def stored(name):
    """What `computed` gave when the pin was made."""
    return np.load(FOLDER / f"{name}.npy"), json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def store(name, values, facts):
    np.save(FOLDER / f"{name}.npy", values)
    lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in facts.items())
    (FOLDER / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


def distance(values, pinned):
    """Relative L2 distance, with no scale fitted."""
    return float(np.linalg.norm(values.astype(float) - pinned) / np.linalg.norm(pinned.astype(float)))
