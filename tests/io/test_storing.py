import uuid
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.files import edit, read

import chebmpi
from chebmpi.io.opening import contents
from chebmpi.io.toml.scanner import load_scanner
from chebmpi.io.transfer import read_transfer_function
from chebmpi.workflows.alignment import load_alignment, shift_and_angles

STORED = Path(__file__).parent / "stored"
MANDATORY = {
    "": "version uuid time",
    "study/": "name description uuid number",
    "experiment/": "name description subject uuid number isSimulation",
    "scanner/": "facility manufacturer name operator topology",
    "acquisition/": "numFrames numPeriodsPerFrame numAverages startTime",
    "acquisition/drivefield/": "numChannels divider baseFrequency cycle strength phase waveform",
    "acquisition/receiver/": "numChannels numSamplingPoints bandwidth unit",
}


@pytest.mark.parametrize("kind", ["scan", "image", "from NIfTI"])
def test_files_are_valid_mdf(clean_file, clean_image, tmp_path, kind):
    if kind == "from NIfTI":
        chebmpi.save_image(clean_image, tmp_path / "image.nii")
        clean_image = chebmpi.open_image(tmp_path / "image.nii")
    chebmpi.save_image(clean_image, tmp_path / "image.mdf")
    with h5py.File(clean_file if kind == "scan" else tmp_path / "image.mdf") as file:
        assert not [
            group + name for group, names in MANDATORY.items() for name in names.split() if group + name not in file
        ]
        assert uuid.UUID(file["uuid"][()].decode()).version == 4
        assert (file["experiment/isSimulation"].dtype, file["experiment/isSimulation"].shape) == (np.int8, ())
        drive = file["acquisition/drivefield"]
        assert drive["waveform"].shape == drive["divider"].shape == (1 if kind == "from NIfTI" else 3, 1)
        assert file["experiment/isSimulation"][()] == 1
        assert kind == "from NIfTI" or file["acquisition/gradient"].shape == (1, 1, 3, 3)
        assert file["measurement/data" if kind == "scan" else "reconstruction/data"].chunks is None


def test_an_image_is_stored_with_x_fastest_and_comes_back_whole(clean_file, tmp_path):
    image = chebmpi.Pipeline(clean_file).image(method="chebfit", grid="9x7", lambda_=1e-3)
    image = replace(image, notes=("größer",))
    chebmpi.save_image(image, tmp_path / "image.mdf")
    assert read(tmp_path / "image.mdf", "reconstruction/size").tolist() == [9, 7, 1]
    np.testing.assert_array_equal(read(tmp_path / "image.mdf", "reconstruction/data")[0, :9, 0], image.data[0, 0, 0])
    again = chebmpi.open_image(tmp_path / "image.mdf")
    for name in ("data", "unit", "residual", "lambda_", "rank", "times", "changes", "findings", "notes"):
        np.testing.assert_array_equal(getattr(again, name), getattr(image, name))
    assert again.settings == image.settings
    assert again.grid.extent == pytest.approx(image.grid.extent)
    assert again.metadata["experiment/subject"] == "letter"


def test_a_foreign_reconstruction_with_channels(scan_file):
    values = np.arange(24.0).reshape(2, 6, 2)
    edit(
        scan_file,
        {
            "reconstruction/data": values,
            "reconstruction/size": [3, 2, 1],
            "reconstruction/fieldOfView": [0.03, 0.01, 0],
        },
    )
    assert contents(scan_file) == {"scan", "image"}
    image = chebmpi.open_image(scan_file, channel=1)
    np.testing.assert_array_equal(image.data, values[..., 1].reshape(2, 1, 2, 3))
    assert (image.grid.spacing[1:], image.unit, image.settings) == ((0.005, 0.01), "arbitrary", None)


def test_files_of_format_version_1_open_whole():
    image = chebmpi.open_image(STORED / "image-1.mdf")
    np.testing.assert_array_equal(image.data.ravel(), read(STORED / "image-1.mdf", "reconstruction/data").ravel())
    assert (image.data.shape, image.unit, image.lambda_, image.rank) == ((1, 1, 5, 7), "A m²", 0.002, 12)
    assert image.findings == ("x: correct as it is", "y: correct as it is")
    expected = {
        "method": "chebfit",
        "grid": (7, 5),
        "rank": 12,
        "lambda_": 0.002,
        "flip": "x",
        "max_frequency_khz": 200,
        "patches": "separate",
    }
    for settings in (image.settings, chebmpi.load_settings(STORED / "settings-1.toml")):
        assert {name: getattr(settings, name) for name in expected} == expected
    chain = read_transfer_function(STORED / "chain-1.h5")
    assert (chain.absolute, chain.convention, chain.values.shape) == (True, "voltage", (2, 78))
    assert (chain.values == 1).all()


def test_a_later_format_is_refused(tmp_path):
    for name, key, reader in (
        ("image-1.mdf", "reconstruction/_chebmpi/_formatVersion", chebmpi.open_image),
        ("chain-1.h5", "_chebmpi/_formatVersion", read_transfer_function),
    ):
        (tmp_path / name).write_bytes((STORED / name).read_bytes())
        with pytest.raises(chebmpi.ChebMPIError, match="format version 99"):
            reader(edit(tmp_path / name, {key: 99}))


def test_only_overwrite_replaces_a_file_and_nothing_replaces_an_input(clean_image, clean_file, tmp_path):
    path = tmp_path / "image.mdf"
    path.write_text("precious")
    with pytest.raises(chebmpi.ChebMPIError, match="--overwrite"):
        chebmpi.save_image(clean_image, path)
    assert path.read_text() == "precious"
    chebmpi.save_image(clean_image, path, overwrite=True)
    assert chebmpi.open_image(path).unit == "A m²"
    (tmp_path / "soft.mdf").symlink_to(clean_file)
    (tmp_path / "hard.mdf").hardlink_to(clean_file)
    for alias in (clean_file, tmp_path / "soft.mdf", tmp_path / "hard.mdf"):
        with pytest.raises(chebmpi.ChebMPIError, match="is an input"):
            chebmpi.save_image(clean_image, alias, overwrite=True)


def test_a_failure_part_way_leaves_the_old_file_and_no_other(scan_file, tmp_path):
    series = chebmpi.reconstruct(scan_file, method="dcr-eq", frames="all")
    scan_file.unlink()
    (tmp_path / "image.mdf").write_text("precious")
    with pytest.raises(chebmpi.ChebMPIError, match="no such file"):
        chebmpi.save_image(series, tmp_path / "image.mdf", overwrite=True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"image.mdf": "precious"}


def test_files_with_tracers_and_alignments_open_whole():
    image, exported = (chebmpi.open_image(STORED / name) for name in ("image-2.mdf", "image-1.nii.gz"))
    np.testing.assert_allclose(exported.data, image.data, rtol=1e-6)
    for item in (image, exported):
        assert (item.tracer.is_estimated, item.amount_range.basis, item.scan_name) == (
            True,
            "estimated",
            "simulated dot",
        )
        assert (item.settings.wants_estimate, item.settings.grid) == (True, (5, 4))
    settings = chebmpi.load_settings(STORED / "settings-2.toml")
    assert (settings.patches, settings.sample_is_known, len(settings.sample_response)) == ("together", True, 16)
    assert read_transfer_function(STORED / "chain-2.h5").absolute
    shift, angles = shift_and_angles(load_alignment(STORED / "alignment-1.toml"))
    assert [*shift, *angles] == pytest.approx([1e-3, 2e-3, 3e-3, 0, 0, 30], abs=1e-6)


def test_a_scanner_profile_of_format_1_keeps_its_meaning():
    path, truth = STORED / "scanner-1.toml", {"ffp_offset_mm": (0.6, -0.4, 0), "drive_coupling": (0.03, 0)}
    truth |= {"amplitude_scale": (0.92, 1.04, 1), "phase_shift_deg": (-4, -176, 0), "gradient_scale": (1.02, 0.98, 1)}
    scan = chebmpi.simulate("dot", drive_coupling_quadrature=(0, -0.02), **truth)
    image = chebmpi.reconstruct(scan, method="chebfit", estimate_tracer=False, scanner=path)
    centre = np.average(image.grid.positions(), axis=0, weights=image.data.ravel())
    assert centre == pytest.approx([6e-3, 6e-3, 0], abs=1e-4)
    assert image.residual[0] < 0.05
    profile = image.settings.scanner
    assert (profile.name, profile.calibration_name) == ("napari-chebmpi simulator", "simulated calibration")
    assert (profile.places_mm[5], profile.uncertainty.ffp_offset_mm) == ((4.841, -0.035, 0), (0.014, 0.014, 0))


def test_files_with_coded_warnings_and_a_scanner_profile_open_whole():
    image, exported = (chebmpi.open_image(STORED / name) for name in ("image-3.mdf", "image-2.nii.gz"))
    np.testing.assert_allclose(exported.data, image.data, rtol=1e-6)
    for item in (image, exported):
        assert [(note.code, note.severity, note.remedy) for note in item.warnings] == [
            ("average-unused", "note", {"frames": "all"}),
            ("high-residual", "do not trust", {}),
        ]
        assert (item.unit, item.settings.background_drift, item.data.shape) == ("A m²", 0.1, (1, 1, 4, 5))
    settings = chebmpi.load_settings(STORED / "settings-3.toml")
    assert (settings.gate, settings.gate_rate_hz) == (8, 7.5)
    assert settings.scanner == load_scanner(STORED / "scanner-1.toml")
    assert settings.band_from_scan


def test_an_image_of_format_4_keeps_its_evidence_and_an_older_one_has_none():
    (new,), (old,) = (chebmpi.measure(STORED / f"image-{version}.mdf").rows() for version in (4, 3))
    assert (new["error_rests_on"], old["error_rests_on"]) == ("the data", "the image alone")
    assert (new["iron_ug"], new["detected"]) == (pytest.approx(59.26, rel=1e-3), "yes")
    assert old["iron_low_ug"] < old["iron_ug"] < old["iron_high_ug"]


def test_settings_of_format_4_keep_a_band_that_was_named():
    settings = chebmpi.load_settings(STORED / "settings-4.toml")
    assert settings == chebmpi.Settings(min_frequency_khz=80, method="chebfit")
    assert not settings.band_from_scan


def test_settings_of_format_5_keep_the_size_of_a_sample():
    assert chebmpi.load_settings(STORED / "settings-5.toml") == chebmpi.Settings(method="learned", sample_size_mm=1.5)


@pytest.mark.parametrize(
    ("version", "refusal"), [('"1"', ""), ("1.0", ""), ('"2"', "Upgrade"), ('"a"', "whole number")]
)
def test_a_format_version_may_stand_in_quotes(tmp_path, version, refusal):
    text = (STORED / "alignment-1.toml").read_text().replace("format_version = 1", f"format_version = {version}")
    (path := tmp_path / "alignment.toml").write_text(text)
    if refusal:
        with pytest.raises(chebmpi.ChebMPIError, match=refusal):
            load_alignment(path)
    else:
        np.testing.assert_array_equal(load_alignment(path), load_alignment(STORED / "alignment-1.toml"))


@pytest.mark.parametrize("name", ["a.mdf", "a.nii", "a.nii.gz", "a.ome.tif"])
@pytest.mark.parametrize("renamed", ["b", "b.mdf", "b.nii", "b.tif"])
def test_a_file_is_known_by_its_content(tmp_path, name, renamed):
    image = chebmpi.open_image(STORED / "image-2.mdf")
    chebmpi.save_image(image, tmp_path / name)
    path = (tmp_path / name).rename(tmp_path / renamed)
    assert contents(path) == {"image"}
    np.testing.assert_array_equal(chebmpi.open_image(path).data, image.data)
