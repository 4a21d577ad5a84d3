"""Guarded reading of HDF5 files: no links to other files, no unchecked sizes, and errors that name the file."""

import os
import posixpath
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import require_memory
from chebmpi.io.files import PathLike, decode, existing_file
from chebmpi.io.hdf5.activity import BeingWritten, has_single_writer, is_marked_open, is_unclosed, undisturbed

_MAX_LINKS = 64
#: What h5py raises for damaged structures, and NumPy for values of an unexpected kind.
_DAMAGE = (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError, IndexError)
#: With these values of HDF5_USE_FILE_LOCKING, HDF5 locks a file whatever it is asked.
_FORCED_LOCKING = ("TRUE", "1", "BEST_EFFORT")
#: How HDF5 quotes a lock that another program holds: EAGAIN on Linux and on macOS, and Windows' lock violation.
_LOCK_IS_HELD = re.compile(r"unable to lock.*errno = (11|35)\b|GetLastError\(\) = 3[23]\b", re.IGNORECASE)
_UNCLOSED = "the program that wrote this file never closed it: it is still running, or it crashed"
_POLAR_NAMES = ("abs", "amp", "ang", "arg", "mag", "mod", "ph", "rad", "rho", "theta")


def as_number(values: Array) -> Array:
    """Compounds of a real and an imaginary part as complex numbers; other arrays unchanged.

    The parts are told by name (r and i, re and im, real and imag, in any case), and else by their order.
    """
    if values.dtype.names and len(values.dtype.names) == 2:
        first, second = (name.lower().lstrip("_") for name in values.dtype.names)
        swapped = first.startswith(("i", "j")) and second.startswith("r")
        real, imaginary = (values[name] for name in values.dtype.names[:: -1 if swapped else 1])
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
        self._nodes: dict[str, Any] = {"": file}
        #: Set this for a file whose writer reversed the axes of all arrays; `value` then turns them back.
        self.column_major = False

    def refusal(self, reason: str) -> ChebMPIError:
        """An error that names this file."""
        cause = f" It may be incomplete, because {_UNCLOSED}." if is_unclosed(self.path) else ""
        return ChebMPIError(f"{self.path}: {reason}{cause}")

    def is_complex(self, dataset: Any) -> bool:
        """Whether ``dataset`` holds complex numbers. Magnitude and phase are refused, since they state no unit."""
        names = dataset.dtype.names or ()
        if len(names) == 2 and any(name.lower().startswith(_POLAR_NAMES) for name in names):
            raise self.refusal(f"{dataset.name} holds {' and '.join(names)}, not a real and an imaginary part (r, i).")
        return dataset.dtype.kind == "c" or len(names) == 2

    def _resolve(self, name: str) -> Any:
        """The group or dataset ``name``, or None. Each is looked up once, since that takes longer than reading it."""
        if name not in self._nodes:
            group, _, member = name.rpartition("/")
            node = self._walk(self._resolve(group), [member], name)
            if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
                raise self.refusal(f"/{name} is a link to data in another file, and such links are not followed.")
            self._nodes[name] = node
        return self._nodes[name]

    def _walk(self, node: Any, parts: list[str], name: str) -> Any:
        """Go link by link on the way to ``name``, since HDF5 would open another file without asking."""
        followed = 0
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
        return node

    def dataset(self, *names: str) -> Any:
        """The first of ``names`` that is a dataset with values, or None."""
        nodes = (self._resolve(name) for name in names)
        return next((node for node in nodes if isinstance(node, h5py.Dataset) and node.size), None)

    def plain_offset(self, name: str) -> int | None:
        """The byte at which the dataset ``name`` starts, if it is one run of real numbers as NumPy lays them out.

        A file that a writer may still have open has none.
        """
        dataset = self.dataset(name)
        is_plain = dataset.dtype.kind in "iuf" and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
        if not is_plain or dataset.id.get_storage_size() != dataset.nbytes or is_marked_open(self.path):
            return None
        offset: int | None = dataset.id.get_offset()
        return offset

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
        values = values.T if self.column_major else values
        if h5py.check_string_dtype(dataset.dtype):
            return np.array([decode(bytes(item)).strip("\0 ") for item in values.flat], object).reshape(values.shape)
        return as_number(values) if self.is_complex(dataset) else values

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


def _open_without_lock(path: Path, stack: ExitStack) -> Any:
    if has_single_writer(path):
        return h5py.File(path, "r", swmr=True, locking=False)
    if os.environ.get("HDF5_USE_FILE_LOCKING") not in _FORCED_LOCKING:
        try:
            return h5py.File(path, "r", locking=False)
        except OSError as error:
            if "locking flag" in str(error):
                # The caller's own code has the file open with a lock. HDF5 shares that handle, and takes no other.
                return h5py.File(path, "r")
            if not re.search("unable to lock|file locking", str(error), re.IGNORECASE):
                raise
    # Slower, but HDF5 cannot lock a stream. So this also serves on a share where it tries to, and fails.
    return h5py.File(stack.enter_context(path.open("rb")), "r")


@contextmanager
def open_hdf5(path: PathLike, kind: str = "an MDF file") -> Iterator[Hdf5]:
    """Open ``path`` read-only and with no lock. Damage found inside the block becomes a `ChebMPIError`.

    If the file was written to meanwhile, the block ends in `BeingWritten`, and what it read must not be used.
    """
    path = existing_file(path)
    try:
        with undisturbed(path), ExitStack() as stack:
            with path.open("rb") as stream:  # A file that Windows has locked fails here, and not as a foreign one.
                reason = "it is not HDF5" if stream.read(1) else "it is empty"
            if not h5py.is_hdf5(path):
                raise ChebMPIError(f"{path}: this is not {kind}: {reason}.")
            yield Hdf5(stack.enter_context(_open_without_lock(path, stack)), path)
    except PermissionError:
        if sys.platform == "win32":  # Python reports its errors 5, 32 and 33 alike.
            raise BeingWritten(f"{path}: cannot be read: another program has locked it, or access is denied.") from None
        raise ChebMPIError(f"{path}: cannot be read (permission denied).") from None
    except BlockingIOError:
        raise BeingWritten.of(path) from None
    except _DAMAGE as error:
        if _LOCK_IS_HELD.search(str(error)):
            raise BeingWritten.of(path) from None
        if "truncated" in str(error):
            raise ChebMPIError(f"{path}: the file is cut short (truncated); copy it again.") from None
        if "already open for write" in str(error):
            advice = "Wait for it, or run `h5clear -s` on a copy to read what was saved"
            raise ChebMPIError(f"{path}: {_UNCLOSED}. {advice}.") from None
        if is_unclosed(path):
            raise ChebMPIError(f"{path}: {_UNCLOSED}. Wait for it, or write the file again.") from None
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
