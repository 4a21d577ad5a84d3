"""Animals over days: names, imported tables, and the columns and figures that follow from them."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from support.cohort import TRACER, read_rows
from support.command import run
from support.mishaps import still_scan
from support.perfusion import artery, tissue

import chebmpi
from chebmpi.figures.courses import draw_course
from chebmpi.workflows.study.animal_table import read_animals
from chebmpi.workflows.study.animals import from_name, visits_of
from chebmpi.workflows.study.file import load_study, study_text

GRID = chebmpi.Grid((1, 9, 15), (1e-3,) * 3)
#: The µg of iron in the graft, beside 40 µg in the liver.
GRAFTS = {"m1/day1": 32, "m1/day7": 20, "m1/day14": 0, "m2/day1": 0, "m2/day14": 30}
RULES = {"liver": chebmpi.BoxRegion((-4, 0), 5), "graft": chebmpi.ThresholdRegion((4, 0))}
STORED = Path(__file__).parents[1] / "io" / "stored"


@pytest.fixture
def folder(tmp_path):
    for name, graft in GRAFTS.items():
        data = np.zeros((1, *GRID.shape))
        data[0, 0, 3:5, 3:5], data[0, 0, 3:5, 10:12] = 10, graft / 4
        (path := tmp_path / "study" / f"{name}.mdf").parent.mkdir(parents=True, exist_ok=True)
        chebmpi.save_image(chebmpi.Image(data * 127e-9, GRID, "A m²"), path)
    return tmp_path / "study"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("mouse1/day7", ("", "mouse1", "day7")),
        ("Day_14/Mouse 2", ("", "Mouse 2", "Day_14")),
        ("treated/m3_24h", ("treated", "m3", "24h")),
        ("sham/week2/rat4/scan", ("sham", "rat4", "week2")),
        ("C57-0412/d3/5", ("", "C57-0412", "d3")),
        ("D1/day2", ("", "D1", "day2")),
        ("pig2/2024-03-01", ("", "pig2", "2024-03-01")),
        ("mouse1/baseline", ("", "mouse1", "baseline")),
        ("mouse1/5", ("", "mouse1", "")),
        ("phantoms/snake_3d", ("", "", "")),
    ],
)
def test_a_name_tells_group_animal_and_time_point(name, expected):
    visit = from_name(name)
    assert (visit.group, visit.animal, visit.time_point) == expected


def test_time_points_go_by_time_and_animals_by_number():
    names = ["m2/baseline", "m2/30min", "m2/4h", "m2/day1", "m2/week1", "m2/day14", "m10/20240228", "m10/20240302"]
    visits = visits_of(sorted(names), {})
    assert list(visits) == names
    assert [visit.days for visit in visits.values()] == pytest.approx([None, 1 / 48, 1 / 6, 1, 7, 14, 0, 3])


def test_two_spellings_are_one_animal_and_its_group_is_for_all_its_scans():
    visits = visits_of(["Mouse 1/day1", "mouse1/day2", "mouse1/day3"], {"mouse1/day2": {"group": "sham"}})
    assert {visit.subject for visit in visits.values()} == {("sham", "Mouse 1")}


def test_the_table_relates_each_region_to_its_first_time_point_its_dose_and_its_cells(folder):
    study = (
        chebmpi.open_study(folder).with_regions(RULES).with_animals({"M1": {"Dose (mg)": 0.08}}, iron_per_cell_pg=25)
    )
    assert study.names == tuple(GRAFTS)
    first, second, gone, late_start, late = (row for row in study.table().rows() if row["region"] == "graft")
    assert [second[key] for key in ("days", "percent_of_first", "percent_of_dose", "cells")] == pytest.approx(
        [7, 62.5, 25, 8e5]
    )
    relative = math.hypot(first["iron_error_ug"] / 32, second["iron_error_ug"] / 20)
    assert (second["percent_of_first_error"], first["percent_of_first"]) == pytest.approx((62.5 * relative, 100))
    assert second["cells_high"] == pytest.approx(second["iron_high_ug"] / 25e-6)
    assert [gone[key] for key in ("iron_ug", "mean_mg_per_ml", "percent_of_first", "percent_of_dose", "cells")] == [
        None
    ] * 5
    assert (gone["detected"], gone["percent_of_first_limit"]) == (
        "no",
        pytest.approx(gone["detection_limit_ug"] / 0.32),
    )
    assert (late_start["detected"], late["percent_of_first"], late["percent_of_dose"]) == ("no", None, None)


def test_a_first_scan_that_fails_is_not_replaced_by_the_second(folder):
    chebmpi.open_study(folder).save(folder / "study.toml")
    (folder / "m1" / "day1.mdf").unlink()
    run("measure", folder, "-o", folder / "table.csv", status=1)
    rows = read_rows(folder / "table.csv")
    assert [(row["first_time_point"], row["percent_of_first"]) for row in rows[:2]] == [("day1", "")] * 2


def test_from_the_command_line_to_a_saved_study_a_plot_and_a_figure_of_all(folder, tmp_path):
    (table := tmp_path / "animals.csv").write_text("animal,group,dose_ug,sex\nm1,sham,80,f\nm2,cells,60,m\n")
    rules = ["--box", "liver=-4,0:5", "--threshold", "graft=4,0:50%"]
    outputs = ["-o", tmp_path / "a.csv", "--curves", tmp_path / "plot.svg", "--save-study", folder / "study.toml"]
    printed = run("measure", folder, *rules, "--animals", table, "--plot", "percent-of-dose", *outputs).stdout
    assert printed.count("not detected") == 2
    run("measure", folder, "-o", tmp_path / "b.csv")
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()
    rows = [row for row in read_rows(tmp_path / "b.csv") if row["region"] == "liver"]
    assert [(row["group"], row["days"], row["percent_of_dose"], row["sex"]) for row in rows[1:3]] == [
        ("cells", "14.0", "66.67", "m"),
        ("sham", "1.0", "50.0", "f"),
    ]
    assert all(f"<!-- {text}" in (tmp_path / "plot.svg").read_text() for text in ("% of dose", "m1 (sham)", "not det"))
    course = chebmpi.open_study(folder).table().course()
    draw_course(narrow := Figure((4, 3), layout="constrained"), course)
    assert narrow.legends[0].get_window_extent().width < narrow.bbox.width
    points = [point for point in course.points if (point.animal, point.region) == ("m1", "graft")]
    assert [(point.position, point.is_detected, point.value > 0) for point in points] == [
        (1, True, True),
        (7, True, True),
        (14, False, True),
    ]
    run("export", folder, "-o", tmp_path / "all.svg")
    texts = [part.partition(" -->")[0] for part in (tmp_path / "all.svg").read_text().split("<!-- ")]
    assert [text for text in texts if text.startswith(("day", "m1", "m2", "no scan"))] == [
        *("m2 (cells)", "day 1", "no scan", "day 7", "day 14", "m1 (sham)")
    ]
    assert texts.count("graft: not detected") == 2
    assert "needs amounts of iron and the iron per cell" in (
        run("measure", folder, "--curves", tmp_path / "cells.png", "--plot", "cells", status=1).stderr
    )


def test_measure_reports_a_bolus_in_regions_by_rules(tmp_path):
    times, data = np.arange(0, 50, 0.5), np.zeros((100, *GRID.shape))
    data[:, 0, 4, 3], data[:, 0, 4, 11] = artery(times), tissue(times, "exponential", 0.1, 4.0, 1.0)
    chebmpi.save_image(chebmpi.Image(data * 127e-9, GRID, "A m²", times=times), tmp_path / "series.mdf")
    boxes = ["--box", "aorta=-4,0:1", "--box", "liver=4,0:1", "--artery", "aorta"]
    maps = ["--perfusion-maps", tmp_path / "map.nii.gz"]
    run("measure", tmp_path / "series.mdf", *boxes, "--perfusion", tmp_path / "flow.csv", *maps)
    assert sorted(path.name for path in tmp_path.glob("map*")) == [
        f"map-{ending}.nii.gz" for ending in ("flow", "transit-time", "volume")
    ]
    assert float(read_rows(tmp_path / "flow.csv")[1]["mean_transit_time_s"]) == pytest.approx(4, rel=0.02)


def test_a_bolus_is_measured_straight_from_its_scan(tmp_path):
    scan = still_scan("plane", seed=1, amounts=(0, 0.1, 0.4, 0.8, 1, 0.7, 0.4, 0.2, 0.05, 0))
    chebmpi.save_scan(scan, tmp_path / "scan.mdf")
    run("measure", tmp_path / "scan.mdf", "--perfusion", tmp_path / "flow.csv")
    series = chebmpi.Pipeline(scan).image(method="chebfit", frames="all")
    (row,), (expected,) = read_rows(tmp_path / "flow.csv"), chebmpi.measure(series).perfusion().rows()
    assert float(row["time_to_peak_s"]) == pytest.approx(series.times[4], rel=0.05)
    assert float(row["area"]) == pytest.approx(expected["area"], rel=0.01)


def imported(tmp_path, text, encoding="utf-8"):
    (tmp_path / "animals.csv").write_text(text, encoding)
    return read_animals(tmp_path / "animals.csv", visits_of(GRAFTS, {}))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("scan,time_point,dose_ug\nm1/day7,day 7,80.5\n", "utf-8-sig"),
        ("Study 12;;\r\n;;\r\nFile name;Day;Injected dose (mg Fe)\r\nM1\\Day7.mdf;7;0,0805\r\n;;\r\n", "cp1252"),
        ("Scan\tTime\tDose\n\t[days]\t[µg]\nD:\\data\\m1\\day7.mdf\t7.0\t80.5\n", "utf-16"),
        ('"dose","Days post injection","scan"\n"80,5 µg", 7 ,"m1/day7"\n', "utf-8"),
    ],
)
def test_a_table_is_read_as_spreadsheets_save_it(tmp_path, text, encoding):
    assert imported(tmp_path, text, encoding)[0] == {"m1/day7": {"time_point": "day 7", "dose_ug": 80.5}}


def test_no_row_or_column_is_passed_over_in_silence(tmp_path):
    entries, notices = imported(tmp_path, "My mice\nMouse ID,Dose (mg/kg),Weight\n1,5,21\n3,5,22\n")
    assert entries == {name: {"Dose (mg/kg)": "5", "Weight": "21"} for name in list(GRAFTS)[:3]}
    told = " ".join(notices)
    assert all(
        text in told
        for text in ("line 4 (3)", "no row for m2/day1", "'Dose (mg/kg)' gives no per cent of dose", "comments: 1")
    )


@pytest.mark.parametrize(
    ("text", "refusal"),
    [
        ("animal,dose\nm1,80", "line 2: the column 'dose' names no unit"),
        ("animal;dose_ug\nm1;1.200", "may or may not mean 1200"),
        ("animal,dose_ug\nm1,80,5", "line 2 has a value in a column without a title"),
        ("animal,dose_ug\nm1,-3", "above 0"),
        ("animal,dose_ug\nm1,80\nm1,90", "line 3: an earlier row gives m1/day1 another dose_ug"),
        ("scan,day\nday1,1", "may be m1/day1 or m2/day1"),
        ("scan,date\nm1/day1,01/02/2024", "can be read in two ways"),
        ("scan,day,week\nm1/day1,1,1", "both 'day' and 'week'"),
        ("animal,group\nrat5,a", "no row matches a scan"),
        ("m1,sham", "needs a row of titles"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, text, refusal):
    with pytest.raises(chebmpi.ChebMPIError) as error:
        imported(tmp_path, text)
    assert refusal in str(error.value)


def test_the_stored_study_of_version_2_opens_whole(tmp_path):
    study = load_study(shutil.copy(STORED / "study-2.toml", tmp_path))
    assert [[(item.name, item.rule) for item in own.rules] for own in study.regions] == [
        [
            ("liver", chebmpi.ThresholdRegion((-5, 2, 1), share_of_peak=0.4, margin_mm=2)),
            ("graft", chebmpi.ThresholdRegion((6, -5), standard_errors=3, search_mm=4)),
        ],
        [("node", chebmpi.SphereRegion((0, 1, 2), 3)), ("lung", chebmpi.BoxRegion((0, 8, 0), (6, 4, 2)))],
    ]
    assert (study.regions[1].scope, study.names) == ("m1", ("m1/day14", "m1/day7"))
    assert study.animals["m1/day7"] == {
        **{"group": "sham", "animal": "m1", "time_point": "day7", "dose_ug": 80, "iron_per_cell_pg": 25.5, "sex": "f"}
    }
    (tmp_path / "again.toml").write_text(study_text(study, tmp_path), "utf-8")
    assert study_text(load_study(tmp_path / "again.toml"), tmp_path) == study_text(study, tmp_path)


def test_a_study_of_version_1_gets_its_days_in_order_and_keeps_its_method(tmp_path):
    scans = "".join(f'[[scans]]\nfile = "day{day}.mdf"\n' for day in (1, 14, 7))
    for version, days, method in ((1, (1, 7, 14), "dcr-eqanis"), (2, (1, 14, 7), "chebfit")):
        (tmp_path / "study.toml").write_text(f'format = "chebmpi study"\nformat_version = {version}\n{scans}')
        study = load_study(tmp_path / "study.toml")
        assert (study.names, study.settings.method) == (tuple(f"day{day}" for day in days), method)


def test_numbers_come_from_a_quantitative_method_unless_another_was_chosen(cohort, tmp_path):
    quick = {"self_calibrate": False, "grid": 9, **TRACER}
    chebmpi.save_settings(chebmpi.Settings(**quick), tmp_path / "tracer.toml", names=set(quick))
    scan, options = cohort / "mouse1" / "day1.mdf", ["--settings", tmp_path / "tracer.toml"]
    run("measure", scan, *options, "-o", tmp_path / "table.csv", "--detection-limit", tmp_path / "limit.mdf")
    (row,) = read_rows(tmp_path / "table.csv")
    assert (row["method"], float(row["iron_ug"])) == ("chebfit", pytest.approx(240, rel=0.15))
    assert chebmpi.open_image(tmp_path / "limit.mdf").data.min() > 0
    assert "not quantitative" in run("measure", scan, *options, "--method", "dcr-eqanis").stderr
    chebmpi.save_image(chebmpi.reconstruct(scan, **quick), cohort / "mouse1" / "image.mdf")
    with pytest.warns(chebmpi.ChebMPIWarning, match="which gives no amounts, get chebfit"):
        assert chebmpi.open_study(cohort).members[0].settings == chebmpi.Settings(method="chebfit", **quick)
    given = (chebmpi.load_settings(tmp_path / "tracer.toml"), chebmpi.Settings(method="dcr-eqanis"))
    assert [chebmpi.open_study(cohort, own).members[0].settings.method for own in given] == ["chebfit", "dcr-eqanis"]
    assert chebmpi.open_study(cohort, given[0], method="dcr-eqanis").members[0].settings == given[0]
