"""The options of ``measure`` that give regions by a rule."""

import re
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chebmpi.common.errors import ChebMPIError

if TYPE_CHECKING:
    from chebmpi.workflows.region_rules import Rule

_PANEL = "Regions in scanner coordinates in mm; each flag may be repeated"
_FORMS = {"threshold": "NAME=X,Y,Z[:LEVEL]", "sphere": "NAME=X,Y,Z:DIAMETER", "box": "NAME=X,Y,Z:WIDTH,HEIGHT,DEPTH"}


def _option(kind: str, description: str) -> Any:
    return typer.Option(f"--{kind}", metavar=_FORMS[kind], help=description, rich_help_panel=_PANEL)


Thresholds = Annotated[
    list[str] | None,
    _option(
        "threshold",
        "The voxels above a level around the peak near a point. LEVEL is a fraction of the peak (default: 0.5), or a "
        "number of standard errors, such as 3se.",
    ),
]
Spheres = Annotated[list[str] | None, _option("sphere", "A sphere around a point. In a 2D image, leave out Z.")]
Boxes = Annotated[list[str] | None, _option("box", "A box around a point.")]
Margin = Annotated[
    float | None, typer.Option(help="Widen each --threshold region by this much.", rich_help_panel=_PANEL)
]


def _rule(kind: str, text: str, margin_mm: float | None) -> "Rule":
    from chebmpi.workflows.region_rules import RULES

    point, _, size = text.lower().replace(" ", "").partition(":")
    centre = tuple(map(float, point.strip("()").split(",")))
    made: Any = RULES[kind]
    if kind != "threshold":
        edges = tuple(map(float, re.split("[,x]", size.removesuffix("mm"))))
        return made(centre, edges)
    level = {"margin_mm": margin_mm} if margin_mm else {}
    if size.endswith("se"):
        level["standard_errors"] = float(size[:-2])
    elif size:
        level["share_of_peak"] = float(size[:-1]) / 100 if size.endswith("%") else float(size)
    return made(centre, **level)


def given_rules(margin_mm: float | None, **texts: list[str] | None) -> dict[str, "Rule"]:
    """The rules by name, from the ``texts`` of each kind's option."""
    if margin_mm is not None and not texts["threshold"]:
        raise ChebMPIError("--margin-mm widens the regions of --threshold, but none is given.")
    rules: dict[str, Rule] = {}
    for kind, text in ((kind, text) for kind, own in texts.items() for text in own or ()):
        name, _, rest = text.rpartition("=")
        if (name := name.strip() or f"{kind} {len(rules) + 1}") in rules:
            raise ChebMPIError(f"Two regions have the name {name}.")
        try:
            rules[name] = _rule(kind, rest, margin_mm)
        except ChebMPIError as error:
            raise ChebMPIError(f"--{kind} {text}: {error}") from None
        except ValueError:
            raise ChebMPIError(f"--{kind} {text}: write {_FORMS[kind]}, with decimal points.") from None
    return rules
