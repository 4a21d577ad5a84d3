"""The /calibration group of MDF: where the sample of a system matrix was.

A file can state the positions in three ways. The first one that is usable decides:

1. ``positions``, a row in metres for each stored frame with tracer, in any order.
2. ``offsetFields``, a row in tesla for each such frame. The offset field G·r stands for the position r.
3. The grid of ``size``, ``fieldOfView``, ``fieldOfViewCenter`` and ``order``, which may be meandering.

A hybrid calibration moves no sample. So its ``offsetFields`` come first, and the other two are in tesla as well.
`chebmpi.signal.matrix_order` later checks the result against the spectra.
"""

import math
from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notice
from chebmpi.data.scan import Acquisition, CalibrationGrid
from chebmpi.io.hdf5.reading import Hdf5
from chebmpi.io.mdf.metadata import grid_of_positions, iron_mass, stated_grid
from chebmpi.physics.grid import Grid, meandering

SAMPLE_MOMENT = "calibration/_sampleMoment"
#: In metres. A longer edge is no sample's, but in another unit.
_LONGEST_EDGE = 0.02


def _listed(file: Hdf5, name: str, is_background: Array, notes: list[Notice]) -> Array | None:
    """The rows (frames with tracer, 3) of /calibration/``name``, or None if it is absent or a placeholder."""
    rows, count = file.array(f"calibration/{name}"), np.count_nonzero(~is_background)
    if rows is None or (count > 1 and not (rows.ndim == 2 and np.ptp(rows.real, axis=0).any())):
        return None
    for table in (rows, rows.T):
        table = table[~is_background] if table.shape == (len(is_background), 3) else table
        if table.shape == (count, 3) and np.isrealobj(table) and np.isfinite(table).all():
            return table
    message = (
        f"/calibration/{name} was not used: it has the shape {rows.shape}, and should hold three finite numbers for "
        f"each of the {count} frames with tracer. Check that the positions are as you expect."
    )
    notes.append(Notice("calibration-positions-differ", "warning", message))
    return None


def _box(file: Hdf5, count: int, in_tesla: bool) -> tuple[Grid, Array] | None:
    """`stated_grid`. A field of view in tesla runs from the first offset to the last, so it is one step short."""
    if (stated := stated_grid(file, "calibration", count)) is None or not in_tesla:
        return stated
    grid, voxels = stated
    return replace(grid, spacing=tuple((grid.extent / np.maximum(np.array(grid.shape) - 1, 1)).tolist())), voxels


def _in_metres(fields: Array, acquisition: Acquisition, notes: list[Notice]) -> Array | None:
    """The positions r (frames, 3) for which the offset ``fields`` G·r stand, if the file states the gradient G."""
    gradient = np.zeros(3) if acquisition.gradient is None else np.nan_to_num(acquisition.gradient[0, 0].diagonal())
    start = "The system matrix states offset fields in tesla instead of positions"
    if np.ptp(fields, axis=0)[gradient == 0].any():
        message = f"{start}, but no gradient that turns them into positions. Add /acquisition/gradient to the file."
        notes.append(Notice("calibration-hybrid-unplaced", "warning", message))
        return None
    message = f"{start}. They were divided by its gradient, ({', '.join(f'{value:g}' for value in gradient)}) T/m."
    notes.append(Notice("calibration-hybrid", "note", message))
    return divide(fields, gradient) + 0.0


def _beside_box(file: Hdf5, listed: Grid, count: int, notes: list[Notice]) -> Grid:
    """The grid of the ``listed`` positions, with the slice thickness of the stated grid; a warning if they differ."""
    if (stated := _box(file, count, in_tesla=False)) is None:
        return listed
    box, is_stepped = stated[0], np.array(listed.shape) > 1
    misses = np.maximum(np.abs(listed.extent - box.extent), 2 * np.abs(np.subtract(listed.centre, box.centre)))
    if listed.shape != box.shape or (misses > 1.01 * np.array(listed.spacing))[is_stepped].any():
        message = (
            "/calibration/positions do not lie on the grid of size, fieldOfView and fieldOfViewCenter. The positions "
            "were used. If the image is shifted or scaled, check that they are in metres from the scanner's centre."
        )
        notes.append(Notice("calibration-positions-differ", "warning", message))
        return listed
    return replace(listed, spacing=tuple(np.where(is_stepped, listed.spacing, box.spacing).tolist()))


def _read_positions(
    file: Hdf5, acquisition: Acquisition, is_background: Array, is_meandering: bool, notes: list[Notice]
) -> CalibrationGrid:
    """By the precedence above. The frames of a stated grid are in meandering order if ``is_meandering``."""
    frames, is_hybrid = np.flatnonzero(~is_background), file.text("calibration/method").lower() == "hybrid"
    for name in ("offsetFields", "positions") if is_hybrid else ("positions", "offsetFields"):
        if (positions := _listed(file, name, is_background, notes)) is not None:
            in_tesla = is_hybrid or name == "offsetFields"
            break
    else:
        if (box := _box(file, len(frames), in_tesla := is_hybrid)) is None:
            return CalibrationGrid(None, None)
        grid, voxels = box[0], meandering(box[1]) if is_meandering else box[1]
        if not in_tesla:
            return CalibrationGrid(grid, frames[voxels])
        positions = grid.positions()[np.argsort(voxels, axis=None)]
    if in_tesla and (positions := _in_metres(positions, acquisition, notes)) is None:
        return CalibrationGrid(None, None)

    filled, size = grid_of_positions(positions), file.array("calibration/size")
    planned = math.prod(size.ravel().tolist()).real if size is not None else 0
    if len(frames) < planned:
        outcome = "they were taken as a grid of their own" if filled else "they form no regular grid"
        message = f"The system matrix is subsampled: it holds {len(frames)} of {planned:.0f} positions, and {outcome}."
        notes.append(Notice("calibration-subsampled", "note", message))
    if filled is None:
        return CalibrationGrid(None, None, scattered=positions)
    has_box = len(frames) == planned and not in_tesla
    return CalibrationGrid(
        _beside_box(file, filled[0], len(frames), notes) if has_box else filled[0], frames[filled[1]]
    )


def read_calibration(
    file: Hdf5, acquisition: Acquisition, is_background: Array, is_unsorted: bool, notes: list[Notice]
) -> CalibrationGrid | None:
    """The positions and the sample of a system matrix, or None if the file holds none.

    ``is_background`` has an entry for each stored frame. The file ``is_unsorted`` if it seems to be as it was recorded.
    """
    if file.dataset("calibration/method", "calibration/dataFD", "calibration/dataTD") is None:
        return None
    may_meander = file.flag("calibration/isMeanderingGrid")
    snr, edges = file.array("calibration/snr", "calibration/snrFD"), file.array("calibration/deltaSampleSize")
    edges = edges.ravel() if edges is not None and edges.size == 3 and np.isrealobj(edges) else np.zeros(3)
    # Every Bruker conversion stores zeros, which mean that the size is unknown.
    is_known = edges.min() >= 0 and 0 < edges.max() < _LONGEST_EDGE
    return replace(
        _read_positions(file, acquisition, is_background, may_meander and is_unsorted, notes),
        snr=None if snr is None or snr.ndim < 2 else snr.reshape(-1, *snr.shape[-2:])[0],
        sample_iron=iron_mass(file.value("tracer/concentration"), file.value("tracer/volume")),
        sample_moment=file.number(SAMPLE_MOMENT, default=0) or None,
        sample_size=tuple(edges.tolist()) if is_known else (),
        order="maybe meandering" if may_meander else "stated",
    )
