"""Scans from an independent simulator, which lie outside the repository."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import chebmpi
from support.realistic import error

SHARED = Path(__file__).resolve().parents[3] / "shared"
IDEAL = [f"ideal-{name}" for name in ("snake", "rods3", "rods5", "rods7", "icecream", "dot")]
SCANNER = [f"scanner-{name}" for name in ("snake", "rods5", "icecream")]
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason=f"the reference data are not in {SHARED}")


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
