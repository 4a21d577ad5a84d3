import codecs
import shutil
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.files import assert_same_signal, moments, write_bruker

import chebmpi
from chebmpi.io import jcampdx
from chebmpi.io.summary import describe_scan

GAIN = 5e-7


@pytest.fixture
def raw(letter):
    data = np.rint(letter.source.data / GAIN)
    assert 1e4 < np.abs(data).max() < 2**15
    return np.repeat(data, 2, axis=0).astype("<i2")


def assert_is_the_letter(folder, letter):
    assert_same_signal(moments(folder, transfer_scale=1), (*moments(letter)[:2], moments(letter)[2] / GAIN), 2e-3)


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
    assert_same_signal(moments(folder), moments(letter), 2e-3)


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
