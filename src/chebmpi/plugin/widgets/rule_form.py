"""The rule of a region that is made by a click."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from magicgui.widgets import ComboBox, Label, LineEdit

from chebmpi.common.errors import ChebMPIError
from chebmpi.plugin.parts.dialogs import guarded
from chebmpi.plugin.parts.forms import row
from chebmpi.workflows.region_rules import (
    USUAL_STANDARD_ERRORS,
    BoxRegion,
    Rule,
    SphereRegion,
    ThresholdRegion,
)

#: By title: the rule that a kind starts with, the argument that the box beside it holds, and its factor there.
_KINDS: dict[str, tuple[Any, str, float]] = {
    "% of the peak": (ThresholdRegion((0, 0)), "share_of_peak", 100),
    "standard errors": (ThresholdRegion((0, 0), standard_errors=USUAL_STANDARD_ERRORS), "standard_errors", 1),
    "mm sphere": (SphereRegion((0, 0)), "diameter_mm", 1),
    "mm box": (BoxRegion((0, 0)), "size_mm", 1),
}


def _title(rule: Rule) -> str:
    if isinstance(rule, ThresholdRegion):
        return list(_KINDS)[rule.standard_errors is not None]
    return next(title for title, (start, _, _) in _KINDS.items() if type(start) is type(rule))


def _typed(text: str) -> tuple[float, ...]:
    """One number with either decimal mark, or several with x or spaces between them."""
    with suppress(ValueError):
        return tuple(float(part.replace(",", ".")) for part in re.split(r"\s*[x×;]\s*|,?\s+", text.strip().lower()))
    raise ChebMPIError(f"{text!r} is not a number. Write the edges of a box as 6 x 6 x 4.")


class RuleForm:
    """``rule`` is the one shown, which the next click gets too. ``on_change`` is called when the user changes it."""

    def __init__(self, on_change: Callable[[], object]) -> None:
        self._on_change = on_change
        self.kind = ComboBox(choices=tuple(_KINDS), tooltip="A threshold follows the nearest peak in each scan.")
        self.value = LineEdit(tooltip="The threshold, the diameter, or the edges along x, y and z, as 6 x 6 x 4.")
        self.margin = LineEdit(tooltip="Widen the region by this many mm, to include the blurred edge of the source.")
        self._margin_parts = (Label(value="margin, mm"), self.margin)
        self.row = row(self.value, self.kind, *self._margin_parts)
        self.margin.native.setMaximumWidth(40)
        self.kind.changed.connect(self._choose_kind)
        for box in (self.value, self.margin):
            box.native.editingFinished.connect(guarded(self._take_text))
        self.rule: Rule = _KINDS[self.kind.value][0]
        self._fill()

    def show(self, rule: Rule | None) -> None:
        """Fill the form with ``rule``, or hide it for None."""
        self.row.native.setHidden(rule is None)
        if rule and rule != self.rule:
            self.rule = rule
            self._fill()

    def _fill(self) -> None:
        with self.kind.changed.blocked():
            self.kind.value = _title(self.rule)
        _, name, factor = _KINDS[self.kind.value]
        value = getattr(self.rule, name)
        self.value.value = " x ".join(f"{part * factor:g}" for part in (value if isinstance(value, tuple) else [value]))
        self.margin.value = f"{getattr(self.rule, 'margin_mm', 0):g}"
        for part in self._margin_parts:
            part.native.setHidden(not isinstance(self.rule, ThresholdRegion))

    def _choose_kind(self, title: str) -> None:
        self.rule = _KINDS[title][0]
        self._fill()
        self._on_change()

    def _take_text(self) -> None:
        if not (self.value.native.isModified() or self.margin.native.isModified()):
            return
        _, name, factor = _KINDS[self.kind.value]
        try:
            changes: dict[str, Any] = {name: tuple(part / factor for part in _typed(self.value.value.strip(" %")))}
            if isinstance(self.rule, ThresholdRegion):
                changes["margin_mm"] = _typed(self.margin.value or "0")[0]
            self.rule = replace(self.rule, **changes)
        finally:
            self._fill()
            for box in (self.value, self.margin):
                box.native.setModified(False)
        self._on_change()
