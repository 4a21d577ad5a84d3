"""Each scan's animal, time point and group: as its name suggests, or as the user has entered them."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

from chebmpi.common.errors import ChebMPIError

#: What the user has entered for one scan, by column. Any other column than these goes into the table as it is.
Entries = Mapping[str, str | float]
TEXT_COLUMNS, NUMBER_COLUMNS = ("group", "animal", "time_point"), ("dose_ug", "iron_per_cell_pg")
COLUMNS = (*TEXT_COLUMNS, *NUMBER_COLUMNS)
#: These are the same for all scans of an animal, unless the user says otherwise.
OF_AN_ANIMAL = ("group", *NUMBER_COLUMNS)
#: Spellings and length in days.
TIME_UNITS = {
    "minutes": ("minutes?|mins?", 1 / 1440),
    "hours": ("hours?|hrs?|hpi|h", 1 / 24),
    "days": ("days?|tage?|dpi|d", 1.0),
    "weeks": ("weeks?|wochen?|wks?|wpi|w", 7.0),
    "months": ("months?", 30.4375),
}
_UNIT = "|".join(spellings for spellings, _ in TIME_UNITS.values())
_NUMBER = r"\d+(?:[.,]\d+)?"
_BEFORE_ALL = "baseline|before|pre"
#: From the plainest to the least plain. A single letter comes late, since "d1" and "h2" may also name animals.
_TIME_PATTERNS = (
    rf"(?=[a-z]{{2}})(?:{_UNIT})[ _-]?{_NUMBER}",
    rf"{_NUMBER}[ _-]?(?=[a-z]{{2}})(?:{_UNIT})",
    rf"(?:timepoint|time|tp|visit|session|ses)[ _-]?\d+|{_BEFORE_ALL}|post|after",
    rf"[dhwt]{_NUMBER}|(?![23]d){_NUMBER}[dhw]",
    r"20\d\d-?[01]\d-?[0-3]\d",
)
_ANIMAL = r"(?:mouse|maus|rat|ratte|animal|tier|subject|sub|pig|rabbit)[ _-]?(?:\d+[a-z]?|[a-z]\d*)|[mr]\d+"
_SEPARATORS = " _-./"


def natural_key(text: str) -> list[tuple[float, str]]:
    """Sorts "day7" before "day14", in any letter case."""
    pieces = re.findall(r"(\d+(?:\.\d+)?)|(\D)", text.casefold())
    return [(float(number), "") if number else (-1.0 if sign == "/" else math.inf, sign) for number, sign in pieces]


def _last_word(pattern: str, text: str) -> re.Match[str] | None:
    found = list(re.finditer(rf"(?<![a-z\d])(?:{pattern})(?![a-z\d])", text, re.IGNORECASE))
    return found[-1] if found else None


def _date_of(time_point: str) -> date | None:
    with suppress(ValueError):
        return date.fromisoformat(time_point) if re.fullmatch(_TIME_PATTERNS[-1], time_point) else None
    return None


def stated_time(time_point: str) -> tuple[float, str] | None:
    """The number in a text such as "day 7", "24h" or "3", with its key in `TIME_UNITS` or ""; None for other texts."""
    text = time_point.strip().casefold().replace("−", "-")
    # In "day-1" the dash separates, and in "day -1" it is a sign.
    found = re.fullmatch(rf"(?:([a-z]+)[ _-]?)?([-+]?{_NUMBER})[ _-]?([a-z]*)", text)
    if not found or (found[1] and found[3]) or _date_of(text):
        return None
    word, number = found[1] or found[3], float(found[2].replace(",", "."))
    units = [unit for unit, (spellings, _) in TIME_UNITS.items() if re.fullmatch(spellings, word)]
    return (number, units[0] if units else "") if units or not word else None


@dataclass(frozen=True)
class Visit:
    """One scan of one animal. ``days`` is its time point as a number, if that has a unit or is a date.

    ``dose_ug`` is the iron that the animal was given, and ``columns`` are the further ones of the user's table.
    """

    group: str = ""
    animal: str = ""
    time_point: str = ""
    dose_ug: float | None = None
    iron_per_cell_pg: float | None = None
    days: float | None = None
    columns: Mapping[str, str | float] = field(default_factory=dict)

    @property
    def subject(self) -> tuple[str, str]:
        """The key of its animal; each group may have an animal 1."""
        return self.group, self.animal

    @property
    def time_key(self) -> tuple[Any, ...]:
        """Sorts time points, and is equal for two spellings of one, such as "day7" and "week 1"."""
        stated = stated_time(self.time_point)
        if (number := self.days if self.days is not None else stated and stated[0]) is not None:
            return (1, round(number, 6))
        is_first = re.fullmatch(_BEFORE_ALL, self.time_point, re.IGNORECASE)
        return (0 if is_first else 2, *natural_key(self.time_point))

    @property
    def order(self) -> tuple[Any, ...]:
        """Sorts by group, animal and time. Scans of no animal come last."""
        return not self.animal, natural_key(self.group), natural_key(self.animal), self.time_key


def from_name(name: str) -> Visit:
    """What a name such as "mouse1/day7", "day7/mouse1", "treated/m1_24h" or "rat2/2024-03-01/5" suggests."""
    time = next(filter(None, (_last_word(pattern, name) for pattern in _TIME_PATTERNS)), None)
    rest = f"{name[: time.start()]}/{name[time.end() :]}" if time else name

    def parts(text: str) -> list[str]:
        return list(filter(None, (part.strip(_SEPARATORS) for part in text.split("/"))))

    if named := _last_word(_ANIMAL, rest):
        groups, animal = parts(rest[: named.start()]), named[0]
    elif time:
        *groups, animal = parts(name[: time.start()]) or parts(name[time.end() :])[:1] or [""]
    else:
        return Visit()
    return Visit("/".join(groups), animal, time[0] if time else "")


def checked_entries(entries: Mapping[str, Any]) -> dict[str, str | float]:
    """Without the blank ones, and with numbers above 0 in the `NUMBER_COLUMNS`."""
    checked: dict[str, str | float] = {}
    for column, value in entries.items():
        if value is None or not (text := str(value).strip()):
            continue
        checked[str(column)] = text
        if column in NUMBER_COLUMNS:
            number = math.nan
            with suppress(ValueError):
                number = float(text)
            if not 0 < number < math.inf:
                raise ChebMPIError(f"{column} must be a number above 0, not {text!r}.")
            checked[column] = number
    return checked


def _spelt_alike(visits: dict[str, Visit], column: str) -> dict[str, Visit]:
    """With one spelling, the first, for "Mouse 1" and "mouse1", or for "Sham" and "sham"."""
    first: dict[str, str] = {}

    def spelling(text: str) -> str:
        return first.setdefault(re.sub(r"[\s_]|\.$", "", unicodedata.normalize("NFKC", text).casefold()), text)

    def changes(visit: Visit) -> Any:
        return {column: spelling(getattr(visit, column))}

    return {name: replace(visit, **changes(visit)) for name, visit in visits.items()}


def _shared_by_animal(visits: dict[str, Visit], column: str) -> dict[str, Visit]:
    """A blank in ``column`` takes the value of the animal's other scans, if they agree."""
    values = defaultdict(set)

    def key(visit: Visit) -> object:
        return visit.animal if column == "group" else visit.subject

    for visit in visits.values():
        if visit.animal and getattr(visit, column):
            values[key(visit)].add(getattr(visit, column))
    return {
        name: replace(visit, **{column: min(values[key(visit)])}) if len(values[key(visit)]) == 1 else visit
        for name, visit in visits.items()
    }


def _days(visit: Visit, visits: Iterable[Visit]) -> float | None:
    """A date counts from the animal's first."""
    if day := _date_of(visit.time_point):
        dates = (_date_of(other.time_point) for other in visits if other.subject == visit.subject)
        return float((day - min(filter(None, dates))).days)
    stated = stated_time(visit.time_point)
    return stated[0] * TIME_UNITS[stated[1]][1] if stated and stated[1] else None


def visits_of(names: Iterable[str], entered: Mapping[str, Entries]) -> dict[str, Visit]:
    """For the scans of these ``names``, in the order of `Visit.order`. What was ``entered`` goes before a name."""
    visits = {}
    for name in names:
        own: Any = entered.get(name, {})
        further = {column: value for column, value in own.items() if column not in COLUMNS}
        visits[name] = replace(from_name(name), columns=further, **{key: own[key] for key in COLUMNS if key in own})
    for column in ("group", "animal"):
        visits = _spelt_alike(visits, column)
    for column in OF_AN_ANIMAL:
        visits = _shared_by_animal(visits, column)
    visits = {name: replace(visit, days=_days(visit, visits.values())) for name, visit in visits.items()}
    return dict(sorted(visits.items(), key=lambda item: item[1].order))


def has_time_course(visits: Iterable[Visit]) -> bool:
    """Whether there are several time points."""
    return len({visit.time_key for visit in visits if visit.time_point}) > 1
