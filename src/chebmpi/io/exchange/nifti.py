"""NIfTI files: images for other programs, and anatomy and labels from them."""

import gzip
import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.common.runtime import require_memory
from chebmpi.data.image import Image
from chebmpi.data.labels import are_whole
from chebmpi.data.units import unit_factor
from chebmpi.data.volume import Volume, grid_affine, swapped_order
from chebmpi.io.exchange.nifti_position import is_valid_affine, position
from chebmpi.io.exchange.record import checksum, is_record, record_text, time_step, with_record
from chebmpi.io.files import PathLike, atomic_output, existing_file
from chebmpi.io.formats import nifti_version, unpacked
from chebmpi.io.frames import frame_blocks

_METRES = {"meter": 1.0, "micron": 1e-6}
_SECONDS = {"msec": 1e-3, "usec": 1e-6}
#: An unmarked file of whole values up to this holds labels; those of an MRI or CT go higher.
MOST_LABEL = 63
_LABEL_INTENT = 1002
#: The intent name of labels that were painted in a flat layer, and so count for every slice.
_FLAT = b"all slices"
#: The header of NIfTI-1 counts in 16 bits.
_MOST_IN_VERSION_1 = 32767


def _header(shape: tuple[int, ...], affine: Array, dtype: Any) -> Any:
    """A header for data of ``shape`` (..., z, y, x) and the ``affine`` of a `Volume`."""
    import nibabel

    header: Any = nibabel.Nifti1Header() if max(shape) <= _MOST_IN_VERSION_1 else nibabel.Nifti2Header()
    header.set_data_shape(shape[::-1])
    header.set_data_dtype(dtype)
    header.set_qform(swapped_order(affine, 1e3), "scanner")
    header.set_sform(swapped_order(affine, 1e3), "scanner")
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    return header


def _image_header(image: Image, unit: str, record: str) -> Any:
    from nibabel.nifti1 import Nifti1Extension

    header = _header(image.data.shape, grid_affine(image.grid), np.float32)
    header["pixdim"][4], header["toffset"] = time_step(image) or 1, image.frame_times()[0]
    header["descrip"] = f"MPI, unit: {unit}".replace("µ", "u").replace("²", "^2").encode("ascii", "replace")[:79]
    header.extensions.append(Nifti1Extension("comment", record.encode()))
    return header


def _write_header(header: Any, file: IO[bytes]) -> None:
    file.seek(0)
    header.write_to(file)
    file.write(bytes(header.get_data_offset() - file.tell()))


@contextmanager
def _nifti_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike]) -> Iterator[IO[bytes]]:
    """A stream in which the header can be written again. A .gz file is therefore packed only at the end."""
    with atomic_output(path, overwrite, inputs) as temporary, temporary.open("wb") as raw:
        if not str(path).lower().endswith(".gz"):
            yield raw
            return
        with tempfile.TemporaryFile(dir=temporary.parent) as plain:
            yield plain
            plain.seek(0)
            # The fastest level: noise hardly packs, and a higher one would take longer than the reconstruction.
            with gzip.GzipFile("", "wb", 1, raw) as packed:
                shutil.copyfileobj(plain, packed)


def save_nifti(
    image: Image, path: PathLike, unit: str, overwrite: bool, inputs: Iterable[PathLike], scheduler: Any = None
) -> Notices:
    """Write ``image`` as (x, y, z, t) in ``unit``, with an affine in the scanner's millimetres, and return any notes.

    A series is streamed.
    """
    factor, total = unit_factor(image, unit), 0
    with _nifti_output(path, overwrite, inputs) as file:
        _write_header(_image_header(image, unit, record_text(image, unit, factor, 0)), file)
        for _, frames, _ in frame_blocks(image, "Saving", scheduler):
            values = np.asarray(frames * factor, np.float32)
            total = checksum(values, total)
            file.write(values.tobytes())
        _write_header(_image_header(image, unit, record_text(image, unit, factor, total)), file)
    if max(image.data.shape) <= _MOST_IN_VERSION_1:
        return ()
    message = (
        f"{Path(path).name} has more than {_MOST_IN_VERSION_1} frames, so it is NIfTI-2, which programs built on ITK, "
        "such as 3D Slicer and ITK-SNAP, cannot open. For those, average the frames or write OME-TIFF."
    )
    return (Notice("long-nifti", "note", message),)


def save_nifti_labels(labels: Volume, path: PathLike, is_flat: bool, overwrite: bool) -> None:
    """Write ``labels`` as integers that are marked as labels, with a fourth axis only if there are several frames."""
    data = (labels.data if len(labels.data) > 1 else labels.data[0]).astype(np.int32)
    header = _header(data.shape, labels.affine, data.dtype)
    header["intent_code"], header["intent_name"] = _LABEL_INTENT, _FLAT if is_flat else b""
    with _nifti_output(path, overwrite, ()) as file:
        _write_header(header, file)
        file.write(data.tobytes())


def _record_in(header: Any) -> str | None:
    texts = (bytes(item.content).rstrip(b"\0").decode(errors="replace") for item in header.extensions)
    return next(filter(is_record, texts), None)


def has_record(path: Path) -> bool:
    """Whether `save_nifti` wrote this file, or the one that it was made from. Only the header is read."""
    import nibabel

    kind: Any = nibabel.Nifti2Header if nifti_version(path) == 2 else nibabel.Nifti1Header
    with suppress(Exception), unpacked(path) as stream:  # nibabel, gzip and zlib each have their own.
        return bool(_record_in(kind.from_fileobj(stream)))
    return False


@dataclass(frozen=True, eq=False)
class NiftiFile:
    """The ``volume`` in a file with its ``header``, and the ``times`` of its frames in seconds.

    ``step`` lies between the values that the file can hold, if it stores scaled integers, and is otherwise 0.
    """

    path: Path
    volume: Volume
    times: Any
    header: Any
    step: float

    @property
    def record(self) -> str | None:
        """The text that this package wrote, into this file or into one that it was made from."""
        return _record_in(self.header)

    @property
    def is_flat(self) -> bool:
        """Whether it holds labels that count for every slice."""
        return self.header["intent_name"].item() == _FLAT and self.volume.data.shape[1] == 1

    @property
    def holds_labels(self) -> bool:
        """Whether the file is marked as labels, or has only small whole values, as no MRI or CT has."""
        data = self.volume.data
        low, high = (extreme.reduce(data, axis=None, initial=0) for extreme in (np.fmin, np.fmax))
        is_small = low > -0.5 and high < MOST_LABEL + 0.5
        return bool(is_small or self.header["intent_code"] == _LABEL_INTENT) and are_whole(data, self.step)

    def image(self) -> Image:
        """The volume as an `Image` on a grid along the scanner's axes, with its record if this package wrote it."""
        data, grid = self.volume.upright()
        notes, inputs = self.volume.notes, (self.path.absolute(),)
        image = Image(data.astype(np.float32), grid, times=self.times, notes=notes, inputs=inputs)
        header = self.header
        # A program that resamples changes the codes, and one that makes a mask mostly changes the type.
        layout = (header["dim"][0], header["qform_code"], header["sform_code"], header.get_data_dtype().str[1:])
        return with_record(image, record, self.path, layout == (4, 1, 1, "f4")) if (record := self.record) else image


def read_nifti(path: PathLike) -> NiftiFile:
    """Read a NIfTI file. Its world coordinates count as the scanner's, in millimetres unless it states a unit."""
    import nibabel

    path = existing_file(path)
    if not (version := nifti_version(path)):
        raise ChebMPIError(f"{path}: this is no NIfTI file that can be read (it has no NIfTI header).")
    try:
        kind: Any = nibabel.Nifti2Header if version == 2 else nibabel.Nifti1Header
        with unpacked(path) as stream:
            # Not by nibabel's image class, which rewrites the forms in the header.
            header = kind.from_fileobj(stream)
            shape = (*header.get_data_shape(), 1, 1, 1)
            require_memory(12.0 * math.prod(shape), f"{path}: the volume")
            proxy = nibabel.arrayproxy.ArrayProxy(stream, header, mmap=False)
            data, (length, time) = np.asanyarray(proxy), header.get_xyzt_units()
        metres = _METRES.get(length, 1e-3)
        affine, notes = position(header, shape[:3], metres * 1e3, path.name)
    except ChebMPIError:
        raise
    except Exception as error:  # nibabel, gzip and zlib each have their own.
        raise ChebMPIError(f"{path}: this is no NIfTI file that can be read ({error}).") from None
    if data.dtype.kind not in "iuf" or math.prod(shape[4:]) > 1 or not data.size:
        raise ChebMPIError(f"{path}: the file should hold real numbers as (x, y, z) or (x, y, z, t).")
    if not is_valid_affine(affine):
        raise ChebMPIError(f"{path}: its affine is singular or not finite, so the voxels have no position.")
    times = (header["toffset"] + np.arange(shape[3]) * float(header["pixdim"][4] or 1)) * _SECONDS.get(time, 1)
    step = abs(float(proxy.slope)) if header.get_data_dtype().kind in "iu" else 0.0
    return NiftiFile(path, Volume(data.reshape(shape[:4]).T, swapped_order(affine, metres), notes), times, header, step)
