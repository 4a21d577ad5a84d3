"""The band of frequencies that is used."""

import numpy as np

from chebmpi.settings import SignalSettings
from chebmpi.signal.geometry import Geometry

#: The default band suits a Lissajous drive of about this many hertz, to within the second number as a factor.
_USUAL_DRIVE, _NEAR = 26e3, 2.0
#: Receivers filter the fundamental, so the band starts half-way to the second harmonic.
_LOWEST_HARMONIC = 1.5
#: The last harmonic is the first number plus the second per tesla of the tone. Usual tracers have fallen by three
#: decades there. More would add only noise and time.
_LEAST_HARMONICS, _HARMONICS_PER_TESLA = 6, 1e3
#: Above this share of the sampling rate, a receiver's filter falls faster than self-calibration can follow.
_HIGHEST_SHARE = 0.4


def _own_band(geometry: Geometry, samples: int) -> tuple[float, float]:
    sequence, default = geometry.sequence, SignalSettings()
    fastest = int(np.argmax(sequence.harmonics))
    frequency = sequence.harmonics[fastest] / sequence.cycle
    if not geometry.needs_all_periods:
        scale = 1.0 if 1 / _NEAR <= frequency / _USUAL_DRIVE <= _NEAR else frequency / _USUAL_DRIVE
        return default.min_frequency_khz * 1e3 * scale, default.max_frequency_khz * 1e3 * scale
    last = int(_LEAST_HARMONICS + _HARMONICS_PER_TESLA * sequence.amplitudes[fastest])
    return _LOWEST_HARMONIC * frequency, min((last + 0.5) * frequency, _HIGHEST_SHARE * samples / sequence.cycle)


def band_limits(geometry: Geometry, samples: int, settings: SignalSettings) -> tuple[float, float]:
    """Return the lowest and highest frequency in Hz, for periods of ``samples``. Limits not given follow the drive."""
    default, (own_low, own_high) = SignalSettings(), _own_band(geometry, samples)
    follows_low = settings.band_from_scan and settings.min_frequency_khz == default.min_frequency_khz
    follows_high = settings.band_from_scan and settings.max_frequency_khz == default.max_frequency_khz
    low, high = settings.min_frequency_khz * 1e3, settings.max_frequency_khz * 1e3
    return own_low if follows_low else low, own_high if follows_high else high
