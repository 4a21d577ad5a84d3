"""An image is in A m² only if every link from sample to moment has a unit; and old files whose signs mislead."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from support.mishaps import still_scan
from support.sharing import shared_pipeline

import chebmpi


def fit(scan, **changes):
    return shared_pipeline(scan).image(method="chebfit", **changes)


@pytest.fixture(scope="module")
def amount(scanner_letter):
    return fit(scanner_letter).data.sum()


@pytest.fixture(scope="module")
def in_counts(scanner_letter):
    return replace(scanner_letter, gain=scanner_letter.gain * 1e6, in_volts=False)


def assert_arbitrary(image, advice):
    assert image.unit == "arbitrary"
    assert [advice in note for note in image.notes] == [True]


def assert_amount(image, amount):
    assert (image.unit, image.notes) == ("A m²", ())
    assert image.data.sum() == pytest.approx(amount, rel=0.02)


def test_counts_need_their_volts(in_counts, amount):
    assert_arbitrary(fit(in_counts), "volts_per_count")
    assert_amount(fit(in_counts, volts_per_count=1e-6), amount)


def test_a_function_needs_an_induction_factor(scanner_letter, amount):
    bare = replace(scanner_letter, gain=scanner_letter.gain * 3, states_induction=False)
    assert_arbitrary(fit(bare), "transfer_scale")
    assert_amount(fit(bare, transfer_scale=3), amount)


def test_a_saved_chain_is_absolute_only_for_samples_of_its_own_unit(scanner_letter, in_counts, amount, tmp_path):
    chebmpi.save_chain(shared_pipeline(scanner_letter).receive_chain(), tmp_path / "volts.h5")
    chebmpi.save_chain(shared_pipeline(in_counts).receive_chain(volts_per_count=1e-6), tmp_path / "counts.h5")
    assert_arbitrary(fit(in_counts, transfer_function=tmp_path / "volts.h5"), "ADC counts")
    assert_arbitrary(fit(scanner_letter, transfer_function=tmp_path / "counts.h5"), "ADC counts")
    assert_amount(fit(in_counts, transfer_function=tmp_path / "counts.h5"), amount)
    with h5py.File(tmp_path / "volts.h5") as file:
        assert len(file["transferFunction"]) == 3


@pytest.mark.parametrize("weighted", [False, True])
def test_a_function_in_volts_per_moment_leads_to_the_moment_or_its_rate(scanner_letter, amount, tmp_path, weighted):
    cycle, bins = scanner_letter.acquisition.cycle, np.arange(1, 817)
    with h5py.File(tmp_path / "chain.h5", "w") as file:
        file["frequencies"], file["unit"] = bins / cycle, ["V/(A*m^2)"] * 3
        file["transferFunction"] = scanner_letter.transfer_function[:, 1:] * (cycle if weighted else 2j * np.pi * bins)
    given = {"transfer_function": tmp_path / "chain.h5"}
    if weighted:
        assert_arbitrary(fit(scanner_letter, **given), "transfer_convention to voltage or rate")
        given["transfer_convention"] = "rate"
    assert_amount(fit(scanner_letter, **given), amount)


@pytest.mark.parametrize("scale", [1e-4, 1e13])
def test_an_impossible_amount_is_flagged(scanner_letter, scale):
    assert ["impossible" in note for note in fit(scanner_letter, transfer_scale=scale).notes] == [True]


def test_the_offsets_of_an_old_conversion_are_doubted_and_can_be_turned():
    scan = still_scan("patches")
    signs = np.array([-1, -1, 1])
    old = replace(
        scan, written="2019-05-01", acquisition=replace(scan.acquisition, offset=scan.acquisition.offset * signs)
    )
    assert any("offset_sign to -1,-1,1" in note for note in shared_pipeline(old).image().notes)
    mended, right = shared_pipeline(old).image(offset_sign="-1,-1,1"), shared_pipeline(scan).image()
    assert not mended.notes
    np.testing.assert_allclose(mended.data, right.data, atol=1e-3 * right.data.max())


def test_a_version_1_image_of_a_bruker_scan_opens_unchanged_with_a_warning(clean_image, tmp_path):
    image = replace(clean_image, metadata=clean_image.metadata | {"scanner/manufacturer": "Bruker/Philips"})
    chebmpi.save_image(image, tmp_path / "image.mdf")
    assert not chebmpi.open_image(tmp_path / "image.mdf").notes
    with h5py.File(tmp_path / "image.mdf", "r+") as file:
        file["reconstruction/_chebmpi/_formatVersion"][()] = 1
    old = chebmpi.open_image(tmp_path / "image.mdf")
    np.testing.assert_array_equal(old.data, image.data)
    assert "turned by 180°" in old.notes[0]
