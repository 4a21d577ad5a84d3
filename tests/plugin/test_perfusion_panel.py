import csv

import numpy as np
import pytest
from support.perfusion import artery, measured, tissue
from support.window import choose_file, click, pick, settle

from chebmpi.plugin.widgets.perfusion import PerfusionPanel


def test_an_artery_is_chosen_and_gives_a_table_maps_and_a_file(dock, viewer, tmp_path, monkeypatch):
    stage, times = dock.open_stage("Measure"), np.arange(0, 50, 0.5)
    curves = {"aorta": artery(times), "liver": tissue(times, "exponential", 0.1, 4.0, 1.0), "air": 0 * times}
    panel = PerfusionPanel(stage, stage._show_maps)
    stage.add(panel)
    panel.show(measured(times[:1], {"aorta": np.ones(1)}))
    assert panel.native.isHidden()
    panel.show(measured(times, curves))
    assert (panel.native.isHidden(), panel.job.busy) == (False, False)
    panel.native.expand(animate=False)
    settle(panel)
    assert panel.table.shape == (3, 4)
    assert "includes the injection" in panel.status.value
    assert not panel.maps_button.enabled

    pick(panel.artery, "aorta")
    assert panel.result is None
    settle(panel)
    assert [float(cell) for cell in panel.table.data[1][:3]] == pytest.approx([4, 0.1, 0.025], rel=0.02)
    assert "No bolus stands out from the noise in air" in panel.verdict.text
    click(panel.maps_button)
    (layer,) = (layer for layer in viewer.layers if layer.name.startswith("mean transit time (s)"))
    assert np.ravel(layer.data)[1] == pytest.approx(4, rel=0.02)
    choose_file(monkeypatch, tmp_path / "flow.csv")
    click(panel.save_button)
    with (tmp_path / "flow.csv").open(encoding="utf-8-sig") as file:
        assert [row["artery"] for row in csv.DictReader(file)] == ["aorta"] * 3

    panel.show(measured(times, {"liver": curves["liver"]}))
    settle(panel)
    assert (panel.artery.currentText(), panel.result.artery) == ("none", None)
