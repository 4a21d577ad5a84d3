"""Scans and system matrices from Bruker ParaVision folders."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice
from chebmpi.common.runtime import require_memory
from chebmpi.data.scan import Acquisition, CalibrationGrid, Scan
from chebmpi.io.bruker.jcampdx import Parameters
from chebmpi.io.files import read_text
from chebmpi.io.layouts import ProcessedSource, RawSource
from chebmpi.io.mdf.metadata import iron_mass
from chebmpi.io.transfer import read_transfer_function
from chebmpi.physics.grid import Grid, meandering
from chebmpi.signal.chain import resample
from chebmpi.signal.fields import MIN_DRIVE

# Of the preclinical scanner, for folders that do not state them.
BASE_FREQUENCY = 2.5e6
DIVIDERS = np.array([102, 96, 99])
#: Tesla per unit of ACQ_MPI_frame_list on scanners that state no calibration of their focus field.
_FOCUS_FIELD_SCALE = (4.39947e-4, -4.39947e-4, -1.060445e-3)
_FOCUS_FIELD_SIGN = np.array([-1, -1, 1])
_PARAMETER_FILES = ("mpi.par", "visu_pars", "method", "acqp")
_PROCESSED_FILES = ("systemMatrixBG", "systemMatrix", "background", "snr")
_BACKGROUND = "PVM_MPI_NrBackgroundMeasurementCalibration"
_LABELS = {
    "experiment/name": "ACQ_scan_name",
    "experiment/subject": "VisuSubjectId",
    "study/name": "VisuStudyId",
    "scanner/operator": "ACQ_operator",
    "scanner/facility": "ACQ_institution",
    "scanner/name": "ACQ_station",
    "tracer/name": "PVM_MPI_Tracer",
    "tracer/batch": "PVM_MPI_TracerBatch",
}


def _entry(folder: Path, *names: str) -> Path:
    """The path below ``folder``, whatever letter case a copy has given it."""
    for name in names:
        if not (folder / name).exists() and folder.is_dir():
            name = next((item.name for item in folder.iterdir() if item.name.lower() == name.lower()), name)
        folder = folder / name
    return folder


def why_not_a_scan(folder: Path) -> str | None:
    """Why ``folder`` is no ParaVision scan of an MPI scanner, or None if it is one."""
    acqp = _entry(folder, "acqp")
    if missing := [name for name in ("acqp", "method") if not _entry(folder, name).is_file()]:
        lack = f" It lacks {' and '.join(missing)}; copy it again." if is_damaged_scan(folder) else ""
        return f"this folder is not a Bruker MPI scan, which has the files acqp and method.{lack}"
    if not acqp.stat().st_size:
        return "the file acqp of this folder is empty; copy it again."
    if "acq_mpi_" not in read_text(acqp).lower():
        return "this folder is not a Bruker MPI scan: its acqp has no ACQ_MPI parameters, as in an MRI scan."
    # ParaVision 6 writes the MPI parameters for every scanner.
    if Parameters(folder, [acqp]).number("ACQ_MPI_drive_field_cycle", 1) == 0:
        return "this folder is not a Bruker MPI scan but an MRI one: its ACQ_MPI_drive_field_cycle is 0."
    return None


def is_damaged_scan(folder: Path) -> bool:
    """Whether ``folder`` holds parts of a scan, but lacks a parameter file, or has an empty one."""
    paths = [_entry(folder, name) for name in ("acqp", "method")]
    whole = [path for path in paths if path.is_file() and path.stat().st_size]
    if len(whole) == len(paths):
        return False
    return _entry(folder, "rawdata.job0").is_file() or any("_mpi_" in read_text(path).lower() for path in whole)


def is_bruker_folder(folder: Path) -> bool:
    """Whether ``folder`` is a ParaVision scan of an MPI scanner, not of an MRI one."""
    return why_not_a_scan(folder) is None


def _dividers(parameters: Parameters) -> Array:
    """(3,). An axis that the scanner lacks may have none."""
    if "ACQ_MPI_div" not in parameters:
        return DIVIDERS
    stated = np.append(parameters.numbers("ACQ_MPI_div"), [0, 0])[:3]
    if (stated % 1).any() or not 0 <= stated.min() <= stated.max() < 1e6:
        raise ChebMPIError(f"{parameters.folder}: ACQ_MPI_div should hold whole dividers, not {stated.tolist()}.")
    return np.where(stated > 0, stated, DIVIDERS).astype(int)


def _base_frequency(parameters: Parameters, dividers: Array) -> float:
    """In hertz: the one with which the selected ``dividers`` give the stated cycle, which is stored rounded."""
    cycle = parameters.number("PVM_MPI_DriveFieldCycle") * 1e-3
    stated = parameters.number("ACQ_MPI_base_frequency", 0)
    # The unit of the stated one is not documented; the cycle tells.
    for base in (BASE_FREQUENCY, stated, stated * 1e3, stated * 1e6):
        if base > 0 and math.isclose(cycle * base, math.lcm(*dividers), rel_tol=1e-3):
            return base
    raise ChebMPIError(
        f"{parameters.folder}: PVM_MPI_DriveFieldCycle does not fit the dividers {', '.join(map(str, dividers))} of "
        "2.5 MHz or of ACQ_MPI_base_frequency."
    )


def _offsets(parameters: Parameters, patches: int) -> Array:
    """(patches, 3) in tesla."""
    keys = [f"MPI_FocusField{axis}" for axis in "XYZ"]
    if all(key in parameters for key in keys):
        return np.stack([parameters.numbers(key, patches)[:patches] for key in keys], -1) * _FOCUS_FIELD_SIGN * 1e-3
    if "ACQ_MPI_frame_list" not in parameters:
        return np.zeros((patches, 3))
    values = parameters.numbers("ACQ_MPI_frame_list", 4 * patches)[: 4 * patches].reshape(-1, 4)[:, 1:]
    if "CONFIG_MPI_FF_calibration" not in parameters:
        return values * _FOCUS_FIELD_SCALE
    calibration = np.resize(parameters.numbers("CONFIG_MPI_FF_calibration"), 3)
    if not calibration.all():
        raise ChebMPIError(f"{parameters.folder}: CONFIG_MPI_FF_calibration is zero, so the patches cannot be placed.")
    return values * _FOCUS_FIELD_SIGN / (1e5 * calibration)


def _acquisition(parameters: Parameters) -> Acquisition:
    strength = parameters.numbers("ACQ_MPI_drive_field_strength", 3)[:3] * 1e-3
    switches = parameters.switches("PVM_MPI_ChannelSelect")
    selected = np.array([*switches, False, False][:3]) if switches else np.abs(strength) >= MIN_DRIVE
    strength = strength * selected
    dividers = _dividers(parameters)
    # A 1D or 2D scan that ran as 3D repeats itself within one record.
    repeats = math.lcm(*dividers[selected]) // math.lcm(*dividers[np.abs(strength) >= MIN_DRIVE])
    record = parameters.count("ACQ_size")
    if record % repeats or record < 4 * repeats:
        raise ChebMPIError(f"{parameters.folder}: ACQ_size is {record}, which does not hold {repeats} whole cycles.")
    receivers = "".join(axis for axis, on in zip("xyz", parameters.switches("ACQ_ReceiverSelect"), strict=False) if on)
    if not receivers:
        raise ChebMPIError(f"{parameters.folder}: ACQ_ReceiverSelect is missing or selects no receive channel.")
    patches, repetitions = parameters.count("MPI_NSteps", 1), parameters.count("MPI_RepetitionsPerStep", 1)
    require_memory(64.0 * patches * repetitions + 96 * record, f"{parameters.folder}: the layout of a frame")
    key = "ACQ_MPI_selection_field_gradient"
    base = _base_frequency(parameters, dividers[selected])
    return Acquisition(
        topology="FFP",
        base_frequency=base,
        dividers=dividers[:, None],
        strength=strength.reshape(1, 3, 1),
        phase=np.full((1, 3, 1), np.pi / 2),
        waveforms=np.full((3, 1), "sine"),
        cycle=math.lcm(*dividers[selected]) / base / repeats,
        gradient=np.diag([-0.5, -0.5, 1])[None, None] * parameters.number(key) if key in parameters else None,
        offset=np.repeat(_offsets(parameters, patches), repetitions, axis=0)[:, None],
        samples=record // repeats,
        channels=len(receivers),
        periods=patches * repetitions,
        averages=parameters.count("NA", 1),
        receive_axes=receivers,
        sub_periods=repeats,
    )


def _metadata(parameters: Parameters) -> dict[str, Any]:
    metadata: dict[str, Any] = {name: text for name, key in _LABELS.items() if (text := parameters.text(key))}
    metadata |= {"scanner/manufacturer": "Bruker", "acquisition/receiver/unit": "a.u."}
    for name, key in (("study/number", "VisuStudyNumber"), ("experiment/number", "VisuExperimentNumber")):
        metadata[name] = parameters.count(key, 0, minimum=0)
    if "PVM_MPI_TracerConcentration" in parameters:
        metadata["tracer/concentration"] = parameters.number("PVM_MPI_TracerConcentration")
        metadata["tracer/volume"] = parameters.number("PVM_MPI_TracerVolume", 0) * 1e-6
    if (time := parameters.text("ACQ_time")) and time[10:11] == "T":
        metadata["acquisition/startTime"] = time[:23].replace(",", ".")
    return metadata


def _require_size(path: Path, size: float) -> None:
    if not path.is_file():
        raise ChebMPIError(f"{path}: this data file is missing.")
    if path.stat().st_size < size:
        raise ChebMPIError(f"{path}: the file is cut short: it has {path.stat().st_size} of {size:.0f} bytes.")


def _raw_path(folder: Path) -> Path:
    path, pointer = _entry(folder, "rawdata.job0"), _entry(folder, "mdf")
    # Like a link in HDF5, the pointer is never followed: it may be stale, or lead to any file of this machine.
    if not path.is_file() and pointer.is_file() and (copy := read_text(pointer).strip().partition("\n")[0]):
        raise ChebMPIError(
            f"{path}: this data file is missing. The folder's file mdf names a converted copy; open that instead: "
            f"{copy[:300]}"
        )
    _require_size(path, 0)
    return path


def _raw_source(folder: Path, acquisition: Acquisition, frames: int, may_stop_early: bool = False) -> RawSource:
    """The stated ``frames``, or with ``may_stop_early`` as many whole ones as the file holds."""
    if frames < 1:
        raise ChebMPIError(f"{folder}: the parameters give no complete frame.")
    dtype = "<i2" if acquisition.averages == 1 else "<i4"
    shape = (acquisition.periods, acquisition.channels, acquisition.sub_periods, acquisition.samples)
    path, frame_bytes = _raw_path(folder), math.prod(shape) * np.dtype(dtype).itemsize
    whole = path.stat().st_size // frame_bytes
    if may_stop_early and 0 < whole < frames:
        # 16-bit samples under a wrong NA also make a short file, but read as sums that no converter can reach.
        start = np.fromfile(path, dtype, acquisition.channels * acquisition.samples)
        if np.abs(start.astype(float)).max() <= 2**15 * acquisition.averages:
            frames = whole
    _require_size(path, frames * frame_bytes)
    return RawSource(path, dtype, (frames, *shape))


def _calibration_frames(parameters: Parameters, scan: Scan, padding: int) -> Scan:
    """``scan`` with the frames of a system matrix: ParaVision's processed ones if there are any, else the raw ones."""
    folder, acquisition, repeats = parameters.folder, scan.acquisition, scan.acquisition.sub_periods
    shape = tuple(max(int(size), 1) for size in parameters.numbers("PVM_Matrix", 3)[2::-1])
    empty = max(parameters.count(_BACKGROUND + "AllScans", padding, minimum=0) - padding, 0)
    voxels = math.prod(shape)
    require_memory(64.0 * (voxels + empty), f"{folder}: a calibration of {voxels} positions")
    centre = parameters.numbers("PVM_MPI_FovCenter", 3)[2::-1] if "PVM_MPI_FovCenter" in parameters else np.zeros(3)
    grid = Grid.from_extent(shape, parameters.numbers("PVM_Fov", 3)[2::-1] * 1e-3, centre * 1e-3)
    step = parameters.count("PVM_MPI_BackgroundMeasurementCalibrationIncrement", voxels) + 1
    is_background = np.zeros(voxels + empty, bool)
    is_background[np.minimum(np.arange(empty) * step, voxels + np.arange(empty))] = True
    frames = np.flatnonzero(~is_background)[meandering(np.arange(voxels).reshape(shape))]
    iron = iron_mass(scan.metadata.get("tracer/concentration"), scan.metadata.get("tracer/volume"))

    corrected, plain, background, snr = (_entry(folder, "pdata", "1", name) for name in _PROCESSED_FILES)
    if not (corrected.is_file() or plain.is_file()):
        return replace(
            scan,
            source=_raw_source(folder, acquisition, len(is_background)),
            is_background=is_background,
            acquired=np.arange(len(is_background)),
            calibration=CalibrationGrid(grid, frames, sample_iron=iron),
        )
    spectra = (acquisition.channels, acquisition.samples * repeats // 2 + 1)
    files = [(corrected if corrected.is_file() else plain, (*spectra, voxels))]
    acquired = frames.ravel()
    if empty and background.is_file():
        files.append((background, (*spectra, empty)))
        acquired = np.append(acquired, np.flatnonzero(is_background))
    for path, size in files:
        _require_size(path, 16 * math.prod(size))
    stated_snr = None
    if snr.is_file():
        _require_size(snr, 8 * math.prod(spectra))
        stated_snr = np.fromfile(snr, "<f8", math.prod(spectra)).reshape(spectra)[:, ::repeats]
    return replace(
        scan,
        source=ProcessedSource(tuple(files), repeats),
        is_background=np.arange(len(acquired)) >= voxels,
        acquired=np.argsort(np.argsort(acquired)),
        stored_bins=np.arange(acquisition.bin_count),
        background_corrected=corrected.is_file(),
        calibration=CalibrationGrid(grid, np.arange(voxels).reshape(shape), stated_snr, iron),
    )


def _named_transfer_function(parameters: Parameters) -> Path | None:
    """By custom, the scan's comment is the path of its transfer function."""
    comment = parameters.text("ACQ_comment") or ""
    return parameters.folder / comment if comment.lower().endswith((".h5", ".hdf5")) else None


def bruker_files(folder: Path) -> list[Path]:
    """Every file that `read_bruker` would use if it were there."""
    files = [_entry(folder, name) for name in (*_PARAMETER_FILES, "rawdata.job0", "ismeasurement")]
    files += [_entry(folder, "pdata", "1", name) for name in _PROCESSED_FILES]
    with suppress(ChebMPIError, OSError):
        files += filter(None, [_named_transfer_function(Parameters(folder, [_entry(folder, "acqp")]))])
    return files


def _with_named_transfer_function(parameters: Parameters, scan: Scan) -> Scan:
    if (path := _named_transfer_function(parameters)) is None:
        return scan
    acquisition = scan.acquisition
    try:
        function = read_transfer_function(path)
        rows = ["xyz".index(axis) for axis in acquisition.receive_axes or ""]
        values = function.values[rows if len(function.values) > max(rows) else np.arange(len(rows))]
    except (ChebMPIError, OSError, IndexError, ValueError) as error:
        return replace(
            scan,
            notes=(
                Notice(
                    "transfer-function-ignored",
                    "warning",
                    f"The transfer function that the scan's comment names was not used: {error}",
                ),
            ),
        )
    frequencies = np.arange(acquisition.bin_count) / acquisition.cycle
    return replace(
        scan, transfer_function=np.array([resample(function.frequencies, row, frequencies)[0] for row in values])
    )


def read_bruker(folder: Path) -> Scan:
    """The header of a scan folder; its frames are read later."""
    folder = folder.absolute()
    parameters = Parameters(folder, [_entry(folder, name) for name in _PARAMETER_FILES])
    acquisition = _acquisition(parameters)
    scan = Scan(
        path=folder,
        format="Bruker ParaVision",
        acquisition=acquisition,
        source=None,
        is_background=np.zeros(0, bool),
        acquired=np.zeros(0, int),
        gain=np.full(acquisition.channels, 1 / acquisition.averages),
        induction=np.ones(acquisition.channels),
        leakage_corrected=(parameters.text("ACQ_MPI_spectral_cleaningl") or "no").lower() not in ("no", "off", "0"),
        metadata=_metadata(parameters),
        in_volts=False,
        states_induction=False,
    )
    scan = _with_named_transfer_function(parameters, scan)
    padding = parameters.count(_BACKGROUND + "AdditionalScans", 0, minimum=0)
    if "mpicalibration" in read_text(_entry(folder, "acqp")).lower():
        if not _entry(folder, "ismeasurement").exists():
            return _calibration_frames(parameters, scan, padding)
        records = parameters.count("PVM_MPI_NrCalibrationScans")
    else:
        job = parameters.words("ACQ_jobs")
        if len(job) < 8 or not (job[7].isascii() and job[7].isdigit() and len(job[7]) < 15):
            raise ChebMPIError(f"{folder}: ACQ_jobs is missing or does not state the number of scans.")
        records = int(job[7])
    planned = (records - padding) // acquisition.periods
    source = _raw_source(folder, acquisition, planned, may_stop_early=True)
    frames, notes = source.shape[0], scan.notes
    if frames < planned:
        scan = replace(scan, planned_frames=planned)
        notes += (
            Notice(
                "stopped-early",
                "note",
                f"The scan was stopped early, or its copy is cut short: {source.path.name} holds {frames} of {planned} "
                "frames. The whole ones were read.",
            ),
        )
    return replace(scan, source=source, is_background=np.zeros(frames, bool), acquired=np.arange(frames), notes=notes)
