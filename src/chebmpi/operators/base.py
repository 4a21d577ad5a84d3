"""The operator interface, and the operators that are plain matrices."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array, along_axes, batches
from chebmpi.common.runtime import report, require_memory
from chebmpi.common.threads import one_blas_thread

_LANCZOS_STEPS = 12
#: A small operator may pass through a large grid on the way, so its own size does not bound the memory of a batch.
_MOST_UNIT_VECTORS = 48


class Operator(ABC):
    """A real linear map in single precision. It acts on batches: (B, *input_shape) to (B, *output_shape)."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]

    @abstractmethod
    def forward(self, batch: Array) -> Array:
        """Apply K to ``batch`` (B, *input_shape), which gives (B, *output_shape)."""

    @abstractmethod
    def adjoint(self, batch: Array) -> Array:
        """Apply Kᵀ to ``batch`` (B, *output_shape), which gives (B, *input_shape)."""

    @cached_property
    def norm(self) -> float:
        """The spectral norm ‖K‖, estimated from below by Lanczos steps on KᵀK."""
        vector = np.random.default_rng(0).standard_normal(math.prod(self.input_shape))
        basis, images = [], []
        for step in range(min(_LANCZOS_STEPS, len(vector))):
            report("Operator norm", step, _LANCZOS_STEPS)
            basis.append(vector / np.linalg.norm(vector))
            output = self.forward(basis[-1].astype(np.float32).reshape(1, *self.input_shape))
            images.append(self.adjoint(output).ravel().astype(float))
            vector = images[-1]
            for _ in range(2):
                vector = vector - np.transpose(basis) @ (np.array(basis) @ vector)
            if np.linalg.norm(vector) <= 1e-6 * np.linalg.norm(images[-1]):
                break
        return math.sqrt(max(np.linalg.eigvalsh(np.array(basis) @ np.transpose(images))[-1], 0))

    def matrix(self) -> Array:
        """Return K as an explicit matrix (outputs, inputs)."""
        rows, columns = math.prod(self.output_shape), math.prod(self.input_shape)
        require_memory(4 * rows * columns, f"A matrix of {rows} × {columns}")
        by_rows = rows < columns
        apply, shape = (self.adjoint, self.output_shape) if by_rows else (self.forward, self.input_shape)
        result = np.empty(sorted((rows, columns)), np.float32)
        for batch in batches(len(result), min(2**18 / max(rows, columns), _MOST_UNIT_VECTORS)):
            report("Operator matrix", batch.start, len(result))
            units = np.eye(batch.stop - batch.start, len(result), batch.start, np.float32)
            result[batch] = apply(units.reshape(-1, *shape)).reshape(len(units), -1)
        return result if by_rows else result.T

    def explicit(self) -> "Operator":
        """Return this map with small convolutions written out as matrices, which is faster for large batches."""
        return self

    def sparse(self) -> Any:
        """Return K as a sparse matrix (outputs, inputs). Only operators that rearrange and scale offer this."""
        raise NotImplementedError

    def as_linear_operator(self) -> Any:
        """Return K as a `scipy.sparse.linalg.LinearOperator`, which acts on flat vectors of float64."""
        from scipy.sparse.linalg import LinearOperator

        shape = math.prod(self.output_shape), math.prod(self.input_shape)
        forward = functools.partial(_on_columns, self.forward, self.input_shape, shape[0])
        adjoint = functools.partial(_on_columns, self.adjoint, self.output_shape, shape[1])
        return LinearOperator(shape, forward, adjoint, forward, np.float64, adjoint)


def _on_columns(apply: Callable[[Array], Array], shape: tuple[int, ...], outputs: int, columns: Array) -> Array:
    """Run ``apply``, which takes batches of ``shape``, on a vector or on each column of a matrix."""
    if np.iscomplexobj(columns):
        return _on_columns(apply, shape, outputs, columns.real) + 1j * _on_columns(apply, shape, outputs, columns.imag)
    rows = np.asarray(columns, float).reshape(len(columns), -1).T
    # Double precision passes through most operators. For the others, vectors of unit size are far from the limits.
    peaks, result = np.abs(rows).max(axis=1, keepdims=True), np.empty((len(rows), outputs))
    with one_blas_thread():
        for batch in batches(len(rows), min(2**18 / max(outputs, len(columns)), _MOST_UNIT_VECTORS)):
            units = (rows[batch] / np.where(peaks[batch] > 0, peaks[batch], 1)).copy()
            result[batch] = apply(units.reshape(-1, *shape)).reshape(len(units), -1)
    return (result * peaks).T


class Normalised(Operator):
    """K/‖K‖ for the operator ``part``. With a ``count`` above 1, it acts on that many images along a first axis."""

    norm = 1.0

    def __init__(self, part: Operator, count: int) -> None:
        self.part, self._factor, leading = part, 1 / part.norm, (count,) if count > 1 else ()
        self.input_shape, self.output_shape = (*leading, *part.input_shape), (*leading, *part.output_shape)

    def forward(self, batch: Array) -> Array:
        outputs = self.part.forward(batch.reshape(-1, *self.part.input_shape))
        return self._factor * outputs.reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        images = self.part.adjoint(batch.reshape(-1, *self.part.output_shape))
        return self._factor * images.reshape(-1, *self.input_shape)


class Composition(Operator):
    """K = K_n ⋯ K₂ K₁ for the operators K₁, K₂, …, K_n, so the first one given acts first."""

    def __init__(self, *parts: Operator) -> None:
        self.parts = parts
        self.input_shape, self.output_shape = parts[0].input_shape, parts[-1].output_shape

    def forward(self, batch: Array) -> Array:
        for part in self.parts:
            batch = part.forward(batch)
        return batch

    def adjoint(self, batch: Array) -> Array:
        for part in reversed(self.parts):
            batch = part.adjoint(batch)
        return batch

    def explicit(self) -> Operator:
        return Composition(*(part.explicit() for part in self.parts))

    def sparse(self) -> Any:
        return functools.reduce(lambda before, after: after @ before, (part.sparse() for part in self.parts))


class Reshape(Operator):
    """Gives the same values another shape."""

    def __init__(self, input_shape: tuple[int, ...], output_shape: tuple[int, ...]) -> None:
        self.input_shape, self.output_shape = input_shape, output_shape

    def forward(self, batch: Array) -> Array:
        return batch.reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return batch.reshape(-1, *self.input_shape)

    def sparse(self) -> Any:
        return sparse.eye_array(math.prod(self.input_shape), format="csr")


class Matrix(Operator):
    """An explicit matrix (outputs, inputs), dense or sparse."""

    def __init__(self, values: Any, input_shape: tuple[int, ...], output_shape: tuple[int, ...]) -> None:
        self.values = values.astype(np.float32, copy=False)
        self.input_shape, self.output_shape = input_shape, output_shape

    def forward(self, batch: Array) -> Array:
        return (batch.reshape(len(batch), -1) @ self.values.T).reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return (batch.reshape(len(batch), -1) @ self.values).reshape(-1, *self.input_shape)

    def matrix(self) -> Array:
        return self.values if isinstance(self.values, np.ndarray) else self.values.toarray()

    def sparse(self) -> Any:
        return sparse.csr_array(self.values)


class SparseMatrix(Matrix):
    """A sparse matrix whose transpose is held too, since SciPy would build that anew for each product."""

    def __init__(self, values: Any, input_shape: tuple[int, ...], output_shape: tuple[int, ...]) -> None:
        super().__init__(values, input_shape, output_shape)
        self._transposed = self.values.T.tocsr()

    def forward(self, batch: Array) -> Array:
        return (self.values @ batch.reshape(len(batch), -1).T).T.reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return (self._transposed @ batch.reshape(len(batch), -1).T).T.reshape(-1, *self.input_shape)


class EachPeriod(Operator):
    """Applies one ``table`` (inputs, *outputs) to every period: (periods, inputs) to (periods, *outputs)."""

    def __init__(self, table: Array, periods: int) -> None:
        self._table = table.reshape(len(table), -1).astype(np.float32)
        self.input_shape, self.output_shape = (periods, len(table)), (periods, *table.shape[1:])

    def forward(self, batch: Array) -> Array:
        return (batch.reshape(-1, len(self._table)) @ self._table).reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return (batch.reshape(-1, self._table.shape[1]) @ self._table.T).reshape(-1, *self.input_shape)


class Diagonal(Operator):
    """Multiplies by ``weights``, element by element."""

    def __init__(self, weights: Array) -> None:
        self.weights = np.ascontiguousarray(weights, np.float32)
        self.input_shape = self.output_shape = weights.shape

    def forward(self, batch: Array) -> Array:
        return batch * self.weights

    adjoint = forward


class Scatter(Operator):
    """Puts a vector into the true entries of ``mask``, with zeros elsewhere."""

    def __init__(self, mask: Array) -> None:
        self._indices = np.flatnonzero(mask)
        self.input_shape, self.output_shape = self._indices.shape, mask.shape

    def forward(self, batch: Array) -> Array:
        result = np.zeros((len(batch), math.prod(self.output_shape)), batch.dtype)
        result[:, self._indices] = batch
        return result.reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return batch.reshape(len(batch), -1).take(self._indices, axis=1)

    def sparse(self) -> Any:
        return sparse.eye_array(math.prod(self.output_shape), format="csc")[:, self._indices]


def _is_identity(matrix: Array) -> bool:
    return matrix.shape[0] == matrix.shape[1] and np.allclose(matrix, np.eye(len(matrix)), rtol=0, atol=1e-9)


class Separable(Operator):
    """A Kronecker product: one matrix (new, old) acts on each of the last axes. ``leading`` axes pass through."""

    def __init__(self, matrices: Sequence[Array], leading: tuple[int, ...] = ()) -> None:
        self.input_shape = (*leading, *(matrix.shape[1] for matrix in matrices))
        self.output_shape = (*leading, *(matrix.shape[0] for matrix in matrices))
        self._matrices = [None if _is_identity(matrix) else matrix.astype(np.float32) for matrix in matrices]
        self._transposed = [None if matrix is None else matrix.T for matrix in self._matrices]

    def forward(self, batch: Array) -> Array:
        return along_axes(batch, self._matrices)

    def adjoint(self, batch: Array) -> Array:
        return along_axes(batch, self._transposed)
