"""Opening a path, whatever it holds."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from chebmpi.common.cache import FileStamp, file_stamp
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice
from chebmpi.common.runtime import memory_limit
from chebmpi.data.image import Image
from chebmpi.data.scan import Scan
from chebmpi.io.bruker.reader import bruker_files, is_bruker_folder, is_damaged_scan, read_bruker, why_not_a_scan
from chebmpi.io.exchange.nifti import read_nifti
from chebmpi.io.exchange.ome_tiff import read_ome_tiff
from chebmpi.io.files import PathLike, as_path
from chebmpi.io.formats import file_format
from chebmpi.io.hdf5.reading import open_hdf5
from chebmpi.io.mdf.images import DATA, read_images
from chebmpi.io.mdf.reader import read_mdf
from chebmpi.io.points.reader import place_table_in, read_points, scans_in_table
from chebmpi.io.points.table import TABLE_SUFFIXES
from chebmpi.io.suffixes import HDF5


def stamp_of(path: Path) -> FileStamp:
    """A key that changes when a file is written to, or any file that the reader of a Bruker folder uses."""
    path = path.absolute()
    return file_stamp(*bruker_files(path)) if path.is_dir() else file_stamp(path)


def _open_one(path: Path) -> Scan:
    if path.is_dir() and (reason := why_not_a_scan(path)):
        raise ChebMPIError(f"{path}: {reason}")
    stamp = stamp_of(path)
    return replace(read_bruker(path) if path.is_dir() else read_mdf(path), stamp=stamp)


def _place_table(path: Path) -> Path | None:
    if path.is_dir():
        return None if is_bruker_folder(path) or is_damaged_scan(path) else place_table_in(path)
    return path if path.suffix.lower() in TABLE_SUFFIXES and file_format(path) is None else None


def sources_behind(paths: Iterable[Path]) -> list[Path]:
    """``paths``, with each table of positions followed by the scans that it lists."""
    sources = []
    for path in paths:
        behind = [path]
        with suppress(ChebMPIError, OSError):  # Whoever reads the table gives the reason.
            if table := _place_table(path):
                behind = [table]
                behind += scans_in_table(table)
        sources += behind
    return list(dict.fromkeys(sources))


def open_scan(path: PathLike, *, memory_limit_gb: float | None = None) -> Scan:
    """Open a measurement or a system matrix. Only the header is read now, and the frames when they are needed.

    Args:
        path: An MDF 1 or 2 file, or a Bruker ParaVision folder. A CSV table of file names and sample positions, or the
            folder that holds it, opens as a system matrix of those scans.
        memory_limit_gb: The most memory that reading the header may take. The default is 4 GB.

    Returns:
        The scan, whether or not it can be imaged.

    Raises:
        ChebMPIError: If the path is missing, is damaged or holds no scan.

    Examples:
        >>> import chebmpi
        >>> chebmpi.open_scan(chebmpi.sample_path("letter"))
        <Scan 'simulated-letter.mdf': MDF 2.1.0, 8 frames>
    """
    path = as_path(path)
    with memory_limit(memory_limit_gb):
        table = _place_table(path)
        return read_points(table, _open_one) if table else _open_one(path)


def open_images(path: PathLike) -> list[Image]:
    """Every contrast of the image in a file, in the stored order."""
    kind = file_format(as_path(path))
    if kind == "nifti":
        return [read_nifti(path).image()]
    return [read_ome_tiff(path)] if kind == "tiff" else read_images(path)


def open_image(path: PathLike, *, channel: int | None = None, memory_limit_gb: float | None = None) -> Image:
    """Read an image, with its settings and warnings if this package wrote it.

    Args:
        path: An MDF, NIfTI or OME-TIFF file.
        channel: One of the contrasts of an MDF file, counted from 0. Without it the first is read, with a note if there
            are more. An image of several tracers holds them all, as `Image.contrasts`.
        memory_limit_gb: The most memory that the image may take. The default is 4 GB.

    Returns:
        The image, as (frames, z, y, x) with rising coordinates whatever the order in the file.

    Raises:
        ChebMPIError: If the file is missing, is damaged, or holds no image or no such channel.

    Examples:
        >>> import chebmpi
        >>> chebmpi.save_image(chebmpi.phantom("dot"), "dot.nii.gz")
        >>> image = chebmpi.open_image("dot.nii.gz")
        >>> image.data.shape, image.unit
        ((1, 1, 201, 201), 'A m²')
    """
    with memory_limit(memory_limit_gb):
        images = open_images(path)
    if channel is None:
        message = f"This is the first of the {len(images)} contrasts in its file."
        more = (Notice("more-contrasts", "note", message),) if len(images) > 1 else ()
        # Programs that open another writer's contrasts have always got, and then saved, just one.
        of_tracers = images[0].settings and len(images[0].settings.calibrations) == len(images)
        return replace(images[0], notes=images[0].notes + more, others=tuple(images[1:]) if of_tracers else ())
    if not 0 <= channel < len(images):
        raise ChebMPIError(f"{path}: there is no channel {channel}; the image has {len(images)}, counted from 0.")
    return images[channel]


def _mdf_contents(path: Path) -> set[str]:
    found = set()
    with open_hdf5(path) as file:
        if file.dataset("version") is not None:
            if file.dataset(DATA) is not None:
                found.add("image")
            if file.members("measurement") or (not found and file.members("acquisition/drivefield")):
                found.add("scan")
    return found


def contents(path: Path) -> set[str]:
    """Which of "scan" and "image" ``path`` holds. What is damaged counts as what it seems, to be refused by name."""
    found = set()
    with suppress(ChebMPIError, OSError):
        if path.is_dir():
            return {"scan"} if is_bruker_folder(path) or is_damaged_scan(path) else set()
        found = {"image"} if file_format(path) in ("nifti", "tiff") else _mdf_contents(path)
    return found or ({"scan"} if path.suffix.lower() == ".mdf" else set())


def _scans_below(folder: Path, visited: set[Path]) -> Iterator[Path]:
    visited.add(folder.resolve())  # A link may lead back up.
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if (path.is_dir() or path.suffix.lower() in HDF5) and "scan" in contents(path):
            yield path
        elif path.is_dir() and path.resolve() not in visited:
            try:
                yield from _scans_below(path, visited)
            except OSError:  # It may hold scans, so it is refused by name.
                yield path


def find_scans(folder: Path) -> list[Path]:
    """The MDF scans and Bruker folders in ``folder`` and in the folders below it, damaged ones included."""
    return list(_scans_below(folder, set()))
