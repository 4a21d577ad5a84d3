"""One reference scan with one mishap each, and scans in Bruker's conventions; all from an independent simulator."""

import re
from functools import cache

import pytest
from support.command import run
from support.reference import SHARED, assert_as_stated, needs_shared, reference_path, score, stated
from support.sharing import shared_pipeline

import chebmpi

pytestmark = needs_shared
METHODS = ("dcr-eqanis", "chebfit")
HAMBURG = [SHARED / "public" / f"hamburg-chain-{axis}.S2P" for axis in "xyz"]
#: The warning, and how far the error and, as a share, the amount may be from those of the clean scan.
CASES = {
    "tracer-outside": ("outside the field of view", 0.2, 0.3),
    "interference": (r"153\.\d kHz", 0.08, 0.12),
    "spike": ("stored frame 15", 0.08, 0.12),
    "stopped-early": ("stored frames 20 to 39", 0.08, 0.12),
    "tracer-in-background": ("background holds tracer", 0.08, 0.12),
    "samples-lost": ("8 samples in stored frames 20 ", 0.08, 0.12),
    "channels-swapped": ("receive_axes to yxz", None, None),
    "clipped": (r"Clipping: 2\.4 % .* channel y", None, None),
    "empty-bore": ("No tracer", None, None),
    "weak": ("Noise dominates", None, None),
    "counts": ("ADC counts", 0.08, None),
    "moment-transfer": ("transfer_convention", 0.08, None),
}


@cache
def clean_pipeline():
    return shared_pipeline(reference_path("scanner-snake"))


@cache
def clean_score(method):
    return score(clean_pipeline().image(method=method), "scanner-snake")


@cache
def case(name):
    return shared_pipeline(SHARED / "cases" / f"{name}.mdf")


@pytest.mark.parametrize("name", CASES)
def test_each_case(name):
    pattern, more_error, _ = CASES[name]
    for method in METHODS:
        image = case(name).image(method=method)
        assert re.search(pattern, " ".join(image.notes))
        assert not more_error or score(image, "scanner-snake")[0] < clean_score(method)[0] + more_error
    assert (image.unit == "arbitrary") == (name in ("counts", "moment-transfer"))


OTHER_ESTIMATE = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="half the frames give cores of 19.2 nm for 18.7, and so 12.4 % less than the clean scan's amount",
)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[OTHER_ESTIMATE] * (name == "stopped-early")) for name in CASES if CASES[name][2]],
)
def test_a_mended_case_has_the_clean_amount(name):
    amount = score(case(name).image(method="chebfit"), "scanner-snake")[1]
    assert amount == pytest.approx(clean_score("chebfit")[1], rel=CASES[name][2])


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name][2]])
def test_with_one_tracer_for_both_the_amounts_are_the_same(name):
    amounts = [
        score(pipeline.image(method="chebfit", estimate_tracer=False), "scanner-snake")[1]
        for pipeline in (case(name), clean_pipeline())
    ]
    assert amounts[0] == pytest.approx(amounts[1], rel=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_the_bolus_keeps_its_amount(method):
    pipeline = shared_pipeline(SHARED / "cases" / "bolus.mdf")
    image, report = pipeline.image(method=method, frames="all"), pipeline.check(frames="all")
    levels = report.levels[~report.is_background]
    misfit, amount = score(chebmpi.Image(image.data[levels > levels.max() / 2].compute(), image.grid), "scanner-snake")
    assert not image.notes + report.notes
    assert {"frames": "all"} in [notice.remedy for notice in pipeline.image(method=method).warnings]
    assert misfit < clean_score(method)[0] + 0.08
    assert method != "chebfit" or amount == pytest.approx(clean_score(method)[1], rel=0.12)


def test_bruker_scans_need_no_geometry_flag():
    letter = shared_pipeline(reference_path("bruker-letter"))
    default_figure, fit_figure = stated("validation.md", "bruker-letter")[1]
    assert_as_stated(letter.image(), "bruker-letter", default_figure)
    fit = letter.image(method="chebfit", transfer_function=HAMBURG)
    assert_as_stated(fit, "bruker-letter", fit_figure)
    assert fit.unit == "arbitrary"
    assert [note for note in fit.notes if "ADC counts" in note] == list(fit.notes)
    tree = shared_pipeline(SHARED / "reference" / "bruker-tree").image()
    assert_as_stated(tree, "bruker-tree", *stated("validation.md", "bruker-tree")[1])
    assert score(letter.image(drive_sign="1,1,1"), "bruker-letter")[0] > 0.9
    assert re.search(r"Drive sign +-1,-1,1 .*z is unknown", run("info", letter.scan.path, "--no-check-scan").stdout)


def test_the_old_workaround_does_not_turn_the_corrected_image(tmp_path):
    (tmp_path / "old.toml").write_text('format_version = 1\nflip = "xy"\n')
    letter = shared_pipeline(reference_path("bruker-letter"))
    image = letter.image(chebmpi.load_settings(tmp_path / "old.toml"))
    assert_as_stated(image, "bruker-letter", stated("validation.md", "bruker-letter")[1][0])
    assert any("was not applied" in note for note in image.notes)
    assert score(letter.image(flip="xy", drive_sign="-1,-1,1"), "bruker-letter")[0] > 0.9


def test_findings_reach_info_standard_error_and_the_saved_image(tmp_path):
    path, note = SHARED / "cases" / "spike.mdf", "A spike was removed from stored frame 15."
    assert re.search(f"Checks +{note}", run("info", path).stdout)
    assert note in run("reconstruct", path, "-o", tmp_path / "image.mdf").stderr
    assert chebmpi.open_image(tmp_path / "image.mdf").notes == (note,)
    assert "out of the plane" in run("reconstruct", path, "-o", tmp_path / "fit.mdf", "--method", "chebfit").stdout
