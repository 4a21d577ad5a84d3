"""The first half of direct Chebyshev reconstruction: the blurred image c̃ from the spectrum."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array, along_axes
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import require_memory
from chebmpi.operators.chebyshev import derivative_synthesis
from chebmpi.physics.grid import pixel_centres
from chebmpi.physics.orders import drive_phase, lowest_orders
from chebmpi.signal.chain import Measurement, Setup

_NOISE_DRAWS = 8
#: A wider gap than this many terms is like a narrower band, for which DCR makes no allowance either.
_MOST_MISSING = 48


def missing_terms(setup: Setup, measurement: Measurement, shape: tuple[int, ...], padding: tuple[int, ...]) -> Array:
    """Return the Chebyshev terms (n, channels, *pixels) that c̃ lacks because a channel has unusable bins."""
    orders = lowest_orders(setup.sequence, np.array(setup.bins))
    everything = chosen_bins(orders, np.ones(len(orders), bool))
    units = []
    for channel, usable in enumerate(measurement.usable):
        covered = set(map(tuple, np.abs(orders[chosen_bins(orders, usable)])))
        for index in (index for index in everything if usable.any() and tuple(np.abs(orders[index])) not in covered):
            units.append(np.zeros(measurement.usable.shape, complex))
            units[-1][channel, index] = drive_phase(setup.sequence, orders[index])
    if not 0 < len(units) <= _MOST_MISSING:
        return np.zeros(0)
    whole = replace(measurement, usable=np.ones_like(measurement.usable))
    return BlurredImage.of(setup, whole, shape, padding)(np.array(units))


def chosen_bins(orders: Array, usable: Array) -> Array:
    """Return the indices of the ``usable`` bins that enter c̃: no order is zero, and no higher bin has the same |n|."""
    candidates = np.flatnonzero(usable & (orders != 0).all(axis=1))[::-1]
    return np.sort(candidates[np.unique(np.abs(orders[candidates]), axis=0, return_index=True)[1]])


@dataclass(frozen=True, eq=False)
class BlurredImage:
    """Takes the moment's Fourier coefficients M_k (B, channels, bins) to the blurred image c̃ (B, channels, *pixels).

    Each bin stands for its lowest orders n alone. With d driven axes and the drive phases ψ:

        a_|n| = 2ᵈ·Re(M_k·exp(−i n·ψ)),    c̃ = ∂ᵈΦ/∂v₁…∂v_d = Σ a_n Π n_a·U_{n_a−1}(v_a)

    U are the Chebyshev polynomials of the second kind, taken at the pixel centres. c̃ has the unit of M_k.
    ``selection`` holds the first equation and ``synthesis`` the second. Padding repeats the outer pixels.
    """

    selection: Any
    synthesis: list[Array]

    @classmethod
    def of(
        cls, setup: Setup, measurement: Measurement, shape: tuple[int, ...], padding: tuple[int, ...]
    ) -> "BlurredImage":
        """Build the map for the usable bins of ``measurement``, onto ``shape`` pixels and their ``padding``."""
        sequence = setup.sequence
        size = math.prod(size + 2 * width for size, width in zip(shape, padding, strict=True))
        require_memory(32.0 * size * len(setup.channels) * len(measurement.moments), "c̃ on this grid")
        orders = lowest_orders(sequence, np.array(setup.bins))
        chosen = [chosen_bins(orders, usable) for usable in measurement.usable]
        if not any(map(len, chosen)):
            raise ChebMPIError(
                "The band has no usable bins for c̃, which needs mixing frequencies of all drive axes. Widen the "
                "band, or use the method chebfit."
            )
        limits = np.abs(orders[np.concatenate(chosen)]).max(axis=0)
        blocks = []
        for bins in chosen:
            rows = np.ravel_multi_index(tuple(np.abs(orders[bins]).T - 1), limits)
            values = 2 ** len(shape) * drive_phase(sequence, orders[bins]).conj()
            blocks.append(sparse.coo_array((values, (rows, bins)), (math.prod(limits), len(orders))))
        matrices = derivative_synthesis(sequence, [pixel_centres(size) for size in shape], limits)
        padded = [np.pad(m, [(width, width), (0, 0)], "edge") for m, width in zip(matrices, padding, strict=True)]
        return cls(sparse.block_diag(blocks, "csr", np.complex64), [matrix.astype(np.float32) for matrix in padded])

    def noise(self, measurement: Measurement) -> float:
        """Return the root mean square of ‖c̃‖ for the noise of ``measurement`` alone."""
        draws = np.random.default_rng(0).standard_normal((_NOISE_DRAWS, *measurement.noise.shape, 2)) @ [1, 1j]
        return float(np.linalg.norm(self(draws * measurement.noise).astype(float)) / np.sqrt(2 * _NOISE_DRAWS))

    def __call__(self, moments: Array) -> Array:
        flat = self.selection @ moments.reshape(len(moments), -1).T
        coefficients = np.ascontiguousarray(flat.real.T, np.float32)
        shape = (*moments.shape[:2], *(matrix.shape[1] for matrix in self.synthesis))
        return along_axes(coefficients.reshape(shape), self.synthesis)
