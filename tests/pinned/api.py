"""The surface of the package as plain data, and what a released surface has lost since."""

import ast
import dataclasses
import inspect
import json
import re
import textwrap
import typing
from pathlib import Path

import pydantic
import typer
import yaml

import chebmpi
from chebmpi.cli import app

FOLDER = Path(__file__).parent / "api"
REQUIRED = "required"


def parameters(function):
    """Each parameter as [name, kind, default]."""
    return [
        [item.name, item.kind.name.lower(), REQUIRED if item.default is item.empty else _default(item.default)]
        for item in inspect.signature(function).parameters.values()
        if item.name not in ("self", "cls")
    ]


def _default(value):
    return "a function" if callable(value) else repr(value)


def _is_ours(kind):
    return inspect.isclass(kind) and kind.__module__.startswith("chebmpi")


def _members(kind):
    """The names with no underscore in front that the package's own classes give to instances of ``kind``."""
    names = set()
    for base in filter(_is_ours, kind.__mro__):
        names |= {*vars(base), *inspect.get_annotations(base)}
        nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base))))
        assigned = (node for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store))
        names |= {node.attr for node in assigned if getattr(node.value, "id", "") == "self"}
    if issubclass(kind, pydantic.BaseModel):
        names -= {*dir(pydantic.BaseModel), *kind.model_fields}
    return sorted(name for name in names if not name.startswith("_"))


def _classes_in(hint):
    return [hint] if _is_ours(hint) else [kind for part in typing.get_args(hint) for kind in _classes_in(part)]


def _hints(annotated):
    try:
        return typing.get_type_hints(annotated)
    except NameError:  # A type that is imported only for the type checker.
        return inspect.get_annotations(annotated)


def _python(is_documented):
    """By path, such as ``Pipeline.check().levels``: the parameters of what can be called, and else None."""
    exported = {name: getattr(chebmpi, name) for name in chebmpi.__all__}
    found = {}

    def add_results(path, hint, parents):
        for kind in _classes_in(hint):
            if kind in exported.values():
                found[f"{path} is {kind.__name__}"] = None
            elif all(parent in exported.values() for parent in parents):
                add_members(path, kind, filter(is_documented, _members(kind)), parents)

    def add_function(path, function, parents):
        found[path] = parameters(function)
        add_results(f"{path}()", _hints(function).get("return"), parents)

    def add_members(path, kind, names, parents):
        hints = _hints(kind) if dataclasses.is_dataclass(kind) else {}
        for name in names:
            member = getattr(kind, name, None)
            if inspect.isroutine(member) and name not in hints and not hasattr(member, "attrname"):
                add_function(f"{path}.{name}", member, (*parents, kind))
                continue
            found[f"{path}.{name}"] = None
            getter = getattr(member, "fget", None) or getattr(member, "func", None)
            if is_documented(name):
                hint = _hints(getter).get("return") if getter else hints.get(name)
                add_results(f"{path}.{name}", hint, (*parents, kind))

    for name, value in exported.items():
        if not inspect.isclass(value):
            add_function(name, value, ())
            continue
        found[name] = None if issubclass(value, BaseException) else parameters(value)
        if issubclass(value, pydantic.BaseModel):
            found[name] = None  # Its keywords are the settings.
        found |= {f"{name} is {base.__name__}": None for base in value.__mro__[1:] if issubclass(base, BaseException)}
        add_members(name, value, _members(value), ())
    return found


def _settings():
    """Defaults by name, and each word that a setting can take."""
    found = {}
    for model in (chebmpi.Settings, chebmpi.SimulationSettings):
        for name, field in model.model_fields.items():
            found[f"{model.__name__}.{name}"] = repr(field.default)
            for hint in (field.annotation, *typing.get_args(field.annotation)):
                if typing.get_origin(hint) is typing.Literal:
                    found |= {f"{model.__name__}.{name} = {word}": None for word in typing.get_args(hint)}
    return found


def _commands():
    """Each command's arguments as parameters, and whether each of its flags takes a value."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [item for item in command.params if item.param_type_name == "argument"]
        found[name] = [["", "positional_only", REQUIRED if item.required else "optional"] for item in arguments]
        for option in (item for item in command.params if item not in arguments):
            found[name] += [[option.opts[0], "keyword_only", REQUIRED]] * option.required
            for flag in (*option.opts, *option.secondary_opts):
                found[f"{name} {flag}"] = "switch" if option.is_flag else "value"
    return found


def _manifest(root):
    parts = yaml.safe_load((root / "napari.yaml").read_text(encoding="utf-8"))["contributions"]
    found = {f"command {item['id']}": None for item in parts["commands"]}
    found |= {f"widget {item['display_name']}": item["command"] for item in parts["widgets"]}
    found |= {f"sample {item['key']}": item["command"] for item in parts["sample_data"]}
    found |= {f"reads {pattern}": None for item in parts["readers"] for pattern in item["filename_patterns"]}
    for item in parts["writers"]:
        kinds = [kind.rstrip("+*?") for kind in item["layer_types"]]
        found |= {f"writes {kind} as {suffix}": None for kind in kinds for suffix in item["filename_extensions"]}
    return found


def _warning_codes():
    found = {}
    for path in Path(chebmpi.__file__).parent.rglob("*.py"):
        found |= dict.fromkeys(re.findall(r'\bNotice\(\s*"([a-z-]+)"', path.read_text(encoding="utf-8")))
    return found


def surface(root, documented_only=False):
    """The surface of the imported package, whose checkout is ``root``, by part and then by name.

    Classes in ``__all__`` count with all their members. Of an object that is only returned, a release promises the
    members that the examples of its manual and its docstrings use, and ``documented_only`` keeps to those.
    """
    manual = "\n".join(path.read_text(encoding="utf-8") for path in [root / "README.md", *root.glob("docs/*.md")])
    source = "\n".join(path.read_text(encoding="utf-8") for path in root.glob("src/**/*.py"))
    code = re.findall(r"```python.*?```", manual, re.DOTALL) + re.findall(r"^ *(?:>>>|\.\.\.) .*", source, re.MULTILINE)
    words = set(re.findall(r"\.(\w+)", " ".join(code)))
    return {
        "python": _python(lambda name: name in words or not documented_only),
        "settings": _settings(),
        "commands": _commands(),
        "napari": _manifest(root),
        "warning codes": _warning_codes(),
    }


def _accepts(released, present):
    """Whether every call that suited the ``released`` parameters means the same to the ``present`` ones."""
    for index, (name, kind, default) in enumerate(released):
        if kind.startswith("var_"):
            match = [item for item in present if item[1] == kind]
        elif kind == "keyword_only":
            match = [item for item in present if item[0] == name and "keyword" in item[1]]
        elif kind == "positional_only":
            match = [item for item in present[index : index + 1] if item[1].startswith("positional")]
        else:
            match = [item for item in present[index : index + 1] if item[:2] == [name, kind]]
        if not match or default not in (REQUIRED, match[0][2]):
            return False

    def required(items):
        return [item for item in items if item[2] == REQUIRED and not item[1].startswith("var_")]

    by_place = sum(kind == "positional_only" for _, kind, _ in released)
    names = {name for name, kind, _ in required(released) if kind != "positional_only"}
    return all(item[0] in names for item in required(present[by_place:]))


def losses(released, present):
    """One line for each name of the ``released`` surface that the ``present`` one lacks or has changed."""
    lines = []
    for part, entries in released.items():
        for name, before in entries.items():
            if name not in present[part]:
                lines.append(f"{part}: {name} is gone")
                continue
            now = present[part][name]
            if not (_accepts(before, now) if isinstance(before, list) and isinstance(now, list) else before == now):
                lines.append(f"{part}: {name} was {before}, and is {now}")
    return lines


def stored():
    """What each release has added to the surface, by its name."""
    return {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in sorted(FOLDER.glob("*.json"))}


def store(release, root):
    """Record what the imported package has, and no stored release has in the same form."""
    earlier = [other for name, other in stored().items() if name != release]
    parts = []
    for part, entries in surface(root, documented_only=True).items():
        new = [item for item in sorted(entries.items()) if not any(item in other[part].items() for other in earlier)]
        lines = ",".join(f"\n    {json.dumps(name)}: {json.dumps(value)}" for name, value in new)
        parts.append(f'  "{part}": {{{lines}\n  }}')
    (FOLDER / f"{release}.json").write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")
