"""The cost on each voxel's amount that keeps a floor of false tracer out of an image.

The band hardly sees uniform tracer, so nothing but the regulariser settles it, and a ridge μ‖c‖²/2 with c ≥ 0 errs both
ways. Around a small object it lays a floor, whose holes stand in for the negative lobes that it may not use. From a
wide object it takes the inside. Both errors are of the size of the ridge's pull, μc, so the cost is too:

    μ Σ w·c,    w = 0.5·max(c) / (1 + (s / 0.5 max(s))²) − 0.8·s,    s = c, blurred

The first term acts mostly away from the bright parts, and the second gives back most of what the ridge takes from
smooth parts. The solver renews w from its own iterate, so it costs no second solve and no frame depends on another.
"""

from collections.abc import Sequence

import numpy as np

from chebmpi.common.arrays import Array, divide, per_item
from chebmpi.common.runtime import require_memory
from chebmpi.operators.base import Separable

#: The blur's standard deviation over the drive field of view. A wider one shelters a halo around each object, and a
#: narrower one makes the image spotty.
_BLUR = 0.06
#: The cost of an empty voxel. More removes the floor of a wrong tracer too, but also faint objects beside bright ones.
_EMPTY_COST = 0.5
#: The cost halves at this share of the blurred peak. Less lets a floor count as tracer; more thins wide objects.
_FAINT = 0.5
#: At 1, nothing would hold the uniform part of a wide object against noise.
_GIVEN_BACK = 0.8
#: The first costs rest on rough images, so no solve stops before the third has acted.
LEAST_ITERATIONS = 5


def is_renewed_after(iterations: int) -> bool:
    """Tell whether w is renewed now: after 1, 2, 4, 8, … iterations, so ever more seldom as the image settles."""
    return iterations.bit_count() == 1


def gaussian_blur(count: int, width: float) -> Array:
    """Return the matrix (count, count) of a Gaussian blur with the standard deviation ``width`` in voxels.

    Its tails are cut, since subnormal numbers are slow.
    """
    require_memory(24.0 * count**2, f"An axis of {count} voxels")
    distances = np.abs(np.arange(count) - np.arange(count)[:, None]) / width
    weights = np.exp(-(distances**2) / 2) * (distances < 4)
    return weights / weights.sum(axis=1).max()


class FloorCost:
    """Computes the cost w of the module's equation, for images of ``shape``.

    The drive field of view spans ``view`` voxels along each spatial axis. A leading axis of tracers has no entry.
    """

    def __init__(self, shape: Sequence[int], view: Sequence[float]) -> None:
        blurs = [gaussian_blur(count, _BLUR * span) for count, span in zip(shape[-len(view) :], view, strict=True)]
        self._blur = Separable(blurs, tuple(shape[: -len(view)]))

    def __call__(self, images: Array) -> Array:
        """Return w for non-negative ``images`` (B, *shape), in their shape and unit."""
        blurred = self._blur.forward(images)
        costs = blurred * divide(1 / _FAINT, _peaks(blurred)).astype(np.float32)
        costs *= costs
        costs += 1
        np.divide(_EMPTY_COST * _peaks(images), costs, out=costs)
        return np.subtract(costs, _GIVEN_BACK * blurred, out=costs)


def _peaks(batch: Array) -> Array:
    return per_item(batch.reshape(len(batch), -1).max(axis=1), batch)
