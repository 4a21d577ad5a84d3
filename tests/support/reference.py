"""Scans from an independent simulator, which lie outside the repository."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest

import chebmpi
from support.realistic import error

SHARED = Path(__file__).resolve().parents[3] / "shared"
IDEAL = [f"ideal-{name}" for name in ("snake", "rods3", "rods5", "rods7", "icecream", "dot")]
SCANNER = [f"scanner-{name}" for name in ("snake", "rods5", "icecream")]
NO_SHARED = f"the reference data are not in {SHARED}"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason=NO_SHARED)
#: How far a result may be from the manual's figure. Another processor may round the tracer's estimate the other way.
ERROR_MARGIN, AMOUNT_MARGIN = 0.01, 0.03
_FIGURE = re.compile(r"\d\.\d+")


def reference_path(name):
    return SHARED / "reference" / f"{name}.mdf"


def truth(name):
    with h5py.File(SHARED / "reference" / f"{name}.truth.h5") as file:
        moment = file["moment"][()]
        grid = chebmpi.Grid.from_extent(moment.shape, file["fieldOfView"][()][::-1], np.zeros(3))
    return chebmpi.Image(moment[None], grid, "A m²")


def score(image, name):
    """Error and amount against the phantom behind a reference scan."""
    return error(image, truth(name)), float(image.mean().sum() / truth(name).resampled(image.grid).sum())


def stated(page, row, table=0):
    """The figures in each cell of ``row`` in a ``page`` of the manual. ``table`` counts those with that row."""
    lines = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8").replace("`", "").splitlines()
    rows = [line for line in lines if line.startswith(f"| {row} |") and _FIGURE.search(line)]
    return [[float(figure) for figure in _FIGURE.findall(cell)] for cell in rows[table].split("|")[2:-1]]


def assert_as_stated(image, name, error_figure, amount_figure=None):
    """The image of a reference scan is as good as the manual says."""
    misfit, amount = score(image, name)
    assert misfit <= error_figure + ERROR_MARGIN
    assert amount_figure is None or amount == pytest.approx(amount_figure, abs=AMOUNT_MARGIN)
