"""Tables as CSV."""

import csv
from collections.abc import Iterable, Mapping
from typing import Any

from chebmpi.io.files import PathLike, atomic_output
from chebmpi.io.suffixes import require_suffix


def check_table_suffix(path: PathLike) -> None:
    """Refuse now what `save_table` would refuse later."""
    require_suffix(path, (".csv", ".txt"), "a table")


def save_table(
    rows: Iterable[Mapping[str, Any]], path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value

    check_table_suffix(path)
    with (
        atomic_output(path, overwrite, inputs) as temporary,
        temporary.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        writer = csv.writer(file)
        for number, row in enumerate(rows):
            writer.writerows([*([list(row)] if number == 0 else []), list(map(inert, row.values()))])
