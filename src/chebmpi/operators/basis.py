"""The rank-p approximation K(position, offset) ≈ Σ w_i(position)·b_i(offset), by principal components.

All N × M kernel values are never built. The kernel is smooth in position, so Chebyshev points sample it; a thinned
set of offsets gives the weights; and only a few well-chosen kernels are then evaluated at every offset.
"""

import math
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array, along_axes
from chebmpi.operators.interpolation import chebyshev_nodes, polynomial_interpolation
from chebmpi.operators.kernel import Kernel
from chebmpi.physics.particles import varies_in_space

#: Most offsets per axis that take part in the decomposition, by number of driven axes.
_PROBES = {1: 400, 2: 41, 3: 11}
#: Half the width of the kernel's peak in ξ = βH.
_PEAK_WIDTH = 2
_MAX_SAMPLES = {1: 41, 2: 31, 3: 11}
#: Little tracer lies outside the drive field of view, so the kernel may be less exact there.
_OUTSIDE_WEIGHT = 0.2
# Single precision resolves no component weaker than this.
_NOISE_FLOOR = 2e-8


def _half(axes: list[Array]) -> slice:
    """Return the slice of a flattened, symmetric tensor grid whose mirror image through the origin is the rest."""
    return slice((math.prod(map(len, axes)) + 1) // 2)


def _unfold(half: Array, axes: list[Array], parity: int = 1) -> Array:
    """Mirror values on the `_half` of a grid onto the whole, as (..., *axes). A ``parity`` of −1 makes them odd."""
    shape = tuple(map(len, axes))
    mirrored = parity * half[..., : math.prod(shape) // 2][..., ::-1]
    return np.concatenate([half, mirrored], axis=-1).reshape(*half.shape[:-1], *shape)


@dataclass(frozen=True, eq=False)
class KernelBasis:
    """The bases b_i and weights w_i, on tensor grids in drive units.

    E is odd in the offset and even in position, so only the first half of each flattened array is kept:
    ``half_bases`` on ``offsets``, and ``half_weights`` at the Chebyshev points ``samples``.
    ``errors`` (ranks,) is the relative Frobenius error at rank 1, 2, …, also beyond p.
    """

    kernel: Kernel
    offsets: list[Array]
    half_bases: Array
    samples: list[Array]
    half_weights: Array
    errors: Array

    @property
    def rank(self) -> int:
        """The number of terms p."""
        return int(self.half_bases.shape[1])

    @property
    def bases(self) -> Array:
        """The bases b_i as (channels, p, *offsets)."""
        return _unfold(self.half_bases, self.offsets, 1 if self.kernel.derivative and len(self.offsets) % 2 else -1)

    @property
    def nbytes(self) -> int:
        """The memory that the stored kernel takes, in bytes."""
        return self.half_bases.nbytes + self.half_weights.nbytes

    def weights(self, positions: list[Array]) -> Array:
        """Return the weights w_i as (1 or channels, p, *positions), on the tensor grid ``positions`` in drive units."""
        matrices = [polynomial_interpolation(*pair) for pair in zip(self.samples, positions, strict=True)]
        return along_axes(_unfold(self.half_weights, self.samples), matrices).astype(np.float32)

    def approximation(self, positions: list[Array], rank: int | None = None, part: tuple[slice, ...] = ()) -> Array:
        """Return Σ w_i·b_i over the first ``rank`` terms, as (points, channels, *offsets[part]).

        The points are those of the tensor grid ``positions``, in drive units. ``part`` has a slice for each axis.
        """
        weights, bases = self.weights(positions)[:, :rank], self.bases[(slice(None), slice(rank), *part)]
        values = weights.reshape(*weights.shape[:2], -1).swapaxes(1, 2) @ bases.reshape(*bases.shape[:2], -1)
        return values.swapaxes(0, 1).reshape(-1, len(bases), *bases.shape[2:])


def _sample_points(kernel: Kernel, positions: list[Array]) -> list[Array]:
    if not varies_in_space(kernel.particles):
        return [np.zeros(1) for _ in positions]
    reach = [np.abs(axis).max() for axis in positions]
    root_alpha = np.linalg.norm(kernel.anisotropy([np.array([value]) for value in reach]))
    count = 5 + 2.5 * root_alpha if len(positions) == 3 else 10 + 4 * root_alpha
    return [value * chebyshev_nodes(min(round(count), _MAX_SAMPLES[len(positions)])) for value in reach]


def _probe_points(offsets: Array, drive: float, most: int) -> Array:
    """Thin ``offsets`` to at ``most`` that many points over their range, densest at the kernel's peak."""
    if len(offsets) <= most:
        return offsets
    width = _PEAK_WIDTH / drive
    return width * np.sinh(np.linspace(-1, 1, most) * np.arcsinh(offsets[-1] / width))


def _probe(kernel: Kernel, anisotropy: Array, offsets: list[Array]) -> Array:
    """Return kernels (points, channels, *probes), weighted so that their squares sum as those of all offsets do."""
    points = [_probe_points(*pair, _PROBES[len(offsets)]) for pair in zip(offsets, kernel.drive, strict=True)]
    # E is mostly a smooth step that no bin in the band sees; its mixed difference is what must be exact.
    matrices = [
        np.diag(np.sqrt(np.gradient(axis)))
        if kernel.derivative
        else np.diff(np.eye(len(axis)), axis=0) / np.sqrt(np.diff(axis))[:, None]
        for axis in points
    ]
    return along_axes(kernel.values(anisotropy, points).astype(float), matrices)


def _skeleton(rows: Array, count: int) -> list[int]:
    """Choose up to ``count`` of the ``rows`` that span the others best, by pivoted Cholesky steps."""
    gram = rows @ rows.T
    floor = _NOISE_FLOOR**2 * gram.diagonal().max()
    remaining, factors, chosen = gram.diagonal().copy(), np.zeros((0, len(rows))), list[int]()
    while len(chosen) < count and remaining[best := int(remaining.argmax())] > floor:
        factors = np.vstack([factors, (gram[best] - factors[:, best] @ factors) / math.sqrt(remaining[best])])
        remaining -= factors[-1] ** 2
        chosen.append(best)
    return chosen or [0]


def _principal_components(probed: Array, metric: list[Array]) -> tuple[Array, Array]:
    """Return the energies (n,) and orthonormal principal components (n, probes) of kernels (probes, *samples).

    ``metric`` holds one matrix per axis, which weights the samples.
    """
    weighted = along_axes(probed, metric).reshape(len(probed), -1)
    energies, vectors = np.linalg.eigh(weighted.T @ weighted)
    energies = np.maximum(energies[::-1], max(_NOISE_FLOOR**2 * energies[-1], 1e-300))
    return energies, (weighted @ (vectors[:, ::-1] / np.sqrt(energies))).T


def decompose(
    kernel: Kernel, positions: list[Array], offsets: list[Array], rank: int | None, tolerance: float, shared: bool
) -> KernelBasis:
    """Approximate ``kernel`` over the tensor grids ``positions`` and ``offsets``, the latter symmetric about 0.

    With ``rank`` None, p is the least whose relative error is within ``tolerance``. With ``shared``, all channels
    have the same weights; otherwise each is decomposed alone, as in the paper.
    """
    samples = _sample_points(kernel, positions)
    anisotropy = kernel.anisotropy(samples)[_half(samples)]
    probed = _probe(kernel, anisotropy, offsets)
    groups = probed.reshape(len(probed), 1 if shared else len(kernel.channels), -1).swapaxes(0, 1)
    # With this metric, sums over the samples equal sums over the positions that they interpolate.
    metric = [
        np.linalg.qr(np.where(np.abs(axis) > 1, _OUTSIDE_WEIGHT, 1)[:, None] * polynomial_interpolation(nodes, axis))[1]
        for nodes, axis in zip(samples, positions, strict=True)
    ]
    parts = [_principal_components(_unfold(group.T, samples), metric) for group in groups]
    energies = np.sum([part[0] for part in parts], axis=0)
    errors = np.sqrt(np.append(np.cumsum(energies[:0:-1])[::-1], 0) / energies.sum())
    usable = np.clip((energies > 100 * _NOISE_FLOOR**2 * energies[0]).sum(), 1, len(probed))
    rank = int(min(rank or np.argmax(errors <= tolerance) + 1, usable))

    chosen = _skeleton(probed.reshape(len(probed), -1), 3 * rank + 12)
    exact = kernel.values(anisotropy[chosen], offsets).reshape(len(chosen), len(groups), -1)
    weights, bases = [], []
    for index, (group, (_, components)) in enumerate(zip(groups, parts, strict=True)):
        weight = components[:rank] @ group.T
        # Unit RMS and a positive mean give weights the same scale and sign on every machine.
        scale = np.sqrt((weight**2).mean(axis=1) + 1e-300) * np.where(weight.sum(axis=1) < 0, -1, 1)
        mixture = np.linalg.lstsq(group[chosen].T, components[:rank].T * scale, rcond=1e-7)[0]
        basis = (mixture.T @ exact[:, index]).reshape(rank, -1, math.prod(map(len, offsets)))
        bases.append(basis[..., _half(offsets)].swapaxes(0, 1))
        weights.append(weight / scale[:, None])
    return KernelBasis(
        kernel, offsets, np.concatenate(bases).astype(np.float32), samples, np.array(weights, np.float32), errors
    )
