"""Commands that measure the scanner from a calibration."""

from pathlib import Path
from typing import Annotated

import typer

import chebmpi
from chebmpi.cli.console import command, say, warned
from chebmpi.cli.imaging import checked_inputs
from chebmpi.cli.options import Overwrite, output_option, with_settings
from chebmpi.settings import GeometrySettings, ParticleSettings, Settings, SignalSettings

CalibrationArgument = Annotated[
    Path, typer.Argument(metavar="CALIBRATION", help="A system matrix, or a point sample at a few positions.")
]
SampleSize = Annotated[
    float, typer.Option(min=0, max=20, help="The sample's edge length in mm. 0: as the file states.")
]


@command
@with_settings(GeometrySettings, SignalSettings, ParticleSettings)
def fit_scanner(
    calibration: CalibrationArgument,
    output: Annotated[Path | None, output_option("The scanner profile, a TOML file for --scanner.")] = None,
    sample_size_mm: SampleSize = 0.0,
    overwrite: Overwrite = False,
    *,
    settings: Settings,
    settings_file: Path | None,
) -> None:
    """Fit the scanner's actual fields to a system matrix. The profile holds for every tracer."""
    inputs = checked_inputs(output, overwrite, settings, calibration, settings_file)
    with warned():
        fit = chebmpi.fit_scanner(calibration, settings, sample_size_mm=sample_size_mm)
    say(f"Fitted to {len(fit.profile.places_mm)} positions, with a residual of {fit.residual:.1%} of their signal.")
    for line in fit.flaws or ["The fields are as the file states them."]:
        say(f"  {line}")
    if output:
        fit.save(output, overwrite=overwrite, inputs=inputs)
        say(f"Wrote {output}")
