"""Settings under the labels of their controls, where the core speaks of keys and flags."""

import re
from collections.abc import Iterable
from pathlib import Path

from chebmpi.settings import Settings, is_hidden, public_key
from chebmpi.settings.base import flag_name

_TITLES = {public_key(name): str(field.title) for name, field in Settings.model_fields.items() if not is_hidden(field)}
_FLAGS = re.compile(rf" \(--(?:no-)?(?:{'|'.join(map(flag_name, _TITLES))})(?: [^)]*)?\)")
#: A key without an underscore is a plain word already. One in the name of a file stays.
_KEYS = re.compile(rf"(?<![\w/\\.-])({'|'.join(key for key in _TITLES if '_' in key)})(?![\w/\\-]|\.\w)")


def title_of(name: str) -> str:
    """The label of a setting's control."""
    return _TITLES.get(public_key(name), name)


def titles_of(names: Iterable[str]) -> str:
    """Those of ``names``, in the order of the settings. What only files carry belongs to the tracer."""
    keys = set(map(public_key, names))
    return ", ".join(title for key, title in _TITLES.items() if key in keys) or "Tracer"


def with_short_path(error: Exception, path: Path | None) -> str:
    """``error`` with only the name of ``path``: a notification shows only its start, which a whole path would fill."""
    return str(error).replace(f"{path}: ", f"{path.name}: ", 1) if path else str(error)


def with_labels(text: str) -> str:
    """``text`` with labels for keys, and without the flags that it mentions in brackets."""
    return _KEYS.sub(lambda key: f"“{_TITLES[key[1]]}”", _FLAGS.sub("", text))
