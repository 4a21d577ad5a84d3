"""Bruker's JCAMP-DX parameter files.

The brukerapi package reads these only from a path in one fixed encoding, and expands repeats without a bound.
"""

import math
import re
from pathlib import Path

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import require_memory
from chebmpi.io.files import read_text

# A size has a space after its bracket; without one, the bracket opens a record.
_SIZE = re.compile(r"\( \d[\d, ]*\)")
_TOKEN = re.compile(r"<(?P<text>[^<>]*)>|@(?P<count>\d{1,15})\*\((?P<repeated>[^()]*)\)|(?P<word>[^\s,()<>]+)")


def parse(text: str) -> dict[str, str]:
    """The raw value of each ``##$KEY=``, by lower-case key."""
    lines: dict[str, list[str]] = {}
    current: list[str] = []
    for line in text.split("\n"):
        start = line.lstrip()
        if start.startswith("##"):
            key, _, value = start.partition("=")
            current = [value.strip()]
            if key.startswith("##$"):
                lines[key[3:].strip().lower()] = current
        elif not start.startswith("$$"):
            current.append(line)
    return {key: "\n".join(value) for key, value in lines.items()}


def tokens(value: str) -> list[str]:
    """The words, numbers and texts of a raw value in order, with records flattened and repeats written out."""
    size = _SIZE.match(value)
    found: list[str] = []
    for match in _TOKEN.finditer(value, size.end() if size else 0):
        if match["count"]:
            repeated = match["repeated"].replace(",", " ").split()
            require_memory(64.0 * (len(found) + int(match["count"]) * len(repeated)), "A JCAMP-DX array")
            found += repeated * int(match["count"])
        else:
            found.append(match["word"] or match["text"].replace("\n", ""))
    return found


class Parameters:
    """The parameters of those of ``paths`` that exist. Keys may have any letter case."""

    def __init__(self, folder: Path, paths: list[Path]) -> None:
        self.folder = folder
        self._values: dict[str, str] = {}
        for path in filter(Path.is_file, paths):
            self._values |= parse(read_text(path))

    def __contains__(self, key: str) -> bool:
        return bool(self.words(key))

    def words(self, key: str) -> list[str]:
        """All tokens of ``key``; none if it is absent."""
        return tokens(self._values.get(key.lower(), ""))

    def text(self, key: str) -> str | None:
        """The tokens of ``key`` as one string."""
        return " ".join(self.words(key)).strip() or None

    def switches(self, key: str) -> list[bool]:
        """Yes and No as booleans. Another word is refused: taken as No, it would shift all channels."""
        words = [word.lower() for word in self.words(key)]
        if unknown := [word for word in words if word not in ("yes", "on", "no", "off")]:
            raise ChebMPIError(f"{self.folder}: {key} should hold Yes and No, not {unknown[0][:60]!r}.")
        return [word in ("yes", "on") for word in words]

    def numbers(self, key: str, at_least: int = 1) -> Array:
        """The finite numbers of a parameter that must be there."""
        words = self.words(key)
        if not words:
            raise ChebMPIError(f"{self.folder}: the parameter {key} is missing.")
        try:
            values = np.array([float(word) for word in words])
        except ValueError:
            values = np.array([math.nan])
        if not np.isfinite(values).all() or len(values) < at_least:
            shown = " ".join(words)[:60]
            raise ChebMPIError(f"{self.folder}: {key} should hold {at_least} or more finite numbers, not {shown!r}.")
        return values

    def number(self, key: str, default: float | None = None) -> float:
        """The first number of ``key``; required if there is no ``default``."""
        return default if default is not None and key not in self else float(self.numbers(key)[0])

    def count(self, key: str, default: int | None = None, minimum: int = 1) -> int:
        """A whole number of at least ``minimum``."""
        value = self.number(key, default)
        if not minimum <= value < 2**40 or value != int(value):
            raise ChebMPIError(f"{self.folder}: {key} should be a whole number of at least {minimum}, not {value:g}.")
        return int(value)
