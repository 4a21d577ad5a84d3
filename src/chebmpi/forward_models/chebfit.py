"""The Chebyshev fit: the measured bins themselves, with no c̃ in between and no system matrix."""

import numpy as np

from chebmpi.forward_models.base import Readout
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.operators.compression import compress
from chebmpi.operators.signal_model import spectrum_operator
from chebmpi.operators.tables import Voxels, mirrored_fit, suits_mirror, wants_no_rank
from chebmpi.physics.grid import pixel_centres
from chebmpi.physics.sequence import Sequence, scaled_pixels
from chebmpi.settings import KernelSettings, ParticleSettings
from chebmpi.signal.chain import Setup

MARGIN = 2
#: By number of driven axes; volumes trade some accuracy for size.
RANK_TOLERANCE = {1: 5e-5, 2: 5e-5, 3: 5e-2}
#: With few pixels that are this wide in ξ = βH, the exact matrix costs less than a lattice that resolves the kernel.
_SHARP = 1.35
_FEW_PIXELS = 40
_COMPRESSION = 1e-5


class ChebyshevFit(WeightedFit):
    """The `WeightedFit` whose operator S takes tracer to the moment's Chebyshev coefficients, and those to bins.

    S is held as the blocks of the mirror symmetry where it can be, and otherwise as the rank-p convolution with E.
    """

    @staticmethod
    def layout(sequence: Sequence, settings: KernelSettings) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the pixels per driven axis in the drive field of view, and in the margin for tracer outside it."""
        shape = sequence.image_shape(settings.grid)
        return shape, scaled_pixels(settings.margin, MARGIN, shape)

    def __init__(
        self, setup: Setup, particles: ParticleSettings, settings: KernelSettings, margin: tuple[int, ...] = ()
    ) -> None:
        shape, margin = self.layout(setup.sequence, settings)[0], margin or self.layout(setup.sequence, settings)[1]
        self.readout, self.axes = Readout(setup.sequence.grid(shape), margin), len(shape)
        kernel = setup.kernel(particles)
        pixels, bins = list(map(pixel_centres, shape, margin)), np.array(setup.bins)
        voxels = Voxels.in_drive_units(kernel, pixels)
        if wants_no_rank(settings) and suits_mirror(kernel, voxels):
            self.operator, self.left_out = mirrored_fit(kernel, voxels, bins, self.weakest_row)
            return
        sharp = len(shape) == 2 and (2 * kernel.drive / shape).min() > _SHARP and max(shape) < _FEW_PIXELS
        operator, self.basis = spectrum_operator(
            kernel,
            pixels,
            bins,
            "full" if sharp and wants_no_rank(settings) else settings.rank,
            RANK_TOLERANCE[len(shape)] if settings.rank_tolerance == "auto" else settings.rank_tolerance,
        )
        self.operator = compress(operator, False, _COMPRESSION)
