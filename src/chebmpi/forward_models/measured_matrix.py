"""Reconstruction with the system matrix of a calibration scan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from chebmpi.calibration.reading import Calibration, ChosenRows, read_best_rows
from chebmpi.calibration.units import Units
from chebmpi.data.scan import Scan
from chebmpi.forward_models.base import Readout
from chebmpi.forward_models.tracers import of_all_tracers, tracer_names
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.operators.base import Composition, Matrix, Operator, Scatter
from chebmpi.operators.factorisation import MAX_FACTORISED_SIDE, FactorisedOperator
from chebmpi.physics.grid import Grid
from chebmpi.settings import Settings
from chebmpi.signal.spectrum import Spectrum

#: Weighting and factorising a matrix takes about this many times its own memory.
_FACTORISING_COPIES = 9


def _operator(rows: ChosenRows, shape: tuple[int, ...], limit: float) -> Operator:
    """Images of ``shape`` to (channels, bins, 2), with no copy of the rows; factorised if ``limit`` bytes allow."""
    scatter = Scatter(np.repeat(rows.chosen[..., None], 2, axis=-1))
    matrix = Matrix(rows.spectra.view(np.float32).T, shape, scatter.input_shape)
    if min(matrix.values.shape) <= MAX_FACTORISED_SIDE and _FACTORISING_COPIES * matrix.values.nbytes <= limit:
        return FactorisedOperator.of(matrix, expand=scatter)
    return Composition(matrix, scatter)


class MeasuredMatrix(WeightedFit):
    """S is the calibration, on its own ``grid``. Its ``rows`` are scaled in place."""

    def __init__(self, matched: Calibration, grid: Grid, rows: ChosenRows, units: Units) -> None:
        self.chain, self.has_scale, self.notes = units.chain, units.has_scale, units.notes + rows.notes
        to_moment = units.to_moment * rows.chosen
        np.multiply(rows.spectra, to_moment[rows.chosen].astype(np.complex64), out=rows.spectra)
        self.row_norms = rows.level * np.abs(to_moment) * np.sqrt(len(rows.spectra))
        shape = tuple(grid.shape[2 - axis] for axis in matched.geometry.sequence.axes)
        self.readout, self.axes = Readout(grid, (0,) * len(shape)), len(shape)
        self.operator = _operator(rows, shape, matched.limit)


def _common_grid(calibrations: list[Calibration]) -> Grid:
    first = calibrations[0]
    for matched in calibrations:
        if matched.grid is None:
            raise matched.scan.refusal("the positions of the calibration form no regular grid. Use the method learned.")
        is_same = matched.positions.shape == first.positions.shape
        if not (is_same and np.allclose(matched.positions, first.positions, rtol=0, atol=1e-5)):
            raise matched.scan.refusal(
                f"its grid is not that of {first.scan.name}. The method learned takes calibrations on any grids."
            )
    assert first.grid is not None
    return first.grid


def measured_model(calibrations: Sequence[Scan], spectrum: Spectrum, settings: Settings) -> WeightedFit:
    """With one of ``calibrations`` for each tracer. They share the memory."""
    matched = [Calibration.matching(calibration, spectrum.reader.scan, settings) for calibration in calibrations]
    grid, parts, units = _common_grid(matched), [], list[Units]()
    for calibration in (replace(item, limit=item.limit / len(matched)) for item in matched):
        rows = read_best_rows(calibration, spectrum.bins, settings.min_snr)
        units.append(Units.of(calibration, rows.level, spectrum, settings, units))
        parts.append(MeasuredMatrix(calibration, grid, rows, units[-1]))
    return of_all_tracers(parts, tracer_names(calibrations))
