"""Commands that compare, demonstrate and download."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import chebmpi
from chebmpi.cli.console import command, say, show_rows, tell_unused, warn
from chebmpi.cli.imaging import checked_inputs, given_phantom
from chebmpi.cli.options import Overwrite, ScanArgument, Width, output_option, with_settings
from chebmpi.common.notices import Notice
from chebmpi.settings import PICTURE_WIDTH_MM, Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from chebmpi.workflows.comparison import Comparison


def _report(comparison: "Comparison", reference: "chebmpi.Image | None") -> None:
    from chebmpi.data.units import why_no_amount
    from chebmpi.io.summary import amount_caveat
    from chebmpi.workflows.comparison import format_cell

    table = comparison.table(reference)
    show_rows([table[0], *(map(format_cell, row.values()) for row in table)])
    if (caveat := amount_caveat(comparison.grid)) and any(row["iron (µg)"] for row in table):
        say(f"Amounts are given {caveat}.")
    for reason in filter(None, dict.fromkeys(map(why_no_amount, comparison.images.values()))):
        say(f"Some images have no amount of iron. {reason}")
    for notice in comparison.warnings:  # Every method is run, so --method cures nothing here.
        warn([notice], can_change="method" not in notice.remedy)
    for label, refusal in comparison.skipped.items():
        warn([Notice("method-skipped", "warning", f"{label} was skipped. {refusal}")])


@command
@with_settings(Settings)
def compare(
    scan: ScanArgument,
    output: Annotated[Path, output_option("The figure: .png, .pdf or .svg.")],
    reference: Annotated[
        str | None,
        typer.Option(help="The true image, for error and SSIM: an MDF image, a picture, an .npy array or a phantom."),
    ] = None,
    width_mm: Width = PICTURE_WIDTH_MM,
    table: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Also write the table of results.")] = None,
    overwrite: Overwrite = False,
    *,
    settings: Settings,
    settings_file: Path | None,
    changes: dict[str, Any],
) -> None:
    """Show a scan by every method that applies, side by side."""
    from chebmpi.figures.panels import check_figure_output, save_figure
    from chebmpi.io.exchange.tables import check_table_suffix, save_table
    from chebmpi.workflows.comparison_figure import comparison_figure

    truth = given_phantom(reference, width_mm)
    tell_unused(changes.keys() & {"method"}, "every method is run")
    tell_unused(sorted(changes.keys() & {"average", "gate"}), "the mean of the frames is compared")
    inputs = checked_inputs(table, overwrite, settings, scan, settings_file, *(truth.inputs if truth else ()))
    check_figure_output(output, overwrite, inputs)
    check_table_suffix(table or "")
    pipeline = chebmpi.Pipeline(scan)
    comparison = chebmpi.compare(pipeline, settings)
    title = pipeline.scan.name + (" (simulated)" if pipeline.scan.is_simulated else "")
    _report(comparison, truth)
    save_figure(comparison_figure(comparison, title, truth), output, overwrite, inputs)
    say(f"Wrote {output}")
    if table:
        save_table(comparison.table(truth), table, overwrite=overwrite, inputs=[*inputs, output])
        say(f"Wrote {table}")


def _snake_figure() -> "Figure":
    """Print the comparison of the methods on the simulated snake, and draw it."""
    from chebmpi.workflows.comparison_figure import comparison_figure

    comparison, truth = chebmpi.compare(chebmpi.sample_path("snake")), chebmpi.phantom("snake")
    _report(comparison, truth)
    return comparison_figure(comparison, "The snake phantom (simulated)", truth)


def _letters_figure() -> "Figure":
    """Print the credit and the warnings of the measured letters, and draw their images."""
    from chebmpi.figures.side_by_side import side_by_side_figure
    from chebmpi.workflows.measured_letters import LETTERS_CAVEAT, LETTERS_CREDIT

    paths = chebmpi.fetch_measured_letters()
    say(f"{LETTERS_CREDIT} {LETTERS_CAVEAT}")
    images = {f"Letter {letter}": chebmpi.Pipeline(path).image() for letter, path in paths.items()}
    for name, image in images.items():
        warn(image.warnings, name)
    return side_by_side_figure(images, f"{LETTERS_CREDIT}\n{LETTERS_CAVEAT}")


@command
def demo(
    output: Annotated[Path | None, output_option("Write the figure to this file, and open no window.")] = None,
    overwrite: Overwrite = False,
    live: Annotated[bool, typer.Option("--live", help="Replay a bolus at the scanner's rate instead.")] = False,
    measured: Annotated[
        bool, typer.Option("--measured", help="Download two measured letters (76 kB) and image those instead.")
    ] = False,
) -> None:
    """Compare the methods on a simulated scan. It opens napari if it can, and otherwise writes a PNG."""
    from chebmpi.plugin.hooks.display import window_problem

    if live and measured:
        raise chebmpi.ChebMPIError("--live replays a simulated scan; give either --live or --measured.")
    if live and output:
        raise chebmpi.ChebMPIError("--live writes no picture; leave out --output.")
    if output is None:
        if measured:
            chebmpi.fetch_measured_letters()  # A failed download must not open an empty window.
        problem = window_problem()
        if problem is None:
            from chebmpi.plugin.hooks.demo import run_demo

            say(f"Opening napari with {'two measured scans' if measured else 'a simulated scan'}.")
            run_demo(live, measured)
            return
        if live:
            from chebmpi.cli.live import replay_sample

            say(f"No window can open. {problem}")
            replay_sample()
            return
        say(f"No window can open, so the {'figure' if measured else 'comparison'} is written as a PNG. {problem}")
        names = (Path(f"chebmpi-demo{f'-{count}' if count > 1 else ''}.png") for count in itertools.count(1))
        output = next(name for name in names if overwrite or not name.exists())

    from chebmpi.figures.panels import check_figure_output, save_figure

    check_figure_output(output, overwrite)
    save_figure(_letters_figure() if measured else _snake_figure(), output, overwrite)
    say(f"Wrote {output}")


@command
def studies(
    output: Annotated[Path, output_option("A folder for the figures and their numbers.")],
    largest_grid: Annotated[
        int, typer.Option(min=11, max=101, help="The largest grid of the timing study, in pixels per axis.")
    ] = 61,
    overwrite: Overwrite = False,
) -> None:
    """Reproduce the paper's studies with the built-in simulator."""
    from chebmpi.paper import run_studies

    for path in run_studies(output, largest_grid, overwrite):
        say(f"Wrote {path}")


@command
def fetch(
    output: Annotated[Path | None, output_option("The folder to download into. Default: your cache folder.")] = None,
) -> None:
    """Download the paper's measurements (80 MB)."""
    from chebmpi.workflows.example_data import PAPER_CAVEAT, PAPER_CREDIT, PAPER_SETTINGS_NAME

    paths = chebmpi.fetch_paper_data(output)
    paths["settings"] = paths["snake"].with_name(PAPER_SETTINGS_NAME)
    show_rows((name, str(path)) for name, path in paths.items())
    say(PAPER_CREDIT)
    say(PAPER_CAVEAT)
