"""The writer that the manifest names."""

from functools import partial
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.data.image import Image
from chebmpi.io.images import save_image
from chebmpi.io.opening import contents
from chebmpi.plugin.parts.waiting import wait_for
from chebmpi.plugin.state.layers import LayerData, image_of_layer, inert


def save_chosen(image: Image, output: Path, chosen: Path) -> None:
    """Write ``output``. It replaces a file only if that is no scan and is the one ``chosen`` in a dialog that asked."""
    if output.is_file() and output.stat().st_size and "scan" in contents(output):
        raise ChebMPIError(inert(f"{output}: this file may be a scan, and scans are never overwritten."))
    save_image(image, output, overwrite=output == chosen)


def with_suffix(path: Path) -> Path:
    """``path``, with .mdf added if it has no extension."""
    return path if path.suffix else Path(f"{path}.mdf")


def write_images(path: str, layers: list[LayerData]) -> list[str]:
    """One MDF file per image layer; several layers get numbered names. napari has asked before overwriting ``path``."""
    target = with_suffix(Path(path))
    targets = [target.with_stem(f"{target.stem}-{number + 1}") for number in range(len(layers))]
    written = []
    for (data, state, _), output in zip(layers, targets if len(layers) > 1 else [target], strict=True):
        wait_for(f"Saving {output.name}", partial(save_chosen, image_of_layer(data, state), output, Path(path)))
        written.append(str(output))
    return written
