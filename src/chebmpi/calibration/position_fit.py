"""Fitting the system function to a sample at a few positions, some of them mislabelled and all a little off."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chebmpi.calibration.regression import Mixtures, Prior, Rows, fit_rows, learned_prior, times
from chebmpi.common.arrays import Array, divide
from chebmpi.common.runtime import report
from chebmpi.operators.patterns import PatternBank

#: A position is suspect if it surprises the fit this many times as much as the median position does.
_SURPRISE = 2.5
#: It is wrong if the others miss it by more than the first share of its signal, while another position or amount
#: leaves less than the second share of that miss. A true position that is only hard to predict is no better elsewhere.
_MISSED, _ELSEWHERE = 0.2, 0.55
#: It is also wrong if no position and amount explain more of it than this.
_FOREIGN = 0.3
#: Positions that are tried along each axis, by number of axes. The time goes with their power.
_TRIED = {1: 101, 2: 37, 3: 17}
#: If more than this share of the positions seem wrong, the fault is not with single ones.
_MOST_WRONG = 0.2
#: In drive amplitudes: how far a hand is expected to miss, the longest step, and that of the difference quotient.
_HAND, _LONGEST_STEP, _NUDGE = 0.04, 0.06, 1e-3
_MOST_STEPS = 8
#: Steps go on while they promise to explain this share of the residuals.
_PROMISE = 0.05
#: Moved positions are kept if they leave less than this share of the error. Moving a robot's positions gains less, or
#: moves none by the second number of drive amplitudes.
_GAIN, _NOTICEABLE = 0.85, 0.015
#: Nobody sets more positions than this by hand.
_MOST_BY_HAND = 100


def view_positions(axes: int) -> Array:
    """Positions (96, ``axes``) all over the field of view, in drive units."""
    return np.random.default_rng(0).uniform(-1, 1, (96, axes))


@dataclass(frozen=True, eq=False)
class PositionFit:
    """The ``rows`` of ``bank`` that have ``values`` (rows, positions) with ``noise`` (rows,), at ``positions``.

    ``positions`` (positions, axes) and the sample's ``size`` are in drive units. ``importance`` (rows,) weighs the
    rows in the `error`, and ``indices`` tell which of the calibration's positions these are.
    """

    bank: PatternBank
    rows: Array
    values: Array
    noise: Array
    importance: Array
    positions: Array
    size: Array
    indices: Array

    def _features(self, positions: Array) -> Array:
        return self.bank.features(positions, self.size, self.rows).astype(float)

    @cached_property
    def _rows(self) -> Rows:
        return Rows(self._features(self.positions), self.values, self.noise)

    @cached_property
    def prior(self) -> Prior:
        """What these rows have in common."""
        return learned_prior(self._rows, self.bank.kinds)

    @cached_property
    def mixtures(self) -> Mixtures:
        """The fit of each row."""
        return fit_rows(self._rows, self.bank.kinds, self.prior)

    def share(self, variances: Array) -> float:
        """The RMS of errors with these ``variances`` (rows,), as a share of the signal."""
        signal = np.mean(np.abs(self.values) ** 2, axis=1)
        return float(np.sqrt(divide(self.importance**2 @ variances, self.importance**2 @ signal)))

    @property
    def error(self) -> float:
        """By how much the other positions miss one that is left out."""
        return self.share(np.mean(np.abs(self.mixtures.left_out) ** 2, axis=1))

    @property
    def error_in_view(self) -> float:
        """What the fit expects to miss over the whole field of view, where there may be no positions."""
        return self.share(self.mixtures.predicted_variance(self._features(view_positions(self.positions.shape[1]))))

    def _without(self, positions: Array) -> "PositionFit":
        kept = ~np.isin(np.arange(len(self.positions)), positions)
        return replace(self, values=self.values[:, kept], positions=self.positions[kept], indices=self.indices[kept])

    def _predicted(self, positions: Array) -> Array:
        """(rows, positions), weighted by the importance."""
        return (
            times(self.bank.features(positions, self.size, self.rows), self.mixtures.weights) * self.importance[:, None]
        )

    def _wrong_positions(self, most: int) -> Array:
        """Wrong positions spoil the prediction of each other, so all suspects are judged by the remaining ones."""
        surprise = (self.importance**2 * np.mean(np.abs(self.values) ** 2, axis=1)) @ self.mixtures.surprise
        suspects = np.argsort(-surprise)[: min(np.count_nonzero(surprise > _SURPRISE * np.median(surprise)), most)]
        if not len(suspects):
            return suspects
        others, axes = self._without(suspects), self.positions.shape[1]
        seen, stated = self.values[:, suspects] * self.importance[:, None], others._predicted(self.positions[suspects])
        ticks = np.linspace(-1.1, 1.1, _TRIED[axes])
        anywhere = np.hstack([stated, others._predicted(np.array(list(itertools.product(ticks, repeat=axes))))])
        explained = divide((seen.conj().T @ anywhere).real, np.linalg.norm(anywhere, axis=0)).max(axis=1).clip(0)
        sizes, missed = np.linalg.norm(seen, axis=0), np.linalg.norm(seen - stated, axis=0)
        is_better_elsewhere = sizes**2 - explained**2 < (_ELSEWHERE * missed) ** 2
        return suspects[(missed > _MISSED * sizes) & (is_better_elsewhere | (explained**2 < _FOREIGN * sizes**2))]

    def checked(self) -> tuple["PositionFit", "PositionFit"]:
        """The fit without the positions that are wrong, and the same `_refined`."""
        fit, fewest = self, len(self.positions) - int(_MOST_WRONG * len(self.positions))
        while True:
            refined = fit._refined()
            if not len(wrong := refined._wrong_positions(len(fit.positions) - fewest)):
                return fit, refined
            fit = fit._without(wrong)

    def _step(self, stated: Array) -> tuple[Array, float]:
        """A Gauss-Newton step (positions, axes) with the weights projected out, and the share it should explain."""
        fit, features, axes = self.mixtures, self._rows.features, self.positions.shape[1]
        nudged = (self._features(self.positions + _NUDGE * axis) for axis in np.eye(axes))
        slopes = np.stack([times(item - features, fit.weights) / _NUDGE for item in nudged], axis=-1)
        variance = fit.variance[:, None, None]
        unexplained = (np.eye(len(stated)) - features @ fit.covariance @ features.mT / variance) / variance
        curvature = np.einsum("ria,rij,rjb->iajb", slopes.conj(), unexplained, slopes).real.reshape(stated.size, -1)
        pull = (slopes.conj() * fit.residuals[..., None] / variance).real.sum(axis=0).ravel()
        total = (fit.residuals.conj() * self.values / variance[..., 0]).real.sum()
        # All rows share the patterns' shortcomings, so against the stated positions they count as only a few.
        stiffness = len(self.rows) / 20 / _HAND**2
        pull -= stiffness * (self.positions - stated).ravel()
        step = np.linalg.solve(curvature + stiffness * np.eye(stated.size), pull)
        return np.clip(step, -_LONGEST_STEP, _LONGEST_STEP).reshape(stated.shape), float(divide(step @ pull, total))

    def _refined(self) -> "PositionFit":
        """With the positions where the signals show the sample to have been, if that is clearly better."""
        fit = self
        for count in range(_MOST_STEPS if len(self.positions) <= _MOST_BY_HAND else 0):
            report("Refining the positions", count, _MOST_STEPS)
            step, promise = fit._step(self.positions)
            if promise < _PROMISE:
                break
            fit = replace(fit, positions=fit.positions + step)
        has_moved = np.abs(fit.positions - self.positions).max() > _NOTICEABLE
        return fit if has_moved and fit.error < _GAIN * self.error else self
