"""In the window, advice names controls, and never flags, commands or Python keywords."""

import ast
import re
from pathlib import Path

import pytest

pytest.importorskip("support.window")

import chebmpi
from chebmpi.plugin.parts.wording import in_place_of, with_labels
from chebmpi.settings import is_hidden, public_key

PACKAGE = Path(chebmpi.__file__).parent
#: Their messages are about what a program has passed to them, so they never reach the window.
NOT_IN_THE_WINDOW = ("cli", "paper", "__init__.py", "data/arguments.py", "data/tone.py", "plugin/parts/wording.py")
KEYS = [public_key(name) for name, field in chebmpi.Settings.model_fields.items() if not is_hidden(field)]
FOREIGN = re.compile(
    r"(?<![\w-])--[a-z]|\bfit[-_](particles|scanner)\b|(?<![\w-])chebmpi (?!study)[a-z]|\b[a-z_]+=(True|False)"
    rf"|\b({'|'.join(KEYS)}) = |(?<![\w/])({'|'.join(key for key in KEYS if '_' in key)})\b"
)


def messages_in(path):
    """Each string of several words that is no docstring, with "x" for what is put into it."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
    skipped |= {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
    for node in nodes:
        if node not in skipped and isinstance(node, ast.JoinedStr | ast.Constant):
            parts = getattr(node, "values", [node])
            text = "".join(str(part.value) if isinstance(part, ast.Constant) else "x" for part in parts)
            if len(text.split()) > 2:
                yield text


def test_no_message_shows_a_flag_a_command_or_a_keyword():
    names = (path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))
    texts = [text for name in names if not name.startswith(NOT_IN_THE_WINDOW) for text in messages_in(PACKAGE / name)]
    shown = [in_place_of(text) if text.startswith("chebmpi ") else with_labels(text) for text in texts]
    assert sum(bool(FOREIGN.search(text)) for text in texts) > 30
    assert [text for text in shown if FOREIGN.search(text)] == []


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("Choose another name, or pass --overwrite (overwrite=True).", "Choose another name."),
        ("Reconstruct with frames = all (--frames all).", "Reconstruct with “Frames” set to “Each, as a series”."),
        ("Also set frames to all.", "Also set “Frames” to “Each, as a series”."),
        ("Use method = chebfit.", "Use “Method” set to “Amounts of iron (chebfit)”."),
        ("Raise memory_limit_gb (--memory-limit-gb).", "Raise “Memory limit”."),
        ("Leave out --scanner.", "Leave out “Scanner profile”."),
        ("Scan a sample, and use fit-particles.", "Scan a sample, and use “Calibrate…” under Reconstruct."),
        ("/memory_limit_gb/a--scanner/fit-scanner.toml: no frames to read.", None),
    ],
)
def test_advice_names_the_control(text, shown):
    assert with_labels(text) == with_labels(with_labels(text)) == (shown or text)
