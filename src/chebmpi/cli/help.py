"""``--help``, with the common options first and the rest in groups."""

import sys
from typing import Any

from typer.core import TyperCommand

from chebmpi.cli.spelling import spelled

#: A longer flag gets a line to itself. More keeps flags beside their text, and leaves the text less of 80 columns.
_FLAG_COLUMNS = 24


class GroupedCommand(TyperCommand):
    """Plain help with a section for each ``rich_help_panel``. Typer's own panels would read the text as markup."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, ...]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                ungrouped = "Arguments" if parameter.param_type_name == "argument" else "Options"
                heading = getattr(parameter, "rich_help_panel", None) or ungrouped
                sections.setdefault(heading, []).append(tuple(spelled(text, sys.stdout) for text in record))
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records, col_max=_FLAG_COLUMNS)
