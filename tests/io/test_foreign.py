"""Files that other programs wrote, or made from ours."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from nibabel.processing import resample_to_output
from support.anatomy import centred_affine, write_nifti
from support.command import run
from support.files import edit, read

import chebmpi
from chebmpi.io.exchange.nifti import read_nifti
from chebmpi.io.opening import open_images

STORED = Path(__file__).parent / "stored"
GRID = chebmpi.Grid((3, 6, 8), (1e-3, 2e-3, 1.5e-3))
AFFINE = centred_affine((8, 6, 3), (1.5, 2, 1))
NOISY = chebmpi.Notice("noisy", "warning", "Noise dominates.")
#: Each column along x holds 18 voxels of 1.5 to 8.5 µg.
RAMP = chebmpi.Image(np.broadcast_to(np.arange(1.5, 9, dtype="f4") * 127e-9, (1, *GRID.shape)), GRID, "A m²")


def codes(result):
    return [notice.code for notice in result.warnings]


def columns(*values):
    """Labels (x, y, z) with one value for each x."""
    return np.broadcast_to(np.reshape(values, (8, 1, 1)), (8, 6, 3)).astype("f4")


def as_version_1(path):
    file = nibabel.load(path)
    record = json.loads(file.header.extensions.pop().content.rstrip(b"\0"))["chebmpi"]
    kept = {key: record[key] for key in record.keys() - {"grid", "checksum", "warnings", "contrast", "simulated"}}
    text = json.dumps({"chebmpi": kept | {"format_version": 1, "notes": [NOISY]}})
    file.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", text.encode()))
    nibabel.save(nibabel.Nifti1Image(file.get_fdata(dtype="f4"), file.affine, file.header), path)


def with_values(file, values):
    return nibabel.Nifti1Image(values, file.affine, file.header)


EDITS = {
    "resampled": lambda file: resample_to_output(file.slicer[..., 0], (0.75, 1, 1), order=0),
    "mask": lambda file: with_values(file, (file.get_fdata() > 2) * 1.0),
    "repeated": lambda file: with_values(file, file.get_fdata().repeat(2, axis=3)),
    "moved": lambda file: nibabel.Nifti1Image(file.get_fdata(), file.affine + np.eye(4, k=3), file.header),
    "doubled": lambda file: with_values(file, 2 * file.get_fdata()),
}


@pytest.mark.parametrize("unit", ["mg/ml", "ug"])
@pytest.mark.parametrize(("version", "change"), [(2, name) for name in EDITS] + [(1, name) for name in list(EDITS)[:4]])
def test_a_record_in_a_changed_nifti_file_is_stale(tmp_path, unit, version, change):
    chebmpi.save_image(replace(RAMP, notes=(NOISY,), times=np.zeros(1)), path := tmp_path / "a.nii.gz", unit=unit)
    if version == 1:
        as_version_1(path)
    assert chebmpi.measure(path).iron_ug[0, 0] == pytest.approx(720)
    nibabel.save(changed := EDITS[change](nibabel.load(path)), path)
    image = chebmpi.open_image(path)
    assert (image.unit, codes(image)[0], image.notes[1:]) == ("arbitrary", "stale-record", (NOISY,))
    assert image.data.sum() == pytest.approx(changed.get_fdata().sum())
    assert read_nifti(path).holds_labels == (change == "mask" or (change, unit) == ("doubled", "ug"))
    assert "Another program" in next(chebmpi.measure(path).rows())["note"]


def test_a_record_outlives_a_copy_that_changes_no_voxel(tmp_path):
    chebmpi.save_image(RAMP, tmp_path / "a.nii", unit="mg/ml")
    turned = nibabel.load(tmp_path / "a.nii").as_reoriented([[1, -1], [0, 1], [2, -1]])
    turned.set_data_dtype("f8")
    nibabel.save(turned, tmp_path / "b.nii.gz")
    result = chebmpi.measure(tmp_path / "b.nii.gz")
    assert (result.iron_ug[0, 0], result.warnings) == (pytest.approx(720), ())


def test_a_record_in_a_changed_tiff_file_is_stale(tmp_path):
    chebmpi.save_image(replace(RAMP, scan_name='<"ä" & b>'), path := tmp_path / "a.ome.tif")
    assert chebmpi.open_image(path).unit == "A m²"
    values, text = tifffile.imread(path), tifffile.tiffcomment(path).encode()
    tifffile.imwrite(path, 3 * values, description=text, metadata=None, photometric="minisblack")
    assert (chebmpi.open_image(path).unit, codes(chebmpi.open_image(path))) == ("arbitrary", ["stale-record"])
    tifffile.imwrite(path, values.repeat(2, axis=-1), description=text, metadata=None, photometric="minisblack")
    with pytest.raises(chebmpi.ChebMPIError, match="another program has changed"):
        chebmpi.open_image(path)


@pytest.mark.parametrize("name", ["data", "fieldOfView"])
def test_a_record_in_a_changed_mdf_file_is_stale(tmp_path, name):
    chebmpi.save_image(RAMP, path := tmp_path / "a.mdf")
    image = chebmpi.open_image(edit(path, {f"reconstruction/{name}": 1.1 * read(path, f"reconstruction/{name}")}))
    assert (image.unit, codes(image)) == ("arbitrary", ["stale-record"])


def test_a_mask_made_from_an_old_mdf_image_is_no_amount(tmp_path):
    path = shutil.copy(STORED / "image-2.mdf", tmp_path / "a.mdf")
    values = read(path, "reconstruction/data")
    assert chebmpi.open_image(edit(path, {"reconstruction/data": (values > values.mean()) * 1.0})).unit == "arbitrary"


MIRRORED = AFFINE * [[-1], [1], [1], [1]]


@pytest.mark.parametrize(
    ("qform", "sform", "expected", "words"),
    [
        ((MIRRORED, 0), (MIRRORED, 0), ["position-assumed"], "centred"),
        ((MIRRORED, 1), (AFFINE, 1), ["position-ambiguous"], "Its sform"),
        ((AFFINE, 1), (MIRRORED, 2), ["position-ambiguous"], "Its qform"),
        ((AFFINE, 1), (MIRRORED, 4), ["position-ambiguous"], "Its qform"),
        ((MIRRORED, 0), (AFFINE, 3), ["position-in-atlas"], "Talairach"),
        ((AFFINE, 1), (AFFINE, 4), [], ""),
        ((AFFINE, 1), (np.zeros((4, 4)), 1), [], ""),
    ],
)
def test_the_position_of_labels_is_the_scanners_or_is_doubted(tmp_path, qform, sform, expected, words):
    file = nibabel.Nifti1Image(columns(1, 0, 0, 0, 0, 0, 0, 0), None)
    file.header.set_qform(*qform)
    file.header.set_sform(*sform)
    nibabel.save(file, tmp_path / "labels.nii")
    result = chebmpi.measure(RAMP, tmp_path / "labels.nii")
    assert (result.iron_ug[0, 0], codes(result)) == (pytest.approx(27), expected)
    assert words in " ".join(result.notes)
    assert next(result.rows())["warnings"] == "".join(f"{code} (warning)" for code in expected)


@pytest.mark.parametrize("kind", ["scaled", "nan", "intent"])
def test_labels_as_other_programs_store_them(tmp_path, kind):
    top = 700 if kind == "intent" else 7
    values = columns(1, 2, 0, 0, 0, 0, 0, top)
    file = nibabel.Nifti1Image(np.where(values == 0, np.nan, values) if kind == "nan" else values, AFFINE)
    file.set_data_dtype("u1" if kind == "scaled" else "f4")
    file.header.set_intent("label" if kind == "intent" else "none")
    nibabel.save(file, path := tmp_path / "labels.nii")
    result = chebmpi.measure(RAMP, path)
    assert (result.names, read_nifti(path).holds_labels) == (("label 1", "label 2", f"label {top}"), True)
    assert result.iron_ug[0] == pytest.approx([27, 45, 153])


def test_a_scaled_image_is_no_labels(tmp_path):
    file = nibabel.Nifti1Image(columns(0, 0.3, 1, 1.5, 2, 2, 2, 3), AFFINE, dtype="u1")
    nibabel.save(file, tmp_path / "a.nii")
    with pytest.raises(chebmpi.ChebMPIError, match=r"a\.nii: Labels must be whole"):
        chebmpi.measure(RAMP, tmp_path / "a.nii")


@pytest.mark.parametrize(
    ("volumes", "expected"),
    [
        ([(1, 1), (0, 0), (0, 1)], {1: 72, 3: 45}),
        ([(4, 4), (0, 9)], {4: 72, 9: 45}),
        ([(1, 2), (1, 2)], {1: 27, 2: 45}),
        ([(1, 2), (0, 1)], {11: 27, 12: 45, 21: 45}),
    ],
)
def test_each_mask_of_a_4d_file_is_a_region(tmp_path, volumes, expected):
    masks = np.stack([columns(*start, *[0] * 6) for start in volumes], axis=-1).astype("u1")
    result = chebmpi.measure(RAMP, write_nifti(tmp_path / "masks.nii", masks, AFFINE))
    assert result.names == tuple(f"label {number}" for number in expected)
    assert result.iron_ug[0] == pytest.approx(list(expected.values()))


@pytest.fixture
def two_contrasts(scan_file):
    """Three frames, each of 5 frames of the scan with 4 averages; a voxel holds 1, 2, 3 and 30, 20, 10."""
    values = np.broadcast_to(np.array([[1, 30], [2, 20], [3, 10.0]])[:, None], (3, 6, 2))
    image = {"data": values, "size": [3, 2, 1], "fieldOfView": [0.03, 0.01, 0], "_parameters/nAverages": 5}
    changes = {f"reconstruction/{name}": value for name, value in image.items()}
    return edit(scan_file, changes | {"acquisition/numAverages": 4, "measurement": None})


def test_another_programs_series_has_its_times_and_both_contrasts(two_contrasts, tmp_path):
    outputs = ["-o", tmp_path / "t.csv", "--curves", tmp_path / "c.svg", "--time-to-peak", tmp_path / "peak.nii"]
    assert [line[0] for line in run("measure", two_contrasts, *outputs).stdout.splitlines()[1:3]] == ["1", "2"]
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["contrast"], float(row["sum"])) for row in rows[:4]] == [("1", 6), ("2", 180), ("1", 12), ("2", 120)]
    assert float(rows[2]["time_s"]) == pytest.approx(step := 652.8e-6 * 20)
    assert "contrast 2" in (tmp_path / "c.svg").read_text()
    assert [chebmpi.open_image(tmp_path / f"peak-{n}.nii").data.max() for n in "12"] == pytest.approx([2 * step, 0])
    for name in ("a.mdf", "a.nii.gz"):
        run("export", two_contrasts, "-o", tmp_path / name)
    for second in (chebmpi.open_image(tmp_path / "a.mdf", channel=1), chebmpi.open_image(tmp_path / "a-2.nii.gz")):
        assert (second.contrast, second.data[:, 0, 0, 0].tolist()) == ("2", [30, 20, 10])
        assert second.times[1] == pytest.approx(step)
    assert read(tmp_path / "a.mdf", "reconstruction/_parameters/nAverages") == 5
    first = chebmpi.open_image(two_contrasts)
    assert (first.data.shape, codes(first)) == ((3, 1, 2, 3), ["more-contrasts"])


def test_a_series_without_a_cycle_says_that_its_times_are_unknown(two_contrasts):
    assert "times-unknown" in codes(chebmpi.measure(edit(two_contrasts, {"acquisition/drivefield/cycle": None})))


def test_each_contrast_keeps_its_own_name_unit_and_warnings(tmp_path):
    images = [replace(RAMP, contrast="bound"), replace(RAMP, contrast="free", unit="arbitrary", notes=(NOISY,))]
    chebmpi.save_image(replace(images[0], others=(images[1],)), tmp_path / "a.mdf")
    assert [(image.contrast, image.unit, image.notes) for image in open_images(tmp_path / "a.mdf")] == [
        ("bound", "A m²", ()),
        ("free", "arbitrary", (NOISY,)),
    ]
    assert [(row["iron_ug"], row["warnings"]) for row in chebmpi.measure(tmp_path / "a.mdf").rows()] == [
        (pytest.approx(720), ""),
        (None, "noisy (warning)"),
    ]


def test_other_programs_get_the_times_of_an_averaged_series(clean_file, tmp_path):
    image = chebmpi.reconstruct(clean_file, method="dcr-eq", frames="all", average=2, estimate_tracer=False)
    chebmpi.save_image(image, path := tmp_path / "a.mdf")
    with h5py.File(path, "r+") as file:
        del file["reconstruction/_chebmpi"]
    np.testing.assert_allclose(chebmpi.open_image(path).times, image.times - image.times[0])


def test_a_series_too_long_for_nifti_1_says_who_cannot_open_it(tmp_path):
    image = chebmpi.Image(np.full((32768, 1, 1, 2), 0.5, "f4"), chebmpi.Grid((1, 1, 2), (1e-3,) * 3), "A m²")
    with pytest.warns(chebmpi.ChebMPIWarning, match="ITK"):
        chebmpi.save_image(image, tmp_path / "a.nii.gz")
    assert nibabel.load(tmp_path / "a.nii.gz").shape == (2, 1, 1, 32768)
    assert chebmpi.open_image(tmp_path / "a.nii.gz").unit == "A m²"
