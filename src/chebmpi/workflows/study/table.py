"""The regions of many scans as one table."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices, worst_first
from chebmpi.data.image import Image
from chebmpi.data.units import why_no_amount
from chebmpi.io.exchange.tables import save_table
from chebmpi.io.files import PathLike
from chebmpi.io.summary import doubt_summary
from chebmpi.workflows.measuring import Measurements, Row, measure_regions
from chebmpi.workflows.study.parts import RegionSet, regions_on


def measure_member(image: Image, moved: Array, sets: Sequence[RegionSet]) -> Measurements:
    """Every contrast of an image that is shown ``moved``."""
    regions = regions_on(image.grid, moved, sets)
    first, *others = (measure_regions(contrast, regions) for contrast in image.contrasts)
    return replace(first, others=tuple(others))


def tracer_notices(images: Iterable[Image]) -> Notices:
    """A warning if the amounts of ``images`` cannot be compared, since each has found its own tracer."""
    tracers = [image.tracer for image in images if image.tracer and not why_no_amount(image)]
    values = sorted((tracer.core_diameter_nm, tracer.anisotropy, tracer.size_spread) for tracer in tracers)
    if len(set(values)) < 2 or not any(tracer.is_estimated for tracer in tracers):
        return ()
    message = (
        f"The amounts rest on {len(set(values))} different estimated tracers, of {values[0][0]:.1f} to "
        f"{values[-1][0]:.1f} nm, and may differ by a tenth or more for that alone. Give all scans one tracer profile, "
        "or at least the same values."
    )
    middle = dict(zip(("core_diameter_nm", "anisotropy", "size_spread"), values[len(values) // 2], strict=True))
    return (Notice("tracers-differ", "warning", message, middle),)


@dataclass(frozen=True, eq=False)
class StudyTable:
    """The measurements of ``scans`` by name, and why the others ``failed``."""

    scans: Mapping[str, Measurements]
    failed: Mapping[str, str] = field(default_factory=dict)

    @property
    def shared_warnings(self) -> Notices:
        """Those that concern the scans together."""
        return tracer_notices(result.image for result in self.scans.values())

    @property
    def warnings(self) -> Notices:
        """Those, and those of each scan under its name; the worst first."""
        own = (notice.about(name) for name, result in self.scans.items() for notice in result.warnings)
        absent = (
            Notice("scan-failed", "warning", f"{name} is not measured. {why}") for name, why in self.failed.items()
        )
        return worst_first([*absent, *self.shared_warnings, *own])

    def _files(self) -> dict[str, str]:
        """The column "scan": as in the table of one image, below its folder, unless two rows would share that."""
        files = {
            name: str(PurePosixPath(name).parent / result.image.scan_name) if result.image.scan_name else name
            for name, result in self.scans.items()
        }
        counts = Counter(files.values())
        return {name: file if counts[file] == 1 else name for name, file in files.items()}

    def _completed(self, rows: Mapping[str, Iterable[Row]]) -> Iterator[Row]:
        shared = doubt_summary(self.shared_warnings)
        for name, file in self._files().items():
            started = str(self.scans[name].image.metadata.get("acquisition/startTime", ""))
            for row in rows[name]:
                doubts = "; ".join(filter(None, [str(row["warnings"]), shared]))
                yield row | {"scan": file, "warnings": doubts, "started": started}

    def rows(self) -> Iterator[Row]:
        """One for each scan, frame, contrast and region."""
        return self._completed({name: result.rows() for name, result in self.scans.items()})

    def peak_rows(self) -> list[Row]:
        """Of `rows`, each scan's regions in the frame where they hold most."""
        return list(self._completed({name: result.peak_rows() for name, result in self.scans.items()}))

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
        inputs = [*inputs, *(item for result in self.scans.values() for item in result.image.inputs)]
        save_table(self.rows(), path, separator=separator, decimal=decimal, overwrite=overwrite, inputs=inputs)
