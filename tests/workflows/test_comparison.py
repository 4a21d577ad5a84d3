import csv

import numpy as np
import pytest
from support.realistic import error

import chebmpi
from chebmpi.io.exchange.tables import save_table
from chebmpi.workflows.comparison import combinations, relative_error, similarity
from chebmpi.workflows.comparison_figure import comparison_figure
from chebmpi.workflows.regions import line_profile

GRID = chebmpi.Grid((1, 40, 40), (1.0, 0.5, 0.5))


@pytest.fixture(scope="module")
def comparison(clean_file):
    variants = {
        "=$fit^$": {"method": "chebfit"},
        "coarse": {"method": "dcr-eq", "grid": 11},
        "none": {"method": "sm-measured"},
    }
    return chebmpi.compare(clean_file, variants=variants, frames="all")


def test_table(comparison):
    fit, coarse = comparison.table(chebmpi.phantom("letter"))
    assert fit["error"] == pytest.approx(error(comparison.images["=$fit^$"], "letter"))
    assert fit["SSIM"] > 0.85 > coarse["SSIM"]
    assert fit["iron (µg)"] == pytest.approx(chebmpi.phantom("letter").data.sum() / 127 * 1e9, rel=0.1)
    assert coarse["iron (µg)"] is None
    assert "--calibration" in comparison.skipped["none"]


def test_text_stays_text_in_csv_and_figures(comparison, tmp_path):
    save_table(comparison.table(), tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig") as file:
        assert [row["image"] for row in csv.DictReader(file)] == ["'=$fit^$", "coarse"]
    figure = comparison_figure(comparison, r"$\broken{$")
    figure.savefig(tmp_path / "figure.png")
    assert [axes.get_title() for axes in figure.axes[:2]] == ["=$fit^$", "coarse"]


def test_error_ignores_scale_and_negative_values():
    reference = np.pad(np.ones((1, 4, 4)), [(0, 0), (3, 3), (3, 3)])
    assert relative_error(8 * reference - 1, reference) == pytest.approx(0)
    assert similarity(8 * reference - 1, reference) == pytest.approx(1)
    assert relative_error(-reference, reference) == 1
    assert relative_error(np.ones_like(reference), reference) == pytest.approx(np.sqrt(1 - 0.16))


def test_ranks_apply_only_to_methods_that_have_one():
    assert list(combinations(["dcr-eq", "chebfit"], [3, "full"], [0.01])) == [
        "dcr-eq, λ 0.01",
        "chebfit, rank 3, λ 0.01",
        "chebfit, rank full, λ 0.01",
    ]


def test_a_line_profile():
    ramp = GRID.positions()[:, 0].reshape(GRID.shape)
    along, values = line_profile(ramp, GRID, np.zeros(3), np.array([0, 4, 3.0]))
    np.testing.assert_allclose(values * ramp.max(), along * 0.6, atol=1e-9)
