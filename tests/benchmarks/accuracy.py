"""Errors of every method on the reference scans, with default settings."""

import numpy as np
from support.reference import IDEAL, SCANNER, SHARED, reference_path, score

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
