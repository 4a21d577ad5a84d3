"""Two tracers in the window."""

import pytest
from support.window import PLUGIN, choose_file, click, open_dock, pick, settle

import chebmpi


def shown(viewer):
    return [(layer.name, layer.colormap.name, layer.blending == "additive") for layer in viewer.layers if layer.visible]


def test_each_tracer_is_a_coloured_layer_until_another_method_is_chosen(viewer, tmp_path, monkeypatch, messages):
    viewer.open_sample(PLUGIN, "pair")
    stage = open_dock(viewer).open_stage("Reconstruct")
    assert shown(viewer) == [
        ("simulated-bound · learned · simulated-pair", "green", True),
        ("simulated-free · learned · simulated-pair", "magenta", True),
    ]
    assert float(viewer.layers[1].data.sum()) == pytest.approx(chebmpi.phantom("snake").data.sum(), rel=0.05)
    choose_file(monkeypatch, tmp_path / "two.png")
    click(open_dock(viewer).stages["Export"].save_button)
    names = ["two.png", "two-simulated-bound.png", "two-simulated-free.png"]
    assert (messages()[-1], {path.name for path in tmp_path.iterdir()}) == (f"Saved {', '.join(names)}", set(names))
    pick(stage.controls["method"].native, "Amounts of iron (chebfit)")
    settle(stage)
    assert [(name, colours) for name, colours, _ in shown(viewer)] == [("chebfit · simulated-pair", "inferno")]
