"""Settings as TOML, for files of their own and for the record in a saved image."""

import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from chebmpi.errors import ChebMPIError
from chebmpi.io.files import PathLike, as_path, atomic_output, read_text
from chebmpi.settings import Settings, public_key

FORMAT_VERSION = 1


def check_version(found: Any, known: int, what: str) -> None:
    """Refuse a stored format that this release does not know."""
    if found not in range(1, known + 1):
        raise ChebMPIError(f"{what} has format version {found!r}, but this release reads up to {known}. Upgrade it.")


def settings_to_text(settings: Settings) -> str:
    """Every setting, not only those that differ from the defaults."""
    values = settings.model_dump(mode="json", exclude_none=True)
    return tomli_w.dumps({"format_version": FORMAT_VERSION} | {public_key(key): value for key, value in values.items()})


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        # TOML's only words with a fixed case are true and false, which Python users write with a capital.
        lines = [line.partition("=") for line in text.splitlines()]
        lowered = "\n".join(
            key + sign + (value.lower() if value.split("#")[0].strip().lower() in ("true", "false") else value)
            for key, sign, value in lines
        )
        if lowered == "\n".join(text.splitlines()):
            raise ChebMPIError(f"This is not valid TOML: {error}.") from None
    return _parse(lowered)


def settings_from_text(text: str) -> Settings:
    """The inverse of `settings_to_text`; absent keys have their defaults."""
    values = {}
    for key, value in _parse(text).items():
        name = public_key(key.lower().replace("-", "_"))
        if name in values:
            raise ChebMPIError(f"Setting {name!r} is given twice.")
        if isinstance(value, dict):
            raise ChebMPIError(f"Settings stand at the top level; remove the heading [{key}].")
        values[name] = value
    check_version(values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, "The settings text")
    return Settings(**values)


def anchored(settings: Settings, folder: Path) -> Settings:
    """``settings`` with relative paths taken from ``folder``."""

    def absolute(path: Path | None) -> Path | None:
        return path and (folder / as_path(path)).absolute()

    return settings.replace(
        background=absolute(settings.background),
        calibration=absolute(settings.calibration),
        transfer_function=tuple(map(absolute, settings.transfer_function)),
    )


def load_settings(path: PathLike) -> Settings:
    """Settings from a TOML file. Paths in it are relative to its folder."""
    text = read_text(path)
    try:
        return anchored(settings_from_text(text), as_path(path).parent)
    except ChebMPIError as error:
        raise ChebMPIError(f"{path}: {error}") from None


def save_settings(settings: Settings, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the TOML file that `load_settings` and ``--settings`` take."""
    with atomic_output(path, overwrite, settings.input_paths()) as temporary:
        temporary.write_text(settings_to_text(anchored(settings, Path.cwd())), encoding="utf-8", errors="replace")
