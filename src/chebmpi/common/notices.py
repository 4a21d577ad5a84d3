"""What the user of a result should know, as data. The manual lists every code."""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, Self, get_args

from chebmpi.common.errors import ChebMPIWarning

Severity = Literal["note", "warning", "do not trust"]
#: From the mildest to the worst.
SEVERITIES: tuple[Severity, ...] = get_args(Severity)


class Notice(str):
    """A ``message`` with a stable ``code``, a ``severity`` and a ``remedy``: the settings that would cure it, if any.

    A "note" says what was done, a "warning" that the result may be off, and "do not trust" that it is likely wrong.
    A notice is also its message as a string, so it can stand wherever a note is printed or compared.
    """

    code: str
    severity: Severity
    remedy: Mapping[str, Any]

    def __new__(cls, code: str, severity: Severity, message: str, remedy: Mapping[str, Any] | None = None) -> Self:
        if severity not in SEVERITIES:
            raise ValueError(f"a severity is one of {SEVERITIES}, not {severity!r}")
        notice = super().__new__(cls, message)
        notice.code, notice.severity, notice.remedy = code, severity, dict(remedy or {})
        return notice

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, self.severity, self.message, self.remedy

    @classmethod
    def of(cls, note: str) -> "Notice":
        """``note`` itself; plain text, as older files and users' programs give it, counts as a warning."""
        return note if isinstance(note, Notice) else Notice("uncoded", "warning", note)

    @property
    def message(self) -> str:
        """The text, whose wording may change between releases."""
        return str(self)

    def about(self, subject: str) -> "Notice":
        """The same, of another file than the scan. The scan's settings cannot cure that."""
        return Notice(self.code, self.severity, f"{subject}: {self}")

    def as_dict(self) -> dict[str, Any]:
        """For JSON; ``Notice(**values)`` is the inverse."""
        return {"code": self.code, "severity": self.severity, "message": self.message, "remedy": dict(self.remedy)}


Notices = tuple[Notice, ...]
_collector: ContextVar[list[Notice] | None] = ContextVar("collector", default=None)


def no_effect(names: Iterable[str], reason: str) -> Notices:
    """A note that names the settings or flags that were given in vain, if there are any. ``reason`` follows "since"."""
    names = list(names)
    message = f"{', '.join(names)} {'has' if len(names) == 1 else 'have'} no effect, since {reason}."
    return (Notice("setting-unused", "note", message),) if names else ()


def has_code(notices: Iterable[Notice], *codes: str) -> bool:
    """Whether any of ``notices`` has one of ``codes``."""
    return any(notice.code in codes for notice in notices)


def worst_first(notices: Iterable[Notice]) -> Notices:
    """Each distinct one, by falling severity."""
    return tuple(sorted(dict.fromkeys(notices), key=lambda notice: -SEVERITIES.index(notice.severity)))


def warnings_among(notices: Iterable[Notice]) -> Notices:
    """Those that put a result in doubt, `worst_first`."""
    return worst_first(notice for notice in notices if notice.severity != "note")


def issue(notices: Iterable[Notice]) -> None:
    """Report notices: to the enclosing `collected` block, or else as Python warnings at the user's call."""
    if (collector := _collector.get()) is not None:
        collector.extend(notices)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("chebmpi.", "contextlib")):
        frame, level = frame.f_back, level + 1
    for notice in notices:
        warnings.warn(notice, ChebMPIWarning, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[Notice]]:
    """Gather what this thread gives to `issue` in a list, for a front end that shows the notices itself."""
    notices: list[Notice] = []
    token = _collector.set(notices)
    try:
        yield notices
    finally:
        _collector.reset(token)
