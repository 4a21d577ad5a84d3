"""OME-TIFF files. Their y runs down the picture, so rows are stored from the scanner's highest y to its lowest."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import require_memory
from chebmpi.data.image import Image
from chebmpi.data.units import unit_factor
from chebmpi.io.exchange.record import checksum, is_record, record_text, time_step, with_record
from chebmpi.io.files import PathLike, atomic_output, existing_file
from chebmpi.io.frames import frame_blocks
from chebmpi.physics.grid import Grid

#: Plain TIFF counts in 32 bits, and each page needs this many bytes besides its pixels.
_MOST_PLAIN_BYTES, _PAGE_BYTES = 3.9e9, 500
_BLANK_CHECKSUM = re.compile(r'(checksum(?:"|&quot;): (?:"|&quot;))0{8}')
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9}
_SECONDS = {"min": 60.0, "s": 1.0, "ms": 1e-3, "µs": 1e-6}


def _metadata(image: Image, unit: str, factor: float) -> dict[str, Any]:
    grid, count = image.grid, len(image.data) * image.grid.shape[0]
    z, y, x = (grid.coordinates(axis) * 1e3 for axis in range(3))
    plane = {
        "PositionX": [float(x[0])] * count,
        "PositionY": [-float(y[-1])] * count,
        "PositionZ": z.tolist() * len(image.data),
        "DeltaT": np.repeat(image.frame_times(), len(z)).tolist(),
        **{f"Position{name}Unit": ["mm"] * count for name in "XYZ"},
    }
    metadata: dict[str, Any] = {
        "axes": "TZYX",
        "Name": image.scan_name or "MPI",
        "Description": record_text(image, unit, factor, 0),
        "Channel": {"Name": unit},
        "Plane": plane,
    }
    for name, spacing in zip("ZYX", grid.spacing, strict=True):
        metadata |= {f"PhysicalSize{name}": spacing * 1e3, f"PhysicalSize{name}Unit": "mm"}
    return metadata | ({"TimeIncrement": time_step(image), "TimeIncrementUnit": "s"} if time_step(image) else {})


def save_ome_tiff(
    image: Image, path: PathLike, unit: str, overwrite: bool, inputs: Iterable[PathLike], scheduler: Any = None
) -> None:
    """Write ``image`` as (t, z, y, x) in ``unit``, so that it is upright in any viewer. A series is streamed."""
    import tifffile

    factor, shape, total = unit_factor(image, unit), image.data.shape, 0

    def pages() -> Iterator[Array]:
        nonlocal total
        for _, frames, _ in frame_blocks(image, "Saving", scheduler):
            values = np.asarray(frames * factor, np.float32)
            total = checksum(values, total)
            yield from values[:, :, ::-1].reshape(-1, *shape[2:])

    is_big = math.prod(shape[:2]) * (4 * math.prod(shape[2:]) + _PAGE_BYTES) > _MOST_PLAIN_BYTES
    per_centimetre = (0.01 / image.grid.spacing[2], 0.01 / image.grid.spacing[1])
    with atomic_output(path, overwrite, inputs) as temporary:
        with tifffile.TiffWriter(temporary, bigtiff=is_big, ome=True) as file:
            file.write(
                pages(),
                shape=shape,
                dtype=np.float32,
                photometric="minisblack",
                resolution=per_centimetre,
                resolutionunit="centimeter",
                metadata=_metadata(image, unit, factor),
            )
        # The checksum is known only once a series has been computed.
        text = _BLANK_CHECKSUM.sub(rf"\g<1>{total:08x}", str(tifffile.tiffcomment(temporary)), count=1)
        tifffile.tiffcomment(temporary, text.encode())


def _description(file: Any) -> dict[str, Any]:
    """The OME entry of the image in a `tifffile.TiffFile` if it has our record, and otherwise nothing."""
    import tifffile

    described = tifffile.xml2dict(file.ome_metadata)["OME"].get("Image") if file.ome_metadata else None
    return described if isinstance(described, dict) and is_record(str(described.get("Description"))) else {}


def has_record(path: PathLike) -> bool:
    """Whether `save_ome_tiff` wrote this TIFF file, or the one that it was made from."""
    import tifffile

    with suppress(Exception), tifffile.TiffFile(path) as file:  # tifffile and the XML parser each have their own.
        return bool(_description(file))
    return False


def _metres(entry: dict[str, Any], key: str) -> float:
    """The length under ``key`` in metres. Other programs may change its unit, and OME's default is the micrometre."""
    return float(entry[key]) * _METRES[entry.get(f"{key}Unit", "µm")]


def read_ome_tiff(path: PathLike) -> Image:
    """Read an image that `save_ome_tiff` wrote. Other TIFF files do not say where they lie in the scanner."""
    import tifffile

    path = existing_file(path)
    try:
        with tifffile.TiffFile(path) as file:
            if not (described := _description(file)):
                raise ChebMPIError(f"{path}: this TIFF file is no image of this package, so its position is unknown.")
            pixels = described["Pixels"]
            shape = tuple(int(pixels[f"Size{name}"]) for name in "TZYX")
            if "Plane" not in pixels or file.pages.first.shape != shape[2:]:
                raise ChebMPIError(f"{path}: another program has changed this image, and its position is unknown.")
            require_memory(8.0 * math.prod(shape), f"{path}: the image")
            data = file.asarray().reshape(shape)[:, :, ::-1]
        plane = pixels["Plane"][0] if isinstance(pixels["Plane"], list) else pixels["Plane"]
        step = float(pixels.get("TimeIncrement", 0)) * _SECONDS[pixels.get("TimeIncrementUnit", "s")]
        spacing, first = (
            np.array([_metres(item, key + name) for name in "ZYX"])
            for item, key in ((pixels, "PhysicalSize"), (plane, "Position"))
        )
    except ChebMPIError:
        raise
    except Exception as error:  # tifffile and the XML parser each have their own.
        raise ChebMPIError(f"{path}: this is no OME-TIFF file that can be read ({error}).") from None
    centre = (first + spacing * (np.array(shape[1:]) - 1) / 2) * [1, -1, 1]
    grid = Grid(shape[1:], tuple(spacing.tolist()), tuple(centre.tolist()))
    times = np.arange(shape[0]) * step if step else None
    image = Image(data.astype(np.float32), grid, times=times, inputs=(path.absolute(),))
    return with_record(image, described["Description"], path, data.dtype == np.float32)
