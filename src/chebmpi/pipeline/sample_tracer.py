"""The tracer that the scan of a sample shows, for any sequence, and the test that it was a small sample at all."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices
from chebmpi.pipeline.pipeline import Pipeline
from chebmpi.settings import ParticleSettings, Settings
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.spectrum import Spectrum

#: Voxels above this share of the peak show where a sample is.
_PEAK_SHARE = 0.3
_LEAST_SPREAD = 0.03
#: The edge of a usual sample, in metres.
_USUAL_EDGE = 2e-3
#: A cube that is wider by this many metres stands for an object. Less would reject samples whose size is only roughly
#: known, and more would miss small organs.
_WIDER_BY = 3e-3
#: Misfits that differ by less than this share are alike.
_ALIKE = 0.03
#: A misfit beyond the noise from which on something is amiss. Relaxation leaves more, but then shows the size clearly.
_UNEXPLAINED = 0.06
#: The plausible range of fitted over stated amount. Small cores and relaxation make a sample look much weaker than it
#: is, but only a wrong transfer function makes it look much stronger.
_WEAKEST, _STRONGEST = 0.1, 3.0


@dataclass(frozen=True, eq=False)
class SampleTracer:
    """The result of fitting the tracer to a sample. Residuals are relative to the norm of its spectrum.

    Attributes:
        settings: The settings with the fitted values.
        response: (channels, bins): the complex factor on the ``stated`` chain, for the whole sample.
        energy: (channels, bins): the weight of each bin in the fit.
        band: The spectrum whose bins those are.
        stated: The receive chain before the fit.
        size: The sample's edges (x, y, z), in metres.
        initial_residual: The residual with the starting values.
        residual: The residual with the fitted values.
        unexplained: ``residual`` without the part that is noise.
        notes: Warnings about the scan and the fit.
        wider_residual: The residual for a sample that is `wider_than` stated; infinite for a system matrix.
        position_mm: The sample's position (x, y, z); empty for a system matrix.
    """

    settings: Settings
    response: Array
    energy: Array
    band: Spectrum
    stated: ReceiveChain
    size: Array
    initial_residual: float
    residual: float
    unexplained: float
    notes: Notices
    wider_residual: float = np.inf
    position_mm: tuple[float, ...] = ()

    @property
    def strength(self) -> float:
        """The weighted geometric mean of |response|. With an absolute chain, it is the sample's moment in A m²."""
        return float(np.exp(np.average(np.log(np.abs(self.response) + 1e-300), weights=self.energy)))


def position_in_image(pipeline: Pipeline, settings: Settings) -> Array:
    """The centre (x, y, z) in metres of what is bright in the scan's image."""
    image = pipeline.image(settings, method="chebfit", grid="auto", rank="auto")
    values = image.mean().ravel().astype(float)
    return np.average(
        image.grid.positions(), axis=0, weights=np.maximum(values - _PEAK_SHARE * values.max(), 0) + 1e-300
    )


def rounded(particles: ParticleSettings) -> dict[str, float]:
    """The fitted values, with the digits that a sample can show."""
    return {
        "core_diameter_nm": round(particles.core_diameter_nm, 2),
        "anisotropy": round(particles.anisotropy),
        "size_spread": round(particles.size_spread, 3) * (particles.size_spread >= _LEAST_SPREAD),
    }


def wider_than(size: Array) -> Array:
    """The edges (x, y, z) in metres of what is no longer a sample of this ``size``, but an object."""
    return np.maximum(size, _USUAL_EDGE) + _WIDER_BY


def _amount_notes(ratio: float) -> Notices:
    if _WEAKEST < ratio < _STRONGEST:
        return ()
    message = (
        f"The scan shows {ratio:.3g} times the stated amount of the sample. If that amount is wrong, so are all "
        "amounts from this profile. Check it, and that this is the sample's scan. If both are right, correct "
        "transfer_scale."
    )
    return (Notice("sample-amount-differs", "warning", message),)


def verdict(found: SampleTracer, moment: float | None) -> Notices:
    """Warnings if the scan is not of a small sample with this ``moment`` in A m², but of something like an animal.

    The residual alone cannot decide, since an organ looks like a sample of smaller cores. But a true sample fits
    clearly worse as a wider one, and an organ does not. That is no proof where the cores blur more than that width. So
    the scan is rejected only with a second sign: more signal than the stated amount can give, or if the scale is
    unknown, a large residual.
    """
    ratio = found.strength / moment if moment and found.stated.absolute else None
    is_too_strong, is_unexplained = ratio is not None and ratio > _STRONGEST, found.unexplained > _UNEXPLAINED
    notes = () if ratio is None else _amount_notes(ratio)
    margin = _ALIKE if is_too_strong or is_unexplained else -_ALIKE
    if found.wider_residual > (1 + margin) * found.residual:
        return notes
    alike = f"An object of {wider_than(found.size).max() * 1e3:g} mm explains the scan as well as a small sample"
    advice = "Use the scan of one small sample alone, not that of an animal, and give its true size."
    if is_too_strong:
        message = f"{alike}, and it shows {ratio:.3g} times the stated amount of the sample. {advice}"
    elif is_unexplained:
        message = (
            f"{alike}, which leaves {found.unexplained:.0%} of the signal unexplained. {advice} If it is one, the "
            "scanner's fields may not be as stated: measure them first with fit-scanner."
        )
    else:
        message = f"{alike}, or better. {advice}"
    if is_too_strong or (is_unexplained and ratio is None):
        return (Notice("sample-too-large", "do not trust", message),)
    return (*notes, Notice("sample-seems-larger", "warning", message))
