"""Regularisers, as their proximal maps."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, clip_negative, divide
from chebmpi.solvers.floor import is_renewed_after

_DUAL_STEPS = 10


def gradient(batch: Array) -> Array:
    """Return the forward differences (axes, B, ...) of a batch of images. They are zero at the far edge."""
    return np.stack([np.diff(batch, axis=axis, append=batch.take([-1], axis)) for axis in range(1, batch.ndim)])


def gradient_adjoint(field: Array) -> Array:
    """Apply the adjoint of `gradient`, which is minus the divergence, to a field that is zero at the far edge."""
    return -np.sum([np.diff(part, axis=axis, prepend=part.dtype.type(0)) for axis, part in enumerate(field, 1)], axis=0)


@dataclass
class Regulariser:
    """The term g(c) that a solver adds to ‖Kc − y‖²/2, with the constraint c ≥ 0 if ``non_negative``.

        g(c) = ridge·‖c‖²/2 + weight·R(c) + floor·Σ w·c

    R is ‖c‖₁ for the ``kind`` "l1" and Σ|∇c| for "tv"; "tikhonov" has none. w is 1, or ``floor_cost`` of a recent
    iterate. ``ridge``, ``weight`` and ``floor`` are (B,), one for each image of the batch.

    An image has ``axes`` axes. If images ``have_tracers`` on the first, no gradient is taken along it. ``scales``
    weights the sums where a layout has split voxels. One instance serves one run, since it keeps tv's dual variable.
    """

    ridge: Array
    non_negative: bool
    axes: int
    kind: str = "tikhonov"
    weight: Array | None = None
    floor: Array | None = None
    floor_cost: Callable[[Array], Array] | None = None
    scales: Array | float = 1.0
    have_tracers: bool = False
    _dual: Array | None = None

    def proximal_map(self, step: Array | float) -> Callable[[Array], Array]:
        """Return the map from a batch to argmin_c ‖c − batch‖²/2 + step·g(c)."""
        shape = (-1, *[1] * self.axes)
        shrink = (1 / (1 + step * self.ridge)).astype(np.float32).reshape(shape)
        floor_step, amount = (
            None if weight is None else (weight * step).astype(np.float32).reshape(shape)
            for weight in (self.floor, self.weight)
        )
        amount = None if amount is None else amount * self.scales
        floor = None if floor_step is None or self.floor_cost else floor_step * self.scales
        calls = itertools.count(1)

        def prox(batch: Array) -> Array:
            nonlocal floor
            result = batch.copy() if floor is None else batch - floor
            if amount is not None:
                result = (
                    self._denoise(result, amount) if self.kind == "tv" else result - np.clip(result, -amount, amount)
                )
            # The other terms are homogeneous, so the ridge only scales their result.
            result *= shrink
            result = self._project(result)
            if self.floor_cost and is_renewed_after(next(calls)):
                floor = floor_step * self.floor_cost(result)
            return result

        return prox

    def _project(self, batch: Array) -> Array:
        return clip_negative(batch) if self.non_negative else batch

    def _denoise(self, batch: Array, amount: Array) -> Array:
        """Approximate the proximal map of ``amount``·Σ|∇c| by projected gradient steps on the dual (Chambolle).

        A few steps suffice, since each call goes on from the last.
        """
        shape = batch.shape
        if self.have_tracers:
            batch, amount = batch.reshape(-1, *shape[2:]), np.repeat(amount[:, 0], shape[1], axis=0)
        dual = np.zeros((batch.ndim - 1, *batch.shape), np.float32) if self._dual is None else self._dual
        rate = divide(1 / (2.05 * (batch.ndim - 1)), amount).astype(np.float32)
        for _ in range(_DUAL_STEPS):
            dual = dual + rate * gradient(self._project(batch - amount * gradient_adjoint(dual)))
            dual /= np.maximum(np.sqrt((dual**2).sum(axis=0)), 1)
        self._dual = dual
        return self._project(batch - amount * gradient_adjoint(dual)).reshape(shape)
