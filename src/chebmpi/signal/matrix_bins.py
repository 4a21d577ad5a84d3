"""The bins of a system matrix by frequency, mixing order and signal-to-noise ratio, for browsing."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.scan import Scan
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.orders import lowest_orders
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import GeometrySettings
from chebmpi.signal.background import noise_from_frames
from chebmpi.signal.geometry import imaging_geometry
from chebmpi.signal.matrix_view import channel_reader

#: Positions and empty frames from which a ratio is estimated that the file does not state.
_SAMPLED_FRAMES = 32


def _ratios(scan: Scan, channel: int) -> Array:
    """As stated; or else from a sample of positions, over the noise of empty frames or of the weakest bins."""
    stated = scan.calibration and scan.calibration.snr
    if isinstance(stated, np.ndarray) and stated.shape == (scan.acquisition.channels, len(scan.bins)):
        order = slice(None) if scan.stored_bins is None else np.argsort(scan.stored_bins)
        return np.nan_to_num(stated[channel][order].real, posinf=0)
    reader, frames, empty = channel_reader(scan, channel), scan.frames(), scan.frames(background=True)
    spectra = reader.spectra(frames[:: max(len(frames) // _SAMPLED_FRAMES, 1)])[:, 0, 0]
    level = np.nan_to_num(spectra, posinf=0, neginf=0).astype(complex).std(axis=0)
    noise = noise_from_frames(reader, empty[:_SAMPLED_FRAMES])[0] if len(empty) > 1 else np.percentile(level, 10)
    return divide(level, np.maximum(noise, 1e-7 * level.max()))


@dataclass(frozen=True, eq=False)
class MatrixBins:
    """The stored ``bins`` of one channel, their ``kilohertz`` and ``snr``. The ``sequence`` is None if unknown."""

    bins: Array
    kilohertz: Array
    snr: Array
    sequence: Sequence | None

    @classmethod
    def of(cls, scan: Scan, channel: int) -> "MatrixBins":
        """``channel`` counts the stored ones from 0."""
        sequence = None
        with suppress(ChebMPIError):  # Orders need no gradient.
            sequence = imaging_geometry(scan, GeometrySettings(gradient=(1, 1, 1))).sequence
        return cls(scan.bins, scan.bins / scan.acquisition.cycle / 1e3, _ratios(scan, channel), sequence)

    def column_of_bin(self, bin_: int) -> int:
        """The index into ``bins`` of the one nearest to ``bin_``."""
        return int(np.abs(self.bins - bin_).argmin())

    def at_frequency(self, kilohertz: float) -> int:
        """The nearest stored bin."""
        return int(self.bins[np.abs(self.kilohertz - kilohertz).argmin()])

    def at_rank(self, rank: int) -> int:
        """The bin with the best ratio for 1, the next best for 2, and so on."""
        return int(self.bins[np.argsort(-self.snr, kind="stable")[np.clip(rank, 1, len(self.bins)) - 1]])

    def rank(self, bin_: int) -> int:
        """The inverse of `at_rank`."""
        return int(np.flatnonzero(np.argsort(-self.snr, kind="stable") == self.column_of_bin(bin_))[0]) + 1

    def orders(self, bin_: int) -> str:
        """Its lowest mixing orders, x first."""
        if self.sequence is None or not bin_:
            return ""
        return ", ".join(map(str, lowest_orders(self.sequence, np.array([bin_]))[0, ::-1]))

    def at_orders(self, text: str) -> int:
        """The bin of these mixing orders, given with x first."""
        if self.sequence is None:
            raise ChebMPIError("This matrix is of no Lissajous sequence, so its bins have no mixing orders.")
        axes, words = self.sequence.axes[::-1], re.split(r"[,;\s]+", text.replace("−", "-").strip("()[] "))
        if len(words) != len(axes) or not all(re.fullmatch(r"[+-]?[0-9]{1,6}", word) for word in words):
            raise ChebMPIError(f"Give one whole number for each of {', '.join(AXIS_NAMES[axis] for axis in axes)}.")
        bin_ = abs(sum(int(word) * self.sequence.harmonics[axis] for word, axis in zip(words, axes, strict=True)))
        if bin_ not in self.bins:
            raise ChebMPIError(
                f"These mixing orders lie at {bin_ / self.sequence.cycle / 1e3:.1f} kHz, which is not stored."
            )
        return bin_
