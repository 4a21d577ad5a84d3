"""How much iron is where, and when: one pass over the frames of an image."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notices, warnings_among, worst_first
from chebmpi.data.image import Image
from chebmpi.data.units import CONCENTRATION_UNIT, IRON_UNIT, unit_factor, why_no_amount
from chebmpi.io.exchange.tables import save_table
from chebmpi.io.files import PathLike
from chebmpi.io.frames import examined_blocks, finite_rows
from chebmpi.io.opening import open_images
from chebmpi.io.summary import amount_caveat, warning_summary
from chebmpi.workflows.detection import Estimates, RegionEstimator, detection_limit_map, refitted_map
from chebmpi.workflows.given_regions import regions_for
from chebmpi.workflows.perfusion import Perfusion, perfusion
from chebmpi.workflows.regions import Region
from chebmpi.workflows.time_maps import TimeMaps

if TYPE_CHECKING:
    from chebmpi.figures.curves import Curves

Row = dict[str, str | float | int | None]


@dataclass(frozen=True, eq=False)
class Measurements:
    """``sums`` and ``peaks`` (frames, regions) of ``image``, in its unit.

    For a series, ``time_to_peak`` (in s, NaN where there is little tracer) and ``area_under_curve`` are maps.
    ``estimates`` hold each region's amount, which also counts tracer that the image's sum lacks, with its error.
    ``others`` are the same of the further contrasts in the image's file; rows, curves and warnings cover them too.
    """

    image: Image
    regions: tuple[Region, ...]
    sums: Array
    peaks: Array
    time_to_peak: Image | None
    area_under_curve: Image | None
    others: tuple["Measurements", ...] = ()
    estimates: Estimates = field(kw_only=True)

    @property
    def contrasts(self) -> tuple["Measurements", ...]:
        """One for each contrast, each with no ``others``."""
        return (replace(self, others=()), *self.others)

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
        return self.estimates.amounts * unit_factor(self.image, IRON_UNIT)

    @property
    def iron_error_ug(self) -> Array:
        """(frames, regions): the standard error of `iron_ug`, without the calibration's factor that all share."""
        return self.estimates.errors * unit_factor(self.image, IRON_UNIT)

    @property
    def detection_limit_ug(self) -> Array:
        """(frames, regions): the iron of a small source that would be `detected` at least four times in five."""
        return self.estimates.limits * unit_factor(self.image, IRON_UNIT)

    @property
    def detected(self) -> Array:
        """(frames, regions) of bool. About 1 in 100 regions without tracer is called detected."""
        return self.estimates.detected

    def detection_limit_map(self) -> Image:
        """The detection limit in µg for a small source at each voxel; of a series, in its strongest frame."""
        return detection_limit_map(self.image)

    def refitted_map(self) -> Image:
        """The image in µg with the faint sources that the solver left out; of a series, its strongest frame."""
        return refitted_map(self.image)

    def perfusion(self, artery: str | None = None, unit: str = "ug") -> Perfusion:
        """The peak, area and transit time of a bolus in each region; with the name of an ``artery``, volume and flow.

        ``unit`` is "ug", "Am2" or "mg/ml".
        """
        return perfusion(self, artery, unit)

    @property
    def warnings(self) -> Notices:
        """The doubts about the image and the regions, and why there are no amounts; the worst first."""
        images = [part.image for part in self.contrasts]
        return worst_first(
            [
                *warnings_among(notice for image in images for notice in image.warnings),
                *(notice for region in self.regions for notice in region.warnings),
                *filter(None, map(why_no_amount, images)),
            ]
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """The messages of `warnings`."""
        return self.warnings

    def curves(self) -> "Curves":
        """The iron in each region, or the sum in arbitrary units, for drawing."""
        from chebmpi.figures.curves import Curves

        parts, names = self.contrasts, self.names
        if self.others:
            names = tuple(f"{name}, contrast {part.image.contrast}" for part in parts for name in names)
        if any(why_no_amount(part.image) for part in parts):
            units = ", ".join(dict.fromkeys(part.image.unit for part in parts))
            return Curves(self.times, np.hstack([part.sums for part in parts]), names, f"sum ({units})", self.warnings)
        return Curves(self.times, np.hstack([part.iron_ug for part in parts]), names, "iron (µg)", self.warnings)

    def rows(self, frames: Iterable[int] | None = None) -> Iterator[Row]:
        """One row for each contrast and region in each of ``frames``, or of all. Unknown amounts are None."""
        tables = [_Table(part) for part in self.contrasts]
        for frame in range(len(self.times)) if frames is None else frames:
            yield from (table.row(frame, index) for table in tables for index in range(len(self.regions)))

    def peak_rows(self) -> list[Row]:
        """Of `rows`, each contrast and region in the frame where it holds most."""
        tables = ((_Table(part), part.estimates.amounts.argmax(axis=0).tolist()) for part in self.contrasts)
        return [table.row(frame, index) for table, frames in tables for index, frame in enumerate(frames)]

    def save(
        self,
        path: PathLike,
        *,
        separator: str | None = None,
        decimal: str = ".",
        overwrite: bool = False,
        inputs: Iterable[PathLike] = (),
    ) -> None:
        """Write `rows` as CSV. The ``separator`` is a comma, or with a ``decimal`` comma a semicolon."""
        inputs = [*self.image.inputs, *inputs]
        save_table(self.rows(), path, separator=separator, decimal=decimal, overwrite=overwrite, inputs=inputs)


class _Table:
    """The rows of one contrast. What no frame changes is worked out once."""

    def __init__(self, result: Measurements) -> None:
        image, regions = result.image, result.regions
        self._result, self._times, self._limits = result, result.times, image.iron_range()
        self._reason = reason = why_no_amount(image)
        self._to_iron, self._to_concentration = (
            math.nan if reason else unit_factor(image, unit) for unit in (IRON_UNIT, CONCENTRATION_UNIT)
        )
        found = result.estimates
        columns = found.amounts, *found.range(self._limits), found.errors, found.limits
        self._amounts = np.stack(columns, axis=-1) * self._to_iron
        voxel = math.prod(image.grid.spacing) * 1e9
        self._volumes = [float(region.shares.sum()) * voxel for region in regions]
        self._notes = ["; ".join(filter(None, [item.note, reason or amount_caveat(image.grid)])) for item in regions]
        self._doubts = [warning_summary(image.warnings + region.warnings) for region in regions]

    def row(self, frame: int, index: int) -> Row:
        result, image, volume = self._result, self._result.image, self._volumes[index]
        found = result.estimates
        iron, low, high, error, limit = self._amounts[frame, index].tolist()
        # A "no" with no limit behind it would be read as "nothing there".
        is_judged = math.isfinite(found.limits[frame, index]) and (found.has_evidence or not self._reason)
        amounts = {
            "iron_ug": iron,
            "iron_low_ug": low,
            "iron_high_ug": high,
            "mean_mg_per_ml": iron / volume if volume else math.nan,
            "peak_mg_per_ml": float(result.peaks[frame, index]) * self._to_concentration if volume else math.nan,
        }
        return {
            "scan": image.scan_name or str(image.metadata.get("experiment/name", "")),
            "method": image.settings.method if image.settings else "",
            "region": result.regions[index].name,
            "frame": frame,
            "time_s": float(self._times[frame]),
            **{name: None if math.isnan(value) else value for name, value in amounts.items()},
            "volume_ul": volume,
            "sum": float(result.sums[frame, index]),
            "unit": image.unit,
            "rests_on": "" if self._reason else self._limits.rests_on,
            "note": self._notes[index],
            "warnings": self._doubts[index],
            "contrast": image.contrast,
            "iron_error_ug": None if math.isnan(error) else error,
            "detection_limit_ug": None if math.isnan(limit) else limit,
            "detected": ("yes" if found.detected[frame, index] else "no") if is_judged else None,
            "error_rests_on": "the data" if found.has_evidence else "the image alone",
        }


def measure_regions(image: Image, regions: Iterable[Region]) -> Measurements:
    """A lazy series is computed once, and only the curves are kept."""
    regions, count = tuple(regions), len(image.data)
    shares = np.reshape([region.shares for region in regions], (len(regions), -1)).astype(np.float32)
    # A voxel that a region only grazes says little about its peak.
    cores = [np.flatnonzero((row > 0) & (row >= row.max() / 2)) for row in shares]
    sums, peaks, maps = np.zeros((count, len(regions))), np.zeros((count, len(regions))), TimeMaps(image)
    estimator = RegionEstimator(image, regions)
    for places, frames, _, records in examined_blocks(image, "Measuring"):
        values = finite_rows(frames)
        if not estimator.add(values, records):
            return measure_regions(replace(image, evidence=None), regions)
        sums[places] = values @ shares.T
        for index, core in enumerate(cores):
            peaks[places, index] = values[:, core].max(axis=1) if len(core) else 0
        maps.add(places, values)
    return Measurements(image, regions, sums, peaks, *maps.images(), estimates=estimator.estimates())


def measure(
    image: Image | PathLike, regions: PathLike | Image | Array | Mapping[str, Any] | None = None
) -> Measurements:
    """Iron and concentration in each region and frame of ``image``, or of every contrast in a file.

    ``regions`` are labels, whole numbers with 0 for none: a NIfTI file or an `Image` on any grid, or an array (z, y, x)
    on the image's. A mapping gives each voxel's share by name. Without regions, the whole image is measured.
    """
    image, *others = image.contrasts if isinstance(image, Image) else open_images(image)
    chosen = regions_for(image, regions)
    return replace(measure_regions(image, chosen), others=tuple(measure_regions(other, chosen) for other in others))
