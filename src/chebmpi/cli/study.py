"""``measure`` and ``export`` for a study or a folder."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chebmpi.cli.console import Document, say, tell_unused, warn
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import collected
from chebmpi.settings.base import flag_name

if TYPE_CHECKING:
    from chebmpi.settings import Settings
    from chebmpi.workflows.study.study import Study


def names_study(path: Path) -> bool:
    """Whether ``path`` is meant as a study or a folder, and not as one image."""
    from chebmpi.workflows.study.file import is_study

    return path.is_dir() or path.suffix.lower() == ".toml" or is_study(path)


def measuring_settings(settings_file: Path | None) -> "Settings":
    """Those of the file, or the defaults, with a quantitative method unless the file names another."""
    from chebmpi.io.files import read_text
    from chebmpi.io.toml.settings import load_settings
    from chebmpi.io.toml.text import parse_toml
    from chebmpi.pipeline.choice import for_measuring
    from chebmpi.settings import Settings

    settings = load_settings(settings_file) if settings_file else Settings()
    is_chosen = settings_file and "method" in map(str.lower, parse_toml(read_text(settings_file)))
    return settings if is_chosen else for_measuring(settings)


def with_changes(study: "Study", path: Path, settings_file: Path | None, changes: dict[str, Any]) -> "Study":
    """With ``changes`` to the settings of every scan. Any settings are refused if ``path`` has only saved images."""
    from chebmpi.io.toml.settings import anchored
    from chebmpi.workflows.study.sharing import changing_all

    if (settings_file or changes) and not any(member.settings for member in study.members):
        given = "--settings" if settings_file else f"--{flag_name(next(iter(changes)))}"
        raise ChebMPIError(f"{path}: {given} applies to scans, and cannot change a saved image.")
    return changing_all(study, lambda settings: anchored(settings.replace(**changes), Path.cwd())) if changes else study


def opened_study(path: Path, settings_file: Path | None, changes: dict[str, Any]) -> "Study":
    """The study in a file or a folder, `with_changes`. The caller prints its warnings."""
    from chebmpi.io.bruker.reader import is_bruker_folder
    from chebmpi.workflows.study.opening import read_study

    if path.is_dir() and is_bruker_folder(path):
        raise ChebMPIError(f"{path}: this is one scan. Reconstruct it first, or name the folder that holds it.")
    study = read_study(path, measuring_settings(settings_file) if settings_file else None)
    if not study.names:
        raise ChebMPIError(" ".join([f"{path}: the study has no scans.", *study.warnings]))
    return with_changes(study, path, settings_file, changes)


def with_given_regions(study: "Study", labels: Path | None, alignment: Path | None, rules: dict[str, Any]) -> "Study":
    """With these as the only regions, if there are any."""
    from chebmpi.workflows.study.masks import masks_at
    from chebmpi.workflows.study.parts import RegionSet

    if not (labels or rules):
        return study
    sets, notices = masks_at(labels, study.folder, study.names, alignment) if labels else ((), ())
    kept = tuple(notice for notice in study.warnings if notice.code not in ("masks-paired", "mask-unpaired"))
    return replace(study, regions=(*sets, *[RegionSet.of_rules(rules)] * bool(rules)), warnings=kept + notices)


def with_given_animals(study: "Study", table: Path | None, **common: float | None) -> "Study":
    """`Study.with_animals`, with the remarks on the table among the study's warnings."""
    with collected() as notices:
        study = study.with_animals(table, **common)
    return replace(study, warnings=(*study.warnings, *notices))


def tell_failures(failed: Any, count: int) -> Document:
    """Print the refusals by name, and return the document that sets the exit status."""
    for name, why in failed.items():
        say(f"Error: {why}" if name in why else f"Error: {name}: {why}", error=True)
    if not failed:
        return {}
    say(error := f"{len(failed)} of {count} scans failed.", error=True)
    return {"error": error}


def export_study(study: "Study", output: Path, suffix: str | None, overwrite: bool, has_unit: bool) -> Document:
    """One figure, or a file for each scan in the folder ``output``."""
    from chebmpi.io.suffixes import FIGURES, HDF5, format_suffix

    if format_suffix(output) in FIGURES and not suffix:
        warn(study.write_figure(output, overwrite))
        say(f"Wrote {output}")
        return {}
    if format_suffix(output):
        raise ChebMPIError(f"{output}: a study is exported as one figure (.png, .pdf, .svg), or into a folder.")
    files = study.files(output, suffix or ".mdf")
    if has_unit and any(format_suffix(path) in HDF5 for path in files.values()):
        tell_unused(["unit"], "an MDF file keeps the image's own unit. Choose NIfTI or OME-TIFF with --format")
    written, failed = study.write_files(files, overwrite)
    for name, notices in written.items():
        warn(notices, name, can_change=bool(study.subjects[name].settings))
        say(f"Wrote {files[name]}")
    return tell_failures(failed, len(files))
