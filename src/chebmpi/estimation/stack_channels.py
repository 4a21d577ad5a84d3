"""The receive channels along a stack, which only one image for all patches can use.

Such a channel is odd in the distance of the tracer from a patch's plane. A single patch cannot predict it, so its
polarity and gain come from comparing it with what the other channels' image of all patches predicts.
"""

from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notice
from chebmpi.estimation.gain import log_gain_step
from chebmpi.estimation.phase import ChainPhase, PhaseError, band_polynomials
from chebmpi.estimation.self_calibration import channel_finding
from chebmpi.forward_models.base import Model
from chebmpi.operators.signal_model import as_complex
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.settings import SolverSettings
from chebmpi.signal.chain import ChannelFinding, Measurement, ReceiveChain
from chebmpi.signal.spectrum import Spectrum
from chebmpi.solvers.solve import solve

_PILOT_LAMBDA = 1e-4
_PILOT = SolverSettings(non_negative=True, max_iterations=80)
#: A channel that is less alike its prediction than this is dead, noise or wired otherwise, and is left out.
_LEAST_LIKENESS = 0.8
#: The driven channels alone give a blurred image, which predicts too little in the others. So a stated gain is kept,
#: and an unknown one is refined this many times with the image of all channels.
_ROUNDS = 3
_GAIN_STEPS = 8
_UNKNOWN_GAINS = Notice(
    "stack-gain-unknown",
    "warning",
    "With no transfer function, a stack of 1D scans hardly shows the gain of the receive channels across the drive, "
    "so the image may be distorted. Set transfer_function to a measured one.",
)


def _only(spectrum: Spectrum, rows: slice) -> Spectrum:
    parts = {name: getattr(spectrum, name)[..., rows, :] for name in ("values", "noise", "image_noise")}
    return replace(spectrum, lines=None, **parts)


def _gain(measured: Array, predicted: Array, bins: Array, stated: bool) -> Array | None:
    """Fit the real factor (bins,) from ``predicted`` to ``measured`` (patches, bins); None if they are not alike.

    For a ``stated`` transfer function only its sign is returned.
    """
    basis = band_polynomials(np.log(bins), 0 if stated else 2)
    products, squares = (predicted.conj() * measured).real.sum(axis=0), (np.abs(predicted) ** 2).sum(axis=0)
    gain = np.full(len(bins), divide(products.sum(), squares.sum()))
    sign = np.sign(gain[0])
    for _ in range(_GAIN_STEPS):
        gain *= np.exp(log_gain_step(measured[:, None], (gain * predicted)[:, None], basis)[0])
    if products @ gain <= _LEAST_LIKENESS * np.linalg.norm(measured) * np.sqrt(squares @ gain**2):
        return None
    return np.full(len(bins), sign) if stated else np.asarray(gain)


def _with_phase(
    band: Spectrum, chain: ReceiveChain, count: int, usual: Array
) -> tuple[ReceiveChain, list[PhaseError | None]]:
    """Correct the phase of the channels from ``count`` on. One that is too weak gets the ``usual`` factor (bins,)."""
    transfer, errors = chain.transfer.copy(), list[PhaseError | None]()
    for row in range(count, len(transfer)):
        phase = ChainPhase.of(_only(band, slice(row, row + 1)), replace(chain, transfer=transfer[row : row + 1]))
        transfer[row] *= phase.rotation[0] if phase.errors[0] else usual
        errors.append(phase.errors[0] or PhaseError(np.angle(usual), 0, 0, False, 0))
    return replace(chain, transfer=transfer), errors


def _gains(model: Model, measurement: Measurement, used: Array, rows: range, bins: Array, stated: bool) -> Array:
    """Return the real factors (rows, bins) that ``rows`` lack against the image of the ``used`` channels.

    A row that does not resemble its prediction gets zeros.
    """
    whole = model.problem(measurement)
    pilot = whole if used.all() else model.problem(replace(measurement, usable=measurement.usable & used[:, None]))
    image = solve(pilot.operator, pilot.data(measurement.moments)[None], _PILOT_LAMBDA, _PILOT).images
    predicted, measured = (
        as_complex(item).astype(complex) for item in (whole.operator.forward(image)[0], whole.data(measurement.moments))
    )
    gains = (_gain(measured[:, row], predicted[:, row], bins, stated) for row in rows)
    return np.array([0 * bins if gain is None else gain for gain in gains], float)


def with_stack_channels(
    band: Spectrum, stated: ReceiveChain, driven: ReceiveChain, model: Model, calibrate: bool
) -> ReceiveChain:
    """Extend the ``driven`` chain to all channels of ``band``, starting the others from the ``stated`` chain."""
    count, has_function = len(driven.channels), driven.source is not None and stated.source is not None
    transfer = np.concatenate([driven.transfer, stated.transfer[count:]])
    rows = range(count, len(transfer))
    # The tracer's relaxation is part of the gain that the driven channels have shown, and is the same in all.
    found = divide(driven.transfer, stated.transfer[:count])
    transfer[count:] *= divide(np.abs(found).sum(axis=0), (found != 0).sum(axis=0)) if has_function else 1
    chain, errors = replace(driven, channels=stated.channels, transfer=transfer), list[PhaseError | None]()
    if calibrate:
        chain, errors = _with_phase(band, chain, count, np.exp(1j * np.angle(found[0])))
    if not chain.transfer[count:].any():
        return chain
    factors, is_driven = np.ones(transfer.shape), np.arange(len(transfer)) < count
    if not has_function:  # Until its gain is known, a channel's noise says nothing about its weight.
        levels = np.linalg.norm(Measurement.of_mean(band, chain).moments, axis=(0, 2))
        factors[count:] = divide(levels[count:], levels[:count].mean())[:, None]

    def measured() -> Measurement:
        return Measurement.of_mean(band, replace(chain, transfer=chain.transfer * factors))

    factors[count:] *= _gains(model, measured(), is_driven, rows, band.bins, has_function)
    for _ in range(0 if has_function else _ROUNDS):
        factors[count:] *= _gains(model, measured(), is_driven | True, rows, band.bins, has_function)
    axes, cycle, findings = band.geometry.channel_axes, band.geometry.sequence.cycle, list(driven.findings)
    for row in rows:
        if not factors[row].any() or not (calibrate or (factors[row] == 1).all()):
            factors[row] = 0
            findings.append(ChannelFinding(AXIS_NAMES[axes[row]], "weak"))
        elif calibrate:
            findings.append(channel_finding(axes[row], errors[row - count], factors[row], cycle))
    notes = chain.notes + (_UNKNOWN_GAINS,) * (count == 1 and not has_function)
    return replace(chain, transfer=chain.transfer * factors, findings=tuple(findings), notes=notes)
