"""Buttons that report refusals, and file dialogs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from magicgui.widgets import PushButton
from qtpy.QtWidgets import QFileDialog

from chebmpi.common.errors import Cancelled, ChebMPIError
from chebmpi.plugin.parts.jobs import notify


def guarded(action: Callable[[], object]) -> Callable[[], None]:
    """``action``, whose refusals arrive as notifications, and which may be cancelled."""

    def run() -> None:
        try:
            action()
        except Cancelled:
            pass
        except ChebMPIError as error:
            notify(error)

    return run


def button(text: str, tooltip: str, action: Callable[[], object]) -> PushButton:
    """A button with a `guarded` action."""
    widget = PushButton(text=text, tooltip=tooltip)
    widget.changed.connect(guarded(action))
    return widget


def ask_path(parent: Any, caption: str, pattern: str, suggestion: str | None = None) -> Path | None:
    """A file to open, or with a ``suggestion`` one to save to; that dialog asks before it overwrites."""
    parent = getattr(parent, "native", parent)
    if suggestion is None:
        name = QFileDialog.getOpenFileName(parent, caption, "", pattern)[0]
    else:
        name = QFileDialog.getSaveFileName(parent, caption, suggestion, pattern)[0]
    return Path(name) if name else None
