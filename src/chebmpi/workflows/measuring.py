"""How much iron is where, and when: one pass over the frames of an image."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.image import ARBITRARY_UNIT, Image
from chebmpi.data.units import CONCENTRATION_UNIT, IRON_UNIT, unit_factor, why_no_amount
from chebmpi.data.volume import Volume, grid_affine
from chebmpi.io.exchange.nifti import read_nifti
from chebmpi.io.exchange.tables import save_table
from chebmpi.io.files import PathLike
from chebmpi.io.frames import frame_blocks
from chebmpi.io.opening import open_image
from chebmpi.io.suffixes import NIFTI, format_suffix
from chebmpi.io.summary import amount_caveat
from chebmpi.workflows.regions import Region, label_regions, whole_image

if TYPE_CHECKING:
    from chebmpi.figures.curves import Curves

#: A voxel has a time to peak if its peak reaches this share of the highest; in weaker ones the noise would set it.
_TIMED_SHARE = 0.15
Row = dict[str, str | float | int | None]


@dataclass(frozen=True, eq=False)
class Measurements:
    """``sums`` and ``peaks`` (frames, regions) of ``image``, in its unit.

    For a series, ``time_to_peak`` (in s, NaN where there is little tracer) and ``area_under_curve`` are maps.
    """

    image: Image
    regions: tuple[Region, ...]
    sums: Array
    peaks: Array
    time_to_peak: Image | None
    area_under_curve: Image | None

    @property
    def names(self) -> tuple[str, ...]:
        """Of the regions."""
        return tuple(region.name for region in self.regions)

    @property
    def times(self) -> Array:
        """(frames,) in seconds."""
        return self.image.frame_times()

    @property
    def iron_ug(self) -> Array:
        """(frames, regions); an image in arbitrary units is refused with the reason."""
        return self.sums * unit_factor(self.image, IRON_UNIT)

    @property
    def notes(self) -> tuple[str, ...]:
        """Warnings about the regions, and why there are no amounts."""
        notes = [f"The region {region.name} {region.note}." for region in self.regions if region.note]
        return tuple(filter(None, [why_no_amount(self.image), *notes]))

    def curves(self) -> "Curves":
        """The iron in each region, or the sum in arbitrary units, for drawing."""
        from chebmpi.figures.curves import Curves

        if why_no_amount(self.image):
            return Curves(self.times, self.sums, self.names, f"sum ({self.image.unit})")
        return Curves(self.times, self.iron_ug, self.names, "iron (µg)")

    def rows(self, frames: Iterable[int] | None = None) -> Iterator[Row]:
        """One row for each region in each of ``frames``, or of all. Amounts are None in arbitrary units."""
        image, times, limits = self.image, self.times, self.image.iron_range()
        reason, voxel = why_no_amount(image), math.prod(image.grid.spacing) * 1e9
        to_iron, to_concentration = (
            math.nan if reason else unit_factor(image, unit) for unit in (IRON_UNIT, CONCENTRATION_UNIT)
        )
        volumes = [float(region.shares.sum()) * voxel for region in self.regions]
        notes = ["; ".join(filter(None, [region.note, reason or amount_caveat(image.grid)])) for region in self.regions]
        for frame in range(len(times)) if frames is None else frames:
            for index, (volume, note) in enumerate(zip(volumes, notes, strict=True)):
                iron = float(self.sums[frame, index]) * to_iron
                amounts = {
                    "iron_ug": iron,
                    "iron_low_ug": iron * limits.low,
                    "iron_high_ug": iron * limits.high,
                    "mean_mg_per_ml": iron / volume if volume else math.nan,
                    "peak_mg_per_ml": float(self.peaks[frame, index]) * to_concentration if volume else math.nan,
                }
                yield {
                    "scan": image.scan_name or str(image.metadata.get("experiment/name", "")),
                    "method": image.settings.method if image.settings else "",
                    "region": self.regions[index].name,
                    "frame": frame,
                    "time_s": float(times[frame]),
                    **{name: None if math.isnan(value) else value for name, value in amounts.items()},
                    "volume_ul": volume,
                    "sum": float(self.sums[frame, index]),
                    "unit": image.unit,
                    "rests_on": "" if reason else limits.rests_on,
                    "note": note,
                }

    def save(self, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> None:
        """Write `rows` as CSV."""
        save_table(self.rows(), path, overwrite=overwrite, inputs=[*self.image.inputs, *inputs])


class _Maps:
    """Each voxel's peak, its time and the area under its curve, gathered block by block."""

    def __init__(self, image: Image) -> None:
        self._image, self._times, size = image, image.frame_times(), math.prod(image.grid.shape)
        steps = np.diff(self._times)
        self._durations = (np.append(steps, 0) + np.append(0, steps)) / 2  # The trapezoid rule.
        self._peak, self._time, self._area = np.full(size, -np.inf), np.zeros(size), np.zeros(size)

    def add(self, places: slice, values: Array) -> None:
        peaks = values.max(axis=0)
        rises = peaks > self._peak
        self._peak[rises], self._time[rises] = peaks[rises], self._times[places][values[:, rises].argmax(axis=0)]
        self._area += self._durations[places].astype(values.dtype) @ values

    def images(self) -> tuple[Image | None, Image | None]:
        image = self._image
        if len(self._times) == 1:
            return None, None

        def as_image(values: Array, unit: str) -> Image:
            data = values.reshape(1, *image.grid.shape).astype(np.float32)
            return replace(image, data=data, unit=unit, residual=None, times=None, changes=(), amount_range=None)

        timed = np.where(self._peak >= _TIMED_SHARE * self._peak.max(), self._time, np.nan)
        if why_no_amount(image):
            return as_image(timed, "s"), as_image(self._area, ARBITRARY_UNIT)
        return as_image(timed, "s"), as_image(self._area * unit_factor(image, IRON_UNIT), "µg s per voxel")


def measure_regions(image: Image, regions: Iterable[Region]) -> Measurements:
    """A lazy series is computed once, and only the curves are kept."""
    regions, count = tuple(regions), len(image.data)
    shares = np.reshape([region.shares for region in regions], (len(regions), -1)).astype(np.float32)
    # A voxel that a region only grazes says little about its peak.
    cores = [np.flatnonzero((row > 0) & (row >= row.max() / 2)) for row in shares]
    sums, peaks, maps = np.zeros((count, len(regions))), np.zeros((count, len(regions))), _Maps(image)
    for places, frames, _ in frame_blocks(image, "Measuring"):
        values = np.nan_to_num(np.asarray(frames, np.float32).reshape(len(frames), -1), posinf=0, neginf=0)
        sums[places] = values @ shares.T
        for index, core in enumerate(cores):
            peaks[places, index] = values[:, core].max(axis=1) if len(core) else 0
        maps.add(places, values)
    return Measurements(image, regions, sums, peaks, *maps.images())


def _labels(regions: Any, image: Image) -> Volume:
    if isinstance(regions, str | os.PathLike):
        if format_suffix(regions) in NIFTI:
            return read_nifti(regions).volume
        regions = open_image(regions)
    if isinstance(regions, Image):
        return Volume(np.asarray(regions.data), grid_affine(regions.grid))
    return Volume(_on_grid(regions, image)[None], grid_affine(image.grid))


def _on_grid(values: Any, image: Image) -> Array:
    values, shape = np.asarray(values), image.grid.shape
    if values.squeeze().shape == tuple(size for size in shape if size > 1):
        return values.reshape(shape)
    if values.shape != shape[1:]:
        raise ChebMPIError(f"The regions have the shape {values.shape}, but the image has (z, y, x) = {shape}.")
    return np.broadcast_to(values, shape)


def _named_region(name: str, shares: Any, image: Image) -> Region:
    shares = _on_grid(shares, image).astype(float)
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ChebMPIError(f"The region {name} must hold each voxel's share, from 0 to 1.")
    return Region(str(name), shares)


def measure(
    image: Image | PathLike, regions: PathLike | Image | Array | Mapping[str, Any] | None = None
) -> Measurements:
    """Iron and concentration in each region and frame of ``image``, or of the image in a file.

    ``regions`` are labels, whole numbers with 0 for none: a NIfTI file or an `Image` on any grid, or an array (z, y, x)
    on the image's. A mapping gives each voxel's share by name. Without regions, the whole image is measured.
    """
    image = image if isinstance(image, Image) else open_image(image)
    source = f"{Path(regions)}: " if isinstance(regions, str | os.PathLike) else ""
    if regions is None:
        chosen = [whole_image(image.grid)]
    elif isinstance(regions, Mapping):
        chosen = [_named_region(name, shares, image) for name, shares in regions.items()]
    else:
        labels = _labels(regions, image)
        try:
            chosen = label_regions(labels, image.grid)
        except ChebMPIError as error:
            raise ChebMPIError(f"{source}{error}") from None
    if not chosen:
        raise ChebMPIError(f"{source}There is no region to measure: the labels are empty.")
    return measure_regions(image, chosen)
