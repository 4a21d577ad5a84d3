"""Néel relaxation: the Fokker-Planck equation for the direction m of a core's moment, without precession.

    2τ ∂f/∂t = div(∇f + f∇U),    U = −ξ·m − α(n·m)²,    τ = β(1 + a²)/(2aγ)

f is expanded in spherical harmonics about the easy axis n, in which the equation is banded. The slow limit is the
equilibrium model, and with α = 0 a weak field gives Debye's law with the time τ.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack
from scipy.special import lpmv

from chebmpi.common.arrays import Array

GYROMAGNETIC_RATIO = 1.75e11
#: Harmonics are kept up to this many times the root of the field. The moment is then right to about 3e-4, and the
#: time goes with the fourth power.
_DEGREE_PER_ROOT = 2.0
#: Share of a cycle that is run first, so that the start is forgotten.
_RUN_IN = 0.2


def relaxation_time(beta: float, damping: float) -> float:
    """Return τ = β(1 + a²)/(2aγ) in seconds, for β = Ms V/(kB T) in 1/T and Gilbert's ``damping`` a."""
    return beta * (1 + damping**2) / (2 * damping * GYROMAGNETIC_RATIO)


@dataclass(frozen=True, eq=False)
class _Equation:
    """The Fokker-Planck equation for the coefficients f (n,) of the density in spherical harmonics.

        2τ df/dt = (diffusion + α·anisotropy + ξ·field) f

    ``terms`` (5, n, 3·width + 1) holds these five matrices in LAPACK's band form. ``moment`` (3, n) takes f to ⟨m⟩, and
    ``uniform`` (n,) is the f of an even density. The last component of ξ and m lies along the easy axis.
    """

    terms: Array
    width: int
    moment: Array
    uniform: Array


def _harmonics(degrees: Array, orders: Array) -> tuple[Array, Array]:
    """Return real spherical harmonics (n, points) on a quadrature grid, and the direction m (3, points) there.

    The values include the root of the quadrature weights, so the rows are orthonormal.
    """
    polar, weights = np.polynomial.legendre.leggauss(degrees.max() + 2)
    angles = np.linspace(0, 2 * np.pi, 2 * np.abs(orders).max() + 3, endpoint=False)
    around = np.cos(np.abs(orders)[:, None] * angles - (orders < 0)[:, None] * np.pi / 2)
    along = lpmv(np.abs(orders)[:, None], degrees[:, None], polar) * np.sqrt(weights)
    values = (along[:, :, None] * around[:, None]).reshape(len(degrees), -1)
    radius = np.sqrt(1 - polar**2)[:, None]
    points = np.broadcast_arrays(radius * np.cos(angles), radius * np.sin(angles), polar[:, None])
    return values / np.linalg.norm(values, axis=1, keepdims=True), np.reshape(points, (3, -1))


@lru_cache(maxsize=64)
def _equation(degree: int, order: int, is_flat: bool) -> _Equation:
    """Build the equation for the harmonics up to this ``degree`` and ``order``.

    A field that stays in one plane with the easy axis ``is_flat``, and needs only the cosine harmonics.
    """
    signed = [0, *(sign * size for size in range(1, order + 1) for sign in ((1,) if is_flat else (1, -1)))]
    pairs = [(row, column) for column in signed for row in range(abs(column), degree + 1)]
    if 2 * order < degree or not is_flat:  # The order of the unknowns that gives the narrower band.
        pairs.sort(key=lambda pair: pair[0])
    degrees, orders = np.transpose(pairs)
    values, points = _harmonics(degrees, orders)
    eigenvalues = degrees * (degrees + 1.0)
    products = [(values * factor) @ values.T for factor in (points[2] ** 2 - 1 / 3, *points)]
    # For a harmonic u of eigenvalue e, ∫Y_j ∇Y_i·∇u = (e_i − e_j + e)/2 · ∫Y_i u Y_j.
    drifts = [
        (eigenvalues[:, None] - eigenvalues + own) / 2 * product
        for own, product in zip((6, 2, 2, 2), products, strict=True)
    ]
    matrices = np.array([np.diag(-eigenvalues), *drifts])
    rows, columns = np.nonzero(np.abs(matrices).max(axis=0) > 1e-9)
    width = int(np.abs(rows - columns).max())
    terms = np.zeros((5, len(pairs), 3 * width + 1))
    terms[:, columns, 2 * width + rows - columns] = matrices[:, rows, columns]
    return _Equation(terms, width, np.array(products[1:])[:, 0], np.eye(len(pairs))[0])


def _particle_frame(fields: Array, anisotropy: Array) -> Array:
    """Return orthonormal rows (3, 3): the directions across the easy axis, the stronger field first, and the axis."""
    axis = anisotropy if anisotropy.any() else np.linalg.eigh(fields.T @ fields)[1][:, -1]
    axis = axis / np.linalg.norm(axis)
    across = np.linalg.svd(axis[None])[2][1:]
    transverse = fields @ across.T
    return np.vstack([np.linalg.eigh(transverse.T @ transverse)[1].T[::-1] @ across, axis])


def periodic_moment(fields: Array, anisotropy: Array, step: float) -> Array:
    """Return the mean moment ⟨m⟩ (times, 3) in the steady state under the periodic ``fields`` ξ (times, 3).

    The fields cover one cycle, and are ``step``·τ apart in time. ``anisotropy`` (3,) is √α·n. The time steps are
    implicit and of second order (BDF2), so they may be far longer than τ.
    """
    frame, alpha = _particle_frame(fields, anisotropy), float(anisotropy @ anisotropy)
    local = fields @ frame.T
    degree = math.ceil(_DEGREE_PER_ROOT * math.sqrt(np.linalg.norm(local, axis=1).max() + 3 * alpha)) + 2
    transverse = float(np.linalg.norm(local[:, :2], axis=1).max())
    order = min(math.ceil(_DEGREE_PER_ROOT * math.sqrt(transverse)), degree) if transverse > 1e-9 else 0
    equation = _equation(degree, order, bool(np.abs(local[:, 1]).max() < 1e-9))
    width, shape = equation.width, equation.terms.shape[1:]
    steady = -step / 2 * (equation.terms[0] + alpha * equation.terms[1])
    steady[:, 2 * width] += 1.5
    terms = np.concatenate([steady[None], -step / 2 * equation.terms[2:]]).reshape(4, -1)
    factors = np.column_stack([np.ones(len(local)), local])
    densities = np.empty((len(local), shape[0]))
    density = before = equation.uniform
    for time in range(-math.ceil(_RUN_IN * len(local)), len(local)):
        matrix = (factors[time] @ terms).reshape(shape).T
        density, before = lapack.dgbsv(width, width, matrix, 2 * density - before / 2, True, True)[2], density
        densities[time] = density
    return densities @ equation.moment.T @ frame
