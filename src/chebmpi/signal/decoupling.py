"""Spectra as a scanner would have given them whose drives do not couple.

Coupling would cost the models their mirror symmetry, so the data are corrected instead. It changes each bin by a sum
over the Chebyshev coefficients of nearby orders, with weights that depend on the path alone. Those are found by a
ridge regression on simulated points, which also supplies what the orders beyond the band would add.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from chebmpi.common.arrays import Array, batches, divide
from chebmpi.common.disk_cache import kept_on_disk
from chebmpi.common.runtime import CHUNK_BYTES, report
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.path import PathTransform, box_nodes
from chebmpi.operators.signal_model import point_responses
from chebmpi.physics.drive import reach
from chebmpi.physics.orders import drive_phase, lowest_orders
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings

#: The simulated points have these core diameters (nm) and anisotropies (J/m³), and lie within the second number of
#: drive amplitudes. They must be as sharp as any tracer, or its high orders are not provided for.
_TRACERS, _REACH = ((18, 1000), (22, 3000), (26, 4000)), 1.2
#: Coefficients that a bin's change rests on, which in a plane are all. The time goes with the square of this.
_NEIGHBOURS = 96
#: Simulated spectra to a coefficient. Fewer are quicker, and fit chance.
_SAMPLES_PER_NEIGHBOUR = 5
#: The regression expects errors of this share of each coefficient, and of the second share of the largest. Less is
#: more exact on clean scans, and passes more noise from the high orders to the low ones.
_ERROR, _LEAST_ERROR = 0.01, 4e-4
_DECADES = 3


@lru_cache(maxsize=2)
def _examples(sequence: Sequence, bins: tuple[int, ...]) -> tuple[Array, Array]:
    """Simulate spectra (samples, bins) on the coupled path, and their excess over those on the Lissajous figure."""
    random, chosen, axes = np.random.default_rng(0), np.array(bins), sequence.axes
    count = _SAMPLES_PER_NEIGHBOUR * _NEIGHBOURS // (len(_TRACERS) * len(axes))
    spectra = []
    for diameter, anisotropy in _TRACERS:
        kernel = Kernel(
            sequence, ParticleSettings(core_diameter_nm=diameter, anisotropy=anisotropy), axes, derivative=False
        )
        nodes = box_nodes(kernel, reach(sequence), _DECADES)
        paths = [PathTransform.along(item, nodes, chosen) for item in (sequence, replace(sequence, coupling=()))]
        fields = random.uniform(-_REACH, _REACH, (count, 3)) * sequence.amplitudes
        spectra += [[path.to_bins(moment) for path in paths] for _, moment in point_responses(kernel, fields, nodes)]
    phases = drive_phase(sequence, lowest_orders(sequence, chosen)).astype(np.complex64)
    coupled, plain = np.concatenate(spectra, axis=1).reshape(2, -1, len(bins)) / phases
    return coupled, coupled - plain


def _neighbours(wanted: Array, known: Array) -> Array:
    """Return the indices (wanted, n) of the nearest ``known`` orders whose sum has the same parity.

    Coupling keeps that parity.
    """
    from scipy.spatial import KDTree

    def located(orders: Array) -> Array:
        return np.column_stack([orders, 1e3 * (orders.sum(axis=1) % 2)])

    # A derivative draws on higher orders, so the search starts one above.
    start = located(wanted) + np.append(np.ones(wanted.shape[1]), 0)
    return KDTree(located(known)).query(start, range(1, min(_NEIGHBOURS, len(known)) + 1))[1]


@lru_cache(maxsize=4)
def _regression(sequence: Sequence, bins: tuple[int, ...], usable: tuple[bool, ...]) -> tuple[Any, Any]:
    """Return two sparse matrices: from the ``usable`` bins' real parts to coefficients, and on to each bin's change."""
    return kept_on_disk(_learn, sequence, np.array(bins), np.array(usable))


def _learn(sequence: Sequence, bins: Array, usable: Array) -> tuple[Any, Any]:
    coupled, changes = _examples(sequence, tuple(bins.tolist()))
    orders, used = np.abs(lowest_orders(sequence, bins)), np.flatnonzero(usable)
    known, rows = np.unique(orders[used], axis=0, return_inverse=True)
    rows = rows.ravel()
    precision = np.square(bins, dtype=float)[used]  # Under white noise in the voltage.
    averaging = sparse.csr_array(
        (precision / np.bincount(rows, precision)[rows], (rows, used)), (len(known), len(bins))
    )
    inputs = averaging @ coupled.real.T
    powers = (inputs**2).sum(axis=1)
    ridges = _ERROR**2 * powers + _LEAST_ERROR**2 * powers.max()
    nearest, gram, products = _neighbours(orders[used], known), inputs @ inputs.T, changes.T[used]
    gram[np.diag_indices_from(gram)] += ridges
    weights = np.empty(nearest.shape, np.complex64)
    for batch in batches(len(used), CHUNK_BYTES / (8 * nearest.shape[1] * inputs.shape[1])):
        report("Correcting the coupling", batch.start, len(used))
        near, targets = nearest[batch], np.stack([products[batch].real, products[batch].imag], axis=-1)
        weights[batch] = np.linalg.solve(gram[near[:, :, None], near[:, None]], inputs[near] @ targets) @ [1, 1j]
    entries = (np.repeat(used, nearest.shape[1]), nearest.ravel())
    return averaging.astype(np.float32), sparse.csr_array((weights.ravel(), entries), (len(bins), len(known)))


@dataclass(frozen=True, eq=False)
class Decoupling:
    """Removes the coupling of the drives from spectra U, channel by channel.

        U ← U − P·A·Re(f·U)/f

    f is ``to_real`` (channels, bins), which undoes the receive chain and the drive's phase. A and P are the two
    matrices of each channel's `_regression`.
    """

    to_real: Array
    regressions: list[tuple[Any, Any] | None]

    @classmethod
    def of(cls, sequence: Sequence, bins: Array, to_moment: Array) -> "Decoupling":
        """Build it from ``to_moment`` (channels, bins), the inverse of the receive chain, which is 0 in unused bins."""
        regressions = [
            _regression(sequence, tuple(bins.tolist()), tuple((row != 0).tolist())) if row.any() else None
            for row in to_moment
        ]
        to_real = to_moment / drive_phase(sequence, lowest_orders(sequence, bins))
        return cls(divide(to_real, np.abs(to_real).max(axis=1, keepdims=True)), regressions)

    def applied(self, spectra: Array) -> Array:
        """Return ``spectra`` (..., channels, bins) without the coupling."""
        flat = spectra.reshape(-1, *self.to_real.shape).copy()
        for channel, regression in enumerate(self.regressions):
            if regression:
                averaging, prediction = regression
                factor = self.to_real[channel].astype(spectra.dtype)
                coefficients = averaging @ (flat[:, channel] * factor).real.T
                flat[:, channel] -= (prediction @ coefficients).T * divide(1, factor)
        return flat.reshape(spectra.shape)
