"""The tracer from the scan itself, together with the gain and the cross-talk of the receive chain.

The residual alone cannot choose: a sharper kernel with a blurred image always fits. But a kernel that is too broad
cannot fit with c ≥ 0, and one that is too sharp needs a halo. So each tracer is scored by its residual and by how
few voxels its image fills, and the estimate is the mean under exp(−`_CONFIDENCE`·score).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.tracer import Tracer
from chebmpi.estimation.trial_fits import Coefficients, TrialFits, trial_fits
from chebmpi.operators.bank import TracerBank
from chebmpi.settings import ParticleSettings, Settings
from chebmpi.signal.chain import Measurement, ReceiveChain, Setup
from chebmpi.signal.cross_talk import as_setting
from chebmpi.signal.spectrum import Spectrum

_DEFAULT = ParticleSettings()
#: The diameters that are tried, by number of driven axes, as steps from the default.
_DIAMETERS = {2: 1.05 ** np.arange(-7, 8), 3: 1.07 ** np.arange(-4, 5)}
#: A scan of an unknown object hardly shows the size spread, so a usual one is taken unless none fits clearly better.
_USUAL_SPREAD = 0.13
#: By number of driven axes: the singular values of a volume span more decades.
_LAMBDA = {2: 3e-4, 3: 2e-5}
#: Powers in the score of the number of filled voxels and of the object's width. Higher ones choose smaller cores,
#: which makes smooth objects spotty; lower ones choose larger cores, which blurs sharp objects.
_PER_FILLED, _PER_SIZE = 0.69, 0.22
#: Below this residual the grid and the tables limit a fit, not the tracer.
_LEAST_RESIDUAL = 0.01
#: Weak pulls towards a usual diameter, per squared logarithm, and a usual anisotropy, per squared default.
_USUAL_DIAMETER, _DIAMETER_PULL = 22.6, 0.32
_USUAL_ANISOTROPY, _ANISOTROPY_PULL = 2600.0, 0.01
_CONFIDENCE = 28.0
#: Wide objects pull the score towards small cores, and objects of a few voxels towards large ones. So the diameter is
#: multiplied by this power of the object's width over the second, a share of the field of view.
_PER_WIDTH, _NEUTRAL_WIDTH = 0.046, 0.34
_WIDTH_LIMITS = (0.05, 0.6)
#: Tracers within this of the best score count as likely.
_LIKELY = 0.15
#: One core size is taken if it scores better than a spread by the first, and never if it is worse by the second.
_ONE_SIZE_MARGIN, _SPREAD_MARGIN = 0.14, 0.19
#: The default values stay if their misfit is this near the least, or if the estimate is this near them. The coarse
#: grid of a volume tells the diameter less well.
_DEFAULT_MARGIN, _NEAR_DIAMETER, _NEAR_ANISOTROPY = 0.03, {2: 0.022, 3: 0.06}, 600.0
#: Beyond these shares of the signal, the score follows the noise or the lag more than the tracer.
_MOST_NOISE, _MOST_LAG = 0.12, 0.2
#: Smaller changes of the gain and smaller cross-talk do no harm, and are left alone.
_LEAST_GAIN, _LEAST_CROSS_TALK = 0.02, 0.012
#: A gain that goes as frequency to a power beyond this is no matter of the core size, so the function is wrong.
_WRONG_SLOPE = 0.7


@dataclass(frozen=True, eq=False)
class Estimate:
    """The ``tracer``, the ``chain`` that goes with it, and the share of the signal that the two leave ``unexplained``.

    That share is None if the scan could not tell. ``notes`` are warnings.
    """

    tracer: Tracer
    chain: ReceiveChain
    unexplained: float | None = None
    notes: Notices = ()


def assumed(settings: Settings, reason: str) -> Tracer:
    """The default values, for a scan that cannot tell."""
    return Tracer.of(settings, f"assumed, since {reason}")


@dataclass(frozen=True, eq=False)
class _Map:
    """The ``fits`` of ``tracers`` (n, 3), which are all pairs of diameter and anisotropy at one size spread."""

    tracers: Array
    fits: TrialFits

    @classmethod
    def of(cls, data: Coefficients, spread: float) -> "_Map":
        diameters = _DEFAULT.core_diameter_nm * _DIAMETERS[data.bank.axes]
        tracers = np.array([(size, value, spread) for size in diameters for value in data.bank.anisotropies])
        return cls(tracers, trial_fits(data, tracers, _LAMBDA[data.bank.axes]))

    def misfits(self, least_residual: float = 0.0) -> Array:
        """The logarithm of the residual times powers of how much room the image takes."""
        room = np.maximum(self.fits.filled, 1) ** _PER_FILLED * np.maximum(self.fits.widths, 0.01) ** _PER_SIZE
        return np.log(np.hypot(self.fits.residuals, least_residual) * room)

    @cached_property
    def scores(self) -> Array:
        by_diameter = _DIAMETER_PULL * np.log(self.tracers[:, 0] / _USUAL_DIAMETER) ** 2
        by_anisotropy = _ANISOTROPY_PULL * ((self.tracers[:, 1] - _USUAL_ANISOTROPY) / _DEFAULT.anisotropy) ** 2
        return self.misfits(_LEAST_RESIDUAL) + by_diameter + by_anisotropy

    @cached_property
    def likelihood(self) -> Array:
        weights = np.exp(-_CONFIDENCE * (self.scores - self.scores.min()))
        return weights / weights.sum()

    @property
    def is_default(self) -> Array:
        return (self.tracers[:, 0] == _DEFAULT.core_diameter_nm) & (self.tracers[:, 1] == _DEFAULT.anisotropy)

    @property
    def mean(self) -> tuple[float, float]:
        """The estimate of diameter and anisotropy."""
        width = np.clip(self.likelihood @ self.fits.widths, *_WIDTH_LIMITS)
        diameter = np.exp(self.likelihood @ np.log(self.tracers[:, 0])) * (width / _NEUTRAL_WIDTH) ** _PER_WIDTH
        return round(float(diameter), 1), round(float(self.likelihood @ self.tracers[:, 1]), -2)

    def _range(self, column: int, value: float) -> tuple[float, ...]:
        """Of the likely tracers, each with half a step around it, and of ``value``."""
        steps = np.unique(self.tracers[:, column])
        likely = self.tracers[self.scores <= self.scores.min() + _LIKELY, column]
        places = np.interp([*likely, value], steps, range(len(steps)))
        low, high = np.interp([places.min() - 0.5, places.max() + 0.5], range(len(steps)), steps).round(1).tolist()
        return min(low, value), max(high, value)

    def tracer(self, values: tuple[float, float], cross_talk: tuple[float, ...], remark: str) -> Tracer:
        diameters, anisotropies = (tuple(np.unique(column).round(2).tolist()) for column in self.tracers.T[:2])
        likelihood = tuple(map(tuple, self.likelihood.reshape(len(diameters), -1).round(4).tolist()))
        ranges = self._range(0, values[0]), self._range(1, values[1])
        spread = float(self.tracers[0, 2])
        return Tracer(*values, spread, cross_talk, remark, *ranges, diameters, anisotropies, likelihood)


def _chosen(data: Coefficients) -> tuple[_Map, bool]:
    """The map of the better size spread, and whether the default values suit the scan as well as any."""
    spread, single = _Map.of(data, _USUAL_SPREAD), _Map.of(data, 0.0)
    lead, (diameter, anisotropy) = spread.scores.min() - single.scores.min(), single.mean
    least = min(spread.misfits().min(), single.misfits().min())
    fits_best = single.misfits()[single.is_default][0] < least + _DEFAULT_MARGIN
    is_near = abs(diameter / _DEFAULT.core_diameter_nm - 1) < _NEAR_DIAMETER[data.bank.axes]
    is_near &= abs(anisotropy - _DEFAULT.anisotropy) < _NEAR_ANISOTROPY
    if fits_best or (is_near and lead > -_SPREAD_MARGIN):
        return single, True
    return (single if lead > _ONE_SIZE_MARGIN else spread), False


def _tracer_gain(chain: ReceiveChain, stated: ReceiveChain) -> Array | None:
    """The factor (channels, bins) in ``chain`` that only made up for the default tracer; None if no function holds.

    Self-calibration bends the gain to suit the particles that it is given. The channels' ratio is the chain's own.
    """
    if stated.source is None or not stated.usable.any(axis=1).all():
        return None
    logarithms = np.log(np.where(chain.usable, np.abs(divide(chain.transfer, stated.transfer)), 1))
    if np.abs(np.polyfit(np.log(chain.bins), logarithms.T, 1)[0]).min() > _WRONG_SLOPE:
        return None
    return np.exp(logarithms - logarithms.mean(axis=1, keepdims=True) + logarithms.mean())


def _with_gain(chain: ReceiveChain, stated: ReceiveChain, factor: Array) -> ReceiveChain:
    """``chain`` times ``factor`` (channels, bins), with findings that say so."""
    transfer = chain.transfer * factor
    gains = np.abs(divide(transfer, stated.transfer))
    if np.abs(gains[chain.usable] - 1).max() < _LEAST_GAIN:
        transfer, gains = divide(transfer, gains), np.ones(gains.shape)
    findings = []
    for finding, gain, usable in zip(chain.findings, gains, chain.usable, strict=True):
        ends = (float(gain[usable][0]), float(gain[usable][-1]))
        is_changed = ends != (1, 1) or finding.delay or finding.polarity < 0
        findings.append(replace(finding, gain=ends, status="corrected" if is_changed else "unchanged"))
    return replace(chain, transfer=transfer, findings=tuple(findings))


def estimate_tracer(
    bank: TracerBank, strong: Spectrum, chain: ReceiveChain, stated: ReceiveChain, settings: Settings
) -> Estimate:
    """For the spectrum ``strong`` through ``chain``, which is ``stated`` after self-calibration."""
    is_free = len(chain.findings) == len(chain.channels) and all(item.status != "weak" for item in chain.findings)
    undone = _tracer_gain(chain, stated) if is_free else None
    start = chain if undone is None else replace(chain, transfer=chain.transfer / undone)
    data = Coefficients.of(bank, Setup.of(strong), Measurement.of_mean(strong, start), undone is not None)
    data = data.restricted(gain=is_free, cross_talk=is_free and not any(settings.cross_talk))
    if data.noise > _MOST_NOISE:
        return Estimate(assumed(settings, "the scan is too noisy to tell"), chain)
    if data.lag > _MOST_LAG:
        return Estimate(assumed(settings, "the signal is not that of a tracer near equilibrium"), chain)

    chosen, is_default = _chosen(data)
    weights = chosen.is_default * 1.0 if is_default else chosen.likelihood
    terms = weights @ chosen.fits.terms
    leaks = np.tensordot(terms, data.leaks, 1)
    leaks[np.abs(leaks) < _LEAST_CROSS_TALK] = 0
    cross_talk = as_setting(leaks, strong.geometry.channel_axes) if leaks.any() else settings.cross_talk
    remark = "the default values, which suit the scan" if is_default else "estimated from the scan"
    values = (_DEFAULT.core_diameter_nm, _DEFAULT.anisotropy) if is_default else chosen.mean
    tracer = chosen.tracer(values, cross_talk, remark)
    if is_free and not is_default:
        chain = _with_gain(start, stated, np.exp(np.tensordot(terms, data.gains, 1)))
    misfit = float(weights @ chosen.fits.residuals)
    unexplained = float(np.sqrt(max(misfit**2 - data.noise**2, 0) + data.lag**2))
    notes: Notices = ()
    if not tracer.diameters[0] * 1.02 < tracer.core_diameter_nm < tracer.diameters[-1] / 1.02:
        notes = (
            Notice(
                "tracer-at-limit",
                "warning",
                f"The cores seem to be {tracer.core_diameter_nm:.0f} nm or beyond, where the estimate ends, so "
                "sharpness and amount are in doubt. Scan a point sample of this tracer, and use fit-particles.",
            ),
        )
    return Estimate(tracer, chain, unexplained, notes)
