"""Commands that read or write scans, images and calibrations."""

from pathlib import Path
from typing import Annotated

import typer

import chebmpi
from chebmpi.cli.console import command, say, warn, warned
from chebmpi.cli.options import Overwrite, ScanArgument, Width, output_option, with_settings
from chebmpi.settings import (
    PICTURE_WIDTH_MM,
    FrameSettings,
    GeometrySettings,
    KernelSettings,
    ParticleSettings,
    SampleSettings,
    Settings,
    SignalSettings,
    SimulationSettings,
    TracerSettings,
)


def checked_inputs(
    output: Path | None, overwrite: bool, settings: Settings, *paths: Path | None, writes_scan: bool = False
) -> list[Path]:
    """All files that a command reads. An output that cannot be written is refused now, before the work."""
    from chebmpi.io.files import check_output
    from chebmpi.io.mdf.writer import holds_simulation

    inputs = settings.input_paths(*paths)
    if output:
        check_output(output, overwrite, inputs, holds_simulation if writes_scan else None)
    return inputs


@command
@with_settings(SimulationSettings)
def simulate(
    phantom: Annotated[
        str,
        typer.Argument(
            metavar="PHANTOM",
            help="snake, rods3, rods5, rods7, icecream, dot, letter, helix (3D), a picture, .npy array or MDF image; "
            "or calibration, for a small sample at many places.",
        ),
    ],
    output: Annotated[Path, output_option("The MDF scan.")],
    width_mm: Width = PICTURE_WIDTH_MM,
    overwrite: Overwrite = False,
    *,
    settings: SimulationSettings,
) -> None:
    """Simulate the scan of a phantom."""
    from chebmpi.io.exchange.pictures import load_phantom
    from chebmpi.simulation.simulator import CALIBRATION

    image = None if phantom.lower() == CALIBRATION else load_phantom(phantom, width_mm)
    inputs = checked_inputs(output, overwrite, Settings(), *(image.inputs if image else ()), writes_scan=True)
    scan = chebmpi.simulate(image if image and image.inputs else phantom.lower(), settings)
    chebmpi.save_scan(scan, output, overwrite=overwrite, inputs=inputs)
    say(f"Wrote {output} (simulated)")


@command
@with_settings(FrameSettings, GeometrySettings, SignalSettings, TracerSettings)
def calibrate(
    scan: ScanArgument,
    output: Annotated[Path | None, output_option("An .h5 file for --transfer-function.")] = None,
    overwrite: Overwrite = False,
    *,
    settings: Settings,
    settings_file: Path | None,
) -> None:
    """Find the receive chain from a scan, and save it for other scans."""
    inputs = checked_inputs(output, overwrite, settings, scan, settings_file)
    pipeline = chebmpi.Pipeline(scan)
    if pipeline.scan.calibration and not settings.transfer_function:
        settings = settings.replace(transfer_function=scan, self_calibrate=False, frames="0:1")
    chain = pipeline.receive_chain(settings)
    warn(pipeline.scan.notes + pipeline.check(settings).notes)
    for line in (
        f"Transfer function: {chain.source or 'none'}",
        *chain.findings,
        f"Tracer: {pipeline.tracer(settings)}",
    ):
        say(line)
    if output:
        chebmpi.save_chain(chain, output, overwrite=overwrite, inputs=inputs)
        say(f"Wrote {output}")


@command
@with_settings(FrameSettings, GeometrySettings, SignalSettings, ParticleSettings, SampleSettings)
def fit_particles(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="A scan of a point sample, or a calibration scan.")],
    output: Annotated[Path | None, output_option("The tracer profile, a TOML file for --settings.")] = None,
    position_mm: Annotated[
        str | None, typer.Option(metavar="X,Y", help="Where the sample was. Without it the place is found.")
    ] = None,
    sample_size_mm: Annotated[float, typer.Option(min=0, max=20, help="Edge of the sample.")] = 0.0,
    sample_iron_ug: Annotated[float | None, typer.Option(help="Iron in the sample, instead of its moment.")] = None,
    overwrite: Overwrite = False,
    *,
    settings: Settings,
    settings_file: Path | None,
) -> None:
    """Fit the tracer to a sample. With the sample's moment or iron, the profile makes later scans quantitative."""
    from chebmpi.io.toml.profiles import save_profile
    from chebmpi.pipeline.particle_fit import parse_position

    checked_inputs(output, overwrite, settings, scan, settings_file)
    position = parse_position(position_mm)
    with warned():
        fit = chebmpi.fit_particles(
            scan, settings, position_mm=position, sample_size_mm=sample_size_mm, sample_iron_ug=sample_iron_ug
        )
    say(f"Fitted: {fit}")
    if output:
        save_profile(fit.settings, output, overwrite=overwrite, with_changes=True)
        say(f"Wrote {output}")


@command
@with_settings(GeometrySettings, ParticleSettings, KernelSettings)
def system_matrix(
    scan: ScanArgument,
    output: Annotated[Path, output_option("The MDF calibration.")],
    overwrite: Overwrite = False,
    *,
    settings: Settings,
    settings_file: Path | None,
) -> None:
    """Simulate the system matrix of a scan's sequence; --anisotropy 0 gives the Langevin model."""
    inputs = checked_inputs(output, overwrite, settings, scan, settings_file, writes_scan=True)
    chebmpi.save_scan(chebmpi.Pipeline(scan).system_matrix(settings), output, overwrite=overwrite, inputs=inputs)
    say(f"Wrote {output} (simulated)")
