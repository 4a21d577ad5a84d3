"""How far a result can be trusted: one line in colour, and under it each warning with a button for its remedy."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

from psygnal import Signal
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QIcon, QPainter, QPixmap
from qtpy.QtWidgets import QSizePolicy, QVBoxLayout, QWidget

from chebmpi.common.errors import printable
from chebmpi.common.notices import Notice, warnings_among, worst_first
from chebmpi.plugin.parts.dialogs import button
from chebmpi.plugin.parts.forms import folded, plain_label
from chebmpi.plugin.parts.notices import notice_lines, remedy_text
from chebmpi.plugin.parts.wording import titles_of, with_labels

NO_WARNINGS, WARNING, UNTRUSTED, OPEN = "no warnings", "warning", "do not trust", "open"
#: Each carries black text, in both themes.
_COLOURS = {NO_WARNINGS: "#7ccf8d", WARNING: "#f5c04e", UNTRUSTED: "#ff8a80", OPEN: "#b8bcc4"}
_BADGE_PIXELS = 32


def level_of(notices: Iterable[str]) -> str:
    """`NO_WARNINGS`, or the worst severity."""
    return next((notice.severity for notice in warnings_among(map(Notice.of, notices))), NO_WARNINGS)


@cache
def badge(level: str) -> QIcon:
    """A dot in the colour of ``level``. Its sign tells the levels apart without colour."""
    pixmap = QPixmap(_BADGE_PIXELS, _BADGE_PIXELS)
    pixmap.fill(Qt.GlobalColor.transparent)
    painter = QPainter(pixmap)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(QColor(_COLOURS[level]))
    painter.drawEllipse(pixmap.rect().adjusted(1, 1, -1, -1))
    font = painter.font()
    font.setPixelSize(_BADGE_PIXELS * 3 // 4)
    font.setBold(True)
    painter.setFont(font)
    painter.setPen(QColor("black"))
    sign = {NO_WARNINGS: "✓", WARNING: "!", UNTRUSTED: "×", OPEN: ""}[level]
    painter.drawText(pixmap.rect(), Qt.AlignmentFlag.AlignCenter, sign)
    painter.end()
    return QIcon(pixmap)


class Verdict:
    """``judged`` carries the level, which is empty while there is none. ``buttons`` are by the code of their notice.

    ``remedy_for`` gives the action that applies a notice's remedy, or None where that cannot be done.
    """

    judged = Signal(str)

    def __init__(self, remedy_for: Callable[[Notice], Callable[[], object] | None]) -> None:
        self.native, self.headline, self._remedy_for = QWidget(), plain_label(), remedy_for
        self.level, self.lines, self.buttons = "", list[str](), dict[str, Any]()
        self._parts: list[Any] = []
        self._shown: object = None
        self._layout = QVBoxLayout(self.native)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setSpacing(3)
        self._notes = plain_label()
        self._fold = folded("", self._notes)
        for part in (self.headline.native, self._fold):
            self._layout.addWidget(part)
        self.native.hide()

    @property
    def text(self) -> str:
        """All that it says."""
        return "\n".join(filter(None, [self.headline.value, *self.lines]))

    def judge(self, notes: Iterable[str], all_clear: str, subject: str) -> None:
        """The headline is ``all_clear`` without warnings, and else says how serious they are for the ``subject``."""
        notices = worst_first(map(Notice.of, notes))
        level, count = level_of(notices), len(warnings_among(notices))
        warned = f"{count} warning{'s' * (count > 1)} about {subject}"
        self.show(
            level, {NO_WARNINGS: all_clear, WARNING: warned, UNTRUSTED: f"Do not trust {subject}"}[level], notices
        )

    def show(self, level: str = "", headline: str = "", notices: Iterable[Notice] = ()) -> None:
        """With no arguments, nothing. Under a headline, notes that ask for nothing are folded away."""
        remedies = {notice: self._remedy_for(notice) if notice.remedy else None for notice in notices}
        shown = (level, headline, [(notice.as_dict(), action is None) for notice, action in remedies.items()])
        if shown == self._shown:
            return
        self._shown, self.level, self.headline.value = shown, level, with_labels(printable(headline))
        self.headline.native.setVisible(bool(headline))
        style = f"background: {_COLOURS[level or OPEN]}; color: black; padding: 3px 5px; border-radius: 3px;"
        self.headline.native.setStyleSheet(style)
        for part in self._parts:
            part.native.hide()
            part.native.deleteLater()
        self._parts, self.lines, self.buttons = [], [], {}
        notes = []
        for notice, action in remedies.items():
            self.lines += notice_lines([notice], with_remedy=action is None)
            if notice.severity == "note" and headline and not action:
                notes.append(self.lines[-1])
                continue
            self._parts.append(plain_label(self.lines[-1]))
            if action:
                text = remedy_text(notice)
                short = text if len(notice.remedy) == 1 else titles_of(notice.remedy)
                self.buttons[notice.code] = remedy = button(f"Set {short}", f"Set {text}.", action)
                remedy.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
                remedy.native.setStyleSheet("text-align: left;")
                self._parts.append(remedy)
        for part in self._parts:
            self._layout.insertWidget(self._layout.count() - 1, part.native)
        self._notes.value = "\n".join(notes)
        self._fold.setText(f"{len(notes)} note{'s' * (len(notes) > 1)}")
        self._fold.setVisible(bool(notes))
        self.native.setVisible(bool(headline or self._parts))
        self.judged.emit(level)
