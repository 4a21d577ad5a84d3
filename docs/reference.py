"""A MkDocs hook that adds the pages made from the code: the commands, the settings and the Python API.

It also makes the README the site's first page. None of these pages is stored in the repository.
"""

import html
import inspect
import re
import typing
from collections import defaultdict
from pathlib import Path

import typer
from mkdocs.structure.files import File

import chebmpi
from chebmpi.cli import app
from chebmpi.settings import ScannerProfile, as_text, choices, is_hidden, public_key, unit
from chebmpi.settings.base import flag_name, group_title

README = Path(__file__).parents[1] / "README.md"
RESULTS = (
    "The names above return these objects, so you need not import them. Those of their members that a guide or an "
    "example uses keep working in later releases."
)


def on_files(files, config):
    pages = {
        "index.md": README.read_text(encoding="utf-8").replace("](docs/", "]("),
        "reference/commands.md": commands_page(),
        "reference/settings.md": settings_page(),
        "reference/python.md": python_page(),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def plain(text):
    """``text`` for a table's cell, with nothing in it read as Markdown or HTML."""
    return re.sub(r"([\\*_|\[\]])", r"\\\1", html.escape(" ".join(text.split()), quote=False))


def table(titles, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (titles, ["---"] * len(titles), *rows))


def commands_page():
    parts = ["# Commands", "`chebmpi COMMAND --help` prints the same, with the text of each [setting](settings.md)."]
    for name, command in typer.main.get_command(app).commands.items():
        context = typer.Context(command, info_name=f"chebmpi {name}")
        model = chebmpi.SimulationSettings if name == "simulate" else chebmpi.Settings
        rows, settings = [], []
        for parameter in command.params:
            if parameter.name in model.model_fields and getattr(parameter, "rich_help_panel", None):
                settings.append(f"`--{flag_name(parameter.name)}`")
            elif record := parameter.get_help_record(context):
                rows.append([f"`{record[0]}`", plain(record[1])])
        usage = " ".join(["chebmpi", name, *command.collect_usage_pieces(context)])
        parts += [f"## {name}", f"    {usage}", plain(command.help), table(["Argument", "Meaning"], rows)]
        if settings:
            parts.append(f"It also takes these [settings](settings.md): {', '.join(settings)}.")
    return "\n\n".join(parts)


def settings_table(fields):
    rows = []
    for name, field in fields.items():
        words = f" One of {', '.join(f'`{word}`' for word in choices(field))}." if choices(field) else ""
        default = as_text(field.default) if isinstance(field.default, str | int | float | tuple) else ""
        label = f"{field.title}, in {unit(field)}" if unit(field) else field.title
        rows.append([f"`{public_key(name)}`", plain(default), f"**{label}.** {plain(field.description)}{words}"])
    return table(["Key", "Default", "Meaning"], rows)


def settings_page():
    parts = ["# Settings", "Each key is also a flag and a Python keyword; see [Settings](../usage.md#settings)."]
    for heading, model in (("Reconstruction", chebmpi.Settings), ("Simulation", chebmpi.SimulationSettings)):
        groups = defaultdict(dict)
        for name, field in model.model_fields.items():
            if not is_hidden(field):
                groups[group_title(model, name)][name] = field
        parts.append(f"## {heading}")
        for title, fields in groups.items():
            parts += [f"### {title}", settings_table(fields)]
    return "\n\n".join([*parts, "## Keys of a scanner profile", settings_table(ScannerProfile.model_fields)])


def classes_in(hint):
    """The package's own classes that a type ``hint`` names."""
    if inspect.isclass(hint) and hint.__module__.startswith("chebmpi"):
        return [hint]
    return [kind for part in typing.get_args(hint) for kind in classes_in(part)]


def returned_classes(items):
    """The package's classes that the functions among ``items``, or the public methods of the classes, return."""
    members = [member for item in items for name, member in vars(item).items() if not name.startswith("_")]
    functions = filter(inspect.isfunction, map(inspect.unwrap, [*items, *members]))
    return {kind for function in functions for kind in classes_in(function.__annotations__.get("return"))}


def python_page():
    public = [getattr(chebmpi, name) for name in chebmpi.__all__]
    parts = ["# Python API", "Import these names from `chebmpi`. Its submodules are internal."]
    for heading, is_kind in (("Functions", inspect.isfunction), ("Classes", inspect.isclass)):
        parts += [f"## {heading}", *(f"::: chebmpi.{item.__name__}" for item in public if is_kind(item))]
    results = returned_classes(public)
    results |= returned_classes(results)  # Such as that of measure(image).perfusion().
    parts += ["## Results", RESULTS]
    for kind in sorted(results - set(public), key=lambda kind: kind.__name__):
        parts.append(f"::: {kind.__module__}.{kind.__name__}")
    return "\n\n".join(parts)
