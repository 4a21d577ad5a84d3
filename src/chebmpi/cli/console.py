"""What commands print. Text is never read as markup, since much of it comes from files."""

import functools
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.common.runtime import Progress, monitor


def say(text: object, error: bool = False) -> None:
    """Print one line."""
    print(printable(text), file=sys.stderr if error else sys.stdout)


def warn(notes: Iterable[str]) -> None:
    """Print each distinct note on standard error."""
    for note in dict.fromkeys(notes):
        say(f"Warning: {note}", error=True)


def show_rows(rows: Iterable[Iterable[str]]) -> None:
    """Print cells in aligned columns."""
    cells = [list(row) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(map(str.ljust, row, widths)).rstrip())


@contextmanager
def _progress_bar() -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich import console, progress

    with progress.Progress(console=console.Console(stderr=True, markup=False), transient=True) as bar:
        task = bar.add_task("Starting", total=None)

        def update(step: Progress) -> None:
            bar.update(task, description=step.stage, completed=step.done, total=step.total or None)

        with monitor(update):
            yield


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Show progress on a terminal, and turn a refusal into one line on standard error and exit status 1."""

    @functools.wraps(function)
    def run(**arguments: Any) -> None:
        try:
            with _progress_bar():
                function(**arguments)
        except (ChebMPIError, OSError, MemoryError) as error:
            say(f"Error: {str(error) or 'the machine ran out of memory.'}", error=True)
            raise typer.Exit(1) from None

    return run
