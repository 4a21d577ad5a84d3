"""The six phantoms by DCR-EQ and by DCR-EQANIS at several ranks."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from chebmpi.figures.panels import draw_image
from chebmpi.paper.kernels import FigureAndNumbers
from chebmpi.pipeline.pipeline import Pipeline
from chebmpi.simulation.phantoms import PAPER_PHANTOMS, phantom
from chebmpi.simulation.simulator import simulate
from chebmpi.workflows.comparison import relative_error

_ROWS: dict[str, dict[str, Any]] = {
    "DCR-EQ": {"method": "dcr-eq"},
    **{f"rank {rank}": {"kernel_at": "ffp", "rank": rank} for rank in (1, 3, 5, 10, "full")},
    "at the particle": {},
    "chebfit": {"method": "chebfit"},
}


def phantom_study() -> FigureAndNumbers:
    """Reconstruct the paper's phantoms by each method, with the error of each image.

    The rows of ranks have the anisotropy at the field-free point, as published. The last two go beyond the paper.
    """
    figure = Figure((9.6, 14), layout="constrained")
    panels = figure.subplots(len(_ROWS) + 1, len(PAPER_PHANTOMS), sharex=True, sharey=True)
    errors: dict[str, list[float]] = {label: [] for label in _ROWS}
    from_full: dict[str, list[float]] = {label: [] for label in _ROWS if label.startswith("rank")}
    for column, name in zip(panels.T, PAPER_PHANTOMS, strict=True):
        pipeline, truth = Pipeline(simulate(name)), phantom(name)
        images = {
            label: pipeline.image(self_calibrate=False, estimate_tracer=False, **changes)
            for label, changes in _ROWS.items()
        }
        full = images["rank full"]
        for axes, (label, image) in zip(column, ({"phantom": truth} | images).items(), strict=True):
            draw_image(axes, image.mean(), image.grid)
            axes.set(xlim=(-12, 12), ylim=(-12, 12), ylabel=f"{label}\ny (mm)")
            axes.label_outer()
            if label in errors:
                errors[label].append(relative_error(image.mean(), truth.resampled(image.grid)))
                axes.set_title(f"error {errors[label][-1]:.2f}", fontsize=9, pad=2)
            if label in from_full:
                from_full[label].append(float(np.linalg.norm(image.data - full.data) / np.linalg.norm(full.data)))
        column[0].set_title(name)
    return figure, {
        "mean_error": {label: np.mean(values) for label, values in errors.items()},
        "mean_difference_from_full_rank": {label: np.mean(values) for label, values in from_full.items()},
    }
