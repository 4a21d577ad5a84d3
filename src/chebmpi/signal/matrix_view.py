"""A system matrix as a lazy array, for browsing. It need not be one that can image."""

import uuid
from dataclasses import replace
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import CHUNK_BYTES, require_memory
from chebmpi.data.scan import Scan
from chebmpi.physics.grid import Grid
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import SignalSettings
from chebmpi.signal.background import calibration_spectra
from chebmpi.signal.frames import FrameReader
from chebmpi.signal.geometry import Geometry
from chebmpi.signal.matrix_order import in_checked_order

#: A 3D calibration holds many gigabytes, so only this much of it is searched for a bin to start at.
_SAMPLED_FRAMES = 8
_SAMPLED_BINS = 200


def channel_reader(scan: Scan, channel: int) -> FrameReader:
    """Of one stored channel, whatever the sequence."""
    no_drive = Sequence((), (), (), (), scan.acquisition.cycle)
    geometry = Geometry(no_drive, np.zeros((1, 3)), np.zeros(scan.acquisition.periods, int), (channel,), ())
    return FrameReader(scan, geometry, scan.bins)


def liveliest_bin(scan: Scan, channel: int) -> int:
    """The bin that varies most with position, from a sample of positions and of the default band, or of all bins."""
    frames, band, kilohertz = scan.frames(), SignalSettings(), scan.bins / scan.acquisition.cycle / 1e3
    in_band = (kilohertz >= band.min_frequency_khz) & (kilohertz <= band.max_frequency_khz)
    bins = scan.bins[in_band] if in_band.any() else scan.bins
    reader = replace(channel_reader(scan, channel), bins=bins[:: max(len(bins) // _SAMPLED_BINS, 1)])
    spectra = reader.spectra(frames[:: max(len(frames) // _SAMPLED_FRAMES, 1)])[:, 0, 0]
    return int(reader.bins[np.nan_to_num(spectra, posinf=0, neginf=0).astype(complex).std(axis=0).argmax()])


def lazy_matrix(scan: Scan, channel: int) -> tuple[Any, Grid]:
    """Complex spectra (all bins, z, y, x) of one stored channel, without background; bins not stored are 0."""
    import dask.array

    layout = in_checked_order(scan).calibration
    if layout is None or layout.grid is None or layout.frames is None:
        raise scan.refusal(
            "the positions of this system matrix form no regular grid, so it cannot be shown. It can still be the "
            "calibration of the method learned."
        )
    frames, shape = layout.frames.ravel(), layout.grid.shape
    reader = channel_reader(scan, channel)

    def read(bins: Array) -> Array:
        stored, result = np.isin(bins, scan.bins), np.zeros((len(bins), len(frames)), np.complex64)
        if stored.any():
            values = calibration_spectra(replace(reader, bins=bins[stored]), frames)
            result[stored] = np.nan_to_num(values[:, 0, 0].T, posinf=0, neginf=0)
        return result.reshape(-1, *shape)

    count = scan.acquisition.bin_count
    require_memory(24.0 * len(frames) * count if scan.stored_bins is None else 0, f"The spectra of {scan.name}")
    # Time-domain data must be read whole for any bin.
    size = count if scan.stored_bins is None else max(int(CHUNK_BYTES / (256 * len(frames))), 1)
    bins = dask.array.arange(count, chunks=size)
    options = {"new_axis": (1, 2, 3), "chunks": (bins.chunks[0], *shape), "meta": np.empty((0,) * 4, np.complex64)}
    return bins.map_blocks(read, name=f"matrix-{uuid.uuid4().hex}", **options), layout.grid
