"""How well the model explains a scan. One fit serves every method, so that all get the same verdict."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notice, Notices
from chebmpi.forward_models.base import Readout
from chebmpi.forward_models.weighted_fit import WeightedFit, pilot_fit
from chebmpi.operators.signal_model import as_complex
from chebmpi.physics.sequence import Sequence, scaled_pixels
from chebmpi.settings import KernelSettings
from chebmpi.signal.chain import Measurement, ReceiveChain
from chebmpi.signal.spectrum import Spectrum

#: Wrong particle values, relaxation and crosstalk leave up to 0.13 on fluid tracer; faults leave 0.25 and more.
POOR = 0.2
#: The strongest patches are fitted, down to this share of the strongest.
_MOST_PATCHES = 24
_WEAKEST_PATCH = 0.3
#: The noise is itself an estimate, which few empty frames can miss by this factor.
_NOISE_UNCERTAINTY = 1.15
#: Pixels of the default grid that make room for tracer outside the field of view. Further out it gives little signal.
_WIDE_MARGIN = 8
#: Tracer lies outside if the usual margin misses this much more of the signal, alone and over the wide one's misfit.
_OUTSIDE = 0.02
_OUTSIDE_OVER_MISFIT = 0.6
#: Noise and a wrong core size put a haze of up to this share of the peak around the field of view. What is brighter
#: there is reported once it gives the second share of the signal; scans with nothing outside stay under 0.02.
_HAZE, _NOTABLE = 0.25, 0.05


def probe_changes(sequence: Sequence) -> dict[str, int]:
    """Return the grid and the margin of the fit that self-calibration and the checks use.

    Its margin is wide: tracer beyond the margin looks like a hole in a filled image, and so like the other polarity.
    """
    return {"grid": 14, "margin": 5} if len(sequence.axes) == 3 else {"margin": _WIDE_MARGIN}


def wide_margin(sequence: Sequence, settings: KernelSettings) -> int:
    """Return the wide margin in pixels of the grid of ``settings``."""
    return max(scaled_pixels("auto", _WIDE_MARGIN, sequence.image_shape(settings.grid)))


def _bright_margin(image: Array, readout: Readout) -> Array:
    bright = np.maximum(image - _HAZE * image.max(), 0)
    bright[readout.inside(image.shape)] = 0
    return bright


@dataclass(frozen=True, eq=False)
class ModelFit:
    """A quick non-negative fit. ``unexplained`` is √(‖misfit‖² − ‖noise‖²), relative to the weighted data.

    The other values are those of the ``patch`` that is explained worst, or of all if one image explains them.
    ``misfit`` and ``noise`` (channels, bins) are weighted and relative to its data, and ``misfit_in_spectrum`` is in
    the unit of the spectrum. ``outside`` is the share of its signal from what is bright beyond the field of view.
    """

    unexplained: float
    patch: int
    misfit: Array
    noise: Array
    misfit_in_spectrum: Array
    outside: float

    @property
    def residual(self) -> float:
        """The relative norm of the misfit, noise included."""
        return float(np.linalg.norm(self.misfit))

    @classmethod
    def of(cls, model: WeightedFit, band: Spectrum, chain: ReceiveChain) -> "ModelFit":
        """Fit ``model`` to the mean spectrum ``band`` through ``chain``."""
        measurement = Measurement.of_mean(band, chain)
        operator, weigh = model.weighted(measurement)
        # The patches that each image explains: all, or one of the strongest.
        sizes = np.linalg.norm(measurement.moments * weigh.weights, axis=(1, 2))
        strongest = np.argsort(-sizes)[: min(np.count_nonzero(sizes >= _WEAKEST_PATCH * sizes.max()), _MOST_PATCHES)]
        patches = np.arange(len(sizes))[None] if model.joins_patches else strongest[:, None]
        sizes = np.linalg.norm(sizes[patches], axis=1)
        data = weigh(divide(measurement.moments[patches], sizes[:, None, None, None])).reshape(
            -1, *operator.output_shape
        )
        images = pilot_fit(operator, data).images
        misfits = as_complex(data - operator.forward(images)).reshape(*patches.shape, *weigh.weights.shape)
        noises = divide(measurement.noise * weigh.weights * np.sqrt(patches.shape[1]), sizes[:, None, None])
        by_bin = np.linalg.norm(misfits, axis=1)
        misfit_energy, noise_energy = (np.linalg.norm(item, axis=(1, 2)) ** 2 for item in (by_bin, noises))
        unexplained = np.sqrt(np.clip(misfit_energy - _NOISE_UNCERTAINTY**2 * noise_energy, 0, 1))
        worst = int(unexplained.argmax())
        patch = patches[worst, np.linalg.norm(misfits[worst], axis=(1, 2)).argmax()]
        in_spectrum = divide(by_bin[worst] * sizes[worst], weigh.weights * np.abs(chain.inverse))
        outside = np.linalg.norm(operator.forward(_bright_margin(images[worst], model.readout)[None]))
        return cls(float(unexplained[worst]), int(patch), by_bin[worst], noises[worst], in_spectrum, float(outside))

    @property
    def is_poor(self) -> bool:
        """Whether an image from this model would mislead."""
        return self.unexplained > POOR


def outside_notes(fit: ModelFit, band: Spectrum) -> Notices:
    """Return a note if the ``fit`` with the wide margin shows tracer outside the field of view.

    What lies beside one of several patches is in the others, and the few bins of a 1D scan do not show it.
    """
    if fit.is_poor or len(band.values) > 1 or len(band.geometry.sequence.axes) == 1 or fit.outside < _NOTABLE:
        return ()
    message = (
        "Tracer seems to lie outside the field of view. It is in neither the image nor its amount. To include it, "
        "move the object or scan a wider field of view."
    )
    return (Notice("tracer-outside", "note", message),)


def tracer_lies_outside(wide: ModelFit | None, narrow: WeightedFit, band: Spectrum, chain: ReceiveChain) -> bool:
    """Tell whether the fit with the ``wide`` margin explains clearly more than the ``narrow`` model can."""
    if wide is None or wide.is_poor or len(band.values) > 1:
        return False
    more = np.sqrt(max(ModelFit.of(narrow, band, chain).residual ** 2 - wide.residual**2, 0))
    return bool(more > max(_OUTSIDE, _OUTSIDE_OVER_MISFIT * wide.residual))
