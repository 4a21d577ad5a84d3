"""The main command: scans to images."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chebmpi.cli.console import Document, command, say, show_rows, warn
from chebmpi.cli.options import AsJson, Overwrite, output_option, with_settings
from chebmpi.common.errors import ChebMPIError
from chebmpi.settings import Settings

if TYPE_CHECKING:
    from chebmpi.workflows.batch import Outcome


def _finished(
    source: Path, output: Path, is_folder: bool, settings: Settings, overwrite: bool, scheduler: str | None,
    inputs: tuple[Path, ...], insists: bool,
) -> Iterator["Outcome"]:  # fmt: skip
    from chebmpi.workflows.batch import Outcome, connect, finished_image, folder_jobs, reconstruct_files

    jobs = folder_jobs(source, output, settings) if is_folder else {source: output}
    pending = dict(jobs)
    for path, target in jobs.items() if is_folder and not overwrite else ():
        if done := finished_image(path, target, settings, insists):
            yield Outcome(path, pending.pop(path), done, was_done=True)
    with connect(scheduler) as client:
        for path, result in reconstruct_files(pending, settings, overwrite, client, (*jobs, *inputs), insists):
            yield Outcome(path, jobs[path], result)


def _reported(outcomes: Iterable["Outcome"], folder: Path | None, as_json: bool) -> Iterator[Document]:
    from chebmpi.cli.documents import file_document, image_document
    from chebmpi.io.summary import describe_image
    from chebmpi.workflows.export import contrast_files

    for path, output, result, was_done in outcomes:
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
            say(f"Skipped {output}, which is done with these settings." if was_done else f"Wrote {written}")
        skipped = {"skipped": True} if was_done else {}
        first, *others = map(image_document, result.contrasts)
        yield file_document(path, warnings, output=output, image=first, other_contrasts=others) | skipped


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

    inputs = tuple(filter(None, [settings_file]))
    if scheduler if follow else idle_s:
        raise ChebMPIError("--follow computes on this machine." if follow else "--idle-s goes with --follow.")
    insists = bool(context.params["method"])
    if follow:
        from chebmpi.cli.live import followed
        from chebmpi.workflows.live.folder import is_study_folder

        is_folder = is_study_folder(scan)
        outcomes = followed(scan, output, settings, overwrite, idle_s, inputs, insists)
    else:
        is_folder = scan.is_dir() and not is_bruker_folder(scan)
        outcomes = _finished(scan, output, is_folder, settings, overwrite, scheduler, inputs, insists)
    documents = list(_reported(outcomes, scan if is_folder else None, as_json))
    if not is_folder:
        return documents[0]
    failures = sum(document["error"] is not None for document in documents)
    error = f"{failures} of {len(documents)} scans failed." if failures else None
    if error:
        say(error, error=True)
    return {"path": scan, "output": output, "files": sorted(documents, key=lambda item: item["path"]), "error": error}
