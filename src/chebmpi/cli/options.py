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

ScanArgument = Annotated[Path, typer.Argument(metavar="SCAN", help="An MDF file or a Bruker folder.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of text.")]
Width = Annotated[float, typer.Option(help="Width of a phantom that is a picture or an array, in mm.")]
_SettingsFile = Annotated[
    Path | None, typer.Option("--settings", metavar="FILE.toml", help="Settings; flags take precedence over them.")
]
#: The settings that a first image may need. Help shows them with a command's own options, and the rest in groups.
_COMMON = ("method", "frames", "background", "transfer_function", "grid", "lambda_", "noise", "frame_count")


def output_option(description: str) -> Any:
    """The ``-o`` flag."""
    return typer.Option("--output", "-o", help=description)


def _keyword(name: str, annotation: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _flag(model: type[SettingsModel], name: str) -> inspect.Parameter:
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
        rich_help_panel=None if name in _COMMON else group_title(model, name),
    )
    return _keyword(name, Annotated[kind | None, option])


def with_settings(*models: type[SettingsModel]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Give a command one flag per field of ``models``, and pass it the result as ``settings``.

    The type of ``settings`` is the one annotated. A command with a parameter ``settings_file`` also takes a TOML file.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        parameters = dict(inspect.signature(function).parameters)
        kind = parameters.pop("settings").annotation
        owners = {name: model for model in models for name, field in model.model_fields.items() if not is_hidden(field)}
        extra = {"memory_limit_gb": Settings}
        if parameters.pop("settings_file", None):
            parameters["settings_file"] = _keyword("settings_file", _SettingsFile)

        @functools.wraps(function)
        def run(**arguments: Any) -> Any:
            given = {name: value for name in owners | extra if (value := arguments.pop(name)) not in (None, [])}
            base = kind()
            if arguments.get("settings_file"):
                from chebmpi.io.toml.settings import load_settings

                base = load_settings(arguments["settings_file"])
            limit = (base if kind is Settings else Settings()).replace(**{k: given[k] for k in extra if k in given})
            settings = base.replace(**{k: v for k, v in given.items() if k in kind.model_fields})
            if "scanner" in given:
                from chebmpi.io.toml.settings import with_scanner_read

                settings = with_scanner_read(settings, Path.cwd())
            with memory_limit(limit.memory_limit_gb):
                return function(settings=settings, **arguments)

        flags = [_flag(model, name) for name, model in (owners | extra).items()]
        run.__signature__ = inspect.Signature([*parameters.values(), *flags])  # type: ignore[attr-defined]
        run.__annotations__ = {item.name: item.annotation for item in (*parameters.values(), *flags)}
        return run

    return decorate
