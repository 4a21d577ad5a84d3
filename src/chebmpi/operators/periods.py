"""Tracer to the spectra of all periods, for any sequence.

The tones are the same in every period, so the spectrum of a unit of tracer depends only on the static field h that it
lies in. Call it R(h). Period p then measures

    M_p = Σ_r c(r)·R(G_p r + offset_p)

The tracer is first spread onto a lattice of fields G r, once for each gradient. For a line, whose field has one
component in its plane, that is the projection along the line. With one offset for each gradient, a table of R then
gives the spectra. With many, the sum is a convolution with R, which is read off at the offsets.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array, along_axes, divide
from chebmpi.common.runtime import require_memory
from chebmpi.operators.base import Composition, EachPeriod, Operator, SparseMatrix
from chebmpi.operators.factorisation import row_space
from chebmpi.operators.interpolation import local_interpolation
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.mirror import is_symmetric
from chebmpi.operators.offsets import STENCIL, Lattice, convolution_at
from chebmpi.operators.signal_model import as_real, mirrored_spectra, point_spectra
from chebmpi.physics.periods import Periods

#: The lattice's spacing in ξ = βH, by its dimensions. With the `STENCIL`, it keeps the operator within a few
#: thousandths of the exact sum. Its time goes with the number of points.
_SPACING = {1: 0.4, 2: 0.8, 3: 0.8}
#: Decades by which the Chebyshev series has fallen where it is cut.
_DECADES = 3.0
#: The fields count as lying in a line or a plane if they leave it by less than this ξ, which changes R by its square.
_FLAT = 0.05
#: Up to this many periods each get a projection of their own, which is faster than a convolution.
_FEW_PERIODS = 24
#: What the convolution may leave out of each bin, relative to its size. Less needs more kernels.
_TOLERANCE, _WEAKEST_BIN = 5e-3, 2e-2
#: Far from its sharp parts, R is simulated at this many points while the distance grows e-fold. Fewer are faster, and
#: these keep each bin within about 1e-4.
_THINNING, _THINNED_STENCIL = 4, 6
#: Lattice points beyond the sharp parts that are all simulated, since high harmonics still change fast there.
_SHARP_RIM = 4


class _ToCoils(Operator):
    """Projects spectra (periods, 3, bins, 2) from the drive's frame onto coil ``directions`` (periods, coils, 3)."""

    def __init__(self, directions: Array, bins: int) -> None:
        self._directions = directions.astype(np.float32)
        self.input_shape, self.output_shape = (len(directions), 3, bins, 2), (*directions.shape[:2], bins, 2)

    def forward(self, batch: Array) -> Array:
        return (self._directions @ batch.reshape(*batch.shape[:3], -1)).reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return (self._directions.mT @ batch.reshape(*batch.shape[:3], -1)).reshape(-1, *self.input_shape)


def _field_basis(slopes: Array, shifts: Array, scale: float) -> Array:
    """Return orthonormal rows (dimensions, 3) that span the fields ``slopes`` and ``shifts``, both in tesla.

    ``slopes`` (gradients, 3, axes) is the change of the field over half the grid, and ``shifts`` is (n, 3). ``scale``
    is β in 1/T. The rows follow the first gradient's axes where they can, which keeps the lattice's box tight.
    """
    basis = np.zeros((0, 3))
    for candidates in (*slopes[0].T[:, None], slopes.mT.reshape(-1, 3), shifts):
        while True:
            rest = candidates - candidates @ basis.T @ basis
            sizes = np.linalg.norm(rest, axis=1)
            if sizes.max() * scale < _FLAT:
                break
            basis = np.vstack([basis, rest[sizes.argmax()] / sizes.max()])
    return basis


def _few_kernels(table: Array) -> tuple[Array, Array]:
    """Factorise ``table`` (points, *outputs) into a few kernels (rank, points) and their loads (rank, *outputs).

    A kernel's norm is the largest share that it has in any output.
    """
    rows = table.reshape(len(table), -1).T.astype(float)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    sizes = np.hypot(sizes, _WEAKEST_BIN * sizes.max())
    loads, kernels = row_space(divide(rows, sizes), _TOLERANCE)
    shares = np.abs(loads).max(axis=0)
    return kernels * shares[:, None], (loads * sizes / shares).T.reshape(-1, *table.shape[1:])


def _sharp_reach(kernel: Kernel, basis: Array) -> Array:
    """Return how far from zero R can be sharp, in tesla along each row of ``basis``.

    That is where the tones can cancel the static field. In an anisotropic fluid it is enough that they cancel it along
    its own direction, the easy axis, which they do in the spheres that have a drive field for a diameter.
    """
    if kernel.particles.tracer != "fluid" or kernel.magnetisation:
        return np.full(len(basis), np.inf)
    tones = kernel.sequence.tone_vectors
    sweeps = np.abs(tones @ basis.T).sum(axis=0)
    return (sweeps + np.linalg.norm(np.abs(tones).sum(axis=0))) / 2 if kernel.particles.anisotropy else sweeps


def _thinned(axis: Array, reach: float) -> tuple[Array, Array | None]:
    """Return nodes for R along a lattice's ``axis``, and the matrix that interpolates from them; None if they are all.

    Beyond the ``reach`` of its sharp parts, R varies on the scale of the distance, so the nodes lie evenly in the
    inverse hyperbolic sine of that.
    """
    edge = np.ceil(reach) + _SHARP_RIM

    def stretched(values: Array, function: Callable[[Array], Array]) -> Array:
        within = np.clip(values, -edge, edge)
        return within + _THINNING * function((values - within) / _THINNING)

    targets = stretched(axis, np.arcsinh)
    even = np.arange(math.floor(targets[0]), math.ceil(targets[-1]) + 1.0)
    if len(even) >= len(axis):
        return axis, None
    return stretched(even, np.sinh), local_interpolation(even, targets, _THINNED_STENCIL).astype(np.float32)


def periods_operator(kernel: Kernel, periods: Periods, positions: Array, bins: Array) -> Operator:
    """Build the operator from tracer at ``positions`` (*voxels, 3) in metres to M_p, as (periods, channels, bins, 2).

    Tracer is a saturation moment per voxel, and M_p has its unit. The last axis holds the real and imaginary part.
    """
    shape, positions = positions.shape[:-1], positions.reshape(-1, 3)
    middle = (positions.min(axis=0) + positions.max(axis=0)) / 2
    groups = periods.gradient_groups
    has_table = len(periods) <= max(groups.max() + 1, _FEW_PERIODS)
    groups = np.arange(len(periods)) if has_table else groups
    gradients = periods.as_drive_sees(periods.gradients)[np.unique(groups, return_index=True)[1]]
    at_middle = periods.static_field(middle[None])[:, 0]

    scale = float((kernel.sharpness / kernel.sequence.driven(kernel.sequence.amplitudes)).max())
    basis = _field_basis(gradients * np.ptp(positions, axis=0) / 2, at_middle - at_middle.mean(axis=0), scale)
    step = _SPACING[len(basis)] / scale
    # A lattice that passes through the field zero holds its own mirror images.
    origin = at_middle.mean(axis=0) @ (np.eye(3) - basis.T @ basis)
    size = len(gradients) * len(positions) * STENCIL[len(basis)] ** len(basis)
    require_memory(32.0 * size, f"Projecting {len(positions)} voxels for {len(gradients)} gradients")
    voxels, offsets = (positions - middle) @ gradients.mT @ basis.T / step, (at_middle - origin) @ basis.T / step

    def table(lattice: Lattice) -> Array:
        """Tabulate R on the ``lattice`` of static fields, as (points, channels, bins, 2)."""
        own = kernel if periods.rotations is None else replace(kernel, channels=(0, 1, 2))
        simulate = mirrored_spectra if is_symmetric(own.particles) and not own.magnetisation else point_spectra
        nodes, matrices = zip(*map(_thinned, lattice.axes, _sharp_reach(own, basis) / step), strict=True)
        points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
        spectra = as_real(simulate(own, origin + step * points.reshape(-1, len(basis)) @ basis, bins, _DECADES))
        require_memory(12.0 * math.prod(lattice.shape) * spectra[0].size, "The spectra of all static fields")
        values = along_axes(spectra.reshape(*points.shape[:-1], -1), [*matrices, None])
        return values.reshape(-1, *spectra.shape[1:])

    if has_table:
        lattice = Lattice.around(voxels := voxels + offsets[:, None])
        spectra = EachPeriod(table(lattice), len(periods))
        parts: list[Operator] = [SparseMatrix(lattice.spreading(voxels), shape, spectra.input_shape), spectra]
    else:
        inner, outer = Lattice.around(voxels), Lattice.around(offsets)
        both = Lattice(inner.start + outer.start, tuple((np.add(inner.shape, outer.shape) - 1).tolist()))
        kernels, loads = _few_kernels(table(both))
        kernels, voxels = kernels.reshape(-1, *both.shape), voxels.reshape(len(voxels), *shape, -1)
        parts = [convolution_at(kernels, voxels, offsets, groups, inner, outer), EachPeriod(loads, len(periods))]
    if periods.rotations is not None:
        parts.append(_ToCoils(periods.rotations[:, list(kernel.channels)], len(bins)))
    return Composition(*parts)
