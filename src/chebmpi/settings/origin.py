"""What a profile or a receive chain was made from: the scan, its warnings, and the conditions that it holds for.

Tracer profiles, scanner profiles and saved chains all keep an `Origin`, and every image made with one gets its `notes`.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import field_serializer, field_validator

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, Severity, warnings_among
from chebmpi.settings.base import SettingsModel, setting

Condition = str | tuple[float, ...]
Conditions = Mapping[str, Condition]

#: By condition: the relative and the absolute difference that counts as none. Files state the fields as they were
#: regulated, and two fits of one scanner differ by their uncertainty. Wider limits would hide errors of some per cent.
_TOLERANCES = {
    "drive_amplitudes_mt": (0.02, 0.0),
    "gradient": (0.02, 0.0),
    "gradient_scale": (0.01, 0.0),
    "amplitude_scale": (0.01, 0.0),
    "phase_shift_deg": (0.0, 0.5),
    "drive_coupling": (0.0, 0.01),
    "drive_coupling_quadrature": (0.0, 0.01),
    "ffp_offset_mm": (0.0, 0.2),
}
_ROUNDING = (1e-4, 0.0)


def _agree(name: str, first: Condition, second: Condition) -> bool:
    """A scanner that is not named may be any."""
    if isinstance(first, str) or isinstance(second, str):
        return "" in (first, second) or str(first).casefold() == str(second).casefold()
    relative, absolute = _TOLERANCES.get(name, _ROUNDING)
    return len(first) == len(second) and all(
        math.isclose(one, other, rel_tol=relative, abs_tol=absolute) for one, other in zip(first, second, strict=True)
    )


def _in_words(value: Condition) -> str:
    if isinstance(value, str):
        return repr(value)
    numbers = ", ".join(f"{number:g}" for number in value)
    return numbers if len(value) == 1 else f"({numbers})" if value else "none"


def require_trusted(notices: Iterable[Notice], refusal: str) -> None:
    """Raise the ``refusal``, with the reason, if one of ``notices`` says not to trust the result."""
    if worst := next((notice for notice in notices if notice.severity == "do not trust"), None):
        raise ChebMPIError(f"{refusal} {worst} [{worst.code}]")


class StoredWarning(SettingsModel):
    """A `Notice` without its remedy, which would not cure another scan."""

    code: str = setting("uncoded", "Code", "", hidden=True)
    severity: Severity = setting("warning", "Severity", "", hidden=True)
    message: str = setting("", "Message", "", hidden=True)


class Origin(SettingsModel):
    """The name of the ``scan``, the warnings about it and its fit, and the ``conditions`` as pairs of name and value.

    The warnings are stored under the key ``doubts``. A condition that is not listed does not matter, or was not
    recorded.
    """

    scan: str = setting("", "Scan", "", hidden=True)
    conditions: tuple[tuple[str, Condition], ...] = setting((), "Conditions", "", hidden=True)
    doubts: tuple[StoredWarning, ...] = setting((), "Warnings", "", hidden=True)

    @field_validator("conditions", mode="before")
    @classmethod
    def _from_table(cls, value: Any) -> Any:
        return tuple(value.items()) if isinstance(value, Mapping) else value

    @field_serializer("conditions")
    def _as_table(self, value: tuple[tuple[str, Condition], ...]) -> dict[str, Any]:
        return {name: item if isinstance(item, str) else list(item) for name, item in value}

    def depending_on(self, *names: str) -> "Origin":
        """Return this origin with only the conditions of these ``names``."""
        return self.replace(conditions=[pair for pair in self.conditions if pair[0] in names])

    def with_warnings(self, notices: Iterable[Notice]) -> "Origin":
        """Return this origin with the warnings among ``notices``. Mere notes are not kept."""
        kept = [
            StoredWarning(code=item.code, severity=item.severity, message=item.message)
            for item in warnings_among(notices)
        ]
        return self.replace(doubts=kept)

    def differences(self, subject: str, present: Conditions) -> Notices:
        """Warn if the ``subject``, such as "tracer profile", is used under other conditions than its own."""
        changed = [
            f"{name} {_in_words(value)} against {_in_words(present[name])} now"
            for name, value in self.conditions
            if name in present and not _agree(name, value, present[name])
        ]
        if not changed:
            return ()
        message = (
            f"The {subject} from {self.scan} was made under other conditions, so the image and its amounts may be off "
            f"by more than their range: {'; '.join(changed)}. Make it again under the present ones."
        )
        return (Notice("other-conditions", "warning", message),)

    def notes(self, subject: str, present: Conditions) -> Notices:
        """Return the stored warnings, marked as the ``subject``'s, and the `differences` to the ``present``."""
        source = f"{subject.capitalize()} from {self.scan}"
        inherited = tuple(Notice(item.code, item.severity, item.message).about(source) for item in self.doubts)
        return inherited + self.differences(subject, present)
