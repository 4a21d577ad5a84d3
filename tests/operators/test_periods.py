"""The operator of any sequence, against sums in the time domain."""

from dataclasses import replace

import numpy as np
import pytest
from support import sequences
from support.physics import ALPHA, BETA, bessel_magnetisation

import chebmpi
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.periods import periods_operator
from chebmpi.operators.raster import RowByRow
from chebmpi.operators.signal_model import as_complex, mirrored_spectra, point_spectra
from chebmpi.physics.grid import Grid
from chebmpi.settings import ParticleSettings
from chebmpi.signal.geometry import as_raster, imaging_geometry


def turning_point():
    """A field-free point with two tones on x, under a gradient that turns between periods."""
    turns = sequences.about_z(np.radians([0, 25, 70]))
    gradients, tones = turns @ np.diag([-1.0, -1.5, 2.5]) @ turns.mT, ((0, 0.007, 9), (0, 0.003, 1), (1, 0.008, 4))
    return sequences.Scanner(tones, 480, 4e-4, gradients, np.zeros((3, 3)), "xy", 0.008)


def volume_raster():
    flat = sequences.raster(steps=(3, 4), reach=(0.004, 0.006), receive="xyz")
    offsets = np.concatenate([flat.offsets + np.array([0, 0, level]) for level in (-0.004, 0, 0.004)])
    return replace(flat, offsets=offsets, gradients=np.tile(flat.gradients, (3, 1, 1)))


SCANNERS = {
    "two tones": sequences.turning_line,
    "one tone": lambda: sequences.turning_line(tones=((0.025, 1),), harmonics=64),
    "swept": lambda: sequences.swept_line(angles=5),
    "swept with two tones": lambda: sequences.turning_line(
        3, tones=((0.01, 8), (0.004, 1)), shifts=np.arange(-4, 5) * 3e-3
    ),
    "turning drive": sequences.line_with_turning_drive,
    "raster": lambda: sequences.raster(slant=1),
    "volume raster": volume_raster,
    "turned gradient": sequences.turned_lissajous,
    "turning point": turning_point,
}


def geometry_of(scanner):
    scan = replace(chebmpi.simulate("dot", amplitudes_mt=(1, 0, 0)), acquisition=scanner.acquisition())
    return as_raster(imaging_geometry(scan, chebmpi.Settings()), scan, chebmpi.Settings())


@pytest.mark.parametrize("name", SCANNERS)
def test_the_operator_is_the_sum_over_time_and_has_its_adjoint(name, random):
    scanner = SCANNERS[name]()
    geometry, fast = geometry_of(scanner), max(count for *_, count in scanner.tones)
    depth, bins = 5 if len(geometry.image_axes) == 3 else 1, np.arange(fast + 1, 14 * fast)
    positions = Grid((depth, 12, 12), (1e-3, *[scanner.radius / 6] * 2)).positions()
    kernel = Kernel(geometry.sequence, ParticleSettings(anisotropy=0), geometry.channel_axes, derivative=False)
    operator = periods_operator(kernel, geometry.periods, positions, bins)

    chosen = random.choice(len(positions), 8, replace=False)
    ours = as_complex(operator.forward(np.eye(len(positions), dtype=np.float32)[chosen]))[:, geometry.patch_of_period]
    exact = sequences.exact_spectra(scanner, positions[chosen], 21).swapaxes(0, 1)[:, :, geometry.channel_axes][
        ..., bins
    ]
    # As a voltage, in which the weak high bins count.
    assert np.linalg.norm((ours - exact) * bins) < 0.01 * np.linalg.norm(exact * bins)

    images, outputs = (random.standard_normal((3, *shape)) for shape in (operator.input_shape, operator.output_shape))
    forward = operator.forward(images).reshape(3, -1) @ outputs.reshape(3, -1).T
    backward = images @ operator.adjoint(outputs).T
    assert np.linalg.norm(forward - backward) < 1e-5 * np.linalg.norm(forward)


@pytest.mark.parametrize("name", ["two tones", "raster", "turning point"])
def test_mirror_images_give_the_spectra_of_an_anisotropic_fluid(name, random):
    sequence = geometry_of(SCANNERS[name]()).sequence
    kernel, bins = Kernel(sequence, ParticleSettings(core_diameter_nm=17), (0, 1, 2), False), np.arange(1, 40)
    fields = np.tile(random.uniform(0, 0.008, (2, 3)), (4, 1)) * random.choice([-1, 1], (8, 3))
    mirrored, plain = (simulate(kernel, fields, bins, 2) for simulate in (mirrored_spectra, point_spectra))
    assert np.linalg.norm(mirrored - plain) < 1e-5 * np.linalg.norm(plain)


def test_two_tones_on_one_axis_reach_the_quadrature_in_order():
    """With next to no anisotropy, the quadrature over the sphere must give Langevin's closed form."""
    sequence, fields = geometry_of(turning_point()).sequence, np.array([[0.002, -0.003, 0.001]])
    nearly, langevin = (
        point_spectra(Kernel(sequence, ParticleSettings(anisotropy=value), (0, 1, 2), False), fields, np.arange(40), 2)
        for value in (1e-3, 0)
    )
    assert np.linalg.norm(nearly - langevin) < 1e-4 * np.linalg.norm(langevin)


def _turned_raster():
    """Its rows run across the drive."""
    scanner = sequences.raster(steps=(5, 20))
    slant = np.outer(np.arange(100) % 5, [0, 1e-4, 0])
    return replace(scanner, offsets=scanner.offsets + slant + np.outer(np.arange(100), [0, 7e-6, 0]))


def _ragged_raster():
    scanner, kept = sequences.raster(slant=1), np.random.default_rng(0).permutation(216)[:170]
    return replace(scanner, offsets=scanner.offsets[kept], gradients=scanner.gradients[kept])


def _scattered_raster():
    scanner = sequences.raster()
    return replace(scanner, offsets=scanner.offsets + np.random.default_rng(0).random((216, 3)) * [1e-3, 1e-3, 0])


def _unevenly_swept_line():
    scanner = sequences.swept_line(angles=6)
    return replace(scanner, offsets=scanner.offsets + np.random.default_rng(0).random((102, 1)) * [0, 0, 1e-3])


@pytest.mark.parametrize(
    ("make", "is_by_rows"),
    [
        (sequences.raster, True),
        (_turned_raster, True),
        (_ragged_raster, True),
        (_scattered_raster, False),
        (_unevenly_swept_line, False),
    ],
)
def test_a_plane_of_anisotropic_fluid_is_the_sum_over_time_for_any_offsets(make, is_by_rows, random):
    scanner = make()
    geometry, bins = geometry_of(scanner), np.arange(2, 14)
    positions = Grid((1, 11, 14), (1e-3, *[scanner.radius / 7] * 2)).positions().reshape(11, 14, 3)
    kernel = Kernel(geometry.sequence, ParticleSettings(), geometry.channel_axes, derivative=False)
    operator = periods_operator(kernel, geometry.periods, positions, bins)
    assert isinstance(operator.parts[0], RowByRow) == is_by_rows

    image, periods = np.zeros((1, 11, 14), np.float32), random.choice(len(scanner.offsets), 24, replace=False)
    image[0, 8, 3] = 1
    exact = []
    for period in periods:
        static = scanner.gradients[period] @ positions[8, 3] + scanner.offsets[period]
        size = np.linalg.norm(static)
        alpha = ALPHA * (size / geometry.sequence.corner_field) ** 2
        moment = bessel_magnetisation(BETA * (static + scanner.drive()[period]), alpha, static / size)
        exact.append(np.fft.rfft(moment.T)[np.ix_(geometry.channel_axes, bins)] / scanner.samples)
    ours = as_complex(operator.forward(image))[0, geometry.patch_of_period[periods]]
    assert np.linalg.norm((ours - exact) * bins) < 0.01 * np.linalg.norm(exact * bins)

    images, outputs = (random.standard_normal((3, *shape)) for shape in (operator.input_shape, operator.output_shape))
    forward = operator.forward(images).reshape(3, -1) @ outputs.reshape(3, -1).T
    backward = images.reshape(3, -1) @ operator.adjoint(outputs).reshape(3, -1).T
    assert np.linalg.norm(forward - backward) < 1e-5 * np.linalg.norm(forward)


@pytest.mark.parametrize("anisotropy", [0, 5000])
def test_far_fields_are_simulated_closely_enough_under_a_strong_drive(anisotropy, monkeypatch, random):
    """An easy axis makes the spectra sharp up to half the drive's amplitude away from its line."""
    scanner = sequences.raster(0.025, (0.005, 0.025), (3, 18))
    geometry, positions = geometry_of(scanner), Grid((1, 6, 6), (1e-3, 6e-3, 6e-3)).positions().reshape(6, 6, 3)
    particles = ParticleSettings(core_diameter_nm=24, anisotropy=anisotropy)
    arguments = Kernel(geometry.sequence, particles, (0, 1), False), geometry.periods, positions, np.arange(2, 18)
    images = random.standard_normal((2, 6, 6), np.float32)
    thinned = periods_operator(*arguments).forward(images)
    monkeypatch.setattr("chebmpi.operators.periods._sharp_reach", lambda *_: np.full(2, np.inf))
    whole = periods_operator(*arguments).forward(images)
    assert np.linalg.norm(thinned - whole) < 1e-3 * np.linalg.norm(whole)
