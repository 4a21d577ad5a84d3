"""Regions, masks and anatomy keep their place through files, or say that they may not."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
import tifffile
from support.window import PLUGIN, choose_file, click, draw_box, measured, open_dock, pause, wait_until

import chebmpi

# isort: split
from support.anatomy import write_mri, write_nifti

from chebmpi.plugin.hooks.opening import Opening
from chebmpi.plugin.hooks.reader import get_reader

GRID = chebmpi.Grid((1, 11, 13), (1e-3, 1.7e-3, 1.3e-3), (2e-3, -1e-3, 3e-3))
#: No two voxels are equal, so any shift or mirroring changes an amount.
IMAGE = chebmpi.Image(np.arange(1, 287, dtype="f4").reshape(2, *GRID.shape) * 1e-9, GRID, "A m²")
CLIPPING = chebmpi.Notice("clipping", "do not trust", "Samples lie at the limit.")


def test_regions_come_back_from_their_files_in_the_same_place(viewer, tmp_path, messages):
    chebmpi.save_image(IMAGE, tmp_path / "image.ome.tif", unit="ug")
    (image,) = viewer.open(tmp_path / "image.ome.tif", plugin=PLUGIN)
    stage = open_dock(viewer).open_stage("Measure")
    assert measured(stage).iron_ug == pytest.approx(chebmpi.measure(IMAGE).iron_ug, rel=1e-5)

    def comes_back(name, plugin):
        drawn, before = stage.tools.layers[0], measured(stage).iron_ug
        assert before.all()
        assert drawn.save(str(tmp_path / name))
        viewer.layers.remove(drawn)
        (again,) = viewer.open(tmp_path / name, plugin=plugin)
        assert stage.tools.layers == [again]
        assert measured(stage).iron_ug == pytest.approx(before, rel=1e-4), name
        return before

    click(stage.tools.draw_button)
    pause(0.3)
    draw_box(viewer, -3, -8, 1, -2)
    comes_back("drawn.csv", "napari")
    viewer.layers.remove(stage.tools.layers[0])
    like_image = {name: getattr(image, name)[2:] for name in ("scale", "translate", "units")}
    viewer.add_shapes([[[1, 2], [4, 2], [3, 7]]], shape_type="polygon", **like_image)
    scripted = measured(stage).iron_ug
    stage.tools.layers[0].mode = "add_ellipse"
    assert comes_back("own-layer.csv", "napari") == pytest.approx(scripted, rel=1e-4)
    viewer.layers.remove(stage.tools.layers[0])
    click(stage.tools.paint_button)
    (painted,) = stage.tools.layers
    painted.data[3:17, 5:22], painted.data[30:, 40:] = 2, 200
    painted.refresh()
    for name in ("painted.nii.gz", "painted.ome.tif"):
        assert comes_back(name, PLUGIN) == pytest.approx(chebmpi.measure(IMAGE, tmp_path / name).iron_ug, rel=1e-4)
        assert stage.result.warnings == ()
    comes_back("painted.tif", "napari")
    assert all("laid over image" in text for text in (messages()[-1], stage.verdict.text))


def test_the_window_tells_of_doubts_in_plots_and_of_anatomy_that_misses(viewer, tmp_path, monkeypatch, messages):
    viewer.open(write_mri(tmp_path / "mri.nii", shift=(90, 0, 0)), plugin=PLUGIN)
    chebmpi.save_image(replace(IMAGE, notes=(CLIPPING,)), tmp_path / "image.mdf")
    viewer.open(tmp_path / "image.mdf", plugin=PLUGIN)
    assert any("lies outside the image" in text for text in messages())
    dock = open_dock(viewer)
    overlay = dock.open_stage("Overlay")
    wait_until(lambda: "lies outside" in overlay.status.value, 5)
    overlay.shifts[0].value = -90
    wait_until(lambda: "lies outside" not in overlay.status.value, 20)
    stage = dock.open_stage("Measure")
    measured(stage)
    for name, press in (
        ("table.csv", lambda: click(stage.save_button)),
        ("curves.svg", stage.plot.save_button.click),
        ("figure.svg", lambda: click(dock.open_stage("Export").save_button)),
    ):
        choose_file(monkeypatch, tmp_path / name)
        press()
        assert all(word in (tmp_path / name).read_text("utf-8").lower() for word in ("clipping", "do not trust"))


def opened(path):
    opening = Opening(chebmpi.Settings())
    opening.add_path(path)
    assert not opening.problems
    return opening.layers


def test_a_mask_made_from_an_export_opens_as_labels(tmp_path):
    single = replace(IMAGE, data=IMAGE.data[:1])
    for name in ("a.nii", "a.ome.tif"):
        chebmpi.save_image(single, tmp_path / name)
    file = nibabel.load(tmp_path / "a.nii")
    nibabel.save(nibabel.Nifti1Image((file.get_fdata() > 1e-7) * 1.0, file.affine, file.header), tmp_path / "mask.nii")
    mask, text = tifffile.imread(tmp_path / "a.ome.tif") > 1e-7, tifffile.tiffcomment(tmp_path / "a.ome.tif").encode()
    tifffile.imwrite(tmp_path / "mask.ome.tif", mask.astype("f4"), description=text, metadata=None)
    for name in ("mask.nii", "mask.ome.tif"):
        ((data, _, kind),) = opened(tmp_path / name)
        assert kind == "labels"
        np.testing.assert_array_equal(data, single.data[0] > 1e-7)


def test_masks_that_overlap_get_a_layer_each(tmp_path):
    masks = np.array([[1, 0, 0], [1, 0, 1], [0, 1, 0]], "u1").reshape(3, 1, 1, 3)
    layers = opened(write_nifti(tmp_path / "masks.nii", masks, np.eye(4)))
    assert [data.ravel().tolist() for data, *_ in layers] == [[1, 1, 2], [0, 3, 0]]


def test_other_tiff_files_are_left_to_napari(tmp_path):
    tifffile.imwrite(tmp_path / "cells.ome.tif", np.ones((5, 5), "u1"))
    assert get_reader(str(tmp_path / "cells.ome.tif")) is None
