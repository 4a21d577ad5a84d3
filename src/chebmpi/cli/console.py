"""What commands print. Text is never read as markup, since much of it comes from files."""

import functools
import json
import math
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import typer

from chebmpi.cli.spelling import spelled
from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.common.notices import Notice, collected, no_effect, worst_first
from chebmpi.common.runtime import Progress, monitor
from chebmpi.common.shell import command_line
from chebmpi.common.threads import one_blas_thread
from chebmpi.settings import as_text
from chebmpi.settings.base import flag_name

#: What ``--json`` prints, or a part of it.
Document = dict[str, Any]
#: Scripts look for the start "Warning:", so the worst severity has it too.
_STARTS = {"note": "Note:", "warning": "Warning:", "do not trust": "Warning: DO NOT TRUST:"}
#: The settings for which the running command has a flag.
_settable: ContextVar[Container[str] | None] = ContextVar("settable", default=None)


def say(text: object, error: bool = False) -> None:
    """Print one line."""
    print(printable(text), file=sys.stderr if error else sys.stdout)


def as_flags(settings: Mapping[str, Any]) -> str:
    """The flags that give these values, ready for a shell."""
    words = []
    for name, value in settings.items():
        if isinstance(value, bool):
            words.append(f"--{'' if value else 'no-'}{flag_name(name)}")
        else:
            parts = value if isinstance(value, tuple | list) else [value]
            words += [f"--{flag_name(name)}", ",".join(map(as_text, parts))]
    return command_line(words)


def warn(notes: Iterable[str], source: str = "", can_change: bool = True) -> None:
    """Print each distinct note on standard error, worst first, with its remedy, its code and any ``source``.

    "Remedy:" gives flags to add to the running command. If it lacks one of them, or ``can_change`` no settings, as
    for a saved image, the remedy names ``reconstruct``, which has them all.
    """
    settable = _settable.get()
    for notice in worst_first(map(Notice.of, notes)):
        applies_here = can_change and (settable is None or all(name in settable for name in notice.remedy))
        remedy = notice.remedy and f"Remedy{'' if applies_here else ', for reconstruct'}: {as_flags(notice.remedy)}"
        parts = (_STARTS[notice.severity], source and f"{source}:", notice.message, f"[{notice.code}]", remedy)
        say(" ".join(part for part in parts if part), error=True)


def tell_unused(names: Iterable[str], reason: str) -> None:
    """Say that the flags of these parameters have no effect, if there are any."""
    warn(no_effect((f"--{flag_name(name)}" for name in names), reason))


@contextmanager
def warned() -> Iterator[None]:
    """`warn` of what the block issues, once it has ended."""
    with collected() as notices:
        yield
    warn(notices)


def show_rows(rows: Iterable[Iterable[str]]) -> None:
    """Print cells in aligned columns."""
    cells = [[spelled(printable(cell), sys.stdout) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(map(str.ljust, row, widths)).rstrip())


def _plain(value: Any) -> Any:
    """``value`` in the types of JSON, which has no arrays of NumPy, no paths and no NaN."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float):
        # Twelve digits drop the rounding error of a change of unit.
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


@contextmanager
def _progress_bar() -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich import console, progress

    terminal = console.Console(stderr=True, markup=False)
    # Rich prints standard output above its bar, which would take it out of a pipe or a file.
    with progress.Progress(console=terminal, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task("Starting", total=None)

        def update(step: Progress) -> None:
            bar.update(task, description=step.stage, completed=step.done, total=step.total or None)

        with monitor(update):
            yield


def command(function: Callable[..., Document | None]) -> Callable[..., None]:
    """Show progress on a terminal, and turn a refusal into one line on standard error and exit status 1.

    A command with the parameter ``as_json`` returns the document to print then. An "error" in it also gives status 1.
    """

    @functools.wraps(function)
    def run(**arguments: Any) -> None:
        token = _settable.set(arguments)
        try:
            with _progress_bar(), one_blas_thread():
                document = function(**arguments) or {}
        except (ChebMPIError, OSError, MemoryError) as error:
            document = {"warnings": [], "error": str(error) or "the computer ran out of memory."}
            say(f"Error: {document['error']}", error=True)
        finally:
            _settable.reset(token)
        if arguments.get("as_json"):
            print(json.dumps(_plain(document), indent=2))  # All in ASCII, and so right in any encoding.
        if document.get("error"):
            raise typer.Exit(1)

    return run
