"""Scans and system matrices to MDF 2.1."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array, batches
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import CHUNK_BYTES, report, require_memory
from chebmpi.data.scan import Scan
from chebmpi.io.files import PathLike
from chebmpi.io.hdf5.activity import is_unclosed
from chebmpi.io.hdf5.reading import open_hdf5, write_datasets
from chebmpi.io.hdf5.writing import create_hdf5
from chebmpi.io.mdf.acquisition import RECEIVER
from chebmpi.io.mdf.calibration import SAMPLE_MOMENT
from chebmpi.io.mdf.matrix_snr import SnrEstimate
from chebmpi.io.mdf.metadata import FIRST_WRITTEN, complete, grid_datasets, scan_datasets
from chebmpi.io.mdf.reader import read_mdf
from chebmpi.io.mdf.units import factor_datasets
from chebmpi.signal.matrix_order import in_checked_order

_SNR = "calibration/snr"
#: This dataset tells a file of `save_scan` from a scanner's own.
_WRITER, _PACKAGE = "_writer", "napari-chebmpi"


def _measurement_datasets(scan: Scan) -> dict[str, Any]:
    bins = scan.stored_bins
    selected = bins is not None and not np.array_equal(bins, np.arange(scan.acquisition.bin_count))
    permuted = bool((np.diff(scan.acquired) != 1).any())
    transfer = scan.transfer_function
    return {
        _WRITER: _PACKAGE,
        FIRST_WRITTEN: scan.written or None,
        RECEIVER + "transferFunction": transfer[:, bins] if selected and transfer is not None else transfer,
        "measurement/isBackgroundFrame": scan.is_background,
        "measurement/isBackgroundCorrected": scan.background_corrected,
        "measurement/isTransferFunctionCorrected": scan.transfer_corrected,
        "measurement/isSpectralLeakageCorrected": scan.leakage_corrected,
        "measurement/isFourierTransformed": bins is not None,
        "measurement/isFastFrameAxis": scan.calibration is not None,
        "measurement/isSparsityTransformed": False,
        "measurement/isFrequencySelection": selected,
        "measurement/frequencySelection": bins + 1 if selected and bins is not None else None,
        "measurement/isFramePermutation": permuted,
        "measurement/framePermutation": scan.acquired + 1 if permuted else None,
    }


def _calibration_datasets(scan: Scan) -> dict[str, Any]:
    calibration = scan.calibration
    if calibration is None:
        return {}
    if calibration.scattered is not None:
        datasets = {"calibration/positions": calibration.scattered}
    elif calibration.grid is None or calibration.frames is None:
        raise scan.refusal("this system matrix does not state the positions of its sample, so it cannot be saved.")
    elif (np.diff(calibration.frames.ravel()) > 0).all():
        datasets = grid_datasets("calibration", calibration.grid)
    else:
        datasets = {"calibration/positions": calibration.grid.positions()[np.argsort(calibration.frames.ravel())]}
    return datasets | {
        "calibration/method": "simulation" if scan.is_simulated else "robot",
        _SNR: None if calibration.snr is None else calibration.snr[None],
        "calibration/deltaSampleSize": calibration.sample_size or None,
        SAMPLE_MOMENT: calibration.sample_moment,
    }


def _applies_gain(scan: Scan) -> bool:
    """Whether to write values times their gain. Readers ignore the factor beside the spectra of a system matrix."""
    return scan.calibration is not None and scan.stored_bins is not None


def _as_stored(scan: Scan, block: Array) -> Array:
    """Frames (frames, periods, channels, samples or bins) of ``scan`` as they are written, in their own precision."""
    return block * scan.gain[:, None].astype(block.real.dtype) if _applies_gain(scan) else block


def holds_simulation(path: Path) -> bool:
    """Whether ``path`` is a whole MDF scan that says that it is simulated."""
    with suppress(ChebMPIError):
        return read_mdf(path).is_simulated
    return False


def _holds_frames_of(scan: Scan, old: Scan) -> bool:
    """Whether the stored frames of ``scan`` begin with all those of ``old``."""
    count, periods = len(old.acquired), slice(0, old.acquisition.periods)
    if scan.source is None or old.source is None or not 0 < count <= len(scan.acquired):
        return False
    for frames in batches(count, CHUNK_BYTES / (16 * old.acquisition.frame_samples)):
        new_block, old_block = scan.source.read(frames, periods, None), old.source.read(frames, periods, None)
        if not np.array_equal(_as_stored(scan, new_block), _as_stored(old, old_block), equal_nan=True):
            return False
    return True


def _supersedes(scan: Scan, path: Path) -> bool:
    """Whether ``scan`` may replace the scan at ``path``. A simulation is a result, so it replaces no measurement."""
    with suppress(ChebMPIError):
        old = read_mdf(path)
        if old.is_simulated or scan.is_simulated or is_unclosed(path):
            return old.is_simulated
        with open_hdf5(path) as file:
            is_own = file.text(_WRITER) == _PACKAGE
        return is_own or _holds_frames_of(scan, old)
    return False


def save_scan(scan: Scan, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> None:
    """Write a measurement or a system matrix as MDF 2.1. The file appears whole or not at all.

    Args:
        scan: What to write, such as a simulated scan or a Bruker folder that `open_scan` has opened.
        path: The MDF file.
        overwrite: Whether to replace an existing file. Even then, a measured scan is replaced only by another measured
            one, and only if this function wrote it or if ``scan`` holds all its frames. The file of ``scan`` itself is
            never replaced.
        inputs: Further files that must not be replaced.

    Raises:
        ChebMPIError: If the scan has no frames, or the file may not be replaced or cannot be written.

    Examples:
        >>> import chebmpi
        >>> chebmpi.save_scan(chebmpi.simulate("dot", frame_count=3), "dot.mdf")
        >>> chebmpi.open_scan("dot.mdf")
        <Scan 'dot.mdf': MDF 2.1.0, 3 frames>
    """
    scan = in_checked_order(scan)
    if scan.source is None:
        raise scan.refusal("there are no frames to save.")
    acquisition, count = scan.acquisition, len(scan.is_background)
    width = acquisition.samples if scan.stored_bins is None else len(scan.stored_bins)
    shape = (acquisition.periods, acquisition.channels, width)
    frame_bytes = 16 * np.prod(shape, dtype=float)
    require_memory(frame_bytes, f"One frame of {scan.name}")
    factors = factor_datasets(scan, np.ones_like(scan.gain) if _applies_gain(scan) else scan.gain)
    datasets = complete(scan_datasets(scan) | factors | _measurement_datasets(scan) | _calibration_datasets(scan))
    protected = [*inputs, *([scan.path] if scan.path else [])]
    snr = None
    if scan.calibration and _SNR not in datasets:
        require_memory(8 * frame_bytes, f"The SNR of {scan.name}")
        snr = SnrEstimate((*shape[:2], len(scan.bins)))
    with create_hdf5(path, overwrite, protected, partial(_supersedes, scan)) as file:
        write_datasets(file, datasets)
        for frames in batches(count, CHUNK_BYTES / frame_bytes):
            report("Saving", frames.start, count)
            block = _as_stored(scan, scan.source.read(frames, slice(0, acquisition.periods), None))
            if scan.calibration:
                file.require_dataset("measurement/data", (*shape, count), block.dtype)[..., frames] = np.moveaxis(
                    block, 0, -1
                )
            else:
                file.require_dataset("measurement/data", (count, *shape), block.dtype)[frames] = block
            file.check()
            if snr:
                snr.add(np.fft.rfft(block) if scan.stored_bins is None else block, scan.is_background[frames])
        if snr:
            write_datasets(file, {_SNR: snr.result(scan.background_corrected)})
