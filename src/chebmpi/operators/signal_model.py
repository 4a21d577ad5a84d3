"""From tracer to the Fourier coefficients M_k of its moment: as an operator, and point by point.

    M_k = (1/T) ∫ Φ(t)·exp(−2πikt/T) dt,    Φ(t) = Σ_r c(r)·E(βH(r, t))

c is the saturation moment per voxel, and M_k has its unit. `signal.chain` leads on from M_k to the stored spectrum.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array, batches
from chebmpi.common.runtime import CHUNK_BYTES, report, require_memory
from chebmpi.operators.base import Composition, Matrix, Operator
from chebmpi.operators.basis import KernelBasis
from chebmpi.operators.borders import naming_wide_borders
from chebmpi.operators.chebyshev import ChebyshevTransform
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.path import bin_transform
from chebmpi.operators.response import response_operator
from chebmpi.physics.particles import anisotropy_vectors

_STRENGTHS = 4


def as_real(spectra: Array) -> Array:
    """Return complex (..., bins) as real (..., bins, 2), the form in which operators hold spectra."""
    return np.ascontiguousarray(spectra, np.complex64).view(np.float32).reshape(*spectra.shape, 2)


def as_complex(parts: Array) -> Array:
    """Return real and imaginary ``parts`` (..., bins, 2) as complex (..., bins)."""
    return np.ascontiguousarray(parts, np.float32).view(np.complex64)[..., 0]


def spectrum_operator(
    kernel: Kernel, pixels: list[Array], bins: Array, rank: int | str, tolerance: float
) -> tuple[Operator, KernelBasis | None]:
    """Build the operator from tracer on ``pixels``, in drive units, to M_k as (channels, bins, 2).

    It convolves with E, takes the Chebyshev coefficients and sums those into bins. ``rank``, ``tolerance`` and the
    basis that is also returned are those of `response_operator`.
    """
    transform = ChebyshevTransform.for_kernel(kernel, bins, decades=3.5)
    response, basis = response_operator(kernel, pixels, transform.nodes, rank, tolerance, readout=transform.analysis)
    parts = sparse.kron(transform.mixing.real, [[1], [0]]) + sparse.kron(transform.mixing.imag, [[0], [1]])
    mixing = sparse.kron(sparse.eye_array(len(kernel.channels)), parts, format="csr")
    return Composition(response, Matrix(mixing, response.output_shape, (len(kernel.channels), len(bins), 2))), basis


def point_responses(kernel: Kernel, static_field: Array, nodes: list[Array]) -> Iterator[tuple[slice, Array]]:
    """Yield a slice of the points and their moment E (points, channels, *nodes).

    The points lie in ``static_field`` (points, 3) in tesla. ``nodes`` are field-free-point positions in drive units.
    """
    anisotropy = anisotropy_vectors(kernel.particles, kernel.sequence, static_field)
    for batch in batches(len(static_field), CHUNK_BYTES / (12 * np.prod([len(axis) for axis in nodes]))):
        report("Simulating", batch.start, len(static_field))
        yield batch, kernel.values(anisotropy[batch], nodes, static_field[batch])


def point_spectra(kernel: Kernel, static_field: Array, bins: Array, decades: float) -> Array:
    """Return M_k (points, channels, bins) of unit moments in ``static_field`` (points, 3) in tesla.

    The kernel is exact, with no rank limit. The Chebyshev series is cut where it has fallen by ``decades``.
    """
    shape = (len(static_field), len(kernel.channels), len(bins))
    require_memory(24.0 * np.prod(shape, dtype=float), f"A system matrix of {shape[0]} voxels and {shape[2]} bins")
    transform = bin_transform(kernel, bins, decades)
    matrix = np.empty(shape, np.complex64)
    for batch, values in point_responses(kernel, static_field, transform.nodes):
        matrix[batch] = transform.to_bins(values)
    return matrix


def mirrored_spectra(kernel: Kernel, static_field: Array, bins: Array, decades: float) -> Array:
    """Return the `point_spectra` of mirror-symmetric particles, simulating one point for all its mirror images.

    Mirroring the static field and the tones along an axis only negates the moment along that axis.
    """
    require_memory(
        24.0 * len(static_field) * len(kernel.channels) * len(bins), f"The spectra of {len(static_field)} fields"
    )
    sizes, source = np.unique(np.abs(static_field).round(10), axis=0, return_inverse=True)
    source, is_mirrored = source.ravel(), static_field < 0
    transform, tone_axes = (
        ChebyshevTransform.for_kernel(kernel, bins, decades),
        kernel.sequence.driven(kernel.sequence.tone_axes),
    )
    patterns, pattern = np.unique(is_mirrored[:, tone_axes], axis=0, return_inverse=True)
    spectra = np.empty((len(patterns), len(sizes), len(kernel.channels), len(bins)), np.complex64)
    # Weak fields need a far coarser quadrature than strong ones, so each batch holds fields of one strength.
    order = np.argsort(np.linalg.norm(sizes, axis=1))
    for points in np.array_split(order, _STRENGTHS):
        for batch, values in point_responses(kernel, sizes[points], transform.nodes):
            for index, flips in enumerate(patterns):
                spectra[index, points[batch]] = transform.to_bins(np.flip(values, tuple(2 + np.flatnonzero(flips))))
    return spectra[pattern.ravel(), source] * np.where(is_mirrored[:, list(kernel.channels), None], -1, 1).astype(
        np.float32
    )


def system_matrix(kernel: Kernel, static_field: Array, bins: Array, decades: float = 5) -> Array:
    """Return the `point_spectra` of the voxels of a patch. An error names the margin if that is its cause."""
    sequence = kernel.sequence
    reach = [static_field[:, axis] / sequence.amplitudes[axis] for axis in sequence.axes]
    with naming_wide_borders(kernel.drive, margin=reach):
        return point_spectra(kernel, static_field, bins, decades)


def total_spectrum(kernel: Kernel, static_field: Array, moments: Array, bins: Array) -> Array:
    """Return M_k (channels, bins) in A m² for ``moments`` (points,) in A m² in ``static_field`` (points, 3) in tesla.

    This is the system matrix times the moments, computed without building the matrix.
    """
    transform = bin_transform(kernel, bins, decades=6)
    total = np.zeros((len(kernel.channels), *map(len, transform.nodes)))
    for batch, values in point_responses(kernel, static_field, transform.nodes):
        total += np.tensordot(moments[batch], values, 1)
    return transform.to_bins(total)
