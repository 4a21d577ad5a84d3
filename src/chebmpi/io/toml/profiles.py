"""Tracer profiles: settings files that hold only what belongs to a tracer, and a folder of them by name."""

import os
import re
from pathlib import Path
from typing import Any

from chebmpi.common.errors import ChebMPIError
from chebmpi.io.files import PathLike, as_path
from chebmpi.io.toml.settings import load_settings, save_settings
from chebmpi.settings import Settings, TracerSettings

#: The environment variable that names another folder, such as one that a laboratory shares.
FOLDER_VARIABLE = "CHEBMPI_PROFILES"


def _profile_values(settings: Settings) -> dict[str, Any]:
    """A sample at a known position also measures the gradient, which then belongs to the profile."""
    values = dict(settings.part(TracerSettings))
    return (
        values
        if settings.gradient_scale == Settings().gradient_scale
        else values | {"gradient_scale": settings.gradient_scale}
    )


def save_profile(settings: Settings, path: PathLike, *, overwrite: bool = False, with_changes: bool = False) -> None:
    """Write the tracer's part of ``settings``, and ``with_changes`` also all others that differ from the defaults."""
    changed = {name for name, value in settings if with_changes and value != getattr(Settings(), name)}
    save_settings(settings, path, overwrite=overwrite, names={*_profile_values(settings), *changed})


def with_tracer_of(settings: Settings, other: Settings) -> Settings:
    """``settings`` with the tracer of ``other``, and nothing else from it."""
    return settings.replace(**_profile_values(other))


def with_profile(settings: Settings, path: PathLike) -> Settings:
    """`with_tracer_of` the settings file at ``path``."""
    return with_tracer_of(settings, load_settings(path))


def profile_folder() -> Path:
    """Where profiles are kept by name. It may not exist yet."""
    from platformdirs import user_data_path

    return as_path(os.environ.get(FOLDER_VARIABLE) or user_data_path("chebmpi", appauthor=False) / "tracers")


def saved_profiles() -> dict[str, Path]:
    """The files in `profile_folder` by name."""
    return {path.stem: path for path in sorted(profile_folder().glob("*.toml")) if not path.name.startswith(".")}


def profile_path(name: str) -> Path:
    """The file for a profile of this name, in a folder that exists."""
    if not (name := name.strip()) or name.startswith(".") or re.search(r'[\\/:*?"<>|\x00-\x1f]', name):
        raise ChebMPIError('A profile needs a name that starts with no dot and has none of \\ / : * ? " < > |.')
    try:
        profile_folder().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ChebMPIError(f"{profile_folder()}: the folder for profiles cannot be made ({error.strerror}).") from None
    return profile_folder() / f"{name}.toml"
