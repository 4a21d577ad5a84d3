"""How far an amount of iron may be off, and amounts that no tracer can give, which show a wrong unit somewhere."""

import math

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.tracer import RANGES, AmountRange, Basis, Tracer
from chebmpi.forward_models.base import Readout
from chebmpi.methods import method_named
from chebmpi.physics.grid import Grid, pixel_centres
from chebmpi.settings import Settings
from chebmpi.signal.chain import ReceiveChain

#: In kg/m³, which is mg/mL. Undiluted tracers hold 5 to 30.
_MOST_CONCENTRATED = 100.0
#: In kg. The most sensitive scanners detect some hundred times this.
_LEAST_DETECTABLE = 1e-15
#: Along an axis that it does not resolve, a scan collects tracer from about this many metres.
_REACH = 0.01
#: The logarithm of the amount is uncertain by this many times the noise's share, mostly since λ rises with it.
_PER_NOISE = 1.5
#: And by this much for a single line, whose few bins hardly tell the chain from the object.
_OF_A_LINE = 0.4
#: Voxels count as tracer from this share of the peak on. Less would count a floor, and more miss a faint rim.
_TRACER = 0.1
#: From this share of the view on, tracer begins to hide its inside. The logarithm of what it may hide grows by the
#: second number times the excess, to a factor of 16 for the whole view.
WIDE, _PER_FILLED = 0.65, 8.0
#: A disc that touches the edges of the view fills this share. A lower limit would also accuse more rings and gratings.
_UNWEIGHABLE = 0.8
#: A real tracer may have as little as this share of the moment per iron of bulk material. An allowance, not a finding.
_LEAST_OF_BULK = 0.7
#: Negative values beyond this share of the positive ones move an amount by more than a known sample's uncertainty.
_NEGATIVE_SHARE = 0.1
_ADVICE = "A unit is wrong: check transfer_scale, transfer_convention, volts_per_count and sample_moment."

SEPARATE_PATCHES = Notice(
    "separate-patches",
    "warning",
    "Each patch was reconstructed alone and counts the tracer beside it as its own, so the amount is too high, in a "
    "stack of slices several times. Use the method chebfit with patches = together.",
    {"method": "chebfit", "patches": "together"},
)


def amount_basis(tracer: Tracer | None, chain: ReceiveChain, settings: Settings) -> Basis:
    """Tell what the scale of an image rests on. ``tracer`` is None for a measured system matrix."""
    if tracer is not None and settings.edited_particles:
        return "assumed"
    if tracer is None or (chain.has_sample_gain and settings.sample_is_known):
        return "sample"
    return "estimated" if tracer.is_estimated or settings.sample_response or chain.is_fitted else "assumed"


def filled_share(unknowns: Array, readout: Readout) -> float:
    """Return the share of the field of view that lies between tracer along every axis of ``unknowns``.

    The unknowns include the margin. Uniform tracer gives almost no signal, so an object that fills the field of view
    shows only as a rim, often in the margin.
    """
    is_tracer = unknowns > _TRACER * unknowns.max()
    is_between = np.ones_like(is_tracer)
    for axis in range(unknowns.ndim):
        is_between &= np.maximum.accumulate(is_tracer, axis)
        is_between &= np.flip(np.maximum.accumulate(np.flip(is_tracer, axis), axis), axis)
    in_view = is_between[readout.inside(unknowns.shape)]
    if readout.is_round:
        rows, columns = map(pixel_centres, in_view.shape[-2:])
        in_view = in_view[..., np.hypot(rows[:, None], columns) <= 1]
    return float(in_view.mean())


def filled_notes(filled: float, is_isotropic: bool = False) -> Notices:
    """Warn if the `filled_share` leaves too little of the field of view empty for an amount.

    A model that ``is_isotropic`` where the tracer is not fills the field of view by itself.
    """
    if filled <= _UNWEIGHABLE:
        return ()
    if is_isotropic:
        message = (
            "A method without anisotropy has spread the tracer over the field of view, so its amount is unreliable. "
            "Use the method chebfit."
        )
        return (Notice("isotropic-model", "warning", message, {"method": "chebfit"}),)
    message = (
        "Tracer seems to fill or surround the field of view, so its amount cannot be measured: uniform tracer gives "
        "almost no signal, and the image may show only its rim and a small part of its amount. Scan a wider field of "
        "view, or patches that reach beyond the object."
    )
    return (Notice("view-filled", "do not trust", message),)


def negative_notes(values: Array) -> Notices:
    """Warn if the ``values`` of one tracer, which are amounts, cancel each other."""
    if -values[values < 0].sum() <= _NEGATIVE_SHARE * values[values > 0].sum():
        return ()
    message = (
        "Much of the image is negative, so its amount is too low. Uniform tracer gives almost no signal, and only a "
        "solver that keeps the values ≥ 0 can restore it. For amounts, use such a solver, with non_negative on."
    )
    return (Notice("negative-values", "warning", message),)


def _iron_factors(settings: Settings) -> tuple[float, float]:
    """Return the least and the largest ratio of the true iron to what ``magnetisation_per_iron`` gives.

    The default is bulk magnetite's, whatever the saturation. A value of the user's own is taken as known. A system
    matrix states its sample's iron unless it is given a moment, and then the value cancels.
    """
    default = Settings()
    is_by_iron = method_named(settings.method).needs_calibration and settings.sample_moment == "auto"
    if is_by_iron or settings.magnetisation_per_iron != default.magnetisation_per_iron:
        return 1.0, 1.0
    for_saturation = default.saturation_ka_per_m / settings.saturation_ka_per_m
    return min(for_saturation, 1.0), max(for_saturation, 1 / _LEAST_OF_BULK)


def amount_range(basis: Basis, noise: float, filled: float, is_line: bool, settings: Settings) -> AmountRange:
    """Return the range of the true iron as factors on the measured amount.

    It follows from the scale's ``basis``, the share of the data that is ``noise``, and the `filled_share`. Tracer,
    moment per iron and scan err independently, so their logarithms add in squares.
    """
    of_scan = math.hypot(_PER_NOISE * min(noise, 1), _OF_A_LINE if is_line else 0)
    below, above = (
        math.hypot(math.log(of_tracer), math.log(of_iron), of_scan)
        for of_tracer, of_iron in zip(RANGES[basis], _iron_factors(settings), strict=True)
    )
    hidden = _PER_FILLED * max(filled - WIDE, 0)
    return AmountRange(round(math.exp(-below), 3), round(math.exp(above + hidden), 3), basis)


def amount_notes(iron: Array, grid: Grid) -> Notices:
    """Warn if ``iron`` (z, y, x), in kg per voxel of ``grid``, is impossibly concentrated or impossibly little."""
    volume = np.prod(np.where(np.array(grid.shape) > 1, grid.spacing, _REACH))
    # Not the very peak, which a sparse image on a fine grid can make as high as it likes.
    filled = iron[iron > 0].astype(float)
    if not len(filled):
        return ()
    concentration = float(filled @ filled / filled.sum() / max(volume, (_REACH / 10) ** 3))
    if concentration > _MOST_CONCENTRATED:
        return (
            Notice(
                "impossible-amount",
                "do not trust",
                f"A concentration of {concentration:.2g} mg of iron per mL is impossible for a tracer. {_ADVICE}",
            ),
        )
    if filled.sum() < _LEAST_DETECTABLE:
        return (
            Notice(
                "impossible-amount",
                "do not trust",
                f"An amount of {filled.sum() * 1e15:.2g} pg of iron is impossible to detect. {_ADVICE}",
            ),
        )
    return ()
