"""The signs of the drive that a measured system matrix shows.

Negating the drive along an axis multiplies the term of order n along it by (−1)ⁿ. A free factor per bin absorbs that,
so a good fit proves nothing. But that factor is the receive chain, which is smooth: under the wrong signs its phase
jumps by π from one order to the next. In 1D those jumps equal a delay of half a drive period, so the signs with the
shortest delay are taken.
"""

import itertools

import numpy as np

from chebmpi.calibration.reading import Calibration, spread_voxels
from chebmpi.common.arrays import Array, divide
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.common.runtime import report
from chebmpi.data.scan import Scan
from chebmpi.operators.chebyshev import ChebyshevTransform
from chebmpi.operators.kernel import Kernel
from chebmpi.physics.orders import lowest_orders
from chebmpi.physics.particles import anisotropy_vectors
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings, Settings
from chebmpi.signal.signs import drive_signs, signs_as_text

Signs = tuple[float, float, float]

#: Multiples of the drive frequency between which bins are taken. Below lies the filter against feed-through; above,
#: the patterns depend too much on particles and gradient.
_HARMONICS = (3.1, 12.1)
#: More bins and voxels tell through more noise, and take longer.
_MAX_BINS, _MIN_VOXELS, _MAX_VOXELS = 240, 6, 72
#: Factors on the gradient that are tried. Low orders still look alike halfway between two of them.
_SCALES = (1.0, 0.87, 1.15)
#: Only low orders are compared, so the series may stop early. Each further decade makes a volume three times slower.
_DECADES = 2.5
#: A bin counts if its pattern is this alike the model's, and more alike than noise is with this probability.
_MIN_LIKENESS, _CHANCE = 0.5, 1e-3
#: Delays up to this share of a drive period are plausible. A quarter would leave no gap to the other sign in 1D.
_MAX_DELAY = 1 / 6
#: Signs are believed if this many pairs of bins tell them from each rival, the factor is this smooth, and every
#: rival's is less smooth by this much. Lower values tell from noisier scans, and risk a mirrored image.
_MIN_PAIRS, _MIN_SMOOTHNESS, _MARGIN = 3, 0.7, 0.15
#: Half a period's delay nearly mimics negating all axes. A rival that is smoother by this margin under a delay of up
#: to this share of a period shows that the chain has such a delay.
_LONG_DELAY_MARGIN, _LONG_DELAY = 0.02, 0.75


def _low_order_bins(calibration: Calibration) -> tuple[Array, Array]:
    """Return the rising bins of the lowest mixing orders, and those orders (bins, driven axes)."""
    sequence, bins = calibration.geometry.sequence, calibration.scan.bins
    low, high = np.multiply(_HARMONICS, max(sequence.harmonics))
    bins = bins[(bins > low) & (bins < high) & (2 * bins < calibration.scan.acquisition.samples)]
    orders = lowest_orders(sequence, bins)
    reachable = np.flatnonzero(orders.any(axis=1))
    chosen = np.sort(reachable[np.argsort(np.abs(orders[reachable]).sum(axis=1), kind="stable")[:_MAX_BINS]])
    return bins[chosen], orders[chosen]


def _swept_voxels(calibration: Calibration) -> Array:
    """Choose some voxels within the drive field of view, where the patterns are distinct."""
    return spread_voxels(np.flatnonzero(calibration.reach.max(axis=1) <= 1), _MAX_VOXELS)


def _patterns(spectra: Array) -> Array:
    """Normalise ``spectra`` (voxels, channels, bins) over the voxels, less their mean, which may be feed-through."""
    varying = spectra - spectra.mean(axis=0)
    return divide(varying, np.linalg.norm(varying, axis=0))


def _likeness(calibration: Calibration, particles: ParticleSettings, voxels: Array, bins: Array, flips: Array) -> Array:
    """Correlate the model's patterns with the measured ones: ρ = Σ conj(model)·measured, as (flips, channels, bins).

    The phase of ρ is the receive chain's. ``flips`` (flips, driven axes) are factors on the drive in use. The gradient
    is scaled to suit best.
    """
    geometry, stored = calibration.geometry, calibration.scan.transfer_function
    measured = calibration.voxel_spectra(voxels, bins)
    if stored is not None and not calibration.scan.transfer_corrected:
        known = np.isfinite(chain := stored[list(geometry.channels)][:, bins]) & (chain != 0)
        whole = known.all(axis=1)
        measured[:, whole] /= chain[whole]
    measured = _patterns(measured)
    kernel = Kernel(geometry.sequence, particles, geometry.channel_axes, derivative=False)
    transform = ChebyshevTransform.for_kernel(kernel, bins, _DECADES)
    results = []
    for step, scale in enumerate(_SCALES):
        report("Checking the orientation", step, len(_SCALES))
        field = calibration.positions[voxels] * geometry.sequence.gradient * scale
        moment = kernel.values(anisotropy_vectors(particles, geometry.sequence, field), transform.nodes, field)
        # The nodes are symmetric, so reversing them negates the drive.
        models = (transform.to_bins(np.flip(moment, tuple(2 + np.flatnonzero(flip < 0)))) for flip in flips)
        results.append(np.array([(_patterns(model).conj() * measured).sum(axis=0) for model in models]))
    return max(results, key=lambda likeness: float((np.abs(likeness) ** 2).sum()))


def _smoothest(likeness: Array, bins: Array, orders: Array, flips: Array, sequence: Sequence) -> int | None:
    """Return the index of the flip whose ρ is clearly smoothest, or None. ``likeness`` is 0 in unreliable bins.

    Over pairs of bins k < l at most one drive frequency apart, the smoothness under the delay τ is

        Re Σ conj(ρ_k)·ρ_l·exp(2πi(l − k)τ/T) / Σ|ρ_k·ρ_l|

    which is 1 for a pure delay.
    """
    harmonic = max(sequence.harmonics)
    distance = bins - bins[:, None]
    lower, upper = np.nonzero((distance > 0) & (distance <= harmonic))
    products = likeness[..., lower].conj() * likeness[..., upper]
    delays = np.linspace(-_LONG_DELAY, _LONG_DELAY, 91)
    turns = np.exp(2j * np.pi * np.outer(distance[lower, upper] / harmonic, delays))
    smoothness = divide((products.sum(axis=1) @ turns).real, np.abs(products).sum(axis=(1, 2))[:, None])
    short = smoothness[:, np.abs(delays) <= _MAX_DELAY + 1e-9].max(axis=1)
    best = int(short.argmax())
    rivals = np.arange(len(flips)) != best
    tells = (flips[rivals] != flips[best]).astype(int) @ (orders[upper] - orders[lower]).T % 2
    clear = (
        (tells @ np.count_nonzero(products[best], axis=0)).min() >= _MIN_PAIRS
        and short[best] == smoothness[best].max()
        and short[best] >= max(_MIN_SMOOTHNESS, short[rivals].max() + _MARGIN)
        and smoothness[rivals].max() <= smoothness[best].max() + _LONG_DELAY_MARGIN
    )
    return best if clear else None


def _shown_flip(calibration: Calibration, particles: ParticleSettings) -> Array | None:
    """Return the factor (x, y, z) on the drive in use that the system matrix shows, or None if it is unclear."""
    sequence = calibration.geometry.sequence
    (bins, orders), voxels = _low_order_bins(calibration), _swept_voxels(calibration)
    if len(bins) < 2 or len(voxels) < _MIN_VOXELS:
        return None
    flips = np.array(list(itertools.product((1, -1), repeat=len(sequence.axes))))
    likeness = _likeness(calibration, particles, voxels, bins, flips)
    # For noise over N voxels, P(|ρ| > r) = (1 − r²)^(N − 2).
    likeness[np.abs(likeness) < max(_MIN_LIKENESS, np.sqrt(1 - _CHANCE ** (1 / (len(voxels) - 2))))] = 0
    if (best := _smoothest(likeness, bins, orders, flips, sequence)) is None:
        return None
    flip = np.ones(3)
    flip[list(sequence.axes)] = flips[best]
    return flip


def calibrated_signs(calibration: Scan, scan: Scan, settings: Settings) -> tuple[Signs | None, Notices]:
    """Return the value of ``drive_sign`` that the system matrix ``calibration`` shows for ``scan``, and notices.

    The value is None if the signs in use agree, if the evidence is weak, or if ``drive_sign`` is not "auto". A system
    matrix that does not match or cannot be read is no evidence; the stage that needs its data refuses it.
    """
    try:
        matched = Calibration.matching(calibration, scan, settings)
        flip = _shown_flip(matched, settings.part(ParticleSettings))
    except ChebMPIError:
        return None, ()
    if flip is None or (flip > 0).all():
        return None, ()
    in_use = drive_signs(scan, settings)
    x, y, z = (in_use * flip).tolist()
    shows = f"The system matrix {calibration.name} shows the drive sign {signs_as_text((x, y, z))}"
    if len(matched.geometry.sequence.axes) == 1:
        shows += " (unless the receive chain delays by about half a drive period)"
    if settings.drive_sign == "auto":
        return (x, y, z), (
            Notice(
                "drive-sign-found",
                "note",
                f"{shows}, which was used instead of {signs_as_text(in_use)}. It sets the image's orientation; "
                "drive_sign overrides it.",
            ),
        )
    return None, (
        Notice(
            "drive-sign-disputed",
            "warning",
            f"{shows}, but drive_sign is {signs_as_text(in_use)}. The setting was used, so images from the model "
            "are mirrored against those of sm-measured. Set drive_sign to auto to follow the system matrix.",
            {"drive_sign": "auto"},
        ),
    )
