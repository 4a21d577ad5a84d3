from dataclasses import replace

import numpy as np
import pytest
from support.files import DRIVE, distance, edit, moments
from support.realistic import error
from support.series import write_open_mpi_look_alike

import chebmpi
from chebmpi.data.scan import MemorySource
from chebmpi.signal import frames as frames_module


def with_frames(scan, data, is_background=None, offsets=None):
    acquisition = replace(
        scan.acquisition, periods=data.shape[1], offset=scan.acquisition.offset if offsets is None else offsets[:, None]
    )
    marks = np.zeros(len(data), bool) if is_background is None else np.array(is_background, bool)
    return replace(
        scan, acquisition=acquisition, source=MemorySource(data), is_background=marks, acquired=np.arange(len(data))
    )


def spectra(scan, **changes):
    spectrum = chebmpi.Pipeline(scan).spectrum(**changes)
    return spectrum.of_images(0, len(spectrum.times))


def expected(data):
    return np.fft.rfft(data[..., :2, :]) / 1632


@pytest.mark.parametrize("marks", [[1] * 10 + [0] * 100 + [1] * 3, [1, 0, 0, 1, 0, 1, 0, 0, 0, 1]])
def test_a_background_that_drifts_linearly_vanishes_from_every_frame(letter, random, marks):
    signal, background, marks = letter.source.data, random.standard_normal((1, 1, 3, 1632)) * 0.01, np.array(marks)
    data = signal * (1 - marks)[:, None, None, None] + background * np.linspace(1, 3, len(marks))[:, None, None, None]
    for frame in spectra(with_frames(letter, data, marks), frames="all"):
        assert distance(frame, expected(signal[0])) < 1e-5


def test_one_background_frame_an_empty_scan_and_a_removed_background(letter, random, tmp_path):
    signal, background = letter.source.data, random.standard_normal((1, 1, 3, 1632)) * 0.01
    marked = with_frames(letter, np.concatenate([background, signal + background]), [1, 0])
    chebmpi.save_scan(with_frames(letter, np.concatenate([background, background]), [1, 0]), tmp_path / "empty.mdf")
    removed = replace(with_frames(letter, np.concatenate([background, signal]), [1, 0]), background_corrected=True)
    for values in (
        spectra(marked),
        spectra(with_frames(letter, signal + background), background=tmp_path / "empty.mdf"),
        spectra(removed),
    ):
        assert distance(values, expected(signal)) < 1e-5
    assert distance(spectra(marked, subtract_background=False), expected(signal + background)) < 1e-5
    assert distance(*(chebmpi.reconstruct(scan, method="chebfit") for scan in (marked, letter))) < 1e-3
    with pytest.raises(chebmpi.ChebMPIError, match=r"empty\.mdf.*drive strength"):
        spectra(marked, background=edit(tmp_path / "empty.mdf", {DRIVE + "strength": lambda value: value / 2}))


def test_ranges_and_block_averages_count_frames_with_tracer(letter):
    amounts = np.arange(8.0)
    scan = with_frames(letter, letter.source.data * amounts[:, None, None, None], amounts == 0)
    for changes, means in (
        ({"frames": "2:5"}, [3, 4, 5]),
        ({"frames": ":2"}, [1, 2]),
        ({"frames": "all", "average": 3}, [2, 5, 7]),
        ({}, [4]),
    ):
        assert (
            distance(spectra(scan, **changes), expected(letter.source.data * np.reshape(means, (-1, 1, 1, 1)))) < 1e-5
        )
    np.testing.assert_allclose(
        chebmpi.Pipeline(scan).spectrum(frames="all", average=3).times, np.array([1, 4, 6]) * 652.8e-6
    )
    for frames in ("3:3", "2:8", "9:"):
        with pytest.raises(chebmpi.ChebMPIError, match="0:7"):
            spectra(scan, frames=frames)


@pytest.mark.parametrize(("background_count", "source"), [(4, "empty frames"), (0, "unused bins")])
def test_noise_is_estimated(background_count, source):
    clean = chebmpi.Pipeline(chebmpi.simulate("dot")).spectrum()
    noisy = chebmpi.Pipeline(
        chebmpi.simulate("dot", noise=0.1, frame_count=5, background_count=background_count)
    ).spectrum()
    assert noisy.noise_source == source
    assert np.median(noisy.noise) == pytest.approx(np.std(noisy.values - clean.values), rel=0.12)


@pytest.mark.parametrize("periods", [1, 5])
def test_leakage_correction_follows_its_formula_across_chunks(letter, random, monkeypatch, periods):
    monkeypatch.setattr(frames_module, "CHUNK_BYTES", 2 * 8 * 3 * 1632)
    data, blended = random.standard_normal((5, 3, 1632)), []
    for index in range(5):
        near = data[max(index - 1, 0) : index + 2]
        window = np.hanning(len(near) * 1632) * 2 * len(near) * 1632 / (len(near) * 1632 - 1)
        blended.append((near * window.reshape(-1, 1, 1632)).mean(axis=0))
    scan = with_frames(letter, data.reshape(-1, periods, 3, 1632))
    wanted = expected(np.reshape(blended, (-1, periods, 3, 1632)).mean(axis=1, keepdims=True))
    assert distance(spectra(scan, frames="all", leakage_correction=True), wanted) < 1e-5
    done = replace(scan, leakage_corrected=True)
    np.testing.assert_array_equal(spectra(done, leakage_correction=True), spectra(done))


def test_leakage_correction_keeps_tracer_out_of_the_background(letter):
    scan = with_frames(
        letter, letter.source.data * np.array([0, 0, 1, 1, 1, 0])[:, None, None, None], [1, 1, 0, 0, 0, 1]
    )
    assert distance(moments(scan, leakage_correction=True)[2], moments(letter)[2]) < 2e-3


def test_patches_in_a_plane_make_one_wider_image():
    offsets = np.array([[-0.007, 0.001, 0], [0.0065, 0.001, 0]])
    scans = [chebmpi.simulate("rods7", offset_mt=offset * 1e3) for offset in offsets]
    data = np.concatenate([scan.source.data for scan in scans] * 2, axis=1)
    pipeline = chebmpi.Pipeline(with_frames(scans[0], data, offsets=np.tile(offsets, (2, 1))))
    image = pipeline.image(method="chebfit", margin=6)
    assert image.data.shape == pipeline.blurred()["x"].data.shape == (1, 1, 21, 33)
    assert image.grid.centre == pytest.approx((0, 1e-3, -0.25e-3))
    assert error(image, "rods7") < 0.3


def test_lines_are_placed_by_patch():
    places = [(z, y) for z in (-1e-3, 0, 2e-3) for y in (-2e-3, 2e-3)]
    offsets = np.array([[0, y, -2 * z] for z, y in places])
    dots = [
        chebmpi.Image(np.full((1, 1, 1, 1), 1e-6), chebmpi.Grid((1, 1, 1), (1e-3,) * 3, (0, 0, x)))
        for x in np.linspace(-8e-3, 8e-3, 6)
    ]
    scans = [chebmpi.simulate(dot, amplitudes_mt=(12, 0, 0)) for dot in dots]
    scan = with_frames(scans[0], np.concatenate([scan.source.data for scan in scans], axis=1), offsets=offsets)
    image = chebmpi.Pipeline(scan).image(method="chebfit", patches="separate")
    np.testing.assert_allclose(image.grid.coordinates(0), [-1e-3, 0, 1e-3, 2e-3], atol=1e-9)
    assert not image.data[0, 2].any()
    found = image.grid.coordinates(2)[image.data[0, [0, 1, 3]].argmax(axis=-1)].ravel()
    np.testing.assert_allclose(found, np.linspace(-8e-3, 8e-3, 6), atol=0.8e-3)


def test_a_file_like_open_mpi_data_becomes_a_stack_within_a_small_memory_limit(tmp_path):
    path = write_open_mpi_look_alike(tmp_path / "2.mdf", 110)
    with pytest.warns(chebmpi.ChebMPIWarning, match="no transfer function"):
        image = chebmpi.reconstruct(path, method="chebfit", patches="separate", memory_limit_gb=0.035)
    np.testing.assert_allclose(image.grid.coordinates(0), (np.arange(19) - 9) * 1e-3, atol=1e-9)
    amounts = image.data[0].max(axis=(1, 2))
    np.testing.assert_allclose(amounts / amounts[-1], (np.arange(19) + 1) / 19, atol=0.02)
    assert error(chebmpi.Image(image.data[:, 9:10], replace(image.grid, shape=(1, 21, 21))), "icecream") < 0.2
