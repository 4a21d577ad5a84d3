"""The descriptive groups of MDF, and the grids of /calibration and /reconstruction."""

import math
import re
import uuid
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.runtime import require_memory
from chebmpi.data.scan import Scan
from chebmpi.io.hdf5.reading import Hdf5
from chebmpi.io.mdf.acquisition import acquisition_datasets
from chebmpi.io.mdf.units import UNIT, stored_unit
from chebmpi.physics.grid import Grid

DESCRIPTIVE_GROUPS = ("study", "experiment", "scanner", "tracer")
#: /time is renewed by every save, but the conventions of a converted scan are those of the day of its conversion.
FIRST_WRITTEN = "_firstWritten"
_IRON_MOLAR_MASS = 55.845e-3
#: A robot reports positions that miss their grid by up to this share of a step.
_JITTER = 0.1
_VERSION_1_NAMES = {
    "scanner/model": "scanner/name",
    "tracer/time": "tracer/injectionTime",
    "study/experiment": "experiment/name",
    "study/subject": "experiment/subject",
    "study/simulation": "experiment/isSimulation",
    "study/reference": "study/_reference",
}
_TEXTS = (
    "study/name study/description experiment/name experiment/description experiment/subject "
    "scanner/facility scanner/manufacturer scanner/name scanner/operator"
)


def require_mdf(file: Hdf5) -> str:
    """The file's MDF version; anything else is refused."""
    version = file.text("version")
    if not version:
        raise file.refusal("this is not an MDF file: it is HDF5, but has no /version.")
    if version.split(".")[0] not in ("1", "2"):
        raise file.refusal(f"MDF version {version!r} is not supported; versions 1 and 2 are.")
    return version


def read_day(file: Hdf5) -> str:
    """The day on which the file was first written, as yyyy-mm-dd, or "" if it states none that can be read."""
    match = re.match(r"(\d{4})[-/.]?(\d\d)[-/.]?(\d\d)(?!\d)", file.text(FIRST_WRITTEN, "time", "date"))
    try:
        return date(*map(int, match.groups())).isoformat() if match else ""
    except ValueError:
        return ""


def read_groups(file: Hdf5, groups: tuple[str, ...]) -> dict[str, Any]:
    """The numbers and texts directly inside ``groups``, by their MDF 2 paths."""
    found = {}
    for name in (name for group in groups for name in file.members(group)):
        dataset = file.dataset(name)
        if dataset is not None and dataset.dtype.kind in "biufcSO":
            values = file.value(name)
            single = values.size == 1 and (values.ndim == 0 or name.startswith(("study", "experiment", "scanner")))
            found[_VERSION_1_NAMES.get(name, name)] = values.flat[0] if single else values
    return found


def iron_mass(concentration: Any, volume: Any) -> float | None:
    """The iron in kg for a ``concentration`` in mol/L and a ``volume`` in litres; None if they give no valid mass."""
    try:
        mass = float(np.sum(np.asarray(concentration, float) * np.asarray(volume, float))) * _IRON_MOLAR_MASS
    except ValueError:
        return None
    return mass if 0 < mass < math.inf else None


def scan_datasets(scan: Scan) -> dict[str, Any]:
    """All that describes ``scan``, as MDF 2.1 datasets."""
    return scan.metadata | {UNIT: stored_unit(scan)} | acquisition_datasets(scan.acquisition, len(scan.is_background))


def complete(datasets: dict[str, Any]) -> dict[str, Any]:
    """``datasets`` with the header of a new file, and placeholders for whatever else MDF 2.1 requires."""
    now = datetime.now(UTC).replace(tzinfo=None).isoformat(timespec="milliseconds")
    result: dict[str, Any] = dict.fromkeys(_TEXTS.split(), "n.a.")
    result |= {f"{group}/uuid": str(uuid.uuid4()) for group in ("study", "experiment")}
    result |= {"study/number": 0, "experiment/number": 0, "experiment/isSimulation": False, "scanner/topology": "FFP"}
    result |= {"acquisition/startTime": now, UNIT: "V"}
    result |= {name: value for name, value in datasets.items() if value is not None}
    if any(name.startswith("tracer/") for name in result):
        blank = dict.fromkeys(("name", "batch", "vendor", "solute"), "n.a.") | {"concentration": 0.0, "volume": 0.0}
        result = {f"tracer/{name}": value for name, value in blank.items()} | result
        result |= {name: np.atleast_1d(value) for name, value in result.items() if name.startswith("tracer/")}
    return result | {"version": "2.1.0", "uuid": str(uuid.uuid4()), "time": now}


def grid_of_positions(positions: Array) -> tuple[Grid, Array] | None:
    """The regular grid that ``positions`` (voxels, 3) fill, with each voxel's row in them; None if there is none."""
    if np.iscomplexobj(positions) or not np.isfinite(positions).all() or not len(positions):
        return None
    columns = positions[:, ::-1] - positions.min(axis=0)[::-1]
    gaps, spans = np.diff(np.sort(columns, axis=0), axis=0), columns.max(axis=0)
    widest = gaps.max(axis=0, initial=0)
    shape = 1 + np.count_nonzero(gaps > widest / 2, axis=0) * (spans > _JITTER * widest.max() / 2)
    if math.prod(shape.tolist()) != len(positions):
        return None
    indices = np.rint(divide(columns * (shape - 1), spans)).astype(int)
    centred = indices - (shape - 1) / 2
    steps = divide((centred * columns).sum(axis=0), (centred**2).sum(axis=0))
    is_regular = np.abs(columns - columns.mean(axis=0) - centred * steps) <= _JITTER * steps
    voxels = np.full(shape, -1)
    voxels[tuple(indices.T)] = np.arange(len(positions))
    grid = Grid.from_extent(shape, steps * shape, positions.mean(axis=0)[::-1].round(12) + 0.0)
    return (grid, voxels) if voxels.min() >= 0 and is_regular[:, shape > 1].all() else None


def read_grid(file: Hdf5, group: str, count: int) -> tuple[Grid, Array] | None:
    """The grid of ``count`` voxels in ``group``, and for each voxel (z, y, x) its index in the stored order."""
    if stated := stated_grid(file, group, count):
        return stated
    positions = file.array(f"{group}/positions")
    return grid_of_positions(positions) if positions is not None and positions.shape == (count, 3) else None


def stated_grid(file: Hdf5, group: str, count: int) -> tuple[Grid, Array] | None:
    """The grid of ``count`` voxels in ``group``, and for each voxel (z, y, x) its index in the stored order."""
    require_memory(64 * count, f"{file.path}: the grid of /{group}")
    size, extent, centre = (file.array(f"{group}/{name}") for name in ("size", "fieldOfView", "fieldOfViewCenter"))
    if size is None or extent is None:
        return None
    centre = np.zeros(3) if centre is None else centre
    if any(values.size != 3 or not np.isfinite(values).all() for values in (size, extent, centre)) or size.min() < 1:
        raise file.refusal(f"size, fieldOfView and fieldOfViewCenter of /{group} must be three finite numbers each.")
    sizes = dict(zip("xyz", map(int, size.flat), strict=True))
    if math.prod(sizes.values()) != count:
        raise file.refusal(f"/{group}/size is {tuple(sizes.values())}, but the data have {count} voxels.")
    order = (file.text(f"{group}/order").lower() or "xyz")[::-1]
    if sorted(order) != list("xyz"):
        raise file.refusal(f"/{group}/order is {order[::-1]!r}, which is no order of x, y and z.")
    voxels = np.arange(count).reshape([sizes[axis] for axis in order]).transpose([order.index(axis) for axis in "zyx"])
    return Grid.from_extent(voxels.shape, extent.ravel()[::-1], centre.ravel()[::-1]), voxels


def grid_datasets(group: str, grid: Grid) -> dict[str, Any]:
    """The inverse of `read_grid`."""
    return {
        f"{group}/size": np.array(grid.shape[::-1], np.int64),
        f"{group}/fieldOfView": grid.extent[::-1],
        f"{group}/fieldOfViewCenter": np.array(grid.centre[::-1]),
        f"{group}/order": "xyz",
    }
