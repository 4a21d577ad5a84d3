"""The spatial patterns from which the method learned composes a system matrix, and the operator of such mixtures.

A *pattern* is one Chebyshev coefficient of one channel as a function of position, for one equilibrium tracer. Each row
of a real system matrix is nearly a mixture of a few: those of its own orders for a range of tracers, and those of the
orders around them, which relaxation mixes in. A 1D or 2D scan also draws on patterns of other parities, for crosstalk
and field errors. A volume does not, and so keeps the blocks of the mirror symmetry. Patterns are tabulated on the
lattice of one octant, and interpolated from there.
"""

import itertools
import math
from functools import reduce

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array, divide
from chebmpi.common.runtime import report, require_memory
from chebmpi.operators.bank import order_table, with_tracer
from chebmpi.operators.base import Reshape
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.operators.interpolation import local_interpolation
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.lattice import interpolated_operator
from chebmpi.operators.mirror import upper_half
from chebmpi.operators.tables import FIT_TOLERANCE, Voxels, parity_parts
from chebmpi.physics.orders import lowest_orders, second_orders
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings

#: Diameters in nm and anisotropies in J/m³. Each tracer costs a table, so a volume has fewer. The first few also give
#: the patterns of other orders and channels.
_FIRST = ((23, 1000), (18, 1000), (27, 3000))
_TRACERS = (*_FIRST, *sorted(set(itertools.product((14, 18, 20.5, 23, 27, 32), (0, 1000, 3000))) - set(_FIRST)))
_VOLUME_TRACERS = ((23, 1000), (18, 1000), (15, 0), (20.5, 0), (26, 0), (20.5, 3000), (23, 3000), (26, 2000))
_SHARED = {1: 3, 2: 3, 3: 2}
#: Lattice points from the centre to the edge of the field of view. Fewer are faster, and blur the highest orders.
_INSIDE = {1: 40, 2: 14, 3: 9}
_STENCIL = 8
#: In drive amplitudes. Tracer beyond is saturated, and gives no signal.
_FURTHEST = 3.5
#: Coefficients of all channels that a volume keeps, the strongest. Time and memory go with their number.
_MOST_TERMS = 5000
#: Below this share of a tracer's strongest pattern, a table holds only rounding errors.
_PRECISION = 1e-5
_SAMPLED_VOXELS = 24


def lattice_size(axes: int, reach: float) -> int:
    """Return the lattice points per axis that cover ``reach`` drive amplitudes, for so many driven ``axes``."""
    return int(np.searchsorted(_lattice(axes), min(reach, _FURTHEST))) + (1 if axes == 3 else 3)


def _lattice(axes: int) -> Array:
    """Return the positive lattice points in drive units. The steps grow beyond the edge, where patterns are smooth."""
    points = [0.5 / _INSIDE[axes]]
    while points[-1] < 2 * _FURTHEST:
        points.append(points[-1] + max(points[-1], 1) ** 1.5 / _INSIDE[axes])
    return np.array(points)


def _steps(axes: int) -> Array:
    """Return the steps (n, axes) from a bin's orders to the orders around them. The first step is zero."""
    along = [sign * 2 * step for step in np.eye(axes, dtype=int) for sign in (1, -1)]
    around = [step for step in itertools.product((-1, 0, 1), repeat=axes) if any(step)]
    return np.array([[0] * axes, *along, *(around if axes < 3 else ())])


class PatternBank:
    """The patterns for the ``bins`` of the receive ``channels``, on a lattice of ``size`` points along each axis.

    A *row* is a bin of a channel, and those that have patterns are ``covered`` (channels, bins). Each has the same
    number of *features*, which are patterns of unit RMS over the field of view. ``kinds`` (features,) numbers those
    that differ in more than the tracer, where 0 is the row's own orders.
    """

    def __init__(self, sequence: Sequence, channels: tuple[int, ...], bins: Array, size: int) -> None:
        self.sequence, axes = sequence, len(sequence.axes)
        self._kernel = Kernel(sequence, ParticleSettings(), channels, derivative=False)
        self._tracers = _VOLUME_TRACERS if axes == 3 else _TRACERS
        self._points = _lattice(axes)[:size]
        self._voxels = Voxels.in_drive_units(self._kernel, [np.append(-self._points[::-1], self._points)] * axes)
        terms, strengths = self._choose_terms(bins)
        tables = self._tables(self._voxels)
        inside = reduce(np.logical_and.outer, [self._points < 1] * axes).ravel()
        sizes = np.sqrt(np.einsum("tpv,tpv,v->tp", tables, tables, (inside / inside.sum()).astype(np.float32)))
        self._scales = 1 / np.hypot(sizes, _PRECISION * sizes.max(axis=0))[..., None]
        tables *= self._scales
        self._table = tables
        counts = [len(self._tracers), *[_SHARED[axes]] * (terms.shape[1] - 1)]
        self.kinds = np.repeat(np.arange(len(counts)), counts)
        self._columns = terms[:, self.kinds] * len(self._tracers) + np.concatenate(list(map(np.arange, counts)))
        self._strengths = strengths[:, self.kinds]

    def _choose_terms(self, bins: Array) -> tuple[Array, Array]:
        """Return the index of the coefficient and its relative weight, each as (covered rows, kinds)."""
        sequence, count = self.sequence, len(self._kernel.channels)
        lowest, axes = lowest_orders(sequence, bins), len(sequence.axes)
        orders = lowest[:, None] + _steps(axes)
        shifts = [0] * orders.shape[1]
        if axes < 3:  # Then come the bin's next term, and its own orders in each other channel.
            others = [second_orders(sequence, bins, lowest), *[lowest] * (count - 1)]
            orders, shifts = np.concatenate([orders, np.stack(others, axis=1)], axis=1), [*shifts, *range(count)]
        channel = (np.arange(count)[:, None, None] + shifts) % count
        shape = (count, *np.abs(orders).max(axis=(0, 1)) + 1)
        keys, terms = np.unique(
            np.ravel_multi_index((channel, *np.abs(orders).transpose(2, 0, 1)), shape), return_inverse=True
        )
        found = np.column_stack(np.unravel_index(keys, shape))
        field = np.random.default_rng(0).random((_SAMPLED_VOXELS, 3)) * sequence.edge_field
        sizes = np.linalg.norm(
            order_table(with_tracer(self._kernel, *_FIRST[0]), field, found[:, 1:], found[:, 0]), axis=1
        )
        kept = sizes >= np.sort(sizes)[-_MOST_TERMS:][0]
        self._channel, self._orders = found[kept, 0], found[kept, 1:]
        terms = terms.reshape(count, len(bins), -1)
        self.covered = kept[terms[..., 0]]
        terms = terms[self.covered]
        strengths = kept[terms].astype(np.float32)
        if axes < 3:  # The next term matters in few bins, so it keeps its natural size.
            strengths[:, -count] = np.minimum(divide(sizes[terms[:, -count]], sizes[terms[:, 0]]), 3)
        return np.maximum(np.cumsum(kept) - 1, 0)[terms], strengths

    def _tables(self, voxels: Voxels) -> Array:
        """Tabulate the patterns as (coefficients, tracers, voxels of the octant)."""
        shape = (len(self._orders), len(self._tracers), voxels.octant_size)
        require_memory(6.0 * math.prod(shape), "The bank of patterns")
        tables, field = np.empty(shape, np.float32), voxels.static_field(octant=True)
        for index, tracer in enumerate(self._tracers):
            report("Tabulating patterns", index, len(self._tracers))
            tables[:, index] = order_table(with_tracer(self._kernel, *tracer), field, self._orders, self._channel)
        return tables

    def _parts(self, voxels: Voxels) -> Array:
        """Return the parity part (coefficients,) that each coefficient sees."""
        parts = [parity_parts(voxels, self.sequence.axes, self._orders, axis) for axis in self._kernel.channels]
        return np.choose(self._channel, parts)

    def _interpolation(self, targets: Array) -> Array:
        """Return the matrices (2, targets, lattice) that interpolate even and odd patterns along one axis."""
        reach = np.minimum(self._points[-1], _FURTHEST)
        whole = local_interpolation(
            np.append(-self._points[::-1], self._points), np.clip(targets, -reach, reach), _STENCIL
        )
        lower, upper = np.split(whole * (np.abs(targets) <= _FURTHEST)[:, None], 2, axis=1)
        return np.array([upper + lower[:, ::-1], upper - lower[:, ::-1]])

    def features(self, positions: Array, size: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the features (rows, positions, features), averaged over a box-shaped sample.

        The sample lies at ``positions`` (positions, axes) and has the edges ``size`` (axes,), both in drive units.
        """
        # Two points on each axis average a cubic over the sample exactly.
        along = [
            (self._interpolation(centres - edge / 12**0.5) + self._interpolation(centres + edge / 12**0.5)) / 2
            for centres, edge in zip(positions.T, size, strict=True)
        ]
        columns, parts = self._columns[rows], self._parts(self._voxels)
        is_needed = np.isin(np.arange(len(parts)), columns // len(self._tracers))
        values = np.zeros((*self._table.shape[:2], len(positions)), np.float32)
        for part, odd in enumerate(itertools.product((0, 1), repeat=len(along))):
            weights = reduce(_outer_per_position, (pair[bit] for pair, bit in zip(along, odd, strict=True)))
            chosen = is_needed & (parts == part)
            values[chosen] = np.tensordot(self._table[chosen], weights.T.astype(np.float32), 1)
        return (values.reshape(-1, len(positions))[columns] * self._strengths[rows][..., None]).mT

    def operator(self, weights: Array, voxels: Voxels, weakest: float) -> FactorisedOperator:
        """Build the operator from tracer in ``voxels`` to (channels, bins, 2), whose rows are Σ weight·feature.

        ``weights`` (rows, features) are complex. All rows have the same relative accuracy, down to ``weakest`` times
        the strongest.
        """
        driven, lattice, pairs = self.sequence.axes, [], []
        for axis, fields in zip(voxels.axes, voxels.fields, strict=True):
            if axis in driven:
                lattice.append(self._voxels.fields[driven.index(axis)])
                pairs.append(self._interpolation(upper_half(fields) / self.sequence.edge_field[axis]))
            else:  # The slices of a stack are tabulated where they are.
                lattice.append(fields)
                pairs.append(np.array([np.eye(len(upper_half(fields)))] * 2))
        tabulated = Voxels(voxels.axes, lattice)
        patterns = self._table if voxels.axes == driven else self._tables(tabulated) * self._scales
        table, parts, outputs = self._mixtures(weights, patterns, self._parts(tabulated))
        terms = np.arange(len(outputs))
        mixing = sparse.coo_array((np.ones(len(terms)), (outputs, terms)), (2 * self.covered.size, len(terms)))
        flat = interpolated_operator(table, parts, mixing, voxels.shape, pairs, weakest, FIT_TOLERANCE[len(driven)])
        return flat.placed(Reshape(flat.output_shape, (*self.covered.shape, 2)))

    def _mixtures(self, weights: Array, patterns: Array, parts: Array) -> tuple[Array, Array, Array]:
        """Split each real output by parity part. Return the terms' table (terms, voxels), parts and outputs."""
        count = int(parts.max()) + 1
        rows = 2 * np.flatnonzero(self.covered)[:, None, None] + [0, 1]
        values = np.stack([weights.real, weights.imag], axis=-1) * self._strengths[..., None]
        is_used = np.broadcast_to(self._strengths[..., None] > 0, values.shape)
        keys = (rows * count + parts[self._columns // len(self._tracers)][..., None])[is_used]
        keys, terms = np.unique(keys, return_inverse=True)
        columns = np.broadcast_to(self._columns[..., None], values.shape)[is_used]
        flat = patterns.reshape(-1, patterns.shape[2])
        mixing = sparse.csr_array((values[is_used].astype(np.float32), (terms, columns)), (len(keys), len(flat)))
        return mixing @ flat, keys % count, keys // count


def _outer_per_position(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)
