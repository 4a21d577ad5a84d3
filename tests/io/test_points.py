"""A calibration from one scan for each place, and the places that are proposed for it."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from support.command import run
from support.family import moved
from support.files import distance
from support.realistic import through_scanner

import chebmpi
from chebmpi.calibration.reading import Calibration
from chebmpi.data.scan import MemorySource

PLACES = np.array([[6.5, -3, 0], [-9, 4.25, 0], [1.5, 10, 0], [-4, -8.5, 0]])
POINT = chebmpi.Image(np.full((1, 1, 1, 1), 4e-7), chebmpi.Grid((1, 1, 1), (1e-3,) * 3), "A m²")
TABLES = {
    "plain": "file,x_mm,y_mm,z_mm\n1.mdf,6.5,-3,0\n2.mdf,-9,4.25,0\n3.mdf,1.5,10,0\nRück 4.mdf,-4,-8.5,0\n",
    "german": "sep=;\r\nMessung;;\r\n\r\nScan;X (mm);Y [mm];\r\n"
    "1;6,5;−3\r\n2,0;-9;4,25\r\n03;1,5;10\r\nrück 4;-4;-8,5\r\n;;",
    "tabs": "y / cm\tx / cm\tFile name\n-.3\t.65\t1.MDF\n.425\t-.9\t2\n# done\n1 cm\t.15\t.\\3.mdf\n-.85\t-.4\tRück 4",
    "units": "file,x,y\n,(cm),[m]\n1,.65,-.003\n2,-.9,.00425\n3,.15,.01\nRück 4,-.4,-.0085",
}


@pytest.fixture(scope="module")
def scans():
    return [
        through_scanner(chebmpi.simulate(moved(POINT, place * 1e-3)), seed=seed) for seed, place in enumerate(PLACES)
    ]


@pytest.fixture
def folder(scans, tmp_path):
    for name, scan in zip(("1", "2", "3", "Rück 4"), scans, strict=True):
        chebmpi.save_scan(scan, tmp_path / f"{name}.mdf")
    return tmp_path


@pytest.mark.parametrize(
    ("table", "encoding"), [("plain", "cp1252"), ("german", "utf-8-sig"), ("tabs", "utf-16"), ("units", "utf-8")]
)
def test_tables_as_spreadsheets_save_them(folder, scans, table, encoding):
    (folder / "places.csv").write_bytes(TABLES[table].encode(encoding))
    (folder / "results.csv").write_text("region,iron_ug\nliver,3\n")
    points = chebmpi.open_scan(folder)
    matched, bins = Calibration.matching(points, scans[0], chebmpi.Settings()), np.arange(60, 290)
    np.testing.assert_allclose(matched.positions * 1e3, PLACES, atol=1e-9)
    spectrum = chebmpi.Pipeline(scans[1]).spectrum(check_scan=False)
    assert distance(matched.voxel_spectra(np.array([1]), bins), spectrum.values[..., bins]) < 1e-3
    assert not points.notes


@pytest.mark.parametrize(("name", "encoding"), [("точка", "cp1251"), ("位置", "gbk"), ("œuf", "cp1252")])
def test_the_folder_settles_the_code_page_of_a_name(scans, tmp_path, name, encoding):
    chebmpi.save_scan(scans[0], tmp_path / f"{name}.mdf")
    (tmp_path / "places.csv").write_bytes(f"file,x,y\n{name}.mdf,2,3".encode(encoding))
    assert chebmpi.open_scan(tmp_path).calibration.scattered.tolist() == [[2e-3, 3e-3, 0]]


def test_the_noise_is_that_of_the_means(folder, scans):
    (folder / "places.csv").write_text(TABLES["plain"])
    noise = Calibration.matching(chebmpi.open_scan(folder), scans[0], chebmpi.Settings()).noise(np.arange(400, 700))
    expected = [chebmpi.Pipeline(scan).spectrum(check_scan=False).noise[:, 400:700].mean() for scan in scans]
    assert noise.mean() == pytest.approx(np.mean(expected), rel=0.25)


def test_an_empty_scan_serves_scans_without_empty_frames_and_the_fit_finds_the_tracer(scans, tmp_path):
    feed_through = scans[0].source.data[:4].mean(axis=0) * 3
    rows = ["file,x,y,iron (µg)"]
    for number, place in enumerate([*PLACES, None]):
        scan = chebmpi.simulate(moved(POINT, (PLACES[0] if place is None else place) * 1e-3), core_diameter_nm=23)
        data = scan.source.data * (place is not None) + feed_through
        chebmpi.save_scan(replace(scan, source=MemorySource(data)), tmp_path / f"{number}.mdf")
        rows.append(f"{number},empty,," if place is None else f"{number},{place[0]},{place[1]},3.15")
    (tmp_path / "bare.csv").write_text("\n".join(rows[:-1]), encoding="utf-8")
    assert [note.code for note in chebmpi.open_scan(tmp_path / "bare.csv").notes] == ["places-without-background"]
    (tmp_path / "all.csv").write_text("\n".join(rows), encoding="utf-8")
    with pytest.warns(chebmpi.ChebMPIWarning, match="taken for the background measurement"):
        settings = chebmpi.fit_particles(tmp_path / "all.csv").settings
    assert settings.core_diameter_nm == pytest.approx(23, abs=0.2)
    assert np.array(settings.sample_response)[:, 1] == pytest.approx(1, rel=0.05)
    with pytest.raises(chebmpi.ChebMPIError, match=r"both all\.csv and bare\.csv"):
        chebmpi.open_scan(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.mdf,6,3\n", "row of titles"),
        ("file,x,y\n1.mdf,6,5,3\n", "line 2 has more values"),
        ("file,x,y\n1.mdf,6,\n", "line 2 has '' where a number of mm"),
        ("file,x,y\n1.mdf,6,3\n9.mdf,1,1", "line 3 names the scan '9.mdf'"),
        ("file,x,y\n1.mdf,6,3\n1,1,1", "second time"),
        ("file,x\n1.mdf,6\n", "needs a column y_mm"),
        ("file,x_m,y_m\n1.mdf,6,3\n", "over 0.5 m away"),
        ("file,x,y\n1,6,3\n2,,\n3,,", "both lack a position"),
        ("file,x,y,size\n1,6,3,2\n2,1,1,3", "the same sample"),
        ("file;x;y;size_um\n1;6;3;1.500", "thousands or decimals"),
        ("file,x,y,size\n1,6,3,2000", "a sample of over 20 mm"),
        ("file,x,y\n1,6,3\nother,1,1", r"does not match 1\.mdf: drive strength"),
    ],
)
def test_mistakes_are_named(folder, text, message):
    chebmpi.save_scan(chebmpi.simulate(POINT, amplitudes_mt=(14, 14, 0)), folder / "other.mdf")
    (folder / "places.csv").write_text(text)
    with pytest.raises(chebmpi.ChebMPIError, match=message):
        chebmpi.open_scan(folder / "places.csv")


@pytest.mark.parametrize(
    ("titles", "cells", "codes"),
    [
        ("iron_mg,size_um", "0.012,1500", []),
        ("Iron (µg Fe),Sample size in cm", "12,.15", []),
        ("Fe mass [ng],size", "12000,1500 µm", []),
        ("iron,size", "0.012 mg,1.5", []),
        ("iron,size", "12,1.5", ["table-unit-assumed"]),
    ],
)
def test_the_sample_is_read_in_any_unit(folder, titles, cells, codes):
    (folder / "places.csv").write_text(f"file,x,y,{titles}\n1,6,3,{cells}\n2,1,1,{cells}", encoding="utf-8")
    points = chebmpi.open_scan(folder)
    assert (points.calibration.sample_iron * 1e9, *points.calibration.sample_size) == pytest.approx([12, *[1.5e-3] * 3])
    assert [note.code for note in points.notes] == codes


def test_what_is_not_read_from_a_table_is_named(folder):
    (folder / "3.mdf").rename(folder / "#3.mdf")
    (folder / "places.csv").write_text("no,file,x,y,iron_mmol\n1,1,6,3,2\n#2,2,1,1,2\n# the end")
    assert "the column 'iron_mmol', line 3. It" in chebmpi.open_scan(folder).notes[0]
    (folder / "places.csv").write_text("file,x,y\n1,6,3\n#2,1,1\n#3,2,2")
    points = chebmpi.open_scan(folder)
    assert points.calibration.labels == ("1", "#3")
    assert "table: line 3. It" in points.notes[0]


def test_proposed_places_fill_the_view_and_their_table_opens(tmp_path):
    scan = chebmpi.simulate(POINT, amplitudes_mt=(12, 0, 12), offset_mt=(5, 0, 0), background_count=1)
    chebmpi.save_scan(scan, tmp_path / "scan.mdf")
    run("propose-places", tmp_path / "scan.mdf", "-o", tmp_path / "places.csv", "--count", 12)
    with (tmp_path / "places.csv").open(encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            (tmp_path / row["file"]).hardlink_to(tmp_path / "scan.mdf")
    units = (chebmpi.open_scan(tmp_path).calibration.scattered * 1e3 - [5, 0, 0]) / [12, 1, 6]
    assert (units.shape, np.abs(units).max() < 1, units[:, 1].any()) == ((12, 3), True, False)
    assert not chebmpi.open_scan(tmp_path).notes
    assert len(np.unique(np.sign(units), axis=0)) == 4
    anywhere = np.random.default_rng(0).random((500, 1, 3)) * [1, 0, 1]
    assert np.linalg.norm(anywhere - np.abs(units), axis=2).min(axis=1).max() < 0.4
    assert (tmp_path / "places.png").stat().st_size > 5000
