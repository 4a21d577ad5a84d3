"""Warnings as the window shows them: worst first, with their severity and their remedy."""

from collections.abc import Iterable

from napari.utils.notifications import show_info, show_warning

from chebmpi.common.errors import printable
from chebmpi.common.notices import Notice, doubts, worst_first
from chebmpi.plugin.state.layers import inert
from chebmpi.settings import Settings, as_text, public_key

_STARTS = {"note": "Note:", "warning": "Warning:", "do not trust": "DO NOT TRUST:"}
_TITLES = {public_key(name): field.title for name, field in Settings.model_fields.items()}


def _line(notice: Notice) -> str:
    """A remedy names its settings by the labels of their controls."""
    changes = [f"{_TITLES.get(public_key(name), name)} = {as_text(value)}" for name, value in notice.remedy.items()]
    remedy = f" Remedy: {'; '.join(changes)}." if changes else ""
    return printable(f"{_STARTS[notice.severity]} {notice.message}{remedy}")


def notice_lines(notes: Iterable[str]) -> list[str]:
    """A line of plain text for each distinct note."""
    notices = worst_first(map(Notice.of, notes))
    return [_line(notice) if notice.severity == "note" else f"⚠ {_line(notice)}" for notice in notices]


def announce(source: str, notices: list[Notice]) -> None:
    """Notify of ``notices``. Each notification covers the one before, so all doubts come last, and as one."""
    notes = worst_first(notice for notice in notices if notice.severity == "note")
    for show, chosen in ((show_info, notes), (show_warning, doubts(notices))):
        if chosen:
            show(f"{inert(source)}: " + "\n".join(inert(_line(notice)) for notice in chosen))
