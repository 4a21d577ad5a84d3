"""A calibration in the window: its validation, and the scanner profile that comes from it."""

import numpy as np
import pytest
from support.window import choose_file, click, drop, open_dock, press, settle, type_text, visible_names

import chebmpi
from chebmpi.plugin.state.layers import tag_of
from chebmpi.settings import ScannerProfile
from chebmpi.validation.spots import spot_centre

LINE = {"amplitudes_mt": (12, 0, 0), "ffp_offset_mm": (1, 0, 0), "core_diameter_nm": 23}


def test_from_a_dropped_calibration_to_an_image_under_both_profiles(viewer, messages, monkeypatch, tmp_path):
    calibration, scan, profile = (tmp_path / name for name in ("calibration.mdf", "dot.mdf", "scanner.toml"))
    chebmpi.save_scan(chebmpi.simulate("calibration", noise=0.002, background_count=4, **LINE), calibration)
    widget = press(open_dock(viewer, "Validate"))
    assert "Choose a system matrix" in messages()[-1]
    drop(viewer, calibration)
    press(widget)
    assert visible_names(viewer) == ["Position error (mm)", "Amount ratio", "Resolution (mm)"]
    assert np.nanmedian(viewer.layers["Position error (mm)"].data) == pytest.approx(1, abs=0.15)
    assert "field-free point along x +1.00" in widget.status.value
    assert "for every scan: use “Save profile…” under More > Validate." in widget.status.value
    assert "chebmpi " not in widget.status.value
    for control, path in ((widget.report_button, tmp_path / "report.html"), (widget.profile_button, profile)):
        choose_file(monkeypatch, path)
        click(control)
        assert path.stat().st_size > 100
    press(widget)
    assert np.nanmedian(viewer.layers["Position error (mm)"].data) < 0.3

    dot = chebmpi.Image(np.full((1, 1, 1, 1), 1e-6), chebmpi.Grid((1, 1, 1), (1e-3,) * 3, (0, 0, 5e-3)))
    chebmpi.save_scan(chebmpi.simulate(dot, **LINE), scan)
    chebmpi.save_settings(chebmpi.Settings(core_diameter_nm=23), tmp_path / "tracer.toml")
    dock = open_dock(viewer)
    widget.workbench.settings = chebmpi.Settings(method="chebfit")
    drop(viewer, scan)
    type_text(dock.open_stage("Scan").controls["scanner"], str(profile))
    choose_file(monkeypatch, tmp_path / "tracer.toml")
    profiles = dock.open_stage("Tracer").profiles
    profiles.activated.emit(profiles.count() - 1)
    stage = press(dock.open_stage("Reconstruct"))
    image = tag_of(viewer.layers.selection.active).image
    assert spot_centre(image.data[0], image.grid)[0] == pytest.approx(5e-3, abs=2e-4)
    viewer.layers.selection.active.save(str(tmp_path / "image.mdf"))
    stored = chebmpi.open_image(tmp_path / "image.mdf").settings
    assert (stored.core_diameter_nm, stored.scanner) == (23, widget.result.scanner_fit.profile)

    widget.workbench.settings = stored.replace(scanner=ScannerProfile(name="Other"))
    settle(stage)
    press(stage)
    assert "its scanner's name is 'Other', and the scan's is 'napari-chebmpi simulator'" in messages()[-1]
