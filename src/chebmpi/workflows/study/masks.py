"""Which scans a file of labels or an anatomy is for, by its name and its folder."""

import itertools
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, has_code
from chebmpi.io.exchange import nifti
from chebmpi.io.labels import labels_in
from chebmpi.io.suffixes import NIFTI, format_suffix, without_suffix
from chebmpi.workflows.study.animals import from_name
from chebmpi.workflows.study.parts import RegionSet, listed, scopes_of

#: In the name of a file these say that it is a mask, and not of what.
_MASK_WORDS = re.compile("masks?|labels?|seg|segmentation|rois?|vois?|regions?")


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold())


def _runs(text: str) -> set[str]:
    """Its words, and those that follow each other joined, so that "day_14_liver" holds "day14" but not "day1"."""
    words = _words(text)
    return {"".join(words[start:end]) for start, end in itertools.combinations(range(len(words) + 1), 2)}


def _name_below(path: Path, folder: Path | None) -> str:
    """Without the suffix. A file outside ``folder`` is named from where their ways part."""
    path = path.absolute()
    base = next((item for item in (folder, *folder.parents) if item in path.parents), None) if folder else None
    return without_suffix(path.relative_to(base or path.parent).as_posix())


def scope_of_file(path: Path, folder: Path | None, names: Iterable[str]) -> tuple[str, Notices]:
    """The narrowest scope that ``path`` names, among the scans of these ``names`` in the study's ``folder``.

    Both mouse1/day14_liver.nii and masks/mouse1_day14.nii are for mouse1/day14, and mouse1/liver.nii is for mouse1.
    The warning is for a file that names a time point or an animal, but not the scans of just that one.
    """
    own, names = _name_below(path, folder), list(names)
    runs = _runs(own)
    scopes = {scope for name in names for scope in scopes_of(name)}
    named = [scope for scope in scopes if all("".join(_words(part)) in runs for part in scope.split("/") if part)]
    scope = max(sorted(named), key=lambda item: (item.count("/"), len(item)), default="")
    meant, reached = from_name(own), [from_name(name) for name in names if scope in scopes_of(name)]
    for what in ("time_point", "animal") if len(names) > 1 and scope not in names else ():
        values = {"".join(_words(getattr(visit, what))) for visit in reached}
        is_named = getattr(meant, what) and (what == "time_point" or re.search(r"\d", meant.animal))
        if is_named and any(values) and values != {"".join(_words(getattr(meant, what)))}:
            message = f"{path.name} seems to be for {getattr(meant, what)}, but its path names no such scan or folder."
            return scope, (Notice("mask-unpaired", "warning", message),)
    return scope, ()


def region_name_of_file(path: Path, scope: str) -> str:
    """What the file's name says besides its ``scope``: "liver" for day14_liver_mask.nii. It may be nothing."""
    stem, taken = without_suffix(path.name), {*_words(scope), *_runs(scope)}
    taken |= set(re.findall(r"[^\W\d_]+|\d+", scope.casefold()))
    words = re.findall(r"[^\W_]+", stem)
    return " ".join(word for word in words if word.casefold() not in taken and not _MASK_WORDS.fullmatch(word.lower()))


def paired_mask(path: Path, scope: str, alignment: Path | None = None) -> RegionSet:
    """The labels in a file, for ``scope``. A lone label of one scan is named after the file, to match other days'."""
    regions = replace(RegionSet.of_file(path, alignment), scope=scope)
    values, name = regions.labels.values if regions.labels else [], region_name_of_file(path, scope)
    return replace(regions, label_names={values[0]: name}) if scope and name and len(values) == 1 else regions


def _holds_labels(path: Path) -> bool:
    """An image of ours holds none, however small its values are; a mask that was made from one has a stale record."""
    with suppress(ChebMPIError):
        file = nifti.read_nifti(path)
        is_image = file.record and not has_code(file.image().warnings, "stale-record")
        return not is_image and file.holds_labels and bool(labels_in(file).values)
    return False


def paired_masks(
    masks: Path, folder: Path | None, names: Sequence[str], alignment: Path | None = None, only_own: bool = False
) -> tuple[tuple[RegionSet, ...], Notices]:
    """The NIfTI labels in and below the folder ``masks``, each for its `scope_of_file`, and what was paired with what.

    With ``only_own``, just those that name one scan are taken.
    """
    sets, pairs, others, notices = [], [], [], list[Notice]()
    for path in sorted(masks.rglob("*")):
        if format_suffix(path) not in NIFTI or any(part[0] == "." for part in path.relative_to(masks).parts):
            continue
        scope, unpaired = scope_of_file(path, folder, names)
        if only_own and scope not in names and not unpaired:
            continue
        if not _holds_labels(path):
            others.append(path.relative_to(masks).as_posix())
        elif unpaired:
            notices += [Notice(item.code, item.severity, f"{item} It was not used.") for item in unpaired]
        else:
            sets.append(paired_mask(path, scope, alignment))
            pairs.append(f"{path.relative_to(masks).as_posix()} for {scope or 'all scans'}")
    if others and not only_own:  # Beside the scans, such files are their anatomies and images.
        message = f"These files are empty, damaged or not label images, and were not used: {listed(others)}."
        notices.append(Notice("mask-unpaired", "warning", message))
    if pairs:
        notices.append(Notice("masks-paired", "note", f"These label images are used as regions: {'; '.join(pairs)}."))
    return tuple(sets), tuple(notices)


def masks_at(
    path: Path, folder: Path | None, names: Sequence[str], alignment: Path | None = None, scope: str = ""
) -> tuple[tuple[RegionSet, ...], Notices]:
    """The labels in a file or a folder that the user has named. A ``scope`` goes before what a file's path says."""
    if path.is_dir():
        sets, notices = paired_masks(path, folder, names, alignment)
        if scope or not sets:
            cause = "its labels are paired with scans by name" if scope else "it holds no NIfTI labels for these scans"
            raise ChebMPIError(" ".join([f"{path}: {cause}.", *(() if scope else notices)]))
        return sets, notices
    scope, notices = (scope, ()) if scope else scope_of_file(path, folder, names)
    message = f"By its path, {path.name} is for {scope} alone, so it is not applied to the other scans."
    paired = (Notice("masks-paired", "note", message),) * any(scope not in scopes_of(name) for name in names)
    return (paired_mask(path, scope, alignment),), notices + paired
