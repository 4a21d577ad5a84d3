"""Whether there is tracer at all, and whether it stands above the noise."""

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notice
from chebmpi.physics.orders import lowest_orders
from chebmpi.signal.spectrum import Spectrum

#: Weak tracer shows first in this many bins of the lowest mixing orders, by number of driven axes.
_LOW_BINS = {1: 5, 2: 16, 3: 60}
#: Their mean power over the noise's. Noise alone gives 1, or about 2 if few frames have misjudged it.
_TRACER_POWER = 3
#: Noise over signal in the band, by number of driven axes. The signal lies in a few strong bins and the detail in
#: many weak ones, so from here on c̃ is mostly noise, and the default method's error has grown by about 0.15.
_NOISY = {1: 0.25, 2: 0.12, 3: 0.12}
#: Periods that see one image average their noise, so there the limit is on the signal of all over the noise of one bin.
_LEAST_TOTAL_SNR = 150
#: The mean of a bolus and many empty frames is noisier than the scan; only this many times the limit is reported.
_DILUTED = 3

NO_TRACER = Notice(
    "no-tracer",
    "do not trust",
    "No tracer was found: the signal does not stand out from the noise, so the image shows only noise. Check that "
    "the object was in the field of view, and which frames are marked as background.",
)


def tracer_bins(band: Spectrum) -> tuple[Array, Array]:
    """Mark the bins that feed-through does not reach (all, in a 1D scan), and return each bin's ‖n‖ as well."""
    orders = lowest_orders(band.geometry.sequence, band.bins)
    mixed = np.count_nonzero(orders, axis=1) > 1
    return (mixed if mixed.any() else ~mixed) & band.usable.all(axis=0), np.linalg.norm(orders, axis=1)


def holds_tracer(band: Spectrum) -> bool:
    """Tell whether any patch of the mean spectrum stands above its noise."""
    chosen, sizes = tracer_bins(band)
    low = np.flatnonzero(chosen)[np.argsort(sizes[chosen], kind="stable")]
    low = low[: _LOW_BINS[len(band.geometry.sequence.axes)]]
    if not band.noise[:, low].any():
        return True
    power = divide(np.abs(band.values[..., low]), band.noise[:, low]) ** 2
    # The largest of many patches is larger by chance.
    chance = 2 * np.log(len(power)) / len(low)
    return bool(power.mean(axis=2).max() > _TRACER_POWER + chance)


def noise_ratio(band: Spectrum, noise: Array) -> float:
    """Return ‖noise‖/‖signal‖ for the ``noise`` (channels, bins) of one image, with each bin weighted by its noise.

    The signal is that of the strongest patch, or the root mean square of all if it takes all to make an image.
    """
    used = (band.noise > 0) & band.usable & (band.background_removed or tracer_bins(band)[0])
    if not used.any():
        return 0.0
    energies = (np.abs(band.values[:, used] / band.noise[used]) ** 2).sum(axis=1) - used.sum()
    signal = max(energies.sum(), 1) / len(energies) if band.geometry.needs_all_periods else max(energies.max(), 1)
    return float(np.linalg.norm(noise[used] / band.noise[used]) / np.sqrt(signal))


def noise_notes(band: Spectrum, strong: Spectrum) -> list[Notice]:
    """Warn if noise dominates even the best image. ``strong`` is the mean of the frames with most tracer."""
    is_series, limit = len(band.times) > 1, _NOISY[len(band.geometry.sequence.axes)]
    if band.geometry.needs_all_periods:
        limit = np.sqrt(band.values.size) / _LEAST_TOTAL_SNR
    ratio = noise_ratio(strong, band.image_noise if is_series else strong.noise)
    advice = "Average more frames"
    if not is_series and ratio <= limit and (diluted := noise_ratio(band, band.noise)) > _DILUTED * limit:
        ratio, advice = diluted, "Few frames hold tracer; choose those with the setting frames"
    if ratio <= limit:
        return []
    return [
        Notice(
            "noisy",
            "warning",
            f"Noise dominates the image: in the band it is {ratio:.0%} of the signal, so detail is lost and the amount "
            f"is unreliable. {advice}.",
        )
    ]
