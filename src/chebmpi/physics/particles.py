"""From particle parameters to the dimensionless quantities of the equilibrium model.

    V = πD³/6,    β = Ms·V/(kB·T),    α = K·V/(kB·T)

D is the core diameter, Ms the saturation magnetisation, K the anisotropy constant and T the temperature.
"""

import math

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings

BOLTZMANN = 1.380649e-23
#: Size classes for a narrow spread, by number of driven axes, and the spread that calls for one more. Each class
#: costs a kernel of its own.
_CLASSES = {1: 4, 2: 3, 3: 2}
_SPREAD_PER_CLASS = 0.16


def _volume_over_energy(particles: ParticleSettings) -> float:
    return math.pi * (particles.core_diameter_nm * 1e-9) ** 3 / 6 / (BOLTZMANN * particles.temperature)


def field_scale(particles: ParticleSettings) -> float:
    """Return β = Ms·V/(kB·T) in 1/T, which turns a field H in tesla into ξ = βH."""
    return particles.saturation_ka_per_m * 1e3 * _volume_over_energy(particles)


def size_classes(particles: ParticleSettings, axes: int) -> list[tuple[float, ParticleSettings]]:
    """Split a log-normal size distribution into a few core sizes, each with its share of the moment.

    The diameters are D·exp(σx), for the size spread σ and Gauss-Hermite points x. A scan with more driven ``axes`` gets
    fewer of them, since each costs more.
    """
    if not particles.size_spread:
        return [(1.0, particles)]
    count = _CLASSES[axes] + int(particles.size_spread / _SPREAD_PER_CLASS)
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    diameters = particles.core_diameter_nm * np.exp(particles.size_spread * points)
    return [
        (float(share), particles.model_copy(update={"core_diameter_nm": float(diameter), "size_spread": 0.0}))
        for share, diameter in zip(weights / weights.sum(), diameters, strict=True)
    ]


def varies_in_space(particles: ParticleSettings) -> bool:
    """Tell whether the kernel depends on position, as that of a fluid with anisotropy does."""
    return particles.tracer == "fluid" and particles.anisotropy > 0


def anisotropy_vectors(particles: ParticleSettings, sequence: Sequence, static_field: Array) -> Array:
    """Return √α·n (points, 3) for particles in ``static_field`` (points, 3) in tesla.

    α = K·V/(kB·T), and n is the easy axis. Immobilised particles have one n and one K everywhere. In a fluid, n follows
    the static field H, and K = K_max·(|H|/H_c)^γ, where H_c is the sequence's corner field.
    """
    root = math.sqrt(particles.anisotropy * _volume_over_energy(particles))
    if particles.tracer == "immobilised":
        axis = np.array(particles.easy_axis) / math.hypot(*particles.easy_axis)
        return np.broadcast_to(root * axis, static_field.shape)
    strength = np.linalg.norm(static_field, axis=-1, keepdims=True)
    relative = strength / (sequence.corner_field or math.hypot(*sequence.amplitudes))
    return root * relative ** (particles.anisotropy_exponent / 2) * divide(static_field, strength)
