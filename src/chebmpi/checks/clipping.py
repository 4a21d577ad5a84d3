"""Samples at the limit of the converter. What they lost cannot be restored, so this only warns."""

import numpy as np

from chebmpi.checks.survey import Survey
from chebmpi.checks.wording import name_frames
from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.signal.frames import FrameReader

#: A limit holds this many times the samples of each of the next few values. A periodic peak holds about as many.
_PILE = 4
_NEXT_VALUES = 5
#: Fewer distinct values than this are mere quantisation.
_FEWEST_VALUES = 16
_SAMPLED_PERIODS = 16


def _is_limit(reader: FrameReader, indices: Array, channel: int, side: int) -> bool:
    """Tell whether samples pile up at the extreme that the periods at ``indices`` (n, 2) share."""
    chosen = indices[:: -(-len(indices) // _SAMPLED_PERIODS)]
    samples = np.array([reader.stored(slice(n, n + 1), slice(j, j + 1))[0, 0, channel] for n, j in chosen])
    counts = np.unique(samples, return_counts=True)[1][::-side]
    if samples.dtype.kind == "i" and np.abs(samples.astype(float)).max() >= np.iinfo(samples.dtype).max:
        return bool(np.any(side * samples.astype(float) >= np.iinfo(samples.dtype).max))
    # With little noise, a period's one peak can come to the same count again and again.
    is_flat = counts[0] >= 2 * len(chosen)
    return is_flat and len(counts) >= _FEWEST_VALUES and counts[0] >= _PILE * counts[1 : 1 + _NEXT_VALUES].max()


def _count(reader: FrameReader, frames: Array, channel: int, limits: list[float]) -> int:
    pieces = (reader.stored(*piece)[:, :, channel] for piece in reader.pieces(frames))
    return sum(int(np.isin(piece.astype(np.float32), limits).sum()) for piece in pieces)


def clipping_notes(reader: FrameReader, survey: Survey, ignored: Array) -> list[Notice]:
    """Warn of clipped channels, with the share of each. ``ignored`` (frames, periods) are spiked or left out."""
    scan, shares, clipped = reader.scan, [], np.zeros(len(ignored), bool)
    if scan.stored_bins is not None or ignored.all():
        return []
    for channel, axis in enumerate(reader.geometry.channel_axes):
        limits, hit = [], np.zeros(len(ignored), bool)
        for side, extremes in ((1, survey.highest[..., channel]), (-1, survey.lowest[..., channel])):
            limit = side * (side * extremes[~ignored]).max()
            indices = np.argwhere((extremes == limit) & ~ignored)
            if len(indices) and _is_limit(reader, indices, channel, side):
                limits.append(limit)
                hit[indices[:, 0]] = True
        if limits:
            share = _count(reader, np.flatnonzero(hit), channel, limits) / (ignored.size * scan.acquisition.samples)
            shares.append(f"{100 * share:.2g} % of the samples of channel {AXIS_NAMES[axis]}")
            clipped |= hit
    if not shares:
        return []
    return [
        Notice(
            "clipping",
            "do not trust",
            f"Clipping: {' and '.join(shares)} lie at the limit of the ADC, in "
            f"{name_frames(np.flatnonzero(clipped))}. The image and its amount are distorted. Lower the receiver's "
            "gain and scan again.",
        )
    ]
