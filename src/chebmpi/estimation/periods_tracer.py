"""The tracer from one image of all periods, together with the gain of the receive chain.

A kernel of larger cores is nearly that of smaller ones, sharpened. So large cores with a blurred image always fit, and
the receive chain can be found with them before the tracer is known. Cores that are too small cannot fit with c ≥ 0. The
estimate lies where the misfit starts to rise, which is the least of

    score = log(misfit) + `_PER_AREA` · log(area) + `_PER_ANISOTROPY` · K,    area = (Σc)² / Σc²

The numbers were chosen on `family` of ``tests/support/sequences.py``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.runtime import report
from chebmpi.data.tracer import Tracer
from chebmpi.estimation.gain import log_gain_step
from chebmpi.estimation.periods_trial import TrialData
from chebmpi.estimation.tracer import Estimate, likely_range, limit_notes
from chebmpi.forward_models.periods_fit import PeriodsFit
from chebmpi.operators.signal_model import as_complex
from chebmpi.settings import KernelSettings, ParticleSettings
from chebmpi.signal.chain import Measurement, Setup

#: The tracer of self-calibration and the checks, until the scan has shown its own. Smaller cores would not fit a scan
#: of larger ones, and larger cores need a finer lattice. Its anisotropy lies between none and that of usual fluids.
SHARP_TRACER = {"core_diameter_nm": 26.0, "anisotropy": 1000.0, "size_spread": 0.12}
#: In nm, falling, so that each fit starts from a smoother image; and in J/m³. Finer steps take longer.
_DIAMETERS = 30.5 / 1.075 ** np.arange(12)
_ANISOTROPIES = np.arange(0.0, 5001, 1000)
#: Higher powers choose smaller cores. Thin tubes gain 0.02 from 0.5 to 0.8, and smooth blobs lose as much.
_PER_AREA = 0.75
#: Per J/m³. A line hardly shows the anisotropy, and too much harms more than too little.
_PER_ANISOTROPY = 5e-5
#: The trial fits are not converged, so misfits below this say little.
_LEAST_MISFIT = 0.015
#: This share of the noise's energy does not count as misfit. With none, noisy scans get cores that are too small, and
#: with all, a wrong guess of the noise would decide.
_NOISE_DISCOUNT = 0.9
#: The estimate is the mean under exp(−this · score). Less would pull it towards the flat side, of large cores.
_CONFIDENCE = 40.0
#: Scores that differ by less set the stated range. A search ends once its score has risen by the second number.
_CLEARLY, _PAST_THE_BEST = 0.05, 0.12
#: Alternations of image and gain from no image and from that of a neighbouring tracer, and the steps of each.
_FIRST_ROUNDS, _FURTHER_ROUNDS, _STEPS = 7, 3, 25
#: About as many as a search takes on its way to the best tracer.
_GAIN_FITS = 6


@dataclass(frozen=True, eq=False)
class _Fit:
    """An ``image`` (1, *unknowns) with the ``log_gain`` (channels, bins) that suits it, and their ``score``."""

    image: Array | None
    log_gain: Array
    score: float = math.inf


def _fitted(data: TrialData, model: PeriodsFit, anisotropy: float, basis: Array | None, start: _Fit) -> _Fit:
    """Alternate between image and gain under ``model``, from ``start``, and score the result.

    The logarithm of the gain is a sum of the columns of ``basis`` (bins, terms). With None it stays as it is.
    """
    image, log_gain, measured = start.image, start.log_gain, as_complex(data.values)[0]
    operator = data.operator(model)
    for _ in range(_FIRST_ROUNDS if image is None else _FURTHER_ROUNDS):
        corrected = measured * np.exp(-log_gain)
        image = data.image(operator, model, corrected, _STEPS, image)
        predicted = as_complex(operator.forward(image))[0]
        log_gain = log_gain if basis is None else log_gain + log_gain_step(corrected, predicted, basis)
    assert image is not None
    residual = float(np.linalg.norm(measured - np.exp(log_gain) * predicted))
    misfit = math.sqrt(residual**2 - _NOISE_DISCOUNT * min(data.noise, residual) ** 2 + _LEAST_MISFIT**2)
    values = image.astype(float)
    area = max(float(divide(values.sum() ** 2, (values**2).sum())), 1)
    # The overall scale is the image's business.
    scale = float((np.abs(measured) ** 2 * log_gain).sum())
    score = math.log(misfit) + _PER_AREA * math.log(area) + _PER_ANISOTROPY * anisotropy
    return _Fit(image * math.exp(scale), log_gain - scale, score)


def refined_gain(model: PeriodsFit, measurement: Measurement, basis: Array) -> Array:
    """Estimate the gain (channels, bins) that ``measurement`` still lacks under the tracer of ``model``.

    Self-calibration stops short of it, since there a floor of false tracer can stand in for part of the gain.
    """
    data, fit = TrialData.of(model, measurement), _Fit(None, np.zeros(measurement.noise.shape))
    for _ in range(_GAIN_FITS):
        fit = _fitted(data, model, 0, basis, fit)
    return np.exp(fit.log_gain)


def _search(fit: Callable[[int, int, _Fit], _Fit], blank: _Fit) -> dict[tuple[int, int], _Fit]:
    """Search the tracers, and return the fits by their indices into the diameters and the anisotropies.

    For each anisotropy the cores shrink until the score rises, starting just above the best size of the one before. The
    anisotropy grows as long as that helps.
    """
    fits: dict[tuple[int, int], _Fit] = {}
    first, start, best_so_far = 0, blank, math.inf
    for column in range(len(_ANISOTROPIES)):
        scores = {}
        for row in range(first, len(_DIAMETERS)):
            report("Trying tracers", len(fits), len(_DIAMETERS) * len(_ANISOTROPIES))
            start = fits[row, column] = fit(row, column, start)
            scores[row] = start.score
            if start.score > min(scores.values()) + _PAST_THE_BEST and row > first + 1:
                break
        best = min(scores, key=scores.__getitem__)
        if scores[best] > best_so_far - _CLEARLY / 2:
            break
        best_so_far, start, first = scores[best], fits[max(best - 2, first), column], max(best - 1, 0)
    return fits


def estimate_from_periods(
    setup: Setup,
    measurement: Measurement,
    particles: ParticleSettings,
    cross_talk: tuple[float, ...],
    basis: Array | None,
) -> Estimate:
    """Estimate core diameter and anisotropy from the self-calibrated ``measurement`` of all periods.

    The tracer is taken to be a fluid of a usual size spread. ``basis`` (bins, terms) spans the logarithm of the gain
    that the receive chain may still lack, and is None if it lacks none.
    """

    def model(row: int, column: int) -> PeriodsFit:
        values = {"core_diameter_nm": _DIAMETERS[row], "anisotropy": _ANISOTROPIES[column]}
        return PeriodsFit(setup, particles.replace(**(SHARP_TRACER | values)), KernelSettings())

    data = TrialData.of(model(2, 0), measurement)
    blank = _Fit(None, np.zeros(measurement.noise.shape))
    fits = _search(
        lambda row, column, start: _fitted(data, model(row, column), _ANISOTROPIES[column], basis, start), blank
    )
    (rows, columns), scores = np.transpose(list(fits)), np.array([fit.score for fit in fits.values()])
    weights = np.exp(-_CONFIDENCE * (scores - scores.min()))
    weights /= weights.sum()
    diameter = round(float(np.exp(weights @ np.log(_DIAMETERS[rows]))), 1)
    anisotropy = round(float(weights @ _ANISOTROPIES[columns]), -2)

    likelihood, is_likely = np.zeros((len(_DIAMETERS), len(_ANISOTROPIES))), scores <= scores.min() + _CLEARLY
    likelihood[rows, columns] = weights
    tracer = Tracer(
        diameter,
        anisotropy,
        SHARP_TRACER["size_spread"],
        cross_talk,
        "estimated from the scan",
        diameter_range=likely_range(_DIAMETERS[::-1], len(_DIAMETERS) - 1 - rows[is_likely], diameter),
        anisotropy_range=likely_range(_ANISOTROPIES, columns[is_likely], anisotropy),
        diameters=tuple(_DIAMETERS[::-1].round(2).tolist()),
        anisotropies=tuple(_ANISOTROPIES.tolist()),
        likelihood=tuple(map(tuple, likelihood[::-1].round(4).tolist())),
    )
    gain = None if basis is None else np.exp(np.tensordot(weights, [fit.log_gain for fit in fits.values()], 1))
    is_at_limit = rows[scores.argmin()] in (0, len(_DIAMETERS) - 1)
    return Estimate(tracer, notes=limit_notes(tracer) if is_at_limit else (), gain=gain)
