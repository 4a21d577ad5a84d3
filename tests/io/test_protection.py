"""No result replaces measured data, even with overwrite."""

import ast
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from support.command import run
from support.files import DATA, edit, write_bruker

import chebmpi

KEPT = "scans are never overwritten"


def measured(path):
    """The simulated scan at ``path``, marked as a scanner would mark its own."""
    return edit(path, {"experiment/isSimulation": np.int8(0)})


def with_bytes(path, change):
    path.write_bytes(change(path.read_bytes()))
    return path


def linked(path, link):
    link(path, path.with_name("link.mdf"))
    return path.with_name("link.mdf")


def unknown_layout(path):
    with h5py.File(path, "w") as file:
        file["frequencies"], file["transferFunction"] = np.arange(5.0), np.ones((3, 5), complex)
    return path


#: How to make each kind of file from a measured scan.
KINDS = {
    "a scan": lambda path: path,
    "a scan with its image": lambda path: edit(path, {"reconstruction/data": np.ones((1, 4, 1))}),
    "a calibration of MDF 1": lambda path: edit(
        path, {"measurement": None, "calibration/dataFD": np.ones((3, 5, 4, 2))}
    ),
    "a scan with no frames yet": lambda path: edit(path, {"measurement": None}),
    "a scan with no version": lambda path: edit(path, {"version": None}),
    "a scan cut short": lambda path: with_bytes(path, lambda raw: raw[:50_000]),
    "a scan with no header": lambda path: with_bytes(path, lambda raw: bytes(512) + raw[512:]),
    "a scan with no suffix": lambda path: path.rename(path.with_suffix("")),
    "a symbolic link": lambda path: linked(path, os.symlink),
    "a hard link": lambda path: linked(path, os.link),
    "another program's data": unknown_layout,
}


@pytest.fixture(scope="module")
def chain(clean_file):
    return chebmpi.Pipeline(clean_file).receive_chain(estimate_tracer=False)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("overwrite", [False, True])
def test_no_writer_replaces_measured_data(kind, overwrite, scan_file, clean_image, letter, chain):
    path = KINDS[kind](measured(scan_file))
    before = {item: item.read_bytes() for item in path.parent.iterdir()}
    for save, result in ((chebmpi.save_image, clean_image), (chebmpi.save_scan, letter), (chebmpi.save_chain, chain)):
        with pytest.raises(chebmpi.ChebMPIError, match=KEPT):
            save(result, path, overwrite=overwrite)
    assert {item: item.read_bytes() for item in path.parent.iterdir()} == before


@pytest.mark.parametrize("name", ["b.png", "b.nii.gz", "b.ome.tif", "b.csv", "b.toml"])
def test_a_scan_is_told_by_its_content_whatever_its_name(name, scan_file, clean_file, clean_image):
    path = scan_file.rename(scan_file.with_name(name))
    saves = {
        ".csv": lambda: chebmpi.measure(clean_image).save(path, overwrite=True),
        ".toml": lambda: chebmpi.save_settings(chebmpi.Settings(), path, overwrite=True),
    }
    with pytest.raises(chebmpi.ChebMPIError, match=KEPT):
        saves.get(path.suffix, lambda: chebmpi.save_image(clean_image, path, overwrite=True))()
    assert path.read_bytes() == clean_file.read_bytes()


@pytest.mark.parametrize("name", ["rawdata.job0", "acqp", "method", "pdata/1/systemMatrix"])
def test_the_files_of_a_bruker_scan_stay_and_results_beside_them_do_not(name, tmp_path, clean_image):
    folder = write_bruker(tmp_path / "7", np.ones((2, 1, 3, 1632), np.int16))
    (folder / "pdata" / "1").mkdir(parents=True, exist_ok=True)
    (folder / "pdata" / "1" / "systemMatrix").write_bytes(bytes(64))
    (tmp_path / "link.mdf").symlink_to(folder / name)
    for path in (folder / name, tmp_path / "link.mdf"):
        with pytest.raises(chebmpi.ChebMPIError, match=f"Bruker scan, and {KEPT}"):
            chebmpi.save_image(clean_image, path, overwrite=True)
    for path in [folder / "image.mdf", folder / "image.nii"] * 2:
        chebmpi.save_image(clean_image, path, overwrite=True)
        np.testing.assert_allclose(chebmpi.open_image(path).data, clean_image.data, rtol=1e-6)


def test_the_command_line_keeps_scans_and_renews_its_own_results(scan_file, clean_file, tmp_path):
    for folder in ("scans", "other"):
        (tmp_path / folder).mkdir()
        shutil.copy(clean_file, tmp_path / folder / "a.mdf")
    simulated = tmp_path / "other" / "a.mdf"
    for command in (
        ("reconstruct", clean_file, "-o", simulated),
        ("reconstruct", clean_file, "--follow", "-o", simulated),
        ("reconstruct", tmp_path / "scans", "-o", tmp_path / "other"),
        ("calibrate", clean_file, "-o", simulated),
        ("simulate", "dot", "-o", measured(scan_file)),
        ("system-matrix", clean_file, "-o", scan_file),
    ):
        assert KEPT in run(*command, "--overwrite", status=1).stderr
    assert simulated.read_bytes() == clean_file.read_bytes()
    assert not chebmpi.open_scan(scan_file).is_simulated

    run("simulate", "dot", "-o", simulated, "--overwrite")
    assert chebmpi.open_scan(simulated).metadata["experiment/subject"] == "dot"
    run("system-matrix", clean_file, "--grid", "3", "-o", simulated, "--overwrite")
    assert chebmpi.open_scan(simulated).calibration


def test_a_measured_scan_replaces_a_saved_one_but_a_scanner_s_file_only_with_its_own_frames(scan_file, tmp_path):
    scan, other = chebmpi.open_scan(measured(scan_file)), tmp_path / "other.mdf"
    one_frame_changed = {DATA: lambda frames: np.concatenate([frames[:7], -frames[7:8], frames[8:]])}
    by_a_scanner = {"_writer": None}
    chebmpi.save_scan(scan, other)
    for name, changes in (("first", one_frame_changed), ("second", by_a_scanner)):
        chebmpi.save_scan(replace(scan, metadata={"study/name": name}), edit(other, changes), overwrite=True)
        assert chebmpi.open_scan(other).metadata["study/name"] == name
    with pytest.raises(chebmpi.ChebMPIError, match=KEPT):
        chebmpi.save_scan(scan, edit(other, one_frame_changed | by_a_scanner), overwrite=True)


def test_results_of_every_release_can_be_replaced(tmp_path, clean_image, request):
    stored = request.path.parent / "stored"
    for name in ("image-1.mdf", "image-3.mdf", "chain-1.h5", "chain-2.h5"):
        chebmpi.save_image(clean_image, path := shutil.copy(stored / name, tmp_path), overwrite=True)
        np.testing.assert_array_equal(chebmpi.open_image(path).data, clean_image.data)


def test_an_mri_stays_while_labels_and_exports_are_renewed(tmp_path, clean_image, random):
    for name, highest in (("mri.nii.gz", 30_000), ("labels.nii.gz", 3)):
        values = random.integers(highest, size=(8, 8, 8), dtype=np.int16)
        nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), tmp_path / name)
    with pytest.raises(chebmpi.ChebMPIError, match=f"MRI or CT scan, and {KEPT}"):
        chebmpi.save_image(clean_image, tmp_path / "mri.nii.gz", overwrite=True)
    for _ in range(2):
        chebmpi.save_image(clean_image, tmp_path / "labels.nii.gz", overwrite=True)
    assert chebmpi.open_image(tmp_path / "labels.nii.gz").grid.shape == clean_image.grid.shape


def test_every_writer_in_the_package_writes_under_the_guard():
    writes = re.compile(
        r"\.(write_text|write_bytes|savefig|imwrite|imsave|to_filename|tofile|to_csv|savez\w*|savetxt|rename)\("
        r"|(np|nibabel)\.save\(|shutil\.(copy2?|copyfile|move)\(|os\.replace\(|write_(image|frames)\(|TiffWriter\("
        r"|(open|File)\((.*, )?(mode=)?.([wax]|r\+)[b+]*.[,)]"
    )
    unguarded = set()
    for path in Path(chebmpi.__file__).parent.rglob("*.py"):
        if not writes.search(source := path.read_text(encoding="utf-8")):
            continue
        blocks = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.With)]
        guards = [node for node in blocks if "atomic_output(" in ast.unparse(node.items[0])]
        guarded = {number for node in guards for number in range(node.lineno, node.end_lineno + 1)}
        lines = enumerate(source.splitlines(), start=1)
        unguarded |= {path.name for n, line in lines if writes.search(line) and n not in guarded and ">>>" not in line}
    # The guard itself, the cache in its own folder, and two that are handed the guard's file or a buffer.
    assert unguarded == {"files.py", "disk_cache.py", "movies.py", "markup.py"}
