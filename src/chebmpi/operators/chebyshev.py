"""From the total moment Φ(v) to its Chebyshev coefficients, and from those to frequency bins.

With Φ = Σ a_n Π T_{n_a}(v_a), Fourier coefficient k of the moment is the sum of a_|n|·exp(i n·ψ)/Π ε_{n_a} over the
signed orders n with n·k_drive = k, where ε₀ = 1 and ε = 2 otherwise.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array, along_axes
from chebmpi.operators.interpolation import chebyshev_nodes
from chebmpi.operators.kernel import Kernel
from chebmpi.physics.orders import drive_phase, mixing_terms
from chebmpi.physics.sequence import Sequence


def order_limits(sharpness: Array, decades: float) -> tuple[int, ...]:
    """Return the order per axis at which the Chebyshev coefficients have fallen by about ``decades``.

    They fall as exp(−n·asinh(2/βA)), where βA is the axis's ``sharpness``.
    """
    # Poles of E near ξ = ±2i set the rate at which they fall.
    return tuple(math.ceil(decades * math.log(10) / math.asinh(2 / drive)) + 2 for drive in sharpness)


@dataclass(frozen=True, eq=False)
class ChebyshevTransform:
    """Takes the moment Φ, sampled at the field-free-point positions ``nodes``, to its Fourier coefficients M_k.

    ``nodes`` are in drive units, one array per driven axis. ``analysis`` holds one matrix (orders, nodes) per axis, and
    gives the a_n. ``mixing`` (bins, all orders) is sparse and complex, and sums those to the M_k.
    """

    nodes: list[Array]
    analysis: list[Array]
    mixing: Any

    @classmethod
    def for_kernel(cls, kernel: Kernel, bins: Array, decades: float) -> "ChebyshevTransform":
        """Build the transform to the rising ``bins``, with all orders until they have fallen by ``decades``."""
        sequence = kernel.sequence
        limits = order_limits(kernel.sharpness, decades)
        nodes = [chebyshev_nodes(limit + 6) for limit in limits]
        analysis = []
        for points, limit, sign in zip(nodes, limits, np.sign(sequence.driven(sequence.gradient)), strict=True):
            matrix = np.polynomial.chebyshev.chebvander(-sign * points, limit).T * (2 / len(points))
            matrix[0] /= 2
            analysis.append(matrix)
        rows, orders = mixing_terms(sequence, bins, limits)
        shape = tuple(limit + 1 for limit in limits)
        values = drive_phase(sequence, orders) / 2.0 ** np.count_nonzero(orders, axis=1)
        columns = np.ravel_multi_index(tuple(np.abs(orders).T), shape)
        return cls(nodes, analysis, sparse.csr_array((values, (rows, columns)), (len(bins), math.prod(shape))))

    def to_bins(self, moment: Array) -> Array:
        """Take the real ``moment`` (..., *nodes) to complex Fourier coefficients (..., bins)."""
        coefficients = along_axes(moment, self.analysis).reshape(-1, self.mixing.shape[1])
        return (self.mixing @ coefficients.T).T.reshape(*moment.shape[: -len(self.nodes)], -1)


def derivative_synthesis(sequence: Sequence, positions: list[Array], limits: Array) -> list[Array]:
    """Return dT_n/dv = n·U_{n−1}(v) for n = 1 … limit, as one matrix (positions, limit) per driven axis.

    ``positions`` u are in drive units and inside (−1, 1), and v = −sign(G)·u.
    """
    matrices = []
    for points, limit, sign in zip(positions, limits, np.sign(sequence.driven(sequence.gradient)), strict=True):
        angle, orders = np.arccos(-sign * points)[:, None], np.arange(1, limit + 1)
        matrices.append(orders * np.sin(orders * angle) / np.sin(angle))
    return matrices
