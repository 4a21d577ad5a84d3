"""The command that says what a file or a folder holds."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import chebmpi
from chebmpi.cli.console import Document, command, show_rows, tell_unused, warn
from chebmpi.cli.options import AsJson, with_settings
from chebmpi.common.notices import Notice, Notices, worst_first
from chebmpi.settings import FrameSettings, GeometrySettings, Settings, SignalSettings, TracerSettings

if TYPE_CHECKING:
    from chebmpi import Scan
    from chebmpi.checks.report import CheckReport


def _findings(scan: "Scan", settings: Settings) -> tuple[Notices | None, "CheckReport | None"]:
    """What the checks find, and their report if they finish. None for a scan that they cannot or need not examine."""
    from chebmpi.io.summary import imaging_obstacle

    if scan.calibration or not settings.check_scan or imaging_obstacle(scan, settings):
        return None, None
    try:
        report = chebmpi.Pipeline(scan).check(settings)
    except chebmpi.ChebMPIError as error:
        reason = str(error).removeprefix(str(scan.refusal("")))
        return (Notice("checks-unfinished", "warning", f"The checks could not finish: {reason}"),), None
    return worst_first(report.warnings), report


def _header_document(path: Path, settings: Settings) -> Document:
    """One scan of a folder, whose data are not read. A bad file does not stop the list."""
    from chebmpi.cli.documents import file_document, scan_document

    try:
        scan = chebmpi.open_scan(path)
        return file_document(path, scan.notes, scan=scan_document(scan, settings))
    except (chebmpi.ChebMPIError, OSError) as error:
        return file_document(path, error=str(error), scan=None)


def _list_folder(folder: Path, settings: Settings, as_json: bool) -> Document | None:
    from chebmpi.io.opening import find_scans
    from chebmpi.io.summary import list_scans

    if as_json:
        return {
            "path": folder,
            "files": [_header_document(path, settings) for path in find_scans(folder)],
            "error": None,
        }
    rows = list(list_scans(folder).values())
    show_rows([rows[0], *(row.values() for row in rows)])
    return None


@command
@with_settings(FrameSettings, GeometrySettings, SignalSettings, TracerSettings)
def info(
    path: Annotated[Path, typer.Argument(metavar="SCAN", help="A scan, a system matrix, an image or a folder.")],
    as_json: AsJson = False,
    *,
    settings: Settings,
    settings_file: Path | None,
    changes: dict[str, Any],
) -> Document | None:
    """Summarise a scan, a system matrix, an image or a folder. A scan is also checked."""
    from chebmpi.cli.documents import file_document, image_document, scan_document
    from chebmpi.io.opening import contents, find_scans, open_images
    from chebmpi.io.summary import describe_image
    from chebmpi.pipeline.outline import scan_rows
    from chebmpi.signal.matrix_order import in_checked_order
    from chebmpi.signal.signs import sign_notes

    kinds = contents(path)
    is_folder = not kinds and path.is_dir() and bool(find_scans(path))
    if kinds == {"image"} or (is_folder and not as_json):
        tell_unused([*["settings"] * bool(settings_file), *changes], "only the files' headers are shown")
    if is_folder:
        return _list_folder(path, settings, as_json)

    rows: list[tuple[str, str]] = []
    notices: list[Notice] = []
    parts: Document = {"scan": None, "image": None, "other_contrasts": []}
    if kinds != {"image"}:  # What is neither is refused here, with the reason.
        scan = in_checked_order(chebmpi.open_scan(path))
        findings, report = _findings(scan, settings)
        rows += scan_rows(scan, settings, report).items()
        rows += [] if findings is None else [("Checks", finding) for finding in findings or ["nothing found"]]
        notices += scan.notes + (sign_notes(scan, settings) if findings is None else findings)
        parts["scan"] = scan_document(scan, settings, findings is not None, report.prediction_error if report else None)
    if "image" in kinds:
        images = open_images(path)
        for image in images:
            rows += describe_image(image).items()
            notices += image.warnings
        parts["image"], *parts["other_contrasts"] = map(image_document, images)
    if not as_json:
        show_rows(rows)
    warn(notices, can_change="image" not in kinds)
    return file_document(path, notices, **parts)
