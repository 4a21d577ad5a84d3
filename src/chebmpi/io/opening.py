"""Opening a path, whatever it holds."""

from contextlib import suppress
from pathlib import Path

import h5py

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import memory_limit
from chebmpi.data.image import Image
from chebmpi.data.scan import Scan
from chebmpi.io.bruker.reader import is_bruker_folder, read_bruker, why_not_a_scan
from chebmpi.io.exchange.nifti import read_nifti
from chebmpi.io.exchange.ome_tiff import read_ome_tiff
from chebmpi.io.files import PathLike, as_path
from chebmpi.io.hdf5.reading import open_hdf5
from chebmpi.io.mdf.images import DATA, read_images
from chebmpi.io.mdf.reader import read_mdf
from chebmpi.io.suffixes import HDF5, NIFTI, TIFF, format_suffix


def open_scan(path: PathLike, *, memory_limit_gb: float | None = None) -> Scan:
    """Open an MDF 1 or 2 file or a Bruker ParaVision folder, scan or system matrix. Only the header is read."""
    path = as_path(path)
    with memory_limit(memory_limit_gb):
        if not path.is_dir():
            return read_mdf(path)
        if reason := why_not_a_scan(path):
            raise ChebMPIError(f"{path}: {reason}")
        return read_bruker(path)


def open_image(path: PathLike, *, channel: int = 0, memory_limit_gb: float | None = None) -> Image:
    """Read the image in an MDF, NIfTI or OME-TIFF file, with its settings if this package wrote it."""
    with memory_limit(memory_limit_gb):
        # An HDF5 file is MDF whatever its name says.
        suffix = "" if h5py.is_hdf5(as_path(path)) else format_suffix(path)
        if suffix in NIFTI + TIFF:
            images = [read_nifti(path).image() if suffix in NIFTI else read_ome_tiff(path)]
        else:
            images = read_images(path)
    if not 0 <= channel < len(images):
        raise ChebMPIError(f"{path}: there is no channel {channel}; the image has {len(images)}, counted from 0.")
    return images[channel]


def contents(path: Path) -> set[str]:
    """Which of "scan" and "image" ``path`` holds. A damaged ``.mdf`` counts as a scan, to be refused by name."""
    found = set()
    with suppress(ChebMPIError, OSError):
        if path.is_dir():
            return {"scan"} if is_bruker_folder(path) else set()
        with open_hdf5(path) as file:
            if file.dataset("version") is not None:
                if file.dataset(DATA) is not None:
                    found.add("image")
                if file.members("measurement") or (not found and file.members("acquisition/drivefield")):
                    found.add("scan")
    return found or ({"scan"} if path.suffix.lower() == ".mdf" else set())


def find_scans(folder: Path) -> list[Path]:
    """The MDF scans and Bruker folders directly inside ``folder``."""
    entries = (path for path in sorted(folder.iterdir()) if not path.name.startswith("."))
    return [path for path in entries if (path.is_dir() or path.suffix.lower() in HDF5) and "scan" in contents(path)]
