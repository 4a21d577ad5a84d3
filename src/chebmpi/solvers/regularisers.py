"""Regularisers, as their proximal maps."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide, per_item

_DUAL_STEPS = 10


def gradient(batch: Array) -> Array:
    """Forward differences (axes, B, ...) of a batch of images, zero at the far edge."""
    return np.stack([np.diff(batch, axis=axis, append=batch.take([-1], axis)) for axis in range(1, batch.ndim)])


def gradient_adjoint(field: Array) -> Array:
    """The adjoint of `gradient`, for fields that are zero at the far edge."""
    return -np.sum([np.diff(part, axis=axis, prepend=part.dtype.type(0)) for axis, part in enumerate(field, 1)], axis=0)


@dataclass
class Regulariser:
    """g(c) = ``ridge``·‖c‖²/2, plus w‖c‖₁ for the kind l1 or w Σ|∇c| for tv, with c ≥ 0 if ``non_negative``.

    ``ridge``, w as ``weight``, and the weight ``floor`` of one more term Σc are given for each item of the batch, (B,).
    One instance serves one run, since tv keeps its dual variable.
    """

    ridge: Array
    non_negative: bool
    kind: str = "tikhonov"
    weight: Array | None = None
    floor: Array | None = None
    _dual: Array | None = None

    def prox(self, batch: Array, step: Array | float) -> Array:
        """argmin_c ‖c − batch‖²/2 + step·g(c)."""
        if self.floor is not None:
            batch = batch - per_item((self.floor * step).astype(np.float32), batch)
        if self.weight is not None:
            amount = per_item((self.weight * step).astype(np.float32), batch)
            batch = self._denoise(batch, amount) if self.kind == "tv" else batch - np.clip(batch, -amount, amount)
        # The other terms are homogeneous, so the ridge only scales their result.
        return self._project(batch * per_item((1 / (1 + step * self.ridge)).astype(np.float32), batch))

    def _project(self, batch: Array) -> Array:
        return np.maximum(batch, 0, out=batch) if self.non_negative else batch

    def _denoise(self, batch: Array, amount: Array) -> Array:
        """Projected gradient steps on the dual (Chambolle). Few suffice, as each call goes on from the last."""
        dual = np.zeros((batch.ndim - 1, *batch.shape), np.float32) if self._dual is None else self._dual
        rate = divide(1 / (2.05 * (batch.ndim - 1)), amount).astype(np.float32)
        for _ in range(_DUAL_STEPS):
            dual = dual + rate * gradient(self._project(batch - amount * gradient_adjoint(dual)))
            dual /= np.maximum(np.sqrt((dual**2).sum(axis=0)), 1)
        self._dual = dual
        return self._project(batch - amount * gradient_adjoint(dual))
