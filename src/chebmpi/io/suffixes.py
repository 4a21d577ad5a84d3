"""The suffix of an output chooses its format, so no file may be written under the suffix of another format."""

import re
from collections.abc import Sequence
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.io.files import PathLike

HDF5 = (".mdf", ".h5", ".hdf", ".hdf5")
NIFTI = (".nii", ".nii.gz")
TIFF = (".ome.tif", ".ome.tiff", ".tif", ".tiff")
FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
MOVIES = (".gif", ".mp4")
_OTHERS = (
    ".toml .csv .txt .tsv .json .yaml .yml .xml .xls .xlsx .mat .npy .npz .nrrd .mha .mhd .dcm .img .hdr .zarr .raw "
    ".bmp .eps .webp .avi .mov .mkv .webm .gz .zip .s1p .s2p"
)
_KNOWN = (*HDF5, *NIFTI, *TIFF, *FIGURES, *MOVIES, *_OTHERS.split())


def format_suffix(path: PathLike) -> str:
    """The suffix in lower case if it is that of a known format, and otherwise an empty string."""
    name = Path(path).name.lower()
    return max((suffix for suffix in _KNOWN if name.endswith(suffix)), key=len, default="")


def without_suffix(name: str) -> str:
    """The name or path of a file without its `format_suffix`: "day7" for day7.nii.gz, and "day7.5" as it is."""
    return name[: len(name) - len(format_suffix(name))]


def require_suffix(path: PathLike, allowed: tuple[str, ...], what: str) -> None:
    """Refuse the suffix of any format but those ``allowed``. A suffix that means nothing is the user's business."""
    if (suffix := format_suffix(path)) and suffix not in allowed:
        raise ChebMPIError(f"{path}: {what} cannot be written as {suffix}. Use {', '.join(allowed)}.")


def output_names(path: Path, labels: Sequence[str]) -> list[Path]:
    """A file for each of ``labels``: ``path`` itself for one, and else with the label before its suffix."""
    if len(labels) == 1:
        return [path]
    stem = without_suffix(path.name)
    plain = [re.sub(r"[^\w-]+", "_", label) for label in labels]
    if len({label.lower() for label in plain}) < len(plain):
        plain = [str(number + 1) for number in range(len(plain))]
    return [path.with_name(f"{stem}-{label}{path.name.removeprefix(stem)}") for label in plain]
