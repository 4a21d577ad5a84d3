"""The operators of all likely tracers at once, as mixtures of a few tables.

The response is smooth in the logarithm of the diameter and in the anisotropy, so tables on a small lattice of both
give any other by interpolation, and a size spread by averaging that.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import report
from chebmpi.common.threads import in_parallel
from chebmpi.operators.interpolation import local_interpolation, polynomial_interpolation
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.tables import Voxels, coefficient_table, parity_parts, term_sizes
from chebmpi.physics.orders import lowest_orders

#: Diameters in nm and anisotropies in J/m³ of the tables, by number of driven axes. Each costs a table.
_DIAMETERS = {2: 21 * 1.15 ** np.arange(-3, 4), 3: 21 * 1.17 ** np.arange(-2, 3)}
_ANISOTROPIES = {2: np.array([400.0, 1200, 2000, 3000, 4200, 5600]), 3: np.array([700.0, 2000, 3400, 5000])}
#: Voxels from the centre to the edge of the field of view, and the positions beyond it in drive amplitudes.
_INSIDE = {2: 11, 3: 6}
_OUTSIDE = {2: (1.045, 1.136, 1.227, 1.32, 1.41, 1.52, 1.7), 3: (1.083, 1.27, 1.5)}
#: Rows per block, the strongest. Time goes with their square, and weaker ones hold mostly noise.
_MOST_ROWS = {2: 90, 3: 160}
_SAMPLED_VOXELS = 24
#: Nodes beyond the highest order, per unit of βA. Fewer are faster, and fold higher orders back into the rows.
_SPARE_NODES = {1: 3.0, 2: 1.2, 3: 0.6}
_SPREAD_POINTS = np.polynomial.hermite_e.hermegauss(9)
#: Tracer beyond the edge gives less signal, so its cost in a fit falls with this power of its distance.
_OUTSIDE_POWER = 3


class TracerBank:
    """Tabulates the forward model of a fluid tracer over core diameter and anisotropy, for 2D and 3D scans.

    All else is as in ``kernel``. A row of the model is the Chebyshev coefficient ``orders[order]`` of the receive
    ``channel``, at the size that it has in its bins. The rows form one block for each parity part, so ``order``,
    ``channel`` and the typical row norms ``sizes`` are (blocks, rows).

    ``signed_orders`` (bins, driven axes) is each bin's lowest term, and ``order_of_bin`` its index into ``orders``.
    ``lowest_sizes`` and ``other_sizes`` (channels, bins) are the sizes of that term and of all others in the bin.
    """

    def __init__(self, kernel: Kernel, bins: Array) -> None:
        sequence, axes = kernel.sequence, len(kernel.sequence.axes)
        self.axes, self.diameters, self.anisotropies = axes, _DIAMETERS[axes], _ANISOTROPIES[axes]
        self.signed_orders = lowest_orders(sequence, bins)
        self.orders, self.order_of_bin = np.unique(np.abs(self.signed_orders), axis=0, return_inverse=True)
        positions = np.append((np.arange(_INSIDE[axes]) + 0.5) / _INSIDE[axes], _OUTSIDE[axes])
        voxels = Voxels.in_drive_units(kernel, [np.append(-positions[::-1], positions)] * axes)
        field = voxels.static_field(octant=True)
        self.lowest_sizes, self.other_sizes = term_sizes(with_tracer(kernel, 22, 2000), bins)
        self._choose_rows(kernel, voxels, field)
        room = reduce(np.multiply.outer, [np.maximum(positions, 1) ** _OUTSIDE_POWER] * axes).ravel()
        self.is_inside = reduce(np.multiply.outer, [positions < 1.1] * axes).ravel()
        lattice = [(diameter, anisotropy) for anisotropy in self.anisotropies for diameter in self.diameters]
        self._tables = np.empty((len(lattice), *self.order.shape, len(field)), np.float32)

        def tabulate(tracer: tuple[float, float]) -> Array:
            return order_table(with_tracer(kernel, *tracer), field, self.orders[self.order], self.channel)

        for step, table in enumerate(in_parallel(tabulate, lattice)):
            report("Tabulating tracers", step, len(lattice))
            np.multiply(table, room.astype(np.float32), out=self._tables[step])
        self.sizes = np.linalg.norm(self.blocks(np.array([[22.0, 2000, 0.1]]))[0], axis=-1)

    def _choose_rows(self, kernel: Kernel, voxels: Voxels, field: Array) -> None:
        channel, order = np.indices((len(kernel.channels), len(self.orders))).reshape(2, -1)
        sampled = field[np.random.default_rng(0).choice(len(field), _SAMPLED_VOXELS, replace=False)]
        sizes = np.linalg.norm(order_table(with_tracer(kernel, 22, 2000), sampled, self.orders[order], channel), axis=1)
        parts = np.concatenate([parity_parts(voxels, voxels.axes, self.orders, axis) for axis in kernel.channels])
        members = [np.flatnonzero(parts == part) for part in range(2**self.axes)]
        count = min(_MOST_ROWS[self.axes], *map(len, members))
        rows = np.array([block[np.argsort(-sizes[block])[:count]] for block in members])
        self.order, self.channel = order[rows], channel[rows]

    def blocks(self, tracers: Array) -> Array:
        """Interpolate the model for ``tracers`` (n, 3), as (n, blocks, rows, voxels of an octant).

        A tracer is its core diameter in nm, its anisotropy in J/m³ and its size spread.
        """
        points, shares = _SPREAD_POINTS
        lattice = np.log(self.diameters)
        sizes = np.clip(np.log(tracers[:, :1]) + tracers[:, 2:] * points, lattice[0], lattice[-1])
        by_size = shares @ local_interpolation(lattice, sizes.ravel()).reshape(*sizes.shape, -1) / shares.sum()
        by_anisotropy = polynomial_interpolation(self.anisotropies, tracers[:, 1])
        mixtures = (by_anisotropy[:, :, None] * by_size[:, None]).reshape(len(tracers), -1)
        # Tables are stored by anisotropy, so tracers with that of one table read only its neighbours in memory.
        first, last = np.flatnonzero(mixtures.any(axis=0))[[0, -1]]
        return np.tensordot(mixtures[:, first : last + 1].astype(np.float32), self._tables[first : last + 1], 1)


def order_table(kernel: Kernel, field: Array, orders: Array, channel: Array) -> Array:
    """Tabulate a_n/Π ε_n, the size that a Chebyshev coefficient has in its bins, as (*channel.shape, voxels).

    ``orders`` (*channel.shape, driven axes) are the n, and ``channel`` indexes the kernel's channels. ``field``
    (voxels, 3) is the static field in tesla. `operators.chebyshev` defines a and ε.
    """
    axes = orders.shape[-1]
    sizes = orders.reshape(-1, axes).max(axis=0) + 1
    flat = np.ravel_multi_index(tuple(np.moveaxis(orders, -1, 0)), sizes)
    masks = [channel == index for index in range(len(kernel.channels))]
    counts = sizes + 2 + np.ceil(_SPARE_NODES[axes] * kernel.drive).astype(int)
    values = coefficient_table(kernel, field, sizes, [flat[mask] for mask in masks], counts)[:]
    table = np.empty((channel.size, len(field)), np.float32)
    table[np.concatenate([np.flatnonzero(mask) for mask in masks])] = values
    return table.reshape(*channel.shape, -1) * (0.5 ** np.count_nonzero(orders, axis=-1)[..., None]).astype("f4")


def with_tracer(kernel: Kernel, diameter: float, anisotropy: float) -> Kernel:
    """Return ``kernel`` for cores of one ``diameter`` in nm and this ``anisotropy`` in J/m³."""
    changes = {"core_diameter_nm": diameter, "anisotropy": anisotropy, "size_spread": 0}
    return replace(kernel, particles=kernel.particles.replace(**changes))
