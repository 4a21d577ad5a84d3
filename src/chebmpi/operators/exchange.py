"""The exchange symmetry of axes that are driven equally hard, which spares most of a table of responses.

A fluid has no direction of its own. So exchanging two such axes in the static field only exchanges them in the orders
and in the channel of each Chebyshev coefficient. With three equal drives, one voxel stands for six.
"""

import itertools
from collections.abc import Callable

import numpy as np

from chebmpi.common.arrays import Array, batches
from chebmpi.common.threads import in_parallel
from chebmpi.operators.kernel import Kernel

#: The table is filled in pieces that stay in the processor's cache.
_PIECE_VALUES = 5e5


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
) -> Array:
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

    table, term = np.empty((len(terms), len(field)), np.float32), term.reshape(len(permutations), -1).T
    columns = chosen * len(first) + voxel.ravel()

    def fill(rows: slice) -> None:
        choices = simulated[term[rows]] * signs[rows, None, None]
        choices.reshape(len(choices), -1).take(columns, axis=1, out=table[rows], mode="wrap")

    list(in_parallel(fill, batches(len(terms), _PIECE_VALUES / len(field))))
    return table
