"""Regions as whole numbers in a volume, with 0 for none."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.volume import Volume

_MOST_LABELS = 1000
#: How far arithmetic in single precision may have moved a label from its whole number.
_ROUNDING = 1e-3


def are_whole(data: Array, step: float = 0.0) -> bool:
    """Whether ``data`` are whole numbers or NaN, as nearly as a file with ``step`` between its values can hold them."""
    if data.dtype.kind in "biu":
        return True
    values = np.unique(data[~np.isnan(data)])
    if not np.isfinite(values).all():
        return False
    # Whole numbers cannot be told from others by steps of 1 or more, so those excuse nothing.
    return bool((np.abs(values - values.round()) <= _ROUNDING + (step / 2 if step < 1 else 0)).all())


def label_values(data: Array) -> list[int]:
    """The labels in ``data``, which are whole, in rising order."""
    return [int(value) for value in np.unique(data) if value]


@dataclass(frozen=True, eq=False)
class Labels:
    """A ``volume`` of integer labels. A label marks its region for all times, in whichever frame it is painted.

    If ``is_flat``, the labels were painted in one plane and count for every slice.
    """

    volume: Volume
    is_flat: bool = False

    @classmethod
    def of(cls, volume: Volume, is_flat: bool = False, step: float = 0.0) -> "Labels":
        """Labels from a ``volume`` whose values `are_whole`; NaN is outside all regions. Others are an error."""
        if not are_whole(volume.data, step):
            raise ChebMPIError("Labels must be whole numbers, with 0 outside all regions; these look like an image.")
        if volume.data.dtype.kind not in "iu":
            volume = replace(volume, data=np.nan_to_num(volume.data * 1.0).round().astype(np.int64))
        if (count := len(label_values(volume.data))) > _MOST_LABELS:
            raise ChebMPIError(f"There are {count} different labels, so these look like an image.")
        return cls(volume, is_flat)

    @cached_property
    def values(self) -> list[int]:
        """The labels that occur, in rising order."""
        return label_values(self.volume.data)

    def by_volume(self) -> "Labels":
        """For a file with one mask in each volume of its fourth axis: the labels, made unique across the volumes.

        If a label occurs in two volumes, mask n becomes label n, counted from 1. Where a volume has several labels, its
        label 3 becomes 10 n + 3, or 100 n + 3 if labels have two digits. Volumes that are all equal stay as they are.
        """
        data = self.volume.data
        values = [label_values(frame) for frame in data]
        filled = [frame for frame, own in zip(data, values, strict=True) if own]
        if sum(map(len, values)) == len(set().union(*values)) or all((frame == filled[0]).all() for frame in filled):
            return self
        numbers = np.arange(1, len(data) + 1).reshape(-1, 1, 1, 1)
        if max(map(len, values)) > 1:
            numbers = numbers * 10 ** len(str(np.abs(data).max())) + data.astype(np.int64)
        return Labels.of(replace(self.volume, data=np.where(data != 0, numbers, 0)), self.is_flat)

    def packed(self) -> "Labels":
        """The same regions in few frames, each label in one: only labels that overlap need another."""
        data = self.volume.data
        if len(data) == 1:
            return self
        frames = [np.zeros_like(data[0])]
        for value in label_values(data):
            mask = (data == value).any(axis=0)
            if (free := next((frame for frame in frames if not frame[mask].any()), None)) is None:
                frames.append(free := np.zeros_like(data[0]))
            free[mask] = value
        return replace(self, volume=replace(self.volume, data=np.array(frames)))
