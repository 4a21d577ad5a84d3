"""The operators of several tracers side by side: [K₁ K₂ …], for images that have the tracers on their first axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import require_memory
from chebmpi.operators.base import Composition, Matrix, Operator, Reshape
from chebmpi.operators.factorisation import FactorisedOperator, stacked


class _Sum(Operator):
    """Adds the signals of all tracers: Σ_j s_j K_j c_j, for the ``parts`` K and the ``scales`` s."""

    def __init__(self, parts: Sequence[Operator], scales: Sequence[float]) -> None:
        self._parts = list(zip(parts, scales, strict=True))
        self.input_shape, self.output_shape = (len(parts), *parts[0].input_shape), parts[0].output_shape

    def forward(self, batch: Array) -> Array:
        return np.sum(
            [part.forward(scale * batch[:, index]) for index, (part, scale) in enumerate(self._parts)], axis=0
        )

    def adjoint(self, batch: Array) -> Array:
        return np.stack([scale * part.adjoint(batch) for part, scale in self._parts], axis=1)


class _ForEach(Operator):
    """Applies one operator to each of ``count`` tracers, and passes on the ``scales`` of a layout."""

    def __init__(self, part: Operator, count: int) -> None:
        self._part, self.scales = part, getattr(part, "scales", 1.0)
        self.input_shape, self.output_shape = (count, *part.input_shape), (count, *part.output_shape)

    def forward(self, batch: Array) -> Array:
        return self._part.forward(batch.reshape(-1, *self._part.input_shape)).reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return self._part.adjoint(batch.reshape(-1, *self._part.output_shape)).reshape(-1, *self.input_shape)


class _IntoBlocks(Operator):
    """Rearranges (tracers, blocks, v) into (blocks, tracers × v)."""

    def __init__(self, count: int, blocks: int, width: int) -> None:
        self.input_shape, self.output_shape = (count, blocks, width), (blocks, count * width)

    def forward(self, batch: Array) -> Array:
        return batch.swapaxes(1, 2).reshape(-1, *self.output_shape)

    def adjoint(self, batch: Array) -> Array:
        return batch.reshape(*batch.shape[:2], self.input_shape[0], -1).swapaxes(1, 2)


def _placing(operator: FactorisedOperator, block: int) -> Any:
    """Return the sparse matrix (outputs, rows) that takes the rows of one ``block`` to the operator's outputs."""
    rows = operator.blocks.shape[1]
    return sparse.csc_array(operator.expand.sparse(), dtype=np.float32)[:, block * rows : (block + 1) * rows].tocsr()


def _merged(parts: Sequence[FactorisedOperator], scales: Sequence[float]) -> FactorisedOperator:
    """Join factorised operators block by block. They may differ only in their values and their unused outputs."""
    from scipy.linalg import block_diag

    first, count = parts[0], len(parts)
    blocks, outputs = [], []
    for block in range(len(first.blocks)):
        placings = [_placing(part, block) for part in parts]
        outputs.append(used := np.unique(np.concatenate([placing.nonzero()[0] for placing in placings])))
        own = zip(placings, parts, scales, strict=True)
        blocks.append(np.hstack([placing[used] @ part.blocks[block] * scale for placing, part, scale in own]))
    padded = stacked(blocks)
    columns = np.concatenate([block * padded.shape[1] + np.arange(len(rows)) for block, rows in enumerate(outputs)])
    placing = sparse.csr_array(
        (np.ones(len(columns)), (np.concatenate(outputs), columns)), (placings[0].shape[0], padded[..., 0].size)
    )
    expand = Composition(
        Matrix(placing, padded.shape[:2], placing.shape[:1]), Reshape(placing.shape[:1], first.output_shape)
    )
    reduce, spans = _ForEach(first.reduce, count), [part.span for part in parts if part.span is not None]
    require_memory(2.0 * count * sum(span.nbytes for span in spans), f"The operator of {count} tracers")
    span = np.array([block_diag(*items) for items in zip(*spans, strict=True)]) if spans else None
    return FactorisedOperator(
        padded, Composition(reduce, _IntoBlocks(*reduce.output_shape)), expand, span, _ForEach(first.layout, count)
    )


def side_by_side(parts: Sequence[Operator], scales: Sequence[float]) -> Operator:
    """Return [s₁K₁ s₂K₂ …] for ``parts`` K on one grid and ``scales`` s. It is factorised if all parts are."""
    dense = [part for part in parts if isinstance(part, FactorisedOperator)]
    return _merged(dense, scales) if len(dense) == len(parts) else _Sum(parts, scales)
