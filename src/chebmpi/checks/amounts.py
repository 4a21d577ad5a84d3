"""How far an amount of iron may be off, and amounts that no tracer can give, which show a wrong unit somewhere."""

import math

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.tracer import RANGES, AmountRange, Basis, Tracer
from chebmpi.physics.grid import Grid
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
#: Voxels count as filled from this share of the peak on. Beyond the second share of them, the range grows by the third.
_FILLED, _WIDE, _PER_FILLED = 0.15, 0.55, 6.0
_ADVICE = "A unit is wrong: check transfer_scale, transfer_convention, volts_per_count and sample_moment."

SEPARATE_PATCHES = Notice(
    "separate-patches",
    "warning",
    "Each patch was solved alone and counts the tracer beside it as its own, so the amount is too high, for a stack "
    "several times. The method chebfit with patches = together avoids that.",
    {"method": "chebfit", "patches": "together"},
)


def amount_basis(tracer: Tracer | None, chain: ReceiveChain, settings: Settings) -> Basis:
    """What the scale of an image rests on; ``tracer`` is None for a measured system matrix."""
    if tracer is None or (chain.has_sample_gain and settings.sample_is_known):
        return "sample"
    return "estimated" if tracer.is_estimated or settings.sample_response or chain.is_fitted else "assumed"


def filled_share(values: Array) -> float:
    """The share of the voxels of ``values`` (z, y, x) that lie between tracer along every resolved axis."""
    is_filled = values > _FILLED * np.percentile(values, 99)
    between = [
        np.maximum.accumulate(is_filled, axis) & np.flip(np.maximum.accumulate(np.flip(is_filled, axis), axis), axis)
        for axis in range(3)
    ]
    return float(np.all(between, axis=0).mean())


def amount_range(basis: Basis, noise: float, filled: float) -> AmountRange:
    """The range for ``basis``, widened for the share of the data that is ``noise``, and upwards for a `filled_share`.

    Uniform tracer gives almost no signal, so an object that spans the field of view loses much of its inside.
    """
    low, high = (math.exp(math.hypot(math.log(factor), _PER_NOISE * min(noise, 1))) for factor in RANGES[basis])
    high *= 1 + _PER_FILLED * max(filled - _WIDE, 0)
    return AmountRange(round(1 / low, 3), round(high, 3), basis)


def amount_notes(iron: Array, grid: Grid) -> Notices:
    """Warnings for ``iron`` (z, y, x), in kg per voxel of ``grid``."""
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
