"""The tracer from the scan itself, together with the crosstalk of the receive chain.

The residual alone cannot choose: a sharper kernel with a blurred image always fits. But a kernel that is too broad
cannot fit with c ≥ 0, and one that is too sharp needs a halo. So each tracer of a lattice is fitted, and has the

    score = log(residual) + `_PER_FILLED` · log(filled voxels)

The estimate is the mean under exp(−`_CONFIDENCE` · score). The errors in the comments are those of images, averaged
over the simulated scans of ``tests/support/family.py``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.tracer import Tracer
from chebmpi.estimation.trial_fits import Coefficients, TrialFits, trial_fits
from chebmpi.operators.bank import TracerBank
from chebmpi.settings import ParticleSettings, Settings
from chebmpi.signal.chain import Measurement, ReceiveChain, Setup
from chebmpi.signal.cross_talk import as_setting
from chebmpi.signal.spectrum import Spectrum

_DEFAULT = ParticleSettings()
#: The diameters that are tried, by number of driven axes, in steps to either side of the default.
_DIAMETERS = {
    2: _DEFAULT.core_diameter_nm * 1.05 ** np.arange(-7, 8),
    3: _DEFAULT.core_diameter_nm * 1.07 ** np.arange(-4, 5),
}
#: Tracer near the edge or beyond it is sensitive to the anisotropy. In a plane, steps twice as wide would save 40 % of
#: the time, and add 0.014 to the error of relaxing tracers.
_ANISOTROPIES = {2: np.arange(500.0, 5501, 500), 3: np.array([700.0, 2000, 3400, 5000])}
#: A scan of an unknown object hardly shows the size spread, so a usual one is tried. Without it errors rise by 0.03.
_USUAL_SPREAD = 0.13
#: Higher powers choose smaller cores, and lower ones larger cores. From 0.5 to 1 the error moves by under 0.01.
_PER_FILLED = 0.7
#: Taking only the best tracer would add 0.004 to the error, and half this value would add 0.03 to that of an amount.
_CONFIDENCE = 20.0
#: Scores that differ by less cannot be told apart. This sets the stated ranges, and keeps the usual spread unless one
#: size is clearly better. Taking whichever scores better adds up to 0.015 to the error.
_CLEARLY = 0.15
#: The score of a small object is rough, since it lies between the voxels of the trial fits. It may be off by this
#: over the voxels that are filled. With none, scans of the default tracer lose 0.1 in a plane, and others gain nothing.
_ROUGH_VOXELS = 20
#: An object between the voxels of the trial fits needs a sharper kernel than its own. On the coarse grid of a volume
#: the cores therefore seem this much too large, on average.
_GRID_BIAS = {2: 1.0, 3: 1.05}
#: Beyond this share of the signal, the score follows the noise more than the tracer.
_MOST_NOISE = 0.12
#: Less crosstalk changes no image, and would be reported for scanners that have none.
_LEAST_CROSS_TALK = 0.012


@dataclass(frozen=True, eq=False)
class Estimate:
    """The ``tracer``, and the share of the signal that it leaves ``unexplained``: None if the scan could not tell.

    ``gain`` (channels, bins) is a factor that the receive chain lacks under this tracer, if one was sought.
    """

    tracer: Tracer
    unexplained: float | None = None
    notes: Notices = ()
    gain: Array | None = None


def assumed(particles: ParticleSettings, settings: Settings, reason: str) -> Tracer:
    """Describe ``particles`` as the assumed tracer of a scan that cannot show its own, for this ``reason``."""
    return Tracer.of(settings, f"assumed, since {reason}", particles)


@dataclass(frozen=True, eq=False)
class _Map:
    """The ``fits`` of all pairs of ``diameters`` and ``anisotropies`` at one size ``spread``."""

    diameters: Array
    anisotropies: Array
    spread: float
    fits: TrialFits

    @classmethod
    def of(cls, data: Coefficients, spread: float) -> "_Map":
        """Fit ``data`` under every diameter and anisotropy of the lattice, at this size ``spread``."""
        diameters, anisotropies = _DIAMETERS[data.bank.axes], _ANISOTROPIES[data.bank.axes]
        tracers = np.array([(diameter, anisotropy, spread) for diameter in diameters for anisotropy in anisotropies])
        return cls(diameters, anisotropies, spread, trial_fits(data, tracers))

    @cached_property
    def scores(self) -> Array:
        """The score of each tracer, as (diameters, anisotropies). Lower is better."""
        scores = np.log(self.fits.residuals) + _PER_FILLED * np.log(np.maximum(self.fits.filled, 1))
        return scores.reshape(len(self.diameters), -1)

    @cached_property
    def likelihood(self) -> Array:
        """The weight of each tracer, as (diameters, anisotropies). The weights sum to one."""
        weights = np.exp(-_CONFIDENCE * (self.scores - self.scores.min()))
        return weights / weights.sum()

    @property
    def best(self) -> tuple[int, int]:
        """The indices of the best diameter and anisotropy."""
        return divmod(int(self.scores.argmin()), len(self.anisotropies))

    def mean(self, grid_bias: float) -> tuple[float, float, float]:
        """Return the weighted geometric mean diameter in nm, the mean anisotropy in J/m³, and the size spread."""
        diameter = np.exp(self.likelihood.sum(axis=1) @ np.log(self.diameters)) / grid_bias
        anisotropy = self.likelihood.sum(axis=0) @ self.anisotropies
        return round(float(diameter), 1), round(float(anisotropy), -2), self.spread

    def tracer(self, values: tuple[float, float, float], cross_talk: tuple[float, ...], remark: str) -> Tracer:
        """Build the tracer of these ``values``, with the ranges and the likelihood of this map."""
        rows, columns = np.nonzero(self.scores <= self.scores.min() + _CLEARLY)
        return Tracer(
            *values,
            cross_talk,
            remark,
            diameter_range=likely_range(self.diameters, rows, values[0]),
            anisotropy_range=likely_range(self.anisotropies, columns, values[1]),
            diameters=tuple(self.diameters.round(2).tolist()),
            anisotropies=tuple(self.anisotropies.tolist()),
            likelihood=tuple(map(tuple, self.likelihood.round(4).tolist())),
        )


def likely_range(steps: Array, likely: Array, value: float) -> tuple[float, float]:
    """Return the range that holds ``value`` and the ``steps`` at the indices ``likely``, plus half a step."""
    all_indices = np.arange(len(steps))
    indices = np.append(likely, np.interp(value, steps, all_indices))
    low, high = np.interp([indices.min() - 0.5, indices.max() + 0.5], all_indices, steps).round(1).tolist()
    return min(low, value), max(high, value)


def _suits_default(single: _Map, spread: _Map, axes: int) -> bool:
    """Tell whether the best tracer is next to the default one, and better by no more than chance."""
    best = min(single, spread, key=lambda item: item.scores.min())
    row, column = len(single.diameters) // 2, list(single.anisotropies).index(_DEFAULT.anisotropy)
    score = single.scores[row, column]
    if axes == 3:  # Its grid bias lets the default look like the next larger cores, or like a spread of them.
        score = min(item.scores[row : row + 2, column].min() for item in (single, spread))
    filled = max(single.fits.filled.reshape(single.scores.shape)[row, column], 1)
    is_next = np.abs(np.subtract(best.best, (row, column))).max() <= 1
    return bool(is_next and score < best.scores.min() + max(_CLEARLY, _ROUGH_VOXELS / filled))


def limit_notes(tracer: Tracer) -> Notices:
    """Warn that the best diameter is the first or the last that was tried."""
    message = (
        f"The estimated core diameter, {tracer.core_diameter_nm:.0f} nm, lies at the end of the range that is "
        "searched, so the image's sharpness and amount are uncertain. Calibrate with a scan of a small sample of "
        "this tracer (fit-particles)."
    )
    return (Notice("tracer-at-limit", "warning", message),)


def is_gain_free(chain: ReceiveChain) -> bool:
    """Tell whether self-calibration found the gain of every channel, so that another tracer may change it."""
    return len(chain.findings) == len(chain.channels) and all(item.status != "weak" for item in chain.findings)


def estimate_tracer(bank: TracerBank, strong: Spectrum, chain: ReceiveChain, settings: Settings) -> Estimate:
    """Estimate core diameter, anisotropy and crosstalk from the spectrum ``strong`` through ``chain``.

    The gain and the crosstalk are free only if self-calibration found the gain. A noisy scan gets the assumed tracer.
    """
    is_free = is_gain_free(chain)
    data = Coefficients.of(bank, Setup.of(strong), Measurement.of_mean(strong, chain))
    data = data.restricted(gain=is_free, cross_talk=is_free and not any(settings.cross_talk))
    if data.noise > _MOST_NOISE:
        return Estimate(assumed(settings, settings, "the scan is too noisy to tell"))

    spread, single = _Map.of(data, _USUAL_SPREAD), _Map.of(data, 0.0)
    lead_of_single = spread.scores.min() - single.scores.min()
    if _suits_default(single, spread, bank.axes):
        chosen, remark = single, "the default values, since the scan shows no clear difference from them"
        values = (_DEFAULT.core_diameter_nm, _DEFAULT.anisotropy, _DEFAULT.size_spread)
    else:
        chosen, remark = single if lead_of_single > _CLEARLY else spread, "estimated from the scan"
        values = chosen.mean(_GRID_BIAS[bank.axes])

    weights = chosen.likelihood.ravel()
    leaks = np.tensordot(weights @ chosen.fits.terms, data.leaks, 1)
    leaks[np.abs(leaks) < _LEAST_CROSS_TALK] = 0
    cross_talk = as_setting(leaks, strong.geometry.channel_axes) if leaks.any() else settings.cross_talk
    tracer = chosen.tracer(values, cross_talk, remark)
    misfit = float(weights @ chosen.fits.residuals)
    unexplained = float(np.sqrt(max(misfit**2 - data.noise**2, 0) + data.lag**2))
    is_at_limit = chosen.best[0] in (0, len(chosen.diameters) - 1)
    return Estimate(tracer, unexplained, limit_notes(tracer) if is_at_limit else ())
