"""The table of file names and positions, as people type it and spreadsheets save it."""

import csv
import io
import math
import re
import unicodedata
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.io.files import read_text

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_FILE_TITLES = ("file", "filename", "name", "scan", "path", "folder")
_NUMBERING_TITLES = ("place", "position", "number", "no", "nr", "index", "#")
_METRES = {"mm": 1e-3, "um": 1e-6, "cm": 1e-2, "m": 1.0}
#: For each quantity, its units in SI. The first one holds where none is written.
_UNITS = dict.fromkeys(("x", "y", "z", "size"), _METRES) | {"iron": {"ug": 1e-9, "ng": 1e-12, "mg": 1e-6, "g": 1e-3}}
#: Words of a title that change nothing, as in "Sample position x in mm" and "Iron mass (µg Fe)".
_FILLERS = r"position|pos|sample|mass|amount|(?<![a-z])(in|of)(?![a-z])|(?<=g)[\W_]*fe|[\W_]"
_EMPTY_WORDS = ("", "-", "empty", "background", "none", "na", "n/a")
#: In metres. No scanner reaches further and no sample is larger, so a unit or a decimal mark is wrong.
_FURTHEST, _LARGEST = 0.5, 0.02


@dataclass(frozen=True)
class Row:
    """The scan ``file`` of the table's ``line``, with the sample at ``position`` (x, y, z) in metres.

    That is NaN along an axis which the table lacks, and None for a scan of the empty bore. The sample's edge ``size``
    in metres and its ``iron`` in kg may be unknown.
    """

    line: int
    file: str
    position: tuple[float, ...] | None
    size: float | None
    iron: float | None


@dataclass(frozen=True)
class _Column:
    index: int
    unit: str = ""


#: The number of a line, and its cells.
_Line = tuple[int, list[str]]


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().replace("μ", "u")


def _with_units(titles: list[str], below: list[str]) -> list[str] | None:
    """``titles`` with the units from the row ``below`` them, if that holds nothing else."""
    units = [re.sub(_FILLERS, "", _plain(cell)) for cell in below]
    if not any(units) or not set(units) <= {"", *_METRES, *_UNITS["iron"]}:
        return None
    pairs = zip_longest(titles, units, fillvalue="")
    return [title if re.sub(_FILLERS, "", _plain(title)).endswith(unit) else f"{title} {unit}" for title, unit in pairs]


def _columns(titles: list[str]) -> dict[str, _Column]:
    """Those that mean something, by "file", "x", "y", "z", "size" and "iron"."""
    found: dict[str, list[tuple[int, _Column]]] = {}
    for index, title in enumerate(titles):
        word = re.sub("^fe", "iron", re.sub(_FILLERS, "", _plain(title)))
        if word in _FILE_TITLES:
            found.setdefault("file", []).append((_FILE_TITLES.index(word), _Column(index)))
        for name, units in _UNITS.items():
            if word.startswith(name) and (unit := word.removeprefix(name)) in ("", *units):
                found.setdefault(name, []).append((0, _Column(index, unit)))
    if "file" in found and (twice := [name for name, items in found.items() if name != "file" and len(items) > 1]):
        raise ChebMPIError(f"two columns give {twice[0]}; remove one.")
    return {name: min(items, key=lambda item: item[0])[1] for name, items in found.items()}


def _split(text: str) -> tuple[list[_Line], list[str], list[_Line]] | None:
    """The lines above the titles, the titles, and the lines below, under the first separator that gives titles."""
    for separator in ",;\t| ":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            continue
        for start, (_, titles) in enumerate(lines):
            if "file" in (columns := _columns(titles)) and columns.keys() & set("xyz"):
                body = lines[start + 1 :]
                merged = _with_units(titles, body[0][1]) if body else None
                return lines[:start], merged or titles, body[bool(merged) :]
    return None


def _number(text: str, name: str, column: _Column, line: int) -> float:
    """The quantity ``name`` in SI units. A unit in the cell itself comes before that of its ``column``."""
    plain = re.sub(r"[−–—]", "-", _plain(text)).replace(" ", "").removesuffix("fe")
    units = _UNITS[name]
    unit = next((unit for unit in units if plain.endswith(unit)), column.unit or next(iter(units)))
    if unit in ("um", "ng") and re.fullmatch(r"-?[1-9]\d?[.,]\d{3}", plain.removesuffix(unit)):
        raise ChebMPIError(f"line {line} has {text!r}, which may be thousands or decimals. Write it with no separator.")
    try:
        value = float(plain.removesuffix(unit).lstrip("'").replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ChebMPIError(f"line {line} has {text!r} where a number of {unit.replace('u', 'µ')} should be.")
    return value * units[unit]


def _row(line: int, cells: list[str], titles: list[str]) -> Row:
    # A decimal comma between commas would move every later value into the wrong column.
    if any(cells[max(index for index, title in enumerate(titles) if title) + 1 :]):
        raise ChebMPIError(
            f"line {line} has more values than there are titles. With decimal commas, separate by semicolons."
        )
    columns = _columns(titles)
    texts = {name: cells[column.index] if column.index < len(cells) else "" for name, column in columns.items()}
    if not (file := texts.pop("file")):
        raise ChebMPIError(f"line {line} names no file.")
    if all(_plain(texts[axis]) in _EMPTY_WORDS for axis in "xyz" if axis in texts):
        return Row(line, file, None, None, None)
    values = {name: _number(text, name, columns[name], line) for name, text in texts.items() if text or name in "xyz"}
    position = tuple(values.get(axis, math.nan) for axis in "xyz")
    if any(abs(value) > _FURTHEST for value in position):
        raise ChebMPIError(f"line {line} puts the sample over {_FURTHEST:g} m away. Titles such as x_mm give the unit.")
    if values.get("size", 0) > _LARGEST:
        raise ChebMPIError(f"line {line} has a sample of over {_LARGEST * 1e3:g} mm. The title size_um gives the unit.")
    return Row(line, file, position, values.get("size"), values.get("iron"))


def _notes(titles: list[str], lines: list[_Line], skipped: list[_Line]) -> Notices:
    """About what is not read from the ``lines`` under these ``titles``, and about the ``skipped`` lines."""
    columns, notes = _columns(titles), []
    filled = {index for _, cells in lines for index, cell in enumerate(cells) if cell}
    filled -= {index for index, title in enumerate(titles) if _plain(title).strip(".") in _NUMBERING_TITLES}
    unused = sorted(filled - {column.index for column in columns.values()})
    parts = [f"the column {titles[index] or index + 1!r}" for index in unused]
    # A line of words alone is a heading or a comment.
    parts += [f"line {line}" for line, cells in skipped if any(re.match(r"[-−+.,]*\d", cell) for cell in cells[1:])]
    if parts:
        message = (
            f"Not used from the table: {', '.join(parts)}. It takes the columns file, x_mm, y_mm, z_mm, size_mm and "
            "iron_ug, and the lines below their titles that do not start with #."
        )
        notes.append(Notice("table-parts-unused", "note", message))
    iron = columns.get("iron")
    amounts = [cells[iron.index] for _, cells in lines if iron and iron.index < len(cells)]
    if iron and not iron.unit and any(amount[-1:].isdigit() for amount in amounts):
        message = (
            f"The column {titles[iron.index]!r} has no unit, so it was read as µg. Every amount depends on that. "
            "Name it iron_ug or iron_mg."
        )
        notes.append(Notice("table-unit-assumed", "warning", message))
    return tuple(notes)


def is_place_table(path: Path) -> bool:
    """Whether this file has the titles of such a table."""
    try:
        return path.suffix.lower() in TABLE_SUFFIXES and _split(read_text(path)) is not None
    except ChebMPIError:
        return path.suffix.lower() == ".csv"  # It is then refused with the reason.


def read_place_table(path: Path) -> tuple[list[Row], Notices]:
    """The rows under titles such as file, x_mm, y_mm and z_mm, and notices that name whatever else the table holds."""
    text = read_text(path)
    hashed = {_plain(item.name).removesuffix(".mdf") for item in path.parent.glob("#*")}

    def is_comment(cells: list[str]) -> bool:
        return cells[0].startswith("#") and _plain(cells[0]).removesuffix(".mdf") not in hashed

    try:
        if (table := _split(text)) is None:
            raise ChebMPIError("a table of positions needs a row of titles such as file, x_mm, y_mm, z_mm.")
        above, titles, below = table
        lines = [(line, cells) for line, cells in below if any(cells) and not is_comment(cells)]
        skipped = above + [item for item in below if item not in lines]
        return [_row(line, cells, titles) for line, cells in lines], _notes(titles, lines, skipped)
    except ChebMPIError as error:
        raise ChebMPIError(f"{path}: {error}") from None
