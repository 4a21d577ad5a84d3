"""The studies of Droigk et al. (2025), repeated with the built-in simulator."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from chebmpi.figures.panels import save_figure
from chebmpi.io.files import atomic_output, check_output
from chebmpi.paper.cost import cost_study
from chebmpi.paper.kernels import FigureAndNumbers, basis_study, kernel_study, rank_study
from chebmpi.paper.phantoms import phantom_study


def run_studies(folder: Path, largest_grid: int, overwrite: bool) -> Iterator[Path]:
    """Write one figure per study and all their numbers to ``folder``, and yield each file."""
    studies: dict[str, Callable[[], FigureAndNumbers]] = {
        "kernels": kernel_study,
        "rank": rank_study,
        "basis": basis_study,
        "phantoms": phantom_study,
        "cost": partial(cost_study, largest_grid),
    }
    folder.mkdir(parents=True, exist_ok=True)
    paths = {name: check_output(folder / f"{name}.png", overwrite) for name in studies}
    table, numbers = check_output(folder / "numbers.json", overwrite), {}
    for name, study in studies.items():
        figure, numbers[name] = study()
        save_figure(figure, paths[name], overwrite)
        yield paths[name]
    rounded = json.loads(json.dumps(numbers, default=float), parse_float=lambda text: float(f"{float(text):.3g}"))
    with atomic_output(table, overwrite) as temporary:
        temporary.write_text(json.dumps(rounded, indent=1) + "\n", encoding="utf-8")
    yield table
