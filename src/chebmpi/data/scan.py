"""A scan as its file states it, whatever the format and whether or not it can be imaged."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices
from chebmpi.physics.grid import Grid


class FrameSource(Protocol):
    """Stored values, read on demand. A source holds no open file, so it can be sent to other processes."""

    def read(self, frames: slice, periods: slice, columns: Array | None) -> Array:
        """(frames, periods, channels, samples or bins); ``columns`` are rising indices into the last axis, or all."""


@dataclass(frozen=True, eq=False)
class MemorySource:
    """Frames (N, J, C, samples or bins) held in memory."""

    data: Array

    def read(self, frames: slice, periods: slice, columns: Array | None) -> Array:
        block = self.data[frames, periods]
        return block if columns is None else block[..., columns]


@dataclass(frozen=True, eq=False)
class Acquisition:
    """Fields and sampling, in SI units and the shapes of MDF 2. A leading axis has one entry, or one per period.

    ``dividers`` is (D, F); ``strength`` (T) and ``phase`` (rad, of a sine) are (·, D, F); ``gradient`` (T/m) is
    (·, Y, 3, 3) or None; ``offset`` (T) is (·, Y, 3). One stored period lasts ``cycle`` seconds and has ``samples``.
    The scanner spent ``sub_periods`` cycles on each of its averages, as in a 1D or 2D scan that ran as 3D.
    """

    topology: str
    base_frequency: float
    dividers: Array
    strength: Array
    phase: Array
    waveforms: Array
    cycle: float
    gradient: Array | None
    offset: Array
    samples: int
    channels: int
    periods: int = 1
    averages: int = 1
    receive_axes: str | None = None
    sub_periods: int = 1

    @property
    def bin_count(self) -> int:
        """Bins of the full one-sided spectrum."""
        return self.samples // 2 + 1

    @property
    def frame_samples(self) -> int:
        """Samples of one frame, over all its periods and channels."""
        return self.periods * self.channels * self.samples

    @property
    def frame_duration(self) -> float:
        """Seconds from one frame to the next."""
        return self.cycle * self.sub_periods * self.averages * self.periods


@dataclass(frozen=True, eq=False)
class CalibrationGrid:
    """Where the sample of a system matrix was.

    ``frames`` (z, y, x) is the stored frame of each voxel of ``grid``; both are None if the positions form no grid.
    ``snr`` is (channels, stored bins), and ``sample_iron`` the iron in the sample in kg; either may be unknown,
    and so may ``sample_size``, its edges (x, y, z) in metres. Places that form no grid are ``scattered`` (places, 3),
    as (x, y, z) in metres, one for each frame with tracer in stored order. If each came from a file of
    its own, ``labels`` name those.
    """

    grid: Grid | None
    frames: Array | None
    snr: Array | None = None
    sample_iron: float | None = None
    sample_moment: float | None = None
    sample_size: tuple[float, ...] = ()
    scattered: Array | None = None
    labels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """An opened scan; get one from `open_scan` or `simulate`. Frames are read only when they are needed.

    ``is_background`` and ``acquired`` (the place in time) have one entry per stored frame. ``stored_bins`` is None
    for time-domain data. ``gain`` (channels,) turns stored values into volts if ``in_volts``, and otherwise into
    counts. ``induction`` (channels,) is a placeholder unless ``states_induction``. ``transfer_function`` is
    (channels, all bins), NaN where unknown. ``metadata`` holds descriptive MDF datasets by path, and ``written`` is
    the day, as yyyy-mm-dd, on which an MDF file says that it was made. A file that is not finished has
    ``planned_frames``, which is 0 if it does not say how many.
    """

    path: Path | None
    format: str
    acquisition: Acquisition
    source: FrameSource | None
    is_background: Array
    acquired: Array
    gain: Array
    induction: Array
    stored_bins: Array | None = None
    transfer_function: Array | None = None
    background_corrected: bool = False
    transfer_corrected: bool = False
    leakage_corrected: bool = False
    calibration: CalibrationGrid | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    notes: Notices = ()
    in_volts: bool = True
    states_induction: bool = True
    written: str = ""
    planned_frames: int | None = None

    @property
    def name(self) -> str:
        """The file's name, or the experiment's for a scan that has no file."""
        return self.path.name if self.path else str(self.metadata.get("experiment/name", "scan"))

    @property
    def is_simulated(self) -> bool:
        """Whether the file says so."""
        return bool(np.array_equal(self.metadata.get("experiment/isSimulation", 0), 1))

    @property
    def is_bruker(self) -> bool:
        """Whether the file names that maker."""
        return "bruker" in str(self.metadata.get("scanner/manufacturer", "")).lower()

    @property
    def bins(self) -> Array:
        """The rising bins for which there are data."""
        return np.arange(self.acquisition.bin_count) if self.stored_bins is None else np.sort(self.stored_bins)

    def frames(self, background: bool = False) -> Array:
        """Stored indices of the frames with tracer, or of the empty ones, in order of acquisition."""
        indices = np.flatnonzero(self.is_background == background)
        return indices[np.argsort(self.acquired[indices], kind="stable")]

    def refusal(self, reason: str) -> ChebMPIError:
        """An error that names this scan's file."""
        return ChebMPIError(f"{self.path or self.name}: {reason}")

    def __repr__(self) -> str:
        return f"<Scan {self.name!r}: {self.format}, {len(self.is_background)} frames>"
