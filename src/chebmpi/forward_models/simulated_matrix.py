"""Reconstruction with a system matrix that is simulated voxel by voxel."""

import math

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import require_memory
from chebmpi.forward_models.base import Readout
from chebmpi.forward_models.chebfit import ChebyshevFit
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.operators.base import Matrix, Operator
from chebmpi.operators.factorisation import MAX_FACTORISED_SIDE, FactorisedOperator
from chebmpi.operators.signal_model import as_real, system_matrix
from chebmpi.operators.tables import Voxels, mirrored_fit, suits_mirror
from chebmpi.physics.grid import pixel_centres
from chebmpi.settings import KernelSettings, ParticleSettings
from chebmpi.signal.chain import Setup


def matrix_operator(spectra: Array, shape: tuple[int, ...]) -> Operator:
    """Wrap the system matrix ``spectra`` (voxels, channels, bins) as an operator on images of ``shape``."""
    matrix = Matrix(as_real(spectra).reshape(len(spectra), -1).T, shape, (*spectra.shape[1:], 2))
    return FactorisedOperator.of(matrix) if min(matrix.values.shape) <= MAX_FACTORISED_SIDE else matrix


class SimulatedMatrix(WeightedFit):
    """The `WeightedFit` whose operator S is the simulated spectrum of a unit moment at each voxel centre."""

    def __init__(self, setup: Setup, particles: ParticleSettings, settings: KernelSettings) -> None:
        shape, margin = ChebyshevFit.layout(setup.sequence, settings)
        self.readout, self.axes = Readout(setup.sequence.grid(shape), margin), len(shape)
        pixels = list(map(pixel_centres, shape, margin))
        require_memory(100.0 * math.prod(map(len, pixels)), "This grid with its margin")
        kernel = setup.kernel(particles)
        voxels = Voxels.in_drive_units(kernel, pixels)
        # The whole matrix of a volume takes 9 GB; one octant of it, block by block, a few hundred MB.
        if len(shape) == 3 and suits_mirror(kernel, voxels):
            self.operator, self.left_out = mirrored_fit(kernel, voxels, np.array(setup.bins), self.weakest_row)
            return
        spectra = system_matrix(kernel, setup.sequence.static_field(pixels), np.array(setup.bins))
        self.operator = matrix_operator(spectra, tuple(map(len, pixels)))
