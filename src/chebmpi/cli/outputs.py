"""The files that ``measure`` and ``export`` write."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import chebmpi
from chebmpi.cli.console import say, warned


def save_images(images: list["chebmpi.Image"], path: Path, **options: Any) -> None:
    """Write the contrasts ``images``, and name each file."""
    from chebmpi.workflows.export import contrast_files

    with warned():
        chebmpi.save_image(replace(images[0], others=tuple(images[1:])), path, **options)
    for written in contrast_files(images, path):
        say(f"Wrote {written}")


def check_outputs(
    tables: list[Path | None], curves: Path | None, maps: list[Path | None], overwrite: bool, inputs: list[Path]
) -> None:
    """Refuse now any of these files that could not be written after the work."""
    from chebmpi.figures.panels import check_figure_output
    from chebmpi.io.exchange.tables import check_table_suffix
    from chebmpi.io.files import check_output
    from chebmpi.workflows.export import check_image_suffix

    named = [path.resolve() for path in (*tables, curves, *maps) if path]
    if len(set(named)) < len(named):
        raise chebmpi.ChebMPIError("Two outputs have the same name, so one would replace the other.")
    for paths, check in ((tables, check_table_suffix), (maps, check_image_suffix)):
        for path in filter(None, paths):
            check(check_output(path, overwrite, inputs))
    if curves:
        check_figure_output(curves, overwrite, inputs)
