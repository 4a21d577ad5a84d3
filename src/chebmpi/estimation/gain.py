"""The smooth gain that lies between a model's prediction and a measurement."""

import numpy as np

from chebmpi.common.arrays import Array, divide

#: Keeps the curve tame where there is no signal, relative to the energy of all channels.
_RIDGE = 1e-4


def log_gain_step(measured: Array, predicted: Array, basis: Array) -> Array:
    """Take one Gauss-Newton step on min ‖``measured`` − exp(``basis``·θ)·``predicted``‖ from θ = 0, per channel.

    Both are complex (..., patches, channels, bins), and ``basis`` is (bins, terms). The result is the logarithm of the
    gain, basis·θ, as (..., channels, bins) and limited to ±1.
    """
    energy = (np.abs(predicted) ** 2).sum(axis=-3)
    total = energy.sum(axis=(-2, -1), keepdims=True)
    normal = np.einsum("...k,ki,kj->...ij", divide(energy, total), basis, basis) + _RIDGE * np.eye(basis.shape[1])
    gradient = divide((predicted.conj() * (measured - predicted)).real.sum(axis=-3), total) @ basis
    return np.clip(np.linalg.solve(normal, gradient[..., None])[..., 0] @ basis.T, -1, 1)
