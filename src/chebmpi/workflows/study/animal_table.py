"""The user's table of animals, as people type it and spreadsheets save it."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.io.exchange.tables import Sheet, number_in, read_sheet
from chebmpi.workflows.study.animals import (
    NUMBER_COLUMNS,
    TIME_UNITS,
    Entries,
    Visit,
    checked_entries,
    stated_time,
    visits_of,
)
from chebmpi.workflows.study.parts import listed, scopes_named, scopes_of

#: Titles once their case, their signs and their unit are gone.
_TITLES = {
    "scan": "(scan|file|path)(name|file)?",
    "animal": "(animal|mouse|rat|subject)(id|no|nr|number|name)?|id",
    "group": "(treatment)?group|treatment|cohort|condition",
    "time_point": "time(point)?|visit|session|(scan)?date|",
    "dose_ug": "(injected)?(iron|fe)?dose(iron|fe)?|injected(iron|fe)?",
    "iron_per_cell_pg": "(iron|fe)?(per)?cell|(iron|cell)load(ing)?",
}
_GRAMS = {"pg": 1e-12, "ng": 1e-9, "ug": 1e-6, "mcg": 1e-6, "mg": 1e-3}
_BLANKS = ("", "-", "–", "na", "n/a", "#n/a", "nan", "null")
_EXAMPLE = "a row of titles such as scan, animal, time_point, group, dose_ug"


@dataclass(frozen=True)
class _Column:
    """The ``meaning`` of a ``title`` is a key of `_TITLES`, or else the title itself."""

    title: str
    meaning: str
    unit: str = ""


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").strip()


def _time_unit(word: str) -> str:
    return next((unit for unit, (spellings, _) in TIME_UNITS.items() if re.fullmatch(spellings, word)), "")


def _column(title: str) -> _Column:
    words = re.findall(r"[^\W_]+", _plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title)))
    units = [word for word in words if word in _GRAMS or _time_unit(word)]
    rest = "".join(word for word in words if word not in (*units, "in", "of"))
    rest = re.sub("(post|after)injection|pi$", "", rest) if units else rest
    unit = units[0] if len(units) == 1 else ""
    for meaning, pattern in _TITLES.items():
        suits = unit in _GRAMS if meaning in NUMBER_COLUMNS else meaning == "time_point" and bool(_time_unit(unit))
        if re.fullmatch(pattern, rest) and (suits if units else bool(rest)):
            return _Column(title, meaning, unit)
    return _Column(title, title)


def _are_titles(cells: list[str]) -> bool:
    return sum(map(bool, cells)) > 1 and any(_column(cell).meaning in ("scan", "animal") for cell in cells if cell)


def _mass(text: str, column: _Column, separator: str) -> float:
    """In the unit of the column's meaning, from the unit in the cell or in the title."""
    found = re.fullmatch(rf"(.*?)\s*({'|'.join(_GRAMS)})?\s*(?:fe)?(?:/cell)?", _plain(text), re.DOTALL)
    assert found
    if not (unit := found[2] or column.unit):
        raise ChebMPIError(f"the column {column.title!r} names no unit. Call it {column.meaning}, or add its unit.")
    return float(f"{number_in(found[1], separator) * _GRAMS[unit] / _GRAMS[column.meaning[-2:]]:.12g}")


def _time_point(text: str, column: _Column) -> str:
    if dotted := re.fullmatch(r"(\d\d?)\.(\d\d?)\.(\d{4})", text):
        return f"{dotted[3]}-{dotted[2]:0>2}-{dotted[1]:0>2}"
    if re.fullmatch(r"\d+/\d+/\d+.*|\d\d?[-. ]\w+[-. ]\d+", text):
        raise ChebMPIError(f"the date {text!r} can be read in two ways. Write it as 2024-03-01, or as day 7.")
    if column.unit and (stated := stated_time(text)) and not stated[1]:
        return f"{_time_unit(column.unit).removesuffix('s')} {stated[0]:g}"
    return re.sub(r"[ T]00:00(:00)?$", "", text)


def _with_units(sheet: Sheet) -> Sheet:
    """With the units from the row under the titles, if that holds nothing else."""
    units = [_plain(cell).strip("[]()- ") for cell in sheet.rows[0][1]] if sheet.rows else []
    if not any(unit in _GRAMS or _time_unit(unit) for unit in units) or any(re.search(r"\d", unit) for unit in units):
        return sheet
    if any(
        unit for unit, title in zip(units, sheet.titles, strict=True) if _column(title).meaning in ("scan", "animal")
    ):
        return sheet
    pairs = zip(sheet.titles, units, strict=True)
    titles = [f"{title} ({unit})" if unit and not _column(title).unit else title for title, unit in pairs]
    return replace(sheet, titles=titles, rows=sheet.rows[1:])


def _columns(titles: list[str]) -> list[_Column]:
    """A date beside a time point, and a bare ID beside an animal, are further columns."""
    columns = [_column(title) for title in titles]
    for meaning in _TITLES:
        rivals = [column for column in columns if column.meaning == meaning]
        minor = [column for column in rivals if re.search("date|^id$|treatment$|cohort", _plain(column.title))]
        if len(rivals) > 1 and len(rivals) - len(minor) != 1:
            raise ChebMPIError(f"both {rivals[0].title!r} and {rivals[1].title!r} give the {meaning}. Rename one.")
        if len(rivals) > 1:
            columns = [_Column(item.title, item.title) if item in minor else item for item in columns]
    return columns


def _entries(cells: list[str], columns: list[_Column], separator: str) -> dict[str, str | float]:
    entries: dict[str, str | float] = {}
    for column, text in zip(columns, cells, strict=True):
        if _plain(text) in _BLANKS:
            continue
        if column.meaning in NUMBER_COLUMNS:
            entries[column.meaning] = _mass(text, column, separator)
        else:
            entries[column.meaning] = _time_point(text, column) if column.meaning == "time_point" else text
    return checked_entries(entries)


def _scans_named(text: str, names: list[str]) -> list[str]:
    scopes = set(scopes_named(text, names))
    return [name for name in names if scopes.intersection(scopes_of(name))]


def entries_of_mapping(table: Mapping[str, Mapping[str, Any]], names: list[str]) -> dict[str, Entries]:
    """By scan, from columns by scan or by folder of scans. Later ones go before earlier ones."""
    entered: dict[str, Entries] = {}
    for key, columns in table.items():
        if not (scans := _scans_named(str(key), names)):
            raise ChebMPIError(f"The study has no scan or folder {key!r}. It has {listed(names)}.")
        if not isinstance(columns, Mapping):
            raise ChebMPIError(f"The entry for {key!r} must map columns to values, as {{'group': 'treated'}} does.")
        entered |= {name: {**entered.get(name, {}), **_entries_of(columns)} for name in scans}
    return entered


def _entries_of(columns: Mapping[str, Any]) -> Entries:
    """With titles as free as a file's."""
    cells = ["" if value is None else str(value) for value in columns.values()]
    return _entries(cells, _columns(list(map(str, columns))), ",")


def _is_same_animal(given: str, known: str) -> bool:
    """Such as "Mouse 01" and "mouse1", or "1" and "mouse1"."""
    first, second = (re.sub(r"[\W_]|(?<!\d)0+(?=\d)", "", _plain(text)) for text in (given, known))
    return first == second or (first.isdigit() and first == re.sub(r"^\D+", "", second))


def _scans_of_row(entries: Entries, visits: Mapping[str, Visit]) -> list[str]:
    """A row without a scan is for all scans of its animal, or for those at its time point."""
    if "scan" in entries:
        return _scans_named(str(entries["scan"]), list(visits))
    own = {name: v for name, v in visits.items() if _is_same_animal(str(entries.get("animal", "?")), v.animal)}
    if len({visit.subject for visit in own.values()}) > 1:
        own = {name: visit for name, visit in own.items() if _plain(visit.group) == _plain(str(entries.get("group")))}
    if "time_point" in entries:
        (time,) = visits_of([""], {"": {"time_point": entries["time_point"]}}).values()
        is_date = time.days is not None and stated_time(time.time_point) is None
        own = {
            name: visit
            for name, visit in own.items()
            if (
                visit.time_point.replace("-", "") == time.time_point.replace("-", "")
                or (not is_date and visit.time_key == time.time_key)
            )
        }
    return list(own)


def _remarks(sheet: Sheet, columns: list[_Column], unused: list[str], unlisted: list[str]) -> Notices:
    further = [repr(column.title) for column in columns if column.meaning not in _TITLES]
    doses = [title for title in further if re.search("dose|cell", _plain(title))]
    texts = {
        f"These rows match no scan, and were not used: {listed(unused)}.": unused,
        f"It has no row for {listed(unlisted)}.": unlisted,
        f"{listed(doses)} gives no per cent of dose or cell count. Name it dose_ug or iron_per_cell_pg.": doses,
    }
    notes = {
        f"These columns are copied into the results unchanged: {listed(further)}.": further,
        f"These lines were taken for headings or comments: {listed(list(map(str, sheet.skipped)))}.": sheet.skipped,
    }
    return (
        *(Notice("animals-unmatched", "warning", text) for text, items in texts.items() if items),
        *(Notice("animals-read", "note", text) for text, items in notes.items() if items),
    )


def read_animals(path: Path, visits: Mapping[str, Visit]) -> tuple[dict[str, Entries], Notices]:
    """The entries of the table at ``path`` for the scans of ``visits``, and what was not understood or not used."""
    sheet, line = _with_units(read_sheet(path, _are_titles, _EXAMPLE)), 0
    entered: dict[str, dict[str, str | float]] = {}
    unused = []
    try:
        columns = _columns(sheet.titles)
        for line, cells in sheet.rows:
            entries = _entries(cells, columns, sheet.separator)
            if not (names := _scans_of_row(entries, visits)):
                unused.append(f"line {line} ({next(filter(None, cells))})")
            if len(names) > 1 and {"scan", "time_point"} <= entries.keys():
                raise ChebMPIError(f"{entries['scan']!r} may be {names[0]} or {names[1]}. Give its folder too.")
            for column in ("scan",) if "scan" in entries else ("animal", "time_point"):
                entries.pop(column, None)  # These only chose the scans.
            for name in names:
                own = entered.setdefault(name, {})
                if clashes := [column for column, value in entries.items() if own.setdefault(column, value) != value]:
                    raise ChebMPIError(f"an earlier row gives {name} another {clashes[0]}.")
    except ChebMPIError as error:
        raise ChebMPIError(f"{path}: {f'line {line}: ' * bool(line)}{error}") from None
    if not entered:
        raise ChebMPIError(f"{path}: no row matches a scan. The study's scans are {listed(list(visits))}.")
    remarks = _remarks(sheet, columns, unused, [name for name in visits if name not in entered])
    return dict(entered), tuple(notice.about(path.name) for notice in remarks)
