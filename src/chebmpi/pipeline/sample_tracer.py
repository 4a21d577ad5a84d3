"""What the scan of a sample shows of its tracer under any sequence, and whether it was such a sample at all."""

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
#: In metres: the edge of a usual sample, and how much wider the cube is that stands for an object. A smaller step would
#: accuse samples whose size is only roughly known, and a larger one miss small organs.
_USUAL_EDGE, _WIDER_BY = 2e-3, 3e-3
#: Misfits that differ by less than this share are alike.
_ALIKE = 0.03
#: A misfit beyond the noise from which on something is amiss. Relaxation leaves more, but then shows the size clearly.
_UNEXPLAINED = 0.06
#: Small cores and a lag make a sample look weaker than it is, by up to the first factor. Nothing makes it look stronger
#: than the second, if the transfer function is about right.
_WEAKEST, _STRONGEST = 0.1, 3.0


@dataclass(frozen=True, eq=False)
class SampleTracer:
    """``settings`` with the fitted values, and the ``response`` (channels, bins) to the whole sample.

    That is a factor on the ``stated`` chain in the bins of ``band``, whose weights are ``energy``. The misfits are
    relative: ``unexplained`` is ``residual`` without the noise, and ``wider_residual`` that of a sample which is
    `wider_than` stated. A calibration has none, and no ``position_mm`` (x, y, z). ``size`` is in metres.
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
        """The mean size of the response. Under an absolute chain, it is the sample's moment in A m²."""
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
        f"The scan shows {ratio:.3g} times the tracer that the sample is said to hold. Check that it is the sample's "
        "scan, and the amount. If both are right, correct transfer_scale."
    )
    return (Notice("sample-amount-differs", "warning", message),)


def verdict(found: SampleTracer, moment: float | None) -> Notices:
    """Whether the scan is of something else than a small sample of this ``moment`` in A m², such as of an animal.

    The misfit alone does not tell, since an organ passes for a sample of smaller cores. But a true sample fits clearly
    worse as a wider one, and an organ does not. That is no proof where the cores blur more than that width. So it takes
    a second sign to reject the scan: more signal than the stated amount can give, or if that cannot be told, a misfit.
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
        message = f"{alike}, and it shows {ratio:.3g} times the tracer that the sample is said to hold. {advice}"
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
