"""A study from its file, or from what a folder holds."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, issue, no_effect
from chebmpi.common.runtime import report
from chebmpi.data.image import ARBITRARY_UNIT, MOMENT_UNIT, Image
from chebmpi.io.exchange import nifti, ome_tiff
from chebmpi.io.files import PathLike, as_path
from chebmpi.io.opening import contents, open_images
from chebmpi.io.provenance import source_scans
from chebmpi.io.suffixes import HDF5, NIFTI, TIFF, format_suffix, without_suffix
from chebmpi.io.toml.settings import anchored
from chebmpi.pipeline.choice import for_measuring
from chebmpi.settings import Settings
from chebmpi.workflows.study.file import is_study, load_study, with_scopes_matched
from chebmpi.workflows.study.masks import paired_masks
from chebmpi.workflows.study.members import scans_in, why_no_object, with_members
from chebmpi.workflows.study.renaming import with_renamed_files
from chebmpi.workflows.study.sharing import OF_ONE_SCAN, changing_all, taking
from chebmpi.workflows.study.study import Study


def _is_saved_image(path: Path) -> bool:
    """NIfTI and TIFF files of other programs are anatomies or labels."""
    suffix = format_suffix(path)
    if suffix in HDF5:
        return contents(path) == {"image"}
    return (suffix in NIFTI and nifti.has_record(path)) or (suffix in TIFF and ome_tiff.has_record(path))


def _stem(path: Path) -> str:
    return without_suffix(str(path))


def saved_images(folder: Path) -> list[Path]:
    """In and below ``folder``. An image in several formats under one name counts once, as MDF if it can."""
    found: dict[str, Path] = {}
    for path in sorted(folder.rglob("*"), key=lambda path: (format_suffix(path) not in HDF5, path)):
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if not is_hidden and path.is_file() and _is_saved_image(path):
            found.setdefault(_stem(path), path)
    return sorted(found.values())


def _images_of_tracer(files: list[Path]) -> Iterator[tuple[Path, Image | None]]:
    """The oldest first; None for one that cannot be read. Maps and labels are left out."""
    paths = sorted(files, key=lambda path: path.stat().st_mtime_ns)
    for step, path in enumerate(paths):
        report("Reading images", step, len(paths))
        try:
            image = open_images(path)[0]
        except ChebMPIError:
            yield path, None
        else:
            if image.unit in (MOMENT_UNIT, ARBITRARY_UNIT):
                yield path, replace(image, data=None, evidence=None)  # A folder's series need not fit into memory.


def _with_members(study: Study, added: dict[Path, Settings | None]) -> Study:
    return replace(study, members=with_members(study.members, added, study.folder))


def new_scans(study: Study) -> list[Path]:
    """The scans in the study's folder that it neither has, nor uses, nor has left out."""
    if study.folder is None or not study.folder.is_dir():
        return []
    known = {path.resolve() for path in (*(member.path for member in study.members), *study.left_out)}
    paths = scans_in(study.folder, [study.settings, *(member.settings for member in study.members)])
    return [path for path in paths if path.resolve() not in known and not why_no_object(path)]


def _new_images(study: Study) -> list[Path]:
    """Only for a study of saved images; in one of scans, images are its exports."""
    if study.folder is None or not study.members or any(member.settings for member in study.members):
        return []
    known = {_stem(path) for path in (*(member.path for member in study.members), *study.left_out)}
    return sorted(
        path for path, _ in _images_of_tracer([p for p in saved_images(study.folder) if _stem(p) not in known])
    )


def _newcomers(study: Study) -> dict[Path, Settings | None]:
    return {**dict.fromkeys(new_scans(study), study.settings), **dict.fromkeys(_new_images(study))}


def _of_folder(folder: Path, given: Settings | None, default: Settings) -> Study:
    """Its scans, each with the settings of its newest saved image, and the saved images whose scans are not there."""
    study = Study(settings=anchored(given or default, Path.cwd()), folder=folder)
    scans = new_scans(study)
    found: dict[Path, Settings | None] = dict.fromkeys(scans, study.settings)
    restored, was_default = {}, False
    images = dict(_images_of_tracer(saved_images(folder)))
    sources = source_scans({path: image for path, image in images.items() if image}, scans)
    for path, image in images.items():
        if not (image and (scan := sources.get(path))):
            found[path] = None
        elif image.settings and not given:
            restored[scan] = for_measuring(image.settings)
            was_default |= restored[scan] != image.settings
    if not found:
        raise ChebMPIError(f"{folder}: this folder holds no scans and no saved images.")
    if restored:
        message = f"{len(restored)} of {len(scans)} scans have taken the settings of their saved images."
        message += " Those by the default method, which gives no amounts, get chebfit." * was_default
        study = replace(study, warnings=(Notice("settings-restored", "note", message),))
        if len(restored) == len(scans):
            study = replace(study, settings=taking(restored[scans[0]], study.settings, OF_ONE_SCAN))
    study = _with_members(study, found | restored)
    masks, notices = paired_masks(folder, folder, study.names, only_own=True)
    return replace(study, regions=masks, warnings=study.warnings + notices)


def _missing(study: Study) -> Notices:
    return tuple(
        Notice("file-missing", "warning", f"The study's file {path.name} is missing: {path}")
        for path in study.inputs
        if not path.exists()
    )


def _study_files(paths: Iterable[Path]) -> list[Path]:
    """Notepad adds .txt to a name unasked."""
    typed = (path for path in paths if path.name[0] != "." and path.name.lower().endswith((".toml", ".toml.txt")))
    return sorted(filter(is_study, typed))


def study_file(path: Path) -> Path | None:
    """``path`` if it is a study's file, or the one such file in the folder ``path``."""
    if not path.is_dir():
        return path if is_study(path) else None
    if len(files := _study_files(path.iterdir())) > 1:
        raise ChebMPIError(f"{path}: both {files[0].name} and {files[1].name} are studies; name one of them.")
    return files[0] if files else None


def read_study(path: PathLike, settings: Settings | None = None, default: Settings | None = None) -> Study:
    """Read a study's file, or make a study of a folder, with the method of ``settings`` as it is.

    ``default`` is for the scans of a new study that get no ``settings`` and have no saved image.
    """
    path = as_path(path).absolute()
    file = study_file(path) if path.is_dir() else path
    if file is None:
        study = _of_folder(path, settings, default or for_measuring(Settings()))
        below = [item.relative_to(path).as_posix() for item in _study_files(path.rglob("*"))]
        unread = no_effect(below, "a study is read only from the folder that is opened, or by its own name")
        return replace(study, warnings=study.warnings + unread)
    study = load_study(file)
    if settings:
        raise ChebMPIError(f"{file}: a study has its own settings, so no others can be given.")
    stored, newcomers = study, _newcomers(study)
    study = with_renamed_files(stored, newcomers)
    notices = study.warnings + _missing(study)
    grown = _with_members(study, newcomers if study is stored else _newcomers(study))
    if names := ", ".join(member.name for member in grown.members[len(study.members) :]):
        notices += (
            Notice("scans-added", "note", f"These are new in the study's folder, and have joined it: {names}."),
        )
    return with_scopes_matched(replace(grown, warnings=notices))


def open_study(path: PathLike, settings: Settings | None = None, *, method: str | None = None) -> Study:
    """Open a saved study, or make a new one of all scans in a folder. Nothing is reconstructed yet.

    In a new study, label files that are named after a scan become its regions. A file that a saved study lacks is
    reported as a `ChebMPIWarning`.

    Args:
        path: A study file, a folder that holds one, or any other folder of scans and saved images.
        settings: For the scans of a new study. Without them, a scan gets those of its saved image, or else the
            defaults. The default method gives no amounts, so chebfit replaces it unless ``Settings(method=...)`` names
            it.
        method: The method for all scans, whatever their settings say.

    Returns:
        The study.

    Raises:
        ChebMPIError: If the study file is missing or damaged, or the folder holds no scans or several studies.

    Examples:
        >>> from pathlib import Path
        >>> import chebmpi
        >>> Path("scans/mouse1").mkdir(parents=True)
        >>> for day in ("day0", "day7"):
        ...     chebmpi.save_scan(chebmpi.simulate("dot"), f"scans/mouse1/{day}.mdf")
        >>> study = chebmpi.open_study("scans")
        >>> study.names
        ('mouse1/day0', 'mouse1/day7')
        >>> study.animals["mouse1/day7"]["animal"]
        'mouse1'
    """
    # Settings that were loaded, fitted or copied have every field set, so those say nothing of a choice.
    named = settings.model_fields_set if settings else set()
    is_chosen = "method" in named and len(named) < len(Settings.model_fields)
    study = read_study(path, for_measuring(settings) if settings and not is_chosen else settings)
    study = changing_all(study, lambda own: own.replace(method=method)) if method else study
    issue(study.warnings)
    return study
