"""Operators that are small enough to hold as matrices and to factorise, in one block or in several."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array, batches, divide
from chebmpi.common.runtime import CHUNK_BYTES, memory_limit_gb, report, require_memory
from chebmpi.common.threads import in_parallel
from chebmpi.operators.base import Composition, Matrix, Operator, Reshape

#: Most rows or columns, whichever are fewer, of a matrix that is worth factorising.
MAX_FACTORISED_SIDE = 3000
#: `factorised` takes this many columns of KᵀK at once, and keeps the eigenvalues that single precision resolves.
_UNIT_VECTORS, _LEAST_SQUARE = 16, 3e-7


def per_block(batch: Array, matrices: Array) -> Array:
    """Multiply each block of ``batch`` (B, blocks, old) by its own of the ``matrices`` (blocks, old, new)."""
    result = np.empty((*batch.shape[:2], matrices.shape[2]), np.result_type(batch, matrices))
    if len(batch) == 2:
        # A matrix product first copies the matrix, which takes twice as long as a pass over it for each of two items.
        np.vecmat(batch.swapaxes(0, 1), matrices[:, None], out=result.swapaxes(0, 1))
    elif matrices.mT.strides[2] == matrices.itemsize and matrices.shape[1] > 4 * matrices.shape[2] > len(batch):
        # With few items and long rows, BLAS is half as fast again if the matrix comes first.
        result[...] = (matrices.mT @ batch.transpose(1, 2, 0)).transpose(2, 0, 1)
    else:
        np.matmul(batch.swapaxes(0, 1), matrices, out=result.swapaxes(0, 1))
    return result


def stacked(matrices: list[Array]) -> Array:
    """Stack matrices of unequal shapes into one array of single precision, padded with zeros."""
    result = np.zeros((len(matrices), *np.max([matrix.shape for matrix in matrices], axis=0)), np.float32)
    for block, matrix in zip(result, matrices, strict=True):
        block[: matrix.shape[0], : matrix.shape[1]] = matrix
    return result


def row_space(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """Factorise ``matrix`` ≈ L·Q, into loads L (rows, r) and orthonormal rows Q (r, columns).

    Pivoted Cholesky steps pick rows until what is left of any other has a norm below ``tolerance``. That costs a
    fraction of an SVD, which is then needed only of L.
    """
    from scipy.linalg import lapack, solve_triangular

    if not len(matrix):
        return np.zeros((0, 0)), matrix
    factor, pivots, rank, _ = lapack.dpstrf((matrix @ matrix.T).astype(float), tol=tolerance**2, lower=True)
    factor, pivots = np.tril(factor[:, :rank]), pivots - 1
    loads = np.empty_like(factor)
    loads[pivots] = factor
    inverse = solve_triangular(factor[:rank], np.eye(rank), lower=True) if rank else np.zeros((0, 0))
    return loads, inverse.astype(matrix.dtype) @ matrix[pivots[:rank]]


def _decomposed(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD as Uᵀ, falling singular values and Vᵀ, computed from the smaller Gram matrix."""
    wide = matrix.shape[0] < matrix.shape[1]
    matrix = (matrix if wide else matrix.T).astype(float)
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    keep = np.flatnonzero(squares > 1e-13 * squares[-1])[::-1]
    values, short = np.sqrt(squares[keep]), vectors[:, keep].T
    long = (short / values[:, None]) @ matrix
    return (short, values, long) if wide else (long, values, short)


class FactorisedOperator(Operator):
    """An operator that is a block-diagonal matrix in suitable bases, so that its SVD is affordable.

        K = expand ∘ blocks ∘ span ∘ reduce ∘ layout
    - ``layout`` rearranges an image. Each value stays one voxel, so c ≥ 0 can be imposed on the result.
    - ``reduce`` takes that to (blocks, v).
    - ``span`` (blocks, q, v) has orthonormal rows, and may be None.
    - ``blocks`` (blocks, rows, q) holds the matrices. It alone changes norms, so it has K's singular values.
    - ``expand`` takes (blocks, rows) to the outputs.
    """

    def __init__(
        self,
        blocks: Array,
        reduce: Operator,
        expand: Operator,
        span: Array | None = None,
        layout: Operator | None = None,
    ) -> None:
        self.blocks, self.reduce, self.expand, self.span = blocks.astype(np.float32, copy=False), reduce, expand, span
        self.layout = layout or Reshape(reduce.input_shape, reduce.input_shape)
        self.input_shape, self.output_shape = self.layout.input_shape, expand.output_shape

    @classmethod
    def of(cls, matrix: Matrix, reduce: Operator | None = None, expand: Operator | None = None) -> "FactorisedOperator":
        """Build expand ∘ ``matrix`` ∘ reduce as one block. ``reduce`` has orthonormal rows, ``expand`` such columns."""
        rows, columns = matrix.values.shape
        inward, outward = Reshape(matrix.input_shape, (1, columns)), Reshape((1, rows), matrix.output_shape)
        return cls(
            matrix.values[None],
            Composition(reduce, inward) if reduce else inward,
            Composition(outward, expand) if expand else outward,
        )

    def placed(self, outputs: Operator) -> "FactorisedOperator":
        """Return ``outputs`` ∘ K. ``outputs`` needs orthonormal columns, unless the result is only used `weighted`."""
        return self._with(self.blocks, Composition(self.expand, outputs))

    def _with(self, blocks: Array, expand: Operator) -> "FactorisedOperator":
        return FactorisedOperator(blocks, self.reduce, expand, self.span, self.layout)

    def forward(self, batch: Array) -> Array:
        batch = self.reduce.forward(self.layout.forward(batch))
        batch = batch if self.span is None else per_block(batch, self.span.mT)
        return self.expand.forward(per_block(batch, self.blocks.mT))

    def adjoint(self, batch: Array) -> Array:
        batch = per_block(self.expand.adjoint(batch), self.blocks)
        return self.layout.adjoint(self.reduce.adjoint(batch if self.span is None else per_block(batch, self.span)))

    @property
    def _placing(self) -> Any:
        """``expand`` as a sparse matrix (outputs, all rows), for operators in which each output comes from one row."""
        return self.expand.sparse()

    @property
    def output_norms(self) -> Array:
        """The norm of each row of K, in the shape of the outputs."""
        squares = np.einsum("brq,brq->br", self.blocks, self.blocks, dtype=float)
        return np.sqrt(self._placing.astype(float).power(2) @ squares.ravel()).reshape(self.output_shape)

    def weighted(self, weights: Array) -> "FactorisedOperator":
        """Return diag(``weights``)·K. Outputs that repeat one row of a block share it, and zero rows are dropped."""
        placing = sparse.diags_array(np.broadcast_to(weights, self.output_shape).ravel().astype(float)) @ self._placing
        scales = np.sqrt(placing.power(2).sum(axis=0))
        blocks = self.blocks * scales.reshape(*self.blocks.shape[:2], 1).astype(np.float32)
        # Rows such as the imaginary parts under a cosine drive only cost time.
        sizes = np.abs(blocks).max(axis=2)
        count = max(int((sizes > 1e-9 * sizes.max()).sum(axis=1).max()), 1)
        kept = np.sort(np.argsort(-sizes, axis=1)[:, :count], axis=1)
        columns = (kept + blocks.shape[1] * np.arange(len(blocks))[:, None]).ravel()
        placing = (placing @ sparse.diags_array(divide(1, scales))).tocsc()[:, columns].tocsr()
        return self._with(
            np.take_along_axis(blocks, kept[..., None], 1), Matrix(placing, kept.shape, self.output_shape)
        )

    def followed_by(self, projection: Operator) -> "FactorisedOperator":
        """Return ``projection`` ∘ K, for a projection of the outputs that mixes no blocks."""
        blocks = np.empty_like(self.blocks)
        for part in batches(blocks.shape[2], CHUNK_BYTES / (4 * math.prod(self.output_shape))):
            outputs = projection.forward(self.expand.forward(np.moveaxis(self.blocks[..., part], 2, 0).copy()))
            blocks[..., part] = np.moveaxis(self.expand.adjoint(outputs), 0, 2)
        return self._with(blocks, self.expand)

    @cached_property
    def factors(self) -> tuple[Array, Array, Array]:
        """The SVD of each block: Uᵀ (blocks, r, rows), falling values s (blocks, r) and Vᵀ (blocks, r, v)."""
        width = self.reduce.output_shape[1]
        require_memory(
            8.0 * len(self.blocks) * min(self.blocks.shape[1:]) * (self.blocks.shape[1] + width), "Factorising"
        )

        def decomposed(index: int) -> tuple[Array, Array, Array]:
            left, value, right = _decomposed(self.blocks[index])
            right = right.astype(np.float32)
            return left.astype(np.float32), value[None], right if self.span is None else right @ self.span[index]

        parts: list[tuple[Array, Array, Array]] = []
        for part in in_parallel(decomposed, range(len(self.blocks))):
            report("Factorising", len(parts), len(self.blocks))
            parts.append(part)
        lefts, values, rights = map(list, zip(*parts, strict=True))
        return stacked(lefts), stacked(values)[:, 0].astype(float), stacked(rights)

    @cached_property
    def norm(self) -> float:
        return float(self.factors[1].max(initial=0))


class _Eigenbasis(FactorisedOperator):
    """Any operator K with few inputs, and its SVD from the eigenvectors V of KᵀK. Its U = K V/s is never stored."""

    def __init__(self, operator: Operator, values: Array, right: Array) -> None:
        rank, size = right.shape
        expand = Composition(Matrix(right.T / values, (1, rank), operator.input_shape), operator)
        super().__init__(np.diag(values)[None], Reshape(operator.input_shape, (1, size)), expand, right[None])
        self._operator, self.factors = operator, (np.eye(rank, dtype=np.float32)[None], values[None], right[None])

    def forward(self, batch: Array) -> Array:
        return self._operator.forward(batch)

    def adjoint(self, batch: Array) -> Array:
        return self._operator.adjoint(batch)


def factorised(operator: Operator) -> Operator:
    """Return ``operator`` with its SVD, or unchanged if it has too many inputs. That costs a product for each input."""
    size = math.prod(operator.input_shape)
    if size > MAX_FACTORISED_SIDE or 32.0 * size**2 > memory_limit_gb() * 1e9:
        return operator

    def columns(part: slice) -> Array:
        units = np.eye(part.stop - part.start, size, part.start, np.float32).reshape(-1, *operator.input_shape)
        return operator.adjoint(operator.forward(units)).reshape(len(units), -1)

    normal, parts = np.empty((size, size)), list(batches(size, _UNIT_VECTORS))
    for part, values in zip(parts, in_parallel(columns, parts), strict=True):
        report("Factorising", part.start, size)
        normal[part] = values
    squares, vectors = np.linalg.eigh((normal + normal.T) / 2)
    keep = np.flatnonzero(squares > _LEAST_SQUARE * squares[-1])[::-1]
    return _Eigenbasis(operator, np.sqrt(squares[keep]), vectors[:, keep].T.astype(np.float32, "C"))
