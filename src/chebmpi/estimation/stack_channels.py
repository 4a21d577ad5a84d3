"""The receive channels along a stack, which only one image for all patches can use.

Such a channel is odd in the distance of the tracer from a patch's plane. A single patch cannot predict it, so its
polarity and gain come from comparing it with what the other channels' image of all patches predicts.
"""

from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.estimation.phase import ChainPhase, band_polynomials
from chebmpi.estimation.self_calibration import channel_finding
from chebmpi.models.base import Model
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
#: The pilot image is blurred, so a stated gain that is off by less than this factor is kept.
_SAME_GAIN = 1.3


def _only(spectrum: Spectrum, rows: slice) -> Spectrum:
    parts = {name: getattr(spectrum, name)[..., rows, :] for name in ("values", "noise", "image_noise")}
    return replace(spectrum, lines=None, **parts)


def _gain(measured: Array, predicted: Array, bins: Array, stated: bool) -> Array | None:
    """The real factor (bins,) from ``predicted`` to ``measured`` (patches, bins), or None if they are not alike."""
    basis = band_polynomials(np.log(bins), 0 if stated else 2)
    products, squares = (predicted.conj() * measured).real.sum(axis=0), (np.abs(predicted) ** 2).sum(axis=0)
    sign, logarithm = np.sign(products.sum()), np.zeros(len(bins))
    logarithm += np.log(max(abs(float(divide(products.sum(), squares.sum()))), 1e-30))
    for _ in range(8):
        gain = sign * np.exp(logarithm)
        normal = (basis.T * squares * gain**2) @ basis
        step = np.linalg.lstsq(
            normal + 1e-4 * normal[0, 0] * np.eye(len(normal)), (products - squares * gain) * gain @ basis
        )[0]
        logarithm += np.clip(basis @ step, -1, 1)
    gain = sign * np.exp(logarithm)
    if products @ gain <= _LEAST_LIKENESS * np.linalg.norm(measured) * np.sqrt(squares @ gain**2):
        return None
    return np.full(len(bins), sign) if stated and abs(logarithm[0]) < np.log(_SAME_GAIN) else np.asarray(gain)


def with_stack_channels(
    band: Spectrum, stated: ReceiveChain, driven: ReceiveChain, model: Model, calibrate: bool
) -> ReceiveChain:
    """The chain of all channels of ``band``: first those of the ``driven`` chain, then the others from ``stated``."""
    count, has_function = len(driven.channels), driven.source is not None and stated.source is not None
    transfer, findings = np.concatenate([driven.transfer, stated.transfer[count:]]), list(driven.findings)
    # The tracer's relaxation is part of the gain that the driven channels have shown, and is the same in all.
    found = divide(np.abs(driven.transfer), np.abs(stated.transfer[:count]))
    transfer[count:] *= divide(found.sum(axis=0), (found > 0).sum(axis=0)) if has_function else 1
    errors = []
    for row in range(count, len(transfer)) if calibrate else ():
        alone = replace(stated, transfer=transfer[row : row + 1])
        phase = ChainPhase.of(_only(band, slice(row, row + 1)), alone)
        transfer[row] *= phase.rotation[0] * (phase.errors[0] is not None)
        errors.append(phase.errors[0])
    chain = replace(driven, channels=stated.channels, transfer=transfer)
    if not transfer[count:].any():
        return chain
    measurement = Measurement.of_mean(band, chain)
    # Until its gain is known, a channel's noise says nothing about its weight.
    levels = np.linalg.norm(measurement.moments, axis=(0, 2))
    scales = np.where((np.arange(len(levels)) < count) | has_function, 1, divide(levels, levels[:count].mean()))
    scales = np.where(scales > 0, scales, 1)
    measurement = measurement.divided(scales[:, None])
    whole = model.problem(measurement)
    pilot = model.problem(replace(measurement, usable=measurement.usable & (np.arange(len(levels)) < count)[:, None]))
    image = solve(pilot.operator, pilot.data(measurement.moments)[None], _PILOT_LAMBDA, _PILOT).images
    predicted, measured = (
        as_complex(item).astype(complex) for item in (whole.operator.forward(image)[0], whole.data(measurement.moments))
    )
    for row, axis in enumerate(band.geometry.channel_axes[count:], start=count):
        gain = _gain(measured[:, row], predicted[:, row], band.bins, has_function) if transfer[row].any() else None
        if gain is None or not (calibrate or (gain == 1).all()):
            transfer[row] = 0
            findings.append(ChannelFinding(AXIS_NAMES[axis], "weak"))
        elif calibrate:
            transfer[row] *= gain * scales[row]
            findings.append(channel_finding(axis, errors[row - count], gain, band.geometry.sequence.cycle))
    return replace(chain, transfer=transfer, findings=tuple(findings))
