"""Single wild samples, found and sized from the quiet band.

Tracer has no signal at the highest frequencies, and a spike has as much there as anywhere. So it can be measured and
taken out without any other frame.
"""

import numpy as np
from scipy import fft

from chebmpi.common.arrays import Array

#: More adjacent samples than this cannot be told apart from the quiet band alone.
_MOST_SPIKES = 4
#: In standard deviations of the quiet band: a peak that noise never reaches, and one that it does.
_WILD = 12
_NORMAL = 6
#: Sharp tracer leaves peaks in the quiet band too, but none of this size over the RMS of its period.
_HARMFUL = 0.5
#: Nearby bins of a period with spikes are at least this alike. Less would pass more noise on to the slow test.
_LIKENESS = 0.16
_MEDIAN_TO_DEVIATION = 1.483


def _explain(high: Array, response: Array, deviation: float) -> tuple[Array, Array] | None:
    """Find the sample indices and sizes of a few impulses whose ``response`` adds up to ``high``, or return None."""
    indices: list[int] = []
    rest, peak = high, np.abs(high).max()
    for _ in range(_MOST_SPIKES):
        indices.append(int(np.abs(rest).argmax()))
        columns = np.stack([np.roll(response, index) for index in indices], axis=1)
        sizes = np.linalg.lstsq(columns, high)[0]
        rest = high - columns @ sizes
        typical = min(deviation, _MEDIAN_TO_DEVIATION * np.median(np.abs(rest)))
        if np.abs(rest).max() < max(min(_NORMAL * typical, peak / 4), 1e-3 * peak):
            return np.array(indices), sizes
    return None


def find_spikes(spectra: Array, quiet: slice, samples: int, rms: Array) -> list[tuple[int, int, Array, Array]]:
    """List the spikes in ``spectra`` (periods, channels, all bins) as (period, channel, sample indices, sizes).

    The spectra are rfft/samples, and ``rms`` (periods, channels) is that of the signal in the time domain.
    """
    # A spike of size a has the size a/samples in every bin, and turns by the same angle from each to the next. Noise
    # does neither, which rules most periods out without a transform.
    part = spectra[..., quiet]
    power = np.vecdot(part, part).real
    likeness = np.max([np.abs(np.vecdot(part[..., :-lag], part[..., lag:])) for lag in (1, 2, 3)], axis=0)
    is_large = np.sqrt(power / part.shape[-1]) * samples > 0.7 * _HARMFUL * rms
    periods, channels = np.nonzero(is_large & (likeness > _LIKENESS * power))
    if not len(periods):
        return []
    passed = np.zeros(spectra.shape[-1], np.float32)
    passed[quiet] = 1
    response = fft.irfft(passed, samples)
    high = fft.irfft(spectra[periods, channels] * (passed * samples), samples)
    peaks = np.maximum(high.max(axis=1, initial=0), -high.min(axis=1, initial=0))
    # The median is dear, so it is taken only where the peak stands out from the RMS, as up to four spikes do.
    crest = min(_NORMAL, 0.9 * np.sqrt(response[0] * samples / _MOST_SPIKES))
    tall = np.flatnonzero(peaks**2 * samples > crest**2 * np.vecdot(high, high))
    deviations = _MEDIAN_TO_DEVIATION * np.median(np.abs(high[tall]), axis=1)
    found = []
    for row, deviation in zip(
        tall[peaks[tall] > _WILD * deviations], deviations[peaks[tall] > _WILD * deviations], strict=True
    ):
        period, channel = int(periods[row]), int(channels[row])
        spikes = _explain(high[row].astype(float), response.astype(float), deviation)
        if spikes and np.abs(spikes[1]).max() > _HARMFUL * rms[period, channel]:
            found.append((period, channel, *spikes))
    return found
