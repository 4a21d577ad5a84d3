from dataclasses import replace

import numpy as np
import pytest
from support import sequences

import chebmpi

GIVEN = {"estimate_tracer": False, "check_scan": False, "self_calibrate": False}
SCANNERS = {
    "tones": sequences.turning_line(angles=6),
    "swept": sequences.swept_line(angles=6),
    "turning drive": sequences.line_with_turning_drive(angles=6),
}


def assert_sinusoid(scanner, x, y, middle=(0, 0)):
    scan = sequences.record(scanner, sequences.dot(scanner.radius, x, y), noise=0.01)
    images = chebmpi.Pipeline(scan).projections(**GIVEN)
    assert list(images) == [0, 30, 60, 90, 120, 150]
    x, y = x - middle[0], y - middle[1]
    for angle, image in images.items():
        values, positions = image.data.ravel(), image.grid.coordinates(2)
        peak = np.average(positions, weights=np.maximum(values - values.max() / 3, 0))
        expected = np.hypot(x, y) * np.cos(np.radians(angle) - np.arctan2(y, x))
        assert peak == pytest.approx(expected, abs=image.grid.spacing[2] / 3)
        assert image.unit == "arbitrary"
        assert image.contrast == f"blurred projection at {angle:g}°"


@pytest.mark.parametrize("kind", SCANNERS)
def test_a_dot_draws_a_sinusoid(kind):
    assert_sinusoid(SCANNERS[kind], 4e-3, -2.5e-3)


def test_positions_count_from_the_middle_of_the_view():
    scanner = SCANNERS["tones"]
    assert_sinusoid(replace(scanner, offsets=-scanner.gradients @ [2e-3, 1e-3, 0]), 4e-3, -2.5e-3, (2e-3, 1e-3))


def test_a_raster_shows_a_dot_at_its_place():
    scanner = sequences.raster()
    scan = sequences.record(scanner, sequences.dot(scanner.radius, 6e-3, -4e-3), noise=0.01)
    (image,) = chebmpi.Pipeline(scan).projections(**GIVEN).values()
    values = image.data.ravel()
    peak = np.average(image.grid.positions(), axis=0, weights=np.maximum(values - values.max() / 2, 0))
    assert peak == pytest.approx([6e-3, -4e-3, 0], abs=4e-4)


def test_other_sequences_have_no_angles():
    with pytest.raises(
        chebmpi.ChebMPIError, match=r"need a turning field-free line or a sweep .* has a Lissajous figure"
    ):
        chebmpi.Pipeline(chebmpi.sample_path("letter")).projections()
