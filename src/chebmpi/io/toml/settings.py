"""Settings as TOML, for files of their own and for the record in a saved image."""

import re
from pathlib import Path
from typing import Any

from chebmpi.common.errors import ChebMPIError
from chebmpi.io.files import PathLike, as_path, atomic_output, read_text
from chebmpi.io.suffixes import require_suffix
from chebmpi.io.toml.scanner import load_scanner, profile_from_table, profile_table
from chebmpi.io.toml.text import PATH_ADVICE, check_version, parse_toml, toml_text, with_plain_keys
from chebmpi.settings import PATH_KEYS, ScannerProfile, Settings, public_key

FORMAT_VERSION = 5
#: By version: what a text of that version, or of an earlier one, means by leaving out a key. A setting belongs here
#: when its default would give an old text another result than it had.
IMPLIED_VALUES: dict[int, dict[str, Any]] = {
    1: {"patches": "separate", "estimate_tracer": False},
    # These texts list the band even where nobody chose it. It follows the scan only where its default was wrong.
    3: {"band_from_scan": True},
}


def settings_to_text(settings: Settings, names: set[str] | None = None) -> str:
    """Every setting, not only those that differ from the defaults; or those in ``names``."""
    values = settings.model_dump(mode="json", exclude_none=True, include=names)
    if "scanner" in values and isinstance(settings.scanner, ScannerProfile):
        values["scanner"] = profile_table(settings.scanner)
    return toml_text({"format_version": FORMAT_VERSION} | {public_key(key): value for key, value in values.items()})


def _check_paths(name: str, value: Any) -> None:
    """A Windows path in double quotes can be valid TOML, in which its folders begin with tabs and line ends."""
    for path in value if isinstance(value, list) else [value]:
        if isinstance(path, str) and not path.startswith("/") and re.search(r"[\x00-\x1f]", path):
            raise ChebMPIError(f"The path of the setting {name!r} holds a control character. {PATH_ADVICE}")


def _migrated(values: dict[str, Any], version: int) -> dict[str, Any]:
    """``values`` of a text of format ``version``, with what that version implies for the keys that they lack."""
    for until in sorted(IMPLIED_VALUES):
        if version <= until:
            values = IMPLIED_VALUES[until] | values
    return values


def settings_from_text(text: str) -> Settings:
    """The inverse of `settings_to_text`; absent keys have their defaults, or in an older text what it implies."""
    values = {}
    for name, value in with_plain_keys(parse_toml(text)).items():
        if name == "scanner" and isinstance(value, dict):
            value = profile_from_table(value)
        elif name in ("uncertainty", "amplitude_scale"):
            raise ChebMPIError("This is a scanner profile, which goes to the setting scanner (--scanner).")
        elif isinstance(value, dict) and name != "tracer_origin":
            raise ChebMPIError(f"Settings stand at the top level; remove the heading [{name}].")
        if name in PATH_KEYS:
            _check_paths(name, value)
        values[name] = value
    version = check_version(values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, "The settings text")
    return Settings(**_migrated(values, version))


def with_scanner_read(settings: Settings, folder: Path) -> Settings:
    """``settings`` with the scanner profile in place of its path, which may be relative to ``folder``."""
    if not isinstance(settings.scanner, Path):
        return settings
    return settings.replace(scanner=load_scanner(folder / as_path(settings.scanner)))


def anchored(settings: Settings, folder: Path) -> Settings:
    """``settings`` with relative paths taken from ``folder``, and `with_scanner_read`."""

    def absolute(path: Path | None) -> Path | None:
        return path and (folder / as_path(path)).absolute()

    return with_scanner_read(settings, folder).replace(
        background=absolute(settings.background),
        calibration=tuple(map(absolute, settings.calibrations)),
        transfer_function=tuple(map(absolute, settings.transfer_function)),
    )


def load_settings(path: PathLike) -> Settings:
    """Read settings from a TOML file, as written by `save_settings` or by hand.

    Args:
        path: The file. Relative paths in it start at its folder.

    Returns:
        The settings. Keys that the file lacks have their defaults.

    Raises:
        ChebMPIError: If the file is missing or is not TOML, has an unknown key or a bad value, or is of a later
            release's format.

    Examples:
        >>> from pathlib import Path
        >>> import chebmpi
        >>> _ = Path("mouse.toml").write_text('method = "chebfit"')
        >>> chebmpi.load_settings("mouse.toml").method
        'chebfit'
    """
    text = read_text(path)
    try:
        return anchored(settings_from_text(text), as_path(path).parent)
    except ChebMPIError as error:
        raise ChebMPIError(f"{path}: {error}") from None


def save_settings(
    settings: Settings, path: PathLike, *, overwrite: bool = False, names: set[str] | None = None
) -> None:
    """Write the TOML file that `load_settings` and ``--settings`` take.

    Args:
        settings: What to write. Paths in them are written as absolute paths.
        path: A .toml or .txt file.
        overwrite: Whether to replace an existing file. A file that the settings name is never replaced.
        names: The settings to write. The default is all, also those that have their default value.

    Raises:
        ChebMPIError: If the file exists, has another suffix or cannot be written.

    Examples:
        >>> import chebmpi
        >>> settings = chebmpi.Settings(method="chebfit", core_diameter_nm=19)
        >>> chebmpi.save_settings(settings, "settings.toml")
        >>> chebmpi.load_settings("settings.toml") == settings
        True
    """
    require_suffix(path, (".toml", ".txt"), "a settings file")
    with atomic_output(path, overwrite, settings.input_paths()) as temporary:
        text = settings_to_text(anchored(settings, Path.cwd()), names)
        temporary.write_text(text, encoding="utf-8", errors="replace")
