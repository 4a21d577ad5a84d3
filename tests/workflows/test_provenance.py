"""An image is kept, made again or refused by what it was made from, and never by dates alone."""

import json
import os
import shutil
import threading
import time
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.command import run
from support.family import moved
from support.files import edit, read
from support.live import BrukerWriter, swinging_frames

import chebmpi
from chebmpi.io import provenance
from chebmpi.io.provenance import changed_inputs, is_source_of, source_record
from chebmpi.workflows.study.file import load_study
from chebmpi.workflows.study.parts import RegionSet, Shape

pytestmark = pytest.mark.filterwarnings("ignore::chebmpi.ChebMPIWarning")
QUICK = {"method": "dcr-eq", "grid": "9", "estimate_tracer": False, "self_calibrate": False, "check_scan": False}
FLAGS = ("--method", "dcr-eq", "--grid", 9, "--no-estimate-tracer", "--no-self-calibrate", "--no-check-scan")
POINT = chebmpi.Image(np.full((1, 1, 1, 1), 4e-7), chebmpi.Grid((1, 1, 1), (1e-3,) * 3), "A m²")
STORED = Path(__file__).parents[1] / "io" / "stored"


@pytest.fixture
def raw():
    return swinging_frames().source.data[:8]


@pytest.fixture
def folder(clean_file, tmp_path):
    (tmp_path / "in").mkdir()
    shutil.copy(clean_file, tmp_path / "in" / "a.mdf")
    return tmp_path / "in"


def rerun(folder, *flags, status=0, output="out"):
    """The document of each scan, by its name."""
    result = run("reconstruct", folder, "-o", folder.with_name(output), *FLAGS, *flags, "--json", status=status)
    return {Path(item["path"]).name: item for item in json.loads(result.stdout)["files"]}


def scale_data(path, factor):
    """Change a scan in place, and leave its size and its date as they were."""
    before = path.stat()
    with h5py.File(path, "r+") as file:
        file["measurement/data"][...] = file["measurement/data"][()] * factor
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_a_copy_that_is_completed_with_old_dates_is_made_again(raw, tmp_path):
    writer = BrukerWriter(tmp_path / "in" / "5", raw)
    writer.write(3.5)
    assert rerun(tmp_path / "in")["5"]["error"] is None
    writer.write(4.5)
    os.utime(writer.path, (1e9, 1e9))
    assert rerun(tmp_path / "in")["5"]["changed"] == ["5 has 8 frames, and the image was made from 3"]
    (writer.folder / "pdata").mkdir(exist_ok=True)
    (writer.folder / "notes.txt").write_text("no part of the scan")
    assert rerun(tmp_path / "in")["5"]["skipped"]


def test_a_recording_that_ends_during_the_run_is_named_and_made_again(raw, tmp_path):
    writer = BrukerWriter(tmp_path / "in" / "5", raw)
    writer.write(5)
    rest = iter([3])
    image = chebmpi.reconstruct(writer.folder, progress=lambda _: writer.write(next(rest, 0)), **QUICK)
    assert "scan-changed" in {note.code for note in image.warnings}
    assert changed_inputs(image) == ["5 has 8 frames, and the image was made from 5"]


def test_a_saved_image_is_measured_with_a_warning_once_its_scan_has_changed(folder):
    def codes():
        results = [chebmpi.measure(path), *chebmpi.open_study(path.parent).measure().scans.values()]
        return ["image-outdated" in {note.code for note in result.image.warnings} for result in results]

    rerun(folder)
    path = folder.with_name("out") / "a.mdf"
    assert codes() == [False, False]
    scale_data(folder / "a.mdf", 0.5)
    assert codes() == [True, True]
    (folder / "a.mdf").unlink()
    assert codes() == [False, False]


def test_the_image_of_a_renamed_scan_is_named(folder):
    rerun(folder)
    (folder / "a.mdf").rename(folder / "b.mdf")
    result = run("reconstruct", folder, "-o", folder.with_name("out"), *FLAGS)
    assert f"a.mdf is an image of {folder / 'b.mdf'} under an old name" in result.stderr


def test_dates_and_a_move_of_the_folders_change_nothing(folder, tmp_path):
    rerun(folder)
    (folder / "a.mdf").touch()
    for name in ("in", "out"):
        shutil.copytree(tmp_path / name, tmp_path / "elsewhere" / name, copy_function=shutil.copyfile)
    assert rerun(tmp_path / "elsewhere" / "in")["a.mdf"]["skipped"]


def test_other_settings_and_another_scan_are_refused_by_name(folder, letter):
    rerun(folder)
    before = (folder.with_name("out") / "a.mdf").read_bytes()
    assert "lambda auto where it is now 0.5" in rerun(folder, "--lambda", 0.5, status=1)["a.mdf"]["error"]
    (folder / "a.mdf").unlink()
    chebmpi.save_scan(letter, folder / "a.mdf")
    assert "the image of another scan" in rerun(folder, status=1)["a.mdf"]["error"]
    assert (folder.with_name("out") / "a.mdf").read_bytes() == before


@pytest.mark.parametrize("version", [None, "0.2.9+00000000"])
def test_an_image_of_an_earlier_release_is_made_again(folder, version):
    rerun(folder)
    image = chebmpi.open_image(path := folder.with_name("out") / "a.mdf")
    old = replace(image, provenance=version and replace(image.provenance, version=version), inputs=())
    chebmpi.save_image(old, path, overwrite=True)
    assert rerun(folder)["a.mdf"]["changed"] == ["the image was made by another version of chebmpi"]
    assert rerun(folder)["a.mdf"]["skipped"]


def test_the_scans_behind_a_table_count_and_are_not_imaged(folder):
    (points := folder / "points").mkdir()
    positions = [(6, -3), (-9, 4), (1, 10), (-4, -8)]
    for number, (x, y) in enumerate(positions):
        chebmpi.save_scan(chebmpi.simulate(moved(POINT, np.array([x, y, 0]) * 1e-3)), points / f"{number}.mdf")
    (points / "places.csv").write_text(
        "file,x_mm,y_mm\n" + "".join(f"{n},{x},{y}\n" for n, (x, y) in enumerate(positions))
    )
    flags = ("--calibration", points / "places.csv")
    assert list(rerun(folder, *flags)) == ["a.mdf"]
    scale_data(points / "2.mdf", 2)
    assert rerun(folder, *flags)["a.mdf"]["changed"] == ["2.mdf has changed"]


def test_a_pipeline_reads_a_changed_file_again(scan_file):
    pipeline = chebmpi.Pipeline(scan_file)
    first = pipeline.image(**QUICK)
    assert changed_inputs(first) == []
    scale_data(scan_file, -1)
    assert changed_inputs(first) == ["scan.mdf has changed"]
    second = pipeline.image(**QUICK)
    np.testing.assert_array_equal(second.data, chebmpi.reconstruct(scan_file, **QUICK).data)
    assert (changed_inputs(second), np.allclose(first.data, second.data, atol=0)) == ([], False)


@pytest.mark.parametrize("position", [0, 0.5, 1])
def test_a_large_file_is_known_by_samples_and_by_its_date(tmp_path, monkeypatch, random, position):
    for name, value in {"_WHOLE_BYTES": 2**14, "_END_BYTES": 2**10, "_BLOCK_BYTES": 2**4}.items():
        monkeypatch.setattr(provenance, name, value)
    content = bytearray(random.bytes(2**16))
    (path := tmp_path / "large").write_bytes(content)
    before = source_record(path)
    assert source_record(shutil.copy2(path, tmp_path / "copy")).equals(before)
    start = round(position * (len(content) - 600))
    content[start : start + 600] = bytes(600)
    path.write_bytes(content)
    os.utime(path, ns=(0, before.modified_ns))
    assert not source_record(path).equals(before)
    os.utime(tmp_path / "copy", (1e9, 1e9))  # A change between the samples shows only in the date.
    assert not source_record(tmp_path / "copy").equals(before)


@pytest.mark.parametrize("suffix", [".mdf", ".nii.gz", ".ome.tif"])
def test_every_format_keeps_the_record_and_finds_a_renamed_scan(folder, letter, suffix):
    image = chebmpi.reconstruct(folder / "a.mdf", **QUICK)
    chebmpi.save_image(image, folder / f"result{suffix}")
    assert chebmpi.open_image(folder / f"result{suffix}").provenance == image.provenance
    (folder / "a.mdf").rename(folder / "day7.mdf")
    chebmpi.save_scan(letter, folder / "a.mdf")
    assert not is_source_of(chebmpi.open_scan(folder / "a.mdf"), image)
    study = chebmpi.open_study(folder)
    assert {member.name: member.settings.method for member in study.members} == {"a": "chebfit", "day7": "dcr-eq"}


def test_files_of_the_format_with_a_record_open_whole():
    for name in ("image-5.mdf", "image-3.nii.gz"):
        record = chebmpi.open_image(STORED / name).provenance
        assert (record.frames, Path(record.scan.path).name, len(record.scan.digest)) == (1, "dot.mdf", 64)
        assert [Path(file.path).name for file in record.files] == ["empty.mdf"]
    assert chebmpi.open_image(STORED / "image-4.mdf").provenance is None


def test_a_folder_is_run_in_natural_order_without_its_system_matrix(folder, clean_file):
    for name in ("day14", "day1", "day7"):
        shutil.copy(clean_file, folder / f"{name}.mdf")
    chebmpi.save_scan(chebmpi.Pipeline(clean_file).system_matrix(grid=3), folder / "matrix.mdf")
    result = run("reconstruct", folder, "-o", folder.with_name("out"), *FLAGS)
    assert [Path(line).stem for line in result.stdout.splitlines()] == ["a", "day1", "day7", "day14"]
    assert "matrix.mdf: it is a system matrix" in result.stderr
    assert chebmpi.open_study(folder).names == ("a", "day1", "day7", "day14")


def test_a_prepared_scan_is_waited_for_while_the_others_go_on(raw, tmp_path):
    prepared, never = (BrukerWriter(tmp_path / "in" / name, raw) for name in "13")
    never.write(0)
    cut = BrukerWriter(tmp_path / "in" / "2", raw)
    cut.write(5)

    def scanner():
        while not (tmp_path / "out" / "2.mdf").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        prepared.write(8)
        cut.write(3)

    deadline = time.monotonic() + 60
    (thread := threading.Thread(target=scanner)).start()
    documents = rerun(tmp_path / "in", "--follow", "--idle-s", 1, status=1)
    thread.join()
    assert [documents[name]["image"]["frames"] for name in "12"] == [8, 8]
    assert "no frame came" in documents["3"]["error"]
    assert all(rerun(tmp_path / "in", "--frames", "all", status=1)[name]["skipped"] for name in "12")


@pytest.mark.parametrize("seed", range(2))
def test_after_any_changes_a_rerun_equals_a_fresh_run_or_refuses(folder, clean_file, raw, tmp_path, seed):
    random = np.random.default_rng([seed, int(os.environ.get("CHEBMPI_SEED", 0))])
    scan, empty = folder / "a.mdf", tmp_path / "empty.mdf"
    shutil.copy(clean_file, empty)
    edit(empty, {"measurement/data": read(empty, "measurement/data")[:2], "measurement/isBackgroundFrame": [1, 1]})
    writer = BrukerWriter(folder / "5", np.concatenate([raw] * 4))
    writer.write(2)
    flags = {"--lambda": 0.01}

    def swap():
        other = folder / "b.mdf"
        if not other.exists():
            shutil.copy(clean_file, other)
        scan.rename(tmp_path / "held"), other.rename(scan), (tmp_path / "held").rename(other)

    def toggle(flag, value):
        return lambda: flags.pop(flag) if flag in flags else flags.update({flag: value})

    changes = [
        lambda: scale_data(scan, random.uniform(0.5, 0.9)),
        lambda: scale_data(empty, random.uniform(0.5, 0.9)),
        lambda: edit(scan, {"acquisition/gradient": read(scan, "acquisition/gradient") * 1.1}),
        lambda: (writer.write(1), os.utime(writer.path, (1e9, 1e9))),
        lambda: os.utime(scan, (random.uniform(1e9, 2e9),) * 2),
        lambda: flags.update({"--lambda": random.choice([0.01, 0.1])}),
        toggle("--background", empty),
        swap,
    ]
    compared = 0
    for step in range(int(os.environ.get("CHEBMPI_EXAMPLES", 40)) // 5):
        for index in random.choice(len(changes), random.integers(1, 3)):
            changes[index]()
        given = [part for item in flags.items() for part in item]
        again, fresh = (outcome(folder, output, given) for output in ("out", f"fresh{step}"))
        for name, image in again.items():
            if isinstance(image, str):
                assert "the file exists" in image or isinstance(fresh[name], str)
                (tmp_path / "out" / f"{Path(name).stem}.mdf").unlink(missing_ok=True)
            else:
                np.testing.assert_array_equal(image.data, fresh[name].data)
                assert (image.grid, image.settings, image.notes) == (
                    fresh[name].grid,
                    fresh[name].settings,
                    fresh[name].notes,
                )
                compared += 1
    assert compared


def outcome(folder, output, flags):
    """Each scan's image, or why it has none."""
    result = run("reconstruct", folder, "-o", folder.with_name(output), *FLAGS, *flags, "--json", status=None)
    files = json.loads(result.stdout)["files"]
    return {Path(item["path"]).name: item["error"] or chebmpi.open_image(item["output"]) for item in files}


def first_row(study, name):
    return next(iter(study.measure().scans[name].rows()))


def moved_study(folder, letter):
    """Two scans of one mouse. The first is moved by 30 mm, into the mouse's region, and has a dose."""
    (folder / "mouse1").mkdir()
    (folder / "a.mdf").rename(folder / "mouse1" / "day1.mdf")
    chebmpi.save_scan(letter, folder / "mouse1" / "day2.mdf")
    study = chebmpi.open_study(folder, chebmpi.Settings(**QUICK | {"method": "chebfit"}))
    shift = np.eye(4)
    shift[2, 3] = 0.03
    corners = np.array([(0, -15, 15), (0, 15, 15), (0, 15, 45), (0, -15, 45)]) * 1e-3
    regions = RegionSet("organs", "mouse1", (Shape("liver", "rectangle", corners),))
    members = (replace(study.members[0], moved=shift), study.members[1])
    return replace(study, members=members, regions=(regions,)).with_animals({"mouse1/day1": {"dose_ug": 7}})


@pytest.mark.parametrize(
    ("renames", "name"),
    [
        ([("mouse1/day1.mdf", "mouse1/day01.h5")], "mouse1/day01"),
        ([("mouse1", "rat4")], "rat4/day1"),
        ([("mouse1/day1.mdf", "x"), ("mouse1/day2.mdf", "mouse1/day1.mdf"), ("x", "mouse1/day2.mdf")], "mouse1/day2"),
    ],
)
def test_a_renamed_scan_keeps_its_move_its_regions_and_its_entries(folder, letter, renames, name):
    study = moved_study(folder, letter)
    before = first_row(study, "mouse1/day1")["iron_ug"]
    study.save(folder / "study.toml")
    for old, new in renames:
        (folder / old).rename(folder / new)
    again = chebmpi.open_study(folder)
    assert [(note.code, note.severity) for note in again.warnings] == [("scans-renamed", "note")]
    assert (len(again.names), again.animals[name]["dose_ug"]) == (2, 7)
    assert first_row(again, name)["iron_ug"] == before > 10


def test_a_scan_that_leaves_the_folder_of_its_regions_is_warned_of(folder, letter):
    moved_study(folder, letter).save(folder / "study.toml")
    (folder / "mouse1" / "day1.mdf").rename(folder / "day1.mdf")
    assert any("other regions" in note and note.severity == "warning" for note in chebmpi.open_study(folder).warnings)


@pytest.mark.parametrize("suffix", [".mdf", ".nii.gz", ".ome.tif"])
def test_an_export_lies_where_its_image_was_moved(folder, letter, tmp_path, suffix):
    study = moved_study(folder, letter)
    study.export(tmp_path / "out", suffix)
    exported = replace(chebmpi.open_study(tmp_path / "out"), regions=study.regions)
    before, after = (first_row(item, "mouse1/day1")["sum"] for item in (study, exported))
    assert after == pytest.approx(before, rel=1e-5)
    assert before > 0


def test_a_turned_image_is_not_exported_upright(folder, letter, tmp_path):
    study = moved_study(folder, letter)
    turned = replace(study.members[0], moved=np.eye(4)[[0, 2, 1, 3]])
    with pytest.raises(chebmpi.ChebMPIError, match="mouse1/day1: Its image is rotated"):
        replace(study, members=(turned,)).export(tmp_path / "out")


def test_a_study_of_version_3_keeps_the_content_of_its_scans():
    (member,) = load_study(STORED / "study-3.toml").members
    assert (member.name, member.digest) == ("dot", chebmpi.open_image(STORED / "image-5.mdf").provenance.scan.digest)
