"""Files that change on disk while their study is open."""

import shutil
from dataclasses import replace

import pytest
from support.cohort import TRACER, read_rows
from support.window import PLUGIN, choose_file, click, drop, measured, open_dock, press, visible_names, wait_until

import chebmpi
from chebmpi.data.scan import MemorySource


def write_scaled(scan, factor, path):
    chebmpi.save_scan(replace(scan, source=MemorySource(scan.source.data * factor)), path.with_name("new.mdf"))
    shutil.move(path.with_name("new.mdf"), path)


def test_a_changed_file_makes_its_image_stale_and_no_old_amount_is_saved(viewer, letter, tmp_path, monkeypatch):
    scan, empty, table = tmp_path / "day1.mdf", tmp_path / "empty.mdf", tmp_path / "table.csv"
    write_scaled(letter, 1, scan)
    write_scaled(letter, 0, empty)
    dock = open_dock(viewer)
    settings = {"method": "chebfit", "grid": 9, "self_calibrate": False, "check_scan": False, "background": empty}
    dock.workbench.settings = chebmpi.Settings(**settings, **TRACER)
    drop(viewer, scan)
    first, measure = dock.stages["Reconstruct"], dock.open_stage("Measure")
    before = measured(measure).iron_ug[0, 0]

    write_scaled(letter, 2, scan)  # Saving does not wait for the window to notice.
    choose_file(monkeypatch, table)
    click(measure.save_button)
    assert float(read_rows(table)[0]["iron_ug"]) == pytest.approx(2 * before, rel=0.02)

    write_scaled(letter, 1, empty)
    wait_until(lambda: visible_names(viewer) == ["STALE · chebfit · day1"], 20)
    wait_until(lambda: first.verdict.headline.value.startswith("Stale: empty.mdf has changed."), 20)
    viewer.layers[0].save(str(tmp_path / "old.mdf"), plugin=PLUGIN)
    assert "stale: empty.mdf has changed" in " ".join(chebmpi.open_image(tmp_path / "old.mdf").warnings)
    press(dock.open_stage("Reconstruct"))
    assert measured(dock.open_stage("Measure")).iron_ug[0, 0] == pytest.approx(before, rel=0.02)
    assert visible_names(viewer) == ["chebfit · day1"]

    scan.write_bytes(scan.read_bytes()[:5000])
    press(dock.open_stage("Reconstruct"))
    opened = dock.workbench.current
    wait_until(lambda: opened.refusal, 20)
    write_scaled(letter, 3, scan)
    wait_until(lambda: not opened.refusal, 20)
    assert not opened.is_done


def test_no_comparison_or_perfusion_of_a_changed_scan_is_saved(viewer, letter, tmp_path, monkeypatch, messages):
    write_scaled(letter, 1, scan := tmp_path / "day1.mdf")
    dock = open_dock(viewer)
    dock.workbench.settings = chebmpi.Settings(method="chebfit", grid=9, self_calibrate=False, **TRACER)
    drop(viewer, scan)
    perfusion = dock.open_stage("Measure").perfusion
    press(compare := dock.open_stage("Compare"))
    write_scaled(letter, 2, scan)
    choose_file(monkeypatch, tmp_path / "table.csv")
    click(compare.export_button)
    assert "Nothing was saved, since this comparison is stale: day1.mdf has changed" in messages()[-1]
    with pytest.raises(chebmpi.ChebMPIError, match=r"Nothing was saved\. Stale: day1\.mdf has changed"):
        perfusion._save()
    assert not (tmp_path / "table.csv").exists()
