from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import chebmpi
from chebmpi.io.toml.settings import IMPLIED_VALUES, settings_from_text, settings_to_text
from chebmpi.settings import Settings

TEXT = '# Größe\nmethod = "chebfit"\nlambda = 1e-4\ngrid = "31x21"\nself_calibrate = false\ncore_diameter_nm = 19.5\n'
EXPECTED = Settings(method="chebfit", lambda_=1e-4, grid=(31, 21), self_calibrate=False, core_diameter_nm=19.5)


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("latin-1"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.upper().encode(),
        TEXT.replace(" = ", "\xa0=\xa0").encode(),
        ('format_version = "2"\n' + TEXT).encode(),
        TEXT.replace("_", "-").replace("false", "False").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, raw):
    (tmp_path / "s.toml").write_bytes(raw)
    assert chebmpi.load_settings(tmp_path / "s.toml") == EXPECTED


def test_round_trip_and_paths_relative_to_the_file(tmp_path):
    settings = EXPECTED.replace(
        background=tmp_path / "Leer Ä.mdf", gradient=(-1, -1, 2), transfer_function=tmp_path / "a.h5"
    )
    chebmpi.save_settings(settings, tmp_path / "s.toml")
    assert chebmpi.load_settings(tmp_path / "s.toml") == settings
    (tmp_path / "s.toml").write_text('background = "Empty.mdf"')
    assert chebmpi.load_settings(tmp_path / "s.toml").background == tmp_path / "Empty.mdf"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lamda = 1", "Unknown setting 'lamda'. The nearest valid one is 'lambda'"),
        ("core_diameter_nm = 21e-9", "'core_diameter_nm' cannot be 2.1e-08.*greater than or equal to 5"),
        ("lambda = nan", "'lambda' cannot be nan"),
        ("rank = true", "'rank' cannot be true or false"),
        ("rank = 0", "'rank' cannot be 0"),
        ("grid = []", "'grid' cannot be"),
        ('method = "magic"', "chebfit"),
        ('frames = "1-5"', "10:20"),
        ("min_frequency_khz = 500", "band is empty"),
        ("rank = 1\nRANK = 2", "twice"),
        ("[solver]\nlambda = 1", r"remove the heading \[solver\]"),
        ("rank = ", "not valid TOML"),
        ("format_version = 6", "format version 6"),
        ('flip = "w"', "by the letters x, y and z, such as x or xy.$"),
        ('receive_axes = "x,y,z,x"', "for each channel, such as xz.$"),
        ("frames = -1", "one frame such as 5"),
        (r'background = "C:\Users\lab\empty.mdf"', "single quotes"),
        (r'background = "C:\temp\new.mdf"', "'background' holds a control character.*single quotes"),
        (r'transfer_function = ["x.s1p", "chains\bruker.s1p"]', "single quotes"),
        ('rank = 2\ncalibration = "D:\\\\scans\\"', "single quotes"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(chebmpi.ChebMPIError, match=rf"s\.toml: .*{message}"):
        chebmpi.load_settings(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        ('background = ""', "background", None),
        ('calibration = " "', "calibration", None),
        ('transfer_function = ""', "transfer_function", ()),
        ('transfer_function = [""]', "transfer_function", ()),
        (r"background = 'C:\temp\new.mdf'", "background", Path(r"C:\temp\new.mdf")),
        ("frames = 5", "frames", "5:6"),
        ('frames = "0"', "frames", "0:1"),
        ('frames = "2 : 4"', "frames", "2:4"),
        ('flip = "X,Y"', "flip", "xy"),
        ('flip = ["X", "z"]', "flip", "xz"),
        ('receive_axes = "Y, X z"', "receive_axes", "yxz"),
    ],
)
def test_values_as_people_type_them(text, name, value):
    assert getattr(settings_from_text(text), name) == value


def test_an_average_without_a_series_gets_a_note():
    (note,) = Settings(average=5).notes()
    assert "--frames all" in note
    series = Settings(average=5, frames="all")
    quiet = (
        Settings(),
        series,
        series.of_mean(),
        series.of_mean().replace(frames="mean"),
        Settings(average=5).of_mean(),
    )
    assert [settings.notes() for settings in quiet] == [()] * 5


def test_an_older_text_implies_values_only_for_the_keys_that_it_lacks(monkeypatch):
    monkeypatch.setitem(IMPLIED_VALUES, 1, {"rank": 7})
    texts = ("format_version = 1", "format_version = 1\nRANK = 3", "format_version = 2", "")
    assert [settings_from_text(text).rank for text in texts] == [7, 3, "auto", "auto"]
    assert settings_to_text(Settings()).startswith("format_version = 5\n")


@given(
    st.sampled_from([*Settings.model_fields, "self"]),
    st.sampled_from(
        [
            "0",
            "1",
            "-2.5",
            "inf",
            '""',
            '"auto"',
            '"1,2,3"',
            "[1, 2, 3]",
            "[[1]]",
            "TRUE",
            "1979-05-27",
            '"\\u0000"',
            '"~nobody-here/a"',
        ]
    ),
)
def test_any_value_is_refused_or_survives_a_round_trip(key, value):
    with suppress(chebmpi.ChebMPIError):
        settings = settings_from_text(f"{key} = {value}")
        assert settings_from_text(settings_to_text(settings)) == settings


def test_one_calibration_stays_a_path_and_several_keep_their_order():
    one, two = chebmpi.Settings(calibration=["a.mdf"]), chebmpi.Settings(calibration=["b.mdf", "", "a, c.mdf"])
    assert one.calibration == chebmpi.Settings(calibration="a.mdf").calibration == Path("a.mdf")
    assert two.calibration == two.calibrations == (Path("b.mdf"), Path("a, c.mdf"))
    assert chebmpi.Settings(calibration=[]).calibration is None
    assert [settings_from_text(settings_to_text(item)) for item in (one, two)] == [one, two]
