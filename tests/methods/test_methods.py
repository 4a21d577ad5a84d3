from dataclasses import replace

import numpy as np
import pytest
from support.files import distance
from support.physics import ALPHA, BETA, bessel_magnetisation
from support.realistic import error

import chebmpi
from chebmpi.data.scan import MemorySource
from chebmpi.methods import all_methods
from chebmpi.physics.grid import pixel_centres

MODEL_BASED = [method.name for method in all_methods() if not method.needs_calibration]


def point(position, size=1e-3):
    return chebmpi.Image(np.full((1, 1, 1, 1), 1e-6), chebmpi.Grid((1, 1, 1), (size,) * 3, tuple(position[::-1])))


def peak(image):
    return image.grid.positions()[image.mean().argmax()]


def test_the_blurred_image_is_the_direct_convolution_with_the_kernel():
    """A dense trajectory and the whole spectrum give every order a bin of its own."""
    position, gradient, amplitudes = np.array([4e-3, -2e-3, 0]), np.array([1.2, -1, -0.2]), np.array([0.008, 0.007, 0])
    scan = chebmpi.simulate(
        point(position), dividers=(200, 205, 2), gradient=gradient, amplitudes_mt=amplitudes * 1e3, phases=(0.3, -2, 0)
    )
    blurred = chebmpi.Pipeline(scan).blurred(
        min_frequency_khz=0, max_frequency_khz=1200, grid="9x7", self_calibrate=False
    )
    static = gradient * position
    field = BETA * (static - gradient * blurred["x"].grid.positions())
    alpha, step = ALPHA * (static @ static) / (amplitudes @ amplitudes), 1e-3
    expected = sum(
        a
        * b
        * bessel_magnetisation(field + BETA * amplitudes * step * [a, b, 0], alpha, static / np.linalg.norm(static))
        for a in (-1, 1)
        for b in (-1, 1)
    ) * (1e-6 / (2 * step) ** 2)
    np.testing.assert_allclose(blurred["x"].grid.coordinates(2), pixel_centres(9) * 0.008 / 1.2)
    for index, axis in enumerate("xy"):
        assert distance(blurred[axis].data.ravel(), expected[:, index]) < 2e-3


@pytest.mark.parametrize(
    "sequence",
    [
        {"gradient": (1, -1.2, 0.2), "phases": (0, 2.5, 0), "offset_mt": (2, -3, 0), "amplitudes_mt": (13, -11, 0)},
        {"amplitudes_mt": (12, 0, 12), "gradient": (-1, 1, 1)},
        {"amplitudes_mt": (0, 12, 12), "gradient": (2, -1, -1), "dividers": (102, 95, 100)},
    ],
)
def test_a_point_appears_where_it_is_under_any_sequence(sequence):
    position = np.array([4e-3, -6e-3, 3e-3]) * (np.array(sequence["amplitudes_mt"]) != 0)
    pipeline = chebmpi.Pipeline(chebmpi.simulate(point(position), **sequence))
    for method in ("dcr-eqanis", "chebfit", "sm-eqanis"):
        np.testing.assert_allclose(peak(pipeline.image(method=method, grid="19x22")), position, atol=0.8e-3)


def test_flip_and_gradient_scale_move_the_image(letter):
    pipeline = chebmpi.Pipeline(letter)
    plain, flipped = (pipeline.image(method="chebfit", flip=flip) for flip in ("", "x"))
    assert distance(flipped.data[..., ::-1], plain) < 0.01
    assert pipeline.image(method="chebfit", gradient_scale=1.2).grid.extent[2] == pytest.approx(0.02)


def test_immobilised_tracer_needs_its_own_model():
    particles = {"tracer": "immobilised", "easy_axis": (-1, 1, 0), "anisotropy": 1400}
    pipeline = chebmpi.Pipeline(chebmpi.simulate("letter", **particles))
    right, wrong = (pipeline.image(method="chebfit", **changes) for changes in (particles, {"tracer": "fluid"}))
    assert error(right, "letter") < 0.25 < error(wrong, "letter")
    assert wrong.residual[0] > 5 * right.residual[0]
    # DCR needs the low orders to tell the two apart.
    dense = chebmpi.Pipeline(chebmpi.simulate("letter", dividers=(200, 205, 2), **particles))
    right, wrong = (dense.image(min_frequency_khz=0, lambda_=1e-5, padding=0, **changes) for changes in (particles, {}))
    assert error(right, "letter") < error(wrong, "letter") - 0.1


@pytest.mark.parametrize(("method", "limit"), [("dcr-eqanis", 0.45), ("chebfit", 0.25)])
def test_every_regulariser_and_solver_gives_the_letter_by_default(scanner_letter, method, limit):
    pipeline = chebmpi.Pipeline(scanner_letter)
    options = [{"regulariser": name} for name in ("tikhonov", "l1", "tv")]
    options += [{"solver": name} for name in ("fista", "admm")] + [{"solver": "kaczmarz", "max_iterations": 50}]
    errors = [error(pipeline.image(method=method, **changes), "letter") for changes in options]
    assert max(errors) < limit, errors


def test_lambda_follows_the_noise_and_can_be_overridden():
    quiet, loud = (chebmpi.Pipeline(chebmpi.simulate("rods5", noise=noise)) for noise in (0.002, 0.1))
    chosen = loud.image(method="chebfit")
    assert chosen.lambda_ > 10 * quiet.image(method="chebfit").lambda_
    small = loud.image(method="chebfit", lambda_=1e-7)
    assert small.lambda_ == 1e-7
    assert error(chosen, "rods5") < error(small, "rods5") - 0.1


def test_large_cores_and_a_warning_where_the_model_does_not_fit():
    scan = chebmpi.simulate("dot", core_diameter_nm=32)
    fit, matrix = (chebmpi.reconstruct(scan, method=name, core_diameter_nm=32) for name in ("chebfit", "sm-eqanis"))
    assert distance(fit, matrix) < 0.02
    assert peak(fit) == pytest.approx([6e-3, 6e-3, 0], abs=1e-3)
    assert (
        "unexplained"
        in chebmpi.Pipeline(scan).image(method="chebfit", core_diameter_nm=5, self_calibrate=False).notes[0]
    )


def test_iron_mass(clean_image, clean_file):
    assert clean_image.iron_mass().sum() == pytest.approx(chebmpi.phantom("letter").data.sum() / 127, rel=0.1)
    other = chebmpi.reconstruct(clean_file, method="chebfit", magnetisation_per_iron=63.5)
    assert distance(other.iron_mass(), 2 * clean_image.iron_mass()) < 1e-5
    with pytest.raises(chebmpi.ChebMPIError, match="arbitrary"):
        chebmpi.reconstruct(clean_file, method="dcr-eq").iron_mass()


@pytest.mark.parametrize("method", MODEL_BASED)
def test_noise_alone_and_a_dead_channel_give_finite_images_with_a_warning(letter, method):
    noise = np.random.default_rng(0).standard_normal((1, 1, 3, 1632))
    with pytest.warns(chebmpi.ChebMPIWarning, match="No tracer was found"):
        empty = chebmpi.reconstruct(replace(letter, source=MemorySource(noise)), method=method, grid=11)
    with pytest.warns(chebmpi.ChebMPIWarning, match="channel y is zero"):
        half = chebmpi.reconstruct(
            replace(letter, source=MemorySource(letter.source.data * [[1], [0], [1]])), method=method, grid=11
        )
    assert np.isfinite([empty.data, half.data]).all()
    assert np.isfinite([empty.residual, half.residual]).all()
    assert error(half, "letter") < 0.75


def test_a_scan_of_zeros_is_refused(letter):
    with pytest.raises(chebmpi.ChebMPIError, match="holds no signal"):
        chebmpi.reconstruct(replace(letter, source=MemorySource(0 * letter.source.data)))


@pytest.mark.parametrize("method", MODEL_BASED)
def test_a_line(method):
    image = chebmpi.reconstruct(chebmpi.simulate(point([-5e-3, 0, 0]), amplitudes_mt=(12, 0, 0)), method=method)
    assert image.data.shape == (1, 1, 1, 21)
    assert peak(image)[0] == pytest.approx(-5e-3, abs=1.2e-3)


def test_a_volume_through_a_wrong_chain():
    position = np.array([3e-3, -2e-3, 1e-3])
    scan = chebmpi.simulate(point(position), amplitudes_mt=(8, 8, 8), noise=0.01)
    late = np.roll(scan.source.data, 3, axis=-1) * np.array([[-1], [-1], [1]])
    pipeline = chebmpi.Pipeline(replace(scan, source=MemorySource(late)))
    findings = pipeline.receive_chain().findings
    assert [finding.polarity for finding in findings] == [-1, -1, 1]
    np.testing.assert_allclose([finding.delay for finding in findings], 1.2e-6, rtol=0.03)
    for method in ("dcr-eqanis", "chebfit", "sm-eq"):
        image = pipeline.image(method=method, grid="13x12x11")
        assert image.data.shape == (1, 11, 12, 13)
        np.testing.assert_allclose(peak(image), position, atol=0.9e-3)
