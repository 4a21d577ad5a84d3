"""A drive whose coils couple, so that the field-free point leaves the Lissajous figure.

In drive units the field along axis a is v_a(t) = Re Σ_b D_ab·exp(i(2π k_b t/T + ψ_b)), with D_aa = 1 and
D_ab = C_ab·A_b/A_a, where C_ab is the share of drive b that appears along a.
"""

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.physics.sequence import Sequence


def drive_matrix(sequence: Sequence) -> Array:
    """Return the complex matrix D (driven axes, driven axes) in array order. Without coupling it is the identity."""
    matrix = np.eye(3, dtype=complex) + (np.reshape(sequence.coupling, (3, 3)) if sequence.coupling else 0)
    amplitudes = sequence.driven(sequence.amplitudes)
    return matrix[np.ix_(sequence.axes, sequence.axes)] * amplitudes / amplitudes[:, None]


def trajectory(sequence: Sequence, steps: int) -> Array:
    """Return the drive v(t) as (steps, driven axes), in drive units, at equal time steps through one cycle."""
    angles = 2 * np.pi * np.outer(np.arange(steps) / steps, sequence.driven(sequence.harmonics))
    return (np.exp(1j * (angles + sequence.driven(sequence.phases))) @ drive_matrix(sequence).T).real


def reach(sequence: Sequence) -> Array:
    """Return the bound Σ_b |D_ab| on |v_a| for each driven axis. Without coupling it is 1."""
    return np.abs(drive_matrix(sequence)).sum(axis=1)
