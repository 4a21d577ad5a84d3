"""Warnings as the window shows them: worst first, with their severity and their remedy."""

from collections.abc import Iterable

from napari.utils.notifications import show_info, show_warning

from chebmpi.common.errors import printable
from chebmpi.common.notices import Notice, warnings_among, worst_first
from chebmpi.plugin.parts.wording import choice_label, title_of, with_labels
from chebmpi.plugin.state.layers import inert
from chebmpi.settings import as_text

_STARTS = {"note": "Note:", "warning": "Warning:", "do not trust": "DO NOT TRUST:"}


def remedy_text(notice: Notice) -> str:
    """Its settings by the labels of their controls."""
    parts = (f"{title_of(name)} to “{choice_label(name, as_text(value))}”" for name, value in notice.remedy.items())
    return printable(" and ".join(parts))


def _line(notice: Notice, with_remedy: bool = True) -> str:
    remedy = f" Remedy: set {remedy_text(notice)}." if notice.remedy and with_remedy else ""
    return printable(f"{_STARTS[notice.severity]} {with_labels(notice.message)}{remedy}")


def notice_lines(notes: Iterable[str], with_remedy: bool = True) -> list[str]:
    """A line of plain text for each distinct note."""
    return ["⚠ " * (item.severity != "note") + _line(item, with_remedy) for item in worst_first(map(Notice.of, notes))]


def announce(source: str, notices: list[Notice]) -> None:
    """Notify of ``notices``. Each notification covers the one before, so all warnings come last, and as one."""
    notes = worst_first(notice for notice in notices if notice.severity == "note")
    for show, chosen in ((show_info, notes), (show_warning, warnings_among(notices))):
        if chosen:
            show(f"{inert(source)}: " + "\n".join(inert(_line(notice)) for notice in chosen))
