import numpy as np
import pytest
from support import sequences
from support.window import (
    PLUGIN,
    choose_file,
    click,
    drop,
    open_dock,
    pause,
    pick,
    press,
    settle,
    visible_names,
    wait_until,
)

import chebmpi
from chebmpi.plugin.state.snapshot import close_study
from chebmpi.plugin.state.staleness import is_stale
from chebmpi.plugin.state.workbench import Workbench

#: For what depends on no calibration, which takes most of an image's time.
BARE = {"check_scan": False, "self_calibrate": False, "max_iterations": 5}


@pytest.fixture
def line_file(tmp_path):
    scanner = sequences.turning_line(angles=10)
    scan = sequences.record(scanner, sequences.dot(scanner.radius, 4e-3, 0), noise=0.01)
    chebmpi.save_scan(scan, tmp_path / "line.mdf")
    return tmp_path / "line.mdf"


def test_in_a_mixed_study_each_scan_shows_the_method_it_gets(viewer, quick, line_file, monkeypatch, messages):
    Workbench.of(viewer).apply(BARE)
    viewer.open_sample(PLUGIN, "letter")
    drop(viewer, line_file)
    dock = open_dock(viewer)
    stage, workbench = dock.open_stage("Reconstruct"), dock.workbench
    method, (lissajous, line) = stage.controls["method"], workbench.scans
    assert (visible_names(viewer), method.value) == (["chebfit · line"], "chebfit")

    stage.controls["grid"].value = "15"
    settle(stage)
    assert (lissajous.settings.method, lissajous.settings.grid) == ("dcr-eqanis", line.settings.grid)
    pick(method.native, method.native.itemText(method.choices.index("dcr-eqanis")))
    assert method.value == "chebfit"
    assert "The method dcr-eqanis needs a Lissajous scan, so this scan is imaged by chebfit." in messages()

    choose_file(monkeypatch, line_file.with_name("study.toml"))
    click(dock.save_button)
    close_study(workbench)
    drop(viewer, line_file.with_name("study.toml"))
    pause(0.05)
    settle(dock.study_bar)
    for opened in workbench.scans:
        workbench.select(opened)
        settle(stage)
        used = "chebfit" if opened.path == line_file else "dcr-eqanis"
        assert (visible_names(viewer), method.value) == ([f"{used} · {opened.name}"], used)
    assert len(workbench.scans) == 2


def test_the_stages_of_a_line_and_of_a_simulated_raster(viewer, quick, line_file, messages, tmp_path):
    drop(viewer, line_file)
    dock = open_dock(viewer)
    scan = dock.open_stage("Scan")
    assert "10 angles" in scan.status.value
    wait_until(lambda: "Left-out periods: predicted" in scan.status.value, 20)

    blur = press(dock.open_stage("Blur"))
    layer = viewer.layers.selection.active
    assert visible_names(viewer) == ["data by angle (↑ 0° to 162°) · line"]
    peaks = [layer.data_to_world((row, column))[1] for row, column in enumerate(layer.data.argmax(axis=1))]
    assert peaks == pytest.approx(4 * np.cos(np.radians(layer.metadata["angles"])), abs=layer.scale[1])
    assert "a sinogram, not an image" in blur.status.value
    assert dock.workbench.image_layer is not layer
    with pytest.raises(Exception, match="holds data by angle"):
        layer.save(str(tmp_path / "angles.mdf"), plugin=PLUGIN)
    assert not any(map(is_stale, viewer.layers))

    press(dock.open_stage("Kernels"))
    assert "a kernel basis needs a Lissajous scan" in messages()[-1]
    compare = press(dock.open_stage("Compare"))
    assert [row["image"] for row in compare.rows] == ["chebfit"]
    assert "dcr-eqanis was skipped" in compare.status.value

    assert viewer.dims.axis_labels == ("y", "x")

    dock.workbench.apply({"method": "chebfit"})
    assert not any(map(is_stale, viewer.layers))
    dock.workbench.apply({"method": "dcr-eq"})
    assert is_stale(dock.workbench.image_layer)
    dock.workbench.apply({"method": "dcr-eqanis", **BARE})

    stage = dock.open_stage("Simulate")
    stage.controls["sequence"].value, stage.controls["sweep_steps"].value = "raster", 7
    press(stage)
    assert visible_names(viewer)[0].startswith("chebfit · ")
    press(dock.open_stage("Blur"))
    assert visible_names(viewer)[0].startswith("data by row · ")
    assert viewer.layers.selection.active.data.shape == dock.workbench.current.image.grid.shape[1:]
