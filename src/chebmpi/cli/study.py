"""``measure`` and ``export`` for a study or a folder."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chebmpi.cli.console import Document, say, warn
from chebmpi.common.errors import ChebMPIError

if TYPE_CHECKING:
    from chebmpi.workflows.study.study import Study
    from chebmpi.workflows.study.table import StudyTable


def names_study(path: Path) -> bool:
    """Whether ``path`` is meant as a study or a folder, and not as one image."""
    from chebmpi.workflows.study.file import is_study

    return path.is_dir() or path.suffix.lower() == ".toml" or is_study(path)


def opened_study(path: Path, settings_file: Path | None) -> "Study":
    """With its warnings told."""
    from chebmpi.io.bruker.reader import is_bruker_folder
    from chebmpi.io.files import read_text
    from chebmpi.io.toml.settings import load_settings
    from chebmpi.io.toml.text import parse_toml
    from chebmpi.workflows.study.opening import NEW_STUDY_METHOD, read_study

    if path.is_dir() and is_bruker_folder(path):
        raise ChebMPIError(f"{path}: this is one scan. Reconstruct it first, or name the folder that holds it.")
    settings = load_settings(settings_file) if settings_file else None
    # A tracer profile names no method, and the default one would give no amounts.
    if settings and settings_file and "method" not in map(str.lower, parse_toml(read_text(settings_file))):
        settings = settings.replace(method=NEW_STUDY_METHOD)
    study = read_study(path, settings)
    if settings_file and not any(member.settings for member in study.members):
        raise ChebMPIError(f"{path}: this folder holds only saved images, which settings cannot change.")
    warn(study.warnings)
    if not study.names:
        raise ChebMPIError(f"{path}: the study has no scans.")
    return study


def with_labels(study: "Study", path: Path, alignment: Path | None) -> "Study":
    """With these as the only regions."""
    from chebmpi.workflows.study.parts import RegionSet

    return replace(study, regions=(RegionSet.of_file(path, alignment),))


def tell_failures(failed: Any, count: int) -> Document:
    """Print the refusals by name, and return the document that sets the exit status."""
    for name, why in failed.items():
        say(f"Error: {why}" if name in why else f"Error: {name}: {why}", error=True)
    if not failed:
        return {}
    say(error := f"{len(failed)} of {count} scans failed.", error=True)
    return {"error": error}


def save_curves(table: "StudyTable", path: Path, overwrite: bool, inputs: list[Path]) -> None:
    """One plot of all scans."""
    from chebmpi.figures.curves import scans_figure
    from chebmpi.figures.panels import save_figure

    curves = {name: result.curves() for name, result in table.scans.items()}
    save_figure(scans_figure(curves, table.warnings), path, overwrite, inputs, dpi=300)


def export_study(study: "Study", output: Path, suffix: str | None, overwrite: bool) -> Document:
    """One figure, or a file for each scan in the folder ``output``."""
    from chebmpi.io.suffixes import FIGURES, format_suffix

    if format_suffix(output) in FIGURES and not suffix:
        warn(study.write_figure(output, overwrite))
        say(f"Wrote {output}")
        return {}
    if format_suffix(output):
        raise ChebMPIError(f"{output}: a study goes into one figure, or into a folder with a file for each scan.")
    files = study.files(output, suffix or ".mdf")
    written, failed = study.write_files(files, overwrite)
    for name, notices in written.items():
        warn(notices, source=name)
        say(f"Wrote {files[name]}")
    return tell_failures(failed, len(files))
