import numpy as np
import pytest
from support.download import letters_mirror
from support.reference import needs_shared
from support.window import PLUGIN, pause, visible_names

import chebmpi
from chebmpi.plugin.hooks.demo import start_measured_demo


def test_the_measured_demo_shows_both_scans_and_the_credit(viewer, quick, monkeypatch, messages):
    """Simulated scans stand in for the letters, so that this needs no data from outside."""
    paths = {"A": chebmpi.sample_path("letter"), "C": chebmpi.sample_path("snake")}
    monkeypatch.setattr("chebmpi.plugin.hooks.example_data.fetch_measured_letters", lambda: paths)
    start_measured_demo(viewer)
    pause(0.1)
    assert viewer.canvas.grid.enabled
    assert [name.split()[-1] for name in visible_names(viewer)] == ["simulated-letter", "simulated-snake"]
    assert any("PR-MPI-Data" in text and "inferred" in text for text in messages())


@needs_shared
def test_the_real_letters_open_with_their_images(viewer, quick, monkeypatch, tmp_path):
    with letters_mirror(monkeypatch, tmp_path):
        start_measured_demo(viewer)
    assert visible_names(viewer) == ["chebfit · letter-A", "chebfit · letter-C"]
    assert all(layer.metadata["residual"] < 0.25 for layer in viewer.layers)


def test_offline_the_sample_names_the_cause_and_opens_nothing(viewer, monkeypatch, tmp_path):
    with letters_mirror(monkeypatch, tmp_path, dict.fromkeys("AC", np.ones((20, 2, 109)))):
        pass
    with pytest.raises(chebmpi.ChebMPIError, match=r"^The measured letters could not be fetched.*name a mirror"):
        viewer.open_sample(PLUGIN, "measured_letters")
    assert not viewer.layers
