"""Signs spelled out for consoles and pipes whose encoding lacks them, so that 3 µg never reads "3 ?g"."""

import codecs
import io
import unicodedata
from typing import TextIO

_HANDLER = "chebmpi-spell"
_SPELLINGS = {
    "µ": "u", "μ": "u", "²": "^2", "³": "^3", "×": "x", "·": "*", "°": " deg", "±": "+/-", "≥": ">=", "≤": "<=",
    "≈": "~", "–": "-", "—": "-", "−": "-", "→": "->", "\N{COMBINING TILDE}": "~",
}  # fmt: skip


def _in_ascii(sign: str) -> str:
    """Greek letters go by their names, and accents are dropped. What is left, as in a file's name, is escaped."""
    if sign in _SPELLINGS:
        return _SPELLINGS[sign]
    name = unicodedata.name(sign, "")
    if name.startswith("GREEK") and len(name.split()) == 4:
        return name.split()[-1].lower().replace("lamda", "lambda")  # As Unicode writes it.
    plain = unicodedata.normalize("NFKD", sign).encode("ascii", "ignore")
    return (plain or sign.encode("ascii", "backslashreplace")).decode()


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _spell)


def spelled(text: str, stream: TextIO) -> str:
    """``text`` as ``stream`` can show it; for text that is measured before it is written."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def spell_on(stream: TextIO) -> None:
    """Make ``stream`` spell out whatever is written to it, by any library."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors=_HANDLER)
