"""Each format is read back with its own library."""

from dataclasses import replace

import dask.array
import nibabel
import numpy as np
import pytest
import tifffile
from imageio_ffmpeg import read_frames
from PIL import Image as Pillow
from support.anatomy import write_mri
from support.command import run
from support.series import write_series

import chebmpi
from chebmpi.pipeline.series import Reconstructor

#: Places (x, y) in mm in the F's stem and in the end of its top bar, and their mirror images, which are empty.
FILLED, EMPTY = [(-4.8, -7), (5.5, 7.7)], [(4.8, -7), (5.5, -7.7)]


@pytest.fixture(scope="module")
def series(clean_image):
    grid = replace(clean_image.grid, centre=(2e-3, 10e-3, -20e-3))
    data = clean_image.data * np.array([1, 2, 0.5], np.float32)[:, None, None, None]
    return replace(clean_image, data=data, grid=grid, times=np.array([1, 1.25, 1.5]), residual=None)


def is_an_f(value_at):
    return min(value_at(x - 20, y + 10) for x, y in FILLED) > 5 * max(value_at(x - 20, y + 10) for x, y in EMPTY)


@pytest.mark.parametrize("name", ["a.nii", "A.NII.GZ"])
def test_nifti(series, tmp_path, name):
    chebmpi.save_image(series, tmp_path / name, unit="mg Fe/mL")
    file = nibabel.load(tmp_path / name)
    values, header = file.get_fdata(), file.header
    assert (values.shape, header.get_xyzt_units(), header["toffset"]) == ((21, 21, 1, 3), ("mm", "sec"), 1)
    assert header.get_zooms() == pytest.approx((24 / 21, 24 / 21, 1, 0.25))
    assert b"mg Fe/mL" in header["descrip"].item()
    assert np.median(values[..., 0][values[..., 0] > 7]) == pytest.approx(10, rel=0.1)
    assert is_an_f(
        lambda x, y: values[*nibabel.affines.apply_affine(np.linalg.inv(file.affine), (x, y, 2)).round().astype(int), 0]
    )


def test_ome_tiff(series, tmp_path):
    chebmpi.save_image(series, tmp_path / "a.ome.tif", unit="ug")
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as file:
        values, pixels = file.asarray(), tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["TimeIncrement"], pixels["PhysicalSizeXUnit"], pixels["Channel"]["Name"]) == (
        0.25,
        "mm",
        "µg Fe per voxel",
    )
    assert values[1].sum() == pytest.approx(series.iron_mass()[1].sum() * 1e9, rel=1e-5)
    first, size = pixels["Plane"][0], pixels["PhysicalSizeX"]
    assert is_an_f(
        lambda x, y: values[0, round((-y - first["PositionY"]) / size), round((x - first["PositionX"]) / size)]
    )
    assert values[0, :10, 11:].sum() > 5 * values[0, 11:, 11:].sum(), "the F is not upright in a viewer"


@pytest.mark.parametrize("name", ["a.nii.gz", "a.ome.tif", "a.tif", "a.out"])
def test_an_image_comes_back_whole(series, tmp_path, name):
    volume = replace(
        series,
        data=series.data.repeat(3, axis=1) * np.float32([[[1]], [[2]], [[3]]]),
        grid=replace(series.grid, shape=(3, 21, 21)),
    )
    chebmpi.save_image(volume, tmp_path / name, unit=None if name == "a.out" else "ug")
    again = chebmpi.open_image(tmp_path / name)
    np.testing.assert_allclose(again.data, volume.data, rtol=1e-6)
    np.testing.assert_allclose(
        [again.grid.centre, again.grid.spacing], [volume.grid.centre, volume.grid.spacing], rtol=1e-5
    )
    for field in ("unit", "settings", "tracer", "amount_range", "scan_name", "findings"):
        assert getattr(again, field) == getattr(volume, field)


def test_figures_and_a_movie(series, tmp_path):
    chebmpi.save_image(series, tmp_path / "a.mdf")
    run(
        "export",
        tmp_path / "a.mdf",
        "-o",
        tmp_path / "a.svg",
        "--unit",
        "mg/ml",
        "--anatomy",
        write_mri(tmp_path / "m.nii"),
    )
    assert all(text in (tmp_path / "a.svg").read_text() for text in ("mg Fe/mL", "10 mm", "t = 1.25 s", "(simulated)"))
    run("export", tmp_path / "a.mdf", "-o", tmp_path / "a.pdf")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    run("export", tmp_path / "a.mdf", "-o", tmp_path / "a.gif")
    with Pillow.open(tmp_path / "a.gif") as movie:
        brightness = [movie.seek(frame) or np.asarray(movie.convert("L")).mean() for frame in range(movie.n_frames)]
    assert np.argsort(brightness).tolist() == [2, 0, 1]
    run("export", tmp_path / "a.mdf", "-o", tmp_path / "a.mp4")
    header, *pictures = read_frames(tmp_path / "a.mp4")
    assert (header["codec"], header["pix_fmt"][:7]) == ("h264", "yuv420p")
    assert np.argsort([np.frombuffer(picture, "u1").mean() for picture in pictures]).tolist() == [2, 0, 1]


def test_no_file_is_written_under_the_suffix_of_another_format(clean_file, tmp_path):
    for command, name in (
        ("reconstruct", "a.npy"),
        ("reconstruct", "a.avi"),
        ("system-matrix", "a.tif"),
        ("calibrate", "a.csv"),
    ):
        assert (
            "cannot be written as"
            in run(command, clean_file, "-o", tmp_path / name, "--anisotropy", 2000, status=1).stderr
        )
    assert not list(tmp_path.iterdir())
    run("reconstruct", clean_file, "-o", tmp_path / "a.nii", "--anisotropy", 2000)
    assert nibabel.load(tmp_path / "a.nii").shape == (21, 21, 1, 1)
    assert (
        "not quantitative"
        in run("export", tmp_path / "a.nii", "-o", tmp_path / "a.tif", "--unit", "ug", status=1).stderr
    )


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.ome.tif"])
def test_a_file_that_is_cut_short_is_refused(series, tmp_path, name):
    chebmpi.save_image(series, path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(chebmpi.ChebMPIError, match=name):
        chebmpi.open_image(path)


def test_one_frame_of_a_lazy_series_costs_one_and_a_loop_costs_each_once(tmp_path, monkeypatch):
    sizes, original = [], Reconstructor.block
    monkeypatch.setattr(
        Reconstructor, "block", lambda own, spectra: sizes.append(len(spectra)) or original(own, spectra)
    )
    image = chebmpi.reconstruct(write_series(tmp_path / "series.mdf", 600), frames="all", estimate_tracer=False)
    single = np.asarray(image.data[300, 0])
    assert sizes == [1]
    tifffile.imwrite(tmp_path / "as-napari-does.tif", image.data, compression="zlib")
    frames = tifffile.imread(tmp_path / "as-napari-does.tif").reshape(image.data.shape)
    assert (sum(sizes), len(sizes) < 13) == (601, True)
    chebmpi.save_image(image, tmp_path / "series.nii")
    np.testing.assert_allclose(chebmpi.open_image(tmp_path / "series.nii").data, frames, atol=1e-4 * single.max())
    np.testing.assert_allclose(frames[300, 0], single, atol=1e-4 * single.max())


def test_a_series_that_is_divided_by_its_maximum_is_computed_twice_and_not_for_each_block(tmp_path, random):
    values, calls = random.random((12, 1, 3, 4), np.float32), []
    counted = dask.array.from_array(values, (2, 1, 3, 4)).map_blocks(
        lambda block: calls.append(1) or block, meta=values[:0]
    )
    chebmpi.save_image(chebmpi.Image(counted / counted.max(), chebmpi.Grid((1, 3, 4), (1e-3,) * 3)), tmp_path / "a.mdf")
    assert np.array_equal(chebmpi.open_image(tmp_path / "a.mdf").data, values / values.max())
    assert len(calls) <= 12
