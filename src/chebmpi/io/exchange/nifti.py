"""NIfTI files: images for other programs, and anatomy and labels from them."""

import gzip
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import require_memory
from chebmpi.data.image import Image
from chebmpi.data.units import unit_factor
from chebmpi.data.volume import Volume, grid_affine, swapped_order
from chebmpi.io.exchange.record import is_record, record_text, time_step, with_record
from chebmpi.io.files import PathLike, atomic_output, existing_file
from chebmpi.io.formats import nifti_version, unpacked
from chebmpi.io.frames import frame_blocks

_METRES = {"meter": 1.0, "micron": 1e-6}
_SECONDS = {"msec": 1e-3, "usec": 1e-6}
_MOST_LABEL = 63
#: The header of NIfTI-1 counts in 16 bits.
_MOST_IN_VERSION_1 = 32767


def _header(image: Image, unit: str, factor: float) -> Any:
    import nibabel

    shape = (*image.grid.shape[::-1], len(image.data))
    header: Any = nibabel.Nifti1Header() if max(shape) <= _MOST_IN_VERSION_1 else nibabel.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(np.float32)
    affine = swapped_order(grid_affine(image.grid), 1e3)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_zooms((*affine.diagonal()[:3], time_step(image) or 1))
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    header["toffset"] = image.frame_times()[0]
    header["descrip"] = f"MPI, unit: {unit}".replace("µ", "u").replace("²", "^2").encode("ascii", "replace")[:79]
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", record_text(image, unit, factor).encode()))
    return header


def save_nifti(
    image: Image, path: PathLike, unit: str, overwrite: bool, inputs: Iterable[PathLike], scheduler: Any = None
) -> None:
    """(x, y, z, t) in ``unit``, with an affine in the scanner's millimetres. A series is streamed."""
    factor = unit_factor(image, unit)
    header, is_packed = _header(image, unit, factor), str(path).lower().endswith(".gz")
    with atomic_output(path, overwrite, inputs) as temporary, temporary.open("wb") as raw:
        # The fastest level: noise hardly packs, and a higher one would take longer than the reconstruction.
        file = gzip.GzipFile("", "wb", 1, raw) if is_packed else raw
        with file:
            header.write_to(file)
            file.write(bytes(header.get_data_offset() - file.tell()))
            for _, frames, _ in frame_blocks(image, "Saving", scheduler):
                file.write(np.asarray(frames * factor, np.float32).tobytes())


@dataclass(frozen=True, eq=False)
class NiftiFile:
    """The ``volume`` in a file, the ``times`` of its frames in seconds, and its ``record`` if this package wrote it."""

    path: Path
    volume: Volume
    times: Any
    record: str | None

    @property
    def holds_labels(self) -> bool:
        """Whether it has only a few whole values, all small, as no MRI or CT has."""
        data = self.volume.data
        return bool(0 <= data.min() <= data.max() <= _MOST_LABEL and (data == data.round()).all())

    def image(self) -> Image:
        """On an upright grid."""
        data, grid = self.volume.upright()
        image = Image(data.astype(np.float32), grid, times=self.times, inputs=(self.path.absolute(),))
        return with_record(image, self.record, self.path) if self.record else image


def read_nifti(path: PathLike) -> NiftiFile:
    """The world of its affine is taken for the scanner's. A file that states no unit is in millimetres."""
    import nibabel

    path = existing_file(path)
    if not (version := nifti_version(path)):
        raise ChebMPIError(f"{path}: this is no NIfTI file that can be read (it has no NIfTI header).")
    try:
        kind: Any = nibabel.Nifti2Image if version == 2 else nibabel.Nifti1Image
        with unpacked(path) as stream:
            opened = kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)
            header, shape = opened.header, (*opened.shape, 1, 1, 1)
            require_memory(12.0 * math.prod(shape), f"{path}: the volume")
            data, (length, time) = np.asanyarray(opened.dataobj), header.get_xyzt_units()
        texts = [bytes(item.content).rstrip(b"\0").decode(errors="replace") for item in header.extensions]
    except ChebMPIError:
        raise
    except Exception as error:  # nibabel, gzip and zlib each have their own.
        raise ChebMPIError(f"{path}: this is no NIfTI file that can be read ({error}).") from None
    if data.dtype.kind not in "iuf" or math.prod(shape[4:]) > 1 or not data.size:
        raise ChebMPIError(f"{path}: the file should hold real numbers as (x, y, z) or (x, y, z, t).")
    affine = swapped_order(opened.affine, _METRES.get(length, 1e-3))
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise ChebMPIError(f"{path}: its affine does not place the voxels in space.")
    times = (header["toffset"] + np.arange(shape[3]) * float(header["pixdim"][4] or 1)) * _SECONDS.get(time, 1)
    return NiftiFile(
        path,
        Volume(data.reshape(shape[:4]).T, affine),
        times,
        next(filter(is_record, texts), None),
    )
