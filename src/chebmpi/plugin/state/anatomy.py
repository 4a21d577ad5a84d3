"""NIfTI files as layers, and the alignment of the anatomy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.data.image import Image
from chebmpi.data.volume import Volume
from chebmpi.io.exchange.nifti import NiftiFile
from chebmpi.plugin.state.geometry import displacement
from chebmpi.plugin.state.layers import ANATOMY, KEY, STORED, LayerData, image_layer, inert, placement, tag_of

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


def nifti_layer(file: NiftiFile) -> LayerData:
    """One of our images, labels, or else anatomy."""
    name = file.path.name[: file.path.name.lower().rindex(".nii")]
    if file.record:
        return image_layer(file.image(), name, STORED)
    first = replace(file.volume, data=file.volume.data[:1])
    if not file.holds_labels:
        return Anatomy(first, np.eye(4)).layer(name)
    values, grid = file.volume.upright(smooth=False)
    data = values.max(axis=0).astype(np.int32)
    return data, {"name": inert(name), **placement(grid, 3)}, "labels"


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
