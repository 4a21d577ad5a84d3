"""Scans and system matrices from MDF 1 and 2."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice
from chebmpi.common.runtime import require_memory
from chebmpi.data.scan import FrameSource, Scan
from chebmpi.io.hdf5.activity import has_single_writer, is_unclosed
from chebmpi.io.hdf5.reading import Hdf5, from_pairs, open_hdf5
from chebmpi.io.layouts import Hdf5Source, PlainValues, SparseSource
from chebmpi.io.mdf.acquisition import RECEIVER, cycles_per_period, read_acquisition
from chebmpi.io.mdf.axes import PERIOD_COUNTS, header_is_reversed, stored_axes
from chebmpi.io.mdf.calibration import read_calibration
from chebmpi.io.mdf.metadata import DESCRIPTIVE_GROUPS, read_day, read_groups, require_mdf
from chebmpi.io.mdf.units import UNIT, read_gain, read_induction

#: MDF 1: dataset, and its axes if it has periods.
_VERSION_1_DATA = {
    "calibration/dataFD": "jcknr",
    "calibration/dataTD": "jckn",
    "measurement/dataTD": "njck",
    "measurement/dataFD": "njckr",
}
_COSINE_TRANSFORMS = {"DCT-I": 1, "DCT-II": 2, "DCT-III": 3, "DCT-IV": 4}


@dataclass(frozen=True)
class _Data:
    """Where the frames are, and how many there are along each axis of `Hdf5Source`."""

    source: FrameSource | None
    sizes: dict[str, int]
    is_spectrum: bool = False
    is_integer: bool = False
    is_reversed: bool = False


def _locate(file: Hdf5) -> _Data:
    name = next((name for name in ("measurement/data", *_VERSION_1_DATA) if file.dataset(name) is not None), None)
    if name is None:
        periods, channels = file.number(*PERIOD_COUNTS, default=1), file.number(RECEIVER + "numChannels")
        samples = file.number(RECEIVER + "numSamplingPoints")
        return _Data(None, {"n": 0, "j": max(int(periods), 1), "c": max(int(channels), 1), "k": int(samples)})
    dataset = file.dataset(name)
    is_complex = file.is_complex(dataset)
    if not is_complex and dataset.dtype.kind not in "iuf":
        raise file.refusal(f"/{name} should hold numbers.")
    if name in _VERSION_1_DATA:
        axes, is_spectrum = _VERSION_1_DATA[name], name.endswith("FD")
    else:
        is_spectrum = file.flag("measurement/isFourierTransformed")
        axes = "jckn" if file.flag("measurement/isFastFrameAxis", "measurement/isTransposed") else "njck"
        axes += "r" * is_spectrum
    if is_complex:
        if not is_spectrum:
            raise file.refusal(f"/{name} is complex, but not marked as Fourier transformed.")
        axes = axes.removesuffix("r")
    axes, is_reversed = stored_axes(file, name, axes, is_spectrum)
    sizes = dict.fromkeys("njc", 1) | dict(zip(axes, dataset.shape, strict=True))
    is_integer = (dataset.dtype[0] if dataset.dtype.names else dataset.dtype).kind in "iu"
    plain = PlainValues.of(file, name) if axes == "njck" else None
    return _Data(Hdf5Source(file.path.absolute(), name, axes, plain), sizes, is_spectrum, is_integer, is_reversed)


def _samples_and_bins(file: Hdf5, data: _Data) -> tuple[int, Array | None]:
    """Samples per period, and the bin of each stored column of a spectrum."""
    width = data.sizes["k"]
    stated = int(file.number(RECEIVER + "numSamplingPoints", default=0))
    samples = (stated or 2 * (width - 1)) if data.is_spectrum else width
    if samples < 4:
        raise file.refusal(f"a period of {samples} samples is too short.")
    require_memory(32.0 * max(samples, width) * data.sizes["c"], f"{file.path}: a period of {samples} samples")
    if not data.is_spectrum:
        if stated and width % stated and stated % width:
            raise file.refusal(
                f"the data have {width} samples per period, but numSamplingPoints is {stated}; check isFastFrameAxis, "
                "and whether a column-major program reversed the axes."
            )
        return samples, None
    if file.flag("measurement/isFrequencySelection"):
        bins = file.required("measurement/frequencySelection").ravel() - 1
    elif width != samples // 2 + 1 and (frequencies := file.array(RECEIVER + "frequencies")) is not None:
        bins = (frequencies.reshape(-1, width)[0] * samples / (2 * file.number(RECEIVER + "bandwidth"))).round()
    else:
        bins = np.arange(samples // 2 + 1)
    if len(bins) != width:
        raise file.refusal(f"the data have {width} frequency bins, but the receiver's settings give {len(bins)}.")
    if not np.isin(bins, np.arange(samples // 2 + 1)).all() or len(np.unique(bins)) < width:
        raise file.refusal(f"frequencySelection must list different bins, counting from 1 to {samples // 2 + 1}.")
    return samples, bins.astype(int)


def _decompressed(file: Hdf5, data: _Data) -> tuple[_Data, int]:
    """The frames behind a sparsity transformation, and how many of them are positions."""
    name = file.text("measurement/sparsityTransformation", "measurement/basisTransformation")
    indices = file.dataset("measurement/subsamplingIndices", "measurement/basisIndices")
    if name.upper() not in _COSINE_TRANSFORMS:
        raise file.refusal(f"the sparsity transformation {name!r} is not supported; DCT-I to DCT-IV are.")
    expected = tuple(data.sizes[axis] for axis in "jck")
    step = -1 if data.is_reversed else 1
    if not isinstance(data.source, Hdf5Source) or indices is None or indices.shape[::step][:-1] != expected:
        raise file.refusal("the data are marked as sparsity transformed, but subsamplingIndices do not fit them.")
    shape, kept = (
        tuple(int(size) for size in file.required("calibration/size").ravel()[::-1]),
        indices.shape[::step][-1],
    )
    if min(shape) < 1 or kept > data.sizes["n"]:
        raise file.refusal("the data are marked as sparsity transformed, but their sizes do not fit together.")
    index_source = Hdf5Source(data.source.path, indices.name, "jckn"[::step])
    transform = _COSINE_TRANSFORMS[name.upper()]
    source = SparseSource(data.source, index_source, shape, kept, transform, data.sizes["k"], data.sizes["c"])
    sizes = data.sizes | {"n": math.prod(shape) + data.sizes["n"] - kept}
    return replace(data, source=source, sizes=sizes, is_spectrum=True), math.prod(shape)


def _can_grow(file: Hdf5) -> bool:
    """Whether the data were laid out for frames to be added, so that the header may speak of more than there are."""
    dataset = file.dataset("measurement/data")
    return dataset is not None and dataset.maxshape != dataset.shape


def _whole_frames(file: Hdf5, count: int, notes: list[Notice]) -> tuple[int, int | None]:
    """Of ``count`` frames in the data, those that have their mark; and the planned ones if the file is not finished."""
    marks, stated = file.dataset("measurement/isBackgroundFrame"), file.number("acquisition/numFrames", default=0)
    if has_single_writer(file.path):
        # A writer that counts along has not said how many are to come.
        is_plan = marks is None or marks.maxshape == marks.shape or stated > count
        return min(count, getattr(marks, "size", count)), int(stated) * is_plan
    if marks is not None and marks.size > count and _can_grow(file):
        message = f"The scan was stopped early: the file holds {count} of {marks.size} frames."
        notes.append(Notice("stopped-early", "note", message))
    return count, None


def frames_to_come(path: Path, count: int) -> int | None:
    """How many frames a closed file of ``count`` plans: 0 if it can grow and states no more, None if it cannot."""
    with open_hdf5(path) as file:
        if not _can_grow(file):
            return None
        marks = getattr(file.dataset("measurement/isBackgroundFrame"), "size", 0)
        stated = max(int(file.number("acquisition/numFrames", default=0)), marks)
    return stated if stated > count else 0


def _frame_order(file: Hdf5, count: int, positions: int | None) -> tuple[Array, Array]:
    """Which frames are background, and when each was acquired."""
    require_memory(32.0 * count, f"{file.path}: a list of {count} frames")
    marks = file.array("measurement/isBackgroundFrame") if count else None
    if positions is not None:
        marks = np.arange(count) >= positions
    elif marks is None:
        marks = np.full(count, file.flag("study/reference"))
    elif marks.size > count and _can_grow(file):
        marks = marks.ravel()[:count]
    elif marks.size != count:
        raise file.refusal(f"isBackgroundFrame has {marks.size} entries, but the data have {count} frames.")
    acquired = np.arange(count)
    if count and file.flag("measurement/isFramePermutation", "measurement/isFramePermution"):
        permutation = file.required("measurement/framePermutation").ravel() - 1
        if np.array_equal(np.sort(permutation), acquired):
            acquired = permutation.astype(int)
        elif positions is None:
            raise file.refusal(f"framePermutation must list each of the {count} frames once, counting from 1.")
    return marks.ravel() != 0, acquired


def _transfer_function(file: Hdf5, channels: int, count: int, bins: Array | None, notes: list[Notice]) -> Array | None:
    values = file.array(RECEIVER + "transferFunction")
    if values is None:
        return None
    if not np.iscomplexobj(values) and values.ndim == 3 and values.shape[-1] == 2:
        values = from_pairs(values)
    values = np.atleast_2d(values)
    result = np.full((channels, count), np.nan, complex)
    if bins is not None and values.shape == (channels, len(bins)):
        result[:, bins] = values
    elif values.ndim == 2 and len(values) >= channels and values.shape[1] > 1 and (
        (count - 1) % (values.shape[1] - 1) == 0
    ):  # fmt: skip
        # Grouping periods multiplies the bins, and leaves the function on those of one cycle.
        result[:, :: (count - 1) // (values.shape[1] - 1)] = values[:channels]
    else:
        notes.append(
            Notice(
                "transfer-function-ignored",
                "warning",
                f"The transfer function has the shape {values.shape}, not ({channels}, {count}); it was ignored.",
            )
        )
        return None
    return result


def read_mdf(path: Path) -> Scan:
    """The header of an MDF file; its frames are read later."""
    with open_hdf5(path) as file:
        version, notes = require_mdf(file), list[Notice]()
        data, positions = _locate(file), None
        channels = data.sizes["c"]
        header_reversed = header_is_reversed(file, channels)
        file.column_major = data.is_reversed if header_reversed is None else header_reversed
        if is_unclosed(file.path):
            notes.append(
                Notice(
                    "file-unclosed",
                    "warning",
                    "The program that wrote this file never closed it, so its last frames may be missing.",
                )
            )
        require_memory(64.0 * data.sizes["j"], f"{path}: a frame of {data.sizes['j']} periods")
        samples, bins = _samples_and_bins(file, data)
        if file.flag("measurement/isSparsityTransformed", "measurement/isBasisTransformed"):
            data, positions = _decompressed(file, data)
        acquisition = read_acquisition(file, data.sizes["j"], channels, samples, notes)
        count, planned = _whole_frames(file, data.sizes["n"], notes)
        is_background, acquired = _frame_order(file, count, positions)
        # The meander flag stays set after sorting, and Fourier-transformed or permuted files are usually sorted.
        unsorted = not data.is_spectrum and bool((np.diff(acquired[~is_background]) > 0).all())
        calibration = read_calibration(file, acquisition, is_background, unsorted, notes) if data.source else None
        gain, in_volts = read_gain(
            file,
            channels,
            notes,
            is_integer=data.is_integer,
            is_spectrum=data.is_spectrum,
            is_calibration=calibration is not None,
        )
        induction, states_induction = read_induction(file, channels)
        metadata = read_groups(file, DESCRIPTIVE_GROUPS)
        metadata["acquisition/startTime"] = file.text("acquisition/startTime", "acquisition/time", "date") or None
        metadata[UNIT] = file.text(UNIT) or None
        return Scan(
            path=file.path.absolute(),
            format=f"MDF {version}",
            acquisition=acquisition,
            source=data.source,
            is_background=is_background,
            acquired=acquired,
            gain=gain,
            # The induction factor goes with the bin index of one cycle, which grouped periods multiply.
            induction=induction / cycles_per_period(file, acquisition),
            stored_bins=bins,
            transfer_function=_transfer_function(file, channels, acquisition.bin_count, bins, notes),
            background_corrected=file.flag("measurement/isBackgroundCorrected"),
            transfer_corrected=file.flag("measurement/isTransferFunctionCorrected"),
            leakage_corrected=file.flag("measurement/isSpectralLeakageCorrected"),
            calibration=calibration,
            metadata=metadata,
            notes=tuple(notes),
            in_volts=in_volts,
            states_induction=states_induction,
            written=read_day(file),
            planned_frames=planned,
        )
