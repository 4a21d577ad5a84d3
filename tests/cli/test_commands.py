import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image as Pillow
from support.command import run
from support.files import edit
from support.realistic import error
from support.reference import SHARED, needs_shared, reference_path, score

import chebmpi


def test_simulate_reconstruct_info(tmp_path):
    scan, image = tmp_path / "scan.mdf", tmp_path / "image.mdf"
    run("simulate", "rods7", "-o", scan, "--noise", 0.01, "--gradient", "1,-1,0.5", "--frame-count", 3)
    assert "3 with tracer" in run("info", scan).stdout
    printed = run("reconstruct", scan, "-o", image, "--method", "chebfit", "--grid", "25x19", "--frames", "0:2").stdout
    assert "λ = " in printed
    stored = chebmpi.open_image(image)
    assert stored.data.shape == (2, 1, 19, 25)
    assert error(stored, "rods7") < 0.2
    assert "µg of iron" in run("info", image).stdout
    run("simulate", image, "-o", tmp_path / "again.mdf")
    assert "is an input" in run("simulate", image, "-o", image, "--overwrite", status=1).stderr


@needs_shared
def test_the_independent_scorer_reads_our_file(tmp_path):
    run(
        "reconstruct",
        reference_path("other-letter"),
        "-o",
        tmp_path / "image.mdf",
        "--rank",
        20,
        "--kernel-at",
        "particle",
    )
    command = [sys.executable, SHARED / "score.py", tmp_path / "image.mdf", SHARED / "reference/other-letter.truth.h5"]
    printed = float(subprocess.check_output(command, text=True).split()[1])
    assert printed == pytest.approx(score(chebmpi.open_image(tmp_path / "image.mdf"), "other-letter")[0], abs=1e-3)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_while_writing_leaves_the_old_file_and_nothing_else(tmp_path, name):
    (tmp_path / "scan.mdf").write_text("old")
    script = f"""
import os, signal, chebmpi.cli
signal.signal(signal.SIGINT, signal.default_int_handler)  # A test run in the background inherits both as ignored.
signal.signal(signal.SIGHUP, signal.SIG_DFL)
os.fsync = lambda _: signal.raise_signal(signal.{name})
chebmpi.cli.main()
"""
    arguments = ["simulate", "dot", "-o", "scan.mdf", "--overwrite"]
    result = subprocess.run([sys.executable, "-c", script, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr.strip()) == (128 + getattr(signal, name), "")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("scan.mdf", "old")]


def test_flags_take_precedence_over_the_settings_file(clean_file, tmp_path):
    (tmp_path / "s.toml").write_text('method = "dcr-eq"\nlambda = 0.1\nself_calibrate = false')
    run(
        "reconstruct",
        clean_file,
        "-o",
        tmp_path / "a.mdf",
        "--settings",
        tmp_path / "s.toml",
        "--lambda",
        "1e-2",
        "--self-calibrate",
    )
    assert chebmpi.open_image(tmp_path / "a.mdf").settings == chebmpi.Settings(method="dcr-eq", lambda_=0.01)
    refused = run(
        "reconstruct", clean_file, "-o", tmp_path / "s.toml", "--settings", tmp_path / "s.toml", "--overwrite", status=1
    )
    assert "is an input" in refused.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--rank", "many"], "'rank' cannot be 'many'"),
        (["--background", "absent.mdf"], "absent.mdf: there is no such file"),
        (["--background", "~absent.mdf"], "~absent.mdf: there is no such file"),
        (["--frames", "5:99"], "out of range"),
        (["--memory-limit-gb", "0.001"], "memory limit of 0.001 GB"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(clean_file, tmp_path, arguments, message):
    result = run("reconstruct", clean_file, "-o", tmp_path / "image.mdf", *arguments, status=1)
    assert message in result.stderr
    assert (result.stdout, result.stderr.count("\n"), list(tmp_path.iterdir())) == ("", 1, [])


def test_text_from_a_file_is_no_markup_and_no_escape_code(scan_file):
    edit(scan_file, {"experiment/name": "[bold red]x[/]\x1b[2J", "acquisition/gradient": None})
    printed = run("info", scan_file).stdout
    assert "[bold red]x[/]?[2J" in printed
    assert "not possible: the file states no gradient" in printed


def test_one_bad_file_does_not_stop_a_folder(clean_file, tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("a.mdf", "c.MDF"):
        shutil.copy(clean_file, tmp_path / "in" / name)
    (tmp_path / "in" / "b.mdf").write_text("broken")
    (tmp_path / "in" / "notes.txt").write_text("no scan")
    result = run("reconstruct", tmp_path / "in", "-o", tmp_path / "out", "--method", "dcr-eq", status=1)
    assert "b.mdf: this is not an MDF file" in result.stderr
    assert "1 of 3 scans failed" in result.stderr
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.mdf", "c.mdf"]
    assert (
        "is an input"
        in run(
            "reconstruct", tmp_path / "in", "-o", tmp_path / "in", "--overwrite", "--method", "dcr-eq", status=1
        ).stderr
    )
    assert (tmp_path / "in" / "a.mdf").read_bytes() == clean_file.read_bytes()


def test_system_matrix_calibrate_fit_and_compare(clean_file, tmp_path):
    matrix, chain, settings = tmp_path / "matrix.mdf", tmp_path / "chain.h5", tmp_path / "fit.toml"
    run("system-matrix", clean_file, "-o", matrix, "--grid", 9, "--core-diameter-nm", 20)
    run("fit-particles", matrix, "-o", settings)
    assert chebmpi.load_settings(settings).core_diameter_nm == pytest.approx(20, abs=0.05)
    assert "fitted to matrix.mdf" in run("calibrate", matrix, "--settings", settings).stdout
    assert "x: correct as it is" in run("calibrate", clean_file, "-o", chain).stdout
    options = (
        "--calibration",
        matrix,
        "--transfer-function",
        chain,
        "--reference",
        "letter",
        "--table",
        tmp_path / "t.csv",
    )
    lines = run("compare", clean_file, "-o", tmp_path / "figure.png", *options).stdout.splitlines()
    assert [line.split()[0] for line in lines[1:7]] == [
        "dcr-eqanis",
        "dcr-eq",
        "chebfit",
        "sm-eqanis",
        "sm-eq",
        "sm-measured",
    ]
    assert "SSIM" in (tmp_path / "t.csv").read_text("utf-8")
    assert Pillow.open(tmp_path / "figure.png").width > 900


def test_the_demo_without_a_display_writes_a_png_and_says_so(tmp_path):
    (tmp_path / "chebmpi-demo.png").write_text("precious")
    environment = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    script = "import chebmpi.cli, sys; sys.platform = 'linux'; chebmpi.cli.main()"
    printed = subprocess.check_output(
        [sys.executable, "-c", script, "demo"], cwd=tmp_path, env=environment, text=True, timeout=200
    )
    assert "written as a PNG" in printed
    assert np.asarray(Pillow.open(tmp_path / "chebmpi-demo-2.png")).std() > 10
    assert (tmp_path / "chebmpi-demo.png").read_text() == "precious"


def test_studies(tmp_path, monkeypatch):
    monkeypatch.setattr("chebmpi.paper.phantoms.PAPER_PHANTOMS", ("dot", "rods7"))
    run("studies", "-o", tmp_path, "--largest-grid", 21)
    assert len(list(tmp_path.glob("*.png"))) == 5
    numbers = json.loads((tmp_path / "numbers.json").read_text())
    assert numbers["rank"]["relative_error"]["10"] == pytest.approx(0.0025, rel=0.05)
    assert numbers["phantoms"]["mean_error"]["at the particle"] < numbers["phantoms"]["mean_error"]["DCR-EQ"]
    assert numbers["cost"]["megabytes"]["rank full"]["21"] == pytest.approx(882 * 61**2 * 4 / 1e6, rel=0.01)
