"""Commands that turn an image into numbers, and into files for other programs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import chebmpi
from chebmpi.cli.console import Document, command, say, show_rows, warn
from chebmpi.cli.options import Overwrite, output_option
from chebmpi.cli.study import export_study, names_study, opened_study, save_curves, tell_failures, with_labels
from chebmpi.common.runtime import DEFAULT_MEMORY_LIMIT_GB, memory_limit

if TYPE_CHECKING:
    from chebmpi.workflows.measuring import Measurements, Row

ImageArgument = Annotated[
    Path, typer.Argument(metavar="IMAGE", help="A saved image, a folder of images or scans, or a study.")
]
FolderSettings = Annotated[Path | None, typer.Option("--settings", metavar="FILE.toml", help="For a folder of scans.")]
MemoryLimit = Annotated[float, typer.Option(min=1e-3, help="No single step may need more GB.")]


def _report(rows: list["Row"], results: list["Measurements"], first: Sequence[str] = ()) -> None:
    """The ``rows`` of each region at the frame where it holds most, with the columns ``first`` in front."""
    from chebmpi.io.summary import amount_caveat
    from chebmpi.workflows.comparison import format_cell

    is_series = any(len(result.times) > 1 for result in results)
    bases = " and ".join(dict.fromkeys(str(row["rests_on"]) for row in rows if row["rests_on"]))
    amounts = ["iron_ug", "iron_low_ug", "iron_high_ug", "mean_mg_per_ml", "peak_mg_per_ml"]
    columns = [
        *first,
        *["contrast"] * any(result.others for result in results),
        "region",
        *["time_s"] * is_series,
        *amounts * bool(bases),
        *["sum"] * (not all(row["rests_on"] for row in rows)),
        "volume_ul",
        *["warnings"] * any(row["warnings"] for row in rows),
    ]
    show_rows([columns, *([format_cell(row[column]) for column in columns] for row in rows)])
    if is_series:
        say("Each region is shown at its peak.")
    if bases:
        caveat = max(amount_caveat(result.image.grid) for result in results)
        say(f"Amounts rest on {bases}" + (f", and are given {caveat}." if caveat else "."))


def _save(images: list["chebmpi.Image"], path: Path, **options: Any) -> None:
    from chebmpi.workflows.export import contrast_files, save_contrasts

    warn(save_contrasts(images, path, **options))
    for written in contrast_files(images, path):
        say(f"Wrote {written}")


def _check_outputs(
    table: Path | None, curves: Path | None, maps: list[Path | None], overwrite: bool, inputs: list[Path]
) -> None:
    from chebmpi.figures.panels import check_figure_output
    from chebmpi.io.exchange.tables import check_table_suffix
    from chebmpi.io.files import check_output
    from chebmpi.workflows.export import check_image_suffix

    named = [path.resolve() for path in (table, curves, *maps) if path]
    if len(set(named)) < len(named):
        raise chebmpi.ChebMPIError("Two outputs have the same name, so one would replace the other.")
    for path, check in [(table, check_table_suffix), *((path, check_image_suffix) for path in maps)]:
        if path:
            check(check_output(path, overwrite, inputs))
    if curves:
        check_figure_output(curves, overwrite, inputs)


def _measure_study(
    study: "chebmpi.Study", output: Path | None, curves: Path | None, inputs: list[Path], **options: Any
) -> Document:
    table = study.table()
    for name, result in table.scans.items():
        warn([*(note for part in result.contrasts for note in part.image.notes), *result.notes], source=name)
    warn(table.shared_warnings)
    if table.scans:
        _report(table.peak_rows(), list(table.scans.values()), ["scan"])
    if table.scans and output:
        table.save(output, inputs=inputs, **options)
        say(f"Wrote {output}")
    if table.scans and curves:
        save_curves(table, curves, options["overwrite"], inputs)
        say(f"Wrote {curves}")
    return tell_failures(table.failed, len(study.names))


def _measured(image: Path, regions: Path | None, alignment: Path | None) -> "Measurements":
    import numpy as np

    from chebmpi.workflows.study.parts import Member, RegionSet
    from chebmpi.workflows.study.study import image_of
    from chebmpi.workflows.study.table import measure_member

    sets = [RegionSet.of_file(regions, alignment)] if regions else []
    return measure_member(image_of(Member("", image, None)), np.eye(4), sets)


@command
def measure(
    image: ImageArgument,
    output: Annotated[Path | None, output_option("A CSV table with a row for each scan, region and frame.")] = None,
    regions: Annotated[
        Path | None,
        typer.Option(metavar="LABELS", help="NIfTI labels in the scanner's mm. Default: the study's, or everything."),
    ] = None,
    alignment: Annotated[Path | None, typer.Option(help="Moves the labels with their anatomy.")] = None,
    curves: Annotated[
        Path | None, typer.Option(metavar="FIGURE", help="Also plot the regions of a series or a study.")
    ] = None,
    time_to_peak: Annotated[Path | None, typer.Option(metavar="IMAGE", help="Also write this map of a series.")] = None,
    area_under_curve: Annotated[Path | None, typer.Option(metavar="IMAGE", help="Also write this map.")] = None,
    separator: Annotated[str | None, typer.Option(help="Of the table: comma (default), semicolon or tab.")] = None,
    decimal: Annotated[str, typer.Option(help="point, or comma, which takes the semicolon as separator.")] = "point",
    settings_file: FolderSettings = None,
    overwrite: Overwrite = False,
    memory_limit_gb: MemoryLimit = DEFAULT_MEMORY_LIMIT_GB,
) -> Document:
    """Measure iron and concentration in regions, frame by frame, in one image or in many."""
    from chebmpi.figures.curves import curve_figure
    from chebmpi.figures.panels import save_figure
    from chebmpi.io.exchange.tables import table_marks

    inputs = list(filter(None, [regions, alignment, settings_file, None if image.is_dir() else image]))
    _check_outputs(output, curves, [time_to_peak, area_under_curve], overwrite, inputs)
    separator, decimal = table_marks(separator, decimal)
    options: dict[str, Any] = {"separator": separator, "decimal": decimal, "overwrite": overwrite}
    if alignment and not regions:
        raise chebmpi.ChebMPIError("An alignment moves labels, but none are given (--regions).")
    with memory_limit(memory_limit_gb):
        if names_study(image):
            if time_to_peak or area_under_curve:
                raise chebmpi.ChebMPIError(f"{image}: a map is of one image, so name that.")
            study = opened_study(image, settings_file)
            study = with_labels(study, regions, alignment) if regions else study
            return _measure_study(study, output, curves, inputs, **options)
        _refuse_for_one_image(image, settings_file)
        result = _measured(image, regions, alignment)
    if len(result.times) == 1 and (curves or time_to_peak or area_under_curve):
        raise chebmpi.ChebMPIError(f"{image}: curves and maps need a series. Reconstruct with --frames all.")
    maps = {
        time_to_peak: [part.time_to_peak for part in result.contrasts if part.time_to_peak],
        area_under_curve: [part.area_under_curve for part in result.contrasts if part.area_under_curve],
    }
    warn([*(note for part in result.contrasts for note in part.image.notes), *result.notes])
    _report(result.peak_rows(), [result])
    if output:
        result.save(output, inputs=inputs, **options)
        say(f"Wrote {output}")
    if curves:
        save_figure(curve_figure(result.curves()), curves, overwrite, inputs, dpi=300)
        say(f"Wrote {curves}")
    for path, images in maps.items():
        if path:
            _save(images, path, overwrite=overwrite, inputs=inputs)
    return {}


def _refuse_for_one_image(image: Path, *options: object) -> None:
    if any(options):
        raise chebmpi.ChebMPIError(f"{image}: this is one image, and --settings and --format are for a folder.")


@command
def export(
    image: ImageArgument,
    output: Annotated[
        Path,
        output_option(
            ".nii, .nii.gz, .ome.tif or .mdf; a figure .png, .pdf or .svg; a movie .mp4 or .gif. For a study: "
            "a folder, or one figure of all scans."
        ),
    ],
    unit: Annotated[str | None, typer.Option(help="ug (of iron per voxel), mg/ml or Am2.")] = None,
    frame: Annotated[int | None, typer.Option(help="Of a figure. Default: the one with most tracer.")] = None,
    anatomy: Annotated[Path | None, typer.Option(help="A NIfTI file to draw under a figure or movie.")] = None,
    alignment: Annotated[Path | None, typer.Option(help="Moves the anatomy; saved from napari.")] = None,
    suffix: Annotated[
        str | None, typer.Option("--format", help="Of a study's files, such as nii.gz; else mdf.")
    ] = None,
    settings_file: FolderSettings = None,
    overwrite: Overwrite = False,
    memory_limit_gb: MemoryLimit = DEFAULT_MEMORY_LIMIT_GB,
) -> Document:
    """Write an image in another format, as a figure or as a movie. Outside MDF, each contrast gets a file."""
    from chebmpi.data.units import unit_named
    from chebmpi.io.opening import open_images

    with memory_limit(memory_limit_gb):
        if names_study(image):
            if frame is not None or anatomy or alignment:
                raise chebmpi.ChebMPIError(f"{image}: a study has its own anatomies, and shows the strongest frames.")
            study = opened_study(image, settings_file)
            study = replace(study, display=replace(study.display, unit=unit_named(unit))) if unit else study
            return export_study(study, output, suffix, overwrite)
        _refuse_for_one_image(image, settings_file, suffix)
        images = open_images(image)
        warn(note for opened in images for note in opened.notes)
        _save(images, output, unit=unit, frame=frame, anatomy=anatomy, alignment=alignment, overwrite=overwrite)
    return {}
