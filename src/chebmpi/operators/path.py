"""From the total moment Φ(v) to frequency bins along any path of the field-free point, such as a coupled drive's.

Φ is known at Chebyshev nodes, which are evenly spaced in the angle arccos v. It is smooth and even in that angle, so a
cubic spline there gives it along the path, and a Fourier transform over time gives the bins.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from chebmpi.common.arrays import Array, along_axes, batches
from chebmpi.common.runtime import CHUNK_BYTES, require_memory
from chebmpi.operators.chebyshev import ChebyshevTransform, order_limits
from chebmpi.operators.kernel import Kernel
from chebmpi.physics.drive import reach, trajectory
from chebmpi.physics.sequence import Sequence

_DEGREE = 3
#: Nodes beyond the highest order. With these the spline is right to about a thousandth of the bins in the usual band.
_MORE_NODES = 6


@lru_cache(maxsize=16)
def _spline(count: int) -> tuple[Array, Array]:
    """Return the spline's knots, and the matrix from values at ``count`` Chebyshev nodes to its coefficients."""
    from scipy.interpolate import make_interp_spline

    mirrored = np.pad(np.eye(count), [(_MORE_NODES, _MORE_NODES), (0, 0)], "symmetric")
    angles = np.pi * (np.arange(-_MORE_NODES, count + _MORE_NODES) + 0.5) / count
    spline = make_interp_spline(angles, mirrored, _DEGREE)
    # Only the pieces between 0 and π are needed, and they rest on these coefficients.
    kept = slice(_MORE_NODES - 2, _MORE_NODES + count + 2)
    return spline.t[kept.start : kept.stop + _DEGREE + 1], spline.c[kept].astype(np.float32)


def box_nodes(kernel: Kernel, half_widths: Array, decades: float) -> list[Array]:
    """Return falling Chebyshev nodes per driven axis, over ±``half_widths`` in drive units.

    They resolve all orders until the coefficients have fallen by about ``decades``.
    """
    counts = np.add(order_limits(kernel.sharpness * half_widths, decades), _MORE_NODES)
    return [width * np.cos(np.pi * (np.arange(n) + 0.5) / n) for width, n in zip(half_widths, counts, strict=True)]


@dataclass(frozen=True, eq=False)
class PathTransform:
    """Takes the moment Φ, sampled at the field-free-point positions ``nodes``, to its Fourier coefficients M_k.

        M_k = (1/N) Σ_j Φ(v(t_j))·exp(−2πi jk/N),    over N equal time steps of a cycle

    ``nodes`` are in drive units. ``prefilters`` give the spline's coefficients, and the sparse ``sampling``
    (times, coefficients) gives its values along the path.
    """

    nodes: list[Array]
    prefilters: list[Array]
    sampling: Any
    bins: Array

    @classmethod
    def along(cls, sequence: Sequence, nodes: list[Array], bins: Array) -> "PathTransform":
        """Build the transform for the path of ``sequence``, which must stay inside the box of the `box_nodes`."""
        from scipy.interpolate import NdBSpline

        # What lies above the last bin must not fold back onto it.
        highest = max(max(map(len, nodes)) - _MORE_NODES, 1) * max(sequence.harmonics)
        steps = fft.next_fast_len(int(bins.max() + max(highest, bins.max() + 1)), real=True)
        require_memory(32.0 * steps * (_DEGREE + 1) ** len(nodes), "The path of the field-free point")
        half_widths = np.array([axis[0] / np.cos(np.pi / 2 / len(axis)) for axis in nodes])
        positions = -np.sign(sequence.driven(sequence.gradient)) * trajectory(sequence, steps)
        knots, prefilters = zip(*(_spline(len(axis)) for axis in nodes), strict=True)
        sampling = NdBSpline.design_matrix(np.arccos(np.clip(positions / half_widths, -1, 1)), knots, _DEGREE)
        sampling.resize((steps, int(np.prod([len(matrix) for matrix in prefilters]))))
        return cls(nodes, list(prefilters), sampling.astype(np.float32), bins)

    def to_bins(self, moment: Array) -> Array:
        """Take the real ``moment`` (..., *nodes) to complex Fourier coefficients (..., bins)."""
        flat, steps = moment.reshape(-1, *map(len, self.nodes)), self.sampling.shape[0]
        spectra = np.empty((len(flat), len(self.bins)), np.result_type(moment, np.complex64))
        for batch in batches(len(flat), CHUNK_BYTES / (8 * max(self.sampling.shape))):
            coefficients = along_axes(flat[batch], self.prefilters).reshape(-1, self.sampling.shape[1])
            spectra[batch] = fft.rfft(self.sampling @ coefficients.T, axis=0)[self.bins].T / steps
        return spectra.reshape(*moment.shape[: -len(self.nodes)], -1)


def bin_transform(kernel: Kernel, bins: Array, decades: float) -> ChebyshevTransform | PathTransform:
    """Return the transform for the drive of ``kernel``: exact on a Lissajous figure, and otherwise along the path."""
    if not kernel.sequence.coupling:
        return ChebyshevTransform.for_kernel(kernel, bins, decades)
    return PathTransform.along(kernel.sequence, box_nodes(kernel, reach(kernel.sequence), decades), bins)
