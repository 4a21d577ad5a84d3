"""Runs the Python code and the ``chebmpi`` commands of each page of the manual, in their order, in one folder.

The files that an example reads are simulated under the names in `INPUTS`. A command that ends in ``# needs ...`` is
only parsed.
"""

import re
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import typer
from support import courses, perfusion
from support.anatomy import centred_affine, world, write_mri, write_nifti
from support.command import run
from support.realistic import error

import chebmpi
from chebmpi.cli import app

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
QUIET = {"noise": 0.005, "frame_count": 2, "background_count": 2}
#: One driven axis makes a scan many times cheaper to reconstruct.
ONE_AXIS = {"amplitudes_mt": (12, 0, 0)}
#: On these pages the scans have one driven axis. The examples on them work alike for any sequence.
PAGES_IN_1D = ("usage.md", "validate.md", "scanner.md")


def simulated(phantom, **changes):
    def write(path, **sequence):
        path.parent.mkdir(parents=True, exist_ok=True)
        chebmpi.save_scan(chebmpi.simulate(phantom, **QUIET | changes | sequence), path)

    return write


def sample(name):
    return lambda path: shutil.copy(chebmpi.sample_path(name), path)


def write_labels(path, *discs):
    """Labels 1, 2, … in a plane, for ``discs`` of (x, y, radius) in mm."""
    shape, affine = (48, 48, 1), centred_affine((48, 48, 1), (0.5, 0.5, 1))
    x, y, _ = world(shape, affine)
    inside = [np.hypot(x - left, y - up) < radius for left, up, radius in discs]
    write_nifti(path, np.tensordot(np.arange(1, len(inside) + 1), inside, 1).astype(np.uint8), affine)


def write_scans(path, **sequence):
    graft = courses.dot((5, 0, 0) if sequence == ONE_AXIS else (5, -4, 0))
    for seed, name in enumerate(("mouse1/day1", "mouse2/day1")):
        simulated(graft, seed=seed)(path / f"{name}.mdf", **sequence)


def write_image(path):
    scan = chebmpi.simulate(courses.dot((5, -4, 0)), **QUIET)
    chebmpi.save_image(chebmpi.reconstruct(scan, method="chebfit", estimate_tracer=False), path)


def write_points(path):
    """The sample of fluid tracer, as a scan for each of its positions."""
    matrix = chebmpi.open_scan(chebmpi.sample_path("free"))
    path.mkdir()
    rows = ["file,x_mm,y_mm,size_mm,iron_ug"]
    for number, (x, y, _) in enumerate(matrix.calibration.scattered * 1e3):
        simulated(courses.dot((x, y, 0)), seed=number)(path / f"{number}.mdf")
        rows.append(f"{number}.mdf,{x},{y},2,3.15")
    (path / "places.csv").write_text("\n".join(rows))


def write_bolus(path):
    scan = perfusion.bolus_scan({"left": ("box", 0.2, 5)}, 0.002, np.random.default_rng(0), seconds=1)
    chebmpi.save_scan(scan, path)


def write_heart(path):
    """A dot that swings at 8 Hz for 0.8 s."""
    scanner = courses.plain_scanner(np.random.default_rng(0))
    course = np.cos(2 * np.pi * 8 * np.arange(1200) * 1632 / 2.5e6)
    chebmpi.save_scan(scanner.scan(courses.swinging(scanner, (4, -3, 0), (1.5, 0, 0))(course), 0.1, (20, 0)), path)


INPUTS = {
    "scan.mdf": simulated("letter"),
    "strong.mdf": simulated("letter"),
    "weak.mdf": simulated("letter", noise=0.1),
    "running.mdf": simulated("letter"),
    "point.mdf": simulated(courses.dot((6, 6, 0))),
    "calibration.mdf": simulated("calibration", frame_count=1),
    "pair.mdf": sample("pair"),
    "bound.mdf": sample("bound"),
    "free.mdf": sample("free"),
    "bolus.mdf": write_bolus,
    "heart.mdf": write_heart,
    "image.mdf": write_image,
    "points": write_points,
    "scans": write_scans,
    "mri.nii.gz": write_mri,
    "labels.nii.gz": lambda path: write_labels(path, (5, -4, 4)),
    "vessels.nii.gz": lambda path: write_labels(path, (-6, -5, 3), (-4, 5, 4.5)),
    "tracer.toml": lambda path: path.write_text("core_diameter_nm = 21"),
    "animals.csv": lambda path: path.write_text(re.search(r"```csv\n(.*?)```", PAGES["study.md"], re.S)[1]),
}


def examples(text):
    """Each block of Python as ("python", code), and each line that calls ``chebmpi`` as ("sh", line)."""
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.S):
        if language == "python":
            yield language, code
        else:
            yield from (("sh", line) for line in code.splitlines() if re.search(r"(^|&& )chebmpi ", line))


def provide(names, page):
    """Write those of ``names`` that are `INPUTS`, unless an earlier example has made them."""
    for path in map(Path, names):
        if str(path) in INPUTS and not path.exists():
            INPUTS[str(path)](path, **ONE_AXIS if page in PAGES_IN_1D else {})


def run_command(line, page):
    arguments = shlex.split(line.partition("chebmpi ")[2].partition(" | ")[0], comments=True)
    if "# needs " in line:
        typer.main.get_command(app).commands[arguments[0]].make_context(arguments[0], arguments[1:])
        return
    output = arguments[arguments.index("-o") + 1] if "-o" in arguments else None
    provide([word for word in arguments if word != output], page)
    result = run(*arguments)
    assert "DO NOT TRUST" not in result.stderr, line
    assert output is None or Path(output).exists(), line


def run_python(code, page):
    provide(re.findall(r'"([\w.]+)"', code), page)
    names = {"my_scanner": SimpleNamespace(frames=scanner_frames)}
    exec(code, names)
    return names


def scanner_frames():
    """Four empty frames, and then four of the letter."""
    scan = chebmpi.simulate("letter", noise=0.005, frame_count=4, background_count=4)
    return iter(scan.source.data[:8, 0])


def assert_shows_the_letter(image):
    assert error(image, "letter") < 0.18
    assert image.data.sum() == pytest.approx(chebmpi.phantom("letter").data.sum(), rel=0.12)
    assert [notice.code for notice in image.warnings if notice.severity != "note"] == []


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if any(examples(text))])
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in examples(PAGES[page]):
        if language == "sh":
            run_command(code, page)
            continue
        names = run_python(code, page)
        if page == "extending.md":
            assert_shows_the_letter(names["image"])


def test_the_settings_file_loads(tmp_path):
    (tmp_path / "settings.toml").write_text(re.search(r"```toml\n(.*?)```", PAGES["usage.md"], re.S)[1])
    settings = chebmpi.load_settings(tmp_path / "settings.toml")
    assert (settings.lambda_, settings.background) == (1e-4, tmp_path / "empty.mdf")


def test_every_flag_that_a_page_names_exists():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for command in commands for item in command.params for flag in (*item.opts, *item.secondary_opts)}
    assert set(re.findall(r"`(--[a-z-]+)", " ".join(PAGES.values()))) <= flags


def test_every_module_that_a_page_names_exists():
    named = set(re.findall(r"`(\w+/[\w/]+\.py)`", " ".join(PAGES.values())))
    assert named
    assert [name for name in named if not ((ROOT / name).exists() or (ROOT / "src/chebmpi" / name).exists())] == []
