"""Which scans of a folder are imaged, in which order and under which names."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.io.opening import find_scans, open_scan, sources_behind
from chebmpi.io.provenance import source_record
from chebmpi.io.suffixes import without_suffix
from chebmpi.settings import Settings
from chebmpi.workflows.study.animals import natural_key
from chebmpi.workflows.study.parts import Member, free_name


def member_name(path: Path, folder: Path | None, taken: Iterable[str]) -> str:
    """Its path below ``folder``, or else its name, without the suffix; numbered if any letter case of it is taken."""
    below = path.relative_to(folder) if folder and folder in path.parents else Path(path.name)
    return free_name(without_suffix(below.as_posix()) or below.as_posix(), taken)


def with_members(
    members: Iterable[Member], added: Mapping[Path, Settings | None], folder: Path | None
) -> tuple[Member, ...]:
    """``members``, and after them the ``added`` files in natural order, in which day7 comes before day14."""
    by_name = {member.name: member for member in members}
    for path in sorted(added, key=lambda path: natural_key(path.as_posix())):
        name = member_name(path, folder, by_name)
        by_name[name] = Member(name, path, added[path], digest=source_record(path).digest)
    return tuple(by_name.values())


def helper_test(all_settings: Iterable[Settings | None]) -> Callable[[Path], bool]:
    """A test of whether these settings lead to a path, as to a background measurement, or to a folder above it."""
    named = {path for settings in all_settings if settings for path in settings.input_paths()}
    helpers = {path.resolve() for path in (*named, *sources_behind(named))}
    return lambda path: bool(helpers) and not helpers.isdisjoint([path := path.resolve(), *path.parents])


def why_no_object(path: Path) -> str | None:
    """Why the scan at ``path`` shows no object. A damaged file may show one, and is refused when its turn comes."""
    with suppress(ChebMPIError, OSError):
        scan = open_scan(path)
        if scan.calibration:
            return "it is a system matrix"
        return None if len(scan.frames()) else "it holds no frames with tracer"
    return None


def scans_in(folder: Path, all_settings: Iterable[Settings | None]) -> list[Path]:
    """The scans in and below ``folder``, apart from those that these settings lead to."""
    is_helper = helper_test(all_settings)
    return [path for path in find_scans(folder) if not is_helper(path)]
