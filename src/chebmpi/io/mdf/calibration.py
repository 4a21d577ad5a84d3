"""The /calibration group of MDF: where the sample of a system matrix was."""

import math

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice
from chebmpi.data.scan import Acquisition, CalibrationGrid
from chebmpi.io.hdf5.reading import Hdf5
from chebmpi.io.layouts import meander
from chebmpi.io.mdf.metadata import grid_of_positions, iron_mass, read_grid
from chebmpi.physics.grid import Grid

SAMPLE_MOMENT = "calibration/_sampleMoment"
#: A grid, and for each voxel (z, y, x) its place among the frames with tracer.
_Layout = tuple[Grid, Array]


def _positions(file: Hdf5, count: int, may_meander: bool, notes: list[Notice]) -> _Layout | None:
    size, listed = file.array("calibration/size"), file.array("calibration/positions", "calibration/offsetFields")
    has_box = size is not None and file.dataset("calibration/fieldOfView") is not None
    if listed is not None and listed.shape == (count, 3):
        if size is not None and count < (stated := math.prod(size.ravel().tolist()).real):
            layout = grid_of_positions(listed)
            outcome = "they were taken as a grid of their own" if layout else "they form no regular grid"
            notes.append(
                Notice(
                    "calibration-subsampled",
                    "note",
                    f"The calibration is subsampled: it holds {count} of {stated:.0f} positions, and {outcome}.",
                )
            )
            return layout
        if not has_box:
            return grid_of_positions(listed)
    layout = read_grid(file, "calibration", count)
    if layout and may_meander and file.flag("calibration/isMeanderingGrid"):
        return layout[0], meander(layout[0].shape)
    return layout


def _in_metres(layout: _Layout, acquisition: Acquisition, notes: list[Notice]) -> _Layout | None:
    """A hybrid calibration emulates the position r by the offset field G r, so its grid is in tesla."""
    grid, voxels = layout
    gradient = np.zeros(3) if acquisition.gradient is None else acquisition.gradient[0, 0].diagonal()[::-1]
    usable = np.isfinite(gradient) & (gradient != 0)
    stepped = np.array(grid.shape) > 1
    start = "The calibration is hybrid: its field of view is in tesla"
    if (stepped & ~usable).any():
        notes.append(
            Notice(
                "calibration-hybrid-unplaced",
                "warning",
                f"{start}, and it states no gradient that would turn this into positions.",
            )
        )
        return None
    notes.append(
        Notice(
            "calibration-hybrid",
            "note",
            f"{start}, and was divided by its gradient ({', '.join(f'{g:g}' for g in gradient[::-1])}) T/m.",
        )
    )
    metres = np.divide(1, gradient, out=np.zeros(3), where=usable)
    grid = Grid.from_extent(grid.shape, grid.extent * np.abs(metres) * stepped, metres * grid.centre + 0.0)
    return grid, np.flip(voxels, tuple(np.flatnonzero(metres < 0).tolist()))


def _scattered(file: Hdf5, count: int) -> Array | None:
    listed = file.array("calibration/positions")
    is_usable = listed is not None and listed.shape == (count, 3) and listed.dtype.kind == "f"
    is_hybrid = file.text("calibration/method").lower() == "hybrid"
    return listed if listed is not None and is_usable and np.isfinite(listed).all() and not is_hybrid else None


def read_calibration(
    file: Hdf5, acquisition: Acquisition, frames: Array, may_meander: bool, notes: list[Notice]
) -> CalibrationGrid | None:
    """The positions of the stored ``frames`` (positions,) with tracer, or None if the file is no calibration."""
    if file.dataset("calibration/method", "calibration/dataFD", "calibration/dataTD") is None:
        return None
    layout = _positions(file, len(frames), may_meander, notes)
    if layout and file.text("calibration/method").lower() == "hybrid":
        layout = _in_metres(layout, acquisition, notes)
    snr = file.array("calibration/snr", "calibration/snrFD")
    size = file.array("calibration/deltaSampleSize")
    is_size = size is not None and size.size == 3 and size.dtype.kind == "f" and ((size >= 0) & (size < 0.02)).all()
    return CalibrationGrid(
        layout[0] if layout else None,
        frames[layout[1]] if layout else None,
        snr=None if snr is None or snr.ndim < 2 else snr.reshape(-1, *snr.shape[-2:])[0],
        sample_iron=iron_mass(file.value("tracer/concentration"), file.value("tracer/volume")),
        sample_moment=file.number(SAMPLE_MOMENT, default=0) or None,
        scattered=None if layout else _scattered(file, len(frames)),
        sample_size=tuple(size.ravel().tolist()) if size is not None and is_size else (),
    )
