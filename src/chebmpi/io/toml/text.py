"""TOML as people write it, and the format version that every stored file has."""

import re
import tomllib
import unicodedata
from contextlib import suppress
from typing import Any

import tomli_w

from chebmpi.common.errors import ChebMPIError

PATH_ADVICE = (
    "In double quotes, TOML takes a backslash as the start of a special character. Write the path in single quotes, "
    "as 'C:\\data\\empty.mdf', or with forward slashes."
)

#: A text in straight quotes or a comment, which stay as they are; a text in typographic quotes; or a bare word or sign.
_PIECE = re.compile(
    r"""("(?:[^"\\]|\\.)*"|"[^"]*"|'[^']*'|#.*)|["“”„«]([^"“”»]*)["“”»]|['‘’‚]([^'‘’]*)['‘’]|[\w-]+|."""
)


def check_version(found: Any, known: int, what: str) -> int:
    """The stored format version, which may stand in quotes. One that this release does not know is refused."""
    if not re.fullmatch(r"[0-9]{1,9}(\.0)?", str(found).strip()) or not (version := int(float(found))):
        raise ChebMPIError(f"{what} has format version {found!r}, but it must be a whole number from 1 to {known}.")
    if version > known:
        raise ChebMPIError(f"{what} has format version {version}, but this release reads up to {known}. Upgrade it.")
    return version


def _syntax_error(text: str, error: Exception) -> ChebMPIError:
    found = re.search(r"at line (\d+)", str(error))
    lines = text.rstrip().split("\n")
    line = lines[min(int(found[1]), len(lines)) - 1 if found else -1]
    advice = f"{PATH_ADVICE} " if re.search(r'"[^"]*\\', line) else ""
    return ChebMPIError(f"This is not valid TOML: {error}. {advice}The line is: {line.strip()[:80]}")


def _mended(piece: re.Match[str]) -> str:
    """A `_PIECE` as TOML wants it, where a word processor, a web page or the habits of Python have changed it."""
    if piece[1]:
        return piece[1]
    if (text := piece[2] if piece[3] is None else piece[3]) is not None:
        return f'"{text}"' if "'" in text else f"'{text}'"
    if piece[0].lower() in ("true", "false"):
        return piece[0].lower()
    is_invisible = unicodedata.category(piece[0][0]) == "Cf"
    return " " if piece[0].isspace() or is_invisible else piece[0].replace("−", "-")


def parse_toml(text: str) -> dict[str, Any]:
    """The values by key. A mistake is refused with its line."""
    with suppress(tomllib.TOMLDecodeError, RecursionError):
        return tomllib.loads(text)
    try:
        return tomllib.loads("\n".join(_PIECE.sub(_mended, line) for line in text.split("\n")))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise _syntax_error(text, error) from None


def plain_key(key: str) -> str:
    """In lower case, and with underscores for hyphens and spaces."""
    return re.sub(r"[\s-]", "_", key.strip().lower())


def with_plain_keys(table: dict[str, Any]) -> dict[str, Any]:
    """``table`` under each `plain_key`. Two spellings of one key are refused, since one would be lost."""
    values: dict[str, Any] = {}
    for key, value in table.items():
        if (name := plain_key(key).rstrip("_")) in values:
            raise ChebMPIError(f"The key {name!r} is given twice.")
        values[name] = value
    return values


def toml_text(values: dict[str, Any]) -> str:
    """With each list of numbers on one line, where tomli-w would give each number its own."""

    def joined(numbers: re.Match[str]) -> str:
        return f"[{', '.join(numbers[1].replace(',', ' ').split())}]"

    return re.sub(r"\[\n((?: +[-+.\de]+,\n)+) *\]", joined, tomli_w.dumps(values))
