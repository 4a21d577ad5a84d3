"""A rigid transform that brings an MRI or CT onto the image, as (4, 4) for (z, y, x, 1) in metres."""

import itertools
import warnings
from typing import Any

import numpy as np
import tomli_w

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.volume import swapped_order, transformed
from chebmpi.io.files import PathLike, atomic_output, read_text
from chebmpi.io.suffixes import require_suffix
from chebmpi.io.toml.text import check_version, parse_toml, with_plain_keys

FORMAT_VERSION = 1
_MILLIMETRES = np.diag([1e3, 1e3, 1e3, 1])
#: In metres: how well a marker can be clicked in an MPI image. More would call figures symmetric that are not.
_CLICK_ERROR = 0.5e-3


def rigid_transform(shift: Array, angles: Array) -> Array:
    """Turn about the scanner's x, y and z by ``angles`` in degrees, in that order; then ``shift`` (x, y, z) metres."""
    from scipy.spatial.transform import Rotation

    transform = np.eye(4)
    transform[:3, :3], transform[:3, 3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix(), shift
    return swapped_order(transform, 1)


def shift_and_angles(transform: Array) -> tuple[Array, Array]:
    """The inverse of `rigid_transform`, as far as ``transform`` is rigid."""
    from scipy.spatial.transform import Rotation

    ordered = swapped_order(transform, 1)
    linear = ordered[:3, :3] * np.sign(np.linalg.det(ordered[:3, :3]))
    with warnings.catch_warnings(action="ignore"):  # At a quarter turn about y, any of the solutions will do.
        return ordered[:3, 3], Rotation.from_matrix(linear).as_euler("xyz", degrees=True)


def marker_transform(moving: Array, fixed: Array) -> tuple[Array, float]:
    """The transform that takes the points ``moving`` closest to ``fixed``, both (n, 3), and the RMS distance left.

    One pair gives a shift, and two the least turn as well.
    """
    from scipy.spatial.transform import Rotation

    if len(moving) != len(fixed) or not len(fixed):
        raise ChebMPIError("Mark each point twice: first in the anatomy, then in the image.")
    transform, centred = np.eye(4), [points - points.mean(axis=0) for points in (fixed, moving)]
    if all(np.abs(points).max() > 1e-6 for points in centred):
        on_a_line = np.linalg.svd(centred[1], compute_uv=False)[1] < 0.02 * np.linalg.norm(centred[1])
        chosen = [np.linalg.norm(centred[1], axis=1).argmax()] if on_a_line else slice(None)
        transform[:3, :3] = Rotation.align_vectors(centred[0][chosen], centred[1][chosen])[0].as_matrix()
    transform[:3, 3] = fixed.mean(axis=0) - transform[:3, :3] @ moving.mean(axis=0)
    return transform, float(np.sqrt(((transformed(transform, moving) - fixed) ** 2).sum(axis=1).mean()))


def _has_symmetry(points: Array, tolerance: float) -> bool:
    """Whether a turn takes ``points`` (n, 3), which lie on no line, to each other's positions, to this RMS distance."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    # Three points that span a wide triangle fix a turn, so it is enough to try every triangle like theirs.
    distances = cdist(points, points)
    first, second = np.unravel_index(distances.argmax(), distances.shape)
    third = np.linalg.norm(np.cross(points - points[first], points[second] - points[first]), axis=1).argmax()
    corners = [int(first), int(second), int(third)]
    sides = distances[np.ix_(corners, corners)]
    for others in map(list, itertools.permutations(range(len(points)), 3)):
        if others == corners or np.abs(distances[np.ix_(others, others)] - sides).max() > 4 * tolerance:
            continue
        turned = transformed(marker_transform(points[corners], points[others])[0], points)
        order = linear_sum_assignment(cdist(turned, points, "sqeuclidean"))[1]
        if (order != np.arange(len(points))).any() and marker_transform(points, points[order])[1] < tolerance:
            return True
    return False


def marker_notes(markers: Array, distance: float) -> Notices:
    """A warning if another turn would fit ``markers`` (n, 3) as well as one that leaves this RMS ``distance``.

    Both are in metres. One marker gives only a shift, which is never ambiguous.
    """
    if len(markers) < 2:
        return ()
    # Pairs that do not meet at all show that by their distance.
    tolerance = _CLICK_ERROR + min(distance, _CLICK_ERROR)
    spreads = np.linalg.svd(markers - markers.mean(axis=0), compute_uv=False) / np.sqrt(len(markers))
    if np.linalg.norm(spreads[1:]) < tolerance:
        cause = "lie in a line, so any rotation about it fits as well, and so may the reverse order"
    elif _has_symmetry(markers, tolerance):
        cause = "form a symmetric figure, so they fit as well with the anatomy turned over or around"
    else:
        return ()
    message = (
        f"The alignment is ambiguous: the markers {cause}. Check the anatomy's left and right, head and tail, or mark "
        "one more point, away from any axis of the others."
    )
    return (Notice("alignment-ambiguous", "warning", message),)


def in_millimetres(transform: Array, of_indices: bool = False) -> Any:
    """Its rows as files hold them: to (x, y, z, 1) in mm, from the same or ``of_indices`` (i, j, k, 1)."""
    matrix = swapped_order(transform, 1e3) @ (np.eye(4) if of_indices else np.linalg.inv(_MILLIMETRES))
    return (matrix.round(9) + 0.0).tolist()


def from_millimetres(rows: Any, of_indices: bool = False) -> Array:
    """The inverse of `in_millimetres`."""
    matrix = np.array(rows, float).reshape(4, 4)
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:3, :3]) < 3 or matrix[3].tolist() != [0, 0, 0, 1]:
        raise ChebMPIError("A transform must be an affine 4 × 4 matrix that can be inverted.")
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
    try:
        values = with_plain_keys(parse_toml(text))
        check_version(values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, "The alignment")
        if list(values) != ["alignment"]:
            raise ChebMPIError(f"Its keys are {', '.join(values) or 'missing'}.")
        return from_millimetres(values["alignment"])
    except (ChebMPIError, ValueError, TypeError) as error:
        expected = "which is TOML with one affine 4 × 4 matrix under the key 'alignment'"
        raise ChebMPIError(f"{path}: this is no alignment, {expected}. {error}") from None
