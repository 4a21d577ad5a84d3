"""Advice on installing the optional parts of the package."""

from typing import Literal


def install_command(extra: Literal["gui", "movie", "cluster"]) -> str:
    """The command that installs an extra. It names the package, so it works in any folder."""
    return f'pip install "napari-chebmpi[{extra}]"'
