"""The command that tests this package on a lab's own calibration."""

from pathlib import Path
from typing import Annotated

import typer

import chebmpi
from chebmpi.cli.console import Document, command, say, tell_unused, warned
from chebmpi.cli.imaging import checked_inputs
from chebmpi.cli.options import AsJson, Overwrite, output_option, with_settings
from chebmpi.cli.scanner import CalibrationArgument, SampleSize
from chebmpi.common.errors import ChebMPIError
from chebmpi.settings import (
    GeometrySettings,
    KernelSettings,
    SampleSettings,
    Settings,
    SignalSettings,
    SolverSettings,
    TracerSettings,
)

_Table = Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Also write the results for each position.")]
_Methods = Annotated[
    list[str] | None,
    typer.Option(help="A method to test; may be repeated. The verdict is on the first. Default: chebfit, then DCR."),
]


@command
@with_settings(GeometrySettings, SignalSettings, TracerSettings, SampleSettings, KernelSettings, SolverSettings)
def validate(
    calibration: CalibrationArgument,
    output: Annotated[Path | None, output_option("The report, one HTML page.")] = None,
    table: _Table = None,
    method: _Methods = None,
    sample_size_mm: SampleSize = 0.0,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    *,
    settings: Settings,
    settings_file: Path | None,
) -> Document:
    """Test the model against your scanner's system matrix."""
    from chebmpi.cli.documents import file_document
    from chebmpi.io.exchange.tables import check_table_suffix
    from chebmpi.validation.run import check_page_suffix

    inputs = checked_inputs(None, overwrite, settings, calibration, settings_file)
    for path, check_suffix in ((output, check_page_suffix), (table, check_table_suffix)):
        if path:
            checked_inputs(path, overwrite, settings, *inputs)
            check_suffix(path)
    if output and table and output.resolve() == table.resolve():
        raise ChebMPIError(f"{table}: the report and the table need a file each.")
    tell_unused(["flip"] * bool(settings.flip), "it would mirror the sample's positions along with their images")
    with warned():
        validation = chebmpi.validate(calibration, settings, method=method or (), sample_size_mm=sample_size_mm)
    verdict = validation.verdict
    if not as_json:
        for line in (verdict.headline, *(f"  {reason}" for reason in verdict.reasons), "Next:"):
            say(line)
        for text, typed in verdict.advice:
            say(f"  {text} {typed}".rstrip())
    for path, save in ((output, validation.save), (table, validation.save_table)):
        if path:
            save(path, overwrite=overwrite, inputs=inputs)
            if not as_json:
                say(f"Wrote {path}")
    return file_document(
        calibration,
        validation.warnings,
        output=output,
        table=table,
        answer=verdict.answer,
        headline=verdict.headline,
        reasons=verdict.reasons,
        advice=[{"text": text, "command": typed or None} for text, typed in verdict.advice],
        flaws=validation.flaws,
        figures=validation.figures(),
    )
