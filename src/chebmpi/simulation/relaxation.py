"""What Néel relaxation adds to the spectrum of the equilibrium model.

Each position needs a solution of its own, of about a tenth of a second. The difference from equilibrium is small and
smooth in position, so a phantom of many voxels is spread onto a coarser lattice for it.
"""

import math

import numpy as np

from chebmpi.common.arrays import Array, along_axes
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import report
from chebmpi.operators.interpolation import local_interpolation
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.signal_model import system_matrix
from chebmpi.physics.drive import trajectory
from chebmpi.physics.neel import periodic_moment, relaxation_time
from chebmpi.physics.particles import anisotropy_vectors, field_scale

#: Time steps to a period of the fastest drive, at least. The lag of its tenth harmonic is then right to 15 %.
_STEPS_PER_PERIOD = 96
#: Lattice spacing in ξ = βH, and its limits in drive amplitudes. Half of it takes four times as long.
_SPACING = 1.2
_SPACING_LIMITS = (0.07, 0.2)
_STENCIL = 6
#: Lattice points with less than this share of the largest moment are left out.
_NEGLIGIBLE = 2e-3


def relaxation_spectra(kernel: Kernel, damping: float, static_field: Array, bins: Array) -> Array:
    """Return M_k with Néel relaxation minus M_k in equilibrium, as (points, channels, bins).

    The points are unit moments of one core size in ``static_field`` (points, 3) in tesla. ``damping`` is Gilbert's.
    """
    sequence, beta = kernel.sequence, field_scale(kernel.particles)
    if len(sequence.axes) == 3:
        raise ChebMPIError(
            "Néel relaxation is simulated for one or two driven axes; a volume would take days. Turn relaxation off, "
            "or set one drive amplitude to 0."
        )
    steps = max(_STEPS_PER_PERIOD * max(sequence.harmonics), 2 * int(bins.max()))
    drive, step = np.zeros((steps, 3)), sequence.cycle / steps / relaxation_time(beta, damping)
    drive[:, sequence.axes] = trajectory(sequence, steps) * sequence.driven(sequence.amplitudes)
    spectra = -system_matrix(kernel, static_field, bins)
    for index, anisotropy in enumerate(anisotropy_vectors(kernel.particles, sequence, static_field)):
        report(f"Relaxation of {kernel.particles.core_diameter_nm:.0f} nm cores", index, len(static_field))
        moment = periodic_moment(beta * (static_field[index] + drive), anisotropy, step)
        spectra[index] += np.fft.rfft(moment[:, list(kernel.channels)], axis=0)[bins].T / steps
    return spectra


def _lattice(fields: Array, spacing: float) -> tuple[Array, Array | None]:
    """Return coarser points along one axis for ``fields``, and the matrix (points, fields) that spreads onto them."""
    count = max(math.ceil(np.ptp(fields) / spacing) + 1, 3)
    if count >= len(fields):
        return fields, None
    points = np.linspace(fields.min(), fields.max(), count)
    return points, local_interpolation(points, fields, _STENCIL).T


def total_relaxation(kernel: Kernel, damping: float, fields: list[Array], moments: Array, bins: Array) -> Array:
    """Return what relaxation adds to M_k (channels, bins), for ``moments`` (z, y, x), both in A m².

    ``fields`` holds the static field in tesla along z, y and x, one array for each axis.
    """
    parts = [share * _of_one_size(part, damping, fields, moments, bins) for share, part in kernel.size_classes]
    return np.sum(parts, axis=0)


def _of_one_size(kernel: Kernel, damping: float, fields: list[Array], moments: Array, bins: Array) -> Array:
    filled = [slice(index.min(), index.max() + 1) for index in np.nonzero(moments)]
    moments, fields = moments[*filled], [axis[part] for axis, part in zip(fields, filled, strict=True)]
    limits = np.multiply(_SPACING_LIMITS, max(kernel.sequence.amplitudes))
    spacing = float(np.clip(_SPACING / field_scale(kernel.particles), *limits))
    points, spreads = zip(*(_lattice(axis, spacing) for axis in fields), strict=True)
    spread = along_axes(moments, spreads)
    kept = np.abs(spread) > _NEGLIGIBLE * np.abs(spread).max()
    if np.count_nonzero(kept) < np.count_nonzero(moments):
        fields, moments = list(points), spread * kept
    indices = np.nonzero(moments)
    static_field = np.stack([axis[index] for axis, index in zip(fields, indices, strict=True)][::-1], axis=-1)
    return np.tensordot(moments[indices], relaxation_spectra(kernel, damping, static_field, bins), 1)
