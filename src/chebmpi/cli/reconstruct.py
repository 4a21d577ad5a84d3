"""The main command: scans to images."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chebmpi.cli.console import Document, command, say, show_rows, warn
from chebmpi.cli.options import AsJson, Overwrite, output_option, with_settings
from chebmpi.common.errors import ChebMPIError
from chebmpi.settings import Settings

if TYPE_CHECKING:
    from chebmpi.workflows.batch import FileResult, Writer


def _finished(
    source: Path, output: Path, is_folder: bool, settings: Settings, scheduler: str | None, write: "Writer"
) -> Iterator["FileResult"]:
    from chebmpi.io.bruker.reader import why_not_a_scan
    from chebmpi.workflows.batch import images_under_old_names
    from chebmpi.workflows.runner import connect
    from chebmpi.workflows.study.members import scans_in, why_no_object, with_members

    reasons = {path: why_no_object(path) for path in scans_in(source, [settings])} if is_folder else {source: None}
    for path, reason in reasons.items():
        if reason:
            say(f"Left out {path}: {reason}.", error=True)
    members = with_members((), {path: settings for path, reason in reasons.items() if not reason}, source)
    if not members:
        raise ChebMPIError(f"{source}: {why_not_a_scan(source)} It holds no MDF scans or Bruker folders of an object.")
    outputs = {member: output / f"{member.name}.mdf" if is_folder else output for member in members}
    with connect(scheduler) as client:
        yield from write(outputs, client=client)
    for image, scan in sorted(images_under_old_names(outputs, output).items()) if is_folder else ():
        say(f"{image} is an image of {scan} under an old name. Delete it, or it will be measured twice.", error=True)


def _reported(results: Iterable["FileResult"], folder: Path | None, as_json: bool) -> Iterator[Document]:
    from chebmpi.cli.documents import file_document, image_document
    from chebmpi.io.summary import describe_image
    from chebmpi.workflows.export import contrast_files

    for path, output, result, was_done, changes in results:
        name = str(path.relative_to(folder)) if folder else ""
        if isinstance(result, ChebMPIError):
            say(f"Error: {result}" if name in str(result) else f"Error: {path}: {result}", error=True)
            yield file_document(path, error=str(result), output=None, image=None)
            continue
        warnings = tuple(dict.fromkeys(notice for part in result.contrasts for notice in part.warnings))
        warn(warnings, source=name)
        if not as_json:
            show_rows([] if folder else [row for part in result.contrasts for row in describe_image(part).items()])
            written = ", ".join(map(str, contrast_files(result.contrasts, output)))
            again = f" again, since {'; '.join(changes)}." if changes else ""
            say(f"Skipped {output}, which is done with these settings." if was_done else f"Wrote {written}{again}")
        history = {key: value for key, value in {"skipped": was_done, "changed": changes}.items() if value}
        first, *others = map(image_document, result.contrasts)
        yield file_document(path, warnings, output=output, image=first, other_contrasts=others) | history


@command
@with_settings(Settings)
def reconstruct(
    context: typer.Context,
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="An MDF file, a Bruker folder, or a folder of these.")],
    output: Annotated[
        Path, output_option("The image: .mdf, or any format of export. For a folder of scans, a folder.")
    ],
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Compute on this dask scheduler.")] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    follow: Annotated[
        bool, typer.Option("--follow", help="Follow a scan that is still being written, or the new scans in a folder.")
    ] = False,
    idle_s: Annotated[
        float | None,
        typer.Option(
            min=0.1,
            metavar="SECONDS",
            help="With --follow: end after so long without a new frame or scan. Default: 10, 60 before the first "
            "frame, and 900 between scans.",
            rich_help_panel="Frame settings",
        ),
    ] = None,
    *,
    settings: Settings,
    settings_file: Path | None,
) -> Document:
    """Turn a scan into an image."""
    from chebmpi.io.bruker.reader import is_bruker_folder
    from chebmpi.io.toml.settings import anchored
    from chebmpi.workflows.batch import reconstruct_files

    if scheduler if follow else idle_s:
        raise ChebMPIError("--follow computes on this machine." if follow else "--idle-s goes with --follow.")
    settings, insists = anchored(settings, Path.cwd()), bool(context.params["method"])
    write = partial(reconstruct_files, inputs=settings.input_paths(settings_file), overwrite=overwrite, insists=insists)
    if follow:
        from chebmpi.cli.live import followed
        from chebmpi.pipeline.choice import for_measuring
        from chebmpi.workflows.live.folder import is_study_folder

        is_folder = is_study_folder(scan)
        results = followed(scan, output, for_measuring(settings, insists), idle_s, partial(write, in_folder=is_folder))
    else:
        is_folder = scan.is_dir() and not is_bruker_folder(scan)
        results = _finished(scan, output, is_folder, settings, scheduler, partial(write, in_folder=is_folder))
    # A followed scan that grew after its end is listed once.
    documents = list({item["path"]: item for item in _reported(results, scan if is_folder else None, as_json)}.values())
    if not is_folder:
        return documents[0]
    failures = sum(document["error"] is not None for document in documents)
    error = f"{failures} of {len(documents)} scans failed." if failures else None
    if error:
        say(error, error=True)
    return {"path": scan, "output": output, "files": documents, "error": error}
