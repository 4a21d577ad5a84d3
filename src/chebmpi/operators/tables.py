"""Exact responses of the voxels of one octant, and the mirror-symmetric operators that are made of them."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from chebmpi.common.arrays import Array, along_axes, batches, divide
from chebmpi.common.runtime import CHUNK_BYTES, require_memory
from chebmpi.operators.base import Composition, Matrix, Reshape, Separable
from chebmpi.operators.exchange import ExchangedTable, exchanged_table, exchanges
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.operators.interpolation import chebyshev_nodes
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.mirror import is_symmetric, mirrored_operator, part_numbers, upper_half
from chebmpi.physics.magnetisation import potential_batches
from chebmpi.physics.orders import drive_phase, lowest_orders, mixing_terms
from chebmpi.physics.particles import anisotropy_vectors, field_scale
from chebmpi.settings import KernelSettings

#: Decades by which the Chebyshev series has fallen where it is cut, by number of driven axes. Each further one makes
#: the table of a volume twice as slow.
_DECADES = {1: 5.0, 2: 4.0, 3: 2.8}
#: What is left out of a row of the fit, relative to its weighted size, and of the outputs of DCR, relative to the
#: largest. Both lie below what the least λ lets through; smaller values make volumes slower to factorise.
FIT_TOLERANCE = {1: 1e-5, 2: 3e-4, 3: 1.2e-2}
_BLUR_TOLERANCE = 8e-3
_AXIS_TOLERANCE = 4e-3
#: Derivatives are poor at the ends of a Chebyshev series, so it reaches this much further than the outputs.
_OVERHANG = 1.06
#: Voxels of an octant, by number of axes. The convolutions' cost does not grow with the grid, so beyond these they win.
_MOST_VOXELS = {1: 200, 2: 1300, 3: 7000}
#: A volume keeps only each bin's lowest term while the others hold less than this share of the weighted rows.
_MOST_OVERLAP = 0.25
_SAMPLED_VOXELS = 24


@dataclass(frozen=True, eq=False)
class Voxels:
    """A tensor grid, symmetric about a patch's centre, given by its static ``fields`` in tesla along ``axes``."""

    axes: tuple[int, ...]
    fields: list[Array]

    @classmethod
    def in_drive_units(cls, kernel: Kernel, pixels: list[Array]) -> "Voxels":
        """Build the voxels from their coordinates ``pixels`` in drive units, one array per driven axis."""
        edges = kernel.sequence.driven(kernel.sequence.edge_field)
        return cls(kernel.sequence.axes, [edge * axis for edge, axis in zip(edges, pixels, strict=True)])

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of voxels along each axis."""
        return tuple(map(len, self.fields))

    @property
    def octant_size(self) -> int:
        """The number of voxels in one octant, which are all that must be simulated."""
        return math.prod((size + 1) // 2 for size in self.shape)

    def static_field(self, octant: bool = False) -> Array:
        """Return the static field (voxels, 3) in tesla, of all voxels or of the positive ``octant``."""
        mesh = np.meshgrid(*(upper_half(axis) if octant else axis for axis in self.fields), indexing="ij")
        points = np.zeros((mesh[0].size, 3))
        points[:, self.axes] = np.stack([values.ravel() for values in mesh], axis=-1)
        return points


def _node_counts(kernel: Kernel) -> Array:
    """Return the Chebyshev nodes needed per driven axis. Poles of E near ξ = ±2i set how fast the series falls."""
    return np.ceil(_DECADES[len(kernel.drive)] * math.log(10) / np.arcsinh(2 / kernel.sharpness)).astype(int) + 4


@lru_cache(maxsize=32)
def _series(count: int) -> tuple[Array, Array, Array]:
    """Return ``count`` Chebyshev nodes, the matrix from values there to coefficients, and their derivative matrix."""
    nodes = chebyshev_nodes(count)
    analysis = chebyshev.chebvander(nodes, count - 1).T * (2 / count)
    analysis[0] /= 2
    return nodes, analysis, np.pad(chebyshev.chebder(np.eye(count)), [(0, 1), (0, 0)])


def _table(
    kernel: Kernel, field: Array, drives: list[Array], readouts: list[tuple[Array, Array]], rows: list[Array]
) -> Array:
    """Tabulate linear functions of the moment as (rows, voxels), for tracer in the static ``field`` (voxels, 3).

    The moment is sampled on the tensor grid ``drives`` of v. ``readouts`` holds two matrices per axis: one that acts on
    the values, and one that first differentiates them in v. ``rows`` picks, for each channel, from the flattened
    result.
    """
    require_memory(12.0 * len(field) * sum(map(len, rows)), f"The responses of {len(field)} voxels")
    table = np.zeros((sum(map(len, rows)), len(field)), np.float32)
    for share, part in kernel.size_classes:
        _add_to_table(table, share, part, field, drives, readouts, rows)
    return table


def _add_to_table(
    table: Array,
    share: float,
    kernel: Kernel,
    field: Array,
    drives: list[Array],
    readouts: list[tuple[Array, Array]],
    rows: list[Array],
) -> None:
    """Add ``share`` times the `_table` of a ``kernel`` with one core size."""
    sequence, beta = kernel.sequence, field_scale(kernel.particles)
    columns = [slice(end - len(row), end) for row, end in zip(rows, np.cumsum(list(map(len, rows))), strict=True)]
    anisotropy = anisotropy_vectors(kernel.particles, sequence, field)
    if not set(kernel.channels) <= set(sequence.axes):
        # The moment along an axis that is not driven is no derivative along a driven one.
        offsets = [
            -sign * drive for sign, drive in zip(np.sign(sequence.driven(sequence.gradient)), drives, strict=True)
        ]
        for batch in batches(len(field), CHUNK_BYTES / (12 * math.prod(map(len, drives)))):
            values = along_axes(kernel.values(anisotropy[batch], offsets, field[batch]), [pair[0] for pair in readouts])
            for channel, (row, target) in enumerate(zip(rows, columns, strict=True)):
                table[target, batch] += share * values[:, channel].reshape(len(values), -1)[:, row].T
        return
    fields = [scale * drive for scale, drive in zip(kernel.drive, drives, strict=True)]

    def read_out(batch: slice, potential: Array) -> None:
        firsts = [np.tensordot(matrix, potential, 1) for matrix in readouts[0]]
        for channel, row, target in zip(kernel.channels, rows, columns, strict=True):
            along = sequence.axes.index(channel)
            values = along_axes(firsts[along == 0], [pair[axis == along] for axis, pair in enumerate(readouts)][1:])
            first, rest = np.divmod(row, math.prod(values.shape[2:]))
            chosen = values.reshape(*values.shape[:2], -1)[first, :, rest]
            table[target, batch] += share * (chosen / kernel.drive[along]).astype(np.float32)

    potential_batches(sequence.axes, fields, anisotropy, beta * field, read_out)


def coefficient_table(
    kernel: Kernel, field: Array, sizes: Array, rows: list[Array], counts: Array | None = None
) -> Array | ExchangedTable:
    """Tabulate Chebyshev coefficients a_n of the moment as (rows, voxels), in the static ``field`` (voxels, 3).

    For each channel, ``rows`` holds flat indices into the orders below ``sizes``. ``counts`` are the nodes per axis; by
    default they follow the kernel's decay.
    """
    counts = _node_counts(kernel) if counts is None else counts
    permutations, axes = exchanges(kernel, counts), kernel.sequence.axes
    if len(permutations) == 1:
        return _coefficients(kernel, field, sizes, rows, counts)
    channels = np.repeat(list(map(axes.index, kernel.channels)), list(map(len, rows)))
    terms = np.column_stack([channels, *np.unravel_index(np.concatenate(rows), tuple(sizes))])
    require_memory(12.0 * len(field) * len(terms), f"The responses of {len(field)} voxels")
    sizes = sizes[permutations].max(axis=0)

    def tabulate(terms: Array, field: Array) -> Array:
        flat = np.ravel_multi_index(tuple(terms[:, 1:].T), sizes)
        rows = [flat[terms[:, 0] == index] for index in range(len(axes))]
        return _coefficients(replace(kernel, channels=axes), field, sizes, rows, counts)

    return exchanged_table(tabulate, terms, field, axes, permutations)


def _coefficients(kernel: Kernel, field: Array, sizes: Array, rows: list[Array], counts: Array) -> Array:
    """`coefficient_table`, with every voxel simulated."""
    nodes, analyses, derivatives = zip(*map(_series, counts), strict=True)
    readouts = [
        (analysis[:size], (derivative @ analysis)[:size])
        for analysis, derivative, size in zip(analyses, derivatives, sizes, strict=True)
    ]
    return _table(kernel, field, list(nodes), readouts, rows)


def parity_parts(voxels: Voxels, driven: tuple[int, ...], orders: Array, channel: int) -> Array:
    """Return the parity part (n,) of the image that each of ``orders`` (n, driven axes) sees in a ``channel``.

    Along an axis the pattern has the parity of its order, or the opposite one if the channel lies along that axis.
    """
    parities = np.zeros((len(orders), len(voxels.axes)), int) + (np.array(voxels.axes) == channel)
    parities[:, [voxels.axes.index(axis) for axis in driven]] += orders
    return part_numbers(parities)


def term_sizes(kernel: Kernel, bins: Array) -> tuple[Array, Array]:
    """Return the sizes (channels, bins) of each bin's lowest mixing term, and of all its other terms together.

    Both are relative to the strongest lowest term, and are estimated from a few random voxels in the field of view.
    """
    sequence = kernel.sequence
    counts = _node_counts(kernel)
    field = np.zeros((_SAMPLED_VOXELS, 3))
    field[:, sequence.axes] = np.random.default_rng(0).random((_SAMPLED_VOXELS, len(counts)))
    index, orders = mixing_terms(sequence, bins, tuple(counts - 3))
    rows = [np.ravel_multi_index(tuple(np.abs(orders).T), counts)] * len(kernel.channels)
    table = _coefficients(kernel, field * sequence.edge_field, counts, rows, counts)
    squares = (table.astype(float) ** 2).sum(axis=1).reshape(len(rows), -1) / 4.0 ** np.count_nonzero(orders, axis=1)
    is_lowest = (orders == lowest_orders(sequence, bins)[index]).all(axis=1)
    lowest, others = (
        np.array([np.bincount(index, row * part, len(bins)) for row in squares]) for part in (is_lowest, ~is_lowest)
    )
    return np.sqrt(divide(lowest, lowest.max())), np.sqrt(divide(others, lowest.max()))


def wants_no_rank(settings: KernelSettings) -> bool:
    """Tell whether ``settings`` leave the choice of operator open. A stated rank asks for the convolutions."""
    return settings.rank == settings.rank_tolerance == "auto"


def suits_mirror(kernel: Kernel, voxels: Voxels, is_window: bool = False) -> bool:
    """Tell whether the mirror symmetry holds and its blocks are small enough. A window of patches may be larger."""
    is_small = voxels.octant_size <= _MOST_VOXELS[len(voxels.axes)] * (3 if is_window else 1)
    return is_small and kernel.magnetisation is None and is_symmetric(kernel.particles)


def _terms(kernel: Kernel, bins: Array) -> tuple[Array, Array, Array | float]:
    """Choose the mixing terms: return their bins (terms,), signed orders (terms, axes) and the size of the rest.

    The terms of a bin see different parity parts. All are kept in 1D and 2D, where that leaves two blocks. A volume
    needs its eight, so it keeps each bin's lowest term, unless its cycle is so short that the others matter.
    """
    index, orders = mixing_terms(kernel.sequence, bins, tuple(_node_counts(kernel) - 3))
    if len(kernel.drive) < 3:
        return index, orders, 0.0
    lowest, others = term_sizes(kernel, bins)
    weights = 1 / np.hypot(lowest, 0.02)
    if np.linalg.norm(others * weights) > _MOST_OVERLAP * np.linalg.norm(lowest * weights):
        return index, orders, 0.0
    is_lowest = (orders == lowest_orders(kernel.sequence, bins)[index]).all(axis=1)
    return index[is_lowest], orders[is_lowest], others


def mirrored_fit(
    kernel: Kernel, voxels: Voxels, bins: Array, weakest: float
) -> tuple[FactorisedOperator, Array | float]:
    """Build the factorised operator from tracer in ``voxels`` to M_k as (channels, bins, 2).

    All rows have the same relative accuracy, down to ``weakest`` times the strongest. The second result is the size
    (channels, bins) of the mixing terms that were left out, relative to the strongest row, or 0 if none were.
    """
    sequence, channels = kernel.sequence, len(kernel.channels)
    index, signed, left_out = _terms(kernel, bins)
    orders, term = np.unique(np.abs(signed), axis=0, return_inverse=True)
    sizes = orders.max(axis=0, initial=0) + 1
    table = coefficient_table(
        kernel, voxels.static_field(octant=True), sizes, [np.ravel_multi_index(tuple(orders.T), sizes)] * channels
    )
    parts = np.concatenate([parity_parts(voxels, sequence.axes, orders, channel) for channel in kernel.channels])
    values = drive_phase(sequence, signed) / 2.0 ** np.count_nonzero(signed, axis=1)
    entries = (np.concatenate([2 * index, 2 * index + 1]), np.tile(term.ravel(), 2))
    one = sparse.coo_array((np.concatenate([values.real, values.imag]), entries), (2 * len(bins), len(orders)))
    mixing, shape = sparse.kron(sparse.eye_array(channels), one, format="csr"), (channels, len(bins), 2)
    tolerance = FIT_TOLERANCE[len(sequence.axes)]
    if len(np.unique(index)) < len(index):
        operator = mirrored_operator(table, parts, mixing, voxels.shape, weakest, tolerance)
        return operator.placed(Reshape(operator.output_shape, shape)), left_out
    # All bins of one |n| then measure the same coefficient, which needs only one row.
    scales = np.tile(0.5 ** np.count_nonzero(orders, axis=1), channels)
    operator = mirrored_operator(table, parts, sparse.diags_array(scales), voxels.shape, weakest, tolerance)
    return operator.placed(Matrix(mixing @ sparse.diags_array(1 / scales), operator.output_shape, shape)), left_out


def _output_functions(kernel: Kernel, pixels: list[Array], targets: list[Array]) -> list[tuple[Array, Array]]:
    """Return for each axis orthonormal rows that span the kernels at ``targets``, and whether each row is odd."""
    random = np.random.default_rng(0)
    field = np.zeros((48, 3))
    field[:, kernel.sequence.axes] = np.stack([random.choice(axis, len(field)) for axis in pixels], axis=-1)
    field *= kernel.sequence.edge_field
    samples = kernel.values(anisotropy_vectors(kernel.particles, kernel.sequence, field), targets, field)
    functions = []
    for axis, points in enumerate(targets, start=2):
        fibres = np.moveaxis(samples, axis, -1).reshape(-1, len(points)).astype(float)
        parts = [np.linalg.eigh((part := fibres + sign * fibres[:, ::-1]).T @ part) for sign in (1, -1)]
        kept = [vectors[:, squares > _AXIS_TOLERANCE**2 * parts[0][0][-1]].T for squares, vectors in parts]
        functions.append((np.concatenate(kept), np.repeat([0, 1], list(map(len, kept)))))
    return functions


def mirrored_blur(kernel: Kernel, pixels: list[Array], targets: list[Array]) -> FactorisedOperator:
    """Build the factorised operator from tracer on ``pixels`` to c̃ (channels, *targets), both in drive units.

    The anisotropy is that at the particle.
    """
    sequence, voxels = kernel.sequence, Voxels.in_drive_units(kernel, pixels)
    functions = _output_functions(kernel, pixels, targets)
    drives, readouts = [], []
    for points, (basis, _), scale, sign in zip(
        targets, functions, kernel.sharpness, np.sign(sequence.driven(sequence.gradient)), strict=True
    ):
        reach = _OVERHANG * points[-1]
        nodes, analysis, derivative = _series(
            math.ceil(_DECADES[3] * math.log(10) / math.asinh(2 / (scale * reach))) + 4
        )
        slope = basis @ chebyshev.chebvander(-sign * points / reach, len(nodes) - 1) @ (derivative / reach)
        drives.append(reach * nodes)
        readouts.append((slope @ analysis, slope @ (derivative / reach) @ analysis))
    odd = np.stack(np.meshgrid(*(pair[1] for pair in functions), indexing="ij"), axis=-1).reshape(-1, len(targets))
    table = _table(
        kernel, voxels.static_field(octant=True), drives, readouts, [np.arange(len(odd))] * len(kernel.channels)
    )
    # Each derivative in the drive turns the parity once more.
    parts = np.concatenate([parity_parts(voxels, sequence.axes, odd + 1, channel) for channel in kernel.channels])
    # With so large a floor, every row is judged against the largest.
    operator = mirrored_operator(table, parts, sparse.eye_array(len(parts)), voxels.shape, 100, _BLUR_TOLERANCE / 100)
    synthesis = Separable([pair[0].T for pair in functions], (len(kernel.channels),))
    return operator.placed(Composition(Reshape(operator.output_shape, synthesis.input_shape), synthesis))
