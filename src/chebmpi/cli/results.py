"""Commands that turn an image into numbers, and into files for other programs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import chebmpi
from chebmpi.cli.console import command, say, show_rows, warn
from chebmpi.cli.options import Overwrite, output_option
from chebmpi.common.runtime import DEFAULT_MEMORY_LIMIT_GB, memory_limit

if TYPE_CHECKING:
    from chebmpi.workflows.measuring import Measurements

ImageArgument = Annotated[Path, typer.Argument(metavar="IMAGE", help="A saved image: MDF, NIfTI or OME-TIFF.")]
MemoryLimit = Annotated[float, typer.Option(min=1e-3, help="No single step may need more GB.")]


def _report(result: "Measurements") -> None:
    """Each region at the frame where it holds most."""
    from chebmpi.io.summary import amount_caveat
    from chebmpi.workflows.comparison import format_cell

    rows = result.peak_rows()
    bases = " and ".join(dict.fromkeys(str(row["rests_on"]) for row in rows if row["rests_on"]))
    amounts = ["iron_ug", "iron_low_ug", "iron_high_ug", "mean_mg_per_ml", "peak_mg_per_ml"]
    columns = [
        *["contrast"] * bool(result.others),
        "region",
        *["time_s"] * (len(result.times) > 1),
        *amounts * bool(bases),
        *["sum"] * (not all(row["rests_on"] for row in rows)),
        "volume_ul",
        *["warnings"] * any(row["warnings"] for row in rows),
    ]
    show_rows([columns, *([format_cell(row[column]) for column in columns] for row in rows)])
    if len(result.times) > 1:
        say("Each region is shown at its peak.")
    if bases:
        caveat = amount_caveat(result.image.grid)
        say(f"Amounts rest on {bases}" + (f", and are given {caveat}." if caveat else "."))


def _save(images: list["chebmpi.Image"], path: Path, **options: Any) -> None:
    from chebmpi.workflows.export import contrast_files, save_contrasts

    warn(save_contrasts(images, path, **options))
    for written in contrast_files(images, path):
        say(f"Wrote {written}")


@command
def measure(
    image: ImageArgument,
    output: Annotated[Path | None, output_option("A CSV table with a row for each region and frame.")] = None,
    regions: Annotated[
        Path | None, typer.Option(metavar="LABELS", help="NIfTI labels in the scanner's mm. Without them: everything.")
    ] = None,
    curves: Annotated[Path | None, typer.Option(metavar="FIGURE", help="Also draw the curves of a series.")] = None,
    time_to_peak: Annotated[Path | None, typer.Option(metavar="IMAGE", help="Also write this map of a series.")] = None,
    area_under_curve: Annotated[Path | None, typer.Option(metavar="IMAGE", help="Also write this map.")] = None,
    overwrite: Overwrite = False,
    memory_limit_gb: MemoryLimit = DEFAULT_MEMORY_LIMIT_GB,
) -> None:
    """Measure iron and concentration in regions, frame by frame."""
    from chebmpi.figures.curves import curve_figure
    from chebmpi.figures.panels import check_figure_output, save_figure
    from chebmpi.io.exchange.tables import check_table_suffix
    from chebmpi.io.files import check_output
    from chebmpi.workflows.export import check_image_suffix

    inputs = list(filter(None, [image, regions]))
    named = [path.resolve() for path in (output, curves, time_to_peak, area_under_curve) if path]
    if len(set(named)) < len(named):
        raise chebmpi.ChebMPIError("Two outputs have the same name, so one would replace the other.")
    checks = {output: check_table_suffix, time_to_peak: check_image_suffix, area_under_curve: check_image_suffix}
    for path, check in checks.items():
        if path:
            check(check_output(path, overwrite, inputs))
    if curves:
        check_figure_output(curves, overwrite, inputs)
    with memory_limit(memory_limit_gb):
        result = chebmpi.measure(image, regions)
    if len(result.times) == 1 and (curves or time_to_peak or area_under_curve):
        raise chebmpi.ChebMPIError(f"{image}: curves and maps need a series. Reconstruct with --frames all.")
    maps = {
        time_to_peak: [part.time_to_peak for part in result.contrasts if part.time_to_peak],
        area_under_curve: [part.area_under_curve for part in result.contrasts if part.area_under_curve],
    }
    warn([*(note for part in result.contrasts for note in part.image.notes), *result.notes])
    _report(result)
    if output:
        result.save(output, overwrite=overwrite, inputs=inputs)
        say(f"Wrote {output}")
    if curves:
        save_figure(curve_figure(result.curves()), curves, overwrite, inputs, dpi=300)
        say(f"Wrote {curves}")
    for path, images in maps.items():
        if path:
            _save(images, path, overwrite=overwrite, inputs=inputs)


@command
def export(
    image: ImageArgument,
    output: Annotated[
        Path, output_option(".nii, .nii.gz, .ome.tif or .mdf; a figure .png, .pdf or .svg; a movie .mp4 or .gif.")
    ],
    unit: Annotated[str | None, typer.Option(help="ug (of iron per voxel), mg/ml or Am2.")] = None,
    frame: Annotated[int | None, typer.Option(help="Of a figure. Default: the one with most tracer.")] = None,
    anatomy: Annotated[Path | None, typer.Option(help="A NIfTI file to draw under a figure or movie.")] = None,
    alignment: Annotated[Path | None, typer.Option(help="Moves the anatomy; saved from napari.")] = None,
    overwrite: Overwrite = False,
    memory_limit_gb: MemoryLimit = DEFAULT_MEMORY_LIMIT_GB,
) -> None:
    """Write an image in another format, as a figure or as a movie. Outside MDF, each contrast gets a file."""
    from chebmpi.io.opening import open_images

    with memory_limit(memory_limit_gb):
        images = open_images(image)
        warn(note for opened in images for note in opened.notes)
        _save(images, output, unit=unit, frame=frame, anatomy=anatomy, alignment=alignment, overwrite=overwrite)
