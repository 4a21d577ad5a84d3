"""NIfTI files as layers, and the alignment of the anatomy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.data.image import Image
from chebmpi.data.labels import Labels
from chebmpi.data.volume import Volume
from chebmpi.io.exchange.nifti import NiftiFile
from chebmpi.io.labels import labels_in
from chebmpi.plugin.state.geometry import displacement
from chebmpi.plugin.state.layers import ANATOMY, KEY, PLACING, STORED, LayerData, image_layer, inert, placement, tag_of

#: The image is added to the anatomy, and would not show on white.
_OPACITY = 0.5


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A ``volume`` as in its file. Its layer holds it resampled under ``transform``, since napari slices no tilt."""

    volume: Volume
    transform: Array

    def layer(self, name: str) -> LayerData:
        """In grey."""
        values, grid = self.volume.moved(self.transform).upright()
        data, keywords, kind = image_layer(Image(values, grid), name, ANATOMY)
        keywords["metadata"][KEY] = replace(keywords["metadata"][KEY], source=self)
        style = {"colormap": "gray", "opacity": _OPACITY, "contrast_limits": self.volume.usual_range()}
        return data, keywords | style, kind


def label_layers(labels: Labels, name: str) -> list[LayerData]:
    """One layer, and more only for regions that overlap."""
    frames, grid = labels.packed().volume.upright(smooth=False)
    count = 2 if labels.is_flat and grid.shape[0] == 1 else 3
    return [
        (
            frame.astype(np.int32).reshape(grid.shape[-count:]),
            {"name": inert(name), "metadata": {PLACING: labels.volume.notes}, **placement(grid, count)},
            "labels",
        )
        for frame in frames
    ]


def nifti_layers(file: NiftiFile, name: str) -> list[LayerData]:
    """One of our images, labels, or else anatomy. A file with a stale record is whatever it holds."""
    image = file.image() if file.record else None
    stale = tuple(notice for notice in image.warnings if notice.code == "stale-record") if image else ()
    if image and not stale:
        return [image_layer(image, name, STORED)]
    if file.holds_labels:
        return label_layers(labels_in(file), name)
    first = replace(file.volume, data=file.volume.data[:1])
    data, keywords, kind = Anatomy(first, np.eye(4)).layer(name)
    keywords["metadata"][PLACING] = stale + first.notes
    return [(data, keywords, kind)]


def anatomy_layer(viewer: Any) -> Any:
    """The selected anatomy, or else the top one; None if there is none."""
    layers = [layer for layer in viewer.layers if (tag := tag_of(layer)) and isinstance(tag.source, Anatomy)]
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
