"""The parts of the spectrum that the checks look at. They follow the drive, not the band in the settings."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.estimation.drive_phases import drive_turn, turn_factor
from chebmpi.estimation.phase import estimate_phase
from chebmpi.physics.orders import drive_phase, lowest_orders
from chebmpi.physics.sequence import Sequence
from chebmpi.signal.frames import FrameReader

#: In multiples of the drive frequency. Filters and feed-through rule below the first; above the last, noise does.
_SIGNAL = (3.1, 18)
_QUIET = 30
_FEWEST_QUIET_BINS = 12
#: With fewer bins above the noise, any difference could be tracer.
_FEWEST_SIGNAL_BINS = 8
_CLEAR_SNR = 5
_PHASE_DEGREE = 5
#: Relaxation and second mixing terms turn up to about a tenth of the tracer's energy out of phase; noise, a half.
_OUT_OF_PHASE = 0.25


def energy(spectra: Array) -> Array:
    """Return Σ|U|² over channels and bins, the last two axes."""
    flat = spectra.reshape(*spectra.shape[:-2], -1)
    return np.vecdot(flat, flat).real


@dataclass(frozen=True, eq=False)
class Bands:
    """Slices of ``bins``: where tracer has its ``signal``, and where the spectrum is ``quiet``, which may be empty.

    ``tracer_bins`` marks the bins of ``signal`` that feed-through does not reach: all but the harmonics of each drive.
    A 1D scan has no others, so there it marks all.
    """

    sequence: Sequence
    bins: Array
    signal: slice
    quiet: slice
    tracer_bins: Array

    @classmethod
    def of(cls, reader: FrameReader) -> "Bands":
        """Divide up the bins of ``reader``."""
        sequence, bins = reader.geometry.sequence, reader.bins
        harmonics = sequence.driven(sequence.harmonics)
        low, high, quiet = np.searchsorted(bins, np.multiply([*_SIGNAL, _QUIET], harmonics.max())).tolist()
        signal = slice(low, high) if high > low else slice(0, len(bins))
        mixed = (bins[signal, None] % harmonics != 0).all(axis=1)
        enough = len(bins) - quiet >= _FEWEST_QUIET_BINS
        tracer_bins = mixed if len(harmonics) > 1 and mixed.any() else np.ones(len(mixed), bool)
        return cls(sequence, bins, signal, slice(quiet if enough else len(bins), len(bins)), tracer_bins)

    def out_of_phase(self, spectrum: Array, noise: float, judged: Array) -> float | None:
        """Return the share of the energy of ``spectrum`` (channels, signal bins) that no tracer can have made.

        Wherever tracer lies, each bin has the phase of the drive and of a smooth receive chain, up to its sign. Only
        the ``judged`` bins of the strongest channel count. The result is None if too few stand above the ``noise`` per
        bin.
        """
        bins = self.bins[self.signal][judged]
        values = spectrum[:, judged] / drive_phase(self.sequence, lowest_orders(self.sequence, bins))
        row = values[np.linalg.norm(values, axis=1).argmax()]
        clear = np.abs(row) > _CLEAR_SNR * noise
        if clear.sum() < _FEWEST_SIGNAL_BINS:
            return None
        turn = drive_turn(values, np.full(values.shape, noise), bins, self.sequence, _PHASE_DEGREE)[0]
        row = row / turn_factor(turn, self.sequence, bins)
        error = estimate_phase(row, np.full(len(row), noise), bins, _PHASE_DEGREE)
        if error is None:
            return 1.0
        turned = (row * np.exp(-1j * error.phase))[clear]
        return float(np.sum(turned.imag**2) / np.sum(np.abs(turned) ** 2))

    def looks_like_tracer(self, spectrum: Array, noise: float, judged: Array) -> bool | None:
        """Tell whether little of ``spectrum`` is `out_of_phase`, or return None if that cannot be told."""
        share = self.out_of_phase(spectrum, noise, judged)
        return None if share is None else share <= _OUT_OF_PHASE
