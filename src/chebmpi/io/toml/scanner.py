"""Scanner profiles as TOML."""

from collections.abc import Iterable
from typing import Any

from chebmpi.common.errors import ChebMPIError
from chebmpi.io.files import PathLike, atomic_output, read_text
from chebmpi.io.suffixes import require_suffix
from chebmpi.io.toml.text import check_version, parse_toml, toml_text, with_plain_keys
from chebmpi.settings import ScannerProfile, Settings

#: Version 1 has no [origin], and so no warnings.
FORMAT_VERSION = 2


def profile_table(profile: ScannerProfile) -> dict[str, Any]:
    """As a file holds it, and as settings do under the heading [scanner]."""
    return {"format_version": FORMAT_VERSION} | profile.model_dump(mode="json", exclude_none=True)


def profile_from_table(table: dict[str, Any]) -> ScannerProfile:
    """The inverse of `profile_table`. What is absent is as the scans state it."""
    values = with_plain_keys(table)
    if foreign := sorted(values.keys() & Settings.model_fields.keys() - ScannerProfile.model_fields.keys()):
        raise ChebMPIError(
            f"This is not a scanner profile, since it has the setting {foreign[0]!r}. Give settings and tracer "
            "profiles with --settings."
        )
    check_version(values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, "The scanner profile")
    return ScannerProfile(**values)


def load_scanner(path: PathLike) -> ScannerProfile:
    """The profile in a TOML file."""
    text = read_text(path)
    try:
        if not (table := parse_toml(text)):
            raise ChebMPIError("The scanner profile is empty.")
        return profile_from_table(table)
    except ChebMPIError as error:
        raise ChebMPIError(f"{path}: {error}") from None


def save_scanner(
    profile: ScannerProfile, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> None:
    """Write the file that the setting ``scanner`` takes, atomically, and never over one of ``inputs``."""
    require_suffix(path, (".toml", ".txt"), "a scanner profile")
    with atomic_output(path, overwrite, inputs) as temporary:
        temporary.write_text(toml_text(profile_table(profile)), encoding="utf-8", errors="replace")
