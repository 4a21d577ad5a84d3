"""The verdict on whether the model explains a scan, and the words for each cause that it does not."""

import math

from chebmpi.checks.model_fit import POOR, ModelFit
from chebmpi.common.notices import Notice, Notices
from chebmpi.forward_models.base import Model
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.geometry import Geometry
from chebmpi.signal.spectrum import Spectrum

#: With an estimated tracer less is left. Below the second share, a poor fit was only the default values' fault.
_POOR_ESTIMATE, _GOOD_ESTIMATE = 0.15, 0.06
_NO_MODEL = (
    "Check the particle values, and that the background measurement is recent. The scanner's fields may not be as "
    "stated: fit-scanner measures them from a calibration. If the tracer is immobilised or relaxes slowly, use the "
    "method learned, with a sample of it at twenty positions."
)
_NO_MODEL_OF_PERIODS = (
    "Check the background, any particle values that were given, and each period's gradient and offset. The object may "
    "also have moved during a frame, or reach beyond the view or out of its plane."
)


def _poor_fit(unexplained: float) -> str:
    return f"The model leaves {unexplained:.0%} of the signal unexplained, so do not trust the image."


def known_fault(fit: ModelFit) -> Notice:
    """For a poor ``fit`` whose cause another warning names, such as clipping."""
    return Notice("poor-fit", "do not trust", _poor_fit(fit.unexplained))


def wrong_chain(fit: ModelFit, chain: ReceiveChain) -> Notice:
    """For a poor ``fit`` that self-calibration cures once it disregards the stated ``chain``."""
    poor = _poor_fit(fit.unexplained)
    if not chain.findings:
        message = f"{poor} The receive chain is not as stated; turn self_calibrate on."
        return Notice("chain-not-as-stated", "do not trust", message, {"self_calibrate": True})
    message = f"{poor} The transfer function ({chain.source}) does not suit this scan; check transfer_function."
    return Notice("transfer-function-unsuitable", "do not trust", message)


def wrong_wiring(fit: ModelFit, names: str) -> Notice:
    """For a poor ``fit`` that is cured if ``receive_axes`` is set to ``names``."""
    advice = f"The receive channels seem to be stored in another order; set receive_axes to {names}."
    return Notice("channels-swapped", "do not trust", f"{_poor_fit(fit.unexplained)} {advice}", {"receive_axes": names})


def verdict(fit: ModelFit, cause: Notice | None, with_estimate: float | None, geometry: Geometry) -> Notice | None:
    """The warning that the model does not explain the scan, or None if it does.

    ``fit`` is that of the particles in the settings, and ``cause`` is why it is poor, if that is known.
    ``with_estimate`` is the share of the signal that an estimated tracer leaves unexplained.
    """
    if cause:
        return cause
    advice = _NO_MODEL_OF_PERIODS if geometry.periods else _NO_MODEL
    if fit.is_poor and (with_estimate is None or with_estimate >= _GOOD_ESTIMATE):
        return Notice("no-model", "do not trust", f"{_poor_fit(fit.unexplained)} {advice}")
    if with_estimate is not None and with_estimate > _POOR_ESTIMATE:
        return Notice("no-model", "do not trust", f"{_poor_fit(with_estimate)} {advice}")
    return None


def calibration_verdict(model: Model, band: Spectrum, chain: ReceiveChain, other: Notice | None) -> Notices:
    """A calibration may explain a tracer that the equilibrium model does not. If not, the ``other`` verdict stands."""
    if not isinstance(model, WeightedFit):
        return tuple(filter(None, [other]))
    if not (fit := ModelFit.of(model, band, chain)).is_poor:
        return ()
    own = Notice(
        "calibration-unexplained",
        "do not trust",
        f"The calibration leaves {fit.unexplained:.0%} of the signal unexplained, so do not trust the image. It may be "
        "of another tracer, or tracer may lie outside its grid.",
    )
    return tuple(filter(None, [own, other]))


def patch_verdict(residual: float, noise: float, geometry: Geometry) -> Notices:
    """For patches that the model explains one by one: whether one image, of this ``residual``, explains them all.

    The warning offers no remedy: separate patches would hide wrong offsets as well as they cure a movement.
    """
    unexplained = math.sqrt(max(residual**2 - noise**2, 0))
    if unexplained <= POOR:
        return ()
    if geometry.periods:
        return (Notice("no-model", "do not trust", f"{_poor_fit(unexplained)} {_NO_MODEL_OF_PERIODS}"),)
    return (
        Notice(
            "patches-disagree",
            "do not trust",
            f"One image leaves {unexplained:.0%} of the signal of all patches unexplained, so do not trust it. Check "
            "offset_sign, drive_sign and gradient; if the object moved between patches, set patches to separate.",
        ),
    )
