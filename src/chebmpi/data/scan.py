"""A scan as its file states it, whatever the format and whether or not it can be imaged."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from chebmpi.common.arrays import Array
from chebmpi.common.cache import FileStamp
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices
from chebmpi.data import arguments
from chebmpi.data.tone import Tone, active_tones, directions, drive_table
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
    """The sample of a system matrix, and its positions. `sample_positions` lists them, whether on a grid or not.

    Attributes:
        grid: The regular grid that the positions fill, or None.
        frames: (z, y, x), the stored frame of each voxel of ``grid``.
        snr: (channels, stored bins), if the file states it.
        sample_iron: In kg, if known.
        sample_moment: The saturation moment in A m², if known.
        sample_size: The edges (x, y, z) in metres, or empty if unknown.
        scattered: Without a grid, (x, y, z) in metres for each frame with tracer, in stored order.
        labels: The file of each scattered position, if each has its own.
        order: Whether ``frames`` is as the file states, one reading of a meandering grid, or checked by the spectra.
    """

    grid: Grid | None
    frames: Array | None
    snr: Array | None = None
    sample_iron: float | None = None
    sample_moment: float | None = None
    sample_size: tuple[float, ...] = ()
    scattered: Array | None = None
    labels: tuple[str, ...] = ()
    order: Literal["stated", "maybe meandering", "checked"] = "stated"


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """A measurement or a system matrix, as its file states it. Frames are read from the file only when needed.

    Get one from `open_scan`, `simulate` or `Scan.from_arrays`, rather than by calling this class.

    Attributes:
        path: Its file or folder, or None for a scan that is only in memory.
        format: Such as "MDF 2.1.0" or "simulation".
        acquisition: The drive fields, the gradient and the sampling, in SI units and the shapes of MDF 2.
        source: Reads the stored values as (frames, periods, channels, samples or frequency bins). It is None if the
            file holds no frames.
        is_background: (frames,) of bool, true for a background measurement.
        acquired: (frames,): the index of each stored frame in order of acquisition.
        gain: (channels,): the factor from stored values to volts, or to counts if not ``in_volts``.
        induction: (channels,): MDF's induction factor. It is a placeholder unless ``states_induction``.
        stored_bins: The frequency bins of stored spectra, counted from 0. It is None for time-domain data.
        transfer_function: (channels, all bins), complex, and NaN where unknown. It is None if the file has none.
        background_corrected: Whether the background is already subtracted.
        transfer_corrected: Whether the data are already divided by the transfer function.
        leakage_corrected: Whether they are already corrected for spectral leakage.
        calibration: For a system matrix, the positions, size and iron of its sample. It is None for other scans.
        metadata: Descriptive MDF datasets by path, such as "experiment/name".
        notes: A `Notice` for each oddity that was found while opening the file.
        in_volts: Whether ``gain`` leads to volts.
        states_induction: Whether the file gives an induction factor.
        written: The day, as yyyy-mm-dd, on which an MDF file says that it was made.
        planned_frames: For a file that is not finished, the frames that it is to have, or 0 if it does not say. It is
            None for a finished one.
        stamp: The size and date of its files when they were opened, which shows whether they have changed since.

    Examples:
        >>> import chebmpi
        >>> scan = chebmpi.open_scan(chebmpi.sample_path("letter"))
        >>> scan.is_simulated, scan.acquisition.samples
        (True, 1632)
        >>> scan.frames().tolist(), scan.frames(background=True).tolist()
        ([2, 3, 4, 5], [0, 1, 6, 7])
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
    stamp: FileStamp = ()

    @classmethod
    def from_arrays(
        cls,
        data: ArrayLike,
        *,
        sampling_rate: float,
        tones: Tone | Iterable[Tone],
        gradient: ArrayLike,
        receive_axes: str,
        offset: ArrayLike = (0.0, 0.0, 0.0),
        is_background: ArrayLike | None = None,
        background: ArrayLike | None = None,
        background_removed: bool = False,
        transfer_function: ArrayLike | None = None,
        bins: ArrayLike | None = None,
        samples_per_period: int | None = None,
        name: str = "scan",
    ) -> "Scan":
        """A scan from its samples and a description of the fields, with no file. All arrays are copied.

        A frame is one pass through the sequence, and has periods. In period j the field μ0·H at r = (x, y, z) is

            B(r, t) = gradient_j · r + offset_j + Σ_tones amplitude · direction_j · sin(2π · frequency · t + phase),

        where t is 0 at the period's first sample. Every tone must make a whole number of oscillations in a period.

        Args:
            data: The received voltage (frames, periods, channels, samples). Axes of length 1 may be left out, since
                the fields give the number of periods and ``receive_axes`` that of the channels. So three axes are
                (frames, channels, samples) if the fields describe one period, and (periods, channels, samples) if
                they describe several.
            sampling_rate: In hertz.
            tones: The sines of the drive field, each a `Tone`. Several may share an axis.
            gradient: In T/m: the diagonal (3,), a matrix (3, 3) with ∂B_a/∂r_b in row a and column b, or matrices
                (periods, 3, 3). Rank 2 means a field-free line, so give all three entries for a field-free point.
            receive_axes: The axis of each channel's coil, such as "xy".
            offset: The uniform field in tesla, (3,) or (periods, 3).
            is_background: (frames,), true for each frame that was recorded with no tracer.
            background: Frames with no tracer as an array of their own, laid out like ``data``. They are put first.
            background_removed: Whether the background is already subtracted. Empty frames then only give the noise.
            transfer_function: H in U(f) = H(f) · 2πif · M(f), for the spectra U of ``data`` and M of the tracer's
                total moment in A m² along the coil. So H is the voltage per rate of change of the moment, in
                V s/(A m²) = T/A, and a coil of sensitivity p in T/A before an amplifier of gain g has H = −g·p. Give
                one number, one for each channel, or (channels, bins) at the bins of ``numpy.fft.rfft`` or at
                ``bins``. With none, the image is in arbitrary units.
            bins: If given, the last axis of ``data`` is ``numpy.fft.rfft(samples)[..., bins]``, with no scaling.
                Bin k, counted from 0, lies at k · sampling_rate / samples_per_period.
            samples_per_period: The length of the transform; needed with ``bins``.
            name: What messages, layers and saved files call the scan.

        Returns:
            A scan that `reconstruct` and `save_scan` take like any other.

        Raises:
            ChebMPIError: For a wrong shape, a value that is not finite or is far out of range for its unit, and a
                tone that does not fit the period.

        Examples:
            A 2D Lissajous scan of 10 frames, with zeros in the role of the voltages:

            >>> import numpy as np
            >>> import chebmpi
            >>> chebmpi.Scan.from_arrays(
            ...     np.zeros((10, 2, 1632)),
            ...     sampling_rate=2.5e6,
            ...     tones=[chebmpi.Tone("x", 12e-3, 2.5e6 / 102), chebmpi.Tone("y", 12e-3, 2.5e6 / 96)],
            ...     gradient=(-1, -1, 2),
            ...     receive_axes="xy",
            ... )
            <Scan 'scan': arrays, 10 frames>
        """
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise ChebMPIError("name must be one line of text.")
        if not isinstance(background_removed, bool | np.bool_):
            raise ChebMPIError("background_removed must be True or False.")
        tones = active_tones(tones)
        sampling_rate = arguments.finite_number(sampling_rate, "sampling_rate")
        gradients = arguments.gradient_matrices(gradient, max(abs(tone.amplitude) for tone in tones))
        offsets = arguments.offset_vectors(offset)
        tone_axes = {f"the axis of tone {index}": directions(tone) for index, tone in enumerate(tones)}
        periods = arguments.described_periods({"gradient": gradients, "offset": offsets} | tone_axes)
        channels = arguments.channel_count(receive_axes)

        layout = (periods, channels, bins is not None)
        frames = arguments.frames_array(data, "data", *layout)
        empty = None if background is None else arguments.frames_array(background, "background", *layout)
        frames, marks = arguments.with_background(frames, is_background, empty)
        frames.flags.writeable = False  # Results are cached by the identity of the scan.
        samples, stored_bins = arguments.samples_and_bins(frames.shape[-1], bins, samples_per_period)

        base_frequency, dividers, strength, phase = drive_table(tones, sampling_rate, samples)
        acquisition = Acquisition(
            topology=arguments.topology_of(gradients),
            base_frequency=base_frequency,
            dividers=dividers,
            strength=strength,
            phase=phase,
            waveforms=np.full(dividers.shape, "sine"),
            cycle=samples / sampling_rate,
            gradient=gradients[:, None],
            offset=offsets[:, None],
            samples=samples,
            channels=channels,
            periods=frames.shape[1],
            receive_axes=receive_axes,
        )
        transfer, induction = None, np.ones(channels)
        if transfer_function is not None:
            transfer = arguments.transfer_array(transfer_function, channels, acquisition.bin_count, stored_bins)
            induction /= acquisition.cycle  # The chain multiplies the moment by 2πik, and f is k/cycle.
        return cls(
            path=None,
            format="arrays",
            acquisition=acquisition,
            source=MemorySource(frames),
            is_background=marks,
            acquired=np.arange(len(frames)),
            gain=np.ones(channels),
            induction=induction,
            stored_bins=stored_bins,
            transfer_function=transfer,
            background_corrected=bool(background_removed),
            metadata={"experiment/name": name},
            states_induction=transfer is not None,
        )

    @property
    def name(self) -> str:
        """The file's name, or the experiment's for a scan that has no file."""
        return self.path.name if self.path else str(self.metadata.get("experiment/name", "scan"))

    @property
    def is_simulated(self) -> bool:
        """Whether the scan is marked as a simulation."""
        return bool(np.array_equal(self.metadata.get("experiment/isSimulation", 0), 1))

    @property
    def is_bruker(self) -> bool:
        """Whether the file names Bruker as the scanner's manufacturer."""
        return "bruker" in str(self.metadata.get("scanner/manufacturer", "")).lower()

    @property
    def bins(self) -> Array:
        """The frequency bins that hold data, in rising order. Bin k lies at k / ``acquisition.cycle`` hertz."""
        return np.arange(self.acquisition.bin_count) if self.stored_bins is None else np.sort(self.stored_bins)

    def frames(self, background: bool = False) -> Array:
        """The stored indices of the frames with tracer, or of the ``background`` frames, in order of acquisition."""
        indices = np.flatnonzero(self.is_background == background)
        return indices[np.argsort(self.acquired[indices], kind="stable")]

    def refusal(self, reason: str) -> ChebMPIError:
        """A `ChebMPIError` whose message is this scan's file and the ``reason``. It is returned, not raised."""
        return ChebMPIError(f"{self.path or self.name}: {reason}")

    def __repr__(self) -> str:
        return f"<Scan {self.name!r}: {self.format}, {len(self.is_background)} frames>"


def sample_positions(scan: Scan) -> tuple[Array, Array]:
    """The positions (count, 3) of a system matrix as (x, y, z) in metres, and the stored frame (count,) of each."""
    if (layout := scan.calibration) is None:
        raise scan.refusal("this is not a calibration scan: it has no /calibration/method.")
    if layout.grid is not None and layout.frames is not None:
        return layout.grid.positions(), layout.frames.ravel()
    if layout.scattered is None:
        causes = [note for note in scan.notes if note.code.startswith("calibration-")]
        raise scan.refusal(" ".join(["the system matrix states no usable grid or list of positions.", *causes]))
    return layout.scattered, np.flatnonzero(~scan.is_background)
