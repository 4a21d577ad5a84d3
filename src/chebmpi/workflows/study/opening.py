"""A study from its file, or from what a folder holds."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, issue
from chebmpi.common.runtime import report
from chebmpi.data.image import ARBITRARY_UNIT, MOMENT_UNIT, Image
from chebmpi.io.exchange import nifti, ome_tiff
from chebmpi.io.files import PathLike, as_path
from chebmpi.io.opening import contents, find_scans, open_images, open_scan
from chebmpi.io.suffixes import HDF5, NIFTI, TIFF, format_suffix
from chebmpi.io.toml.settings import anchored
from chebmpi.pipeline.choice import for_measuring
from chebmpi.settings import Settings
from chebmpi.workflows.batch import is_source_of
from chebmpi.workflows.study.animals import natural_key
from chebmpi.workflows.study.file import is_study, load_study, with_scopes_matched
from chebmpi.workflows.study.masks import paired_masks
from chebmpi.workflows.study.parts import Member, free_name
from chebmpi.workflows.study.sharing import OF_ONE_SCAN, taking
from chebmpi.workflows.study.study import Study, helper_test


def member_name(path: Path, folder: Path | None, taken: Iterable[str]) -> str:
    """Its path below ``folder``, or else its name, without the suffix; numbered if any letter case of it is taken."""
    below = path.relative_to(folder) if folder and folder in path.parents else Path(path.name)
    return free_name(below.as_posix()[: -len(format_suffix(path)) or None] or below.as_posix(), taken)


def _has_subject(path: Path) -> bool:
    """Calibrations and empty scans have none. A damaged file may, and is refused by name when its turn comes."""
    with suppress(ChebMPIError, OSError):
        scan = open_scan(path)
        return not scan.calibration and len(scan.frames()) > 0
    return True


def _is_saved_image(path: Path) -> bool:
    """NIfTI and TIFF files of other programs are anatomies or labels."""
    suffix = format_suffix(path)
    if suffix in HDF5:
        return contents(path) == {"image"}
    return (suffix in NIFTI and nifti.has_record(path)) or (suffix in TIFF and ome_tiff.has_record(path))


def _stem(path: Path) -> str:
    return str(path)[: -len(format_suffix(path)) or None]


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
                yield path, image


def _source(image: Image, path: Path, scans: list[Path]) -> Path | None:
    """The one of ``scans`` that ``image`` was made from; of equal ones, that whose folders are most like ``path``'s."""
    sources = []
    for scan in scans:
        with suppress(ChebMPIError):
            sources += [scan] if scan.name == image.scan_name and is_source_of(open_scan(scan), image) else []
    return max(sources, key=lambda scan: len({*scan.parent.parts} & {*path.parent.parts}), default=None)


def _with_members(study: Study, added: dict[Path, Settings | None]) -> Study:
    members = list(study.members)
    for path, settings in sorted(added.items(), key=lambda item: natural_key(item[0].as_posix())):
        members.append(Member(member_name(path, study.folder, (item.name for item in members)), path, settings))
    return replace(study, members=tuple(members))


def new_scans(study: Study) -> list[Path]:
    """Those in the study's folder that it neither has, nor uses, nor has left out."""
    if study.folder is None or not study.folder.is_dir():
        return []
    known = {path.resolve() for path in (*(member.path for member in study.members), *study.left_out)}
    is_helper = helper_test([study.settings, *(member.settings for member in study.members)])
    paths = (path for path in find_scans(study.folder) if path.resolve() not in known and not is_helper(path))
    return list(filter(_has_subject, paths))


def _new_images(study: Study) -> list[Path]:
    """Only for a study of saved images; in one of scans, images are its exports."""
    if study.folder is None or not study.members or any(member.settings for member in study.members):
        return []
    known = {_stem(path) for path in (*(member.path for member in study.members), *study.left_out)}
    return sorted(
        path for path, _ in _images_of_tracer([p for p in saved_images(study.folder) if _stem(p) not in known])
    )


def _of_folder(folder: Path, given: Settings | None, default: Settings) -> Study:
    """Its scans, each with the settings of its newest saved image, and the saved images whose scans are not there."""
    study = Study(settings=anchored(given or default, Path.cwd()), folder=folder)
    scans = new_scans(study)
    found: dict[Path, Settings | None] = dict.fromkeys(scans, study.settings)
    restored, was_default = {}, False
    for path, image in _images_of_tracer(saved_images(folder)):
        if not (image and (scan := _source(image, path, scans))):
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


def study_file(path: Path) -> Path | None:
    """``path`` if it is a study's file, or the one such file in the folder ``path``."""
    if not path.is_dir():
        return path if is_study(path) else None
    files = [item for item in sorted(path.iterdir()) if item.name[0] != "." and format_suffix(item) == ".toml"]
    if len(files := list(filter(is_study, files))) > 1:
        raise ChebMPIError(f"{path}: both {files[0].name} and {files[1].name} are studies; name one of them.")
    return files[0] if files else None


def read_study(path: PathLike, settings: Settings | None = None, default: Settings | None = None) -> Study:
    """`open_study`, for front ends, which show the warnings themselves and may have a ``default`` for a new study."""
    path = as_path(path).absolute()
    file = study_file(path) if path.is_dir() else path
    if file is None:
        return _of_folder(path, settings, default or for_measuring(Settings()))
    study = load_study(file)
    if settings:
        raise ChebMPIError(f"{file}: a study has its own settings, so no others can be given.")
    notices = _missing(study)
    added: dict[Path, Settings | None] = dict.fromkeys(new_scans(study), study.settings)
    grown = _with_members(study, added | dict.fromkeys(_new_images(study)))
    if names := ", ".join(member.name for member in grown.members[len(study.members) :]):
        notices += (
            Notice("scans-added", "note", f"These are new in the study's folder, and have joined it: {names}."),
        )
    return with_scopes_matched(replace(grown, warnings=notices))


def with_method(study: Study, method: str | None) -> Study:
    """With ``method``, if there is one, for all scans."""
    if not method:
        return study
    members = (replace(item, settings=item.settings and item.settings.replace(method=method)) for item in study.members)
    return replace(study, members=tuple(members), settings=study.settings.replace(method=method))


def open_study(path: PathLike, settings: Settings | None = None, *, method: str | None = None) -> Study:
    """The study in a file, or in a folder that holds one such file. A file that is missing is warned of.

    Any other folder gives a new study of its scans and saved images, with the labels that are named after a scan as
    regions. Its scans get ``settings``; without them, those of their saved images, or else the defaults. The default
    method gives no amounts, so chebfit takes its place, unless it is named in ``Settings(method=...)``.
    ``method`` is for all scans, whatever their settings say.
    """
    # Settings that were loaded, fitted or copied have every field set, so those say nothing of a choice.
    named = settings.model_fields_set if settings else set()
    is_chosen = "method" in named and len(named) < len(Settings.model_fields)
    study = with_method(read_study(path, for_measuring(settings) if settings and not is_chosen else settings), method)
    issue(study.warnings)
    return study
