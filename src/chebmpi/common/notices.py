"""Warnings and notes about a result, as data. The manual lists every code."""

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
    """A warning or a note about a result. It is also a string, its message.

    Attributes:
        code: A short name such as "clipping". It stays the same between releases, so test this and not the text.
        severity: "note" says what was done, "warning" that the result may be off, and "do not trust" that it is likely
            wrong.
        message: What happened, what it means for the result, and what to do.
        remedy: The settings that would cure it, as keywords for `reconstruct`. It is empty if no setting does.

    Raises:
        ValueError: For any other severity.

    Examples:
        The default method gives no iron mass, and the notice names the setting that does:

        >>> import chebmpi
        >>> image = chebmpi.reconstruct(chebmpi.sample_path("letter"))
        >>> (notice,) = chebmpi.measure(image).warnings
        >>> notice.code, notice.severity, notice.remedy
        ('not-quantitative', 'note', {'method': 'chebfit'})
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
        """``note`` as a `Notice`. Plain text, as in older files, becomes a warning with the code "uncoded"."""
        return note if isinstance(note, Notice) else Notice("uncoded", "warning", note)

    @property
    def message(self) -> str:
        """The text, whose wording may change between releases."""
        return str(self)

    def about(self, subject: str) -> "Notice":
        """A copy whose message begins with ``subject``, such as the name of another file. It has no remedy."""
        return Notice(self.code, self.severity, f"{subject}: {self}")

    def as_dict(self) -> dict[str, Any]:
        """The code, severity, message and remedy, for JSON. ``Notice(**values)`` is the inverse."""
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
    """``notices`` without repeats, ordered from "do not trust" to "note"."""
    return tuple(sorted(dict.fromkeys(notices), key=lambda notice: -SEVERITIES.index(notice.severity)))


def warnings_among(notices: Iterable[Notice]) -> Notices:
    """The ``notices`` that are more than a note, `worst_first`."""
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
