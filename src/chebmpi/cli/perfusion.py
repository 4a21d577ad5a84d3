"""The part of ``chebmpi measure`` that reports a bolus."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chebmpi.cli.console import say, show_rows, warn
from chebmpi.cli.outputs import save_images
from chebmpi.common.errors import ChebMPIError

if TYPE_CHECKING:
    from chebmpi.workflows.measuring import Measurements
    from chebmpi.workflows.perfusion import Perfusion

_PANEL = "Perfusion, from the series of a bolus"
PerfusionTable = Annotated[
    Path | None,
    typer.Option(
        metavar="TABLE", help="Write each region's peak, area and transit time as CSV.", rich_help_panel=_PANEL
    ),
]
Artery = Annotated[
    str | None,
    typer.Option(
        metavar="REGION", help="The arterial region, for relative blood volume and flow.", rich_help_panel=_PANEL
    ),
]
PerfusionMaps = Annotated[
    Path | None,
    typer.Option(
        metavar="IMAGE",
        help="With --artery: write maps of blood volume, flow and mean transit time, as IMAGE-volume and so on.",
        rich_help_panel=_PANEL,
    ),
]
CurveUnit = Annotated[
    str | None, typer.Option(help="The unit of peaks and areas: ug (default), mg/ml or Am2.", rich_help_panel=_PANEL)
]
_ENDINGS = {"relative_volume": "volume", "relative_flow": "flow", "mean_transit_time": "transit-time"}


def _show(result: "Perfusion") -> None:
    from chebmpi.workflows.comparison import format_cell
    from chebmpi.workflows.perfusion import explanation

    rows = result.rows()
    columns = [
        *["contrast"] * any(row["contrast"] for row in rows),
        *["region", "peak", "time_to_peak_s", "area", "mean_transit_time_s"],
        *["relative_volume", "relative_flow_per_s"] * (result.artery is not None),
    ]
    show_rows([columns, *([format_cell(row[column]) for column in columns] for row in rows)])
    say(explanation(result))


@dataclass(frozen=True)
class PerfusionRequest:
    """The values of the options `PerfusionTable`, `Artery`, `PerfusionMaps` and `CurveUnit`."""

    table: Path | None = None
    artery: str | None = None
    maps: Path | None = None
    unit: str | None = None

    @property
    def is_wanted(self) -> bool:
        """Whether any of them is given. If not, `check` and `run` do nothing."""
        return self != PerfusionRequest()

    def map_files(self) -> dict[str, Path]:
        """By the name of the map."""
        from chebmpi.io.suffixes import output_names

        if self.maps is None:
            return {}
        return dict(zip(_ENDINGS, output_names(self.maps, list(_ENDINGS.values())), strict=True))

    def check(self, is_study: bool) -> None:
        """Refuse now what `run` would refuse after the series has been measured."""
        from chebmpi.data.units import unit_named

        if self.is_wanted and is_study:
            raise ChebMPIError("Perfusion is measured in one series, so name its scan or image and not a study.")
        if self.maps and self.artery is None:
            raise ChebMPIError("Maps of volume, flow and transit time need an artery (--artery).")
        if self.unit is not None:
            unit_named(self.unit)

    def run(self, measurements: "Measurements", inputs: list[Path], is_scan: bool = False, **options: Any) -> None:
        """Print the table and the warnings that ``measurements`` lack, and write the files."""
        from chebmpi.workflows.perfusion import perfusion

        if not self.is_wanted:
            return
        result = perfusion(measurements, self.artery, **({"unit": self.unit} if self.unit else {}))
        warn((notice for notice in result.warnings if notice not in measurements.warnings), can_change=is_scan)
        _show(result)
        if self.table:
            result.save(self.table, inputs=inputs, **options)
            say(f"Wrote {self.table}")
        for name, image in result.maps().items() if self.maps else ():
            save_images(list(image.contrasts), self.map_files()[name], overwrite=options["overwrite"], inputs=inputs)
