"""Dense evaluation of small problems.

The operators are smooth along every image axis, so a few dozen functions per axis span all that they see and all
that they produce, whatever the grid. Between those bases a 1D or 2D operator is a small matrix, which is faster to
apply than the convolutions and can be factorised.
"""

import math

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.operators.base import Composition, Matrix, Operator, Separable
from chebmpi.operators.factorisation import MAX_FACTORISED_SIDE, FactorisedOperator

_PROBES = 24
_LONG_AXIS = 500


def _axis_bases(samples: Array, count: int, tolerance: float) -> list[Array]:
    """Return orthonormal rows that span ``samples`` along each of its last ``count`` axes."""
    bases = []
    for axis in range(-count, 0):
        fibres = np.moveaxis(samples, axis, -1).reshape(-1, samples.shape[axis]).astype(float)
        length = fibres.shape[1]
        if length > _LONG_AXIS and length > len(fibres):  # The Gram matrix would be larger than the samples.
            _, values, rows = np.linalg.svd(fibres, full_matrices=False)
            squares, vectors = values[::-1] ** 2, rows[::-1].T
        else:
            squares, vectors = np.linalg.eigh(fibres.T @ fibres)
        keep = squares >= tolerance**2 * squares[-1]
        bases.append(vectors[:, keep].T if keep.sum() < 0.8 * length else np.eye(length))
    return bases


def compress(operator: Operator, image_outputs: bool, tolerance: float) -> Operator:
    """Return ``operator`` as a `FactorisedOperator` if that is small enough, and otherwise unchanged.

    The result is P Pᵀ K Q Qᵀ, where Q and P are Kronecker products of one orthonormal basis per image axis. P is the
    identity unless the operator has ``image_outputs``, of the shape (channels, *image). Basis functions that carry less
    than ``tolerance`` of the strongest are dropped.
    """
    axes = len(operator.input_shape)
    if axes == 3:
        return operator
    explicit = operator.explicit()
    random = np.random.default_rng(0)
    probes = _PROBES if axes == 2 else 4 * _PROBES
    seen = explicit.adjoint(random.standard_normal((probes, *operator.output_shape), np.float32))
    inward = _axis_bases(seen, axes, tolerance)
    outward = []
    if image_outputs:
        outward = _axis_bases(explicit.forward(random.standard_normal(seen.shape, np.float32)), axes, tolerance)
    leading = operator.output_shape[: len(operator.output_shape) - len(outward)]
    core = Composition(Separable([basis.T for basis in inward]), explicit, Separable(outward, leading))
    if min(math.prod(core.input_shape), math.prod(core.output_shape)) > MAX_FACTORISED_SIDE:
        return operator
    return FactorisedOperator.of(
        Matrix(np.ascontiguousarray(core.matrix()), core.input_shape, core.output_shape),
        Separable(inward),
        Separable([basis.T for basis in outward], leading) if outward else None,
    )
