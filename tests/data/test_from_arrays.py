import dataclasses
import math

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chebmpi
from chebmpi import ChebMPIError, Scan, Tone

RATE, SAMPLES = 2.5e6, 1632
TONES = [Tone("x", 12e-3, RATE / 102, 0.4), Tone("y", 10e-3, RATE / 96, np.pi / 2)]
LISSAJOUS = {"sampling_rate": RATE, "tones": TONES, "gradient": (-1, -1, 2), "receive_axes": "xy"}
TRACER = {"method": "chebfit", "anisotropy": 0, "core_diameter_nm": 21, "size_spread": 0}
#: Two unequal blobs: (x, y) in metres, and the saturation moment in A m².
BLOBS = [((5e-3, -3e-3), 2e-6), ((-4e-3, 4e-3), 1e-6)]
SENSITIVITY = np.array([-2e-3, -3e-3])
ANGLES = np.radians([0, 30, 60, 90, 120])
NORMALS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])
#: B_z = 4 n·r and B_n = 4 z.
LINES = 4 * (NORMALS[:, :, None] * [0, 0, 1] + NORMALS[:, None, :] * [[0], [0], [1]])


def langevin_voltage(offset=(0, 0, 0), cycles=1):
    """(2, samples): the coils' sensitivity times dm/dt, by central differences of the Langevin function."""
    settings = chebmpi.Settings()
    beta = settings.saturation_ka_per_m * 1e3 * np.pi * 21e-9**3 / 6 / (1.380649e-23 * settings.temperature)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)

    def moment(times):
        drive = np.stack([tone.amplitude * np.sin(2 * np.pi * tone.frequency * times + tone.phase) for tone in TONES])
        total = 0
        for centre, amount in BLOBS:
            for i, j in np.ndindex(5, 5):
                position = np.add(centre, 1e-3 * nodes[[i, j]])
                field = drive + (np.array(offset[:2]) - position)[:, None]
                xi = beta * np.linalg.norm(field, axis=0)
                share = weights[i] * weights[j] / weights.sum() ** 2
                total = total + amount * share * (1 / np.tanh(xi) - 1 / xi) * beta * field / xi
        return total

    times, step = np.arange(cycles * SAMPLES) / RATE, 1e-9
    return SENSITIVITY[:, None] * (moment(times + step) - moment(times - step)) / (2 * step)


def assert_shows_the_blobs(image):
    values = image.mean()[0]
    y, x = np.meshgrid(image.grid.coordinates(1), image.grid.coordinates(2), indexing="ij")
    assert image.unit == "A m²"
    for centre, amount in BLOBS:
        near = values * (np.hypot(x - centre[0], y - centre[1]) < 4.5e-3)
        assert near.sum() == pytest.approx(amount, rel=0.05)
        np.testing.assert_allclose([np.average(x, weights=near), np.average(y, weights=near)], centre, atol=0.2e-3)


def stored(scan):
    return scan.source.read(slice(0, len(scan.acquired)), slice(0, scan.acquisition.periods), None)


def drive_field(acquisition, times):
    """(periods, 3, times) by MDF's definition."""
    angles = 2 * np.pi * (acquisition.base_frequency / acquisition.dividers)[..., None] * times
    return (acquisition.strength[..., None] * np.sin(angles + acquisition.phase[..., None])).sum(axis=2)


def reopened(scan, folder):
    chebmpi.save_scan(scan, folder / "scan.mdf", overwrite=True)
    return chebmpi.open_scan(folder / "scan.mdf")


@pytest.fixture(scope="module")
def voltage():
    return langevin_voltage()


@pytest.fixture(scope="module")
def image(voltage):
    scan = Scan.from_arrays(voltage, transfer_function=SENSITIVITY, **LISSAJOUS)
    return chebmpi.Pipeline(scan).image(**TRACER)


def test_a_scan_from_the_langevin_function_gives_position_and_amount(image):
    assert_shows_the_blobs(image)
    # Self-calibration would hide a wrong sign or phase convention.
    assert [finding.split(": ")[1] for finding in map(str, image.findings)] == ["correct as it is"] * 2


def test_a_delay_in_the_transfer_function_and_spectra_at_chosen_bins(voltage, random, tmp_path):
    bins = random.permutation(np.arange(40, 500))
    transfer = SENSITIVITY[:, None] * np.exp(-2j * np.pi * bins * RATE / SAMPLES * 2e-6) / (1 + 1j * bins / 300)
    spectra = np.fft.rfft(voltage / SENSITIVITY[:, None])[:, bins] * transfer
    scan = Scan.from_arrays(spectra, bins=bins, samples_per_period=SAMPLES, transfer_function=transfer, **LISSAJOUS)
    for each in (scan, reopened(scan, tmp_path)):
        assert_shows_the_blobs(chebmpi.Pipeline(each).image(self_calibrate=False, **TRACER))


def test_an_offset_and_a_period_of_two_cycles():
    offset = (2e-3, -1e-3, 0)
    scan = Scan.from_arrays(langevin_voltage(offset, 2), offset=offset, transfer_function=SENSITIVITY, **LISSAJOUS)
    image = chebmpi.Pipeline(scan).image(**TRACER)
    np.testing.assert_allclose(image.grid.centre, offset[::-1], atol=1e-9)
    assert_shows_the_blobs(image)


def test_both_ways_to_give_the_background_subtract_it(voltage, random):
    frames = voltage.std() * (random.standard_normal(voltage.shape) + 0.01 * random.standard_normal((6, 2, SAMPLES)))
    frames[3:] += voltage
    description = LISSAJOUS | {"transfer_function": SENSITIVITY}
    marked = Scan.from_arrays(frames, is_background=[True] * 3 + [False] * 3, **description)
    apart = Scan.from_arrays(frames[3:], background=frames[:3], **description)
    np.testing.assert_array_equal(stored(marked), stored(apart))
    np.testing.assert_array_equal(marked.is_background, apart.is_background)
    assert_shows_the_blobs(chebmpi.Pipeline(apart).image(**TRACER))


def test_with_no_transfer_function_the_unit_is_arbitrary(voltage, tmp_path):
    counts = np.round(voltage / np.abs(voltage).max() * 30000).astype(np.int16)
    scan = Scan.from_arrays(counts, **LISSAJOUS)
    assert reopened(scan, tmp_path).transfer_function is None
    assert chebmpi.Pipeline(scan).image(**TRACER).unit == "arbitrary"


def test_the_saved_scan_is_measured_mdf_with_the_same_image(voltage, image, tmp_path):
    scan = Scan.from_arrays(voltage, transfer_function=SENSITIVITY, name="bench 1", **LISSAJOUS)
    again = reopened(scan, tmp_path)
    assert (scan.name, again.metadata["experiment/name"]) == ("bench 1", "bench 1")
    assert (scan.is_simulated, again.is_simulated, again.notes) == (False, False, ())
    with h5py.File(again.path) as file:
        drive = file["acquisition/drivefield"]
        assert drive["divider"][:2].tolist() == [[102], [96]]
        assert drive["cycle"][()] == math.lcm(*drive["divider"][()].flat) / drive["baseFrequency"][()]
    np.testing.assert_allclose(chebmpi.Pipeline(again).image(**TRACER).data, image.data, atol=1e-3 * image.data.max())


def test_later_changes_to_the_callers_arrays_do_not_reach_the_scan(voltage):
    given = {"data": voltage.copy(), "gradient": np.diag([-1.0, -1, 2]), "offset": np.full(3, 1e-3)}
    given |= {"is_background": np.array([False]), "transfer_function": np.ones((2, 817), complex)}
    direction = np.array([1.0, 0, 0])
    tone = Tone(direction, 12e-3, RATE / 102)
    scan = Scan.from_arrays(**LISSAJOUS | given | {"tones": tone})
    held = [stored(scan), scan.acquisition.gradient, scan.acquisition.offset, scan.is_background]
    for array in (*held, scan.transfer_function):
        assert not any(np.shares_memory(array, own) for own in given.values())
    assert all(array.flags.writeable for array in given.values())
    assert not stored(scan).flags.writeable
    direction[1] = 5
    assert {tone} == {Tone((1, 0, 0), 12e-3, RATE / 102)}
    with pytest.raises(dataclasses.FrozenInstanceError):
        tone.amplitude = 1


@pytest.mark.parametrize(
    ("leading", "periods", "axes", "expected"),
    [
        ((), 1, "x", (1, 1, 1)),
        ((3,), 1, "x", (3, 1, 1)),
        ((2,), 1, "xy", (1, 1, 2)),
        ((2,), 2, "x", (1, 2, 1)),
        ((2, 2), 1, "xy", (2, 1, 2)),
        ((2, 2), 2, "xy", (1, 2, 2)),
        ((2, 2), 2, "x", (2, 2, 1)),
        ((2, 1), 2, "x", (1, 2, 1)),
        ((2, 1), 1, "x", (2, 1, 1)),
        ((4, 3, 2), 1, "xy", (4, 3, 2)),
        ((4, 3, 2), 3, "xy", (4, 3, 2)),
    ],
)
def test_the_description_settles_what_a_shorter_shape_means(leading, periods, axes, expected, random):
    data = random.standard_normal((*leading, SAMPLES))
    scan = Scan.from_arrays(data, **LISSAJOUS | {"receive_axes": axes, "offset": np.zeros((periods, 3))})
    np.testing.assert_array_equal(stored(scan), data.reshape(*expected, SAMPLES))
    assert (len(scan.acquired), scan.acquisition.periods, scan.acquisition.channels) == expected


def test_a_turning_line_with_two_tones_on_one_axis_and_one_that_turns(random, tmp_path):
    tones = [Tone("z", 30e-3, 10e3), Tone("z", 5e-3, 500, 0.3), Tone(7 * NORMALS, 2e-3, 1500, 4.0)]
    offsets, data = random.uniform(-0.01, 0.01, (5, 3)), random.standard_normal((5, 5000))
    scan = Scan.from_arrays(data, sampling_rate=RATE, tones=tones, gradient=LINES, offset=offsets, receive_axes="z")
    times = np.arange(5000) / RATE
    expected = NORMALS[..., None] * 2e-3 * np.sin(2 * np.pi * 1500 * times + 4.0)
    expected[:, 2] = 30e-3 * np.sin(2 * np.pi * 10e3 * times) + 5e-3 * np.sin(2 * np.pi * 500 * times + 0.3)
    for each in (scan, reopened(scan, tmp_path)):
        acquisition = each.acquisition
        assert (acquisition.topology, acquisition.periods, acquisition.cycle) == ("FFL", 5, 2e-3)
        assert acquisition.receive_axes == "z"
        np.testing.assert_allclose(drive_field(acquisition, times), expected, atol=1e-12)
        np.testing.assert_array_equal(acquisition.gradient[:, 0], LINES)
        np.testing.assert_array_equal(acquisition.offset[:, 0], offsets)
        np.testing.assert_array_equal(stored(each)[0, :, 0], data)


@pytest.mark.parametrize(
    ("gradient", "topology"), [((2, 0, -2), "FFL"), (LINES[1].round(3), "FFL"), ((-1, -1, 2), "FFP")]
)
def test_the_gradient_gives_the_topology(voltage, gradient, topology):
    assert Scan.from_arrays(voltage, **LISSAJOUS | {"gradient": gradient}).acquisition.topology == topology


@given(
    samples=st.integers(200, 3000),
    rate=st.floats(1e6, 1e8),
    drives=st.lists(
        st.tuples(st.sampled_from(["x", "y", "z", (1, -2, 2)]), st.integers(1, 99)), min_size=1, max_size=5
    ),
)
def test_any_tones_with_whole_oscillations_get_whole_dividers(samples, rate, drives, tmp_path):
    tones = [Tone(axis, 0.01, count * rate / samples, 0.1 * count) for axis, count in drives]
    scan = Scan.from_arrays(np.ones(samples), sampling_rate=rate, tones=tones, gradient=(1, 1, -2), receive_axes="x")
    assert scan.acquisition.dividers.dtype.kind == "i"
    vectors = dict(zip("xyz", np.eye(3), strict=True)) | {(1, -2, 2): np.array([1, -2, 2]) / 3}
    times = np.arange(samples) / rate
    waves = [np.outer(vectors[t.axis], 0.01 * np.sin(2 * np.pi * t.frequency * times + t.phase)) for t in tones]
    again = reopened(scan, tmp_path)
    assert again.notes == ()
    assert again.acquisition.cycle == pytest.approx(samples / rate, rel=1e-12)
    np.testing.assert_allclose(drive_field(again.acquisition, times)[0], sum(waves), atol=1e-12)


SPECTRA = {"data": np.ones((2, 3), complex), "bins": [50, 51, 52], "samples_per_period": SAMPLES}
PRIMES = (751, 757, 761, 769, 773, 787, 797)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data": np.ones((SAMPLES, 2))}, r"shape \(1632, 2\).*channels = 2"),
        ({"data": np.ones((SAMPLES, 1)), "receive_axes": "x"}, "along the last axis"),
        ({"data": np.ones((3, SAMPLES))}, "channels = 2"),
        ({"data": np.ones((1, 1, 1, 2, SAMPLES))}, "data has the shape"),
        ({"data": np.ones((1, 3, 2, SAMPLES)), "receive_axes": "x"}, "channels = 1"),
        ({"data": 1.0, "receive_axes": "x"}, r"shape \(\)"),
        ({"data": np.ones((0, 2, SAMPLES))}, "data is empty"),
        ({"data": [[1, 2], [3]]}, "equal lengths"),
        ({"data": "scan.npy"}, "must hold numbers"),
        ({"data": np.pad([[np.nan]], ((1, 0), (7, 0)))}, r"not finite .* \(1, 7\)"),
        ({"data": np.ma.masked_equal(np.eye(2, SAMPLES), 1)}, "masked"),
        ({"data": np.ones((2, 817), complex)}, "also give bins"),
        ({"data": np.ones((2, 1600))}, "15.6863 oscillations"),
        ({"sampling_rate": 2.5}, "half the sampling_rate"),
        ({"sampling_rate": 0}, "half the sampling_rate"),
        ({"sampling_rate": np.inf}, "sampling_rate is not finite"),
        ({"sampling_rate": 2500, "tones": [Tone("x", 0.01, 2500 / 102)]}, "not in kilohertz"),
        ({"tones": [TONES[0], Tone("y", 0.01, 2500 / 96)]}, "0.017 oscillations.*in hertz"),
        ({"tones": [Tone("x", 0.01, count * RATE / SAMPLES) for count in PRIMES]}, "no common base frequency"),
        ({"tones": []}, "at least one tone"),
        ({"tones": [("x", 0.01, 25e3)]}, "list of chebmpi.Tone"),
        ({"tones": [Tone(NORMALS, 0.01, RATE / 96)], "offset": np.zeros((4, 3))}, "4 in offset, 5 in the axis"),
        ({"gradient": (-1000, -1000, 2000)}, "not in mT/m"),
        ({"gradient": (-1e-3, -1e-3, 2e-3)}, "would sweep ±6 m"),
        ({"gradient": (1, 1)}, "gradient has the shape"),
        ({"gradient": None}, "gradient must hold real numbers"),
        ({"gradient": LINES}, "periods = 5"),
        ({"offset": (4, 0, 0)}, "not in millitesla"),
        ({"offset": np.zeros((3, 5))}, "offset has the shape"),
        ({"receive_axes": "xx"}, "different letter"),
        ({"receive_axes": 2}, "different letter"),
        ({"is_background": [0, 1]}, "each of the 1 frames"),
        ({"is_background": [3]}, "True or False"),
        ({"background": np.ones((2, 816))}, "frame of background"),
        ({"background_removed": "no"}, "True or False"),
        ({"transfer_function": np.ones((2, SAMPLES))}, "bins = 817"),
        ({"transfer_function": (1, 0)}, "zero for a whole channel"),
        ({"transfer_function": np.nan}, "transfer_function is not finite"),
        ({"samples_per_period": 816}, "has 1632 samples"),
        ({"name": "a\0b"}, "one line of text"),
        (SPECTRA | {"samples_per_period": None}, "need samples_per_period"),
        (SPECTRA | {"samples_per_period": 1632.5}, "whole number of samples"),
        (SPECTRA | {"data": np.ones((2, 3))}, "complex spectra"),
        (SPECTRA | {"bins": [50, 51]}, "has 3 bins"),
        (SPECTRA | {"bins": [50, 50, 51]}, "different whole numbers"),
        (SPECTRA | {"bins": [75e3, 100e3, 125e3]}, "not frequencies"),
    ],
)
def test_a_wrong_description_is_refused_in_one_line(changes, cause):
    with pytest.raises(ChebMPIError, match=cause) as refusal:
        Scan.from_arrays(**{"data": np.ones((2, SAMPLES))} | LISSAJOUS | changes)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("x", 12, 25e3), "not in millitesla"),
        (("x", np.nan, 25e3), "amplitude is not finite"),
        (("x", (0.01, 0.02), 25e3), "one number"),
        (("x", 0.01, 0), "above 0 Hz"),
        (("x", 0.01, 25e3, 90), "not in degrees"),
        (("xy", 0.01, 25e3), "or a direction"),
        ((0, 0.01, 25e3), "axis has the shape"),
        (((0, 0, 0), 0.01, 25e3), "zero vector"),
    ],
)
def test_a_wrong_tone_is_refused(arguments, cause):
    with pytest.raises(ChebMPIError, match=cause):
        Tone(*arguments)
