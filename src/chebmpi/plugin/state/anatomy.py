"""NIfTI files as layers, and the alignment of the anatomy."""

import itertools
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import has_code
from chebmpi.data.image import Image
from chebmpi.data.labels import Labels
from chebmpi.data.volume import Volume
from chebmpi.io.exchange.nifti import NiftiFile
from chebmpi.io.labels import labels_in
from chebmpi.plugin.state.geometry import displacement, layer_labels
from chebmpi.plugin.state.layers import ANATOMY, KEY, PLACING, LayerData, image_layer, inert, placement, tag_of

#: The image is added to the anatomy, and would not show on white.
_OPACITY, _LABEL_OPACITY = 0.5, 0.4
#: The key in a Labels layer's metadata of its `Filed`.
FILED = "filed"


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A ``volume`` as in its file. Its layer holds it resampled under ``transform``, since napari slices no tilt."""

    volume: Volume
    transform: Array
    path: Path

    def layer(self, name: str) -> LayerData:
        """The anatomy as a grey layer."""
        values, grid = self.volume.moved(self.transform).upright()
        data, keywords, kind = image_layer(Image(values, grid), name, ANATOMY)
        keywords["metadata"][KEY] = replace(keywords["metadata"][KEY], source=self)
        style = {"colormap": "gray", "opacity": _OPACITY, "contrast_limits": self.volume.usual_range()}
        return data, keywords | style, kind


@dataclass(frozen=True, eq=False)
class Filed:
    """Labels as a ``volume`` in their file, which their layer shows under the alignment that was ``applied``.

    If they lie on the voxels of an ``anatomy``, they were drawn on it. ``shown`` tells whether they were edited since.
    """

    volume: Volume
    applied: Array
    anatomy: Path | None = None
    shown: int = 0


def _checksum(data: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(data).data)


def _label_layer(filed: Filed, volume: Volume, is_flat: bool) -> tuple[Array, dict[str, Any]]:
    frames, grid = volume.upright(smooth=False)
    count = 2 if is_flat and grid.shape[0] == 1 else 3
    data = frames.astype(np.int32).reshape(grid.shape[-count:])
    metadata = {} if is_flat else {FILED: replace(filed, shown=_checksum(data))}
    return data, {"metadata": metadata, **placement(grid, count)}


def label_layers(
    labels: Labels, name: str, anatomy: Path | None = None, aligned: Array | None = None
) -> list[LayerData]:
    """One layer, and more only for regions that overlap. They may have been ``aligned`` with an ``anatomy``."""
    packed, applied, layers = labels.packed().volume, np.eye(4) if aligned is None else aligned, []
    for frame in packed.data:
        volume = replace(packed, data=frame[None])
        data, keywords = _label_layer(
            Filed(volume.moved(np.linalg.inv(applied)), applied, anatomy), volume, labels.is_flat
        )
        keywords["metadata"][PLACING] = packed.notes
        layers.append((data, keywords | {"name": inert(name), "opacity": _LABEL_OPACITY}, "labels"))
    return layers


def _was_drawn_on(filed: Filed, anatomy: Anatomy) -> bool:
    if filed.anatomy:
        return filed.anatomy == anatomy.path
    own, other = filed.volume, anatomy.volume
    return own.data.shape[1:] == other.data.shape[1:] and np.allclose(own.affine, other.affine, rtol=1e-4, atol=1e-7)


def move_labels(viewer: Any) -> None:
    """Give labels that were drawn on an anatomy its alignment."""
    for layer, anatomy in itertools.product(list(viewer.layers), anatomy_layers(viewer)):
        source = anatomy.metadata[KEY].source
        if not (filed := layer.metadata.get(FILED)) or not _was_drawn_on(filed, source):
            continue
        filed = layer.metadata[FILED] = replace(filed, anatomy=source.path)
        if np.allclose(alignment := alignment_of(anatomy), filed.applied, rtol=0, atol=1e-7):
            continue
        if _checksum(layer.data) != filed.shown:
            filed = replace(filed, volume=layer_labels(layer).volume.moved(np.linalg.inv(filed.applied)))
        data, keywords = _label_layer(replace(filed, applied=alignment), filed.volume.moved(alignment), False)
        layer.metadata.update(keywords["metadata"])
        point = viewer.dims.point
        layer.affine, layer.scale, layer.translate, layer.data = (
            np.eye(4),
            keywords["scale"],
            keywords["translate"],
            data,
        )
        viewer.dims.point = point


def own_image(file: NiftiFile) -> Image | None:
    """The image that we exported into ``file``, unless it was changed since."""
    image = file.image() if file.record else None
    return None if image is None or has_code(image.warnings, "stale-record") else image


def nifti_layers(file: NiftiFile, name: str) -> list[LayerData]:
    """Labels, or else anatomy. A file with a stale record is whatever it holds."""
    if file.holds_labels:
        return label_layers(labels_in(file), name)
    stale = tuple(notice for notice in file.image().warnings if notice.code == "stale-record") if file.record else ()
    first = replace(file.volume, data=file.volume.data[:1])
    data, keywords, kind = Anatomy(first, np.eye(4), file.path.absolute()).layer(name)
    keywords["metadata"][PLACING] = stale + first.notes
    return [(data, keywords, kind)]


def anatomy_layers(viewer: Any) -> list[Any]:
    """The anatomy layers from the bottom up, without duplicates."""
    return [layer for layer in viewer.layers if (tag := tag_of(layer)) and tag.role == ANATOMY]


def anatomy_layer(viewer: Any) -> Any:
    """The selected anatomy, or else the top one, among those in view if there are any; None if there is none."""
    layers = [layer for layer in anatomy_layers(viewer) if layer.visible] or anatomy_layers(viewer)
    return viewer.layers.selection.active if viewer.layers.selection.active in layers else next(reversed(layers), None)


def alignment_of(layer: Any) -> Array:
    """The whole transform (4, 4) of an anatomy, with what the user has dragged."""
    tag = layer.metadata[KEY]
    return np.asarray(displacement(layer, tag.image.grid) @ tag.source.transform)


def anatomy_under(viewer: Any, layer: Any) -> Volume | None:
    """The visible anatomy in the coordinates of the image of ``layer``, however the two were moved."""
    anatomy = anatomy_layer(viewer)
    if anatomy is None or not anatomy.visible:
        return None
    back = np.linalg.inv(displacement(layer, layer.metadata[KEY].image.grid))
    volume: Volume = anatomy.metadata[KEY].source.volume
    return volume.moved(back @ alignment_of(anatomy))
