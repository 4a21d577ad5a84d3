"""Guarded reading of HDF5 files: no links to other files, no unchecked sizes, and errors that name the file."""

import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from chebmpi.arrays import Array
from chebmpi.errors import ChebMPIError
from chebmpi.io.files import PathLike, decode, existing_file
from chebmpi.runtime import require_memory

_MAX_LINKS = 64
#: What h5py raises for damaged structures, and NumPy for values of an unexpected kind.
_DAMAGE = (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError, IndexError)


def as_number(values: Array) -> Array:
    """Compounds of a real and an imaginary part as complex numbers; other arrays unchanged."""
    if values.dtype.names and len(values.dtype.names) == 2:
        real, imaginary = (values[name] for name in values.dtype.names)
        result = real.astype(np.result_type(real, np.complex64))
        result.imag = imaginary
        return result
    return values


def from_pairs(values: Array) -> Array:
    """A last axis of real and imaginary part as complex numbers."""
    pairs = np.ascontiguousarray(values, np.result_type(values, np.float32).newbyteorder("="))
    return pairs.view(np.result_type(pairs, np.complex64))[..., 0]


class Hdf5:
    """An open file. Getters take several names, of which the first that exists is read."""

    def __init__(self, file: Any, path: Path) -> None:
        self._file, self.path = file, path

    def refusal(self, reason: str) -> ChebMPIError:
        """An error that names this file."""
        return ChebMPIError(f"{self.path}: {reason}")

    def _resolve(self, name: str) -> Any:
        """Walk link by link, since HDF5 would open another file on the way without asking."""
        node, parts, followed = self._file, name.split("/"), 0
        while parts:
            if (part := parts.pop(0)) in ("", "."):
                continue
            link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return None
            if isinstance(link, h5py.HardLink):
                node = node[part]
            elif isinstance(link, h5py.SoftLink) and (followed := followed + 1) < _MAX_LINKS:
                node, parts = self._file, [*posixpath.join(node.name, link.path).split("/"), *parts]
            else:
                raise self.refusal(f"/{name} is a link to another file or to itself, and such links are not followed.")
        if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
            raise self.refusal(f"/{name} is a link to data in another file, and such links are not followed.")
        return node

    def dataset(self, *names: str) -> Any:
        """The first of ``names`` that is a dataset with values, or None."""
        nodes = (self._resolve(name) for name in names)
        return next((node for node in nodes if isinstance(node, h5py.Dataset) and node.size), None)

    def members(self, group: str) -> list[str]:
        """Paths of the entries of ``group``."""
        node = self._resolve(group)
        return [f"{group}/{name}" for name in node] if isinstance(node, h5py.Group) else []

    def value(self, *names: str) -> Any:
        """An array of numbers or of `str`, or None."""
        dataset = self.dataset(*names)
        if dataset is None:
            return None
        require_memory(dataset.size * max(dataset.dtype.itemsize, 8.0), f"{self.path}: the dataset {dataset.name}")
        values = np.asarray(dataset[()])
        if h5py.check_string_dtype(dataset.dtype):
            return np.array([decode(bytes(item)).strip("\0 ") for item in values.flat], object).reshape(values.shape)
        return as_number(values)

    def array(self, *names: str) -> Array | None:
        """Numbers in double precision, or None."""
        values = self.value(*names)
        if values is None:
            return None
        if values.dtype.kind not in "biufc":
            raise self.refusal(f"/{names[0]} should hold numbers.")
        return values.astype(complex if values.dtype.kind == "c" else float)

    def required(self, *names: str) -> Array:
        """Real numbers that must be there."""
        values = self.array(*names)
        if values is None or np.iscomplexobj(values):
            raise self.refusal(f"the required dataset /{names[0]} is missing or not real.")
        return values

    def number(self, *names: str, default: float | None = None) -> float:
        """One finite number; required if there is no ``default``."""
        if default is not None and self.dataset(*names) is None:
            return default
        value = float(self.required(*names).flat[0])
        if not np.isfinite(value):
            raise self.refusal(f"/{names[0]} is not finite.")
        return value

    def flag(self, *names: str) -> bool:
        """A flag that is off if absent."""
        return bool(self.number(*names, default=0))

    def text(self, *names: str, default: str = "") -> str:
        """One string."""
        values = self.value(*names)
        return default if values is None else str(values.flat[0])


@contextmanager
def open_hdf5(path: PathLike, kind: str = "an MDF file") -> Iterator[Hdf5]:
    """Open ``path`` read-only. Damage found inside the block becomes a `ChebMPIError`."""
    path = existing_file(path)
    try:
        if not h5py.is_hdf5(path):
            reason = "it is not HDF5" if path.stat().st_size else "it is empty"
            raise ChebMPIError(f"{path}: this is not {kind}: {reason}.")
        with h5py.File(path, "r") as file:
            yield Hdf5(file, path)
    except PermissionError:
        raise ChebMPIError(f"{path}: cannot be read (permission denied).") from None
    except BlockingIOError:
        raise ChebMPIError(f"{path}: cannot be read, because another program is writing it.") from None
    except _DAMAGE as error:
        if "truncated" in str(error):
            raise ChebMPIError(f"{path}: the file is cut short (truncated); copy it again.") from None
        raise ChebMPIError(f"{path}: the file is damaged or not laid out as {kind} ({error}).") from None


def write_datasets(file: Any, datasets: dict[str, Any]) -> None:
    """Store each value under its path, strings as UTF-8 and flags as int8, as MDF asks. None is skipped."""
    for name, value in datasets.items():
        if value is None:
            continue
        values = np.asarray(value)
        if values.dtype.kind in "UO":
            clean = [str(item).encode(errors="replace").replace(b"\0", b"") for item in values.flat]
            file.create_dataset(name, data=np.array(clean, object).reshape(values.shape), dtype=h5py.string_dtype())
        else:
            file.create_dataset(name, data=values.astype(np.int8) if values.dtype == bool else values)
