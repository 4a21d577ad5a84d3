"""Figures stay readable: colours differ, legends hide no data, grids are full and titles are whole."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import to_hex

import chebmpi
from chebmpi.figures.curves import Curves, scans_figure
from chebmpi.figures.style import Style
from chebmpi.workflows.study.animals import Visit
from chebmpi.workflows.study.gallery import save_gallery
from chebmpi.workflows.study.parts import RegionSet, Shape, marks_on, region_colours

GRID = chebmpi.Grid((1, 6, 6), (1e-3, 2e-3, 2e-3))
IMAGE = chebmpi.Image(np.arange(36.0).reshape(1, *GRID.shape) * 1e-8, GRID, "A m²")


@pytest.fixture
def figures(monkeypatch):
    """Those that are saved, by file name. They are laid out, but not written."""
    saved = {}

    def keep(figure, path, *_):
        figure.draw_without_rendering()
        saved[path.name] = figure

    monkeypatch.setattr("chebmpi.figures.panels.save_figure", keep)
    return saved


def test_no_two_regions_share_a_colour_within_a_layer_or_across_layers():
    box = np.array([(0, -1, -1), (0, -1, 1), (0, 1, 1), (0, 1, -1)]) * 1e-3
    rules = RegionSet.of_rules({f"spot {n}": chebmpi.SphereRegion((0, 0), 2) for n in range(20)})
    sets = [RegionSet("drawn", shapes=(Shape("liver", "rectangle", box), Shape("graft", "rectangle", box))), rules]
    colours = region_colours(sets)
    assert len(set(colours)) == 22
    assert colours[0] == sets[0].shapes[0].colour
    assert [mark.colour for mark in marks_on(IMAGE, np.eye(4), sets)] == colours


@pytest.mark.parametrize("count", [1, 9])
def test_each_curve_of_a_panel_has_its_own_colour_and_the_legend_is_outside(count):
    curves = Curves(np.arange(4.0), np.ones((4, 2)), ("vessel", "organ"), "iron (µg)")
    figure = scans_figure({f"mouse{n}/day1": curves for n in range(count)}, ())
    figure.draw_without_rendering()
    assert [axes.get_title() for axes in figure.axes] == (["vessel", "organ"] if count > 1 else [""])
    for axes in figure.axes:
        assert len({to_hex(line.get_color()) for line in axes.lines}) == max(count, 2)
        assert not figure.legends[0].get_window_extent().overlaps(axes.get_window_extent())


@pytest.mark.parametrize(
    ("animals", "shape", "labels"),
    [
        ([""] * 9, (3, 3), ["5", "13"]),
        ("aaabbbccc", (3, 3), ["mouse a", "mouse c", "13"]),
        ("abcdef", (2, 3), ["mouse a: 5", "mouse f: 10"]),
    ],
)
def test_a_gallery_is_a_full_grid_that_names_the_animals(animals, shape, labels, figures, tmp_path):
    visits = {str(5 + n): Visit(animal=animal and f"mouse {animal}") for n, animal in enumerate(animals)}
    save_gallery(dict.fromkeys(visits, (IMAGE, Style())), visits, tmp_path / "all.png", None, (), False, ())
    panels = figures["all.png"].axes[:-1]
    assert (panels[0].get_gridspec().get_geometry(), len(panels)) == (shape, len(animals))
    assert set(labels) <= {text for axes in panels for text in (axes.get_title(), axes.get_ylabel())}


def test_two_tracers_give_a_figure_of_both_and_one_of_each_under_whole_titles(figures, tmp_path):
    name = "2024-03-01_treated_group_mouse_17_second_session_after_injection_0005.mdf"
    free, bound = (replace(IMAGE, scan_name=name, contrast=contrast) for contrast in ("free", "bound"))
    chebmpi.save_image(replace(free, others=(bound,)), tmp_path / "two.png")
    assert list(figures) == ["two.png", "two-free.png", "two-bound.png"]
    assert [axes.get_title() for axes in figures["two.png"].axes[:2]] == ["free", "bound"]
    for figure in figures.values():
        (title,) = figure.texts
        assert name in title.get_text().replace("\n", "")
        assert 0 <= title.get_window_extent().x0 < title.get_window_extent().x1 <= figure.bbox.x1
