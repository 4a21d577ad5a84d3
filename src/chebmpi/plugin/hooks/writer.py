"""The writers that the manifest names."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Labels
from napari_builtins.io import napari_write_image

from chebmpi.common.notices import Notices, collected
from chebmpi.data.image import Image
from chebmpi.data.units import UNITS, why_no_amount
from chebmpi.io.files import atomic_output, check_output
from chebmpi.io.labels import save_labels
from chebmpi.io.suffixes import HDF5, TIFF, format_suffix, output_names
from chebmpi.plugin.parts.notices import announce
from chebmpi.plugin.parts.waiting import wait_for
from chebmpi.plugin.state.geometry import layer_labels
from chebmpi.plugin.state.layers import LayerData, image_of_layer, metres_per_unit
from chebmpi.workflows.export import save_image


def save_chosen(image: Image, output: Path, chosen: Path, unit: str | None = None) -> Notices:
    """Write ``output``. It replaces a file only if that is the one ``chosen`` in a dialog that asked."""
    keeps_unit = unit not in UNITS or format_suffix(output) in ("", *HDF5)
    with collected() as notices:
        save_image(image, output, unit=None if keeps_unit else unit, overwrite=output == chosen)
    return tuple(notices)


def with_suffix(path: Path, suffix: str = ".mdf") -> Path:
    """``path``, with ``suffix`` added unless it has that of a format."""
    return path if format_suffix(path) else Path(f"{path}{suffix}")


def _save_pixels(data: Any, state: dict[str, Any], output: Path, chosen: Path) -> None:
    """napari sends every .ome.tif here, but a picture in pixels has no position in the scanner to record."""
    with atomic_output(output, overwrite=output == chosen) as temporary:
        napari_write_image(str(temporary), data, state)


def write_images(path: str, layers: list[LayerData], suffix: str = ".mdf") -> list[str]:
    """One file per image layer, in the unit shown; several get numbered names. napari has asked about ``path``."""
    chosen = Path(path)
    outputs = output_names(with_suffix(chosen, suffix), [str(number + 1) for number in range(len(layers))])
    for output in outputs:  # All or none.
        check_output(output, overwrite=output == chosen)
    for (data, state, _), output in zip(layers, outputs, strict=True):
        if format_suffix(output) in TIFF and metres_per_unit(state["units"]) is None:
            _save_pixels(data, state, output, chosen)
            continue
        image = image_of_layer(data, state)
        unit = None if why_no_amount(image) else state["metadata"].get("unit")
        notices = wait_for(f"Saving {output.name}", partial(save_chosen, image, output, chosen, unit))
        announce(output.name, list(notices))
    return list(map(str, outputs))


def write_labels(path: str, data: Any, meta: dict[str, Any], suffix: str = ".nii.gz") -> list[str]:
    """Write a Labels layer with its position in the scanner."""
    output = with_suffix(Path(path), suffix)
    if format_suffix(output) in TIFF and metres_per_unit(meta["units"]) is None:
        _save_pixels(np.asarray(data[0] if meta["multiscale"] else data, np.uint32), meta, output, Path(path))
    else:
        kept = ("scale", "translate", "rotate", "shear", "affine", "units", "multiscale")
        layer = Labels(data, **{name: meta[name] for name in kept})
        save_labels(layer_labels(layer), output, overwrite=output == Path(path))
    return [str(output)]


# A name without a suffix gets that of the format chosen in the dialog.
write_nifti, write_tiff = (partial(write_images, suffix=suffix) for suffix in (".nii.gz", ".ome.tif"))
write_tiff_labels = partial(write_labels, suffix=".ome.tif")
