import codecs
import shutil
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.command import run
from support.files import assert_same_signal, moments, write_bruker

import chebmpi
from chebmpi.io.bruker import jcampdx
from chebmpi.io.opening import find_scans
from chebmpi.io.summary import describe_scan

GAIN = 5e-7
#: These folders hold samples of the simulator, whose drive is a positive cosine.
AS_STATED = (1, 1, 1)


@pytest.fixture
def raw(letter):
    data = np.rint(letter.source.data / GAIN)
    assert 1e4 < np.abs(data).max() < 2**15
    return np.repeat(data, 2, axis=0).astype("<i2")


def assert_is_the_letter(folder, letter):
    assert_same_signal(moments(folder, drive_sign=AS_STATED), (*moments(letter)[:2], moments(letter)[2] / GAIN), 2e-3)


def test_int16(tmp_path, raw, letter):
    folder = write_bruker(tmp_path / "my study" / "12", raw)
    assert_is_the_letter(folder, letter)
    scan = chebmpi.open_scan(folder)
    assert scan.metadata["experiment/name"] == "Größe (test)"
    assert scan.metadata["acquisition/startTime"] == "2021-03-04T05:06:07.089"
    assert describe_scan(scan)["Frames"] == "2 with tracer, 0 background"


def test_int32_holds_the_sum_of_the_averages(tmp_path, raw, letter):
    assert_is_the_letter(write_bruker(tmp_path / "1", raw.astype("<i4") * 50, NA=50), letter)


def test_sub_periods_are_averaged(tmp_path, raw, letter):
    assert_is_the_letter(write_bruker(tmp_path / "1", np.tile(raw, 33), repeats=33), letter)


def test_only_selected_channels_are_stored(tmp_path, raw, letter):
    folder = write_bruker(tmp_path / "1", raw[:, :, 1:], ACQ_ReceiverSelect=["No", "Yes", "Yes"])
    assert list(chebmpi.Pipeline(folder).blurred()) == ["y"]


@pytest.mark.parametrize(
    "fields",
    [
        {"MPI_FocusFieldX": [1, 1], "MPI_FocusFieldY": "( 2 )\n@2*(2)", "MPI_FocusFieldZ": [4, -4]},
        {"ACQ_MPI_frame_list": [0, 1, 2, 4, 0, 1, 2, -4], "CONFIG_MPI_FF_calibration": [0.01] * 3},
    ],
)
def test_patches(tmp_path, raw, fields):
    folder = write_bruker(tmp_path / "1", np.repeat(raw, 6, axis=1), MPI_NSteps=2, MPI_RepetitionsPerStep=3, **fields)
    np.testing.assert_allclose(moments(folder)[1], [[-1e-3, -2e-3, 2e-3], [-1e-3, -2e-3, -2e-3]])


def test_the_comment_names_the_transfer_function(tmp_path, raw, letter):
    folder = write_bruker(tmp_path / "1", raw, ACQ_comment="( 2048 )\n<../chain.h5>")
    assert "not used" in chebmpi.open_scan(folder).notes[0]
    with h5py.File(tmp_path / "chain.h5", "w") as file:
        file["frequencies"], file["transferFunction"] = [0, 2e6], np.full((3, 2), 1 / GAIN + 0j)
    assert_same_signal(moments(folder, drive_sign=AS_STATED), moments(letter), 2e-3)


@pytest.mark.parametrize(
    "convert",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode("latin-1"),
        lambda text: text.lower().encode(),
        lambda text: text.upper().encode(),
    ],
)
def test_other_encodings_line_ends_and_letter_case(tmp_path, raw, letter, convert):
    folder = write_bruker(tmp_path / "1", raw)
    for name in ("acqp", "method"):
        (folder / name).write_bytes(convert((folder / name).read_text("latin-1")))
        (folder / name).rename(folder / name.upper())
    assert_is_the_letter(folder, letter)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"NA": 4}, r"rawdata\.job0: the file is cut short"),
        ({"ACQ_ReceiverSelect": ["Yes", "Ja", "Yes"]}, "should hold Yes and No"),
        ({"ACQ_size": None}, "ACQ_size is missing"),
        ({"ACQ_MPI_drive_field_strength": [12, "x", 0]}, "should hold 3 or more finite numbers"),
        ({"ACQ_MPI_selection_field_gradient": None}, "no gradient"),
        ({"ACQ_size": "@999999999999*(1)"}, "memory limit"),
        ({"PVM_MPI_DriveFieldCycle": 1}, "does not fit the dividers"),
    ],
)
def test_refusals(tmp_path, raw, changes, message):
    with pytest.raises(chebmpi.ChebMPIError, match=message):
        moments(write_bruker(tmp_path / "1", raw, **changes))


@pytest.mark.parametrize(("averages", "dtype"), [(1, "<i2"), (5, "<i4")])
def test_a_scan_that_was_stopped_keeps_its_whole_frames(tmp_path, raw, letter, averages, dtype):
    folder = write_bruker(
        tmp_path / "1", np.tile(raw.astype(dtype) * averages, (2, 2, 1, 1)), NA=averages, MPI_NSteps=2
    )
    data = (folder / "rawdata.job0").read_bytes()
    (folder / "rawdata.job0").write_bytes(data[: len(data) * 9 // 10])
    scan = chebmpi.open_scan(folder)
    assert len(scan.frames()) == 3
    assert "holds 3 of 4 frames" in scan.notes[0]
    assert_is_the_letter(folder, letter)
    (folder / "rawdata.job0").write_bytes(data[: len(data) // 5])
    with pytest.raises(chebmpi.ChebMPIError, match="cut short"):
        chebmpi.open_scan(folder)


def test_frames_of_a_scan_that_ran_as_3d_are_a_record_apart(tmp_path, raw):
    folder = write_bruker(tmp_path / "1", np.tile(raw, 33), repeats=33)
    chebmpi.save_scan(chebmpi.open_scan(folder), tmp_path / "saved.mdf")
    for path in (folder, tmp_path / "saved.mdf"):
        assert chebmpi.open_scan(path).acquisition.frame_duration == pytest.approx(21.5424e-3)


@pytest.mark.parametrize(("stated", "base"), [(None, 2.5e6), (2.5, 2.5e6), (2, 2e6), (2e6, 2e6)])
def test_stated_dividers_and_base_frequency(tmp_path, stated, base):
    fields = {"ACQ_MPI_div": [100, 95, 99], "ACQ_MPI_base_frequency": stated, "PVM_MPI_DriveFieldCycle": 1.9e6 / base}
    sequence = moments(write_bruker(tmp_path / "1", np.arange(5700, dtype="<i2").reshape(1, 1, 3, -1), **fields))[0]
    assert np.divide(sequence.harmonics, sequence.cycle) == pytest.approx([base / 100, base / 95, 0])


@pytest.mark.parametrize(("stated", "corrected"), [(None, False), ("No", False), ("Yes", True)])
def test_leakage_that_the_scanner_has_corrected(tmp_path, raw, stated, corrected):
    folder = write_bruker(tmp_path / "1", raw, ACQ_MPI_spectral_cleaningl=stated)
    assert chebmpi.open_scan(folder).leakage_corrected is corrected


def test_an_mri_folder_is_no_scan(tmp_path, raw):
    with pytest.raises(chebmpi.ChebMPIError, match="but an MRI one"):
        chebmpi.open_scan(write_bruker(tmp_path / "1", raw, ACQ_MPI_drive_field_cycle=0))
    write_bruker(tmp_path / "2", raw, ACQ_MPI_drive_field_cycle=0.6528)
    assert find_scans(tmp_path) == [tmp_path / "2"]


def test_a_converted_copy_is_named_but_not_opened(tmp_path, raw, clean_file):
    folder = write_bruker(tmp_path / "1", raw)
    (folder / "mdf").write_text(f"{clean_file}\n")
    assert len(chebmpi.open_scan(folder).is_background) == 2
    (folder / "rawdata.job0").unlink()
    with pytest.raises(chebmpi.ChebMPIError, match=r"open that instead: .*clean\.mdf$"):
        chebmpi.open_scan(folder)


def test_jcamp_forms():
    parsed = jcampdx.parse(
        "##$A=( 2, 2 )\n1 2\n$$ note\n@2*(0.5)\n##OWNER=x\ny\n##$b=(3, <a, (b)>, Yes)\n##$C=( 9 )\n<lo\nng>\n##$D=<>"
    )
    assert {key: jcampdx.tokens(value) for key, value in parsed.items()} == {
        "a": ["1", "2", "0.5", "0.5"],
        "b": ["3", "a, (b)", "Yes"],
        "c": ["long"],
        "d": [""],
    }


@given(st.lists(st.floats(allow_nan=False), max_size=30), st.sampled_from([" ", "\n", "  \n "]))
def test_any_array_of_numbers_is_read_back(values, gap):
    text = f"##$Key=( {len(values)} )\n{gap.join(map(repr, values))}\n##END="
    assert list(map(float, jcampdx.tokens(jcampdx.parse(text)["key"]))) == values


FRAGMENTS = [
    "##$",
    "$$",
    "=",
    "(",
    ")",
    "( 3 )",
    "<",
    ">",
    "@",
    "*",
    "@9*(",
    "\n",
    " ",
    ",",
    "0",
    "-1",
    "1e99",
    "nan",
    "²",
    "Yes",
    "\0",
]


@given(
    st.sampled_from(["acqp", "method"]),
    st.floats(0, 1),
    st.integers(0, 12),
    st.lists(st.sampled_from(FRAGMENTS), max_size=5),
)
def test_fuzzed_parameter_files_are_read_or_refused(tmp_path, raw, name, place, cut, junk):
    shutil.rmtree(tmp_path / "1", ignore_errors=True)
    path = write_bruker(tmp_path / "1", raw) / name
    text = path.read_text("latin-1")
    start = int(place * len(text))
    path.write_text(text[:start] + "".join(junk) + text[start + cut :], "latin-1")
    with suppress(chebmpi.ChebMPIError):
        describe_scan(chebmpi.open_scan(path.parent))
        assert np.isfinite(moments(path.parent)[2]).all()


def test_every_scan_in_nested_studies_is_reconstructed_or_named(tmp_path, letter, clean_file):
    counts, folder = np.rint(letter.source.data * 1e6).astype("<i2"), tmp_path / "all"
    for name in ("mouse/3", "mouse/4", "mouse/5", "2024/rat/3"):
        write_bruker(folder / name, counts)
    write_bruker(folder / "mouse/1", counts, ACQ_MPI_drive_field_cycle=0)
    (folder / "mouse/4/acqp").unlink()
    (folder / "mouse/5/acqp").write_text("")
    (folder / "mouse/up").symlink_to(folder)
    shutil.copy(clean_file, folder)
    assert "2024/rat/3" in run("info", folder).stdout
    result = run("reconstruct", folder, "-o", tmp_path / "out", "--method", "dcr-eq", "--anisotropy", 0, status=1)
    written = {path.relative_to(tmp_path / "out").as_posix() for path in tmp_path.glob("out/**/*.mdf")}
    assert written == {"clean.mdf", "mouse/3.mdf", "2024/rat/3.mdf"}
    assert all(text in result.stderr for text in ("mouse/4: ", "lacks acqp", "mouse/5: ", "2 of 5"))


def test_no_two_scans_of_a_folder_share_an_image_file(tmp_path, clean_file):
    for name in ("a.h5", "a.mdf", "a.h5.mdf"):
        shutil.copy(clean_file, tmp_path / name)
    run("reconstruct", tmp_path, "-o", tmp_path / "out", "--method", "dcr-eq", "--anisotropy", 0)
    assert len(list((tmp_path / "out").iterdir())) == 3
