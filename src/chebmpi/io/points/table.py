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
from chebmpi.io.files import read_text

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_FILE_TITLES = ("file", "filename", "name", "scan", "path", "folder")
_METRES = {"": 1e-3, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
_EMPTY_WORDS = ("", "-", "empty", "background", "none", "na", "n/a")
#: Further out, in metres, no scanner reaches, so a unit or a decimal mark is wrong.
_FURTHEST = 0.5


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
    factor: float = 1.0
    unit: str = ""


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().replace("μ", "u")


def _with_units(titles: list[str], below: list[str]) -> list[str] | None:
    """``titles`` with the units from the row ``below`` them, if that holds nothing else."""
    units = [_plain(cell).strip("()[] ") for cell in below]
    if not any(units) or not set(units) <= {*_METRES, "ug", "-"}:
        return None
    return [
        f"{title} {unit}" if unit not in _plain(title) else title
        for title, unit in zip_longest(titles, units, fillvalue="")
    ]


def _columns(titles: list[str]) -> dict[str, _Column]:
    """Those that mean something, by "file", "x", "y", "z", "size" and "iron"."""
    found: dict[str, list[tuple[int, _Column]]] = {}
    for index, title in enumerate(titles):
        word = re.sub(r"position|pos|sample|\bin\b|[\W_]", "", _plain(title))
        if word in _FILE_TITLES:
            found.setdefault("file", []).append((_FILE_TITLES.index(word), _Column(index)))
        elif length := re.fullmatch(r"(x|y|z|size)(mm|cm|m|)", word):
            found.setdefault(length[1], []).append((0, _Column(index, _METRES[length[2]], length[2] or "mm")))
        elif word == "ironug":
            found.setdefault("iron", []).append((0, _Column(index, 1e-9, "ug")))
    if "file" in found and (twice := [name for name, items in found.items() if name != "file" and len(items) > 1]):
        raise ChebMPIError(f"two columns give {twice[0]}; remove one.")
    return {name: min(items, key=lambda item: item[0])[1] for name, items in found.items()}


def _split(text: str) -> tuple[dict[str, _Column], list[tuple[int, list[str]]]] | None:
    """The columns, and the numbered rows below their titles, under the first separator that gives such titles."""
    for separator in ",;\t| ":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            continue
        for start, (_, titles) in enumerate(rows):
            if "file" in (columns := _columns(titles)) and columns.keys() & set("xyz"):
                body = rows[start + 1 :]
                if body and (merged := _with_units(titles, body[0][1])):
                    columns, body = _columns(merged), body[1:]
                _require_no_surplus(titles, body)
                return columns, body
    return None


def _require_no_surplus(titles: list[str], rows: list[tuple[int, list[str]]]) -> None:
    """A decimal comma between commas would move every later value into the wrong column."""
    width = max(index for index, title in enumerate(titles) if title) + 1
    for line, cells in rows:
        if any(cells[width:]) and not cells[0].startswith("#"):
            raise ChebMPIError(
                f"line {line} has more values than there are titles. With decimal commas, separate by semicolons."
            )


def _number(text: str, column: _Column, line: int) -> float:
    plain = re.sub(r"[−–—]", "-", _plain(text)).removesuffix(column.unit).replace(" ", "")
    try:
        value = float(plain.lstrip("'").replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ChebMPIError(f"line {line} has {text!r} where a number of {column.unit} should be.")
    return value * column.factor


def _row(line: int, cells: list[str], columns: dict[str, _Column]) -> Row:
    texts = {name: cells[column.index] if column.index < len(cells) else "" for name, column in columns.items()}
    if not texts.get("file"):
        raise ChebMPIError(f"line {line} names no file.")
    if all(_plain(texts[axis]) in _EMPTY_WORDS for axis in "xyz" if axis in texts):
        return Row(line, texts["file"], None, None, None)
    position = tuple(_number(texts[axis], columns[axis], line) if axis in texts else math.nan for axis in "xyz")
    if any(abs(value) > _FURTHEST for value in position):
        raise ChebMPIError(f"line {line} puts the sample over {_FURTHEST:g} m away. Titles such as x_mm give the unit.")
    size, iron = (_number(texts[name], columns[name], line) if texts.get(name) else None for name in ("size", "iron"))
    return Row(line, texts["file"], position, size, iron)


def is_place_table(path: Path) -> bool:
    """Whether this file has the titles of such a table."""
    try:
        return path.suffix.lower() in TABLE_SUFFIXES and _split(read_text(path)) is not None
    except ChebMPIError:
        return path.suffix.lower() == ".csv"  # It is then refused with the reason.


def read_place_table(path: Path) -> list[Row]:
    """The rows under titles such as file, x_mm, y_mm and z_mm. Other columns, empty rows and # comments are skipped."""
    text = read_text(path)
    try:
        if (table := _split(text)) is None:
            raise ChebMPIError("a table of places needs a row of titles such as file, x_mm, y_mm, z_mm.")
        columns, rows = table
        return [_row(line, cells, columns) for line, cells in rows if any(cells) and not cells[0].startswith("#")]
    except ChebMPIError as error:
        raise ChebMPIError(f"{path}: {error}") from None
