"""The napari plugin. Only this package imports napari, magicgui or Qt."""

import re
import sys

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.extras import install_command

#: As in the extra ``gui``. pip does not enforce that if the plugin is added to a napari that is already installed.
OLDEST_NAPARI = "0.9.2"


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def version_problem(version: str) -> str | None:
    """Why this ``version`` of napari cannot run the plugin, or None. A version without a number is let through."""
    if not [] < _numbers(version) < _numbers(OLDEST_NAPARI):
        return None
    return (
        f"ChebMPI needs napari {OLDEST_NAPARI} or later, but napari {version} is installed. "
        f"To upgrade it, close napari and run: {install_command('gui')}"
    )


# Only when napari loads the plugin: the command line imports this package too, and can do without a window.
if _problem := version_problem(str(getattr(sys.modules.get("napari"), "__version__", ""))):
    raise ChebMPIError(_problem)
