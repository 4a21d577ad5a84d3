"""Calibrations that are subsampled or hybrid, and the SNR of those that are written."""

from dataclasses import replace

import numpy as np
import pytest
from support.files import DATA, edit, read

import chebmpi
from chebmpi.data.scan import MemorySource


@pytest.fixture(scope="module")
def matrix(letter):
    return chebmpi.Pipeline(letter).system_matrix(grid="5x3", margin=0)


@pytest.fixture
def matrix_file(matrix, tmp_path):
    chebmpi.save_scan(matrix, tmp_path / "matrix.mdf")
    return tmp_path / "matrix.mdf"


def subsampled(path, matrix, kept):
    changes = {DATA: lambda d: d[..., kept], "measurement/isBackgroundFrame": lambda marks: marks[kept]}
    return chebmpi.open_scan(edit(path, changes | {"calibration/positions": matrix.calibration.grid.positions()[kept]}))


def test_a_subsampled_calibration_on_a_coarser_grid(matrix_file, matrix):
    kept = np.array([14, 0, 2, 10, 4, 12])
    layout = subsampled(matrix_file, matrix, kept).calibration
    assert kept[layout.frames].tolist() == [[[0, 2, 4], [10, 12, 14]]]
    np.testing.assert_allclose(layout.grid.positions(), matrix.calibration.grid.positions()[np.sort(kept)], atol=1e-7)


def test_a_calibration_at_scattered_positions_opens_but_does_not_image(matrix_file, matrix, letter):
    assert "holds 5 of 15 positions" in subsampled(matrix_file, matrix, [0, 3, 6, 7, 14]).notes[0]
    with pytest.raises(chebmpi.ChebMPIError, match="no regular grid"):
        chebmpi.reconstruct(letter, method="sm-measured", calibration=matrix_file)


def test_a_hybrid_calibration_is_placed_by_its_gradient(matrix_file):
    fields = {"calibration/fieldOfView": [0.02, 0.012, 0], "calibration/fieldOfViewCenter": [0.002, 0.002, 0]}
    edit(matrix_file, fields | {"calibration/method": "hybrid", "acquisition/gradient": [-2.0, 0.5, 1.5]})
    layout = chebmpi.open_scan(matrix_file).calibration
    assert layout.grid.extent == pytest.approx([1e-3, 0.024 * 3 / 2, 0.01 * 5 / 4])  # From the first to the last.
    assert layout.grid.centre == pytest.approx([0, 0.004, -0.001])
    assert layout.frames[0, :2].tolist() == [[4, 3, 2, 1, 0], [9, 8, 7, 6, 5]]
    scan = chebmpi.open_scan(edit(matrix_file, {"acquisition/gradient": None}))
    assert scan.calibration.grid is None
    assert "in tesla" in scan.notes[0]


def test_a_simulated_matrix_is_written_with_an_snr(matrix_file):
    snr = read(matrix_file, "calibration/snr")
    assert snr.shape == (1, 3, 817)
    assert snr[0, :2, 53:150].min() > 100
    assert snr[0, 2].max() < 1


@pytest.mark.parametrize("fourier", [True, False])
def test_the_written_snr_comes_from_the_empty_frames(matrix, tmp_path, random, fourier):
    signal = matrix.source.data.astype(complex)
    level = np.sqrt((np.abs(signal) ** 2).mean(axis=0))
    noise = level.max() * 1e-4
    data = np.concatenate([signal, np.zeros((40, 1, 3, 817))]) + level.max()
    data += noise / np.sqrt(2) * random.standard_normal((*data.shape, 2)) @ [1, 1j]
    scan = replace(
        matrix,
        source=MemorySource(data if fourier else np.fft.irfft(data)),
        stored_bins=matrix.stored_bins if fourier else None,
        is_background=np.arange(55) >= 15,
        acquired=np.arange(55),
        background_corrected=False,
    )
    chebmpi.save_scan(scan, tmp_path / "noisy.mdf")
    snr, strong = read(tmp_path / "noisy.mdf", "calibration/snr"), level > 10 * noise
    assert np.median(snr[strong] * noise / level[strong]) == pytest.approx(1, rel=0.1)
    assert snr[0, 2].max() < 2
