"""Direct Chebyshev reconstruction (Droigk et al. 2025): c̃, deconvolved with the kernel ∂ᵈE."""

import numpy as np

from chebmpi.methods.base import Model, Problem
from chebmpi.methods.blurred import BlurredImage
from chebmpi.operators.base import Chain, Diagonal
from chebmpi.operators.compression import compress
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.response import response_operator
from chebmpi.physics.grid import pixel_centres
from chebmpi.physics.sequence import scaled_pixels
from chebmpi.settings import KernelSettings, ParticleSettings
from chebmpi.signal.chain import Measurement, Setup

LAMBDA = 1e-3
PADDING = 2
#: By number of driven axes; volumes trade some accuracy for size.
MARGIN = {1: 8, 2: 8, 3: 4}
RANK_TOLERANCE = {1: 2e-3, 2: 2e-3, 3: 4e-2}
COMPRESSION = 2e-4


class DirectChebyshev(Model):
    """min ‖Kc − c̃‖² + λ R(c). c̃ lacks the lowest orders, so c is neither non-negative nor quantitative."""

    non_negative = False
    quantitative = False

    def __init__(self, setup: Setup, particles: ParticleSettings, settings: KernelSettings) -> None:
        self.setup = setup
        self.shape = setup.sequence.image_shape(settings.grid)
        self.grid = setup.sequence.grid(self.shape)
        self.padding = scaled_pixels(settings.padding, PADDING, self.shape)
        self.margin = scaled_pixels(settings.margin, MARGIN[len(self.shape)], self.shape)
        self.convolution, self.basis = response_operator(
            Kernel(setup.sequence, particles, setup.channels, derivative=True),
            list(map(pixel_centres, self.shape, self.margin)),
            list(map(pixel_centres, self.shape, self.padding)),
            settings.rank,
            RANK_TOLERANCE[len(self.shape)] if settings.rank_tolerance == "auto" else settings.rank_tolerance,
            at_particle=settings.kernel_at == "particle",
        )
        self._compression = 0 if settings.rank == "full" else COMPRESSION
        self.operator = compress(self.convolution, True, self._compression)

    def problem(self, measurement: Measurement) -> Problem:
        operator = self.operator
        live = measurement.usable.any(axis=1)
        if not live.all():
            mask = np.broadcast_to(live.reshape(-1, *[1] * len(self.shape)), operator.output_shape)
            operator = compress(Chain(operator, Diagonal(mask)), True, self._compression)
        return Problem(operator, BlurredImage.of(self.setup, measurement, self.shape, self.padding), LAMBDA)
