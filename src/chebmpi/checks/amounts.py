"""Amounts of iron that no tracer can give, and that therefore show a wrong unit somewhere."""

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.physics.grid import Grid

#: In kg/m³, which is mg/mL. Undiluted tracers hold 5 to 30.
_MOST_CONCENTRATED = 100.0
#: In kg. The most sensitive scanners detect some hundred times this.
_LEAST_DETECTABLE = 1e-15
#: Along an axis that it does not resolve, a scan collects tracer from about this many metres.
_REACH = 0.01
_ADVICE = "A unit is wrong: check transfer_scale, transfer_convention, volts_per_count and sample_moment."

SEPARATE_PATCHES = (
    "Each patch was solved alone and counts the tracer beside it as its own, so the amount is too high, for a stack "
    "several times. The method chebfit with patches = together avoids that."
)


def amount_notes(iron: Array, grid: Grid) -> tuple[str, ...]:
    """Warnings for ``iron`` (z, y, x), in kg per voxel of ``grid``."""
    volume = np.prod(np.where(np.array(grid.shape) > 1, grid.spacing, _REACH))
    # Not the very peak, which a sparse image on a fine grid can make as high as it likes.
    filled = iron[iron > 0].astype(float)
    if not len(filled):
        return ()
    concentration = float(filled @ filled / filled.sum() / max(volume, (_REACH / 10) ** 3))
    if concentration > _MOST_CONCENTRATED:
        return (f"A concentration of {concentration:.2g} mg of iron per mL is impossible for a tracer. {_ADVICE}",)
    if filled.sum() < _LEAST_DETECTABLE:
        return (f"An amount of {filled.sum() * 1e15:.2g} pg of iron is impossible to detect. {_ADVICE}",)
    return ()
