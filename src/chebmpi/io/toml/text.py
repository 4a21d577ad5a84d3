"""TOML as people write it, and the format version that every stored file has."""

import re
import tomllib
from typing import Any

import tomli_w

from chebmpi.common.errors import ChebMPIError

PATH_ADVICE = (
    "In double quotes, TOML takes a backslash as the start of a special character. Write the path in single quotes, "
    "as 'C:\\data\\empty.mdf', or with forward slashes."
)


def check_version(found: Any, known: int, what: str) -> int:
    """The stored format version, which may stand in quotes. One that this release does not know is refused."""
    if not re.fullmatch(r"[0-9]{1,9}(\.0)?", str(found).strip()) or not (version := int(float(found))):
        raise ChebMPIError(f"{what} has format version {found!r}, but that is a whole number from 1 to {known}.")
    if version > known:
        raise ChebMPIError(f"{what} has format version {version}, but this release reads up to {known}. Upgrade it.")
    return version


def _syntax_error(text: str, error: Exception) -> ChebMPIError:
    place = re.search(r"at line (\d+)", str(error))
    lines = text.rstrip().split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1]
    advice = f" {PATH_ADVICE}" if re.search(r'"[^"]*\\', line) else ""
    return ChebMPIError(f"This is not valid TOML: {error}.{advice}")


def _mended(line: str) -> str:
    """``line`` without the no-break spaces that copying from a web page leaves, and with TOML's true and false."""
    key, sign, value = line.partition("=")
    if value.split("#")[0].strip().lower() in ("true", "false"):  # Python users write these with a capital.
        value = value.lower()
    return key.strip() + sign + value.strip()


def parse_toml(text: str) -> dict[str, Any]:
    """The values by key; a mistake is refused in plain words."""
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        mended = "\n".join(map(_mended, text.splitlines()))
        if mended == "\n".join(text.splitlines()):
            raise _syntax_error(text, error) from None
    return parse_toml(mended)


def toml_text(values: dict[str, Any]) -> str:
    """With each list of numbers on one line, where tomli-w would give each number its own."""

    def joined(numbers: re.Match[str]) -> str:
        return f"[{', '.join(numbers[1].replace(',', ' ').split())}]"

    return re.sub(r"\[\n((?: +[-+.\de]+,\n)+) *\]", joined, tomli_w.dumps(values))
