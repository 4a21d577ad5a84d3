"""Tables as CSV."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chebmpi.common.errors import ChebMPIError
from chebmpi.io.files import PathLike, atomic_output, read_text
from chebmpi.io.suffixes import require_suffix


def check_table_suffix(path: PathLike) -> None:
    """Refuse now what `save_table` would refuse later."""
    require_suffix(path, (".csv", ".txt"), "a table")


def table_marks(separator: str | None, decimal: str) -> tuple[str, str]:
    """The separator and the decimal mark as characters, from characters or names such as "tab" and "comma".

    The default separator is a comma, or a semicolon with a decimal comma.
    """
    names = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "point": ".", "dot": "."}
    if (decimal := names.get(decimal.lower(), decimal)) not in (".", ","):
        raise ChebMPIError(f"The decimal mark must be a point or a comma, not {decimal!r}.")
    separator = names.get(separator.lower(), separator) if separator else "," if decimal == "." else ";"
    if separator not in (",", ";", "\t") or separator == decimal:
        raise ChebMPIError(
            f"The separator cannot be {separator!r}. Choose a comma, a semicolon or tab, but not the decimal mark."
        )
    return separator, decimal


def save_table(
    rows: Iterable[Mapping[str, Any]],
    path: PathLike,
    *,
    separator: str | None = None,
    decimal: str = ".",
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write CSV with these `table_marks`. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    separator, decimal = table_marks(separator, decimal)

    def inert(value: Any) -> Any:
        if isinstance(value, float):
            return str(value).replace(".", decimal)
        return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value

    check_table_suffix(path)
    with (
        atomic_output(path, overwrite, inputs) as temporary,
        temporary.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        writer = csv.writer(file, delimiter=separator)
        for number, row in enumerate(rows):
            writer.writerows([*([list(row)] if number == 0 else []), list(map(inert, row.values()))])


@dataclass(frozen=True)
class Sheet:
    """A table that was read: ``rows`` with their line number, each as long as ``titles``.

    The lines that were ``skipped`` stand above the titles or begin with #.
    """

    titles: list[str]
    rows: list[tuple[int, list[str]]]
    skipped: list[int]
    separator: str


def _cells(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """The rows that are not empty. The apostrophe with which a spreadsheet marks text is dropped."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    try:
        rows = [(reader.line_num, [" ".join(cell.split()).removeprefix("'") for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    return [(line, cells) for line, cells in rows if any(cells)]


def _sheet(path: Path, rows: list[tuple[int, list[str]]], start: int, separator: str) -> Sheet:
    titles = rows[start][1]
    body = [(line, cells) for line, cells in rows[start + 1 :] if not cells[0].startswith("# ") and cells != titles]
    for line, cells in body:
        if any(cell and not title for cell, title in itertools.zip_longest(cells, titles)):
            advice = " With decimal commas, separate by semicolons." * (separator == ",")
            raise ChebMPIError(f"{path}: line {line} has a value in a column without a title.{advice}")
    kept = [index for index, title in enumerate(titles) if title]
    used = {rows[start][0], *(line for line, _ in body)}
    return Sheet(
        [titles[index] for index in kept],
        [(line, [cells[index] if index < len(cells) else "" for index in kept]) for line, cells in body],
        [line for line, _ in rows if line not in used],
        separator,
    )


def read_sheet(path: Path, are_titles: Callable[[list[str]], bool], expected: str) -> Sheet:
    """The table under the first row that ``are_titles``, with any usual separator. ``expected`` describes that row."""
    if path.suffix.lower() in (".xls", ".xlsx", ".ods", ".numbers"):
        raise ChebMPIError(f"{path}: a workbook cannot be read. Save its sheet as CSV.")
    text = read_text(path)
    for separator in "\t;,|":
        rows = _cells(text, separator)
        if (start := next((index for index, (_, cells) in enumerate(rows) if are_titles(cells)), None)) is not None:
            return _sheet(path, rows, start, separator)
    raise ChebMPIError(f"{path}: the table needs {expected}.")


def number_in(text: str, separator: str = ",") -> float:
    """Parse a number with a decimal point or comma. One such as "1,000", whose mark may group thousands, is an error.

    A point counts as ambiguous only in a table whose ``separator`` is the semicolon, where the comma is the usual
    decimal mark.
    """
    plain = re.sub(r"(?<=\d)[ '’](?=\d{3})", "", text.strip())
    if re.fullmatch(rf"[1-9]\d{{0,2}}[,{'.' * (separator == ';')}]\d{{3}}", plain):
        whole = re.sub("[.,]", "", plain)
        raise ChebMPIError(f"{text!r} may or may not mean {whole}. Write {whole}, or {plain}0.")
    if "," in plain and "." in plain:
        plain = plain.replace(min(",.", key=plain.index), "")
    try:
        return float(plain.replace(",", "."))
    except ValueError:
        raise ChebMPIError(f"{text!r} is not a number.") from None
