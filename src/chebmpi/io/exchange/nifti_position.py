"""Where the voxels of a NIfTI file lie. Its header has two affines, each with a code that says what it leads to."""

import itertools
from contextlib import suppress
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.volume import transformed

#: The codes: 1 is the scanner, 2 another image, and those above are atlases such as Talairach and MNI.
_ALIGNED = 2
#: The forms agree within this share of a voxel, plus this share of the volume's diagonal, since the qform's turn is
#: stored coarsely near 180°.
_VOXEL_SHARE, _DIAGONAL_SHARE = 0.1, 2e-3


def _stated_forms(header: Any) -> dict[str, tuple[Array, int]]:
    """The affine and its code by name, the sform first. An invalid one is dropped if the other is valid."""
    from nibabel.spatialimages import HeaderDataError

    forms = {"sform": header.get_sform(coded=True)}
    with suppress(ValueError, HeaderDataError):  # The qform is no rotation.
        forms["qform"] = header.get_qform(coded=True)
    stated = {name: (affine, int(code)) for name, (affine, code) in forms.items() if code}
    return {name: form for name, form in stated.items() if is_valid_affine(form[0])} or stated


def is_valid_affine(affine: Array) -> bool:
    """Whether ``affine`` (4, 4) is finite and spans space."""
    return bool(np.isfinite(affine).all() and np.linalg.matrix_rank(affine[:3, :3]) == 3)


def _centred(header: Any, shape: tuple[int, ...]) -> Array:
    """An affine that centres the volume on the origin. nibabel's own fallback would mirror x, as Analyze did."""
    steps = np.abs(header["pixdim"][1:4].astype(float))
    affine = np.diag([*np.where(steps > 0, steps, 1), 1])
    affine[:3, 3] = -affine.diagonal()[:3] * (np.array(shape) - 1) / 2
    return affine


def _disagreement(taken: Array, other: Array, shape: tuple[int, ...]) -> float:
    """The largest distance between a voxel's positions under two affines, or 0 if it is only rounding."""
    corners = np.array(list(itertools.product(*((0, size - 1) for size in shape))))
    distance = float(np.linalg.norm(transformed(taken, corners) - transformed(other, corners), axis=1).max())
    steps = np.linalg.norm(taken[:3, :3], axis=0)
    return distance if distance > _VOXEL_SHARE * steps.min() + _DIAGONAL_SHARE * np.linalg.norm(steps * shape) else 0


def position(header: Any, shape: tuple[int, ...], millimetres: float, name: str) -> tuple[Array, Notices]:
    """The affine from (i, j, k, 1) of ``shape`` to (x, y, z, 1) in the file's unit, and warnings about it.

    ``millimetres`` is the length of that unit, and ``name`` the file's name. Of qform and sform, the one whose code is
    nearest to scanner coordinates is taken.
    """
    forms = _stated_forms(header)
    if not forms:
        message = (
            f"{name} states no position (its qform and sform codes are 0). It was centred on the scanner's origin, "
            "with x, y and z rising along its axes, so it may be shifted or mirrored. Check it against the image."
        )
        return _centred(header, shape), (Notice("position-assumed", "warning", message),)
    taken = min(forms, key=lambda form: min(forms[form][1], _ALIGNED + 1))
    (affine, code), notes = forms.pop(taken), []
    for other, (other_affine, other_code) in forms.items():
        if is_valid_affine(affine) and (distance := _disagreement(affine, other_affine, shape)):
            message = (
                f"{name} states two positions, up to {distance * millimetres:.3g} mm apart. Its {taken} (code {code}) "
                f"was taken, not its {other} (code {other_code}), so it may be misaligned. Check it against the image."
            )
            notes.append(Notice("position-ambiguous", "warning", message))
    if code > _ALIGNED:
        message = (
            f"{name} states its position only in an atlas such as Talairach or MNI ({taken} code {code}). "
            "Those coordinates were taken for the scanner's, so it may be misaligned. Check it against the image."
        )
        notes.append(Notice("position-in-atlas", "warning", message))
    return affine, tuple(notes)
