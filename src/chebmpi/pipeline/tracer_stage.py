"""The tracer of a scan: as the settings give it, or else estimated from the scan."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from chebmpi.checks.strength import noise_ratio
from chebmpi.common.disk_cache import kept_on_disk
from chebmpi.common.notices import Notice
from chebmpi.data.tracer import Tracer
from chebmpi.estimation.periods_tracer import estimate_from_periods, refined_gain
from chebmpi.estimation.self_calibration import gain_basis, with_gain
from chebmpi.estimation.tracer import Estimate, assumed, estimate_tracer, is_gain_free
from chebmpi.forward_models.periods_fit import PeriodsFit
from chebmpi.operators.bank import TracerBank
from chebmpi.pipeline.prepared import Signal
from chebmpi.settings import ParticleSettings, Settings
from chebmpi.signal.chain import Measurement, ReceiveChain, Setup
from chebmpi.signal.cross_talk import coupling_matrix, unmixing
from chebmpi.signal.patches import varied_axes
from chebmpi.signal.spectrum import Spectrum

#: Fewer usable bins in a channel leave the blocks of the estimate too few rows.
_LEAST_BINS = 60
#: Noise over signal that hardly harms the estimate, and how alike a few frames and all must be if nothing moves.
_LOW_NOISE, _AT_REST, _FEW_FRAMES = 0.015, 0.99, 4


@lru_cache(maxsize=3)
def _bank(setup: Setup, particles: ParticleSettings) -> TracerBank:
    """The operators of all trial tracers. They depend on no scan and are slow to build, so they are cached."""
    kernel = setup.kernel(particles)
    return kept_on_disk(TracerBank, kernel, np.array(setup.bins))


def _obstacle(signal: Signal, settings: Settings) -> str | None:
    """Why the tracer cannot be estimated from this scan, or None if an estimate can be tried."""
    geometry, usable = signal.band.geometry, signal.chain.usable & signal.strong.usable
    is_alone = not geometry.needs_all_periods  # The estimate then uses one patch.
    reasons = {
        "no tracer was found": not signal.has_tracer,
        "a 1D scan has too few frequency components for an estimate": len(geometry.image_axes) == 1,
        "an estimate for a volume of this sequence would take too long": not is_alone and len(geometry.image_axes) == 3,
        "an estimate needs two receive channels": is_alone and signal.chain.usable.any(axis=1).sum() < 2,
        "only a fluid tracer can be estimated": settings.tracer != "fluid",
        "tracer out of its plane blurs each slice": is_alone
        and not set(varied_axes(geometry.centres)) <= set(geometry.sequence.axes),
        "the transfer function was fitted with these values": signal.chain.is_fitted,
        "the band has too few usable frequency components": is_alone and usable.sum(axis=1).max() < _LEAST_BINS,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _at_rest(strong: Spectrum) -> Spectrum:
    """``strong``, or if its object moves, as few frames as the noise allows. The mean of all would look smooth."""
    middle = len(strong.frames) // 2
    if strong.cycle:  # The first image is a turning point, where the object rests.
        return replace(strong, values=strong.of_images(0, 1)[0], noise=strong.image_noise)

    def of_frames(count: int) -> Spectrum:
        return strong.narrowed(strong.frames[max(middle - count // 2, 0) :][:count])

    if len(strong.frames) < _FEW_FRAMES:
        return strong
    single = of_frames(1)
    count = max(math.ceil((noise_ratio(single, single.noise) / _LOW_NOISE) ** 2), 1)
    if 2 * count > len(strong.frames):
        return strong
    few = of_frames(count)
    likeness = abs(np.vdot(few.values, strong.values)) / np.linalg.norm(few.values) / np.linalg.norm(strong.values)
    return few if likeness < _AT_REST else strong


def _unmixed(spectrum: Spectrum, chain: ReceiveChain, cross_talk: tuple[float, ...]) -> Spectrum:
    if not any(cross_talk):
        return spectrum
    return spectrum.unmixed(unmixing(coupling_matrix(cross_talk, spectrum.geometry.channel_axes), chain.transfer))


def without_cross_talk(signal: Signal, cross_talk: tuple[float, ...]) -> Signal:
    """``signal`` as coils would give it that each see only their own axis."""
    band, strong = (_unmixed(spectrum, signal.chain, cross_talk) for spectrum in (signal.band, signal.strong))
    return replace(signal, band=band, strong=strong)


def under_estimate(signal: Signal, estimate: Estimate) -> Signal:
    """``signal`` with the gain, the crosstalk and the notes of the tracer's ``estimate``."""
    chain = signal.chain if estimate.gain is None else with_gain(signal.chain, estimate.gain)
    return without_cross_talk(
        replace(signal, chain=chain, notes=signal.notes + estimate.notes), estimate.tracer.cross_talk
    )


def own_tracer(particles: ParticleSettings, settings: Settings) -> Estimate:
    """The `Estimate` for the user's own magnetisation. ``particles`` are Langevin cores with the same steepness."""
    message = (
        "Your own magnetisation replaced the particle values. It is not saved with the image, so keep its code to "
        "repeat the reconstruction."
    )
    tracer = Tracer.of(settings, "your own magnetisation, whose curve is as steep as that of these cores", particles)
    return Estimate(tracer, notes=(Notice("own-magnetisation", "note", message),))


def with_refined_gain(estimate: Estimate, signal: Signal, model: Callable[[], PeriodsFit]) -> Estimate:
    """``estimate`` with the receive chain's gain fitted to all periods with ``model``.

    That is needed for a field-free line or a raster with no transfer function, unless the estimate has a gain already.
    """
    chain = signal.chain
    is_open = signal.band.geometry.needs_all_periods and chain.source is None and is_gain_free(chain)
    if estimate.gain is not None or not is_open:
        return estimate
    measurement = Measurement.of_mean(signal.strong, chain)
    return replace(estimate, gain=refined_gain(model(), measurement, gain_basis(chain.bins, stated=False)))


def find_tracer(signal: Signal, particles: ParticleSettings, settings: Settings) -> Estimate:
    """The given ``particles``, or else those that ``signal`` shows. The estimator is chosen here."""
    if not settings.wants_estimate:
        return Estimate(Tracer.of(settings, "from a sample" if settings.sample_response else "as given", particles))
    if obstacle := _obstacle(signal, settings):
        return Estimate(assumed(particles, settings, obstacle))
    setup, still = Setup.of(signal.band), _unmixed(_at_rest(signal.strong), signal.chain, settings.cross_talk)
    if signal.band.geometry.needs_all_periods:
        chain = signal.chain
        basis = gain_basis(chain.bins, chain.source is not None) if is_gain_free(chain) else None
        return estimate_from_periods(setup, Measurement.of_mean(still, chain), particles, settings.cross_talk, basis)
    return estimate_tracer(_bank(replace(setup, periods=None), particles), still, signal.chain, settings)
