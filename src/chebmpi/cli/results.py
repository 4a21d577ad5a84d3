"""Commands that turn an image into numbers, and into files for other programs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import chebmpi
from chebmpi.cli.console import Document, command, say, show_rows, tell_unused, warn
from chebmpi.cli.options import Overwrite, output_option, with_settings
from chebmpi.cli.outputs import check_outputs, save_images
from chebmpi.cli.perfusion import Artery, CurveUnit, PerfusionMaps, PerfusionRequest, PerfusionTable
from chebmpi.cli.regions import Boxes, Margin, Spheres, Thresholds, given_rules
from chebmpi.cli.study import (
    export_study,
    measuring_settings,
    names_study,
    opened_study,
    tell_failures,
    with_changes,
    with_given_animals,
    with_given_regions,
)
from chebmpi.settings import Settings

if TYPE_CHECKING:
    from chebmpi.workflows.measuring import Measurements, Row

ImageArgument = Annotated[
    Path, typer.Argument(metavar="IMAGE", help="A saved image, a folder of images or scans, or a study file.")
]
_ANIMALS = "Longitudinal studies"


def _cell(row: "Row", column: str) -> str:
    from chebmpi.workflows.comparison import format_cell
    from chebmpi.workflows.study.reporting import is_missed, value_text

    if is_missed(row) and column in ("mean_mg_per_ml", "peak_mg_per_ml"):
        return "–"
    return value_text(row, column) or format_cell(row[column])


def _report(rows: list["Row"], results: list["Measurements"], first: Sequence[str] = ()) -> None:
    """The ``rows`` of each region at the frame where it holds most, with the columns ``first`` in front."""
    from chebmpi.io.summary import amount_caveat

    is_series = any(len(result.times) > 1 for result in results)
    bases = " and ".join(dict.fromkeys(str(row["rests_on"]) for row in rows if row["rests_on"]))
    relative: list[str] = [column for column in ("percent_of_first", "percent_of_dose", "cells") if column in rows[0]]
    amounts = ["iron_ug", "iron_low_ug", "iron_high_ug", "detection_limit_ug"]
    columns = [
        *first,
        *["contrast"] * any(result.others for result in results),
        "region",
        *["time_s"] * is_series,
        *[*amounts, *(relative or ["mean_mg_per_ml", "peak_mg_per_ml"])] * bool(bases),
        *["sum"] * (not all(row["rests_on"] for row in rows)),
        "volume_ul",
        *["warnings"] * any(row["warnings"] for row in rows),
    ]
    show_rows([columns, *([_cell(row, column) for column in columns] for row in rows)])
    if is_series:
        say("Each region is shown in the frame in which it holds the most tracer.")
    if bases:
        caveat = max(amount_caveat(result.image.grid) for result in results)
        say(f"Amounts rest on {bases}" + (f", and are given {caveat}." if caveat else "."))
        say("± is the standard error. The range from low to high also includes the calibration's uncertainty.")


def _notes(result: "Measurements") -> list[str]:
    return [*(note for part in result.contrasts for note in part.image.notes), *result.notes]


def _measure_study(
    study: "chebmpi.Study", output: Path | None, curves: Path | None, plot: str, inputs: list[Path], **options: Any
) -> Document:
    warn(study.warnings)
    table = study.table()
    subjects = study.subjects
    for name, result in table.scans.items():
        warn(_notes(result), name, can_change=bool(subjects[name].settings))
    warn(table.shared_warnings)
    if table.scans:
        _report(table.peak_rows(), list(table.scans.values()), ["scan"])
    if table.scans and output:
        table.save(output, inputs=inputs, **options)
        say(f"Wrote {output}")
    if table.scans and curves:
        table.save_plot(curves, plot, overwrite=options["overwrite"], inputs=inputs)
        say(f"Wrote {curves}")
    return tell_failures(table.failed, len(study.names))


def _study_of_one(
    path: Path, settings_file: Path | None, changes: dict[str, Any], needs_series: bool
) -> "chebmpi.Study":
    """A study of one saved image or scan. With ``needs_series``, a scan gives all frames instead of their mean."""
    from chebmpi.io.opening import contents
    from chebmpi.workflows.study.members import member_name
    from chebmpi.workflows.study.parts import Member

    is_scan, settings = contents(path) == {"scan"}, measuring_settings(settings_file)
    if needs_series and settings.frames == "mean" and not settings.replace(**changes).gate:
        settings = settings.replace(frames="all")
    member = Member(member_name(path, None, ()), path, settings if is_scan else None)
    return with_changes(chebmpi.Study((member,), settings), path, settings_file, changes)


def _measure_one(
    study: "chebmpi.Study", output: Path | None, curves: Path | None, maps: dict[str, Path | None], **options: Any
) -> "Measurements":
    """``maps`` are the files for the maps of these names."""
    from chebmpi.figures.curves import curve_figure
    from chebmpi.figures.panels import save_figure
    from chebmpi.workflows.runner import image_of
    from chebmpi.workflows.study.table import StudyTable, measure_member

    (member,), overwrite, inputs = study.members, options["overwrite"], options["inputs"]
    result = measure_member(image_of(member), member.moved, study.regions)
    if len(result.times) == 1 and (curves or maps["time_to_peak"] or maps["area_under_curve"]):
        raise chebmpi.ChebMPIError(f"{member.path}: curves and maps need a series. Reconstruct with --frames all.")
    warn([*study.warnings, *_notes(result)], can_change=bool(member.settings))
    table = StudyTable({member.name: result}, entries=study.entries)
    _report(table.peak_rows(), [result])
    if output:
        table.save(output, **options)
        say(f"Wrote {output}")
    if curves:
        save_figure(curve_figure(result.curves()), curves, overwrite, inputs, dpi=300)
        say(f"Wrote {curves}")
    for name, path in maps.items():
        if path:
            images = [
                part.detection_limit_map() if name == "detection_limit" else getattr(part, name)
                for part in result.contrasts
            ]
            save_images(images, path, overwrite=overwrite, inputs=inputs)
    return result


@command
@with_settings(Settings, listed=False)
def measure(
    image: Annotated[
        Path, typer.Argument(metavar="IMAGE", help="A saved image, a scan, a folder of either, or a study file.")
    ],
    output: Annotated[Path | None, output_option("A CSV table with a row for each scan, region and frame.")] = None,
    regions: Annotated[
        Path | None,
        typer.Option(
            metavar="LABELS",
            help="A NIfTI label image in scanner coordinates, or a folder of them that are named after their scans. "
            "Default: the study's regions, or the whole image.",
        ),
    ] = None,
    alignment: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="The alignment of the anatomy on which the labels were drawn."),
    ] = None,
    curves: Annotated[
        Path | None, typer.Option(metavar="FIGURE", help="Also plot each region over the time of a series or a study.")
    ] = None,
    time_to_peak: Annotated[
        Path | None, typer.Option(metavar="IMAGE", help="Also write the time-to-peak map of a series.")
    ] = None,
    area_under_curve: Annotated[
        Path | None, typer.Option(metavar="IMAGE", help="Also write the area-under-curve map of a series.")
    ] = None,
    detection_limit: Annotated[
        Path | None, typer.Option(metavar="IMAGE", help="Also write the map of the detection limit, in µg.")
    ] = None,
    separator: Annotated[
        str | None, typer.Option(help="Between the columns of a table: comma (default), semicolon or tab.")
    ] = None,
    decimal: Annotated[
        str, typer.Option(help="The decimal mark of a table: point, or comma with semicolons.")
    ] = "point",
    method: Annotated[
        str | None, typer.Option(help="The reconstruction method for scans. Default: that of the settings, or chebfit.")
    ] = None,
    save_study: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Also save a study file with these regions and animals.")
    ] = None,
    overwrite: Overwrite = False,
    threshold: Thresholds = None,
    sphere: Spheres = None,
    box: Boxes = None,
    margin_mm: Margin = None,
    animals: Annotated[
        Path | None,
        typer.Option(
            metavar="TABLE.csv",
            help="A table with columns such as scan, animal, time_point, group and dose_ug. Without it, animal and "
            "time point are read from names such as mouse1/day7.",
            rich_help_panel=_ANIMALS,
        ),
    ] = None,
    dose_ug: Annotated[
        float | None, typer.Option(help="The iron injected into each animal, in µg.", rich_help_panel=_ANIMALS)
    ] = None,
    iron_per_cell_pg: Annotated[
        float | None,
        typer.Option(help="The iron in one labelled cell, in pg, for cell counts.", rich_help_panel=_ANIMALS),
    ] = None,
    plot: Annotated[
        str | None,
        typer.Option(
            help="What --curves shows: iron (default), percent-of-first, percent-of-dose or cells.",
            rich_help_panel=_ANIMALS,
        ),
    ] = None,
    perfusion: PerfusionTable = None,
    artery: Artery = None,
    perfusion_maps: PerfusionMaps = None,
    unit: CurveUnit = None,
    *,
    settings_file: Path | None,
    changes: dict[str, Any],
) -> Document:
    """Measure the iron in regions. It takes one image or many, and each frame of a series."""
    from chebmpi.io.bruker.reader import is_bruker_folder
    from chebmpi.io.exchange.tables import table_marks
    from chebmpi.workflows.study.course import quantity_named

    maps = {"time_to_peak": time_to_peak, "area_under_curve": area_under_curve, "detection_limit": detection_limit}
    named = [regions, alignment, settings_file, animals, image]
    inputs = [path for path in named if path and not path.is_dir()]
    bolus = PerfusionRequest(perfusion, artery, perfusion_maps, unit)
    check_outputs([output, perfusion], curves, [*maps.values(), *bolus.map_files().values()], overwrite, inputs)
    separator, decimal = table_marks(separator, decimal)
    options: dict[str, Any] = {"separator": separator, "decimal": decimal, "overwrite": overwrite, "inputs": inputs}
    rules, quantity = (
        given_rules(margin_mm, threshold=threshold, sphere=sphere, box=box),
        quantity_named(plot or "iron"),
    )
    is_many = names_study(image) and not (image.is_dir() and is_bruker_folder(image))
    if alignment and not regions:
        raise chebmpi.ChebMPIError("--alignment moves the labels of --regions, so give that too.")
    if plot and not (curves and is_many):
        raise chebmpi.ChebMPIError("--plot needs --curves, and a folder or a study.")
    if is_many and any(maps.values()):
        raise chebmpi.ChebMPIError(f"{image}: maps are written for one image at a time. Name a single scan or image.")
    bolus.check(is_many)
    if not (output or perfusion) and (separator, decimal) != (",", "."):
        tell_unused(["separator" if decimal == "." else "decimal"], "no table is written (--output)")
    changes |= {"method": method} if method else {}
    if is_many:
        study = opened_study(image, settings_file, changes)
    else:
        needs_series = bolus.is_wanted or any([curves, time_to_peak, area_under_curve])
        study = _study_of_one(image, settings_file, changes, needs_series)
    study = with_given_regions(study, regions, alignment, rules)
    study = with_given_animals(study, animals, dose_ug=dose_ug, iron_per_cell_pg=iron_per_cell_pg)
    if save_study:
        study.save(save_study, overwrite=overwrite)
        say(f"Wrote {save_study}")
    if is_many:
        return _measure_study(study, output, curves, quantity, **options)
    bolus.run(_measure_one(study, output, curves, maps, **options), is_scan=bool(study.members[0].settings), **options)
    return {}


@command
@with_settings(Settings, listed=False)
def export(
    image: ImageArgument,
    output: Annotated[
        Path,
        output_option(
            ".nii, .nii.gz, .ome.tif or .mdf; a figure .png, .pdf or .svg; a movie .mp4 or .gif. For a study: "
            "a folder, or one figure of all scans."
        ),
    ],
    unit: Annotated[str | None, typer.Option(help="The unit of the values: ug (iron per voxel), mg/ml or Am2.")] = None,
    frame: Annotated[
        int | None, typer.Option(help="The frame that a figure shows, from 0. Default: the one with the most tracer.")
    ] = None,
    anatomy: Annotated[Path | None, typer.Option(help="An MRI or CT as NIfTI, drawn under a figure or movie.")] = None,
    alignment: Annotated[Path | None, typer.Option(help="The anatomy's alignment, as saved from napari.")] = None,
    suffix: Annotated[
        str | None, typer.Option("--format", help="The format of a study's files, such as nii.gz. Default: mdf.")
    ] = None,
    overwrite: Overwrite = False,
    *,
    settings_file: Path | None,
    changes: dict[str, Any],
) -> Document:
    """Write an image as NIfTI, OME-TIFF, a figure or a movie. Except in MDF, each tracer gets its own file."""
    from chebmpi.data.units import unit_named
    from chebmpi.io.opening import open_images

    if names_study(image):
        if frame is not None or anatomy or alignment:
            raise chebmpi.ChebMPIError(f"{image}: --frame, --anatomy and --alignment apply to a single image.")
        study = opened_study(image, settings_file, changes)
        warn(study.warnings)
        study = replace(study, display=replace(study.display, unit=unit_named(unit))) if unit else study
        return export_study(study, output, suffix, overwrite, has_unit=bool(unit))
    if settings_file or changes or suffix:
        raise chebmpi.ChebMPIError(f"{image}: this is one image, and settings and --format are for a folder.")
    images = open_images(image)
    warn((note for opened in images for note in opened.notes), can_change=False)
    save_images(images, output, unit=unit, frame=frame, anatomy=anatomy, alignment=alignment, overwrite=overwrite)
    return {}
