"""The frames that hold the tracer and those that give the background, with their readers."""

from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.data.scan import Scan
from chebmpi.settings import GeometrySettings
from chebmpi.signal.frames import FrameReader
from chebmpi.signal.geometry import Geometry, sequence_difference, stated_geometry


def _empty_scan_reader(reader: FrameReader, empty: Scan) -> FrameReader:
    """Return a reader that takes from the background measurement ``empty`` what ``reader`` takes from its scan."""
    scan = reader.scan
    # One scanner wrote both files, so they are compared as they stand, without corrections of sign or phase.
    is_turned = reader.geometry.periods and reader.geometry.periods.is_turned
    gradient = None if is_turned or not reader.geometry.sequence.is_lissajous else reader.geometry.sequence.gradient
    as_stated = GeometrySettings().replace(gradient=gradient, drive_sign=(1, 1, 1))
    ours = replace(stated_geometry(scan, as_stated), channels=reader.geometry.channels)
    if empty.source is None:
        raise empty.refusal("the file holds no measurement data (/measurement/data).")
    theirs = stated_geometry(empty, as_stated)
    difference = sequence_difference(theirs.sequence, ours.sequence)
    if empty.acquisition.channels <= max(ours.channels):
        difference = f"{empty.acquisition.channels} receive channels against {scan.acquisition.channels}"
    elif len(theirs.offsets) > 1 and not np.array_equal(theirs.static_fields, ours.static_fields):
        difference = "its patches have other offset fields or gradients"
    elif empty.transfer_corrected != scan.transfer_corrected:
        difference = "only one of the two is corrected for the transfer function"
    elif not difference and not np.isin(reader.bins, empty.bins).all():
        difference = "it lacks frequency bins that the scan has"
    if difference:
        raise empty.refusal(
            f"this background measurement does not match {scan.name}: {difference}. Use one that was recorded with "
            "the same sequence."
        )
    if len(theirs.offsets) > 1:
        patches = np.zeros(len(ours.offsets), int)
        patches[ours.patch_of_period] = reader.geometry.patch_of_period
        offsets, patch_of_period = reader.geometry.offsets, patches[theirs.patch_of_period]
    else:
        offsets, patch_of_period = theirs.offsets, theirs.patch_of_period
    return replace(
        reader, scan=empty, geometry=replace(reader.geometry, offsets=offsets, patch_of_period=patch_of_period)
    )


@dataclass(frozen=True, eq=False)
class Recording:
    """The usable stored ``frames`` of ``reader`` and ``empty_frames`` of ``empty_reader``, in order of acquisition."""

    reader: FrameReader
    frames: Array
    empty_reader: FrameReader
    empty_frames: Array

    @classmethod
    def of(cls, scan: Scan, geometry: Geometry, empty: Scan | None = None) -> "Recording":
        """Take all frames. The background is the whole of ``empty`` if given, and otherwise the marked frames."""
        reader = FrameReader(scan, geometry, scan.bins)
        if empty is None:
            return cls(reader, scan.frames(), reader, scan.frames(background=True))
        return cls(reader, scan.frames(), _empty_scan_reader(reader, empty), np.argsort(empty.acquired))

    @property
    def left_out(self) -> Array:
        """Whether each stored frame of the scan is unusable."""
        scan = self.reader.scan
        empty = scan.frames(background=True) if self.has_empty_scan else self.empty_frames
        return ~np.isin(np.arange(len(scan.acquired)), np.concatenate([self.frames, empty]))

    @property
    def has_empty_scan(self) -> bool:
        """Whether the background is a separate measurement."""
        return self.empty_reader.scan is not self.reader.scan
