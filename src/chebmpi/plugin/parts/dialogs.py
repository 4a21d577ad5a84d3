"""Buttons that report refusals, and file dialogs, which start in the folder that was last used."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from magicgui.widgets import PushButton
from qtpy.QtWidgets import QFileDialog, QMessageBox

from chebmpi.common.errors import Cancelled, ChebMPIError
from chebmpi.plugin.parts.jobs import notify
from chebmpi.plugin.state.layers import inert

#: The separator and the decimal mark, by the kind of file that the dialog offers.
_TABLE_KINDS = {
    "CSV with commas and decimal point (*.csv)": (",", "."),
    "CSV with semicolons and decimal comma (*.csv)": (";", ","),
    "CSV with semicolons and decimal point (*.csv)": (";", "."),
    "CSV with tabs and decimal point (*.csv)": ("\t", "."),
    "CSV with tabs and decimal comma (*.csv)": ("\t", ","),
}


@dataclass
class _Last:
    folder: Path = Path()
    table_kind: str = next(iter(_TABLE_KINDS))


_last = _Last()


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
    if "c̃" in text:  # In upright DejaVu Sans, the usual font on Linux, Qt draws the tilde below the c.
        widget.native.setStyleSheet("font-style: italic;")
    widget.changed.connect(guarded(action))
    return widget


def remember_folder(folder: Path) -> None:
    """The next dialog starts there."""
    _last.folder = folder.absolute()


def _native(parent: Any) -> Any:
    return getattr(parent, "native", parent)


def _chosen(name: str) -> Path | None:
    if name:
        remember_folder(Path(name).parent)
    return Path(name) if name else None


def ask_path(parent: Any, caption: str, pattern: str, suggestion: str | Path | None = None) -> Path | None:
    """Ask for a file to open, or with a ``suggestion`` one to save to; that dialog asks before it overwrites."""
    if suggestion is None:
        return _chosen(QFileDialog.getOpenFileName(_native(parent), caption, str(_last.folder), pattern)[0])
    return _chosen(QFileDialog.getSaveFileName(_native(parent), caption, str(_last.folder / suggestion), pattern)[0])


def ask_paths(parent: Any, caption: str, pattern: str = "") -> list[Path]:
    """Files to open."""
    names = QFileDialog.getOpenFileNames(_native(parent), caption, str(_last.folder), pattern)[0]
    return list(filter(None, map(_chosen, names)))


def ask_folder(parent: Any, caption: str) -> Path | None:
    """Ask for a folder that exists."""
    if name := QFileDialog.getExistingDirectory(_native(parent), caption, str(_last.folder)):
        remember_folder(Path(name))
    return Path(name) if name else None


def ask_table(parent: Any, suggestion: str) -> tuple[Path | None, dict[str, Any]]:
    """Ask where to save a table. Also returns the chosen separator and decimal mark, as keywords."""
    start, kinds = str(_last.folder / suggestion), ";;".join(_TABLE_KINDS)
    name, kind = QFileDialog.getSaveFileName(_native(parent), "Save the table", start, kinds, _last.table_kind)
    _last.table_kind = kind if kind in _TABLE_KINDS else _last.table_kind
    return _chosen(name), dict(zip(("separator", "decimal"), _TABLE_KINDS[_last.table_kind], strict=True))


def confirm(parent: Any, question: str) -> bool:
    """Whether the answer is yes."""
    return bool(QMessageBox.question(_native(parent), "ChebMPI", inert(question)) == QMessageBox.StandardButton.Yes)
