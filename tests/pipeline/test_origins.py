"""What is not to be trusted is not kept, and what is kept hands its doubts and its conditions on to every image."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import sequences
from support.command import run
from support.sharing import shared_pipeline

import chebmpi
from chebmpi.common.notices import Notice, collected, warnings_among
from chebmpi.data.scan import MemorySource
from chebmpi.data.volume import transformed
from chebmpi.io.toml.profiles import save_profile, with_profile
from chebmpi.io.toml.scanner import load_scanner
from chebmpi.io.toml.settings import settings_from_text
from chebmpi.io.transfer import read_transfer_function
from chebmpi.settings import ScannerProfile
from chebmpi.signal.conditions import inherited_notes
from chebmpi.workflows.alignment import marker_notes, rigid_transform

STORED = Path(__file__).parents[1] / "io" / "stored"
QUICK = chebmpi.Settings(method="chebfit", grid=9, self_calibrate=False, check_scan=False)
MOMENT = 4e-7
NOISE = {"noise": 0.01, "background_count": 2}


def codes(image):
    return [notice.code for notice in warnings_among(image.warnings)]


@collected()
def fit(scan, size_mm=2, settings=QUICK, **changes):
    return chebmpi.fit_particles(scan, settings, sample_size_mm=size_mm, **({"sample_moment": MOMENT} | changes))


def animal(radius, moment):
    """An organ of 7 × 5 mm."""
    y, x = ((np.indices((40, 40)) + 0.5) / 20 - 1) * radius * 1e3
    return sequences.as_phantom(1.0 * (np.hypot((x - 3) / 3.5, (y - 2) / 2.5) < 1), radius, moment)


@pytest.fixture(scope="module")
def sample():
    return chebmpi.simulate(sequences.dot(0.012, 5e-3, 6e-3, 2e-3, MOMENT), **NOISE)


@pytest.fixture(scope="module")
def profile(sample):
    return fit(sample).settings


def test_an_animal_is_no_sample(tmp_path):
    """The organ passes for a sample of smaller cores, but for less than a tenth of its signal."""
    organ = chebmpi.simulate(animal(0.012, 30 * MOMENT), **NOISE)
    with pytest.raises(chebmpi.ChebMPIError, match=r"shows 3\d\S* times the stated amount.*sample-too-large"):
        fit(organ)
    assert [note.code for note in fit(organ, sample_moment=30 * MOMENT).notes] == ["sample-seems-larger"]
    chebmpi.save_scan(organ, scan := tmp_path / "mouse.mdf")
    result = run("fit-particles", scan, "--sample-size-mm", 2, "-o", output := tmp_path / "tracer.toml", status=1)
    assert ("sample-too-large" in result.stderr, output.exists()) == (True, False)


def test_a_sample_under_a_field_free_line_weighs_an_object_and_an_animal_is_refused():
    line = sequences.turning_line(angles=10, harmonics=16)
    options = {"noise": 0.02, "chain": sequences.band_pass(gain=7), "stores_chain": False}
    settings, letter = chebmpi.Settings(sample_moment=MOMENT), sequences.letter(line.radius)

    def fitted(phantom):
        return fit(sequences.record(line, phantom, **options), 1, settings)

    profile = fitted(sequences.dot(line.radius, 3e-3, 2e-3)).settings
    image = chebmpi.Pipeline(sequences.record(line, letter, **options)).image(profile)
    assert sequences.score(image, letter)[1] == pytest.approx(1, abs=0.06)
    with pytest.raises(chebmpi.ChebMPIError, match=r"unexplained"):
        fitted(animal(line.radius, MOMENT))


def test_a_clipped_sample_gives_no_profile_and_no_chain(sample, tmp_path):
    limit = 0.7 * np.abs(sample.source.data).max()
    chebmpi.save_scan(replace(sample, source=MemorySource(sample.source.data.clip(-limit, limit))), tmp_path / "a.mdf")
    assert (
        "[clipping]" in run("calibrate", tmp_path / "a.mdf", "-o", tmp_path / "c.h5", status=1).stderr.split("Error")[1]
    )
    with pytest.raises(chebmpi.ChebMPIError, match=r"\[clipping\]"):
        chebmpi.save_chain(shared_pipeline(tmp_path / "a.mdf").receive_chain(estimate_tracer=False), tmp_path / "c.h5")
    assert not (tmp_path / "c.h5").exists()
    with pytest.raises(chebmpi.ChebMPIError, match=r"\[clipping\]"):
        chebmpi.fit_particles(tmp_path / "a.mdf", sample_size_mm=2)


def test_the_doubts_of_a_tracer_profile_reach_image_and_table(sample, profile, tmp_path):
    assert codes(shared_pipeline(sample).image(profile)) == []
    save_profile(fit(sample, size_mm=0, sample_moment=MOMENT / 5).settings, tmp_path / "tracer.toml")
    settings = with_profile(QUICK, tmp_path / "tracer.toml")
    chebmpi.save_image(shared_pipeline(sample).image(settings), tmp_path / "image.mdf")
    image = chebmpi.open_image(tmp_path / "image.mdf")
    assert (codes(image), image.settings) == (["sample-amount-differs", "sample-size-unknown"], settings)
    assert image.warnings[0].startswith("Tracer profile from simulated image: The scan shows 5")
    assert "sample-size-unknown" in next(chebmpi.measure(image).rows())["warnings"]
    assert settings.estimating() == QUICK
    assert settings_from_text('tracer_origin = ""').tracer_origin is None


def test_a_tracer_profile_warns_under_other_corrections(sample, profile):
    def named(settings, scan=sample, **changes):
        notes = inherited_notes(settings.tracer_origin, "tracer profile", scan, settings.replace(**changes))
        return "".join(notes).partition("range: ")[2].partition(". Make")[0]

    scanner = ScannerProfile(amplitude_scale=(0.95, 1, 1))
    assert codes(shared_pipeline(sample).image(profile, scanner=scanner)) == ["other-conditions"]
    assert named(profile, scanner=scanner) == "amplitude_scale (1, 1, 1) against (0.95, 1, 1) now"
    assert named(profile, scanner=ScannerProfile(amplitude_scale=1.003), flip="x") == ""
    for changes in ({"gradient_scale": 1.1}, {"drive_sign": (-1, 1, 1)}, {"drive_phase": (0, 0, 0)}):
        assert named(profile, **changes).startswith(*changes)
    assert named(profile, gradient=(-2, -2, 4)) == "gradient (1, 1, 2) against (2, 2, 4) now"
    weaker = replace(sample, acquisition=replace(sample.acquisition, strength=sample.acquisition.strength * 0.75))
    assert named(profile, weaker) == "drive_amplitudes_mt (12, 12, 0) against (9, 9, 0) now"
    assert "against 'other' now" in named(profile, replace(sample, metadata={"scanner/name": "other"}))
    assert named(profile, replace(sample, metadata={})) == ""

    corrected = fit(sample, scanner=scanner).settings
    assert named(corrected) == ""
    assert named(corrected, scanner=None) == "amplitude_scale (0.95, 1, 1) against (1, 1, 1) now"


def test_a_sample_that_was_given_by_its_iron_needs_the_same_moment_per_iron(sample, profile):
    by_iron = fit(sample, sample_moment="auto", sample_iron_ug=MOMENT / 127e-9).settings
    assert [note.code for note in by_iron.replace(magnetisation_per_iron=100).notes()] == ["other-conditions"]
    assert by_iron.notes() == profile.replace(magnetisation_per_iron=100).notes() == ()


def test_a_chain_keeps_its_doubts_and_its_conditions(sample, tmp_path):
    pipeline, path, settings = shared_pipeline(sample), tmp_path / "chain.h5", QUICK.replace(estimate_tracer=False)
    chain = pipeline.receive_chain(settings)
    chebmpi.save_chain(replace(chain, notes=(Notice("noisy", "warning", "Größer."),)), path)
    assert pipeline.image(settings, transfer_function=path).warnings == ("Receive chain from simulated image: Größer.",)
    chebmpi.save_chain(chain, path, overwrite=True)
    late = ScannerProfile(phase_shift_deg=(3, 0, 0))
    assert codes(pipeline.image(settings, transfer_function=path, gradient_scale=1.1)) == []
    assert codes(pipeline.image(settings, transfer_function=path, scanner=late)) == ["other-conditions"]
    with h5py.File(path, "r+") as file:
        file["_chebmpi/_origin"][()] = "[1"
    with pytest.raises(chebmpi.ChebMPIError, match="origin is damaged"):
        read_transfer_function(path)


def test_a_scanner_profile_keeps_its_doubts_and_a_poor_one_is_refused(sample, tmp_path):
    points = chebmpi.simulate("calibration", places=5, ffp_offset_mm=(0.8, 0, 0))
    warned = replace(points, notes=(Notice("file-unclosed", "warning", "Never closed."),))
    with pytest.warns(chebmpi.ChebMPIWarning, match="Never closed"):
        chebmpi.fit_scanner(warned).save(tmp_path / "scanner.toml")
    settings = QUICK.replace(estimate_tracer=False, scanner=tmp_path / "scanner.toml")
    assert codes(shared_pipeline(sample).image(settings)) == ["file-unclosed"]
    assert codes(shared_pipeline(sample).image(settings, gradient=(-1.1, -1.1, 2.2)))[-1] == "other-conditions"
    data = points.source.data
    chebmpi.save_scan(replace(points, source=MemorySource(data + 0.3 * data[[1, 2, 3, 4, 0]])), tmp_path / "mixed.mdf")
    result = run("fit-scanner", tmp_path / "mixed.mdf", "-o", tmp_path / "poor.toml", status=1)
    assert ("[profile-unexplained]" in result.stderr, (tmp_path / "poor.toml").exists()) == (True, False)


def test_stored_origins_open_whole_and_older_files_have_none():
    origins = (
        chebmpi.load_settings(STORED / "tracer-4.toml").tracer_origin,
        load_scanner(STORED / "scanner-2.toml").origin,
        read_transfer_function(STORED / "chain-3.h5").origin,
    )
    assert [origin.doubts[0].code for origin in origins] == ["sample-size-unknown", "file-unclosed", "noisy"]
    assert [dict(origin.conditions).get("gradient") for origin in origins] == [(1, 1, 2), (1, 1, 2), None]
    assert chebmpi.load_settings(STORED / "settings-2.toml").tracer_origin is None
    assert (
        load_scanner(STORED / "scanner-1.toml").origin is read_transfer_function(STORED / "chain-2.h5").origin is None
    )


def test_a_ratio_of_voltages_needs_a_true_induction_factor(sample, tmp_path):
    with h5py.File(tmp_path / "ratio.h5", "w") as file:
        file["frequencies"], file["transferFunction"] = [1e3, 2e6], np.ones((3, 2), complex)
    tones = [chebmpi.Tone("x", 12e-3, 2.5e6 / 102), chebmpi.Tone("y", 12e-3, 2.5e6 / 96)]
    fields = {"sampling_rate": 2.5e6, "tones": tones, "gradient": (-1, -1, 2), "receive_axes": "xyz"}
    arrays = [chebmpi.Scan.from_arrays(sample.source.data, transfer_function=own, **fields) for own in (None, 0.01)]

    def is_absolute(scan, **changes):
        given = QUICK.replace(estimate_tracer=False, transfer_function=tmp_path / "ratio.h5", **changes)
        return chebmpi.Pipeline(scan).receive_chain(given).absolute

    assert [is_absolute(scan) for scan in (sample, *arrays)] == [False] * 3
    assert is_absolute(replace(sample, induction=np.full(3, 40.0)))
    assert is_absolute(sample, transfer_scale=40)


@pytest.mark.parametrize(
    ("millimetres", "cause"),
    [
        ([(0, 0), (9, 0)], "line"),
        ([(0, 0), (3, 0.3), (12, 0)], "line"),
        ([(-5, 0), (5, 0), (0, 14)], "symmetric"),
        ([(0, 0), (12, 0.2), (12, 7), (-0.2, 7)], "symmetric"),
        ([(0, 0), (10, 0), (14, 7), (4, 7)], "symmetric"),
        ([(3, 4)], ""),
        ([(0, 0), (16, 0), (3, 7)], ""),
        ([(0, 0), (12, 0), (12, 7), (0, 7), (16, -5)], ""),
    ],
)
def test_markers_that_fit_another_turn_too(millimetres, cause):
    markers = transformed(rigid_transform([0, 0.01, 0], [20, 50, 70]), np.pad(millimetres, ((0, 0), (1, 0))) * 1e-3)
    assert [cause in note for note in marker_notes(markers, 0.0)] == [True] * bool(cause)
