"""The exchange symmetry of axes that are driven equally hard, which spares most of a table of responses.

A fluid has no direction of its own. So exchanging two such axes in the static field only exchanges them in the orders
and in the channel of each Chebyshev coefficient. With three equal drives, one voxel stands for six.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.operators.kernel import Kernel


@dataclass(frozen=True, eq=False)
class ExchangedTable:
    """A table (terms, voxels) whose rows are put together when they are indexed, since the whole is large.

    ``terms`` (terms, permutations) is each one's row in ``simulated`` under each permutation, and ``signs`` (terms,)
    its factor. ``columns`` (voxels,) counts through the simulated voxels of one permutation after another.
    """

    simulated: Array
    terms: Array
    signs: Array
    columns: Array

    @property
    def shape(self) -> tuple[int, int]:
        """(terms, voxels)."""
        return len(self.terms), len(self.columns)

    def __getitem__(self, rows: slice | Array) -> Array:
        choices = self.simulated.take(self.terms[rows], axis=0)
        choices *= self.signs[rows, None, None]
        side_by_side = choices.reshape(len(choices), math.prod(choices.shape[1:]))
        return side_by_side.take(self.columns, axis=1, mode="wrap")


def exchanges(kernel: Kernel, counts: Array) -> Array:
    """Return the permutations (n, driven axes) that change neither ``kernel`` nor its ``counts`` of nodes."""
    sequence, particles = kernel.sequence, kernel.particles
    orders = np.array(list(itertools.permutations(range(len(sequence.axes)))))
    has_direction = particles.tracer != "fluid" and particles.anisotropy
    if has_direction or not (sequence.is_lissajous and set(kernel.channels) <= set(sequence.axes)):
        return orders[:1]
    amplitudes = sequence.driven(sequence.amplitudes)
    is_alike = np.isclose(amplitudes[orders], amplitudes, rtol=1e-9, atol=0) & (counts[orders] == counts)
    return orders[is_alike.all(axis=1)]


def exchanged_table(
    tabulate: Callable[[Array, Array], Array], terms: Array, field: Array, axes: tuple[int, ...], permutations: Array
) -> ExchangedTable:
    """Return ``tabulate(terms, field)``, calling it for only one voxel of each set that ``permutations`` exchange.

    The table is (terms, voxels). Each of ``terms`` (n, 1 + axes) is the index of its channel among the driven ``axes``,
    and then its orders. ``tabulate`` gets them sorted by channel. ``field`` (voxels, 3) is the static field in tesla.
    """
    # Mirroring along an axis only changes signs, and makes the voxels of any octant those of the positive one.
    sides = np.where(field[:, axes].sum(axis=0) < 0, -1, 1)
    signs = (sides[terms[:, 0]] * (sides ** terms[:, 1:]).prod(axis=1)).astype(np.float32)

    # Of a voxel's images, the one whose field falls from axis to axis stands for all.
    images = (field[:, axes] * sides)[:, permutations]
    chosen = (images @ -np.arange(len(axes))).argmax(axis=1)
    standing = field.copy()
    standing[:, axes] = images[np.arange(len(field)), chosen]
    _, first, voxel = np.unique(standing.round(12), axis=0, return_index=True, return_inverse=True)

    moved = [np.column_stack([np.argsort(order)[terms[:, 0]], terms[:, 1:][:, order]]) for order in permutations]
    shape = np.max(moved, axis=(0, 1)) + 1
    needed, term = np.unique(np.ravel_multi_index(tuple(np.concatenate(moved).T), shape), return_inverse=True)
    simulated = tabulate(np.column_stack(np.unravel_index(needed, shape)), standing[first])

    term = term.reshape(len(permutations), -1).T
    return ExchangedTable(simulated, term, signs, chosen * len(first) + voxel.ravel())
