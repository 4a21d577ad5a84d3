"""Regions on the grid of an image, from whatever a user gives as regions."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.image import Image
from chebmpi.data.labels import Labels
from chebmpi.data.volume import Volume, grid_affine
from chebmpi.io.labels import labels_in, read_labels
from chebmpi.workflows.region_rules import Rule, kind_of, rule_regions
from chebmpi.workflows.regions import Region, label_regions, whole_image


def _labels(regions: Any, image: Image) -> Labels:
    if isinstance(regions, str | os.PathLike):
        return read_labels(regions)
    if isinstance(regions, Image):
        return labels_in(regions)
    return Labels.of(Volume(_on_grid(regions, image)[None], grid_affine(image.grid)))


def _on_grid(values: Any, image: Image) -> Array:
    values, shape = np.asarray(values), image.grid.shape
    if values.squeeze().shape == tuple(size for size in shape if size > 1):
        return values.reshape(shape)
    if values.shape != shape[1:]:
        raise ChebMPIError(f"The regions have the shape {values.shape}, but the image has (z, y, x) = {shape}.")
    return np.broadcast_to(values, shape)


def _named_region(name: str, shares: Any, image: Image) -> Region:
    if isinstance(shares, Rule):
        return rule_regions([(str(name), shares)], image, np.eye(4))[0]
    shares = _on_grid(shares, image).astype(float)
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ChebMPIError(f"The region {name} must hold the fraction of each voxel, from 0 to 1.")
    return Region(str(name), shares)


def regions_for(image: Image, regions: Any) -> list[Region]:
    """For the argument ``regions`` of `measure`."""
    source = f"{Path(regions)}: " if isinstance(regions, str | os.PathLike) else ""
    if regions is None:
        chosen = [whole_image(image.grid)]
    elif isinstance(regions, Rule):
        chosen = [_named_region(kind_of(regions), regions, image)]
    elif isinstance(regions, Mapping):
        chosen = [_named_region(name, shares, image) for name, shares in regions.items()]
    else:
        chosen = label_regions(_labels(regions, image), image.grid)
    if not chosen:
        raise ChebMPIError(f"{source}There is no region to measure: the labels are empty.")
    return chosen
