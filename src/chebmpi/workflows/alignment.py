"""A rigid transform that brings an MRI or CT onto the image, as (4, 4) for (z, y, x, 1) in metres."""

import tomllib
import warnings
from typing import Any

import numpy as np
import tomli_w
from scipy.spatial.transform import Rotation

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.volume import swapped_order, transformed
from chebmpi.io.files import PathLike, atomic_output, read_text
from chebmpi.io.suffixes import require_suffix
from chebmpi.io.toml.text import check_version

FORMAT_VERSION = 1
_MILLIMETRES = np.diag([1e3, 1e3, 1e3, 1])


def rigid_transform(shift: Array, angles: Array) -> Array:
    """Turn about the scanner's x, y and z by ``angles`` in degrees, in that order; then ``shift`` (x, y, z) metres."""
    transform = np.eye(4)
    transform[:3, :3], transform[:3, 3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix(), shift
    return swapped_order(transform, 1)


def shift_and_angles(transform: Array) -> tuple[Array, Array]:
    """The inverse of `rigid_transform`, as far as ``transform`` is rigid."""
    ordered = swapped_order(transform, 1)
    linear = ordered[:3, :3] * np.sign(np.linalg.det(ordered[:3, :3]))
    with warnings.catch_warnings(action="ignore"):  # At a quarter turn about y, any of the solutions will do.
        return ordered[:3, 3], Rotation.from_matrix(linear).as_euler("xyz", degrees=True)


def marker_transform(moving: Array, fixed: Array) -> tuple[Array, float]:
    """The transform that takes the points ``moving`` closest to ``fixed``, both (n, 3), and the RMS distance left.

    One pair gives a shift, and two the least turn as well.
    """
    if len(moving) != len(fixed) or not len(fixed):
        raise ChebMPIError("Mark each point twice: first in the anatomy, then in the image.")
    transform, centred = np.eye(4), [points - points.mean(axis=0) for points in (fixed, moving)]
    if all(np.abs(points).max() > 1e-6 for points in centred):
        on_a_line = np.linalg.svd(centred[1], compute_uv=False)[1] < 0.02 * np.linalg.norm(centred[1])
        chosen = [np.linalg.norm(centred[1], axis=1).argmax()] if on_a_line else slice(None)
        transform[:3, :3] = Rotation.align_vectors(centred[0][chosen], centred[1][chosen])[0].as_matrix()
    transform[:3, 3] = fixed.mean(axis=0) - transform[:3, :3] @ moving.mean(axis=0)
    return transform, float(np.sqrt(((transformed(transform, moving) - fixed) ** 2).sum(axis=1).mean()))


def in_millimetres(transform: Array, of_indices: bool = False) -> Any:
    """Its rows as files hold them: to (x, y, z, 1) in mm, from the same or ``of_indices`` (i, j, k, 1)."""
    matrix = swapped_order(transform, 1e3) @ (np.eye(4) if of_indices else np.linalg.inv(_MILLIMETRES))
    return (matrix.round(9) + 0.0).tolist()


def from_millimetres(rows: Any, of_indices: bool = False) -> Array:
    """The inverse of `in_millimetres`."""
    matrix = np.array(rows, float).reshape(4, 4)
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:3, :3]) < 3 or matrix[3].tolist() != [0, 0, 0, 1]:
        raise ChebMPIError("A transform must be an affine 4 × 4 matrix that can be undone.")
    return swapped_order(matrix @ (np.eye(4) if of_indices else _MILLIMETRES), 1e-3)


def save_alignment(transform: Array, path: PathLike, *, overwrite: bool = False) -> None:
    """As TOML."""
    require_suffix(path, (".toml", ".txt"), "an alignment")
    matrix = in_millimetres(transform)
    comment = "# From the anatomy's (x, y, z, 1) to the scanner's, in mm.\n"
    with atomic_output(path, overwrite) as temporary:
        temporary.write_text(comment + tomli_w.dumps({"format_version": FORMAT_VERSION, "alignment": matrix}), "utf-8")


def load_alignment(path: PathLike) -> Array:
    """The inverse of `save_alignment`."""
    text = read_text(path)
    refusal = ChebMPIError(f"{path}: this is no alignment, which is TOML with an affine 4 × 4 'alignment'.")
    try:
        values = tomllib.loads(text)
    except ValueError:
        raise refusal from None
    check_version(values.get("format_version", FORMAT_VERSION), FORMAT_VERSION, f"{path}: the alignment")
    try:
        return from_millimetres(values["alignment"])
    except (ChebMPIError, ValueError, KeyError, TypeError):
        raise refusal from None
