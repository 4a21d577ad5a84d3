"""A made-up MRI, and NIfTI files written by nibabel alone."""

import nibabel
import numpy as np


def write_nifti(path, values, affine):
    """``values`` (x, y, z[, t]) with ``affine`` in mm."""
    nibabel.save(nibabel.Nifti1Image(values, np.asarray(affine, float)), path)
    return path


def centred_affine(shape, steps, shift=(0, 0, 0)):
    affine = np.diag([*steps, 1.0])
    affine[:3, 3] = shift - np.multiply(steps, np.subtract(shape, 1)) / 2
    return affine


def world(shape, affine):
    """x, y and z in mm of each voxel."""
    return np.moveaxis(nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)), -1, 0)


def write_mri(path, shift=(0, 0, 0)):
    """A body with a bright organ at (5, 2, 0) mm, stored with x falling, and stated to lie ``shift`` mm from there."""
    shape, steps = (72, 72, 21), (-0.4, 0.4, 0.8)
    x, y, z = world(shape, centred_affine(shape, steps))
    body, organ = (
        np.hypot(x / 12, np.hypot(y / 13, z / 9)) < 1,
        np.hypot((x - 5) / 3.8, np.hypot((y - 2) / 5, z / 4)) < 1,
    )
    return write_nifti(path, (300 * body + 500 * organ).astype(np.int16), centred_affine(shape, steps, shift))
