"""Mixing orders: which products of Chebyshev polynomials contribute to which frequency bin.

Drive a oscillates k_a times in a cycle, so the term with the signed orders n appears in bin k = Σ n_a k_a. Many terms
share a bin, and that of least ‖n‖ is usually by far the strongest. Orders are in array order (z, y, x).
"""

import math
from functools import lru_cache

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import require_memory
from chebmpi.physics.sequence import Sequence

_MAX_SEARCH = 4e6


def mixing_terms(sequence: Sequence, bins: Array, limits: tuple[int, ...]) -> tuple[Array, Array]:
    """Find all signed orders n with |n_a| ≤ ``limits`` whose bin Σ n_a k_a is among the rising ``bins``.

    The result is each term's index into ``bins`` (terms,), and its orders (terms, driven axes).
    """
    shape = [2 * limit + 1 for limit in limits]
    require_memory(24 * math.prod(shape), "The table of mixing orders")
    ranges = np.ix_(*(np.arange(-limit, limit + 1) for limit in limits))
    target = np.ravel(sum(n * k for n, k in zip(ranges, sequence.driven(sequence.harmonics), strict=True)))
    terms = np.flatnonzero(np.isin(target, bins))
    return np.searchsorted(bins, target[terms]), np.stack(np.unravel_index(terms, shape), axis=-1) - limits


def lowest_orders(sequence: Sequence, bins: Array) -> Array:
    """Return the signed orders (bins, driven axes) of least Σ n² for the rising ``bins``, or zeros where none exist."""
    return _lowest_orders(sequence, np.asarray(bins, np.int64).tobytes()).copy()


@lru_cache(maxsize=8)
def _lowest_orders(sequence: Sequence, packed_bins: bytes) -> Array:
    """Search for `lowest_orders`. The result is cached, since many stages ask for it and a 3D search is slow."""
    bins, count = np.frombuffer(packed_bins, np.int64), len(sequence.axes)
    harmonics = sequence.driven(sequence.harmonics)
    orders = np.zeros((len(bins), count), int)
    reachable = bins % math.gcd(*harmonics) == 0
    limit = math.ceil(bins.max(initial=1) / np.linalg.norm(harmonics)) + 8
    while True:
        index, terms = mixing_terms(sequence, bins, (limit,) * count)
        norms = (terms**2).sum(axis=1)
        ranked = np.argsort(norms, kind="stable")
        found, first = np.unique(index[ranked], return_index=True)
        orders[found] = terms[ranked[first]]
        # A better term outside the searched cube is possible only while the best lies outside its inner sphere.
        settled = len(found) == reachable.sum() and norms[ranked[first]].max(initial=0) <= limit**2
        limit = math.ceil(limit * 1.5)
        if settled or (2 * limit + 1) ** count > _MAX_SEARCH:
            return orders


def second_orders(sequence: Sequence, bins: Array, lowest: Array) -> Array:
    """Return the signed orders (bins, driven axes) of each bin's second-lowest term.

    A bin with no other term within four orders of the highest in ``lowest`` keeps its lowest term.
    """
    index, orders = mixing_terms(sequence, bins, (int(np.abs(lowest).max(initial=0)) + 4,) * lowest.shape[1])
    other = np.flatnonzero((orders != lowest[index]).any(axis=1))
    ranked = other[np.argsort(-(orders[other] ** 2).sum(axis=1), kind="stable")]
    second = lowest.copy()
    second[index[ranked]] = orders[ranked]
    return second


@lru_cache(maxsize=8)
def _order_gaps(sequence: Sequence, packed_bins: bytes) -> Array:
    lowest = _lowest_orders(sequence, packed_bins)
    second = second_orders(sequence, np.frombuffer(packed_bins, np.int64), lowest)
    gaps = np.linalg.norm(second, axis=1) - np.linalg.norm(lowest, axis=1)
    return np.where((second == lowest).all(axis=1), np.inf, gaps)


def order_gaps(sequence: Sequence, bins: Array) -> Array:
    """Return by how much ‖n‖ of each bin's second term exceeds that of its lowest, as (bins,).

    The gap is exact up to 4, and infinite where no second term was found.
    """
    return _order_gaps(sequence, np.asarray(bins, np.int64).tobytes()).copy()


def drive_phase(sequence: Sequence, orders: Array) -> Array:
    """Return the phase factor exp(i Σ n_a ψ_a) that the drive gives to terms of ``orders`` (..., driven axes)."""
    return np.exp(1j * (orders @ sequence.driven(sequence.phases)))
