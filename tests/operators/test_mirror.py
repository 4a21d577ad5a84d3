"""The mirror-symmetric blocks against the convolutions and against brute force."""

from dataclasses import replace

import numpy as np
import pytest
from support.files import distance
from support.physics import LINE, PLANE, SKEW, SPACE, kernel

import chebmpi
from chebmpi.operators.exchange import exchanges
from chebmpi.operators.signal_model import as_real, system_matrix
from chebmpi.operators.tables import Voxels, _coefficients, coefficient_table, mirrored_blur, mirrored_fit
from chebmpi.physics.grid import pixel_centres


@pytest.mark.parametrize(
    ("sequence", "shape", "particles", "limit"),
    [
        (LINE, (21,), {}, 1e-3),
        (PLANE, (12, 9), {}, 2e-3),
        (SKEW, (8, 11), {}, 2e-3),
        (PLANE, (9, 9), {"tracer": "immobilised", "easy_axis": (0, 1, 0)}, 2e-3),
        (SPACE, (5, 6, 7), {}, 0.05),
    ],
)
def test_the_blocks_are_the_system_matrix(sequence, shape, particles, limit, random):
    model, pixels = kernel(sequence, **particles), [pixel_centres(size, 1) for size in shape]
    bins = np.arange(3 * max(sequence.harmonics) + 1, 12 * max(sequence.harmonics))
    operator = mirrored_fit(model, Voxels.in_drive_units(model, pixels), bins, 0.02)[0]
    image, data = (
        random.standard_normal((1, *item), np.float32) for item in (operator.input_shape, operator.output_shape)
    )
    exact = as_real(np.tensordot(image.ravel(), system_matrix(model, sequence.static_field(pixels), bins), 1))
    assert distance(operator.forward(image)[0], exact) < limit
    assert np.vdot(operator.forward(image), data) == pytest.approx(np.vdot(image, operator.adjoint(data)), rel=2e-3)


def test_the_blocks_of_dcr_are_the_exact_blur(random):
    model = kernel(SPACE, True)
    pixels, targets = ([pixel_centres(size, margin) for size in (5, 6, 7)] for margin in (2, 1))
    operator = mirrored_blur(model, pixels, targets)
    image = random.standard_normal((1, *operator.input_shape), np.float32)
    assert distance(operator.forward(image).ravel(), model.matrix(pixels, targets, True) @ image.ravel()) < 0.03


def test_both_paths_give_one_image_and_an_oblique_axis_takes_the_convolutions(letter):
    pipeline = chebmpi.Pipeline(letter)
    blocks, convolved = (pipeline.image(method="chebfit", core_diameter_nm=21, rank=rank) for rank in ("auto", 30))
    assert (blocks.rank, convolved.rank) == (None, 30)
    assert distance(blocks, convolved) < 0.03
    assert pipeline.image(method="chebfit", tracer="immobilised", easy_axis=(1, 1, 0)).rank == 1


@pytest.mark.parametrize(
    ("amplitudes", "gradient", "channels", "count"),
    [
        ((6, 6, 6), (-1, -1, 2), (0, 1, 2), 6),
        ((6, 6, 6), (1, -2, 1), (2, 0), 6),
        ((6, 4, 6), (-1, 2, 1), (1, 0, 2), 2),
        ((6, 6, 0), (1, -1, 2), (0,), 2),
    ],
)
def test_equal_drives_give_the_table_of_every_voxel_from_a_few(amplitudes, gradient, channels, count, random):
    sequence = replace(SPACE, amplitudes=tuple(np.multiply(amplitudes, 1e-3)), gradient=gradient)
    model, axes = replace(kernel(sequence), channels=channels), len(sequence.axes)
    field = Voxels.in_drive_units(model, [pixel_centres(size) for size in (5, 5, 7)[:axes]]).static_field(octant=True)
    sizes, counts = np.array([5, 6, 4][:axes]), np.full(axes, 12)
    rows = [random.permutation(sizes.prod())[:20] for _ in channels]
    assert len(exchanges(model, counts)) == count
    few, every = (table(model, field, sizes, rows, counts)[:] for table in (coefficient_table, _coefficients))
    assert np.abs(few - every).max() < 1e-5 * np.abs(every).max()


def test_an_easy_axis_is_not_exchanged():
    assert len(exchanges(kernel(PLANE, tracer="immobilised", easy_axis=(0, 1, 0)), np.full(2, 12))) == 1
