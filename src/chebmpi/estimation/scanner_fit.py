"""The scanner's true fields: the fit of `estimation.sample_fit`, with all field errors as unknowns."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.threads import in_parallel
from chebmpi.estimation.drive_phases import estimate_drive_error
from chebmpi.estimation.sample_fit import PHASE_DEGREE, START_SCALES, Refinement, Sample, SampleModel, movable, refined
from chebmpi.estimation.unknowns import FreeParameter, Unknowns, scanner_parameters, tracer_parameters
from chebmpi.forward_models.weighted_fit import MODEL_ERROR
from chebmpi.physics.orders import lowest_orders
from chebmpi.settings import ParticleSettings, ScannerFlaws
from chebmpi.settings.scanner import Uncertainty

#: A flaw is kept if it is this many times its uncertainty. Less would write a tracer's quirks into the profile.
_SUPPORTED = 2.5
#: The model's error is taken to act like this many independent ones at each position, however many bins there are.
_ERRORS_PER_POSITION = 2


@dataclass(frozen=True, eq=False)
class FoundScanner:
    """The field errors (``flaws``) of a scanner, their standard ``uncertainty``, and the ``particles`` of the fit.

    The errors are relative to the sample's drive times ``signs`` (x, y, z). ``unexplained`` is the part of the relative
    ``residual`` that exceeds the noise.
    """

    flaws: ScannerFlaws
    signs: Array
    uncertainty: Uncertainty
    particles: ParticleSettings
    residual: float
    unexplained: float


def first_phases(sample: Sample) -> Array:
    """Return the shifts (x, y, z) of the drive phases, in radians, that make the sample's bins real up to sign."""
    sequence = sample.geometry.sequence
    orders = lowest_orders(sequence, sample.bins)
    error = estimate_drive_error(sample.real_parts(), sample.noise, sample.bins, orders, sequence, PHASE_DEGREE)
    return sequence.per_axis(error.across) if error else np.zeros(3)


def _coarse_search(model: SampleModel, start: Unknowns) -> tuple[Array, Array]:
    """Find the half turns (x, y, z) of the drives, each 0 or 1, and the common amplitude factor that fit best."""
    sequence = model.sample.geometry.sequence
    halves = list(map(sequence.per_axis, np.array(list(itertools.product((0, 1), repeat=len(sequence.axes))))))
    scales = [1 + sequence.per_axis(np.array(1 / scale - 1)) for scale in START_SCALES[1::2]]

    def residual(trial: tuple[Array, Array]) -> float:
        return model.residual(start.with_flaws(amplitude_scale=trial[0], phase_shift_deg=180 * trial[1]))

    trials = list(itertools.product(scales, halves))
    scale, half = trials[int(np.argmin(list(in_parallel(residual, trials))))]
    return half, scale


def _covariance(fit: Refinement, model: SampleModel) -> Array:
    """Return the covariance σ²(JᵀJ)⁻¹ of the free parameters, for the Jacobian J of the ``fit``.

    σ² includes the model's error, which unlike the noise is not independent from bin to bin.
    """
    residual, positions = float(np.linalg.norm(fit.misfit)), len(model.sample.positions)
    model_error = max(model.beyond_noise(residual), MODEL_ERROR)
    variance = residual**2 / len(fit.misfit) + model_error**2 / (_ERRORS_PER_POSITION * positions)
    sizes = np.maximum(np.linalg.norm(fit.jacobian, axis=0), 1e-30)
    normal = (fit.jacobian / sizes).T @ (fit.jacobian / sizes)
    return variance * np.linalg.inv(normal + 1e-9 * np.eye(len(sizes))) / np.outer(sizes, sizes)


def _uncertainty(free: list[FreeParameter], covariance: Array) -> Uncertainty:
    values: dict[str, Any] = {}
    for name in ScannerFlaws.model_fields:
        if own := [index for index, item in enumerate(free) if item.name == name]:
            directions = np.array([free[index].direction for index in own])
            variances = np.einsum("ia,ij,ja->a", directions, covariance[np.ix_(own, own)], directions)
            values[name] = [float(f"{value:.2g}") for value in np.sqrt(variances)]
    return Uncertainty(**values)


def _supported(changes: Array, covariance: Array, may_go: Array) -> Array:
    """Mark the ``changes`` that are significant, by backward elimination among those that ``may_go``.

    The least significant is set to zero, the others make up for it by their ``covariance``, and the test is repeated.
    """
    kept = np.ones(len(changes), bool)
    while (candidates := np.flatnonzero(kept & may_go)).size:
        support = np.abs(changes[candidates]) / np.sqrt(covariance[candidates, candidates])
        if support.min() >= _SUPPORTED:
            break
        weakest = candidates[support.argmin()]
        share = covariance[weakest] / covariance[weakest, weakest]
        changes, covariance = changes - share * changes[weakest], covariance - np.outer(share, covariance[weakest])
        kept[weakest] = False
    return kept


def fit_fields(model: SampleModel, turn: Array, particles: ParticleSettings) -> FoundScanner:
    """Fit the scanner's fields and the tracer, and keep only the significant field errors.

    The drive of ``model`` must have been turned by ``turn``, the sample's `first_phases`.
    """
    sequence = model.sample.geometry.sequence
    start = Unknowns(movable(particles), ScannerFlaws(), np.eye(len(model.is_strong)))
    as_stated = start.with_flaws(phase_shift_deg=-np.degrees(turn))
    halves, scale = _coarse_search(model, start)
    model = model.turned(np.pi * halves)
    tracer = tracer_parameters(model.is_strong)
    free = [*tracer, *scanner_parameters(sequence)]
    fit = refined(model, start.with_flaws(amplitude_scale=scale), free)
    covariance, stated = _covariance(fit, model), as_stated.values(free)
    kept = _supported(fit.found.values(free) - stated, covariance, np.arange(len(free)) >= len(tracer))
    found = fit.found.with_values(free, np.where(kept, fit.found.values(free), stated))
    if not kept.all():
        found = refined(model, found, list(itertools.compress(free, kept))).found
    residual = model.residual(found)
    flaws = found.with_flaws(phase_shift_deg=found.flaws.phase_shift_deg + np.degrees(turn)).flaws
    return FoundScanner(
        flaws, 1 - 2 * halves, _uncertainty(free, covariance), found.particles, residual,
        model.beyond_noise(residual),
    )  # fmt: skip
