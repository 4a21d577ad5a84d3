"""The tutorial, step by step as its page has it. The part on many scans is followed in test_study.py."""

import re

import pytest
from support.window import pick, settle, visible_names

import chebmpi

# isort: split
from PIL import Image as Pillow
from support.cohort import read_rows
from support.tutorial import PAGE, PARTS, Reader, steps_of


@pytest.fixture
def reader(viewer, tmp_path, monkeypatch):
    return Reader(viewer, tmp_path, monkeypatch)


def test_the_page_is_short_and_every_step_is_in_a_part_that_is_followed():
    assert sum(len(steps_of(part)) for part in PARTS) == len(re.findall(r"^\d+\. ", PAGE, re.MULTILINE))
    assert len(re.findall(r"\S*\w\S*", PAGE)) <= 1000


def test_an_image_in_micrograms_on_a_first_screen_that_lists_no_method_for_comparison(reader, viewer):
    steps = steps_of("Reconstruct an image")
    first = reader.follow(steps[:2]).dock.stages["Reconstruct"]
    image, layer = reader.dock.workbench.current.image, viewer.layers[-1]
    assert (layer.data.sum(), layer.colorbar.visible) == (pytest.approx(image.iron_mass().sum() * 1e9, rel=1e-4), True)
    assert (viewer.window.geometry()[2:], first.scroll_area.verticalScrollBar().isVisible()) == ((1366, 768), False)
    box = first.controls["method"]
    listed = [value for row, value in enumerate(box.choices) if not box.native.view().isRowHidden(row)]
    assert listed == ["dcr-eqanis", "chebfit", "sm-measured", "learned"]

    assert "nm" in reader.follow(steps[2:]).dock.stages["Tracer"].status.value
    assert visible_names(viewer) == [layer.name]
    first.live.value = False
    pick(first.other_method.native, "Quick look, Langevin (dcr-eq)")
    assert (reader.dock.workbench.settings.method, box.value) == ("dcr-eq", "dcr-eq")


def test_a_bolus_gives_curves_and_after_its_time_maps_a_movie_of_the_series(reader, quick, viewer, tmp_path):
    reader.follow(steps_of("Follow a bolus over time"))
    rows = read_rows(tmp_path / "curves.csv")
    assert (len(rows), {row["region"] for row in rows}) == (240, {"vessel", "organ"})
    assert "time to peak (s)" in viewer.layers
    assert Pillow.open(tmp_path / "bolus.gif").n_frames == 120


def test_two_tracers_are_two_coloured_layers_and_three_figures(reader, viewer, tmp_path, messages):
    def shown():
        return [(item.name, item.colormap.name, item.blending == "additive") for item in viewer.layers if item.visible]

    reader.follow(steps_of("Separate two tracers"))
    assert shown() == [
        ("simulated-bound · learned · simulated-pair", "green", True),
        ("simulated-free · learned · simulated-pair", "magenta", True),
    ]
    assert viewer.layers[1].data.sum() == pytest.approx(chebmpi.phantom("snake").iron_mass().sum() * 1e9, rel=0.05)
    names = ["two.png", "two-simulated-bound.png", "two-simulated-free.png"]
    assert (messages()[-1], {path.name for path in tmp_path.iterdir()}) == (f"Saved {', '.join(names)}", set(names))
    stage = reader.dock.open_stage("Reconstruct")
    pick(stage.controls["method"].native, "Amounts of iron (chebfit)")
    settle(stage)
    assert [(name, colours) for name, colours, _ in shown()] == [("chebfit · simulated-pair", "inferno")]
