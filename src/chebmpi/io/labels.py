"""Files of labels, which keep their position in the scanner."""

import numpy as np

from chebmpi.common.errors import ChebMPIError
from chebmpi.data.image import Image
from chebmpi.data.labels import Labels
from chebmpi.data.volume import Volume, grid_affine
from chebmpi.io.exchange.nifti import NiftiFile, read_nifti, save_nifti_labels
from chebmpi.io.exchange.ome_tiff import save_ome_tiff
from chebmpi.io.files import PathLike, as_path
from chebmpi.io.formats import file_format
from chebmpi.io.opening import open_image
from chebmpi.io.suffixes import NIFTI, TIFF, format_suffix, require_suffix

#: The unit of an OME-TIFF image of labels, by whether they are flat.
LABEL_UNITS = {False: "labels", True: "labels for all slices"}


def save_labels(labels: Labels, path: PathLike, *, overwrite: bool = False) -> None:
    """As OME-TIFF if the suffix says so, and otherwise as NIfTI."""
    require_suffix(path, NIFTI + TIFF, "labels")
    volume = labels.packed().volume
    if format_suffix(path) in TIFF:
        unit = LABEL_UNITS[labels.is_flat]
        save_ome_tiff(Image(*volume.upright(smooth=False), unit), path, unit, overwrite, ())
    else:
        save_nifti_labels(volume, path, labels.is_flat, overwrite)


def labels_in(source: Image | NiftiFile) -> Labels:
    """The values of ``source`` as labels, with one region for each mask if it has several volumes."""
    if isinstance(source, NiftiFile):
        return Labels.of(source.volume, source.is_flat, source.step).by_volume()
    volume = Volume(np.asarray(source.data), grid_affine(source.grid))
    return Labels.of(volume, source.unit == LABEL_UNITS[True]).by_volume()


def read_labels(path: PathLike) -> Labels:
    """`labels_in` a NIfTI file, or in any file of an image."""
    source = read_nifti(path) if file_format(as_path(path)) == "nifti" else open_image(path)
    try:
        return labels_in(source)
    except ChebMPIError as error:
        raise ChebMPIError(f"{path}: {error}") from None
