"""An image with its regions, and the key under which its amounts are kept."""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.data.image import Image
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.workflows.measuring import Measurements
from chebmpi.workflows.study.parts import RegionSet, region_names
from chebmpi.workflows.study.table import measure_member


def region_geometry(regions: RegionSet) -> Hashable:
    """A key of all in ``regions`` that an amount depends on."""
    arrays = [shape.corners for shape in regions.shapes]
    arrays += [regions.labels.volume.data, regions.labels.volume.affine] if regions.labels else []
    rules = tuple(item.rule for item in regions.rules)
    return regions.placing, rules, tuple(zlib.crc32(np.ascontiguousarray(part).data) for part in arrays)


@dataclass(frozen=True, eq=False)
class Subject:
    """What is measured for a scan."""

    opened: OpenedScan | None
    image: Image
    moved: Array
    sets: list[RegionSet]
    #: Equal for subjects whose amounts are. Names are no part of it, since a long series is slow to measure again.
    key: Hashable

    def measure(self) -> Measurements:
        return measure_member(self.image, self.moved, self.sets)

    def named(self, result: Measurements) -> Measurements:
        names = region_names(self.sets) or result.names
        regions = tuple(replace(region, name=name) for region, name in zip(result.regions, names, strict=True))
        return replace(result, regions=regions, others=tuple(replace(item, regions=regions) for item in result.others))
