"""The command that plans a calibration from a few sample positions."""

from pathlib import Path
from typing import Annotated

import typer

import chebmpi
from chebmpi.cli.console import command, say, warn
from chebmpi.cli.imaging import checked_inputs
from chebmpi.cli.options import Overwrite, ScanArgument, output_option, with_settings
from chebmpi.settings import GeometrySettings, Settings


@command
@with_settings(GeometrySettings)
def propose_places(
    scan: ScanArgument,
    output: Annotated[Path, output_option("The CSV table. A picture of the positions is written beside it, as PNG.")],
    count: Annotated[
        int | None, typer.Option(min=1, max=1000, help="The number of positions. Default: 20, or 40 in 3D.")
    ] = None,
    overwrite: Overwrite = False,
    *,
    settings: Settings,
    settings_file: Path | None,
) -> None:
    """Propose positions at which to scan a small sample. They serve the method learned, and fit-scanner."""
    from chebmpi.figures.panels import check_figure_output, save_figure
    from chebmpi.figures.sample_positions import positions_figure
    from chebmpi.io.exchange.tables import check_table_suffix, save_table
    from chebmpi.signal.geometry import imaging_geometry, require_lissajous
    from chebmpi.workflows.sample_positions import position_rows, proposed_positions

    inputs, picture = checked_inputs(output, overwrite, settings, scan, settings_file), output.with_suffix(".png")
    check_table_suffix(output)
    check_figure_output(picture, overwrite, inputs)
    opened = chebmpi.open_scan(scan)
    warn(opened.notes)
    geometry = imaging_geometry(opened, settings)
    require_lissajous(geometry, opened, "a calibration")
    positions = proposed_positions(geometry, count)
    save_table(position_rows(positions), output, overwrite=overwrite, inputs=inputs)
    save_figure(positions_figure(positions, geometry), picture, overwrite, inputs)
    say(f"Wrote {output} and {picture}, with {len(positions)} positions")
