import threading

from support.window import click, open_dock, pause, press, settle, type_text, wait_until

import chebmpi

# isort: split

from chebmpi.plugin.state.opened_scan import OpenedScan


def workers():
    return [thread for thread in threading.enumerate() if thread.name == "chebmpi"]


def start_endless(stage):
    stage.live.value = False
    stage.controls["method"].value = "dcr-eq"
    stage.controls["solver"].value = "fista"
    stage.controls["regulariser"].value = "tv"
    stage.controls["max_iterations"].value = "1000000"
    stage.controls["tolerance"].value = "0"
    click(stage.run_button)
    wait_until(lambda: stage.job.bar.isVisible() and stage.job.bar.format() == "Solving")


def test_progress_and_cancel_which_leaves_the_image_stale(viewer, dock, messages):
    stage = dock.stages["Reconstruct"]
    start_endless(stage)
    click(stage.job.cancel_button)
    wait_until(lambda: not workers(), 20)
    assert (stage.job.bar.isVisible(), messages()) == (False, [])
    wait_until(lambda: [layer.name for layer in viewer.layers] == ["STALE · dcr-eqanis · simulated-letter"], 5)
    assert "Stale: this image was made with other settings (Method, Regulariser" in stage.verdict.text


def test_closing_the_dock_mid_run_stops_the_work_and_a_new_dock_goes_on(viewer, dock, quick):
    start_endless(dock.stages["Reconstruct"])
    viewer.window.remove_dock_widget(dock.native)
    wait_until(lambda: not workers(), 20)
    viewer.add_labels(chebmpi.phantom("dot").data[0, 0] > 0, units="mm")
    again = open_dock(viewer)
    assert again is not dock
    assert again.stages["Reconstruct"].controls["solver"].value == "fista"
    again.workbench.settings = quick
    press(again.stages["Reconstruct"])
    assert viewer.layers.selection.active.name.startswith("dcr-eqanis")


def test_a_late_result_never_replaces_a_newer_one(viewer, dock, monkeypatch):
    stage, release, computed, original = (
        dock.stages["Reconstruct"],
        threading.Event(),
        threading.Event(),
        OpenedScan.reconstruct,
    )

    def late(opened, settings):
        layer = original(opened, settings)
        if settings.lambda_ == 0.5:
            computed.set()
            release.wait(60)
        return layer

    monkeypatch.setattr(OpenedScan, "reconstruct", late)
    type_text(stage.controls["lambda_"], "0.5")
    click(stage.run_button)
    wait_until(computed.is_set)
    type_text(stage.controls["lambda_"], "0.002")
    settle(stage)
    release.set()
    wait_until(lambda: not workers())
    pause(0.1)
    assert viewer.layers[-1].metadata["lambda"] == 0.002


def test_renamed_duplicated_and_deleted_layers(viewer, dock):
    stage = dock.stages["Reconstruct"]
    layer = viewer.layers[-1]
    stage.controls["method"].value = "dcr-eq"
    settle(stage)
    assert layer.name == "dcr-eq · simulated-letter"
    layer.name = "mine"
    snapshot = viewer.add_layer(layer.__copy__())
    stage.controls["method"].value = "chebfit"
    settle(stage)
    assert (layer.name, layer.metadata["settings"]["method"]) == ("mine", "chebfit")
    assert snapshot.metadata["settings"]["method"] == "dcr-eq"
    viewer.layers.clear()
    stage.slider.value = -2
    settle(stage)
    assert not viewer.layers
    press(stage)
    assert len(viewer.layers) == 1
