"""Crosstalk: each receive coil also sees a little of the moment along the other axes."""

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.settings.base import CROSS_TALK_PAIRS


def coupling_matrix(cross_talk: tuple[float, ...], axes: tuple[int, ...]) -> Array:
    """Return the crosstalk matrix X (coils, axes) of the setting, for the coils along ``axes``. They see X·moment."""
    matrix = np.eye(3)
    matrix[*np.transpose(CROSS_TALK_PAIRS)] = cross_talk
    return matrix[np.ix_(axes, axes)]


def as_setting(coupling: Array, axes: tuple[int, ...]) -> tuple[float, ...]:
    """Turn a `coupling_matrix` back into the setting ``cross_talk``, rounded to a thousandth."""
    matrix = np.eye(3)
    matrix[np.ix_(axes, axes)] = coupling
    return tuple((matrix[*np.transpose(CROSS_TALK_PAIRS)].clip(-0.45, 0.45).round(3) + 0.0).tolist())


def unmixing(coupling: Array, transfer: Array) -> Array:
    """Return T·X⁻¹·T⁻¹ as (channels, channels, bins), which removes the crosstalk X from spectra.

    T is the receive chain's ``transfer`` (channels, bins), and X is ``coupling``.
    """
    return np.linalg.inv(coupling)[..., None] * divide(transfer[:, None], transfer)
