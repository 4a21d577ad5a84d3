"""The receive chain from the scan itself.

    spectrum = stated chain · exp(iφ) · sign · exp(γ) · 2πik · M_k

Each channel has its own smooth phase φ, sign and smooth log gain γ. φ makes the Chebyshev coefficients real
(`estimation.phase`). The signs and γ are those under which one non-negative image explains all channels best.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array, divide, row_norms
from chebmpi.common.notices import Notice
from chebmpi.common.runtime import report
from chebmpi.estimation.drive_phases import turn_factor, turned_chain
from chebmpi.estimation.gain import log_gain_step
from chebmpi.estimation.phase import ChainPhase, PhaseError, band_polynomials
from chebmpi.forward_models.weighted_fit import WeightedFit, pilot_fit
from chebmpi.operators.base import Operator
from chebmpi.operators.signal_model import as_complex, as_real
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.orders import lowest_orders
from chebmpi.settings import SolverSettings
from chebmpi.signal.chain import ChannelFinding, Measurement, ReceiveChain
from chebmpi.signal.spectrum import Spectrum
from chebmpi.solvers.solve import solve

#: Degree of the log gain's polynomial, with a transfer function and without.
_GAIN_DEGREE = {True: 1, False: 3}
#: Alternations of image and gain, by number of driven axes. A line has too few bins to tell gain from blur.
_ROUNDS = {1: 0, 2: 12, 3: 3}
#: A stated polarity changes if the other's score is this far below its own, by number of driven axes. A line has so
#: few bins that the wrong one often scores a little better.
_SIGN_MARGIN = {1: 0.15, 2: 0.8, 3: 0.8}
#: Where none is stated, the better polarity is taken, with a warning unless its score is this far below the other's.
_SETTLED_MARGIN = {1: 0.15, 2: 0.95, 3: 0.95}
#: Under a right phase, the gain changes only if that brings the residual down this far.
_GAIN_MARGIN = 0.6
_GOOD_ENOUGH = 0.02
#: A function that is off by a quarter turn or so states no polarity, since that turn is as likely to be either way.
_SAME_POLARITY = np.radians(50)
#: A gain that goes as frequency to a power beyond this is a function in another convention, whose power is ±1.
_CONVENTION_SLOPE = 0.7
_SIGN_LAMBDA = 1e-3
_SIGN_FIT = SolverSettings(non_negative=False, max_iterations=6)
_HALF_TURN_FIT = SolverSettings(non_negative=False, max_iterations=20)


@dataclass(frozen=True)
class _Trust:
    """Which parts of the stated receive chain are reliable.

    Its ``phase`` is if the data need no correction, and its ``polarity`` if the correction is small. Its ``gain`` is if
    a sample has shown it.
    """

    phase: bool
    polarity: bool
    gain: bool

    @classmethod
    def of(cls, errors: list[PhaseError | None], chain: ReceiveChain) -> "_Trust":
        """Judge ``chain`` by the phase ``errors`` of its channels."""
        wrong = [error for error in errors if error and error.significant]
        stated, is_near = chain.source is not None, all(abs(error.constant) < _SAME_POLARITY for error in wrong)
        return cls(stated and not wrong, stated and is_near, chain.has_sample_gain)


@dataclass(frozen=True, eq=False)
class _Trials:
    """Candidates for the receive chain: real ``factors`` (trials, channels, bins), and the fit under each."""

    factors: Array
    images: Array
    residuals: Array

    @classmethod
    def fit(cls, operator: Operator, data: Array, factors: Array, start: Array | None = None) -> "_Trials":
        """Fit a non-negative image to ``data`` divided by each of ``factors``."""
        solution = pilot_fit(operator, _divided(operator, data, factors), start)
        return cls(factors, solution.images, solution.residuals)

    @property
    def scores(self) -> Array:
        """The residual times (‖c‖₁/‖c‖₂)². A filled background can hide a negative image, but it is not sparse."""
        images = self.images.astype(float)
        spread = divide(images.reshape(len(images), -1).sum(axis=1), row_norms(images))
        return np.where(spread > 0, self.residuals * spread**2, np.inf)


def gain_basis(bins: Array, stated: bool) -> Array:
    """Return the polynomials in log frequency (bins, terms) that span the log gain; fewer for a ``stated`` chain."""
    return band_polynomials(np.log(bins), _GAIN_DEGREE[stated])


def with_gain(chain: ReceiveChain, gain: Array) -> ReceiveChain:
    """Multiply a self-calibrated ``chain`` by ``gain`` (channels, bins), and update its findings."""
    findings = tuple(
        replace(finding, status="corrected", gain=(finding.gain[0] * float(row[0]), finding.gain[1] * float(row[-1])))
        for finding, row in zip(chain.findings, gain, strict=True)
    )
    return replace(chain, transfer=chain.transfer * gain, findings=findings)


def _divided(operator: Operator, data: Array, factors: Array) -> Array:
    """Divide ``data`` (patches, channels, bins) by each of ``factors`` (trials, channels, bins), as real outputs."""
    return as_real(data / factors[:, None]).reshape(-1, *operator.output_shape)


def _update_gain(operator: Operator, data: Array, trials: _Trials, basis: Array) -> Array:
    """Return each trial's factors after one step towards data/factor ≈ Kc, at a fixed overall scale."""
    predicted = as_complex(operator.forward(trials.images)).astype(complex).reshape(-1, *data.shape)
    logarithm = np.log(np.abs(trials.factors)) + log_gain_step(data / trials.factors[:, None], predicted, basis)
    share = (np.abs(data) ** 2).sum(axis=0) / (np.abs(data) ** 2).sum()
    return np.sign(trials.factors) * np.exp(logarithm - (share * logarithm).sum(axis=(1, 2), keepdims=True))


def _weighted_data(model: WeightedFit, measurement: Measurement) -> tuple[Operator, Array]:
    """Return the weighted operator, and its data (patches, channels, bins) scaled to a peak of one."""
    operator, weigh = model.weighted(measurement)
    data = model.judged(measurement).reshape(-1, *weigh.weights.shape) * weigh.weights
    return operator, data / np.abs(data).max()


def _channel_signs(free: Array) -> Array:
    """List all choices (n, channels) of a sign for each ``free`` channel, up to a common sign."""
    options = [[1.0, -1.0] if item else [1.0] for item in free]
    if free.all():
        options[0] = [1.0]
    return np.array(list(itertools.product(*options)))


def _best_factor(operator: Operator, data: Array, factors: Array, fit: SolverSettings = _SIGN_FIT) -> int:
    """Return which of ``factors`` (n, channels, bins) lets one image, of either sign, explain ``data`` best."""
    return int(solve(operator, _divided(operator, data, factors), _SIGN_LAMBDA, fit).residuals.argmin())


def _half_turns(model: WeightedFit, measurement: Measurement, spectrum: Spectrum, free: Array) -> Array:
    """Choose 0 or π for each tone in use, so that one image explains all periods best.

    A tone's phase shows only up to half a turn. Where half a turn of all tones only turns the image over, the slowest
    tone keeps its phase, since the delay of the receive chain turns it least.
    """
    sequence, periods = spectrum.geometry.sequence, spectrum.geometry.periods
    assert periods is not None
    turns = np.array(list(itertools.product((0, np.pi), repeat=len(sequence.axes))))
    if periods.hides_half_turn:
        turns = turns[turns[:, sequence.driven(sequence.harmonics).argmin()] == 0]
    of_tones, signs = np.cos(turns @ lowest_orders(sequence, spectrum.bins).T), _channel_signs(free)
    factors = (of_tones[:, None, None] * signs[:, :, None]).reshape(-1, *measurement.noise.shape)
    return turns[_best_factor(*_weighted_data(model, measurement), factors, _HALF_TURN_FIT) // len(signs)]


def _polarity_and_gain(
    model: WeightedFit, measurement: Measurement, bins: Array, free: Array, stated: bool, trust: _Trust
) -> tuple[Array, bool]:
    """Estimate the real factor (channels, bins) that the chain lacks, and tell whether its sign is settled.

    One image must explain all channels, which gives their relative signs. Both overall signs are then tried, each with
    a gain that alternates with its non-negative image, and the sparser and better fit wins. Only ``free`` channels may
    change.
    """
    operator, data = _weighted_data(model, measurement)
    ones = np.ones(data.shape[1:])
    choices = _channel_signs(free)[:, :, None] * ones
    signs = choices[_best_factor(operator, data, choices)]
    trials = _Trials.fit(operator, data, np.stack([signs, np.where(free[:, None], -signs, 1)]))
    plain = trials
    basis = gain_basis(bins, stated)
    is_right = trust.gain or (trust.phase and trials.residuals.min() < _GOOD_ENOUGH)
    rounds = 0 if is_right else _ROUNDS[len(operator.input_shape)]
    for step in range(rounds):
        report("Self-calibration", step, rounds)
        factors = np.where(free[:, None], _update_gain(operator, data, trials, basis), 1)
        trials = _Trials.fit(operator, data, factors, trials.images)
    best, margin = int(trials.scores.argmin()), _SIGN_MARGIN[len(operator.input_shape)]
    is_clear, is_settled = (
        bool(trials.scores[best] < share * trials.scores[1 - best])
        for share in (margin, _SETTLED_MARGIN[len(operator.input_shape)])
    )
    if trust.polarity and (signs > 0).all():
        best = best if is_clear else 0
    elif trust.polarity and plain.scores[best] > margin * _Trials.fit(operator, data, ones[None]).scores[0]:
        return ones, True
    keeps_gain = trust.phase and trials.residuals[best] >= _GAIN_MARGIN * plain.residuals[best]
    return (plain if keeps_gain else trials).factors[best], is_settled or trust.polarity


def _equalising_factor(model: WeightedFit, measurement: Measurement) -> Array:
    """Return first gains (channels, 1) that make the channels equally strong relative to the model."""
    levels = divide(np.linalg.norm(measurement.moments, axis=(0, 2)), np.linalg.norm(model.row_norms, axis=1))
    return np.where(levels > 0, divide(levels, levels.max()), 1)[:, None]


def channel_finding(axis: int, error: PhaseError | None, factor: Array, cycle: float) -> ChannelFinding:
    """Summarise a channel's phase ``error`` and the real ``factor`` (bins,) that it lacked; ``cycle`` is in seconds."""
    name = AXIS_NAMES[axis]
    if error is None:
        return ChannelFinding(name, "weak")
    if not error.significant and (factor == 1).all():
        return ChannelFinding(name, "unchanged")
    delay, phase = (error.delay * cycle, error.constant) if error.significant else (0.0, 0.0)
    gain = (float(abs(factor[0])), float(abs(factor[-1])))
    return ChannelFinding(name, "corrected", delay, phase, int(np.sign(factor[0])), gain)


def _with_checked_convention(chain: ReceiveChain, gain: Array, spectrum: Spectrum) -> ReceiveChain:
    """Mark ``chain`` as of unknown scale if ``gain`` (channels, bins) goes as frequency or as its inverse.

    The transfer function was then read in the wrong convention. The gain mends the image, but not its scale.
    """
    bins = spectrum.bins
    slopes = np.log(np.abs(gain[:, -1] / gain[:, 0])) / max(np.log(bins[-1] / bins[0]), 1)
    if chain.convention == "moment" and slopes.min() > _CONVENTION_SLOPE:
        other = "the voltage or the moment's rate", "voltage or rate", "voltage"
    elif chain.convention != "moment" and slopes.max() < -_CONVENTION_SLOPE:
        other = "the moment, or else the tracer relaxes slowly", "moment", "moment"
    else:
        return chain
    link = Notice(
        "arbitrary-unit",
        "note",
        "The image is in arbitrary units, because the slope of the spectrum shows that the transfer function "
        f"({chain.source}) has another convention: dividing by it gives {other[0]}. For amounts, set "
        f"transfer_convention to {other[1]}.",
        {"transfer_convention": other[2]},
    )
    return replace(chain, absolute=False, missing_link=link)


def self_calibrate(spectrum: Spectrum, chain: ReceiveChain, model: WeightedFit) -> ReceiveChain:
    """Return ``chain`` corrected by the delay, phase, polarity and smooth gain that ``spectrum`` shows.

    Of a Lissajous scan only the strongest patch is used. The gain has a geometric mean of one over the signal, so an
    absolute scale stays what it was.
    """
    geometry, bins, stated = spectrum.geometry, spectrum.bins, chain.source is not None
    phase = ChainPhase.of(spectrum, chain)
    measurement, errors, rotation = phase.measurement, phase.errors, phase.rotation
    free = np.array([error is not None for error in errors])
    factor, trust, settled = np.ones(rotation.shape), _Trust.of(errors, chain), True
    if free.any():
        if not stated and free.all():
            factor *= _equalising_factor(model, measurement)
        if geometry.needs_all_periods:
            turn = _half_turns(model, measurement.divided(rotation * factor), spectrum, free)
            chain, measurement = (
                turned_chain(chain, geometry.sequence, turn),
                measurement.divided(turn_factor(turn, geometry.sequence, bins)),
            )
        lacking, settled = _polarity_and_gain(model, measurement.divided(rotation * factor), bins, free, stated, trust)
        factor *= lacking
    findings = tuple(
        channel_finding(axis, error, row, geometry.sequence.cycle)
        for axis, error, row, usable in zip(geometry.channel_axes, errors, factor, chain.usable, strict=True)
        if usable.any()
    )
    notes = chain.notes
    if weak := [finding.axis for finding in findings if finding.status == "weak"]:
        notes += (
            Notice(
                "channel-uncalibrated",
                "warning",
                f"The signal is too weak to self-calibrate channel {' and '.join(weak)}, so any error in its delay, "
                "polarity or gain remains and may distort the image. Average more frames, or set transfer_function "
                "to a receive chain saved from a stronger scan.",
            ),
        )
    if not settled:
        notes += (
            Notice(
                "polarity-unknown",
                "warning",
                "This scan hardly shows the polarity of the receive chain, so the image may be inverted, with tracer "
                "where there is none. Save the receive chain from a 2D scan of a small object, and set "
                "transfer_function to it.",
            ),
        )
    if trust.polarity and (turned := [finding.axis for finding in findings if finding.polarity < 0]):
        notes += (
            Notice(
                "polarity-reversed",
                "warning",
                f"The polarity of channel {' and '.join(turned)} was reversed against the transfer function "
                f"({chain.source}), since the scan then fits far better. Check the wiring and the transfer function's "
                "sign. To keep the stated polarity, turn self_calibrate off.",
            ),
        )
    found = replace(chain, transfer=chain.transfer * rotation * factor, findings=findings, notes=notes)
    return _with_checked_convention(found, factor[free], spectrum) if stated and free.any() else found
