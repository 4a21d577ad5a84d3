"""Errors on the reference scans, and rates on simulated scans that no default was chosen on."""

import numpy as np
from support import family, weighing
from support.realistic import error
from support.reference import IDEAL, SCANNER, SHARED, reference_path, score
from support.sharing import shared_pipeline

import chebmpi

COLUMNS = {
    "`dcr-eqanis`": {},
    "at `ffp`": {"kernel_at": "ffp"},
    "`dcr-eq`": {"method": "dcr-eq"},
    "`chebfit`": {"method": "chebfit"},
    "`sm-eqanis`": {"method": "sm-eqanis"},
    "`sm-eq`": {"method": "sm-eq"},
    "`sm-measured`": {"method": "sm-measured", "calibration": reference_path("calibration")},
}


def accuracy(folder):
    if not SHARED.is_dir():
        yield "Accuracy skipped: no reference data"
        return
    yield f"\n| Scan | {' | '.join(COLUMNS)} | `chebfit` amount |\n|{'---|' * (len(COLUMNS) + 2)}"
    ideal = []
    for name in (*IDEAL, "sine-letter", "other-letter", *SCANNER, "notf-letter"):
        pipeline = chebmpi.Pipeline(reference_path(name))
        wanted = {
            label: changes for label, changes in COLUMNS.items() if name in SCANNER or "calibration" not in changes
        }
        scores = {label: score(pipeline.image(**changes), name) for label, changes in wanted.items()}
        cells = [f"{scores[label][0]:.3f}" if label in scores else "" for label in COLUMNS]
        amount = f"{scores['`chebfit`'][1]:.2f}" if pipeline.receive_chain().absolute else ""
        yield f"| {name} | {' | '.join(cells)} | {amount} |"
        ideal.append([misfit for misfit, _ in scores.values()])
        if name == IDEAL[-1]:
            yield f"| **mean of the six** | {' | '.join(f'{value:.3f}' for value in np.mean(ideal, axis=0))} | | |"


FLUIDS = {"large": ("blobs", "letter", "rods5"), "small": ("icecream", "rods5"), "wide": ("blobs", "icecream", "snake")}
#: The first of the seeds that were never used to choose anything.
FRESH = 20000


def _cells(scores):
    return " | ".join(f"{misfit:.2f} ({amount:.2f})" for misfit, amount in scores)


def relaxing(folder):
    if not SHARED.is_dir():
        yield "Relaxing tracers skipped: no reference data"
        return
    yield "\n| Scan | DCR | Assumed | Estimated | Known sample |\n|---|---|---|---|---|"
    rows, fit = [], {"method": "chebfit"}
    for tracer, phantoms in FLUIDS.items():
        sample = {"position_mm": (6, 6), "sample_size_mm": 2, "sample_moment": 4e-7}
        profile = chebmpi.fit_particles(reference_path(f"neel-{tracer}-dot"), **sample).settings
        for name in (f"neel-{tracer}-{phantom}" for phantom in phantoms):
            pipeline = chebmpi.Pipeline(reference_path(name))
            images = [
                pipeline.image(),
                pipeline.image(estimate_tracer=False, **fit),
                pipeline.image(**fit),
                pipeline.image(profile, **fit),
            ]
            rows.append([score(image, name) for image in images])
            yield f"| {name} | {rows[-1][0][0]:.2f} | {_cells(rows[-1][1:])} |"
    yield f"| **mean** | {' | '.join(f'{value:.3f}' for value in np.mean(rows, axis=0)[:, 0])} |"
    matrix = reference_path("neel-wide-calibration")
    profile = chebmpi.fit_particles(matrix, sample_moment=4e-7).settings
    yield "\n| Scan | Profile from the calibration | `sm-measured` | The same on 21 × 21 |\n|---|---|---|---|"
    for name in (f"neel-wide-{phantom}" for phantom in FLUIDS["wide"]):
        pipeline = chebmpi.Pipeline(reference_path(name))
        ours, measured = (
            pipeline.image(profile, **fit),
            pipeline.image(method="sm-measured", calibration=matrix, sample_moment=4e-7),
        )
        finer = chebmpi.Image(measured.resampled(ours.grid)[None], ours.grid)
        yield f"| {name} | {_cells(score(image, name) for image in (ours, measured, finer))} |"


def false_alarms(folder):
    for axes, count in ((1, 20), (2, 60), (3, 2)):
        reports = [shared_pipeline(family.clean_scan(FRESH + seed, axes)[0]).check() for seed in range(count)]
        alarms = [codes for report in reports if (codes := {note.code for note in report.notes} - family.NO_ALARM)]
        yield f"| False alarms in {axes}D | {len(alarms)} of {count}: {list(map(sorted, alarms))} |"


def volume_estimate(folder):
    """Mostly small, sharp objects of the default tracer, where the estimate can only harm."""
    errors = []
    for index in range(8):
        random = np.random.default_rng(FRESH + 100 + index)
        scanner = weighing.ideal_scanner(random, "volume")
        kind = ("cubes", "dot", "bars", "cubes", "discs", "blobs", "cubes", "pair")[index]
        phantom = weighing.hard_object(random, scanner.half_widths, kind)
        scan = weighing.scan_of(scanner, "volume", [scanner.signal(phantom)[None]] * 2, (0, 0.01, 0.05)[index % 3])
        pipeline = shared_pipeline(scan)
        errors.append([error(pipeline.image(method="chebfit", estimate_tracer=on), phantom) for on in (True, False)])
    more = np.subtract(*np.transpose(errors))
    yield f"| Error of 8 volumes, estimated over true tracer | {more.mean():+.3f}, at most {more.max():+.3f} |"
