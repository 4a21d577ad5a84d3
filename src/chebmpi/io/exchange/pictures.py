"""Phantoms from names, stored images, pictures and NumPy arrays."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import require_memory
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.io.exchange.ome_tiff import has_record
from chebmpi.io.files import PathLike, existing_file
from chebmpi.io.opening import open_image
from chebmpi.io.suffixes import HDF5, NIFTI, format_suffix
from chebmpi.physics.grid import SLICE_THICKNESS, Grid
from chebmpi.simulation.phantoms import PHANTOM_NAMES, phantom, picture_phantom


def _is_built_in(name: str) -> bool:
    return name.lower() in PHANTOM_NAMES or not (Path(name).suffix or Path(name).exists())


def is_picture(name_or_path: str) -> bool:
    """Whether `load_phantom` takes it for a picture or an array, which states no size of its own."""
    path = Path(name_or_path)
    return not (_is_built_in(name_or_path) or format_suffix(path) in HDF5 + NIFTI or has_record(path))


def load_phantom(name_or_path: str, width_mm: float) -> Image:
    """A built-in phantom by name, a stored image, or a picture ``width_mm`` wide."""
    path = Path(name_or_path)
    if _is_built_in(name_or_path):
        return phantom(name_or_path)
    if not is_picture(name_or_path):
        image = open_image(path)
        if image.unit == MOMENT_UNIT:
            return image
        values, grid = image.mean(), image.grid
    elif 0 < width_mm < math.inf:
        values, grid = _read_picture(path, width_mm * 1e-3)
    else:
        raise ChebMPIError(f"The width of a picture must be positive, not {width_mm:g} mm.")
    return replace(picture_phantom(values, grid, path.name), inputs=(path.absolute(),))


def _read_picture(path: PathLike, width: float) -> tuple[Array, Grid]:
    """A picture, or a NumPy array ([z,] y, x), as (z, y, x) with y rising, and a grid ``width`` metres wide."""
    path = existing_file(path)
    try:
        values = _read_array(path) if path.suffix.lower() == ".npy" else _read_bitmap(path)
    except ChebMPIError:
        raise
    except Exception as error:  # Pillow's decoders raise many types.
        raise ChebMPIError(f"{path}: this is no picture or NumPy array that can be read ({error}).") from None
    if values.ndim not in (2, 3) or not values.size:
        raise ChebMPIError(f"{path}: the array has the shape {values.shape}, not (y, x) or (z, y, x).")
    pixel = width / values.shape[-1]
    thickness = pixel if values.ndim == 3 else SLICE_THICKNESS
    values = values.reshape(-1, *values.shape[-2:])
    return values, Grid(values.shape, (thickness, pixel, pixel))


def _read_array(path: Path) -> Array:
    values = np.load(path, mmap_mode="r")
    require_memory(64.0 * values.size, f"{path}: the array")
    return np.array(values, float)


def _read_bitmap(path: Path) -> Array:
    from PIL import Image as Pillow
    from PIL import ImageOps

    with Pillow.open(path) as opened:
        require_memory(64.0 * opened.width * opened.height, f"{path}: the picture")
        picture = ImageOps.exif_transpose(opened)
        if not picture.has_transparency_data:
            return np.asarray(picture.convert("F"), float)[::-1]
        picture = picture.convert("RGBA")
        return (np.asarray(picture.convert("F"), float) * np.asarray(picture.getchannel("A")))[::-1]
