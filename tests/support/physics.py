"""The model by routes that share no code with the package."""

import numpy as np
from scipy.special import i0e, i1e

from chebmpi.operators.kernel import Kernel
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings

BETA = 474e3 * np.pi * 21e-9**3 / 6 / (1.380649e-23 * 293)
ALPHA = 2000 / 474e3 * BETA
LINE = Sequence((0.012, 0, 0), (1, 0, 0), (0.3, 0, 0), (-1, -1, 2), 40.8e-6)
PLANE = Sequence((0.012, 0.012, 0), (16, 17, 0), (0, 0, 0), (-1, -1, 2), 652.8e-6)
SKEW = Sequence((0.014, 0.011, 0), (20, 19, 0), (-1.2, 2.1, 0), (1.25, -1, -0.25), 760e-6)
SPACE = Sequence((0.008, 0.007, 0.006), (42, 35, 30), (0.2, 0, -1), (-1, 1, 2), 1.68e-3)


def kernel(sequence, derivative=False, **particles):
    return Kernel(sequence, ParticleSettings(**particles), sequence.axes[::-1], derivative)


def bessel_magnetisation(field, alpha, axis):
    """E for dimensionless fields (..., 3), from the one-dimensional integral along the easy ``axis``."""
    along = field @ axis
    across = field - along[..., None] * axis
    radius = np.linalg.norm(across, axis=-1)
    t, weights = np.polynomial.legendre.leggauss(200)
    argument = radius[..., None] * np.sqrt(1 - t**2)
    exponent = along[..., None] * t + alpha * t**2 + argument
    density = weights * np.exp(exponent - exponent.max(axis=-1, keepdims=True))
    total = (density * i0e(argument)).sum(axis=-1)
    parallel = (density * t * i0e(argument)).sum(axis=-1) / total
    normal = (density * np.sqrt(1 - t**2) * i1e(argument)).sum(axis=-1) / total
    return parallel[..., None] * axis + (normal / np.maximum(radius, 1e-300))[..., None] * across


def moment_over_time(sequence, static_field, samples):
    """The moment (3, samples) of fluid tracer in ``static_field`` (3,), sampled through one cycle."""
    phase = 2 * np.pi * np.outer(np.arange(samples) / samples, sequence.harmonics) + sequence.phases
    strength = np.linalg.norm(static_field)
    alpha = ALPHA * (strength / np.linalg.norm(sequence.amplitudes)) ** 2
    field = BETA * (static_field + sequence.amplitudes * np.cos(phase))
    return bessel_magnetisation(field, alpha, static_field / strength).T
