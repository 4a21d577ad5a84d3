"""The core's messages in the window's terms: labels and buttons in place of keys, flags and commands."""

import re
from collections.abc import Iterable
from pathlib import Path

from chebmpi.methods import all_methods, method_named
from chebmpi.plugin.parts.frames import FRAME_CHOICES
from chebmpi.settings import Settings, is_hidden, public_key
from chebmpi.settings.base import flag_name

_TITLES = {public_key(name): str(field.title) for name, field in Settings.model_fields.items() if not is_hidden(field)}
#: What does the job of a command or of a flag in the window.
_COMMANDS = {
    "fit-particles": "“Calibrate…” under Reconstruct",
    "fit-scanner": "“Save profile…” under More > Validate",
    "validate": "“Validate” under More > Validate",
    "reconstruct": "the Reconstruct tab",
}
_FLAGS = {flag_name(key): f"“{title}”" for key, title in _TITLES.items()} | {"settings": "“Load settings…”"}

#: Around a word that is no part of a file's name or of a longer word.
_START, _END = r"(?<![\w/\\.“-])", r"(?![\w/\\-]|\.\w)"
#: The same advice for the command line or for Python, in brackets or as a last alternative.
_ASIDE = re.compile(r" \((?:--[a-z]|[a-z_]+=\w)[^)]*\)|,? or (?:pass|give|add) --[a-z-]+(?=[ .])")
_ASSIGNMENT = re.compile(rf'{_START}({"|".join(_TITLES)})( = | to )"?((?<== )[\w.-]*\w|(?<=")\w+|all\b|mean\b)"?')
_FLAG = re.compile(rf"{_START}--({'|'.join(_FLAGS)}){_END}")
_COMMAND = re.compile(rf"{_START}(?:chebmpi |(?=fit-))({'|'.join(_COMMANDS)}){_END}")
#: A key without an underscore is a plain word already.
_KEY = re.compile(rf"{_START}({'|'.join(key for key in _TITLES if '_' in key)}){_END}")


def title_of(name: str) -> str:
    """The label of a setting's control."""
    return _TITLES.get(public_key(name), name)


def titles_of(names: Iterable[str]) -> str:
    """The labels of ``names``, in the order of the settings. Settings without a control belong to the tracer."""
    keys = set(map(public_key, names))
    return ", ".join(title for key, title in _TITLES.items() if key in keys) or "Tracer"


def choice_label(name: str, value: str) -> str:
    """How the control of the setting ``name`` shows ``value``."""
    if name == "method" and value in (method.name for method in all_methods()) and method_named(value).purpose:
        return f"{method_named(value).purpose} ({value})"
    return FRAME_CHOICES.get(value, value) if name == "frames" and value else value


def with_short_path(error: Exception, path: Path | None) -> str:
    """``error`` with only the name of ``path``: a notification shows only its start, which a whole path would fill."""
    return str(error).replace(f"{path}: ", f"{path.name}: ", 1) if path else str(error)


def _assigned(match: re.Match[str]) -> str:
    key, link, value = match.groups()
    return f"“{_TITLES[key]}”{' set to ' if link == ' = ' else link}“{choice_label(key, value)}”"


def with_labels(text: str) -> str:
    """``text`` as the window shows it. Every message from the core passes through here."""
    text = _ASSIGNMENT.sub(_assigned, _ASIDE.sub("", text))
    text = _FLAG.sub(lambda flag: _FLAGS[flag[1]], text)
    text = _COMMAND.sub(lambda command: _COMMANDS[command[1]], text)
    return _KEY.sub(lambda key: f"“{_TITLES[key[1]]}”", text)


def in_place_of(command: str) -> str:
    """A sentence on what to do in the window instead of running this ``chebmpi`` command line."""
    if method := re.search(r" --method ([\w-]+)", command):
        return f"set “Method” to “{choice_label('method', method[1])}” under Reconstruct."
    return f"use {_COMMANDS[command.split()[1]]}."
