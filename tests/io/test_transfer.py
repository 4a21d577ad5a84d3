from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.files import TRANSFER, assert_same_signal, distance, edit, moments, read
from support.realistic import resonant_chain
from support.reference import SHARED, needs_shared, reference_path

import chebmpi
from chebmpi.io.transfer import read_touchstone, read_transfer_function

FREQUENCIES = np.linspace(2e4, 1e6, 800)
VALUES = resonant_chain(FREQUENCIES)


@pytest.fixture
def bare(scan_file):
    return edit(scan_file, {TRANSFER: None})


def touchstone(folder, form, unit="Hz", radians=False, ports=1, encode=str.encode):
    paths = []
    for axis, values in zip("xy", VALUES, strict=False):
        angle = np.angle(values, deg=not radians)
        columns = {
            "RI": (values.real, values.imag),
            "MA": (abs(values), angle),
            "DB": (20 * np.log10(abs(values)), angle),
        }[form]
        if ports == 2:
            columns = (0 * angle, 0 * angle, *columns, *[0 * angle] * 4)
        rows = np.stack([FREQUENCIES / {"Hz": 1, "kHz": 1e3, "MHz": 1e6}[unit], *columns], axis=1)
        text = f"! Spule {axis}, 25 °C\n# {unit} S {form} R 50\n" + "".join(
            "\t".join(map(str, row)) + " ! row\n" for row in rows
        )
        paths.append(folder / f"{axis}.S{ports}P")
        paths[-1].write_bytes(encode(text))
    return paths


@pytest.mark.parametrize(
    "options",
    [
        {"form": "RI"},
        {"form": "MA", "unit": "MHz", "encode": lambda text: text.encode("utf-8-sig")},
        {"form": "DB", "unit": "kHz", "encode": lambda text: text.replace("\n", "\r\n").encode("latin-1")},
        {"form": "DB", "ports": 2, "encode": lambda text: text.lower().encode("utf-16")},
        {"form": "MA", "encode": lambda text: text.upper().encode()},
    ],
)
def test_touchstone(bare, clean_moments, tmp_path, options):
    assert_same_signal(moments(bare, transfer_function=touchstone(tmp_path, **options)), clean_moments)


def test_radians_are_no_remedy_for_a_flat_amplifier(tmp_path):
    (tmp_path / "flat.s1p").write_text("# kHz S MA R 50\n20 10 -0.2\n500 9.9 -3\n1000 9.8 -6\n")
    assert [note.remedy for note in read_touchstone([tmp_path / "flat.s1p"]).notes] == [{}]
    assert read_touchstone(touchstone(tmp_path, "MA", radians=True)).notes[0].remedy == {"touchstone_angles": "radians"}


def test_angles_in_radians_are_suspected_and_can_be_stated(bare, clean_moments, tmp_path):
    paths = touchstone(tmp_path, "MA", radians=True)
    assert "radians" in read_touchstone(paths).notes[0]
    assert_same_signal(moments(bare, transfer_function=paths, touchstone_angles="radians"), clean_moments)


@pytest.mark.parametrize("encode", [lambda v: v, lambda v: np.stack([v.real, v.imag], axis=-1)])
@pytest.mark.parametrize("convention", ["voltage", "moment"])
def test_hdf5(bare, clean_moments, tmp_path, encode, convention):
    values = VALUES * (2j * np.pi * FREQUENCIES * 652.8e-6 if convention == "moment" else 1)
    with h5py.File(tmp_path / "chain.h5", "w") as file:
        file["frequencies"], file["transferFunction"], file["inductionFactor"] = (
            FREQUENCIES,
            encode(values / 6),
            [2.0] * 3,
        )
    found = moments(bare, transfer_function=tmp_path / "chain.h5", transfer_convention=convention, transfer_scale=3)
    assert_same_signal(found, clean_moments)


def test_the_function_of_another_scan(bare, clean_file, clean_moments):
    assert_same_signal(moments(bare, transfer_function=clean_file), clean_moments)


@needs_shared
def test_the_public_bruker_chain_is_the_one_in_the_reference_scans():
    function = read_transfer_function(SHARED / "public" / "bruker-receive-chain.h5")
    bins = np.arange(53, 294)
    sampled = np.interp(bins / 652.8e-6, function.frequencies, function.values[1])
    assert distance(sampled, read(reference_path("scanner-snake"), TRANSFER)[1, bins]) < 1e-3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3\n4 5 6\n", "option line"),
        ("# Hz S RI R 50\n1e5 1 0\n2e5 1\n", "line 3"),
        ("# Hz S RI R 50\n1e5 1,5 0\n2e5 1 0\n", "not a valid Touchstone"),
        ("# GHz S RI R 50\n1e5 1 0\n2e5 1 0\n", "not the band"),
        ("[Version] 2.0\n# Hz S RI R 50\n[Reference]", "not a valid Touchstone"),
    ],
)
def test_bad_touchstone_files_are_refused(bare, tmp_path, text, message):
    (tmp_path / "x.s1p").write_text(text)
    with pytest.raises(chebmpi.ChebMPIError, match=message):
        moments(bare, transfer_function=[tmp_path / "x.s1p"] * 2)


def test_too_few_channels(bare, tmp_path):
    with pytest.raises(chebmpi.ChebMPIError, match="one Touchstone file per channel"):
        moments(bare, transfer_function=touchstone(tmp_path, "RI")[0])


@given(
    st.lists(
        st.sampled_from(
            [
                "# ",
                "Hz ",
                "S ",
                "MA ",
                "R ",
                "50 ",
                "\n",
                "1 2 3\n",
                "5 nan 1e999\n",
                "!",
                "[Version] 2.0\n",
                "[Reference] ",
                "é",
            ]
        )
    )
)
def test_fuzzed_touchstone_is_read_or_refused(tmp_path, words):
    (tmp_path / "x.s1p").write_text("".join(words), "utf-8")
    with suppress(chebmpi.ChebMPIError):
        assert np.isfinite(read_touchstone([tmp_path / "x.s1p"]).values).all()
