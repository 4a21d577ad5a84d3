"""The command that shows a scan's periodic motion."""

from pathlib import Path
from typing import Annotated

import chebmpi
from chebmpi.cli.console import command, say, tell_unused, warn
from chebmpi.cli.options import Overwrite, ScanArgument, output_option, with_settings
from chebmpi.common.errors import printable
from chebmpi.settings import FrameSettings, GeometrySettings, Settings


@command
@with_settings(FrameSettings, GeometrySettings)
def motion(
    scan: ScanArgument,
    output: Annotated[Path | None, output_option("A plot of the motion signal: .png, .pdf or .svg.")] = None,
    overwrite: Overwrite = False,
    *,
    settings: Settings,
    settings_file: Path | None,
) -> None:
    """Find the heart or breathing rate in a scan. This is the motion that --gate follows."""
    from chebmpi.figures.motion import motion_figure
    from chebmpi.figures.panels import check_figure_output, save_figure

    inputs = settings.input_paths(scan, settings_file)
    if output:
        check_figure_output(output, overwrite, inputs)
    tell_unused(["gate"] * bool(settings.gate) + ["average"] * (settings.average > 1), "no image is made")
    pipeline = chebmpi.Pipeline(scan)
    found = pipeline.motion(settings)
    warn(found.notes)
    say(f"The tracer moves {found}.")
    if output:
        title = printable(pipeline.scan.name) + " (simulated)" * pipeline.scan.is_simulated
        save_figure(motion_figure(found, title, found.notes), output, overwrite, inputs)
        say(f"Wrote {output}")
