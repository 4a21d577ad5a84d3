"""Flags, made from the settings models."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from chebmpi.common.runtime import memory_limit
from chebmpi.settings import Settings, SettingsModel, as_text, choices, is_hidden, unit
from chebmpi.settings.base import flag_name, group_title, takes

ScanArgument = Annotated[Path, typer.Argument(metavar="SCAN", help="An MDF file, or the folder of a Bruker scan.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output, but never a measured scan.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of text.")]
Width = Annotated[float, typer.Option(help="The width in mm of a phantom that is given as a picture or an array.")]
#: The settings that a first image may need. Help shows them with a command's own options, and the rest in groups.
_COMMON = ("method", "frames", "background", "transfer_function", "grid", "lambda_", "noise", "frame_count")
#: Every command with settings has this one.
_LIMIT = "memory_limit_gb"
Command = Callable[..., Any]


def output_option(description: str) -> Any:
    """The ``-o`` flag."""
    return typer.Option("--output", "-o", help=description)


def _keyword(name: str, annotation: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _flag(model: type[SettingsModel], name: str, is_listed: bool) -> inspect.Parameter:
    """Values stay text, so that the settings model alone validates them."""
    field, flag = model.model_fields[name], flag_name(name)
    is_switch, is_path = takes(field, bool), takes(field, Path, tuple[Path, ...])
    kind: Any = bool if is_switch else list[str] if takes(field, tuple[Path, ...]) else str
    words = choices(field)
    details = [f"One of {', '.join(words)}." if words else "", f"Unit: {unit(field)}." if unit(field) else ""]
    details += [f"Default: {as_text(field.default)}."] if as_text(field.default) else []
    option = typer.Option(
        f"--{flag}/--no-{flag}" if is_switch else f"--{flag}",
        help=" ".join(filter(None, [field.description, *details])),
        metavar=None if is_switch else "FILE" if is_path else "VALUE",
        show_default=False,
        hidden=not is_listed,
        rich_help_panel=None if name in _COMMON else group_title(model, name),
    )
    return _keyword(name, Annotated[kind | None, option])


def with_settings(*models: type[SettingsModel], listed: bool = True) -> Callable[[Command], Command]:
    """Give a command one flag per field of ``models``, which its help shows if they are ``listed``.

    The command gets whichever of these it has a parameter for: ``settings``, of the annotated type; ``settings_file``,
    the TOML file that those start from; ``changes``, the values of the flags that were given. Its own parameters go
    before a field of the same name.
    """

    def decorate(function: Command) -> Command:
        parameters = dict(inspect.signature(function).parameters)
        wanted = {name: parameters.pop(name).annotation for name in ("settings", "changes") if name in parameters}
        kind = wanted.get("settings", Settings)
        owners = {name: model for model in models for name, field in model.model_fields.items() if not is_hidden(field)}
        owners = {name: model for name, model in (owners | {_LIMIT: Settings}).items() if name not in parameters}
        if parameters.pop("settings_file", None):
            text = "A settings file or a tracer profile. Flags take precedence over it."
            text += " Every setting also has its flag here; see reconstruct --help." * (not listed)
            option = typer.Option("--settings", metavar="FILE.toml", help=text)
            parameters["settings_file"] = _keyword("settings_file", Annotated[Path | None, option])

        @functools.wraps(function)
        def run(**arguments: Any) -> Any:
            from chebmpi.io.toml.settings import load_settings, with_scanner_read

            given = {name: value for name in owners if (value := arguments.pop(name)) not in (None, [])}
            base = load_settings(arguments["settings_file"]) if arguments.get("settings_file") else kind()
            changes = {name: value for name, value in given.items() if name in kind.model_fields}
            settings = base.replace(**changes)
            if "scanner" in changes:
                settings = with_scanner_read(settings, Path.cwd())
            limit = (
                settings if kind is Settings else Settings(**{name: given[name] for name in given.keys() & {_LIMIT}})
            )
            values = {"settings": settings, "changes": {name: changes[name] for name in changes if name != _LIMIT}}
            with memory_limit(limit.memory_limit_gb):
                return function(**{name: values[name] for name in wanted}, **arguments)

        flags = [_flag(model, name, listed or name == _LIMIT) for name, model in owners.items()]
        run.__signature__ = inspect.Signature([*parameters.values(), *flags])  # type: ignore[attr-defined]
        run.__annotations__ = {item.name: item.annotation for item in (*parameters.values(), *flags)}
        return run

    return decorate
