"""Detection of faint tracer that the solver has left out of an image, with its standard error.

For the problem Kc ≈ y and its image c, let g = Kᵀ(y − Kc) be the back-projected residual, and n(x) = ‖K δₓ‖ the
sensitivity at voxel x.

1. Where c clearly holds tracer, it is refitted with no cost on the amount. That takes the bright parts out of g.
2. At any other voxel, the point source that best explains the residual has the amount g/n², and the score g/n.
3. A source that stands out joins the refit, which gives it its own shape and takes its side lobes out of g.
4. The scores of the other voxels show how far noise and the model's errors scatter. With that scatter s, the
   standard error of a source is s/n. What s has beyond the noise comes from the bright parts, and counts more near
   them.
"""

import math
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, along_axes, batches, divide, per_item, row_dots
from chebmpi.common.runtime import CHUNK_BYTES
from chebmpi.operators.base import Operator
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.solvers.factorised import normal_map
from chebmpi.solvers.floor import gaussian_blur

#: Random data that give n to about 5 %, by number of axes. A volume has more neighbours to average over.
_PROBES = {1: 192, 2: 96, 3: 16}
#: Standard errors from which a part of the image is refitted, and from which a source joins it. Less lets noise in,
#: and more leaves wide sources to a point's match, which weighs them too low.
_CLEAR, _STANDS_OUT = 5.0, 5.0
#: From this many on, the best source is left out of the scatter. Less would leave out noise, and raise false alarms.
_LIKELY = 3.0
#: The refit reaches as far as a blur of half a width leaves this share of one voxel. A wider rim absorbs faint
#: neighbours, and a narrower one leaves the edges of bright parts in the residual.
_RIM = 0.36
#: A change has the variance of the image's own shape, blurred by the first number of voxels, and at least the second
#: share of the full one. More of either spreads a source; less keeps smooth objects from growing.
_ADJACENT, _LEAST_MOBILITY = 0.7, 0.02
#: Conjugate gradients of a refit, which settle what the data see well; more would amplify noise. The few of a quick
#: look take half the time, and weigh wide smooth objects about 2 % lower.
_STEPS, _FEW_STEPS = 8, 3
#: Scores count up to this many times their scatter, so that a faint source does not hide itself.
_CLIPPED = 2.5
#: The residual's own size counts as this many independent scores, and so decides where few voxels are empty.
_PRIOR_SCORES = 5.0
#: Ghosts of a bright part lie within about this many widths of it, and there have this many times the variance that
#: the model's errors have elsewhere.
_GHOST_REACH, _GHOST_VARIANCE = 2.5, 4.0
#: A blur of this width in voxels leaves each voxel alone.
_NO_WIDTH = 0.1


@dataclass(frozen=True, eq=False)
class SourceMaps:
    """The result of a `SecondLook`, as maps (B, *unknowns) in the unit of the image.

    ``refit`` is the refitted image, which is 0 unless a voxel ``is_refitted``. ``sources`` is the amount of the best
    point source in each voxel, and ``errors`` is its standard error.
    """

    is_refitted: Array
    refit: Array
    sources: Array
    errors: Array


def summing_blurs(shape: tuple[int, ...], widths: Array) -> list[Array]:
    """Return one Gaussian matrix for each of the last axes of ``shape``, with these ``widths`` in voxels.

    Their peak is 1, so they sum the neighbourhood of a voxel and do not average it.
    """
    blurs = [
        gaussian_blur(size, max(width, _NO_WIDTH)) for size, width in zip(shape[-len(widths) :], widths, strict=True)
    ]
    return [(blur / blur.max()).astype(np.float32) for blur in blurs]


def _highest(batch: Array) -> Array:
    return per_item(batch.reshape(len(batch), -1).max(axis=1), batch)


class SecondLook:
    """Carries out the module's steps for an ``operator`` whose last ``axes`` input axes are space.

    ``rows`` is the number of data values in use, and ``noise`` (draws, *outputs) holds samples of their noise. A look
    that ``is_quick`` takes fewer steps. The attribute ``widths`` (axes,) is the distance in voxels over which the
    signals of two point sources stay alike.
    """

    def __init__(self, operator: Operator, axes: int, noise: Array, rows: int, is_quick: bool) -> None:
        self._steps = _FEW_STEPS if is_quick else _STEPS
        self._operator, self._rows, shape = operator, rows, operator.input_shape
        self.shape = shape
        random, probes = np.random.default_rng(0), []
        for batch in batches(_PROBES[axes], CHUNK_BYTES / (16 * math.prod(operator.output_shape))):
            draws = random.standard_normal((batch.stop - batch.start, *operator.output_shape), np.float32)
            probes.append(operator.adjoint(draws))
        squares = np.mean(np.concatenate(probes) ** 2, axis=0)
        scores = np.concatenate(probes) * divide(1, np.sqrt(squares))
        # Scores of unit variance with the correlation exp(−d²/2w²) have slopes of variance 1/w².
        slopes = [np.mean(np.diff(scores, axis=axis) ** 2) if shape[axis] > 1 else 1 for axis in range(-axes, 0)]
        self.widths = np.minimum(1 / np.sqrt(np.maximum(slopes, 1e-6)), shape[-axes:])
        self._near, self._far = (
            summing_blurs(shape, np.maximum(self.widths / 2, 0.6)),
            summing_blurs(shape, self.widths * _GHOST_REACH),
        )
        self._adjacent = summing_blurs(shape, np.full(axes, _ADJACENT))
        self._sensitivity = np.sqrt(along_axes(squares, self._near) / along_axes(np.ones_like(squares), self._near))
        self._inverse = divide(1, self._sensitivity)
        self._noise = float(np.sqrt(np.mean((operator.adjoint(noise).astype(float) * self._inverse) ** 2)))

    def _normal(self, batch: Array, ridges: Array) -> Array:
        """Apply KᵀK to ``batch``."""
        if isinstance(self._operator, FactorisedOperator):
            return normal_map(self._operator, ridges, batch)
        return self._operator.adjoint(self._operator.forward(batch))

    def _with_rim(self, mask: Array) -> Array:
        return along_axes(mask.astype(np.float32), self._near) > _RIM

    def _mobility(self, shapes: Array, mask: Array) -> Array:
        """Return how freely each voxel of ``mask`` may change: 1 where ``shapes`` is as bright as all near it.

        The data cannot tell a source from its blur, so an even refit would spread it beyond the region drawn around it.
        """
        shapes = along_axes(shapes, self._adjacent)
        level = divide(along_axes(shapes**2, self._near), along_axes(shapes, self._near))
        return np.sqrt(np.clip(divide(shapes, level), _LEAST_MOBILITY, 1)) * mask

    def _refitted(self, image: Array, gradient: Array, mobility: Array, ridges: Array) -> tuple[Array, Array]:
        """Return c + f·u and its g, where f is the ``mobility`` and u minimises ‖K(c + f·u) − y‖² + ridge·‖u‖²."""
        ridge, image, gradient = per_item(ridges.astype(np.float32), image), image.copy(), gradient.copy()
        direction = residual = gradient * mobility
        size = row_dots(residual, residual)
        for _ in range(self._steps):
            change = direction * mobility
            mapped = self._normal(change, ridges)
            within = mapped * mobility + ridge * direction
            step = per_item(divide(size, row_dots(direction, within)), image)
            image += step * change
            gradient -= step * mapped
            residual = residual - step * within
            previous, size = size, row_dots(residual, residual)
            direction = residual + per_item(divide(size, previous), image) * direction
        return image, gradient

    def _scatter(self, scores: Array, is_empty: Array, noise: Array) -> Array:
        """Estimate the scatter s (B, 1, …) of the empty voxels' ``scores``. It is at least their ``noise``.

        All three are in units of the residual's root mean square.
        """
        prior = _PRIOR_SCORES * float(np.prod(np.maximum(math.sqrt(2 * math.pi) * self.widths, 1)))
        squares = (scores**2 * is_empty).reshape(-1, math.prod(self.shape))
        count = np.count_nonzero(is_empty.reshape(squares.shape), axis=1).astype(np.float32)
        variance: Array = np.ones(len(scores), np.float32)
        for _ in range(3):
            variance = (np.minimum(squares, _CLIPPED**2 * variance[:, None]).sum(axis=1) + prior) / (count + prior)
        return np.maximum(per_item(np.sqrt(variance), scores), noise)

    def __call__(self, images: Array, data: Array, misfits: Array, lambdas: Array) -> SourceMaps:
        """Examine ``images`` c (B, *unknowns) of ``data`` y (B, *outputs), given ‖Kc − y‖ and λ, both (B,)."""
        # All is in units of the residual's root mean square, which a frame of zeros takes from the noise.
        unit = per_item(np.maximum(misfits / math.sqrt(self._rows), self._noise / 2).astype(np.float32), images)
        per_unit, ridges = divide(1, unit), lambdas * self._operator.norm**2
        image, noise = images * per_unit, self._noise * per_unit

        is_clear = (along_axes(image, self._near) * self._sensitivity > _CLEAR) & (image > 0)
        mask = self._with_rim(is_clear)
        residual = (data * per_item(per_unit, data)).astype(np.float32) - self._operator.forward(image * mask)
        mobility = self._mobility(image * is_clear, mask)
        image, gradient = self._refitted(image * mask, self._operator.adjoint(residual), mobility, ridges)

        scores = gradient * self._inverse
        scatter, outside = self._scatter(scores, ~mask, noise), scores * ~mask
        best = _highest(outside)
        sources = (outside == best) * best * self._inverse
        rest = gradient.copy()
        # A source would hide behind the scatter that its own lobes make.
        if len(likely := np.flatnonzero(best > _LIKELY * scatter)):
            rest[likely] -= self._normal(sources[likely], ridges[likely])
        if len(sure := np.flatnonzero(best > _STANDS_OUT * scatter)):
            around = self._with_rim(sources[sure] > 0)
            mask[sure] |= around
            mobility = np.maximum(mobility[sure], self._mobility(sources[sure], around))
            image[sure], rest[sure] = self._refitted(image[sure] + sources[sure], rest[sure], mobility, ridges[sure])
            gradient[sure] = rest[sure]
        scatter[likely] = self._scatter(rest[likely] * self._inverse, ~mask[likely], noise[likely])

        # Any tracer has ghosts in the images of all.
        all_tracers = tuple(range(1, image.ndim - len(self.widths)))
        nearness = along_axes(images.sum(axis=all_tracers, keepdims=True) * per_unit, self._far)
        nearness *= divide(1, _highest(nearness))
        variances = scatter**2 + _GHOST_VARIANCE * (scatter**2 - noise**2) * nearness**2
        errors = np.sqrt(variances) * self._inverse * unit
        return SourceMaps(mask, image * unit, gradient * self._inverse**2 * unit, errors)
