"""What turns an image in units of the calibration's sample into an amount: moment, unit and summed sub-periods."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from chebmpi.calibration.reading import Calibration
from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.scan import Scan
from chebmpi.settings import MethodSettings, Settings
from chebmpi.signal.frames import FrameReader
from chebmpi.signal.spectrum import Spectrum

#: Two backgrounds show the same feed-through if they are this alike, over at least this many values. Noise alone
#: passes once in 4,000 times at the most.
_MIN_LIKENESS, _MIN_VALUES = 0.9, 6
#: Feed-through drifts between sessions. Within the first factor of 1, nothing was summed. Within the second of a
#: number of sub-periods, that many were: any wider, and 16 could not be told from 33.
_DRIFT, _MATCH = 3.0, 1.4
#: Enough background frames for the feed-through; more only cost time.
_EMPTY_FRAMES = 32


@dataclass(frozen=True)
class Link:
    """The scan's signal is ``factor`` times the calibration's for the same tracer; ``notes`` give the reason."""

    factor: float = 1.0
    notes: Notices = ()


def sample_moment(calibration: Scan, settings: MethodSettings) -> float | None:
    """Saturation moment of the calibration's sample in A m², if the settings or the file give it."""
    if isinstance(settings.sample_moment, tuple):
        count = len(settings.sample_moment)
        raise ChebMPIError(f"sample_moment has {count} values. Give one, or one for each tracer's calibration.")
    if settings.sample_moment != "auto":
        return settings.sample_moment
    layout = calibration.calibration
    if layout is None:
        return None
    return layout.sample_moment or (layout.sample_iron and layout.sample_iron * settings.magnetisation_per_iron) or None


def unit_factor(calibration: Scan, scan: Scan, settings: Settings) -> float | None:
    """One unit of the calibration's samples in units of the scan's, or None if the volts per count are missing."""
    if calibration.in_volts == scan.in_volts:
        return 1.0
    if settings.volts_per_count == "auto":
        return None
    return settings.volts_per_count if scan.in_volts else 1 / settings.volts_per_count


def _possible_sub_periods(spectrum: Spectrum, calibration: Scan) -> list[int]:
    """How many cycles a converter may have summed into one: R = lcm(dividers that ran)/lcm(driven ones)."""
    scan, driven = spectrum.reader.scan, spectrum.geometry.sequence.axes
    if not (scan.format.startswith("MDF") and (scan.is_bruker or calibration.is_bruker)):
        return []
    dividers = {axis: int(row[0]) for axis, row in enumerate(scan.acquisition.dividers[:3]) if row[0] > 0}
    cycle = math.lcm(*(divider for axis, divider in dividers.items() if axis in driven))
    subsets = (subset for size in (1, 2, 3) for subset in itertools.combinations(dividers.values(), size))
    return sorted({math.lcm(cycle, *subset) // cycle for subset in subsets} - {1})


def _feed_through_ratio(
    calibration: Calibration, spectrum: Spectrum, expected: Array | float, settings: Settings
) -> float | None:
    """‖scan's background‖/‖calibration's × ``expected``‖ at the drive's harmonics, or None if they are not alike."""
    scan, empty = calibration.scan, calibration.scan.frames(background=True)[:_EMPTY_FRAMES]
    # The background frames of a corrected file hold only drift, and those of a Bruker folder are never summed.
    only_drift = scan.background_corrected and scan.format.startswith("MDF")
    if (
        spectrum.background is None
        or not len(empty)
        or only_drift
        or (settings.background and settings.background.is_dir())
    ):
        return None
    sequence = spectrum.geometry.sequence
    harmonic = (spectrum.bins[:, None] % sequence.driven(sequence.harmonics) == 0).any(axis=1)
    harmonic &= np.isin(spectrum.bins, scan.bins)
    if harmonic.sum() * len(calibration.geometry.channels) < _MIN_VALUES:
        return None
    expected = np.broadcast_to(expected, spectrum.noise.shape)[:, harmonic]
    ours = spectrum.background.spectra[..., harmonic].mean(axis=(0, 1), dtype=complex) * (expected != 0)
    theirs = FrameReader(scan, calibration.geometry, spectrum.bins[harmonic]).mean(empty)[0] * expected
    our_size, their_size = float(np.linalg.norm(ours)), float(np.linalg.norm(theirs))
    return our_size / their_size if abs(np.vdot(ours, theirs)) > _MIN_LIKENESS * our_size * their_size else None


def sub_period_link(calibration: Calibration, spectrum: Spectrum, expected: Array | float, settings: Settings) -> Link:
    """MPIFiles.jl sums the sub-periods of a 1D or 2D Bruker scan that ran as 3D, and averages a calibration's.

    No field of the file tells, but the feed-through is summed too. ``expected`` (channels, bins) is the factor from
    the calibration's spectra to the scan's if nothing was summed.
    """
    counts = _possible_sub_periods(spectrum, calibration.scan)
    if not counts:
        return Link()
    ratio, name = _feed_through_ratio(calibration, spectrum, expected, settings), calibration.scan.name
    if ratio is not None and 1 / _DRIFT < ratio < _DRIFT:
        return Link()
    found = f"The scan's feed-through is {ratio:.3g} times that of {name}" if ratio else ""
    for count in counts:
        if ratio is not None and count / _MATCH < ratio < count * _MATCH:
            note = Notice(
                "sub-periods-summed",
                "note",
                f"{found}, so its converter summed {count} sub-periods. The amount allows for that.",
            )
            return Link(count, (note,))
    problem = (
        f"{found}, so the two may differ in gain, and the amount be wrong by about that factor."
        if found
        else f"The amount may be {counts[-1]} times too large: converters sum the sub-periods of a Bruker scan that "
        f"ran as 3D, but average a calibration's, and the backgrounds of the scan and {name} do not tell."
    )
    return Link(
        notes=(
            Notice(
                "sub-periods-unknown",
                "warning",
                f"{problem} Open the scan's Bruker folder instead, or check with a known sample.",
            ),
        )
    )
