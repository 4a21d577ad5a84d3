"""The data of a field-free line by angle, and of a raster by row."""

from collections.abc import Callable
from functools import partial

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import report
from chebmpi.data.image import Image
from chebmpi.forward_models.periods_fit import view_grid
from chebmpi.forward_models.projections import blurred_projection
from chebmpi.io.mdf.metadata import scan_datasets
from chebmpi.physics.grid import SLICE_THICKNESS, Grid
from chebmpi.physics.periods import Periods
from chebmpi.pipeline.prepare import prepare
from chebmpi.pipeline.steps import Steps
from chebmpi.signal.chain import Measurement, Setup

#: A sweep follows an axis if it leaves that by less than this share of its length.
_ASIDE = 0.02
#: `blurred_projection` of one scan.
_Fit = Callable[[Array, Array, Array], Array]


def _swept_axis(periods: Periods) -> int | None:
    """The axis (0 is x) along which all tones move the field-free region, if there is one."""
    reach = np.abs(periods.sweeps).max(axis=(0, 2))
    return int(reach.argmax()) if (reach > _ASIDE * reach.max()).sum() == 1 else None


def _by_angle(fit: _Fit, periods: Periods, view: Grid) -> dict[float, tuple[Array, Grid]]:
    """The projection (1, 1, positions) across the line and its grid, by the line's angle in degrees."""
    count, found = max(view.shape), {}
    row = Grid((1, 1, count), (SLICE_THICKNESS, SLICE_THICKNESS, float(periods.view[1].max()) / count))
    for step, angle in enumerate(np.unique(periods.angles)):
        report("Projecting", step, periods.angle_count)
        chosen = np.flatnonzero(periods.angles == angle)
        normal = periods.normals[chosen[0]]
        values = fit(chosen, normal, row.coordinates(2) + normal @ periods.view[0])
        found[round(float(np.degrees(angle)), 1)] = values.reshape(row.shape), row
    return found


def _by_row(fit: _Fit, periods: Periods, view: Grid, axis: int) -> Array:
    """(z, y, x): each row along ``axis`` from the periods that pass through it, or else from the nearest."""
    values, across = np.zeros(view.shape), [other for other in range(3) if other != 2 - axis]
    rows = np.moveaxis(values, 2 - axis, -1)
    for step, index in enumerate(np.ndindex(rows.shape[:2])):
        report("Projecting", step, rows[..., 0].size)
        position = [view.coordinates(other)[number] for other, number in zip(across, index, strict=True)]
        pixels = np.abs((periods.centres[:, ::-1][:, across] - position) / np.take(view.spacing, across)).max(axis=1)
        chosen = np.flatnonzero(pixels <= max(0.5, pixels.min()) + 1e-6)
        rows[index] = fit(chosen, np.eye(3)[axis], view.coordinates(2 - axis))
    return values


def projections(steps: Steps) -> dict[float, Image]:
    """The blurred projections by angle, or the blurred rows of a raster; see `Pipeline.projections`."""
    scan, settings, stated = steps.scan, steps.settings, steps.read().geometry
    axis = _swept_axis(stated.periods) if stated.periods and stated.periods.angle_count == 1 else None
    if stated.periods is None or (stated.periods.angle_count == 1 and axis is None):
        raise scan.refusal(
            f"projections need a turning field-free line or a sweep along one axis, and this scan has a {stated.kind}."
        )
    prepared = prepare(steps)
    band, periods = prepared.signal.band, prepared.geometry.periods or stated.periods
    fit = partial(blurred_projection, Setup.of(band), Measurement.of(band, prepared.signal.chain))
    view = view_grid(Setup.of(band), settings.grid)
    found = _by_angle(fit, periods, view) if axis is None else {0.0: (_by_row(fit, periods, view, axis), view)}
    return {
        angle: Image(
            values[None].astype(np.float32),
            grid,
            settings=settings,
            notes=scan.notes + prepared.report.notes,
            metadata=scan_datasets(scan),
            inputs=tuple(settings.input_paths(scan.path)),
            scan_name=scan.name,
            provenance=steps.provenance,
            contrast=f"blurred projection at {angle:g}°" if axis is None else "blurred rows",
        )
        for angle, (values, grid) in found.items()
    }
