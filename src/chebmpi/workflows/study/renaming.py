"""Finding the files of a study again by their content, when they have been renamed or moved."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from chebmpi.common.notices import Notice
from chebmpi.io.provenance import source_record
from chebmpi.workflows.study.members import member_name
from chebmpi.workflows.study.parts import Member, scopes_of
from chebmpi.workflows.study.study import Study


def _new_paths(study: Study, new_files: Iterable[Path]) -> dict[Member, Path]:
    """For each member whose file no longer holds its content, the file that does. Files may also have been swapped."""
    lost = [item for item in study.members if item.digest and source_record(item.path).digest != item.digest]
    holders: dict[str, list[Path]] = {}
    for path in dict.fromkeys([*new_files, *(member.path for member in lost)] if lost else ()):
        holders.setdefault(source_record(path).digest, []).append(path)
    return {member: holders[member.digest].pop(0) for member in lost if holders.get(member.digest)}


def _new_scope(scope: str, names: Mapping[str, str]) -> str:
    """The scope that holds the same scans under their new ``names``, or else ``scope`` as it is."""

    def held(scope: str, in_new_names: bool) -> set[str]:
        return {old for old, new in names.items() if scope in scopes_of(new if in_new_names else old)}

    if not (scope and (before := held(scope, False))):
        return scope
    candidates = scopes_of(names[min(before)])[1:]  # The first, "", would also hold all scans to come.
    # Of several that would do, the one at the same depth is meant.
    candidates.sort(key=lambda candidate: abs(len(scopes_of(candidate)) - len(scopes_of(scope))))
    return next((candidate for candidate in candidates if held(candidate, True) == before), scope)


def with_renamed_files(study: Study, new_files: Iterable[Path]) -> Study:
    """``study`` with each renamed scan under its new name, with its settings, move, regions and animal's entries."""
    if not (paths := _new_paths(study, new_files)):
        return study
    names = {member.name: member.name for member in study.members if member not in paths}
    for member, path in paths.items():
        names[member.name] = member_name(path, study.folder, names.values())
    used = [*(item.scope for item in study.regions), *(item.scope for item in study.anatomies)]
    scopes = {scope: _new_scope(scope, names) for scope in used}
    renamed = ", ".join(f"{member.name} is now {names[member.name]}" for member in paths)
    notices = [Notice("scans-renamed", "note", f"These scans were found by their content: {renamed}.")]
    for old, new in names.items():
        if any((before in scopes_of(old)) != (after in scopes_of(new)) for before, after in scopes.items()):
            message = f"{new} has other regions or another anatomy than it had as {old}, since its folder has changed."
            notices.append(
                Notice("scan-regions-changed", "warning", f"{message} Check them before you use its amounts.")
            )
    return replace(
        study,
        members=tuple(replace(item, name=names[item.name], path=paths.get(item, item.path)) for item in study.members),
        regions=tuple(replace(item, scope=scopes[item.scope]) for item in study.regions),
        anatomies=tuple(replace(item, scope=scopes[item.scope]) for item in study.anatomies),
        entries={names.get(name, name): own for name, own in study.entries.items()},
        warnings=(*study.warnings, *notices),
    )
