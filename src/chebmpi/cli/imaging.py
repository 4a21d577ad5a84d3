"""Commands that read or write scans, images and calibrations."""

from pathlib import Path
from typing import Annotated, Any

import typer

import chebmpi
from chebmpi.cli.console import command, say, tell_unused, warn, warned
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


def given_phantom(name: str | None, width_mm: float) -> "chebmpi.Image | None":
    """The phantom of this name or in this file, if one is named."""
    from chebmpi.io.exchange.pictures import is_picture, load_phantom

    if width_mm != PICTURE_WIDTH_MM and not (name and is_picture(name)):
        tell_unused(["width_mm"], "no picture or array is given as the phantom")
    return load_phantom(name, width_mm) if name else None


@command
@with_settings(SimulationSettings)
def simulate(
    phantom: Annotated[
        str,
        typer.Argument(
            metavar="PHANTOM",
            help="snake, rods3, rods5, rods7, icecream, dot, letter, helix (3D), a picture, .npy array or MDF image; "
            "or calibration, for the system matrix of a small sample.",
        ),
    ],
    output: Annotated[Path, output_option("The MDF file to write.")],
    width_mm: Width = PICTURE_WIDTH_MM,
    overwrite: Overwrite = False,
    *,
    settings: SimulationSettings,
    changes: dict[str, Any],
) -> None:
    """Simulate the scan of a phantom."""
    from chebmpi.simulation.simulator import CALIBRATION

    is_line, is_swept = settings.sequence.endswith("line"), settings.sequence in ("swept-line", "raster")
    for names, is_used, reason in (
        (["angles"], is_line, "the sequence has no field-free line"),
        (["sweep_mt", "sweep_steps"], is_swept, "the sequence is not swept"),
        (["damping"], settings.relaxation, "no relaxation is simulated"),
        (["places"], phantom.lower() == CALIBRATION, f"the phantom is not {CALIBRATION}"),
    ):
        tell_unused((name for name in names if name in changes and not is_used), reason)
    image = given_phantom(None if phantom.lower() == CALIBRATION else phantom, width_mm)
    inputs = checked_inputs(output, overwrite, Settings(), *(image.inputs if image else ()), writes_scan=True)
    scan = chebmpi.simulate(image if image and image.inputs else phantom.lower(), settings)
    chebmpi.save_scan(scan, output, overwrite=overwrite, inputs=inputs)
    say(f"Wrote {output} (simulated)")


@command
@with_settings(FrameSettings, GeometrySettings, SignalSettings, TracerSettings)
def calibrate(
    scan: ScanArgument,
    output: Annotated[
        Path | None, output_option("Save the transfer function as an .h5 file, for --transfer-function.")
    ] = None,
    overwrite: Overwrite = False,
    *,
    settings: Settings,
    settings_file: Path | None,
) -> None:
    """Estimate the receive chain from a scan. Its transfer function can be saved for other scans."""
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
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="A scan of a small sample, or a system matrix.")],
    output: Annotated[Path | None, output_option("The tracer profile, a TOML file for --settings.")] = None,
    position_mm: Annotated[
        str | None, typer.Option(metavar="X,Y", help="The sample's position in mm. Default: found from the scan.")
    ] = None,
    sample_size_mm: Annotated[
        float, typer.Option(min=0, max=20, help="The sample's edge length in mm; 0 is a point.")
    ] = 0.0,
    sample_iron_ug: Annotated[float | None, typer.Option(help="The iron in the sample, in µg.")] = None,
    overwrite: Overwrite = False,
    *,
    settings: Settings,
    settings_file: Path | None,
) -> None:
    """Fit a tracer profile to a sample. If its iron or moment is given, the profile calibrates later amounts."""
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
    output: Annotated[Path, output_option("The MDF file to write.")],
    overwrite: Overwrite = False,
    *,
    settings: Settings,
    settings_file: Path | None,
) -> None:
    """Simulate the system matrix of a scan's sequence. With --anisotropy 0 it is of the Langevin model."""
    inputs = checked_inputs(output, overwrite, settings, scan, settings_file, writes_scan=True)
    chebmpi.save_scan(chebmpi.Pipeline(scan).system_matrix(settings), output, overwrite=overwrite, inputs=inputs)
    say(f"Wrote {output} (simulated)")
