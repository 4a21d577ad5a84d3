"""One image for all patches."""

from dataclasses import replace

import numpy as np
import pytest
from support.patches import amount, lattice, patch_scan
from support.realistic import error

import chebmpi
from chebmpi.data.scan import MemorySource

TRUE = {"method": "chebfit", "core_diameter_nm": 21}


@pytest.mark.parametrize("step", [16, 17.3])
def test_a_mosaic_at_whole_and_at_fractional_offsets(step):
    scan, phantom = patch_scan(lattice([-step / 2, step / 2], [-step / 2, step / 2], [0]), (12, 12, 0), (20, 20, 0))
    together, separate = (chebmpi.Pipeline(scan).image(patches=how, **TRUE) for how in ("auto", "separate"))
    assert error(together, phantom) < 0.2
    assert amount(together, phantom) == pytest.approx(1, abs=0.1)
    assert not together.notes
    assert "reconstructed alone" in separate.notes[-1]


@pytest.fixture(scope="module")
def stack():
    return patch_scan(lattice([0], [0], np.arange(-3, 4) * 1.5), (12, 12, 0), (11, 11, 5), points=20, delay=1e-6)


def test_a_stack_keeps_its_amount_and_uses_the_channel_along_it(stack):
    scan, phantom = stack
    reversed_z = replace(scan, source=MemorySource(scan.source.data * np.float32([[1], [1], [-1]])))
    image = chebmpi.Pipeline(reversed_z).image(**TRUE)
    assert error(image, phantom) < 0.3
    assert amount(image, phantom) == pytest.approx(1, abs=0.15)
    assert "polarity -1" in image.findings[2]
    assert amount(chebmpi.Pipeline(scan).image(patches="separate", **TRUE), phantom) > 2


def test_lines_become_a_volume():
    places = lattice([0], np.arange(-3, 4) * 2.5, np.arange(-2, 3) * 1.5)
    scan, phantom = patch_scan(places, (12, 0, 0), (11, 7, 3.5), kind="filled", points=16)
    image = chebmpi.Pipeline(scan).image(**TRUE)
    assert image.data.shape == (1, 5, 7, 21)
    assert error(image, phantom) < 0.35
    assert amount(image, phantom) == pytest.approx(1, abs=0.2)


def test_patches_in_the_wrong_places_are_reported():
    scan, _ = patch_scan(lattice([-6, 6], [-6, 6], [0]), (12, 12, 0), (18, 18, 0), seed=1)
    assert "offset_sign" in " ".join(chebmpi.Pipeline(scan).image(offset_sign=(-1, 1, 1), **TRUE).notes)
