"""What commands print: JSON, warnings, help, and signs that an encoding lacks."""

import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import typer
from support.command import run

import chebmpi
from chebmpi import Notice
from chebmpi.cli import app
from chebmpi.cli.console import as_flags, command, say, show_rows, warn
from chebmpi.cli.spelling import spell_on

QUICK = ("--method", "chebfit", "--no-estimate-tracer")
NOTICES = (
    Notice("mild", "note", "Done."),
    Notice("middle", "warning", "Off.", {"self_calibrate": True, "drive_sign": [-1.0, 1.0, 1.0]}),
    Notice("grave", "do not trust", "Wrong."),
)


def document(*arguments, status=0):
    """Python would also read NaN, which JSON lacks."""
    return json.loads(run(*arguments, "--json", status=status).stdout, parse_constant=pytest.fail)


@pytest.fixture
def folder(clean_file, tmp_path):
    (tmp_path / "in").mkdir()
    shutil.copy(clean_file, tmp_path / "in" / "good.mdf")
    (tmp_path / "in" / "bad.mdf").write_text("broken")
    return tmp_path / "in"


def test_json_of_a_scan(clean_file):
    found = document("info", clean_file, "--no-estimate-tracer")
    scan = found["scan"]
    assert (found["path"], found["image"], found["error"]) == (str(clean_file), None, None)
    assert (scan["frames"], scan["checked"], scan["calibration"]) == (8, True, None)
    assert scan["drive_amplitudes_mt"][:2] == [12, 12]
    assert scan["drive_frequencies_khz"][:2] == pytest.approx([2500 / 102, 2500 / 96])
    assert scan["imaging"] == {"dimensions": 2, "field_of_view_mm": [24, 24, None], "patches": 1}


def test_json_of_a_calibration(letter, tmp_path):
    chebmpi.save_scan(chebmpi.Pipeline(letter).system_matrix(grid="5x3", margin=0), tmp_path / "matrix.mdf")
    scan = document("info", tmp_path / "matrix.mdf")["scan"]
    assert (scan["calibration"]["grid"]["size"], scan["checked"]) == ([5, 3, 1], False)
    assert scan["calibration"]["grid"]["spacing_mm"][:2] == pytest.approx([4.8, 8])


def test_json_of_a_reconstruction_is_that_of_its_file(clean_file, tmp_path):
    made = document("reconstruct", clean_file, "-o", tmp_path / "image.mdf", *QUICK, "--average", 2)
    stored, image = document("info", made["output"]), chebmpi.open_image(made["output"])
    assert made["image"]["amount"]["iron_ug"] == pytest.approx(image.iron_mass().sum() * 1e9, rel=1e-5)
    assert stored["image"]["amount"]["iron_high_ug"] == pytest.approx(made["image"]["amount"]["iron_high_ug"], rel=1e-5)
    assert chebmpi.Settings(**made["image"]["settings"]) == image.settings
    assert stored["warnings"] == made["warnings"]
    assert {item["code"]: item["remedy"] for item in made["warnings"]}["average-unused"] == {"frames": "all"}


@pytest.mark.parametrize("name", ["image.mdf", "image.nii.gz", "image.ome.tif"])
def test_json_of_an_image_has_its_warnings_worst_first_and_no_nan(clean_image, tmp_path, name):
    chebmpi.save_image(replace(clean_image, notes=NOTICES, residual=np.array([np.nan])), tmp_path / name)
    found = document("info", tmp_path / name)
    assert found["warnings"] == [notice.as_dict() for notice in reversed(NOTICES)]
    assert (found["scan"], found["image"]["residual"], found["image"]["grid"]["size"]) == (None, None, [21, 21, 1])


def test_info_goes_by_content_and_shows_every_contrast(clean_image, tmp_path):
    chebmpi.save_image(replace(clean_image, scan_name='the "F" & more'), tmp_path / "image.ome.tif")
    (tmp_path / "image.ome.tif").rename(tmp_path / "image.dat")
    assert document("info", tmp_path / "image.dat")["image"]["method"] == "chebfit"
    bound = replace(clean_image, data=2 * clean_image.data, contrast="bound")
    chebmpi.save_image(replace(clean_image, contrast="free", others=(bound,)), tmp_path / "pair.mdf")
    found = document("info", tmp_path / "pair.mdf")
    first, second = found["image"], *found["other_contrasts"]
    assert (first["contrast"], second["contrast"]) == ("free", "bound")
    assert second["amount"]["iron_ug"] == pytest.approx(2 * first["amount"]["iron_ug"])


def test_json_of_a_folder_with_a_bad_file(folder, tmp_path):
    listed = document("info", folder)
    made = document("reconstruct", folder, "-o", tmp_path / "out", *QUICK, "--frames", "0:2", status=1)
    for bad, good in (listed["files"], made["files"]):
        assert "not an MDF file" in bad["error"]
        assert (good["path"], good["error"]) == (str(folder / "good.mdf"), None)
    assert made["error"] == "1 of 2 scans failed."
    assert [item["output"] for item in made["files"]] == [None, str(tmp_path / "out" / "good.mdf")]
    assert (made["files"][1]["image"]["frames"], made["files"][1]["image"]["amount"]) == (2, None)


@pytest.mark.parametrize("output", [False, True])
@pytest.mark.parametrize(("flags", "reason"), [((), "no such file"), (("--frames", "some"), "'frames' cannot be")])
def test_a_refusal_is_json_too(tmp_path, output, flags, reason):
    name = ("reconstruct", "-o", tmp_path / "image.mdf") if output else ("info",)
    found = document(*name, tmp_path / "absent.mdf", *flags, status=1)
    assert reason in found["error"]
    assert found["warnings"] == []


def test_a_progress_bar_leaves_standard_output_in_its_pipe(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    command(lambda: say("result"))()
    assert capsys.readouterr().out == "result\n"


def test_warnings_come_worst_first_with_their_remedy(capsys):
    warn(NOTICES * 2, source="a.mdf")
    assert capsys.readouterr().err.splitlines() == [
        "Warning: DO NOT TRUST: a.mdf: Wrong. [grave]",
        "Warning: a.mdf: Off. [middle] Remedy: --self-calibrate --drive-sign -1,1,1",
        "Note: a.mdf: Done. [mild]",
    ]


def test_the_flags_of_a_remedy_give_its_settings(tmp_path, monkeypatch):
    remedy = {"subtract_background": False, "drive_phase": (-1.5, 0, 2), "lambda_": 1e-3, "background": "my empty.mdf"}
    given = []
    monkeypatch.setattr("chebmpi.cli.reconstruct._finished", lambda *arguments: given.append(arguments[3]) or ())
    run("reconstruct", tmp_path, "-o", tmp_path, *shlex.split(as_flags(remedy)))
    assert given == [chebmpi.Settings(**remedy | {"background": Path("my empty.mdf").absolute()})]


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_help_has_every_flag_and_few_of_them_first(name):
    text = run(name, "--help").stdout
    sections = dict(re.findall(r"^(\w[\w ]*):\n((?: .*\n)+)", text, re.MULTILINE))
    parameters = typer.main.get_command(app).commands[name].params
    flags = {flag for item in parameters for flag in item.opts if "--" in flag}
    if "see reconstruct --help" in " ".join(text.split()):
        flags -= {item.opts[0] for item in parameters if item.name in chebmpi.Settings.model_fields}
    assert flags <= set(re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE))
    assert len(re.findall(r"^  -", sections["Options"], re.MULTILINE)) <= 15
    assert not re.search(r"^  [A-Z]+( <\w+>)? +\[required\]", text, re.MULTILINE)  # An argument that lost its text.
    assert max(map(len, text.splitlines())) <= 80
    if name == "reconstruct":
        assert list(sections)[:3] == ["Arguments", "Options", "Frame settings"]
        assert "--method" in sections["Options"]
        assert "--core-diameter-nm" in sections["Particle settings"]


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "3 µg, λ ≥ 2 A m², 2 × 90°, c̃, Néel"),
        ("cp1252", "3 µg, lambda >= 2 A m², 2 × 90°, c~, Néel"),
        ("cp932", "3 ug, λ >= 2 A m^2, 2 × 90°, c~, Neel"),
        ("gbk", "3 ug, λ ≥ 2 A m^2, 2 × 90°, c~, Néel"),
        ("ascii", "3 ug, lambda >= 2 A m^2, 2 x 90 deg, c~, Neel"),
    ],
)
def test_signs_are_spelled_in_what_the_encoding_has(monkeypatch, encoding, expected):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    spell_on(stream)
    say("3 µg, λ ≥ 2 A m², 2 × 90°, c̃, Néel")
    show_rows([("λ (m²)", "|"), ("1", "|")])
    stream.seek(0)
    line, head, row = stream.read().splitlines()
    assert line == expected
    assert head.index("|") == row.index("|")


@pytest.mark.parametrize("encoding", ["ascii", "cp932"])
def test_help_in_a_narrow_encoding(encoding):
    arguments = [sys.executable, "-m", "chebmpi", "reconstruct", "--help"]
    text = subprocess.check_output(arguments, env=os.environ | {"PYTHONIOENCODING": encoding}).decode(encoding)
    assert "J/m^3" in text
    assert not set(text) & set("?\\")
