"""Direct Chebyshev reconstruction (Droigk et al. 2025): c̃, deconvolved with the kernel ∂ᵈE."""

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.forward_models.base import VOLUME_STOPPING, LambdaRule, Model, Problem, Readout
from chebmpi.forward_models.blurred import BlurredImage, missing_terms
from chebmpi.operators.base import Composition, Diagonal, Operator
from chebmpi.operators.compression import compress
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.operators.response import response_operator
from chebmpi.operators.tables import Voxels, mirrored_blur, suits_mirror, wants_no_rank
from chebmpi.physics.grid import pixel_centres
from chebmpi.physics.sequence import scaled_pixels
from chebmpi.settings import KernelSettings, ParticleSettings
from chebmpi.signal.chain import Measurement, Setup

#: λ of a clean scan. It rises with the square of the noise's share of c̃, which trades detail for less noise.
LAMBDA = 1e-3
_LAMBDA_PER_NOISE = 0.25
_MOST_LAMBDA = 0.3
PADDING = 2
#: By number of driven axes; volumes trade some accuracy for size.
MARGIN = {1: 8, 2: 8, 3: 4}
RANK_TOLERANCE = {1: 2e-3, 2: 2e-3, 3: 4e-2}
COMPRESSION = 2e-4


class DirectChebyshev(Model):
    """Deconvolves the blurred image c̃ of `BlurredImage`, all channels together.

        min ‖Kc − c̃‖²/2 + g(c),    (Kc)(t) = Σ_u ∂ᵈE/∂v₁…∂v_d(u, t − u)·c(u)

    g is the regulariser of `solvers.solve`. c̃ lacks the lowest orders, so c is neither non-negative nor quantitative.
    """

    def __init__(self, setup: Setup, particles: ParticleSettings, settings: KernelSettings) -> None:
        self.setup = setup
        self.shape = setup.sequence.image_shape(settings.grid)
        self.padding = scaled_pixels(settings.padding, PADDING, self.shape)
        margin = scaled_pixels(settings.margin, MARGIN[len(self.shape)], self.shape)
        self.readout = Readout(setup.sequence.grid(self.shape), margin)
        kernel, at_particle = setup.kernel(particles, derivative=True), settings.kernel_at == "particle"
        pixels, targets = (list(map(pixel_centres, self.shape, border)) for border in (margin, self.padding))
        # In 1D and 2D the paper's convolutions compress to one small matrix anyway.
        is_open = len(self.shape) == 3 and at_particle and wants_no_rank(settings)
        if is_open and all(suits_mirror(kernel, Voxels.in_drive_units(kernel, axes)) for axes in (pixels, targets)):
            self.operator: Operator = mirrored_blur(kernel, pixels, targets)
        else:
            stated = settings.rank_tolerance
            tolerance = RANK_TOLERANCE[len(self.shape)] if stated == "auto" else stated
            convolution, self.basis = response_operator(kernel, pixels, targets, settings.rank, tolerance, at_particle)
            self.operator = compress(convolution, True, 0 if settings.rank == "full" else COMPRESSION)
        if isinstance(self.operator, FactorisedOperator):
            _ = self.operator.factors  # No scan weights this operator, so the disk cache can keep these too.

    def problem(self, measurement: Measurement) -> Problem:
        """Build the deconvolution. What c̃ lacks for unusable channels or bins is unknown, so K must omit it too."""
        blur = BlurredImage.of(self.setup, measurement, self.shape, self.padding)
        operator, live = self.operator, measurement.usable.any(axis=1)
        missing = missing_terms(self.setup, measurement, self.shape, self.padding)
        if not live.all() or len(missing):
            mask = np.broadcast_to(live.reshape(-1, *[1] * len(self.shape)), operator.output_shape)
            blind = Blind(mask, missing)
            operator = (
                operator.followed_by(blind)
                if isinstance(operator, FactorisedOperator)
                else Composition(operator, blind)
            )
        rule = LambdaRule(_LAMBDA_PER_NOISE, (LAMBDA, _MOST_LAMBDA), blur.noise(measurement))
        return Problem(operator, blur, rule, stopping=VOLUME_STOPPING if len(self.shape) == 3 else None)


class Blind(Diagonal):
    """Zeroes what ``mask`` does not mark, and projects out the ``directions`` (n, *mask.shape)."""

    def __init__(self, mask: Array, directions: Array) -> None:
        super().__init__(mask)
        self._basis = np.linalg.qr(directions.reshape(-1, mask.size).T)[0].astype(np.float32)

    def forward(self, batch: Array) -> Array:
        flat = super().forward(batch).reshape(len(batch), -1)
        return (flat - flat @ self._basis @ self._basis.T).reshape(batch.shape)

    adjoint = forward
