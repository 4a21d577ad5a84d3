"""What a validation has found, as figures, as a table and as maps."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notices
from chebmpi.data.scan import Scan
from chebmpi.physics.grid import AXIS_NAMES, Grid
from chebmpi.pipeline.scanner_fit import ScannerFit
from chebmpi.validation.calibration_positions import MatrixLayout, view_of
from chebmpi.validation.matrix_images import MatrixImages
from chebmpi.validation.patterns import Patterns
from chebmpi.validation.trial import MethodResult, Trial
from chebmpi.validation.verdict import Verdict, quantile

POSITION_ERROR, AMOUNT, RESOLUTION = "position_error_mm", "amount_ratio", "resolution_mm"
MAP_TITLES = {POSITION_ERROR: "Position error (mm)", AMOUNT: "Amount ratio", RESOLUTION: "Resolution (mm)"}


def _cell(value: float) -> float | None:
    return round(float(value), 4) + 0.0 if np.isfinite(value) else None


@dataclass(frozen=True, eq=False)
class Findings:
    """The ``trials`` by label, of which the first has the user's settings, and the ``verdict`` on them.

    ``fit`` is what the calibration shows of the fields, and ``moment`` is its sample's in A m², if known. Saving
    never replaces one of ``inputs``.
    """

    layout: MatrixLayout
    trials: dict[str, Trial]
    fit: ScannerFit | None
    moment: float | None
    patterns: Patterns | None
    by_matrix: MatrixImages
    verdict: Verdict
    warnings: Notices
    inputs: tuple[Path, ...]

    @property
    def scan(self) -> Scan:
        """The calibration."""
        return self.layout.calibration.scan

    @property
    def flaws(self) -> tuple[str, ...]:
        """Those of the ``fit``."""
        return self.fit.flaws if self.fit else ()

    @property
    def asked(self) -> Trial:
        """The trial with the user's settings."""
        return next(iter(self.trials.values()))

    def status(self) -> Array:
        """(positions,): "judged", or why not."""
        layout, is_swept = self.layout, np.isin(np.arange(len(self.layout.frames)), self.layout.swept)
        reasons = {
            "judged": self.asked.judged,
            "fitted": self.asked.fitted,
            "not swept": ~is_swept,
            "outside the view": ~layout.inside(view_of(self.asked.geometry)),
        }
        return np.select(list(reasons.values()), list(reasons), "thinned out")

    def columns(self, outcome: MethodResult) -> dict[str, Array]:
        """The three figures (positions,) of one method in one trial."""
        return {
            POSITION_ERROR: 1e3 * outcome.position_errors,
            AMOUNT: outcome.amounts(self.moment),
            RESOLUTION: 1e3 * outcome.widths,
        }

    def figures(self, outcome: MethodResult) -> dict[str, Any]:
        """The same over all positions, and the errors of the phantoms; None is unknown."""
        columns = self.columns(outcome)
        return {
            **{f"median_{name}": _cell(quantile(values, 0.5)) for name, values in columns.items()},
            f"nine_in_ten_{POSITION_ERROR}": _cell(quantile(columns[POSITION_ERROR], 0.9)),
            "amount_unevenness": _cell(outcome.unevenness),
            "amount_is_absolute": outcome.is_absolute(self.moment),
            "phantom_errors": {name: _cell(error) for name, error in outcome.image_errors.items()},
        }

    def table(self) -> list[dict[str, Any]]:
        """A row for each position in stored order. Columns with no suffix are of the first method and trial."""
        asked, status = self.asked, self.status()
        columns = {f"{AXIS_NAMES[axis]}_mm": 1e3 * self.layout.positions[:, axis] for axis in range(3)}
        columns |= self.columns(asked.main)
        columns |= {f"shift_{AXIS_NAMES[axis]}_mm": 1e3 * asked.main.shifts[:, axis] for axis in self.layout.axes}
        others = list(asked.outcomes.items())[1:] + [(label, item.main) for label, item in self.trials.items()][1:]
        for label, outcome in others:
            suffix = label.replace("-", "_").replace(" ", "_")
            known = {name: values for name, values in self.columns(outcome).items() if np.isfinite(values).any()}
            columns |= {f"{name}_{suffix}": values for name, values in known.items()}
        return [
            {"frame": int(self.layout.frames[index]), "status": str(status[index])}
            | {name: _cell(values[index]) for name, values in columns.items()}
            for index in np.argsort(self.layout.frames)
        ]

    def painted(self, values: Array) -> tuple[Array, Grid]:
        """``values`` (positions,) as a map (z, y, x) of the view, in which each voxel has that of the nearest position.

        The voxels are the calibration's own if it has a grid. Around a position that was not judged the map is NaN,
        unless that was only thinned out.
        """
        layout, view = self.layout, view_of(self.asked.geometry)
        grid = _around(layout, layout.inside(view)) if layout.calibration.grid else view
        shown = np.flatnonzero(~np.isin(self.status(), ("thinned out", "not swept")))
        nearest = KDTree(layout.positions[shown][:, layout.axes]).query(grid.positions()[:, layout.axes])[1]
        return values[shown[nearest]].reshape(grid.shape), grid


def _around(layout: MatrixLayout, chosen: Array) -> Grid:
    """The smallest part of the calibration's grid that holds the ``chosen`` positions."""
    assert layout.calibration.grid is not None
    spacing, positions = layout.calibration.grid.spacing, layout.positions[chosen][:, ::-1]
    shape = np.round(np.ptp(positions, axis=0) / spacing).astype(int) + 1
    return Grid(tuple(shape.tolist()), spacing, tuple(((positions.min(axis=0) + positions.max(axis=0)) / 2).tolist()))
