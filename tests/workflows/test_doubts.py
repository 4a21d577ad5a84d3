"""Every table, figure and movie that is made from a doubtful image says so."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image as Pillow
from support.anatomy import write_mri
from support.command import run

import chebmpi
from chebmpi import Notice
from chebmpi.figures.images import Look, image_figure
from chebmpi.workflows.comparison import Comparison
from chebmpi.workflows.comparison_figure import comparison_figure

SPIKE = Notice("spike", "note", "A wild sample was removed.")
NOISY = Notice("noisy", "warning", "Noise is 40 % of the $signal^$.")
CLIPPING = Notice("clipping", "do not trust", "Samples lie at the limit of the converter, in channel x. " * 4)
GRID = chebmpi.Grid((1, 7, 7), (1e-3, 3e-3, 3e-3))
DATA = np.arange(1, 99, dtype="f4").reshape(2, *GRID.shape) * 1e-9
NO_WARNINGS = chebmpi.Image(DATA, GRID, "A m²", residual=np.ones(2), notes=(SPIKE,))
DOUBTFUL = replace(NO_WARNINGS, notes=(SPIKE, NOISY, CLIPPING))
SUMMARY = "clipping (do not trust); noisy (warning)"


def test_measurements(tmp_path):
    chebmpi.save_image(DOUBTFUL, tmp_path / "a.mdf")
    result = run("measure", tmp_path / "a.mdf", "-o", tmp_path / "t.csv", "--curves", tmp_path / "c.svg")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        assert [row["warnings"] for row in csv.DictReader(file)] == [SUMMARY] * 2
    assert SUMMARY in result.stdout
    assert "DO NOT TRUST: Samples" in (tmp_path / "c.svg").read_text()
    measured = chebmpi.measure(DOUBTFUL, {"all": np.ones(GRID.shape), "none": np.zeros(GRID.shape)})
    assert [notice.code for notice in measured.warnings] == ["clipping", "noisy", "region-empty"]
    assert [row["warnings"] for row in measured.rows([0])] == [SUMMARY, f"{SUMMARY}; region-empty (warning)"]
    assert CLIPPING in measured.time_to_peak.warnings
    assert (chebmpi.measure(NO_WARNINGS).warnings, next(chebmpi.measure(NO_WARNINGS).rows())["warnings"]) == ((), "")
    assert (
        next(chebmpi.measure(replace(NO_WARNINGS, notes=("Old words.",))).rows())["warnings"] == "Old words. (warning)"
    )


@pytest.mark.parametrize("image", [NO_WARNINGS, DOUBTFUL])
def test_a_figure_and_every_picture_of_a_movie(tmp_path, image):
    for name in ("a.svg", "a.gif"):
        chebmpi.save_image(image, tmp_path / name)
    text = (tmp_path / "a.svg").read_text()
    assert ["[clipping]" in text, "[noisy]" in text, "wild" in text] == [image is DOUBTFUL] * 2 + [False]
    with Pillow.open(tmp_path / "a.gif") as movie:
        for frame in range(2):
            movie.seek(frame)
            red, green, _ = np.asarray(movie.convert("RGB"), int)[-25:].T
            assert ((red - green > 60).sum() > 100) == (image is DOUBTFUL)


@pytest.mark.parametrize("shape", [(1, 21, 21), (1, 21, 40), (1, 40, 21), (21, 1, 23), (9, 21, 21), (1, 1, 21)])
@pytest.mark.parametrize("notes", [(), (CLIPPING, NOISY, "One.", "Two.")])
def test_no_text_of_a_figure_is_cut(shape, notes):
    values = np.ones(shape) * 1.234
    image = chebmpi.Image(values[None], chebmpi.Grid(shape, (24e-3 / 21,) * 3), notes=notes)
    look = Look.of(image, values, "µg Fe per voxel")
    figure = image_figure(look.parts(values), look, "A title")[0]
    FigureCanvasAgg(figure).draw()
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()


def test_a_comparison():
    comparison = Comparison({"a": NO_WARNINGS, "b": DOUBTFUL}, {"a": 1, "b": 1}, {})
    assert [row["warnings"] for row in comparison.table()] == ["", SUMMARY]
    figure = comparison_figure(comparison, "")
    assert figure.get_supxlabel().startswith("DO NOT TRUST: Samples")
    assert figure.axes[-1].tables[0][2, 6].get_text().get_text() == "do not trust"


def test_an_anatomy_that_misses_the_image(tmp_path):
    chebmpi.save_image(NO_WARNINGS, tmp_path / "a.mdf")
    for shift, misses in (((0, 20, 0), False), ((0, 0, 12), True)):
        anatomy = write_mri(tmp_path / "mri.nii", shift)
        result = run("export", tmp_path / "a.mdf", "-o", tmp_path / "a.svg", "--anatomy", anatomy, "--overwrite")
        assert ["outside the image" in text for text in (result.stderr, (tmp_path / "a.svg").read_text())] == [
            misses
        ] * 2
    with pytest.warns(chebmpi.ChebMPIWarning, match=r"\(0, 0, 12\) mm"):
        chebmpi.save_image(NO_WARNINGS, tmp_path / "b.svg", anatomy=anatomy)


def test_two_outputs_may_not_share_a_name(tmp_path):
    chebmpi.save_image(NO_WARNINGS, tmp_path / "a.mdf")
    outputs = ["--curves", tmp_path / "a.png", "--time-to-peak", tmp_path / "a.png", "--overwrite"]
    assert "same name" in run("measure", tmp_path / "a.mdf", *outputs, status=1).stderr
