"""Tables as CSV."""

import csv
from collections.abc import Iterable, Mapping
from typing import Any

from chebmpi.common.errors import ChebMPIError
from chebmpi.io.files import PathLike, atomic_output
from chebmpi.io.suffixes import require_suffix


def check_table_suffix(path: PathLike) -> None:
    """Refuse now what `save_table` would refuse later."""
    require_suffix(path, (".csv", ".txt"), "a table")


def table_marks(separator: str | None, decimal: str) -> tuple[str, str]:
    """The two as single signs, from those or their names. A decimal comma goes with a semicolon unless told."""
    names = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "point": ".", "dot": "."}
    if (decimal := names.get(decimal.lower(), decimal)) not in (".", ","):
        raise ChebMPIError(f"The decimal mark is a point or a comma, not {decimal!r}.")
    separator = names.get(separator.lower(), separator) if separator else "," if decimal == "." else ";"
    if separator not in (",", ";", "\t") or separator == decimal:
        raise ChebMPIError(
            f"The separator is a comma, a semicolon or tab, and not the decimal mark: not {separator!r}."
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
