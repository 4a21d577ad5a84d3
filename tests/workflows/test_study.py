"""Studies with no window."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.anatomy import centred_affine, write_mri, write_nifti
from support.cohort import BOXES, NAMES, TRACER, iron_in, read_rows
from support.command import run
from support.files import edit

import chebmpi
from chebmpi.data.labels import Labels
from chebmpi.data.tracer import Tracer
from chebmpi.data.volume import Volume, grid_affine
from chebmpi.workflows.alignment import rigid_transform, save_alignment
from chebmpi.workflows.study.file import load_study, study_text
from chebmpi.workflows.study.opening import read_study
from chebmpi.workflows.study.parts import Display, Member, PlacedAnatomy, RegionSet, Shape
from chebmpi.workflows.study.sharing import following

STORED = Path(__file__).parents[1] / "io" / "stored" / "study-1.toml"
QUICK = chebmpi.Settings(method="chebfit", self_calibrate=False, **TRACER)
GRID = chebmpi.Grid((1, 4, 6), (1e-3,) * 3)


def box(name, left, bottom, right, top):
    corners = [(0, bottom, left), (top, top, left), (0, top, right), (0, bottom, right)]
    return Shape(name, "rectangle", np.array(corners) * [0, 1e-3, 1e-3])


def write_images(folder, diameters):
    """Image n holds n µg of iron in each voxel, and rests on an estimated tracer of the n-th diameter."""
    folder.mkdir(exist_ok=True)
    for number, diameter in enumerate(diameters, start=1):
        tracer = Tracer(diameter, 2000, 0, (0,) * 6, "estimated", likelihood=((1,),))
        data = np.full((1, *GRID.shape), number * 127e-9)
        chebmpi.save_image(chebmpi.Image(data, GRID, "A m²", tracer=tracer), folder / f"{number}.mdf")
    return folder


def test_a_study_gives_the_true_amounts_from_python_and_the_command_line_after_a_move(cohort, clean_cohort, tmp_path):
    organs = RegionSet("organs", shapes=tuple(box(name, *edges) for name, edges in BOXES.items()))
    study = replace(chebmpi.open_study(cohort, QUICK), regions=(organs,), display=Display("mg Fe/mL", "gray", 0.5))
    assert study.names == NAMES
    study.measure().save(tmp_path / "before.csv")
    assert iron_in(tmp_path / "before.csv") == pytest.approx(clean_cohort[1], rel=0.1)
    study.save(cohort / "study.toml")
    moved = cohort.rename(tmp_path / "Größe 2")
    run("measure", moved, "-o", tmp_path / "after.csv", "--curves", tmp_path / "plot.svg")
    assert (tmp_path / "after.csv").read_bytes() == (tmp_path / "before.csv").read_bytes()
    assert all(word in (tmp_path / "plot.svg").read_text() for word in ("mouse1", "mouse2", "time (days)", *BOXES))

    edit((moved / "mouse1" / "day2.mdf").rename(moved / "mouse1" / "day3.mdf"), {"experiment/name": "another scan"})
    result = run("export", moved / "study.toml", "-o", tmp_path / "out", "--format", "NII", status=1)
    assert all(text in result.stderr for text in ("day2.mdf is missing", "mouse1/day3. [scans-added]", "1 of 5 scans"))
    assert sorted(path.relative_to(tmp_path / "out").as_posix() for path in (tmp_path / "out").rglob("*.nii")) == [
        f"{name}.nii" for name in ("mouse1/day1", "mouse1/day3", *NAMES[2:])
    ]
    assert chebmpi.open_image(tmp_path / "out" / "mouse1" / "day3.nii").settings == QUICK
    with pytest.raises(chebmpi.ChebMPIError, match="inputs are never overwritten"):
        read_study(moved).export(moved, overwrite=True)


def test_a_rerun_skips_what_is_done_and_a_folder_takes_the_settings_of_its_images(cohort):
    shutil.rmtree(cohort / "mouse2")
    command = ["reconstruct", cohort, "-o", cohort / "images", "--no-self-calibrate", "--anisotropy", 1500, "--grid"]
    run(*command, 7)
    first, second = sorted((cohort / "images").rglob("*.mdf"))
    second.unlink()
    written = first.stat().st_mtime_ns
    files = json.loads(run(*command, 7, "--json").stdout)["files"]
    assert ([file.get("skipped") for file in files], first.stat().st_mtime_ns) == ([True, None], written)
    assert "2 of 2 scans failed" in run(*command, 9, status=1).stderr
    edit(cohort / "mouse1" / "day1.mdf", {"experiment/name": "corrected"})
    assert "day1.mdf again, since day1.mdf has changed." in run(*command, 7).stdout
    study = read_study(cohort)
    assert (study.names, [member.settings.grid for member in study.members]) == (NAMES[:2], [(7,), (7,)])


def test_a_folder_of_images_as_one_table_with_a_decimal_comma(tmp_path):
    folder = write_images(tmp_path / "images", (20, 26, 22))
    chebmpi.save_image(chebmpi.open_image(folder / "1.mdf"), folder / "1.nii")
    write_mri(folder / "mri.nii")
    labels = write_nifti(
        folder / "labels.nii", np.ones((3, 4, 1), "u1"), centred_affine((3, 4, 1), (1, 1, 1), (9, 0, 0))
    )
    save_alignment(rigid_transform([-7.5e-3, 0, 0], [0, 0, 0]), tmp_path / "alignment.toml")
    options = ["--regions", labels, "--alignment", tmp_path / "alignment.toml", "--decimal", ","]
    result = run("measure", folder, "-o", tmp_path / "table.csv", *options)
    assert "3 different estimated tracers" in result.stderr
    assert "Remedy" not in result.stderr, "values that are typed in would widen every range"
    rows = read_rows(tmp_path / "table.csv", ";")
    assert [(row["scan"], row["time_s"], row["warnings"]) for row in rows] == [
        (name, "0,0", "tracers-differ (warning)") for name in "123"
    ]
    assert [float(row["iron_ug"].replace(",", ".")) for row in rows] == pytest.approx([12, 24, 36], rel=1e-5)
    alike = chebmpi.open_study(write_images(tmp_path / "alike", (21.0, 21.1)))
    assert alike.measure().warnings == ()
    alike.save(tmp_path / "alike" / "study.toml")
    shutil.copy(folder / "3.mdf", tmp_path / "alike")
    assert read_study(tmp_path / "alike").names == ("1", "2", "3")
    assert "not the decimal mark" in run("measure", folder, "--separator", ",", "--decimal", ",", status=1).stderr


def test_regions_and_anatomies_are_for_their_own_scans_and_figures_share_a_scale(tmp_path):
    study = chebmpi.open_study(write_images(tmp_path / "images", (20, 20)))
    sets = (RegionSet("a", shapes=(box("left", -3, -2, 0, 2),)), RegionSet("b", "2", (box("left", 2, 0, 3, 1),)))
    anatomy = PlacedAnatomy(write_mri(tmp_path / "mri.nii"), scope="1")
    shifted = replace(study.members[0], moved=rigid_transform([1e-3, 0, 0], [0, 0, 0]))
    study = replace(study, members=(shifted, study.members[1]), regions=sets, anatomies=(anatomy,))
    amounts = {(row["scan"], row["region"]): row["iron_ug"] for row in study.table().rows()}
    assert amounts == pytest.approx({("1", "left"): 8, ("2", "left"): 24, ("2", "left (2)"): 2}, rel=1e-5)
    assert [study.style(member).anatomy is not None for member in study.members] == [True, False]
    study = replace(study, display=Display(one_scale=True))
    study.save_figure(tmp_path / "all.svg")
    for path in (tmp_path / "all.svg", *study.export(tmp_path / "figures", "svg").values()):
        assert all(f"<!-- {text}" in path.read_text() for text in ("left", "2.0")), path


def test_a_profile_gives_amounts_and_the_manuals_study_opens(cohort, tmp_path):
    shutil.rmtree(cohort / "mouse2")
    (tmp_path / "tracer.toml").write_text("core_diameter_nm = 23\nanisotropy = 1500\nself_calibrate = false")
    run("measure", cohort, "--settings", tmp_path / "tracer.toml", "-o", tmp_path / "table.csv")
    assert list(iron_in(tmp_path / "table.csv").values()) == pytest.approx([240, 168], rel=0.05)
    manual = (Path(__file__).parents[2] / "docs" / "study.md").read_text("utf-8")
    (cohort / "study.toml").write_text(manual.split("```toml")[1].split("```")[0])
    study = read_study(cohort)
    assert [member.settings.background for member in study.members] == [cohort / "empty.mdf", None]
    assert study.regions[0].names() == ["liver"]


def example(folder):
    """The study of the stored file."""
    settings = QUICK.replace(
        calibration=folder.parent / "shared" / "points.mdf",
        gradient=(-1, -1, 2),
        scanner=chebmpi.settings.ScannerProfile(amplitude_scale=(0.9, 1, 1)),
    )
    own = settings.replace(background=folder / "empty.mdf", gradient=None, scanner=None, lambda_=1e-3)
    shift = rigid_transform([1e-3, -2e-3, 0], [0, 0, 90])
    values = np.arange(24).reshape(1, *GRID.shape) // 9
    painted = {"labels": Labels(Volume(values, grid_affine(GRID)), True), "label_names": {2: "Milz ä"}}
    return chebmpi.Study(
        (
            Member("m/a", folder / "m" / "a.mdf", settings),
            Member("b", folder / "b", own, shift, (0, 2e-7)),
            Member("old", folder / "old.nii", None),
        ),
        settings,
        folder,
        (folder / "bad.mdf",),
        (
            RegionSet("drawn", shapes=(box("liver", -10, -5.5, -0.5, 8),)),
            RegionSet("painted", "m", **painted, anatomy=folder / "mri.nii"),
        ),
        (PlacedAnatomy(folder / "mri.nii", shift, "m", (0, 800)),),
        Display("mg Fe/mL", ("#000000", "#ff0000"), 0.7, True, (0.0, 1e-6)),
    )


def test_the_stored_study_of_version_1_opens_whole(tmp_path):
    (folder := tmp_path / "study").mkdir()
    stored, expected = load_study(shutil.copy(STORED, folder)), example(folder)
    assert study_text(stored, folder) == study_text(expected, folder)
    assert [member.settings for member in stored.members] == [member.settings for member in expected.members]
    np.testing.assert_allclose(stored.members[1].moved, expected.members[1].moved, atol=1e-12)
    regions = stored.regions[1].on(GRID, np.eye(4))
    assert [(region.name, region.shares.sum()) for region in regions] == [("label 1", 9), ("Milz ä", 6)]
    assert str(tmp_path) not in study_text(stored, folder)
    missing = " ".join(read_study(folder).warnings)
    assert all(f"{name} is missing" in missing for name in ("a.mdf", "points.mdf", "empty.mdf", "mri.nii"))


@pytest.mark.parametrize(
    ("old", "new", "refusal"),
    [
        ("format_version = 1\nfolder", "format_version = 4\nfolder", "reads up to 3"),
        ('name = "b"', 'name = "../b"', "not a relative path"),
        ('name = "b"', 'name = "OLD"', "given twice"),
        ("gamma = 0.7", "gama = 0.7", "display.gama"),
        ('values = "', 'values = "AAAA', "labels of 'painted' are damaged"),
        ('method = "chebfit"', 'method = "best"', "'method' cannot be"),
        ("[display]", "[display", "not valid TOML"),
    ],
)
def test_a_damaged_study_is_refused_with_the_cause(tmp_path, old, new, refusal):
    (tmp_path / "study.toml").write_text(STORED.read_text("utf-8").replace(old, new, 1), "utf-8")
    assert refusal in run("measure", tmp_path, status=1).stderr


def test_a_save_that_fails_keeps_the_old_study(tmp_path, monkeypatch):
    (path := tmp_path / "study.toml").write_text("precious")
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError(28, "full")))
    with pytest.raises(chebmpi.ChebMPIError, match="disk is full"):
        example(tmp_path).save(path, overwrite=True)
    assert {item: item.read_text() for item in tmp_path.iterdir()} == {path: "precious"}


def test_a_scan_follows_its_study_but_for_its_own_settings_and_its_whole_tracer():
    shared = chebmpi.Settings()
    changed = shared.replace(method="chebfit", lambda_=0.1, anisotropy=900)
    assert following(shared.replace(lambda_=0.5), shared, changed) == changed.replace(lambda_=0.5)
    own = shared.replace(core_diameter_nm=25)
    assert following(own, shared, changed) == own.replace(method="chebfit", lambda_=0.1)
