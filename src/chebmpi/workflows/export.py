"""An image to a file whose suffix chooses the format."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import issue
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.data.units import IRON_UNIT, unit_factor, unit_named
from chebmpi.data.volume import Volume
from chebmpi.figures.style import Style
from chebmpi.io.exchange.nifti import read_nifti, save_nifti
from chebmpi.io.exchange.ome_tiff import save_ome_tiff
from chebmpi.io.files import PathLike, as_path, atomic_output, check_output
from chebmpi.io.frames import frame_blocks
from chebmpi.io.mdf.images import save_mdf_images
from chebmpi.io.suffixes import FIGURES, HDF5, MOVIES, NIFTI, TIFF, format_suffix, output_names, require_suffix

if TYPE_CHECKING:
    from chebmpi.figures.images import Look

#: A longer series is averaged down to this many pictures, which keeps a movie small and under half a minute.
_MOST_PICTURES = 300
FIGURE_DPI = 300


def check_image_suffix(path: PathLike) -> None:
    """Refuse now what `save_image` would refuse later."""
    require_suffix(path, (*HDF5, *NIFTI, *TIFF, *FIGURES, *MOVIES), "an image")


def _title(image: Image, time: float | None) -> str:
    parts = [
        (image.scan_name + (" (simulated)" if image.is_simulated else "")).strip(),
        image.settings.method if image.settings else "",
        image.contrast and f"contrast {image.contrast}",
        "" if time is None else f"t = {time:.4g} s",
    ]
    return ", ".join(filter(None, parts))


def _averaged(image: Image, scheduler: Any) -> tuple[Array, Array]:
    """At most `_MOST_PICTURES` means (pictures, z, y, x) of consecutive frames, and their times."""
    picture = np.arange(len(image.data)) // math.ceil(len(image.data) / _MOST_PICTURES)
    counts = np.bincount(picture)
    totals = np.zeros((len(counts), *image.grid.shape), np.float32)
    for indices, frames, _ in frame_blocks(image, "Averaging", scheduler):
        present, starts = np.unique(picture[indices], return_index=True)
        totals[present] += np.add.reduceat(np.asarray(frames, np.float32), starts)
    return totals / counts[:, None, None, None], np.bincount(picture, image.frame_times()) / counts


def picture_unit(image: Image, unit: str | None = None) -> str:
    """``unit``, or else that in which a figure shows ``image``."""
    return unit or (IRON_UNIT if image.unit == MOMENT_UNIT else image.unit)


def _look(image: Image, values: Array, unit: str | None, style: Style) -> tuple[Array, "Look"]:
    """``values`` (..., z, y, x) in the `picture_unit`, and how to draw them."""
    from chebmpi.figures.images import Look

    unit = picture_unit(image, unit)
    factor = unit_factor(image, unit)
    values = np.asarray(values) * factor
    return values, Look.of(image, values.reshape(-1, *image.grid.shape).max(axis=0), unit, style.times(factor))


def _figure(images: Sequence[Image], styles: Sequence[Style], unit: str | None, frame: int | None) -> Any:
    """One ``frame`` of one or of several contrasts; by default that in which the first is strongest."""
    from chebmpi.figures.images import contrasts_figure, image_figure

    first, count = images[0], len(images[0].data)
    frame = first.strongest_frame() if frame is None else frame
    if not 0 <= frame < count:
        raise ChebMPIError(f"There is no frame {frame}; the image has {count}, counted from 0.")
    time = float(first.frame_times()[frame]) if count > 1 else None
    drawn = [_look(image, image.data[frame], unit, style) for image, style in zip(images, styles, strict=True)]
    if len(images) > 1:
        names = (image.contrast for image in images)
        return contrasts_figure(list(zip(names, drawn, strict=True)), _title(replace(first, contrast=""), time))
    ((values, look),) = drawn
    return image_figure(look.parts(values), look, _title(first, time))[0]


def save_pictures(
    images: Sequence[Image],
    styles: Sequence[Style],
    path: PathLike,
    *,
    unit: str | None = None,
    frame: int | None = None,
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
    scheduler: Any = None,
) -> None:
    """Write the contrasts ``images`` into their `contrast_files`, as figures of one ``frame`` or as movies of all.

    Each has one of ``styles``, whose limits are in the image's own unit.
    """
    from chebmpi.figures.movies import write_gif, write_mp4
    from chebmpi.figures.panels import save_figure

    inputs = [*(item for image in images for item in image.inputs), *inputs]
    outputs = [check_output(output, overwrite, inputs) for output in contrast_files(images, path)]
    if format_suffix(path) in MOVIES and len(images[0].data) == 1:
        raise ChebMPIError(f"{path}: a movie needs a series. Reconstruct with frames = all (--frames all).")
    if len(outputs) > len(images):
        save_figure(_figure(images, styles, unit, frame), outputs.pop(0), overwrite, inputs, FIGURE_DPI)
    for image, style, output in zip(images, styles, outputs, strict=True):
        if format_suffix(path) in FIGURES:
            save_figure(_figure([image], [style], unit, frame), output, overwrite, inputs, FIGURE_DPI)
            continue
        means, times = _averaged(image, scheduler)
        values, look = _look(image, means, unit, style)
        with atomic_output(output, overwrite, inputs) as temporary:
            write = write_gif if format_suffix(path) == ".gif" else write_mp4
            write(temporary, look.parts(values), look, [_title(image, time) for time in times])


def contrast_files(images: Sequence[Image], path: PathLike) -> list[Path]:
    """The files that are written for the contrasts ``images``.

    One MDF file holds all. In any other format each gets a file, and a figure of all comes first, at ``path``.
    """
    path, suffix = as_path(path), format_suffix(path)
    if suffix in ("", *HDF5):
        return [path]
    of_all = [path] if suffix in FIGURES and len(images) > 1 else []
    return of_all + output_names(path, [image.contrast for image in images])


def _anatomy(path: PathLike, alignment: PathLike | None) -> Volume:
    from chebmpi.workflows.alignment import load_alignment

    volume = read_nifti(path).volume
    return volume.moved(load_alignment(alignment)) if alignment else volume


def save_image(
    image: Image,
    path: PathLike,
    *,
    unit: str | None = None,
    frame: int | None = None,
    anatomy: PathLike | None = None,
    alignment: PathLike | None = None,
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
    scheduler: Any = None,
) -> None:
    """Write an image, a figure or a movie. The file appears whole or not at all.

    One MDF file holds all `Image.contrasts`. In any other format each contrast gets a file, with its name before the
    suffix, and a figure of all contrasts gets the name ``path``. A lazy series is computed while it is written, and
    is never all in memory.

    Args:
        image: What to write.
        path: The suffix chooses the format: .mdf or .h5 for MDF 2.1, .nii or .nii.gz for NIfTI, .ome.tif or .tif for
            OME-TIFF, .png, .pdf or .svg for a figure, and .gif or .mp4 for a movie.
        unit: "ug" for µg of iron per voxel, "mg/ml" or "Am2". The default is the image's unit, or µg in a figure or a
            movie. MDF always keeps the image's unit.
        frame: The frame that a figure shows, counted from 0. The default is the strongest.
        anatomy: A NIfTI file, such as an MRI, to show under a figure or a movie.
        alignment: A saved alignment that moves the ``anatomy``.
        overwrite: Whether to replace an existing file. The files that the image was made from are never replaced.
        inputs: Further files that must not be replaced.
        scheduler: A ``distributed.Client`` on which to compute a lazy series. The default is local threads.

    Raises:
        ChebMPIError: If the file exists or cannot be written, if the image gives no amount in ``unit``, or if an
            argument does not apply to the format.

    Examples:
        >>> import nibabel
        >>> import chebmpi
        >>> chebmpi.save_image(chebmpi.phantom("dot"), "dot.nii.gz", unit="mg/ml")
        >>> print(f"{nibabel.load('dot.nii.gz').get_fdata().max():.1f} mg/mL")
        10.0 mg/mL
    """
    check_image_suffix(path)
    for part in (images := image.contrasts):
        if part.data.shape[1:] != part.grid.shape:
            raise ChebMPIError(f"The image has the shape {part.data.shape[1:]}, but its grid has {part.grid.shape}.")
    suffix, unit = format_suffix(path), unit and unit_named(unit)
    inputs = [*(item for part in images for item in part.inputs), *inputs, *filter(None, [anatomy, alignment])]
    if (frame is not None and suffix not in FIGURES) or (anatomy and suffix not in FIGURES + MOVIES):
        raise ChebMPIError(f"{path}: only a figure takes a frame, and only a figure or a movie takes an anatomy.")
    if alignment and not anatomy:
        raise ChebMPIError("An alignment moves an anatomy, but none is given.")
    if suffix in ("", *HDF5):
        if any(unit not in (None, part.unit) for part in images):
            raise ChebMPIError(f"{path}: an MDF file keeps the image's own unit. For {unit}, write NIfTI or OME-TIFF.")
        save_mdf_images(images, path, overwrite, inputs, scheduler)
        return
    common: dict[str, Any] = {"overwrite": overwrite, "inputs": inputs, "scheduler": scheduler}
    if suffix in FIGURES + MOVIES:
        style = Style(anatomy=_anatomy(anatomy, alignment) if anatomy else None)
        save_pictures(images, [style] * len(images), path, unit=unit, frame=frame, **common)
        issue(style.anatomy.warnings_under(image.grid) if style.anatomy else ())
        return
    outputs = [check_output(output, overwrite, inputs) for output in contrast_files(images, path)]
    for part, output in zip(images, outputs, strict=True):
        if suffix in NIFTI:
            issue(save_nifti(part, output, unit or part.unit, **common))
        else:
            save_ome_tiff(part, output, unit or part.unit, **common)
