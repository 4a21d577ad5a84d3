"""A reconstructed image with its geometry and its provenance."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array, along_axes
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.evidence import Evidence
from chebmpi.data.provenance import Provenance
from chebmpi.data.tracer import RANGES, AmountRange, Tracer
from chebmpi.physics.grid import Grid
from chebmpi.settings import Settings

MOMENT_UNIT = "A m²"
ARBITRARY_UNIT = "arbitrary"
IS_SIMULATION = "experiment/isSimulation"


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """``data`` is (frames, z, y, x) on ``grid``: a NumPy array, or a lazy dask array for a series.

    ``unit`` is "A m²" (saturation moment per voxel) or "arbitrary". ``residual`` (frames,) is the relative misfit of
    the data, ``lambda_`` and ``rank`` are the values used, and ``changes`` is the relative change per iteration.
    ``times`` (frames,) are seconds from the first frame with tracer. ``findings`` are self-calibration's,
    ``notes`` are its `warnings`, ``metadata`` holds the scan's MDF datasets by path, and ``inputs`` are the files
    that saving will never replace. ``tracer`` holds the particle values behind the image, and ``amount_range`` says
    how far its amounts may be off. ``scan_name`` is that of the scan's file. ``contrast`` names the image among
    several of one scan, such as one for each tracer, and is empty if it is the only one. The first of them holds the
    ``others``, and all its other fields speak of itself alone. ``evidence`` is what the scan says about each voxel
    beyond ``data``, for the errors of regions; it is ignored once ``data`` has been changed. ``provenance``
    records the content of the files that it was made from.
    """

    data: Any
    grid: Grid
    unit: str = ARBITRARY_UNIT
    settings: Settings | None = None
    residual: Any = None
    lambda_: float | None = None
    rank: int | None = None
    times: Array | None = None
    changes: tuple[float, ...] = ()
    findings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    metadata: dict[str, Any] = field(default_factory=dict)
    inputs: tuple[Path, ...] = ()
    tracer: Tracer | None = None
    amount_range: AmountRange | None = None
    scan_name: str = ""
    contrast: str = ""
    others: tuple["Image", ...] = ()
    evidence: Evidence | None = None
    provenance: Provenance | None = None

    @property
    def contrasts(self) -> tuple["Image", ...]:
        """One image for each tracer, in the order of the calibrations, each with no ``others``."""
        return (replace(self, others=()), *self.others) if self.others else (self,)

    @property
    def warnings(self) -> Notices:
        """``notes`` with their code, severity and remedy."""
        return tuple(map(Notice.of, self.notes))

    @property
    def is_simulated(self) -> bool:
        """Whether its scan says so."""
        return np.array_equal(self.metadata.get(IS_SIMULATION, 0), 1)

    @property
    def is_lazy(self) -> bool:
        """Whether frames are computed only when they are read."""
        return not isinstance(self.data, np.ndarray)

    def mean(self) -> Array:
        """The mean over the frames, (z, y, x)."""
        return np.asarray(self.data.mean(axis=0))

    def frame_times(self) -> Array:
        """``times``, or for an image that states none, one second per frame."""
        count = len(self.data)
        return np.arange(float(count)) if self.times is None or len(self.times) != count else self.times

    def strongest_frame(self) -> int:
        """The frame with the highest value; for a lazy series, which is not computed for this, with most signal."""
        if self.is_lazy:
            return int(getattr(self.data, "strongest", (len(self.data) - 1) // 2))
        return int(np.fmax.reduce(self.data.reshape(len(self.data), -1), axis=1, initial=-np.inf, dtype=float).argmax())

    def iron_mass(self) -> Any:
        """Iron per voxel in kg, shaped like ``data``: the moment over the setting ``magnetisation_per_iron``."""
        if self.unit != MOMENT_UNIT:
            raise ChebMPIError("The image is in arbitrary units, so it gives no iron mass.")
        return self.data / (self.settings or Settings()).magnetisation_per_iron

    def iron_range(self) -> AmountRange:
        """`amount_range`, or for an image that states none the range of an assumed tracer."""
        return self.amount_range or AmountRange(*RANGES["assumed"], "assumed")

    def resampled(self, grid: Grid) -> Array:
        """The mean frame (z, y, x) shared out over the voxels of ``grid``, which keeps amounts."""
        return along_axes(self.mean(), [grid.overlap(self.grid, axis) for axis in range(3)])

    def __repr__(self) -> str:
        method = f"{self.settings.method}, " if self.settings else ""
        more = f", the first of {len(self.others) + 1} contrasts" if self.others else ""
        return f"<Image {method}(frames, z, y, x) = {self.data.shape}, unit {self.unit}{more}>"


def derived_map(image: Image, values: Array, unit: str) -> Image:
    """``values``, one for each voxel, with the grid, origin and warnings of ``image`` but nothing of its fit."""
    data = values.reshape(1, *image.grid.shape).astype(np.float32)
    return replace(image, data=data, unit=unit, residual=None, times=None, changes=(), amount_range=None, evidence=None)
