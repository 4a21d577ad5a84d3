import numpy as np
import pytest
from PIL import Image as Pillow
from support.files import DATA, distance, read
from support.reference import needs_shared, reference_path, truth

import chebmpi
from chebmpi.io.exchange.pictures import load_phantom
from chebmpi.simulation.easy_axes import sphere_axes
from chebmpi.simulation.phantoms import PHANTOM_NAMES

OTHER = {
    "dividers": (95, 100, 99),
    "amplitudes_mt": (14, 11, 0),
    "phases": (0.4, -1.1, 0),
    "gradient": (1.25, -1, -0.25),
    "offset_mt": (1, 2, 0),
}


@needs_shared
@pytest.mark.parametrize(("name", "sequence"), [("ideal-dot", {}), ("other-letter", OTHER)])
def test_gives_the_samples_of_an_independent_simulator(name, sequence):
    assert distance(chebmpi.simulate(truth(name), **sequence).source.data, read(reference_path(name), DATA)) < 1e-5


def test_noise_is_seeded_and_empty_frames_hold_only_noise():
    first, again, other = (chebmpi.simulate("dot", noise=0.1, background_count=2, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.source.data, again.source.data)
    assert not np.array_equal(first.source.data, other.source.data)
    assert first.is_background.tolist() == [True, True, False, True, True]
    harmonics = np.fft.irfft(np.fft.rfft(chebmpi.simulate("dot").source.data[0, 0, :2]) * (np.arange(817) > 51))
    assert first.source.data[first.is_background].std() == pytest.approx(0.1 * harmonics.std(), rel=0.03)


def test_phantoms_have_their_stated_sizes():
    areas = {name: (chebmpi.phantom(name).data > 0).mean() * 34**2 for name in PHANTOM_NAMES[:6]}
    assert areas["snake"] == pytest.approx(2.5 * (20 + 17.5 + 15 + 8.75 + 5), rel=0.03)
    assert areas["rods5"] == pytest.approx(2.5 * 37.5, rel=0.03)
    dot = chebmpi.phantom("dot")
    np.testing.assert_allclose(dot.grid.positions()[dot.data.ravel() > 0].mean(axis=0), [6e-3, 6e-3, 0], atol=1e-4)
    with pytest.raises(chebmpi.ChebMPIError, match="snake"):
        chebmpi.phantom("snail")


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "P", "I;16"])
def test_the_top_left_of_a_picture_is_at_negative_x_and_positive_y(tmp_path, mode):
    values = np.zeros((4, 8), np.uint8)
    values[0, 0] = 200
    picture = Pillow.fromarray(values.astype(np.uint16)) if mode == "I;16" else Pillow.fromarray(values).convert(mode)
    picture.save(tmp_path / "Bild.PNG")
    image = load_phantom(str(tmp_path / "Bild.PNG"), 16)
    np.testing.assert_allclose(image.grid.positions()[image.data.ravel() > 0], [[-7e-3, 3e-3, 0]])


@pytest.mark.parametrize(
    ("values", "message"),
    [(np.zeros((3, 3)), "no positive"), (np.full((3, 3), np.nan), "non-finite"), (np.ones(3), "shape")],
)
def test_a_useless_array_is_refused(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(chebmpi.ChebMPIError, match=message):
        load_phantom(str(tmp_path / "a.npy"), 24)


@pytest.mark.parametrize("name", ["snake", "letter"])
def test_the_shipped_samples_are_marked_as_simulated_and_match_their_phantoms(name):
    scan = chebmpi.open_scan(chebmpi.sample_path(name))
    assert scan.metadata["experiment/isSimulation"] == 1
    frame = read(scan.path, DATA)[scan.frames()[0]]
    assert distance(frame, chebmpi.simulate(name).source.data[0]) < 0.005


def test_the_easy_axes_average_like_the_sphere():
    axes, shares = sphere_axes()
    along = axes @ np.array([2, -1, 2]) / 3
    assert [shares @ along**power for power in (0, 2, 4, 6, 8)] == pytest.approx([1, 1 / 3, 1 / 5, 1 / 7, 1 / 9])


def test_axes_in_all_directions_have_langevins_susceptibility():
    """In a weak field the anisotropy averages out, whatever its strength; along one axis it does not."""
    point = chebmpi.Image(np.full((1, 1, 1, 1), 1e-6), chebmpi.Grid((1, 1, 1), (1e-3,) * 3), "A m²")
    plain, bound, aligned = (
        chebmpi.simulate(point, amplitudes_mt=(0.05, 0, 0), **tracer).source.data[0, 0, 0].std()
        for tracer in ({"anisotropy": 0}, {"random_axes": True}, {"tracer": "immobilised"})
    )
    assert bound == pytest.approx(plain, rel=1e-3)
    assert aligned > 1.5 * plain
