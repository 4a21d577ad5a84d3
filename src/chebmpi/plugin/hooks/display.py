"""Whether a napari window can open here."""

import importlib.metadata
import os
import subprocess
import sys
from functools import cache

from chebmpi.common.extras import install_command
from chebmpi.plugin import version_problem

DEBIAN_PACKAGES = (
    "xvfb xauth libegl1 libdbus-1-3 libfontconfig1 libglib2.0-0 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 "
    "libxcb-shape0 libxkbcommon-x11-0"
)
_PROBE = "from qtpy import QtGui, QtWidgets; a = QtWidgets.QApplication([]); assert QtGui.QOpenGLContext().create()"


@cache
def window_problem() -> str | None:
    """Why no window can open and what to install, or None. Qt aborts on failure, so another process tries it."""
    try:
        if problem := version_problem(importlib.metadata.version("napari")):
            return problem
    except importlib.metadata.PackageNotFoundError:
        return f"napari is not installed. To get it, run: {install_command('gui')}"
    advice = f"On Debian, a virtual display with OpenGL needs: apt-get install {DEBIAN_PACKAGES}"
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return f"There is no display. {advice}"
    try:
        failed = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, timeout=60).returncode
    except subprocess.TimeoutExpired:
        failed = 1
    return f"Qt or OpenGL cannot start. {advice}" if failed else None
