"""What a user types into a study, a profile or an alignment is used, or it is named."""

import nibabel
import numpy as np
import pytest
from support.cohort import NAMES
from support.command import run

import chebmpi
from chebmpi.common.notices import collected
from chebmpi.io.toml.scanner import load_scanner
from chebmpi.io.toml.text import parse_toml
from chebmpi.workflows.alignment import load_alignment
from chebmpi.workflows.study.parts import scopes_named, sets_for

HEAD = 'format = "chebmpi study"\nfolder = "."\n'
LIVER = '[[regions]]\nscans = {}\n[[regions.rules]]\nname = "liver"\nkind = "sphere"\npoint_mm = [-5, 1]\n'
LIVER += "diameter_mm = 9\n"


def opened(folder, text, name="study.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    with collected() as notices:
        return chebmpi.open_study(folder), {notice.code: notice for notice in notices}


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("", [""]),
        ("./", [""]),
        ("Mouse1", ["mouse1"]),
        (" mouse1/ ", ["mouse1"]),
        (".\\MOUSE1\\day1.MDF", ["mouse1/day1"]),
        ("mouse1//day1.5", ["mouse1/day1.5"]),
        ("C:\\lab\\cohort\\mouse10\\day1.mdf", ["mouse10/day1"]),
        ("/lab/cohort/mouse10", ["mouse10"]),
        ("day1.mdf", ["mouse1/day1", "mouse10/day1"]),
        ("Ma\u0308use\u00a02", ["Mäuse 2"]),
        ("mouse", []),
        ("ouse1", []),
        ("mouse3/day1", []),
        ("mouse1/day2", []),
    ],
)
def test_a_typed_name_of_a_scan(typed, meant):
    assert scopes_named(typed, ["mouse1/day1", "mouse1/day1.5", "mouse10/day1", "Mäuse 2/day3"]) == meant


@pytest.mark.parametrize(
    ("typed", "reached"),
    [("Mouse1", NAMES[:2]), ("mouse1/", NAMES[:2]), ("mouse1/day1.mdf", NAMES[:1]), ("Day2", NAMES[1::2]), ("m3", ())],
)
def test_regions_and_anatomies_reach_their_scans_or_are_named(typed, reached, cohort):
    (cohort / "mri.nii").touch()
    study, notices = opened(cohort, f"{HEAD}{LIVER.format(repr(typed))}[[anatomies]]\nfile='mri.nii'\nscans='{typed}'")
    assert tuple(name for name in study.names if sets_for(name, study.regions)) == reached
    assert [item.scope for item in study.anatomies] == [item.scope for item in study.regions]
    assert ("scans-unmatched" in notices) == (not reached)
    assert reached or "'m3', which matches no scan" in notices["scans-unmatched"]


@pytest.mark.parametrize("name", ["study.toml", "Cohort.TOML.txt"])
@pytest.mark.parametrize(
    "line",
    [
        'format = "ChebMPI study"',
        'Format = "chebmpi study"',
        "format = “chebmpi study”",
        "format = ‘chebmpi-study’",
        'format\u00a0=\u00a0"chebmpi\u00a0study"',
        '\u200bformat = „chebmpi study“ # "ours"',
        "# A long note.\n" * 500 + '"format" = "chebmpi study"',
    ],
    ids=range(7),
)
def test_a_folder_s_study_is_read_however_its_first_line_is_typed(line, name, cohort):
    study, _ = opened(cohort, f'{line}\nFolder = "."\n[Settings]\nCore-Diameter-nm = 23\n', name)
    assert {member.settings.core_diameter_nm for member in study.members} == {23}


@pytest.mark.parametrize(
    ("name", "text", "refusal"),
    [
        ("study.toml", 'format = "chebmpi studie"', 'Line 1 is: format = "chebmpi studie"'),
        ("study.toml", 'formt = "chebmpi study"', 'first line must be format = "chebmpi study"'),
        ("a.toml", "format = chebmpi study", "line 1.*The line is: format = chebmpi study"),
        ("a.toml", 'format: "chebmpi study"', "line 1.*The line is: format:"),
        ("a.toml", LIVER.format("''"), "first line must be"),
        ("a.toml", HEAD + "[[regions]]\nscan = 'mouse1'", "regions.1.scan is unknown. Line 4 is: scan = 'mouse1'"),
        ("a.toml", HEAD + "Folder = '..'", "'folder' is given twice"),
        ("a.toml", HEAD + "[[scans]]\nfile = 'a.mdf'\nis_image = true\nsettings.flip = 'x'", "a is a saved image"),
    ],
)
def test_a_mistyped_study_is_refused_with_its_line(name, text, refusal, tmp_path):
    with pytest.raises(chebmpi.ChebMPIError, match=f"{name}: .*{refusal}"):
        opened(tmp_path, text, name)


@pytest.mark.parametrize(("name", "text"), [("study.toml", "flip = 'x'"), ("ruff.toml", "format = 'text'\n[settings]")])
def test_other_toml_files_in_a_folder_are_no_studies(name, text, cohort):
    assert opened(cohort, text, name)[0].names == NAMES


def test_a_study_in_a_folder_below_is_named(cohort):
    assert opened(cohort, HEAD, "mouse1/study.toml")[1]["setting-unused"].startswith("mouse1/study.toml has no effect")


def test_a_file_among_given_labels_that_holds_none_is_named(cohort, tmp_path):
    (masks := tmp_path / "masks").mkdir()
    for name, value in (("mouse1_day1", 1), ("mouse1_day2", 0)):
        nibabel.save(nibabel.Nifti1Image(np.full((4, 4, 4), value, np.uint8), np.eye(4)), masks / f"{name}.nii")
    (masks / "mouse2_day1.nii").write_text("cut short")
    with pytest.warns(chebmpi.ChebMPIWarning) as caught:
        chebmpi.open_study(cohort).with_regions(masks)
    assert "were not used: mouse1_day2.nii, mouse2_day1.nii." in " ".join(str(item.message) for item in caught)


def test_listed_scans_are_named_by_their_path_and_what_has_no_effect_is_named(cohort):
    scans = "[[scans]]\nfile = 'mouse1/day1.mdf'\nanimal.Dose-ug = 80\nsettings.Method = 'dcr-eq'\n"
    study, notices = opened(cohort, f"{HEAD}left_out = ['mouse2/day1.mdf', 'mouse2/dya2.mdf']\n{scans}")
    assert study.names == (*NAMES[:2], NAMES[3])
    assert (study.animals[NAMES[0]]["dose_ug"], study.members[0].settings.method) == (80, "dcr-eq")
    assert notices["setting-unused"].startswith("left_out = 'dya2.mdf' has no effect")
    assert "folder is missing" in opened(cohort, HEAD.replace('"."', '"scnas"') + scans)[1]["file-missing"]


def test_the_command_line_warns_of_regions_that_reach_no_scan(scan_file, tmp_path):
    (tmp_path / "study.toml").write_text(HEAD + LIVER.format("'rat'") + "[settings]\ngrid = 11\nanisotropy = 0")
    assert "[scans-unmatched]" in run("measure", tmp_path).stderr


def test_toml_from_a_word_processor_keeps_what_stands_in_straight_quotes():
    text = 'a = “C:\\new”\nb = [−1,\u00a02]\nc = True # it’s\nd = "“True” −\u00a0"\ne = “Tom\'s”'
    assert parse_toml(text) == {"a": "C:\\new", "b": [-1, 2], "c": True, "d": "“True” −\u00a0", "e": "Tom's"}


def test_no_key_of_an_alignment_or_a_scanner_profile_is_dropped(tmp_path):
    path, matrix = tmp_path / "a.toml", "[[1, 0, 0, −2], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]"
    path.write_text(f"Format_Version = 1\nAlignment = {matrix}", encoding="utf-8")
    np.testing.assert_allclose(load_alignment(path)[:3, 3], [0, 0, -2e-3])
    path.write_text(f"alignment = {matrix}\nshift_mm = 2", encoding="utf-8")
    with pytest.raises(chebmpi.ChebMPIError, match="Its keys are alignment, shift_mm"):
        load_alignment(path)
    path.write_text("Format-Version = 2\namplitude_scale = 1.1\nAmplitude_Scale = 0.9")
    with pytest.raises(chebmpi.ChebMPIError, match="'amplitude_scale' is given twice"):
        load_scanner(path)
