"""What a file states about its unit, its induction factor and its age."""

import h5py
import numpy as np
import pytest
from support.files import DATA, RECEIVER, edit, read, write_bruker

import chebmpi

UNIT, FACTOR, INDUCTION = (RECEIVER + name for name in ("unit", "dataConversionFactor", "inductionFactor"))
INTEGERS = {DATA: lambda d: np.rint(d * 1e6).astype("i4")}


def opened_and_saved(path):
    scan, copy = chebmpi.open_scan(path), path.with_name("again.mdf")
    chebmpi.save_scan(scan, copy)
    return scan, chebmpi.open_scan(copy)


@pytest.mark.parametrize(
    ("changes", "in_volts", "gain"),
    [
        ({}, True, 1),
        ({UNIT: "Volt"}, True, 1),
        ({UNIT: "mV"}, True, 1e-3),
        ({UNIT: "a.u."}, False, 1),
        ({UNIT: "n.a."}, False, 1),
        ({UNIT: None}, False, 1),
        (INTEGERS, False, 1),
        (INTEGERS | {UNIT: "mV", FACTOR: [[1.0, 0]] * 3}, False, 1),
        (INTEGERS | {UNIT: "µV", FACTOR: [[2.0, 0]] * 3}, True, 2e-6),
        (INTEGERS | {UNIT: "counts", FACTOR: [[0.5, 0]] * 3}, False, 0.5),
        (INTEGERS | {UNIT: None, FACTOR: [[1e-6, 0]] * 3}, True, 1e-6),
    ],
)
def test_volts_or_counts(scan_file, changes, in_volts, gain):
    for scan in opened_and_saved(edit(scan_file, changes)):
        assert scan.in_volts is in_volts
        np.testing.assert_allclose(scan.gain, gain)
    assert (read(scan.path, UNIT) == b"V") is in_volts


@pytest.mark.parametrize(
    ("stored", "stated", "used"),
    [([2.0, 3, 4], True, [2, 3, 4]), (None, False, 1), ([0.0] * 3, False, 1), ([2.0, 3, 0], False, [2, 3, 1])],
)
def test_the_induction_factor(scan_file, stored, stated, used):
    for scan in opened_and_saved(edit(scan_file, {INDUCTION: stored})):
        assert scan.states_induction is stated
        np.testing.assert_array_equal(scan.induction, used)
    with h5py.File(scan.path) as file:
        assert (INDUCTION in file) is stated


@pytest.mark.parametrize("changes", [{"time": "2019-05-06T07:08:09.1"}, {"time": None, "date": "2019-05-06"}])
def test_the_day_of_writing_outlives_saving(scan_file, changes):
    assert [scan.written for scan in opened_and_saved(edit(scan_file, changes))] == ["2019-05-06"] * 2


@pytest.mark.parametrize("time", ["n.a.", "2019-13-01", 0, None])
def test_a_time_that_is_none(scan_file, time):
    assert chebmpi.open_scan(edit(scan_file, {"time": time})).written == ""


def test_a_bruker_folder_holds_counts(tmp_path):
    for scan in opened_and_saved(write_bruker(tmp_path / "1", np.ones((2, 1, 3, 1632), "<i4"), NA=4)):
        assert (scan.in_volts, scan.states_induction, scan.gain[0]) == (False, False, 0.25)


def test_an_exported_calibration_is_already_converted(letter, tmp_path):
    matrix = chebmpi.Pipeline(letter).system_matrix(grid="3x3", margin=0)
    chebmpi.save_scan(matrix, tmp_path / "matrix.mdf")
    for unit, volts in (("V", 1), ("mV", 1e-3)):
        (tmp_path / "again.mdf").unlink(missing_ok=True)
        for scan in opened_and_saved(edit(tmp_path / "matrix.mdf", {FACTOR: [[0.01, 0]] * 3, UNIT: unit})):
            values = scan.source.read(slice(0, 9), slice(0, 1), None) * scan.gain[:, None]
            np.testing.assert_allclose(values, matrix.source.data * volts, rtol=1e-6, atol=1e-20)
            assert (scan.in_volts, scan.notes) == (True, ())
