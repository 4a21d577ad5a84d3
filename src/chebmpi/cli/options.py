"""Flags, made from the settings models."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic.fields import FieldInfo

from chebmpi.common.runtime import memory_limit
from chebmpi.settings import Settings, SettingsModel, as_text, choices, is_advanced, is_hidden, public_key, unit

ScanArgument = Annotated[Path, typer.Argument(metavar="SCAN", help="An MDF file or a Bruker folder.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]
Width = Annotated[float, typer.Option(help="Width of a phantom that is a picture or an array, in mm.")]
_SettingsFile = Annotated[
    Path | None, typer.Option("--settings", metavar="FILE.toml", help="Settings; flags take precedence over them.")
]


def output_option(description: str) -> Any:
    """The ``-o`` flag."""
    return typer.Option("--output", "-o", help=description)


def _keyword(name: str, annotation: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _flag(name: str, field: FieldInfo) -> inspect.Parameter:
    """Values stay text, so that the settings model alone validates them."""
    flag = public_key(name).replace("_", "-")
    is_switch, is_path = "bool" in str(field.annotation), "Path" in str(field.annotation)
    kind: Any = bool if is_switch else list[str] if name == "transfer_function" else str
    words = choices(field)
    details = [f"One of {', '.join(words)}." if words else "", f"Unit: {unit(field)}." if unit(field) else ""]
    details += [f"Default: {as_text(field.default)}."] if as_text(field.default) else []
    option = typer.Option(
        f"--{flag}/--no-{flag}" if is_switch else f"--{flag}",
        help=" ".join(filter(None, [field.description, *details])),
        metavar=None if is_switch else "FILE" if is_path else "VALUE",
        show_default=False,
    )
    return _keyword(name, Annotated[kind | None, option])


def with_settings(*models: type[SettingsModel]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command one flag per field of ``models``, and pass it the result as ``settings``.

    The type of ``settings`` is the one annotated. A command with a parameter ``settings_file`` also takes a TOML file.
    """

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        parameters = dict(inspect.signature(function).parameters)
        kind = parameters.pop("settings").annotation
        fields = {name: field for model in models for name, field in model.model_fields.items() if not is_hidden(field)}
        extra = {"memory_limit_gb": Settings.model_fields["memory_limit_gb"]}
        if parameters.pop("settings_file", None):
            parameters["settings_file"] = _keyword("settings_file", _SettingsFile)

        @functools.wraps(function)
        def run(**arguments: Any) -> None:
            given = {name: value for name in fields | extra if (value := arguments.pop(name)) not in (None, [])}
            base = kind()
            if arguments.get("settings_file"):
                from chebmpi.io.toml.settings import load_settings

                base = load_settings(arguments["settings_file"])
            limit = (base if kind is Settings else Settings()).replace(**{k: given[k] for k in extra if k in given})
            with memory_limit(limit.memory_limit_gb):
                function(
                    settings=base.replace(**{k: v for k, v in given.items() if k in kind.model_fields}), **arguments
                )

        flags = [
            _flag(name, field)
            for name, field in sorted((fields | extra).items(), key=lambda item: is_advanced(item[1]))
        ]
        run.__signature__ = inspect.Signature([*parameters.values(), *flags])  # type: ignore[attr-defined]
        run.__annotations__ = {item.name: item.annotation for item in (*parameters.values(), *flags)}
        return run

    return decorate
