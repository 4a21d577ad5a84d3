"""A study, and the work on all of its scans."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, collected, issue
from chebmpi.common.runtime import ProgressCallback, monitor
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.data.units import why_no_amount
from chebmpi.figures.style import Style
from chebmpi.io.exchange.nifti import read_nifti
from chebmpi.io.files import PathLike, as_path, check_output
from chebmpi.io.provenance import changed_inputs
from chebmpi.io.suffixes import FIGURES, HDF5, MOVIES, format_suffix
from chebmpi.settings import Settings
from chebmpi.workflows.export import check_image_suffix, contrast_files, save_image, save_pictures
from chebmpi.workflows.measuring import Measurements
from chebmpi.workflows.region_rules import Rule
from chebmpi.workflows.runner import image_of, run_scans
from chebmpi.workflows.study.animal_table import entries_of_mapping, read_animals
from chebmpi.workflows.study.animals import COLUMNS, Entries, Visit, checked_entries, visits_of
from chebmpi.workflows.study.gallery import save_gallery, titled
from chebmpi.workflows.study.masks import masks_at
from chebmpi.workflows.study.members import helper_test
from chebmpi.workflows.study.parts import (
    Display,
    Member,
    PlacedAnatomy,
    RegionSet,
    marks_on,
    scope_named,
    scopes_of,
    sets_for,
)
from chebmpi.workflows.study.reporting import NOT_DETECTED
from chebmpi.workflows.study.table import StudyTable, measure_member, tracer_notices

Result = TypeVar("Result")


def highest_value(image: Image) -> float:
    """Of all contrasts; a lazy series is computed only in its strongest frame."""
    samples = (np.asarray(part.data[part.strongest_frame()] if part.is_lazy else part.data) for part in image.contrasts)
    return max(float(np.max(sample, where=np.isfinite(sample), initial=0)) for sample in samples)


def moved_image(image: Image, moved: Array) -> Image:
    """``image`` on its grid shifted by ``moved`` (4, 4), which is for (z, y, x, 1) in metres."""
    if not np.allclose(moved[:3, :3], np.eye(3), rtol=0, atol=1e-6):
        raise ChebMPIError("Its image is rotated or scaled, which a file would lose. Move the anatomy instead.")
    if not (shift := moved[:3, 3]).any():
        return image
    message = f"The image was moved by hand, by ({', '.join(f'{value:.3g}' for value in shift[::-1] * 1e3)}) mm."
    grid = replace(image.grid, centre=tuple((image.grid.centre + shift).tolist()))
    return replace(image, grid=grid, notes=(*image.notes, Notice("image-moved", "note", message)))


def _without_frames(result: Measurements) -> Measurements:
    """The same but for the values of its images, so that a table does not hold every series in memory."""
    no_values = np.broadcast_to(np.float32("nan"), result.image.data.shape)
    image = replace(result.image, data=no_values, evidence=None)
    return replace(result, image=image, others=tuple(map(_without_frames, result.others)))


@dataclass(frozen=True, eq=False)
class Study:
    """Many scans with their settings, regions and animals, which give one table and one set of figures.

    Get one from `open_study`. It cannot be changed; the methods whose names begin with ``with_`` return a changed copy.
    A scan's name is its path in the study's folder, without the suffix.

    Attributes:
        members: The scans and saved images, each with its ``name``, ``path`` and ``settings``.
        settings: The settings for scans that join the study.
        folder: Scans that appear in this folder join the study when it is opened.
        left_out: The scans in the folder that do not join it.
        regions: The sets of regions, each for all scans, for one folder or for one scan.
        anatomies: The NIfTI images to show under the scans, with their alignment.
        display: The unit, colour map and contrast limits of figures.
        warnings: The warnings from opening it.
        entries: What the user has entered for each scan, such as its animal or dose, by the scan's name.

    Examples:
        Two scans of a dot that holds 41 µg of iron:

        >>> from pathlib import Path
        >>> import chebmpi
        >>> Path("scans").mkdir()
        >>> for day in (0, 7):
        ...     chebmpi.save_scan(chebmpi.simulate("dot", noise=0.02, seed=day), f"scans/day{day}.mdf")
        >>> study = chebmpi.open_study("scans").with_regions({"graft": chebmpi.SphereRegion((6, 6))})
        >>> table = study.measure()
        >>> [(row["time_point"], round(row["iron_ug"], -1)) for row in table.rows()]
        [('day0', 40.0), ('day7', 40.0)]
        >>> table.save("table.csv")
        >>> study.save("study.toml")
    """

    members: tuple[Member, ...] = ()
    settings: Settings = field(default_factory=Settings)
    folder: Path | None = None
    left_out: tuple[Path, ...] = ()
    regions: tuple[RegionSet, ...] = ()
    anatomies: tuple[PlacedAnatomy, ...] = ()
    display: Display = field(default_factory=Display)
    warnings: Notices = ()
    entries: Mapping[str, Entries] = field(default_factory=dict)

    @property
    def subjects(self) -> dict[str, Member]:
        """The members by name, without those that only serve others, such as a background measurement."""
        is_helper = helper_test(member.settings for member in self.members)
        return {member.name: member for member in self.members if not is_helper(member.path)}

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the scans that are measured and exported."""
        return tuple(self.subjects)

    @property
    def inputs(self) -> list[Path]:
        """All files that the study reads. Saving never replaces one of them."""
        all_settings = filter(None, [self.settings, *(member.settings for member in self.members)])
        paths = [item.path for item in self.members] + [item.path for item in self.anatomies]
        return list(dict.fromkeys([*paths, *(path for settings in all_settings for path in settings.input_paths())]))

    @property
    def visits(self) -> dict[str, Visit]:
        """Each scan's animal and time point, in the table's order."""
        return visits_of(self.names, self.entries)

    @property
    def animals(self) -> dict[str, dict[str, Any]]:
        """For each scan: its "group", "animal", "time_point", "dose_ug", "iron_per_cell_pg" and further columns.

        The first three are taken from its name, as in treated/mouse1/day7, unless `with_animals` has given them.
        """
        return {
            name: {column: getattr(visit, column) for column in COLUMNS} | dict(visit.columns)
            for name, visit in self.visits.items()
        }

    def with_entries(self, entries: Mapping[str, Entries]) -> "Study":
        """A copy with ``entries`` added: for the name of each scan, its values by column. See also `with_animals`."""
        merged = {name: {**self.entries.get(name, {}), **own} for name, own in entries.items() if own}
        return replace(self, entries={**self.entries, **merged})

    def with_animals(
        self,
        table: PathLike | Mapping[str, Mapping[str, Any]] | None = None,
        *,
        dose_ug: float | None = None,
        iron_per_cell_pg: float | None = None,
    ) -> "Study":
        """A copy with more values for `animals`. Rows of the table that match no scan give a warning.

        Args:
            table: A CSV file with a row for each scan or animal, or a mapping from a scan or a folder of scans to its
                columns, such as ``{"mouse1": {"group": "treated"}}``.
            dose_ug: The injected iron, for all scans. The table overrides it.
            iron_per_cell_pg: The iron in one labelled cell, for all scans. The table overrides it.
        """
        common = checked_entries({"dose_ug": dose_ug, "iron_per_cell_pg": iron_per_cell_pg})
        study = self.with_entries(dict.fromkeys(self.names, common))
        if table is None or isinstance(table, Mapping):
            return study.with_entries(entries_of_mapping(table or {}, list(self.names)))
        entries, notices = read_animals(as_path(table), self.visits)
        issue(notices)
        return study.with_entries(entries)

    def with_regions(self, regions: Mapping[str, Rule] | PathLike, scans: str = "") -> "Study":
        """A copy with more regions.

        Args:
            regions: A mapping from names to `ThresholdRegion`, `SphereRegion` or `BoxRegion`; or a NIfTI file of
                labels, or a folder of such files. Each file is for the scans that its path names, as
                mouse1/day14_liver.nii.gz does.
            scans: The one scan or folder of scans that the regions are for. The default is all.
        """
        scope = scope_named(scans, self.names)
        if isinstance(regions, Mapping):
            return replace(self, regions=(*self.regions, RegionSet.of_rules(regions, scope)))
        sets, notices = masks_at(as_path(regions), self.folder, self.names, scope=scope)
        issue(notices)
        return replace(self, regions=(*self.regions, *sets))

    def image(self, name: str) -> Image:
        """Reconstruct the scan called ``name``, one of `names`, or read it if it is a saved image."""
        if name not in self.subjects:
            raise ChebMPIError(f"The study has no scan {name!r}. It has {', '.join(self.names)}.")
        return image_of(self.subjects[name])

    def _each(
        self, action: Callable[[Member, Image], Result], known: Mapping[str, Image]
    ) -> tuple[dict[str, Result], dict[str, str]]:
        """The results and the refusals by name. ``known`` images are made again only if they are outdated."""

        def current(member: Member) -> Image | None:
            image = known.get(member.name)
            has_file = member.settings and image and image.provenance and image.provenance.scan.path
            return None if image and has_file and changed_inputs(image) else image

        results = dict(run_scans(list(self.subjects.values()), action, current))
        return (
            {name: result for name, result in results.items() if not isinstance(result, ChebMPIError)},
            {name: str(result) for name, result in results.items() if isinstance(result, ChebMPIError)},
        )

    def table(
        self, known: Mapping[str, Image] | None = None, results: Mapping[str, Measurements] | None = None
    ) -> StudyTable:
        """The table of `measure`, without issuing its warnings.

        Args:
            known: Images that are already at hand, by name. They are reconstructed again only if their files changed.
            results: Measurements of those images that are already at hand.
        """

        def measured(member: Member, image: Image) -> Measurements:
            if known and results and member.name in results and image is known.get(member.name):
                return results[member.name]
            return _without_frames(measure_member(image, member.moved, sets_for(member.name, self.regions)))

        return StudyTable(*self._each(measured, known or {}), self.entries)

    def measure(self, *, progress: ProgressCallback | None = None) -> StudyTable:
        """Reconstruct every scan and measure its regions. A scan that fails gives a warning, and the others go on.

        Args:
            progress: Called with a `Progress` now and then. It may raise `Cancelled`.

        Returns:
            The table of all scans, which can be saved and plotted.
        """
        with monitor(progress):
            table = self.table()
        issue(table.warnings)
        return table

    def style(self, member: Member, image: Image | None = None) -> Style:
        """The colours, anatomy and region outlines with which figures show the ``image`` of ``member``.

        Contrast limits that all scans share are None, unless the user has set them.
        """
        display, scopes = self.display, scopes_of(member.name)
        marks = tuple(marks_on(image, member.moved, sets_for(member.name, self.regions))) if image else ()
        style = Style(
            display.limits if display.one_scale else member.limits, display.colormap, display.gamma, marks=marks
        )
        under = [item for item in self.anatomies if item.scope in scopes]
        if not under:
            return style
        nearest = max(reversed(under), key=lambda item: len(item.scope))
        anatomy = read_nifti(nearest.path).volume.moved(np.linalg.inv(member.moved) @ nearest.alignment)
        return replace(style, anatomy=anatomy, anatomy_limits=nearest.limits)

    def files(self, folder: PathLike, suffix: str) -> dict[str, Path]:
        """The file that `export` writes for each scan, by name, given its ``folder`` and ``suffix``."""
        suffix = "." + suffix.strip().lower().lstrip(".")
        if not format_suffix(f"a{suffix}"):
            raise ChebMPIError(f"{suffix} is the suffix of no known format. Use .mdf, .nii.gz, .ome.tif, .png or .mp4.")
        check_image_suffix(f"image{suffix}")
        return {name: as_path(folder) / f"{name}{suffix}" for name in self.names}

    def _unit(self, image: Image, suffix: str) -> str | None:
        """None leaves the choice to the format."""
        is_own = suffix in HDF5 or why_no_amount(image) or self.display.unit == MOMENT_UNIT
        return None if is_own else self.display.unit

    def write_files(
        self, files: Mapping[str, Path], overwrite: bool, known: Mapping[str, Image] | None = None
    ) -> tuple[dict[str, Notices], dict[str, str]]:
        """Write each scan's image as `export` does, but return the warnings and errors instead of raising them.

        Args:
            files: The file for each scan, as from `files`.
            overwrite: Whether to replace existing files.
            known: Images that are already at hand, by name.

        Returns:
            The warnings about each image that was written, and the reason for each that was not, both by name.
        """
        inputs, known, tops = self.inputs, known or {}, dict[str, float]()
        for path in files.values():
            prepare_output(path, overwrite, inputs)
        is_drawn = any(format_suffix(path) in FIGURES + MOVIES for path in files.values())
        visits = self.visits
        if is_drawn and self.display.one_scale and not self.display.limits:
            known = self._each(lambda _, image: image, known)[0]
            for image in known.values():
                tops[image.unit] = max(tops.get(image.unit, 0), highest_value(image))

        def write(member: Member, image: Image) -> Notices:
            path, style = files[member.name], self.style(member, image) if is_drawn else None
            if style and tops.get(image.unit):
                style = replace(style, limits=(0, tops[image.unit]))
            for output in contrast_files(image.contrasts, path):
                prepare_output(output, overwrite, inputs)
            unit = self._unit(image, format_suffix(path))
            if style:  # A figure has the anatomy and the regions moved to the image instead.
                contrasts = titled(image.contrasts, member.name, visits[member.name])
                save_pictures(contrasts, [style] * len(contrasts), path, unit=unit, overwrite=overwrite, inputs=inputs)
                return image.warnings + (style.anatomy.warnings_under(image.grid) if style.anatomy else ())
            first, *others = (moved_image(part, member.moved) for part in image.contrasts)
            with collected() as about_file:
                save_image(replace(first, others=tuple(others)), path, unit=unit, overwrite=overwrite, inputs=inputs)
            return (*image.warnings, *about_file)

        return self._each(write, known)

    def export(
        self,
        folder: PathLike,
        suffix: str = ".mdf",
        *,
        overwrite: bool = False,
        progress: ProgressCallback | None = None,
    ) -> dict[str, Path]:
        """Write each scan's image to a file of its own, in the study's unit and colours.

        Args:
            folder: Where to write. Each file is named after its scan.
            suffix: It chooses the format, as in `save_image`.
            overwrite: Whether to replace existing files. The study's `inputs` are never replaced.
            progress: Called with a `Progress` now and then. It may raise `Cancelled`.

        Returns:
            The files by the name of their scan.

        Raises:
            ChebMPIError: If a file exists, or if a scan fails. In that case the other scans are written first.
        """
        files = self.files(folder, suffix)
        with monitor(progress):
            written, failed = self.write_files(files, overwrite)
        issue(notice.about(name) for name, notices in written.items() for notice in notices)
        refuse_failures(failed)
        return files

    def _gallery_style(self, member: Member, image: Image) -> Style:
        """On a shared scale a faint region looks like an empty one, so the one that is not detected says so."""
        style, sets = self.style(member, image), sets_for(member.name, self.regions)
        if not style.marks or len(image.data) > 1:
            return style
        parts = measure_member(image, member.moved, sets).contrasts
        found = np.any([part.detected[0] for part in parts], axis=0)
        marks = zip(style.marks, found, strict=True)
        named = (mark if is_found else replace(mark, name=f"{mark.name}: {NOT_DETECTED}") for mark, is_found in marks)
        return replace(style, marks=tuple(named))

    def save_figure(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one figure of all images on one colour scale, with animals in rows and time points in columns.

        A series shows its strongest frame.

        Args:
            path: A .png, .pdf or .svg file.
            overwrite: Whether to replace an existing file.
        """
        issue(self.write_figure(path, overwrite))

    def write_figure(self, path: PathLike, overwrite: bool, known: Mapping[str, Image] | None = None) -> Notices:
        """`save_figure` with its ``path`` and ``overwrite``, but the warnings are returned instead of issued.

        ``known`` holds images that are already at hand, by name.
        """
        check_output(path, overwrite, self.inputs)
        panels, failed = self._each(lambda member, image: (image, self._gallery_style(member, image)), known or {})
        refuse_failures(failed)
        images = {name: image for name, (image, _) in panels.items()}
        unit = self._unit(next(iter(images.values())), format_suffix(path))
        save_gallery(panels, self.visits, path, unit, tracer_notices(images.values()), overwrite, self.inputs)
        return tuple(notice.about(name) for name, image in images.items() for notice in image.warnings)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the study as one TOML file for `open_study`. All paths in it are relative to that file.

        Args:
            path: The .toml file.
            overwrite: Whether to replace an existing file. The study's `inputs` are never replaced.
        """
        from chebmpi.workflows.study.file import save_study

        save_study(self, path, overwrite)


def refuse_failures(failed: Mapping[str, str]) -> None:
    """Raise the refusals by name as one, if there are any."""
    if failed:
        raise ChebMPIError(" ".join(why if name in why else f"{name}: {why}" for name, why in failed.items()))


def prepare_output(path: Path, overwrite: bool, inputs: list[Path]) -> None:
    """Make the folder for ``path``, and refuse now what could not be written there."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ChebMPIError(f"{path.parent}: this folder cannot be made ({error.strerror}).") from None
    check_output(path, overwrite, inputs)
