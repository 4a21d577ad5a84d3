"""Immobilised tracer whose easy axes point in all directions, as in tissue."""

import itertools
from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.operators.kernel import Kernel

_GOLDEN = (1 + 5**0.5) / 2


def sphere_axes() -> tuple[Array, Array]:
    """Return 16 axes (16, 3) and their weights, which average polynomials up to degree 9 over the sphere exactly.

    They go through the corners of an icosahedron and of its dodecahedron, and have the scanner's mirror symmetry.
    """

    def cyclic(second: float, third: float) -> list[Array]:
        return [np.roll([0, sign * second, third], shift) for sign in (1, -1) for shift in range(3)]

    cube = [np.array([x, y, 1.0]) for x, y in itertools.product((1, -1), repeat=2)]
    axes = np.array([*cyclic(1, _GOLDEN), *cyclic(_GOLDEN, 1 / _GOLDEN), *cube])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True), np.repeat([25 / 420, 27 / 420], [6, 10])


def with_all_axes(kernel: Kernel) -> list[tuple[float, Kernel]]:
    """Return pairs of a share and a ``kernel`` of immobilised tracer, one for each of the `sphere_axes`."""
    return [
        (
            float(share),
            replace(kernel, particles=kernel.particles.replace(tracer="immobilised", easy_axis=axis.tolist())),
        )
        for axis, share in zip(*sphere_axes(), strict=True)
    ]
