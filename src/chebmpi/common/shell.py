"""Commands that a user can paste into a terminal."""

import re
import shlex
import sys
from collections.abc import Iterable


def _quoted_for_windows(word: str) -> str:
    """cmd.exe knows only double quotes, and a backslash before one is doubled. PowerShell splits at a bare comma."""
    if re.fullmatch(r"[\w+:./\\-]+", word):
        return word
    return '"' + re.sub(r'(\\*)("|\Z)', lambda found: 2 * found[1] + 2 * found[2], word) + '"'


def command_line(words: Iterable[str]) -> str:
    """``words`` quoted for this system's shell: cmd.exe on Windows, and otherwise a POSIX shell."""
    return " ".join(map(_quoted_for_windows if sys.platform == "win32" else shlex.quote, words))
