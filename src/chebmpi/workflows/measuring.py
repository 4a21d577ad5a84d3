"""The iron in each region and frame of an image, from one pass over its frames."""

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
from chebmpi.io.provenance import warned_if_outdated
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
    """The iron in each region and frame of an image. Get one from `measure`.

    The arrays and maps are of the first contrast. The rows, curves and warnings cover all contrasts.

    Attributes:
        image: The image that was measured.
        regions: Each has a ``name``, and ``shares`` (z, y, x), the part of each voxel that lies in it.
        sums: (frames, regions): the sum of the image over each region, in the image's unit.
        peaks: (frames, regions): the highest voxel that the region covers by at least half, in that unit.
        time_to_peak: For a series, a map of when each voxel peaks, in seconds. It is NaN where the peak is under 15 %
            of the highest. It is None for a single image.
        area_under_curve: For a series, a map of each voxel's integral over time, in µg s or in arbitrary units.
        others: The measurements of the further contrasts.
        estimates: The amounts behind `iron_ug` and their errors, in the image's unit.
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
        """The measurements of each contrast on its own, this one first."""
        return (replace(self, others=()), *self.others)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the regions, in the order of the arrays' last axis."""
        return tuple(region.name for region in self.regions)

    @property
    def times(self) -> Array:
        """(frames,): the time of each frame, in seconds."""
        return self.image.frame_times()

    @property
    def iron_ug(self) -> Array:
        """(frames, regions): the iron in µg. For an image in arbitrary units it raises `ChebMPIError`.

        It includes faint tracer that the data show but the regulariser removed, so it can differ from ``sums``.
        """
        return self.estimates.amounts * unit_factor(self.image, IRON_UNIT)

    @property
    def iron_error_ug(self) -> Array:
        """(frames, regions): the standard error of `iron_ug`, without the uncertainty of the overall scale."""
        return self.estimates.errors * unit_factor(self.image, IRON_UNIT)

    @property
    def detection_limit_ug(self) -> Array:
        """(frames, regions): the iron in µg of a small source that would be `detected` at least 80 % of the time."""
        return self.estimates.limits * unit_factor(self.image, IRON_UNIT)

    @property
    def detected(self) -> Array:
        """(frames, regions) of bool: whether the iron stands out from the noise, at a false-positive rate of 1 %."""
        return self.estimates.detected

    def detection_limit_map(self) -> Image:
        """The detection limit in µg for a small source at each voxel; of a series, in its strongest frame."""
        return detection_limit_map(self.image)

    def refitted_map(self) -> Image:
        """The image in µg with the faint sources that the solver left out; of a series, its strongest frame."""
        return refitted_map(self.image)

    def perfusion(self, artery: str | None = None, unit: str = "ug") -> Perfusion:
        """The peak, time to peak, area and mean transit time of a bolus in each region of a series.

        Without an artery, the mean transit time is that of the curve c: its mean time ∫ t c dt / ∫ c dt, less its
        arrival at 10 % of the peak. That includes the length of the injection, so it only compares regions of one scan.

        With an artery of concentration a, each other curve is fitted as c(t) = (V/T) ∫ a(t − delay − s) R(s) ds, where
        R is the residue function. T = ∫ R ds is then the mean time that tracer stays in the tissue, V the tissue's
        share of blood if the artery's region is all blood, and V/T the relative flow.

        Args:
            artery: The name of the region that gives the arterial input function.
            unit: "ug" for the iron in a region, "Am2" for its moment, or "mg/ml" for its mean concentration. Areas are
                in that unit times seconds. An image that gives no amounts keeps its own unit.

        Returns:
            The table, with maps on request.

        Raises:
            ChebMPIError: For a single image or a gated series, or if ``artery`` does not name exactly one region.
        """
        return perfusion(self, artery, unit)

    @property
    def warnings(self) -> Notices:
        """The warnings about the image and the regions, the worst first, and the reason if there are no amounts."""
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
        """`warnings`, each of which is also its message as a string."""
        return self.warnings

    def curves(self) -> "Curves":
        """The iron in each region against time, or its sum in arbitrary units, with labels for a plot."""
        from chebmpi.figures.curves import Curves

        parts, names = self.contrasts, self.names
        if self.others:
            names = tuple(f"{name}, contrast {part.image.contrast}" for part in parts for name in names)
        if any(why_no_amount(part.image) for part in parts):
            units = ", ".join(dict.fromkeys(part.image.unit for part in parts))
            return Curves(self.times, np.hstack([part.sums for part in parts]), names, f"sum ({units})", self.warnings)
        return Curves(self.times, np.hstack([part.iron_ug for part in parts]), names, "iron (µg)", self.warnings)

    def rows(self, frames: Iterable[int] | None = None) -> Iterator[Row]:
        """Yield the table: a dictionary by column for each frame, contrast and region. Unknown amounts are None.

        Args:
            frames: The frames to list, counted from 0. The default is all.
        """
        tables = [_Table(part) for part in self.contrasts]
        for frame in range(len(self.times)) if frames is None else frames:
            yield from (table.row(frame, index) for table in tables for index in range(len(self.regions)))

    def peak_rows(self) -> list[Row]:
        """One of `rows` for each contrast and region: that of the frame in which the region holds most iron."""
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
        """Write `rows` as CSV.

        Args:
            path: The file.
            separator: Between columns. The default is a comma, or a semicolon with a decimal comma.
            decimal: The decimal mark, "." or ",".
            overwrite: Whether to replace an existing file. The files behind the image are never replaced.
            inputs: Further files that must not be replaced.
        """
        inputs = [*self.image.inputs, *inputs]
        save_table(self.rows(), path, separator=separator, decimal=decimal, overwrite=overwrite, inputs=inputs)


class _Table:
    """Builds the rows of one contrast, and works out once what is the same in all frames."""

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
        self._warnings = [warning_summary(image.warnings + region.warnings) for region in regions]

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
            "warnings": self._warnings[index],
            "contrast": image.contrast,
            "iron_error_ug": None if math.isnan(error) else error,
            "detection_limit_ug": None if math.isnan(limit) else limit,
            "detected": ("yes" if found.detected[frame, index] else "no") if is_judged else None,
            "error_rests_on": "the data" if found.has_evidence else "the image alone",
        }


def measure_regions(image: Image, regions: Iterable[Region]) -> Measurements:
    """Measure one contrast in ``regions`` on its grid. A lazy series is computed once, and its frames are not kept."""
    regions, count = tuple(regions), len(image.data)
    shares = np.reshape([region.shares for region in regions], (len(regions), -1)).astype(np.float32)
    # A voxel that a region only grazes says little about its peak.
    cores = [np.flatnonzero((row > 0) & (row >= row.max() / 2)) for row in shares]
    sums, peaks, maps = np.zeros((count, len(regions))), np.zeros((count, len(regions))), TimeMaps(image)
    estimator = RegionEstimator(image, regions)
    for span, frames, _, records in examined_blocks(image, "Measuring"):
        values = finite_rows(frames)
        if not estimator.add(values, records):
            return measure_regions(replace(image, evidence=None), regions)
        sums[span] = values @ shares.T
        for index, core in enumerate(cores):
            peaks[span, index] = values[:, core].max(axis=1) if len(core) else 0
        maps.add(span, values)
    return Measurements(image, regions, sums, peaks, *maps.images(), estimates=estimator.estimates())


def measure(
    image: Image | PathLike, regions: PathLike | Image | Array | Mapping[str, Any] | None = None
) -> Measurements:
    """Measure the iron and its concentration in each region and frame of an image.

    A voxel that lies partly in a region counts in proportion. An axis that the scan does not resolve counts as 1 mm, so
    the iron of a 2D scan includes tracer out of its plane.

    Args:
        image: An `Image`, or a file for `open_image`. All its contrasts are measured.
        regions: Labels, which are whole numbers with 0 for none: a NIfTI file or an `Image` on any grid, or an array
            (z, y, x) on the image's grid. Or a `SphereRegion`, `BoxRegion` or `ThresholdRegion`. Or a mapping from
            names to such rules, or to arrays (z, y, x) of each voxel's share from 0 to 1. The default is the whole
            image.

    Returns:
        The amounts with their errors and detection limits, as arrays (frames, regions) and as a table.

    Raises:
        ChebMPIError: If a file cannot be read, the labels are empty or not whole numbers, or an array does not fit the
            grid.

    Examples:
        The dot holds 41 µg of iron at x = y = 6 mm:

        >>> import chebmpi
        >>> image = chebmpi.reconstruct(chebmpi.simulate("dot", noise=0.02), method="chebfit")
        >>> regions = {"dot": chebmpi.SphereRegion((6, 6)), "empty": chebmpi.SphereRegion((-6, -6))}
        >>> result = chebmpi.measure(image, regions)
        >>> result.names, result.detected.tolist()
        (('dot', 'empty'), [[True, False]])
        >>> round(float(result.iron_ug[0, 0]), -1)
        40.0
        >>> result.save("table.csv")
    """
    image, *others = image.contrasts if isinstance(image, Image) else map(warned_if_outdated, open_images(image))
    chosen = regions_for(image, regions)
    return replace(measure_regions(image, chosen), others=tuple(measure_regions(other, chosen) for other in others))
