import numpy as np
import pytest
from support.live import BrukerWriter, swinging_frames
from support.window import choose_file, click, draw_box, drop, open_dock, settle, visible_names, wait_until

import chebmpi


def test_a_running_scan_is_shown_measured_stopped_and_joins_the_study(viewer, tmp_path, monkeypatch):
    monkeypatch.setattr("chebmpi.workflows.live.following.IDLE", 300)
    monkeypatch.setattr("chebmpi.plugin.widgets.follow._SECONDS_PER_PLOT", 0)
    (tmp_path / "study").mkdir()
    grid = chebmpi.Grid((1, 4, 4), (1e-3, 5e-3, 5e-3))
    chebmpi.save_image(chebmpi.Image(np.ones((90, 1, 4, 4)), grid, times=np.arange(90.0)), tmp_path / "long.mdf")
    drop(viewer, tmp_path / "long.mdf")
    dock = open_dock(viewer)
    dock.workbench.select(None)
    dock.workbench.apply({"method": "chebfit", "estimate_tracer": False, "drive_sign": (1, 1, 1)})
    stage = dock.open_stage("Follow")
    choose_file(monkeypatch, tmp_path / "study")
    click(stage.folder_button)
    writer = BrukerWriter(tmp_path / "study" / "7", swinging_frames().source.data)

    def shown_at(x_mm):
        def place():
            layer = next(layer for layer in viewer.layers if layer.name == "live · 7")
            return layer.data_to_world(np.unravel_index(layer.data.argmax(), layer.data.shape))[-1]

        wait_until(lambda: "live · 7" in visible_names(viewer) and abs(place() - x_mm) < 0.7)

    writer.write(10)
    shown_at(-3.4)
    wait_until(lambda: dock.scans.currentText() == "7 (live)", 5)
    click(stage.tools.draw_button)
    draw_box(viewer, -8, -2, 0, 8)
    writer.write(100.5)
    shown_at(3.4)
    wait_until(lambda: stage.plot.figure.axes and stage.plot.figure.axes[0].get_xlim()[1] > 0.07)
    (curve,) = stage.plot.figure.axes[0].lines
    assert curve.get_ydata()[-1] == pytest.approx(0, abs=0.1 * curve.get_ydata()[0])
    click(stage.stop_button)
    settle(stage)
    _, opened = dock.workbench.scans
    assert (dock.workbench.current, opened.is_done, len(opened.image.data)) == (opened, True, 110)
    assert sorted(visible_names(viewer)) == ["chebfit · 7", "regions"]
    wait_until(lambda: (dock.scans.count(), dock.scans.currentText(), viewer.dims.nsteps[0]) == (2, "7", 110), 5)
