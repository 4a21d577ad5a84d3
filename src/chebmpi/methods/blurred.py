"""The first half of direct Chebyshev reconstruction: the blurred image c̃ from the spectrum."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from chebmpi.arrays import Array
from chebmpi.errors import ChebMPIError
from chebmpi.operators.base import along_axes
from chebmpi.operators.chebyshev import derivative_synthesis
from chebmpi.physics.grid import pixel_centres
from chebmpi.physics.orders import drive_phase, lowest_orders
from chebmpi.runtime import require_memory
from chebmpi.signal.chain import Measurement, Setup


def chosen_bins(orders: Array, usable: Array) -> Array:
    """Indices of the ``usable`` bins that c̃ takes: no order is zero, and no higher bin has the same |orders|."""
    candidates = np.flatnonzero(usable & (orders != 0).all(axis=1))[::-1]
    return np.sort(candidates[np.unique(np.abs(orders[candidates]), axis=0, return_index=True)[1]])


@dataclass(frozen=True, eq=False)
class BlurredImage:
    """Moments (B, channels, bins) to c̃ (B, channels, *pixels).

    Each bin stands for its lowest orders n alone: a_|n| = 2ᵈ Re(M_k e^(−i n·ψ)), and
    c̃ = ∂ᵈΦ/∂v₁…∂v_d = Σ a_n Π n_a U_{n_a−1}(v_a) at the pixel centres. Padding repeats the outer pixels.
    """

    selection: Any
    synthesis: list[Array]

    @classmethod
    def of(
        cls, setup: Setup, measurement: Measurement, shape: tuple[int, ...], padding: tuple[int, ...]
    ) -> "BlurredImage":
        """For the usable bins of ``measurement``."""
        sequence = setup.sequence
        size = math.prod(size + 2 * width for size, width in zip(shape, padding, strict=True))
        require_memory(32.0 * size * len(setup.channels) * len(measurement.moments), "c̃ on this grid")
        orders = lowest_orders(sequence, np.array(setup.bins))
        chosen = [chosen_bins(orders, usable) for usable in measurement.usable]
        if not any(map(len, chosen)):
            raise ChebMPIError("The band has no usable bins for c̃: each has a mixing order of zero. Widen the band.")
        limits = np.abs(orders[np.concatenate(chosen)]).max(axis=0)
        blocks = []
        for bins in chosen:
            rows = np.ravel_multi_index(tuple(np.abs(orders[bins]).T - 1), limits)
            values = 2 ** len(shape) * drive_phase(sequence, orders[bins]).conj()
            blocks.append(sparse.coo_array((values, (rows, bins)), (math.prod(limits), len(orders))))
        matrices = derivative_synthesis(sequence, [pixel_centres(size) for size in shape], limits)
        padded = [np.pad(m, [(width, width), (0, 0)], "edge") for m, width in zip(matrices, padding, strict=True)]
        return cls(sparse.block_diag(blocks, "csr", np.complex64), [matrix.astype(np.float32) for matrix in padded])

    def __call__(self, moments: Array) -> Array:
        flat = self.selection @ moments.reshape(len(moments), -1).T
        coefficients = np.ascontiguousarray(flat.real.T, np.float32)
        shape = (*moments.shape[:2], *(matrix.shape[1] for matrix in self.synthesis))
        return along_axes(coefficients.reshape(shape), self.synthesis)
