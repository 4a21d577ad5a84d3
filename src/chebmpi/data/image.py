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
    """An image or a series, with its grid, its unit and what it was made from.

    Get one from `reconstruct` or `open_image`, or build one from an array and a `Grid`. Only ``data`` and ``grid`` are
    required; what is not known is None or empty.

    Attributes:
        data: (frames, z, y, x). It is a NumPy array, or for a reconstructed series a lazy dask array.
        grid: The positions of the voxels.
        unit: "A m²" for the saturation moment per voxel, or "arbitrary". Maps, as of the time to peak, have their own.
        settings: The settings that it was reconstructed with.
        residual: (frames,): the misfit of the data relative to their norm, ‖K c − y‖/‖y‖.
        lambda_: The relative regularisation weight λ that was used.
        rank: The rank p of the kernel's approximation, for a method that has one.
        times: (frames,): seconds from the first frame with tracer.
        changes: The relative change of the solution in each iteration of the solver.
        findings: What self-calibration found for each receive channel, in words.
        notes: The warnings and notes as strings; `warnings` has their codes.
        metadata: The scan's descriptive MDF datasets by path, such as "experiment/name".
        inputs: The files that it was made from, which saving never replaces.
        tracer: The particle values of the model.
        amount_range: The 90 % interval of its amounts, as factors.
        scan_name: The name of the scan's file.
        contrast: Its name among several images of one scan, such as one for each tracer. It is empty for the only one.
        others: The further contrasts, if this is the first. All other attributes are of this contrast alone.
        evidence: What `measure` needs of the data for standard errors. It is ignored once ``data`` has been changed.
        provenance: The package's version and the content hashes of the files that it was made from.

    Examples:
        Two frames with a moment of 0.127 µA m² in each of nine voxels, which is 1 µg of iron in each:

        >>> import numpy as np
        >>> import chebmpi
        >>> grid = chebmpi.Grid((1, 3, 3), (1e-3, 1e-3, 1e-3))
        >>> image = chebmpi.Image(np.full((2, 1, 3, 3), 0.127e-6), grid, unit="A m²")
        >>> image.mean().shape
        (1, 3, 3)
        >>> print(f"{image.iron_mass()[0].sum() * 1e9:.1f} µg")
        9.0 µg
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
        """One image for each tracer, in the order of the system matrices, each with no ``others``."""
        return (replace(self, others=()), *self.others) if self.others else (self,)

    @property
    def warnings(self) -> Notices:
        """The warnings and notes about the image, each a `Notice` with its code, severity and remedy."""
        return tuple(map(Notice.of, self.notes))

    @property
    def is_simulated(self) -> bool:
        """Whether its scan is marked as a simulation."""
        return np.array_equal(self.metadata.get(IS_SIMULATION, 0), 1)

    @property
    def is_lazy(self) -> bool:
        """Whether frames are computed only when they are read."""
        return not isinstance(self.data, np.ndarray)

    def mean(self) -> Array:
        """The mean over the frames, (z, y, x)."""
        return np.asarray(self.data.mean(axis=0))

    def frame_times(self) -> Array:
        """(frames,): ``times`` in seconds, or one second per frame if the image states none."""
        count = len(self.data)
        return np.arange(float(count)) if self.times is None or len(self.times) != count else self.times

    def strongest_frame(self) -> int:
        """The index of the frame with the highest value. For a lazy series, it is the frame with most signal."""
        if self.is_lazy:
            return int(getattr(self.data, "strongest", (len(self.data) - 1) // 2))
        return int(np.fmax.reduce(self.data.reshape(len(self.data), -1), axis=1, initial=-np.inf, dtype=float).argmax())

    def iron_mass(self) -> Any:
        """The iron per voxel in kg, shaped like ``data``: the moment over the setting ``magnetisation_per_iron``.

        Raises:
            ChebMPIError: If the image is not in A m².
        """
        if self.unit != MOMENT_UNIT:
            raise ChebMPIError("The image is in arbitrary units, so it gives no iron mass.")
        return self.data / (self.settings or Settings()).magnetisation_per_iron

    def iron_range(self) -> AmountRange:
        """The 90 % interval of the iron, as factors: ``amount_range``, or without one that of an assumed tracer."""
        return self.amount_range or AmountRange(*RANGES["assumed"], "assumed")

    def resampled(self, grid: Grid) -> Array:
        """The mean frame as (z, y, x) on another ``grid``. Each voxel is shared out by overlap, which keeps amounts."""
        return along_axes(self.mean(), [grid.overlap(self.grid, axis) for axis in range(3)])

    def __repr__(self) -> str:
        method = f"{self.settings.method}, " if self.settings else ""
        more = f", the first of {len(self.others) + 1} contrasts" if self.others else ""
        return f"<Image {method}(frames, z, y, x) = {self.data.shape}, unit {self.unit}{more}>"


def derived_map(image: Image, values: Array, unit: str) -> Image:
    """``values``, one for each voxel, with the grid, origin and warnings of ``image`` but nothing of its fit."""
    data = values.reshape(1, *image.grid.shape).astype(np.float32)
    return replace(image, data=data, unit=unit, residual=None, times=None, changes=(), amount_range=None, evidence=None)
