"""HTML in which every plain string is text. Only what `tag` returns is taken as markup."""

import base64
import html
import io
from collections.abc import Iterable

from matplotlib.figure import Figure

from chebmpi.common.errors import printable

_VOID = ("img", "meta")


class Markup(str):
    """Finished HTML. A string that is made from it is plain again, and so would be escaped."""


def tag(element: str, /, *children: str, **attributes: str) -> Markup:
    """One element. An attribute's name loses a trailing underscore, and has hyphens for the others."""
    named = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{html.escape(value)}"' for name, value in attributes.items()
    )
    inner = "".join(child if isinstance(child, Markup) else html.escape(printable(child)) for child in children)
    return Markup(f"<{element}{named}>" + ("" if element in _VOID else f"{inner}</{element}>"))


def table(heading: Iterable[str], rows: Iterable[Iterable[str]]) -> Markup:
    """It scrolls by itself in a narrow window. An empty ``heading`` is left out."""
    top = [tag("tr", *cells)] if (cells := [tag("th", cell) for cell in heading]) else []
    body = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("div", tag("table", *top, *body), class_="wide")


def picture(figure: Figure, description: str) -> Markup:
    """``figure`` as a PNG inside the page."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return tag("img", src=source, alt=description, width=str(round(90 * figure.get_figwidth())))
