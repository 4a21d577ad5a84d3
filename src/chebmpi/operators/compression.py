"""Dense evaluation of small problems.

The operators are smooth along every image axis, so a few dozen functions per axis span all that they see and all
that they produce, whatever the grid. Between those bases a 1D or 2D operator is a small matrix, which is faster to
apply than the convolutions and can be factorised.
"""

import math
from functools import cached_property

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.operators.base import Chain, Matrix, Operator, Scatter, Separable

#: Most rows or columns, whichever are fewer, of a matrix that is worth factorising.
MAX_DENSE_SIDE = 3000
_PROBES = 24
_LONG_AXIS = 500


class DenseOperator(Chain):
    """K = expand ∘ core ∘ reduce, where ``reduce`` has orthonormal rows and ``expand`` orthonormal columns."""

    def __init__(self, core: Matrix, reduce: Operator | None = None, expand: Operator | None = None) -> None:
        self.core = core
        self.reduce = reduce or Separable([], core.input_shape)
        self.expand = expand or Separable([], core.output_shape)
        super().__init__(self.reduce, core, self.expand)

    def weighted(self, weights: Array) -> "DenseOperator":
        """diag(``weights``)·K, for an operator whose outputs are not compressed."""
        values = self.core.values * np.broadcast_to(weights, self.output_shape).reshape(-1, 1).astype(np.float32)
        # Rows that are zero, such as the imaginary parts under a cosine drive, only cost time.
        size = np.abs(values).max(axis=1)
        rows = size >= 1e-9 * size.max()
        scatter = Scatter(rows.reshape(self.output_shape))
        return DenseOperator(Matrix(values[rows], self.core.input_shape, scatter.input_shape), self.reduce, scatter)

    @cached_property
    def factors(self) -> tuple[Array, Array, Array]:
        """The thin SVD of the core: left vectors (r, outputs), falling singular values (r,), right ones (r, inputs)."""
        wide = self.core.values.shape[0] < self.core.values.shape[1]
        matrix = (self.core.values if wide else self.core.values.T).astype(float)
        squares, vectors = np.linalg.eigh(matrix @ matrix.T)
        keep = np.flatnonzero(squares > 1e-13 * squares[-1])[::-1]
        values, short = np.sqrt(squares[keep]), vectors[:, keep].T
        short, long = (np.ascontiguousarray(item, np.float32) for item in (short, short @ matrix / values[:, None]))
        return (short, values, long) if wide else (long, values, short)

    @cached_property
    def norm(self) -> float:
        return float(self.factors[1].max(initial=0))


def _axis_bases(samples: Array, count: int, tolerance: float) -> list[Array]:
    """For each of the last ``count`` axes, orthonormal rows that span ``samples`` along it."""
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
    """``operator`` as a `DenseOperator` if that is small, and otherwise unchanged.

    With ``image_outputs`` its outputs are (channels, *image) and are compressed too. Functions along an axis that
    carry less than ``tolerance`` of the strongest are dropped.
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
    core = Chain(Separable([basis.T for basis in inward]), explicit, Separable(outward, leading))
    if min(math.prod(core.input_shape), math.prod(core.output_shape)) > MAX_DENSE_SIDE:
        return operator
    return DenseOperator(
        Matrix(np.ascontiguousarray(core.matrix()), core.input_shape, core.output_shape),
        Separable(inward),
        Separable([basis.T for basis in outward], leading),
    )
