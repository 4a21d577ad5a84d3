"""The regions of many scans as one table."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePosixPath
from typing import TYPE_CHECKING

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, worst_first
from chebmpi.data.image import Image
from chebmpi.data.units import why_no_amount
from chebmpi.io.exchange.tables import save_table
from chebmpi.io.files import PathLike
from chebmpi.io.summary import warning_summary
from chebmpi.workflows.measuring import Measurements, Row, measure_regions
from chebmpi.workflows.study.animals import Entries, Visit, has_time_course, natural_key, visits_of
from chebmpi.workflows.study.course import QUANTITIES, course_of, quantity_named
from chebmpi.workflows.study.parts import RegionSet, free_name, regions_on
from chebmpi.workflows.study.reporting import as_cells, censored, of_dose, of_first, with_few_digits

if TYPE_CHECKING:
    from chebmpi.figures.courses import Course

_LEADING = ("region", "detected", "iron_ug", "iron_error_ug", "detection_limit_ug")
#: Tracers count as one if their core diameters in nm, anisotropies in J/m³ and size spreads are this close. The
#: first step changes an amount by about 3 %, and the others by less.
_ALIKE = (0.3, 500.0, 0.05)


def measure_member(image: Image, moved: Array, sets: Sequence[RegionSet]) -> Measurements:
    """Measure every contrast of ``image`` in the regions of ``sets``. ``moved`` (4, 4) is the image's alignment."""
    regions = regions_on(image, moved, sets)
    first, *others = (measure_regions(contrast, regions) for contrast in image.contrasts)
    return replace(first, others=tuple(others))


def tracer_notices(images: Iterable[Image]) -> Notices:
    """A warning if the amounts of ``images`` cannot be compared, since each has estimated a different tracer."""
    tracers = [image.tracer for image in images if image.tracer and not why_no_amount(image)]
    values = sorted((tracer.core_diameter_nm, tracer.anisotropy, tracer.size_spread) for tracer in tracers)
    is_alike = all(max(own) - min(own) <= step for own, step in zip(zip(*values, strict=True), _ALIKE, strict=False))
    if is_alike or not any(tracer.is_estimated for tracer in tracers):
        return ()
    # There is no remedy: values that are merely typed in count as assumed, which would widen every range.
    anisotropies = sorted(value[1] for value in values)
    message = (
        f"The amounts are based on {len(set(values))} different estimated tracers, of {values[0][0]:.1f} to "
        f"{values[-1][0]:.1f} nm and {anisotropies[0]:.0f} to {anisotropies[-1]:.0f} J/m³, and may differ by a tenth "
        "or more for that alone. Give all scans the tracer profile of one known sample."
    )
    return (Notice("tracers-differ", "warning", message),)


@dataclass(frozen=True, eq=False)
class StudyTable:
    """The iron in the regions of many scans, as one table. Get one from `Study.measure`.

    Attributes:
        scans: The `Measurements` of each scan, by its name.
        failed: For each scan that could not be measured, the reason.
        entries: What the user has entered for each scan, such as its animal and time point.
        waiting: The names of the scans that have not been measured yet.
    """

    scans: Mapping[str, Measurements]
    failed: Mapping[str, str] = field(default_factory=dict)
    entries: Mapping[str, Entries] = field(default_factory=dict)
    waiting: tuple[str, ...] = ()

    @cached_property
    def visits(self) -> dict[str, Visit]:
        """The animal, group and time point of each scan, in the table's order. Failed scans are included."""
        return visits_of(sorted([*self.scans, *self.failed, *self.waiting], key=natural_key), self.entries)

    @property
    def has_series(self) -> bool:
        """Whether any scan has several frames."""
        return any(len(result.times) > 1 for result in self.scans.values())

    def _repeated(self) -> Notices:
        """A note if two scans have the same animal and time point."""
        scans = defaultdict[object, list[str]](list)
        for name, visit in self.visits.items():
            scans[visit.subject, visit.time_key] += [name] * bool(visit.time_point)
        if not has_time_course(self.visits.values()) or not (twice := [own for own in scans.values() if len(own) > 1]):
            return ()
        message = (
            f"{' and '.join(twice[0])} have the same animal and time point. At a first time point such scans are "
            "averaged. If they are different time points, enter those in the table of animals."
        )
        return (Notice("time-point-repeated", "note", message),)

    @property
    def shared_warnings(self) -> Notices:
        """The warnings that concern the scans together, such as that their tracers differ."""
        return tracer_notices(result.image for result in self.scans.values()) + self._repeated()

    @property
    def warnings(self) -> Notices:
        """All warnings, the worst first: failed scans, `shared_warnings`, and those of each scan under its name."""
        own = (notice.about(name) for name, result in self.scans.items() for notice in result.warnings)
        absent = (
            Notice("scan-failed", "warning", f"{name} could not be measured. {why}")
            for name, why in self.failed.items()
        )
        return worst_first([*absent, *self.shared_warnings, *own])

    def _files(self) -> dict[str, str]:
        """The column "scan" for each name: the file with its subfolder, or the name if two scans would share that."""
        files = {
            name: str(PurePosixPath(name).parent / result.image.scan_name) if result.image.scan_name else name
            for name, result in self.scans.items()
        }
        counts = Counter(files.values())
        return {name: file if counts[file] == 1 else name for name, file in files.items()}

    def _first_scans(self, visit: Visit) -> list[str]:
        """The names of the scans at the first time point of the animal of ``visit``."""
        own = {
            name: other for name, other in self.visits.items() if other.subject == visit.subject and other.time_point
        }
        first = min((other.time_key for other in own.values()), default=None)
        return [name for name, other in own.items() if other.time_key == first and visit.time_point]

    def _completed(self, rows: Mapping[str, Iterable[Row]]) -> Iterator[tuple[str, Row]]:
        """Yield each scan's name and ``rows``, with those of the study's columns that any scan can fill."""
        visits, files, shared = list(self.visits.values()), self._files(), warning_summary(self.shared_warnings)
        known = {column for visit in visits for column, value in vars(visit).items() if value not in (None, "")}
        further = list(dict.fromkeys(column for visit in visits for column in visit.columns))
        is_timed = has_time_course(visits)
        for name, visit in ((name, visit) for name, visit in self.visits.items() if name in rows):
            result, firsts = self.scans[name], self._first_scans(visit) if is_timed else []
            starts = [row for first in firsts if first in self.scans for row in self.scans[first].peak_rows()]
            front: Row = {"scan": files[name]}
            front |= {key: getattr(visit, key) for key in ("group", "animal", "time_point", "days") if key in known}
            for row in rows[name]:
                # A table of animals has each amount beside its error and its limit.
                lead = {column: row[column] for column in _LEADING} if is_timed else {}
                row = front | lead | (censored(row) if len(result.times) == 1 else row) | front
                row["warnings"] = "; ".join(filter(None, [str(row["warnings"]), shared]))
                row["started"] = str(result.image.metadata.get("acquisition/startTime", ""))
                if is_timed:
                    same = [start for start in starts if all(start[key] == row[key] for key in ("region", "contrast"))]
                    row["first_time_point"] = self.visits[firsts[0]].time_point if firsts else ""
                    row |= of_first(row, same, name in firsts)
                if "dose_ug" in known:
                    row |= {"dose_ug": visit.dose_ug} | of_dose(row, visit)
                if "iron_per_cell_pg" in known:
                    row |= {"iron_per_cell_pg": visit.iron_per_cell_pg} | as_cells(row, visit)
                yield name, row | {free_name(column, row): visit.columns.get(column, "") for column in further}

    def rows(self) -> Iterator[Row]:
        """Yield the table: a dictionary by column for each scan, frame, contrast and region.

        Rows are ordered by group, animal and time point. A region that is not detected has None for its amounts, except
        in a series, whose curve needs every frame.
        """
        return (row for _, row in self._completed({name: result.rows() for name, result in self.scans.items()}))

    def rows_by_scan(self, frames: Mapping[str, int] | None = None) -> dict[str, list[Row]]:
        """The `rows` of one frame of each scan, by the scan's name.

        Args:
            frames: The frame for each scan. By default each region is listed in the frame where it holds most iron.
        """
        chosen = {
            name: result.rows([frames[name]]) if frames else result.peak_rows() for name, result in self.scans.items()
        }
        grouped = defaultdict(list)
        for name, row in self._completed(chosen):
            grouped[name].append(row)
        return dict(grouped)

    def peak_rows(self) -> list[Row]:
        """One of `rows` for each scan, contrast and region: that of the frame in which the region holds most iron."""
        return [row for rows in self.rows_by_scan().values() for row in rows]

    @property
    def quantities(self) -> list[str]:
        """The columns that `save_plot` can plot for this table."""
        rows = self.peak_rows() if len(self.scans) > 1 else []
        known = (name for name, (_, _, limit) in QUANTITIES.items() if any(row.get(limit) for row in rows))
        return list(dict.fromkeys(["iron_ug", *known]))

    def course(self, quantity: str = "iron_ug") -> "Course":
        """The column ``quantity`` of `peak_rows` against the time points, with labels for a plot."""
        course = course_of(self.rows_by_scan(), self.visits, quantity_named(quantity))
        simulated = "Simulated scans" * all(result.image.is_simulated for result in self.scans.values())
        return replace(course, remark=", ".join(filter(None, [simulated, course.remark])))

    def _inputs(self, inputs: Iterable[PathLike]) -> list[PathLike]:
        return [*inputs, *(item for result in self.scans.values() for item in result.image.inputs)]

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

        Numbers have four digits, and errors two. A table with series keeps all digits, for fitting its curves.
        ``path``, ``separator``, ``decimal``, ``overwrite`` and ``inputs`` are as in `Measurements.save`.
        """
        rows = self.rows() if self.has_series else map(with_few_digits, self.rows())
        save_table(rows, path, separator=separator, decimal=decimal, overwrite=overwrite, inputs=self._inputs(inputs))

    def save_plot(
        self, path: PathLike, quantity: str = "iron_ug", *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
    ) -> None:
        """Write a figure with a panel for each region and a line for each animal, or with the curves of series.

        Args:
            path: A .png, .pdf or .svg file.
            quantity: The column "iron_ug", "percent_of_first", "percent_of_dose" or "cells". For the last three, a
                series gives its peak.
            overwrite: Whether to replace an existing file. The files behind the images are never replaced.
            inputs: Further files that must not be replaced.
        """
        from chebmpi.figures.courses import course_figure
        from chebmpi.figures.curves import scans_figure
        from chebmpi.figures.panels import save_figure

        if not self.scans:
            raise ChebMPIError("No scan was measured, so there is nothing to plot.")
        if self.has_series and quantity_named(quantity) == "iron_ug":
            figure = scans_figure({name: result.curves() for name, result in self.scans.items()}, self.warnings)
        else:
            figure = course_figure(self.course(quantity), self.warnings)
        save_figure(figure, path, overwrite, self._inputs(inputs), dpi=300)
