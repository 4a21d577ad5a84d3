"""Which files may hold measured data. Those cannot be made again, so no output replaces them."""

from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.io.exchange.nifti import has_record, read_nifti
from chebmpi.io.formats import file_format, nifti_version
from chebmpi.io.hdf5.reading import open_hdf5
from chebmpi.io.suffixes import HDF5, format_suffix

#: Any of these makes a folder a ParaVision scan: whole, damaged, or of an MRI scanner.
_PARAVISION_FILES = {"acqp", "rawdata.job0", "fid"}
#: A scan's deepest files are in pdata/1.
_PARAVISION_DEPTH = 3


def _hdf5_content(path: Path) -> str | None:
    """Only what shows itself to be an MDF image, or a receive chain of this package, is known to be a result."""
    with open_hdf5(path) as file:
        names = file.members("measurement") + file.members("calibration")
        if any(name.split("/")[1].startswith("data") for name in names):
            return "holds a scan"
        is_image = file.dataset("version") is not None and file.dataset("reconstruction/data") is not None
        is_result = is_image or file.members("_chebmpi")
    return None if is_result else "may hold measured data"


def _is_binary(path: Path) -> bool:
    with path.open("rb") as stream:
        return b"\0" in stream.read(4096)


def _is_in_paravision_scan(path: Path) -> bool:
    folders = {folder for name in (path.absolute(), path.resolve()) for folder in name.parents[:_PARAVISION_DEPTH]}
    spellings = [spelling for name in _PARAVISION_FILES for spelling in (name, name.upper())]
    return any((folder / name).is_file() for folder in folders for name in spellings)


def why_protected(path: Path) -> str | None:
    """Why the file at ``path``, or behind that link, must stay, to follow "this file"; None if it may be replaced."""
    if not path.is_file():
        return None
    suffix = format_suffix(path.resolve())
    try:
        if (kind := file_format(path)) == "hdf5":
            return _hdf5_content(path)
        if nifti_version(path) and not (has_record(path) or read_nifti(path).holds_labels):
            return "may be an MRI or CT scan"
        if suffix in HDF5 and kind is None and _is_binary(path):
            return "may be a damaged scan"
        # ParaVision's own files have no suffix of a format that is written here.
        return "is part of a Bruker scan" if not suffix and _is_in_paravision_scan(path) else None
    except (ChebMPIError, OSError):
        return "cannot be read, so it may be a scan that is damaged or still being written"
