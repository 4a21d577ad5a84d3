import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.fft import dctn
from support.files import DATA, DRIVE, RECEIVER, distance, edit, read, write_bruker
from support.realistic import error

import chebmpi
from chebmpi.calibration.reading import Calibration, read_best_rows
from chebmpi.data.scan import MemorySource
from chebmpi.estimation import transfer_fit
from chebmpi.io.layouts import Hdf5Source
from chebmpi.physics.grid import meandering
from chebmpi.settings import GeometrySettings, ParticleSettings
from chebmpi.signal.matrix_order import in_checked_order
from chebmpi.simulation.simulator import SAMPLE_MOMENT, simulate_calibration

GRID = chebmpi.Grid((3, 13, 14), (2e-3, 1.9e-3, 1.8e-3), (2e-3, 0, 0))
VOXELS = 3 * 13 * 14
DEFAULTS = (ParticleSettings(), GeometrySettings())
TOTAL = chebmpi.phantom("letter").data.sum()


@pytest.fixture(scope="module")
def original(letter, tmp_path_factory):
    """A 3D calibration whose first slice is the plane of the scan."""
    path = tmp_path_factory.mktemp("calibration") / "calibration.mdf"
    chebmpi.save_scan(simulate_calibration(letter, GRID, ParticleSettings(), GeometrySettings()), path)
    return path


@pytest.fixture
def calibration(original, tmp_path):
    return shutil.copy(original, tmp_path / "calibration.mdf")


def image_by(calibration, scan, **changes):
    return chebmpi.reconstruct(scan, method="sm-measured", calibration=calibration, **changes)


def both_uses(calibration, scan, **changes):
    """The images with ``calibration`` as the system matrix, and with a transfer function fitted to it."""
    pipeline, settings = chebmpi.Pipeline(scan), chebmpi.Settings(self_calibrate=False, **changes)
    yield pipeline.image(settings, method="sm-measured", calibration=calibration)
    yield pipeline.image(settings, method="chebfit", transfer_function=calibration)


@pytest.fixture(scope="module")
def expected(original, letter):
    return image_by(original, letter)


def test_takes_the_slice_in_the_plane_of_the_scan(expected):
    assert expected.grid.shape == (1, 13, 14)
    assert expected.grid.centre == pytest.approx((0, 0, 0))
    assert error(expected, "letter") < 0.2
    assert expected.data.sum() == pytest.approx(chebmpi.phantom("letter").data.sum(), rel=0.15)


def test_a_saved_simulated_matrix_gives_the_image_of_sm_eqanis(letter, tmp_path):
    pipeline = chebmpi.Pipeline(letter)
    chebmpi.save_scan(pipeline.system_matrix(), tmp_path / "matrix.mdf")
    assert (
        distance(image_by(tmp_path / "matrix.mdf", letter).data[..., 2:-2, 2:-2], pipeline.image(method="sm-eqanis"))
        < 0.01
    )


def test_flip_mirrors_the_image(original, letter, expected):
    assert distance(image_by(original, letter, flip="y").data[..., ::-1, :], expected) < 0.01


def test_reads_only_the_plane_and_the_bins_that_reach_the_snr(calibration, letter, monkeypatch):
    edit(calibration, {"calibration/snr": np.broadcast_to(np.where(np.arange(817) < 200, 9.0, 2), (1, 3, 817))})
    requests, original_read = [], Hdf5Source.read
    monkeypatch.setattr(
        Hdf5Source, "read", lambda *arguments: requests.append(arguments[1:]) or original_read(*arguments)
    )
    assert error(image_by(calibration, letter), "letter") < 0.3
    frames, _, columns = requests[-1]
    # Other planes are read only in the few bins that check the order.
    assert all(request[0].stop <= 13 * 14 or len(request[2]) <= 24 for request in requests)
    assert (frames.start, frames.stop, columns.tolist()) == (0, 13 * 14, list(range(53, 200)))
    with pytest.raises(chebmpi.ChebMPIError, match="SNR of at least 10"):
        image_by(calibration, letter, min_snr=10)


def time_domain_meander(path):
    frames = np.fft.irfft(np.moveaxis(read(path, DATA), -1, 0))
    stored = np.empty_like(frames)
    rows = [(z, y if z % 2 == 0 else 12 - y) for z in range(3) for y in range(13)]
    path_order = [(z * 13 + y) * 14 + (13 - x if (y + z) % 2 else x) for z, y in rows for x in range(14)]
    stored[:] = frames[path_order]
    flags = {"measurement/isFourierTransformed": 0, "measurement/isFastFrameAxis": 0, "calibration/isMeanderingGrid": 1}
    return flags | {DATA: stored}


def drifting_background_last(path):
    """Acquired before and after the positions, and stored after them."""
    acquired = np.array([*range(1, VOXELS + 1), 0, VOXELS + 1])
    data = np.pad(read(path, DATA), [(0, 0)] * 3 + [(0, 2)])
    return {
        DATA: data + np.abs(data).max() * 0.01 * (1 + acquired / VOXELS),
        "calibration/snr": np.full((1, 3, 817), 100.0),
        "calibration/isMeanderingGrid": 1,
        "measurement/isBackgroundCorrected": 0,
        "measurement/isBackgroundFrame": np.arange(VOXELS + 2) >= VOXELS,
        "measurement/isFramePermutation": 1,
        "measurement/framePermutation": acquired + 1,
    }


def sparse(transform, old=False):
    def changes(path):
        cube = read(path, DATA).reshape(1, 3, 817, 3, 13, 14)
        coefficients = dctn(cube, transform, axes=(3, 4, 5), norm="ortho").reshape(1, 3, 817, -1)
        indices = np.argsort(-np.abs(coefficients))[..., :-3]
        names = (
            ("isBasisTransformed", "basisIndices", "basisTransformation")
            if old
            else ("isSparsityTransformed", "subsamplingIndices", "sparsityTransformation")
        )
        values = (1, (indices + 1).astype(np.int32), "DCT-" + ["I", "II", "III", "IV"][transform - 1])
        return {
            DATA: np.take_along_axis(coefficients, indices, -1),
            "measurement/isBackgroundFrame": np.zeros(VOXELS - 3, np.int8),
            "measurement/isSparsityTransformed": None,
        } | {f"measurement/{name}": value for name, value in zip(names, values, strict=True)}

    return changes


def version_1(path):
    data = read(path, DATA)[0]
    return {
        "version": "1.0.5",
        "measurement": None,
        "calibration/method": None,
        DRIVE + "phase": None,
        "calibration/dataFD": np.stack([data.real, data.imag], -1),
    }


LAYOUTS = {
    "time domain, meandering": time_domain_meander,
    "permuted background": drifting_background_last,
    "DCT-I": sparse(1),
    "DCT-II, 2019 names": sparse(2, old=True),
    "DCT-III": sparse(3),
    "DCT-IV": sparse(4),
    "MDF 1": version_1,
    "z fastest": lambda _: {
        "calibration/order": "zyx",
        DATA: lambda d: d.reshape(1, 3, 817, 3, 13, 14).swapaxes(3, 5).reshape(d.shape),
    },
    "positions only": lambda _: {
        "calibration/size": None,
        "calibration/positions": GRID.positions()[::-1],
        DATA: lambda d: d[..., ::-1],
    },
    "another chain": lambda _: {DATA: lambda d: d * 3j, RECEIVER + "transferFunction": lambda t: t * 3j},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_image(calibration, letter, expected, layout):
    edit(calibration, LAYOUTS[layout](calibration))
    assert distance(image_by(calibration, letter), expected) < 0.02


@pytest.mark.parametrize("processed", [False, True])
def test_bruker_calibration(original, letter, expected, tmp_path, processed):
    spectra = read(original, DATA)[0].astype(complex)
    scale = 2e9 / np.abs(np.fft.irfft(spectra, axis=1)).max() / 2
    is_background = np.arange(VOXELS + 4) % 183 == 0
    raw = np.zeros((VOXELS + 4, 1, 3, 1632))
    raw[np.flatnonzero(~is_background)[meandering(np.arange(VOXELS).reshape(GRID.shape)).ravel()], 0] = np.fft.irfft(
        np.moveaxis(spectra, -1, 0)
    )
    parameters = {
        "ACQ_method": "<Bruker:MPICalibration>",
        "NA": 2,
        "PVM_Matrix": [14, 13, 3],
        "PVM_Fov": list(GRID.extent[::-1] * 1e3),
        "PVM_MPI_FovCenter": [0, 0, 2],
        "PVM_MPI_NrBackgroundMeasurementCalibrationAllScans": 6,
        "PVM_MPI_NrBackgroundMeasurementCalibrationAdditionalScans": 2,
        "PVM_MPI_BackgroundMeasurementCalibrationIncrement": 182,
        "PVM_MPI_TracerConcentration": 0.1,
        "PVM_MPI_TracerVolume": SAMPLE_MOMENT / 127 / 55.845e-3 / 0.1 * 1e6,
    }
    folder = write_bruker(tmp_path / "7", np.rint(2 * scale * raw * (not processed)).astype("<i4"), **parameters)
    if processed:
        (folder / "pdata/1").mkdir(parents=True)
        (2 * scale * spectra + 5).tofile(folder / "pdata/1/systemMatrix")
        np.full((3, 817, 4), 5 + 0j).tofile(folder / "pdata/1/background")
        np.full((3, 817), 50.0).tofile(folder / "pdata/1/snr")
    in_counts = replace(letter, transfer_function=None, in_volts=False, gain=letter.gain * scale)
    assert distance(image_by(folder, in_counts), expected) < 0.02


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({DRIVE + "strength": lambda s: s * 1.2}, r"drive strength \(14.4, 14.4, 0\) against \(12, 12, 0\) mT"),
        ({DRIVE + "phase": lambda p: p * 0}, "drive phase"),
        ({DRIVE + "divider": [[96], [102], [99]]}, "dividers"),
        ({"acquisition/gradient": lambda g: g * 2}, "gradient"),
        ({"acquisition/offsetField": [[[0.003, 0, 0]]]}, "offset field"),
        ({"calibration/method": None}, "not a calibration"),
    ],
)
def test_another_sequence_is_refused_by_name(calibration, letter, changes, message):
    with pytest.raises(chebmpi.ChebMPIError, match=f"calibration.mdf.*{message}"):
        image_by(edit(calibration, changes), letter)


def test_without_a_calibration_or_a_sample_moment(calibration, letter):
    with pytest.raises(chebmpi.ChebMPIError, match="--calibration"):
        chebmpi.reconstruct(letter, method="sm-measured")
    edit(calibration, {"calibration/_sampleMoment": None})
    for image in both_uses(calibration, letter):
        assert image.unit == "arbitrary"
        assert ["sample_moment" in note for note in image.notes] == [True]
    assert image_by(calibration, letter, sample_moment=SAMPLE_MOMENT).unit != "arbitrary"


def test_the_notes_of_a_calibration_are_shown_under_its_name(calibration, letter):
    edit(calibration, {RECEIVER + "transferFunction": np.ones((3, 5, 7))})
    for image in both_uses(calibration, letter):
        assert any(note.startswith("Calibration calibration.mdf: The transfer function has") for note in image.notes)
    edit(calibration, {RECEIVER + "transferFunction": np.tile((np.arange(817) != 100) + 0j, (3, 1))})
    with pytest.warns(chebmpi.ChebMPIWarning, match="Calibration calibration.mdf: The transfer function is zero"):
        image_by(calibration, letter)


def test_the_best_rows_are_kept_within_the_memory_limit(original, calibration, letter):
    pipeline, settings = chebmpi.Pipeline(letter), chebmpi.Settings(memory_limit_gb=1e-3)
    bins, scan = pipeline.spectrum().in_band(settings).bins, chebmpi.open_scan(original)
    every = read_best_rows(Calibration.matching(scan, letter, chebmpi.Settings()), bins, 3)
    best = read_best_rows(Calibration.matching(scan, letter, settings), bins, 3)
    assert every.chosen.all()
    assert not every.notes
    assert best.spectra.nbytes <= 0.7e6 < every.spectra.nbytes
    assert every.level[best.chosen].min() >= every.level[~best.chosen].max()
    np.testing.assert_array_equal(best.spectra, every.spectra[:, best.chosen.ravel()])
    assert "only the best 480 fit the memory limit" in best.notes[0]

    edit(calibration, {"calibration/snr": np.broadcast_to(10.0 + np.arange(817), (1, 3, 817))})
    stated = read_best_rows(Calibration.matching(chebmpi.open_scan(calibration), letter, settings), bins, 3)
    assert (stated.chosen == (bins > bins[0])).all()


def test_a_matrix_too_large_to_factorise_is_solved_iteratively(original, letter, monkeypatch):
    monkeypatch.setattr("chebmpi.forward_models.measured_matrix.MAX_FACTORISED_SIDE", 0)
    image = image_by(original, letter)
    assert error(image, "letter") < 0.2
    assert image.data.sum() == pytest.approx(TOTAL, rel=0.15)


@pytest.mark.parametrize("layout", ["time domain, meandering", "permuted background"])
def test_small_tiles_give_the_same_spectra(calibration, letter, layout):
    scan = chebmpi.open_scan(edit(calibration, LAYOUTS[layout](calibration)))
    whole = Calibration.matching(scan, letter, chebmpi.Settings())
    voxels, bins = np.arange(13 * 14), np.arange(60, 200)
    tiled = replace(whole, limit=2e6)
    assert len(list(tiled.tiles(whole.frames, bins))) > 3
    assert distance(tiled.voxel_spectra(voxels, bins), whole.voxel_spectra(voxels, bins)) < 1e-6


def test_a_fit_reads_only_its_voxels(letter, tmp_path, monkeypatch):
    monkeypatch.setattr(transfer_fit, "_MAX_VOXELS", 48)
    matrix = simulate_calibration(letter, replace(GRID, shape=(1, 13, 14)), ParticleSettings(), GeometrySettings())
    chebmpi.save_scan(matrix, tmp_path / "matrix.mdf")
    scan, settings = in_checked_order(chebmpi.open_scan(tmp_path / "matrix.mdf")), chebmpi.Settings()
    band = chebmpi.Pipeline(letter).spectrum().in_band(settings)
    frames, original_read = [], Hdf5Source.read
    monkeypatch.setattr(Hdf5Source, "read", lambda *given: frames.append(given[1]) or original_read(*given))
    assert distance(transfer_fit.fit_transfer_function(scan, band, settings).values, np.ones((2, 241))) < 0.01
    assert sum(part.stop - part.start for part in frames) == 48


def converted_pair(letter, folder, summed=1, feed_through=1.0, volts=(False, False)):
    """A scan and a calibration's file, as from one Bruker scanner with a gain of 40 and no stored chain."""
    matrix = simulate_calibration(letter, replace(GRID, shape=(1, 13, 14), centre=(0, 0, 0)), *DEFAULTS)
    random = np.random.default_rng(0)
    bins = np.arange(817)
    background = (random.normal(size=(3, 817)) + 1j) * ((bins % 16 == 0) | (bins % 17 == 0)) * (bins > 0)
    background *= np.abs(matrix.source.data[..., 53:]).max()
    spectra = np.concatenate([matrix.source.data, np.zeros((2, 1, 3, 817))]) + background
    signal = np.stack([np.zeros((1, 3, 1632))] * 2 + [letter.source.data[0]])
    signal = signal + 1e-4 * signal.std() * random.normal(size=signal.shape)
    signal = summed * (signal + feed_through * np.fft.irfft(background))
    for name, scan, data, empty, in_volts in (
        ("scan", letter, signal, np.arange(3) < 2, volts[0]),
        ("calibration", matrix, spectra, np.arange(184) >= 182, volts[1]),
    ):
        scan = replace(
            scan,
            source=MemorySource(40 * data),
            is_background=empty,
            acquired=np.arange(len(empty)),
            transfer_function=None,
            background_corrected=False,
            in_volts=in_volts,
            metadata={"scanner/manufacturer": "Bruker/Philips"},
        )
        # The data were simulated with the cosine, so the file of such a scanner states minus that.
        scan = replace(scan, acquisition=replace(scan.acquisition, phase=-scan.acquisition.phase))
        chebmpi.save_scan(scan, folder / f"{name}.mdf")
    return folder / "calibration.mdf", folder / "scan.mdf"


@pytest.mark.parametrize(
    ("summed", "feed_through", "amount", "message"),
    [
        (1, 1.5, 1, None),
        (33, 0.85, 1, "summed 33 sub-periods"),
        (33, 0, 33, "may be 33 times too large"),
        (8, 1, 8, "feed-through is 8 times"),
    ],
)
def test_summed_sub_periods_are_mended_or_named(letter, tmp_path, summed, feed_through, amount, message):
    for image in both_uses(*converted_pair(letter, tmp_path, summed, feed_through)):
        assert image.unit != "arbitrary"
        assert image.data.sum() == pytest.approx(amount * TOTAL, rel=0.15)
        assert [message in note for note in image.notes] == ([True] if message else [])


def test_counts_against_volts_need_the_volts_per_count(letter, tmp_path):
    calibration, scan = converted_pair(letter, tmp_path, volts=(False, True))
    for image in both_uses(calibration, scan):
        assert image.unit == "arbitrary"
        assert ["volts_per_count" in note for note in image.notes] == [True]
    for image in both_uses(calibration, edit(scan, {DATA: lambda data: data * 1e3}), volts_per_count=1e-3):
        assert (image.unit != "arbitrary", image.notes) == (True, ())
        assert image.data.sum() == pytest.approx(TOTAL, rel=0.15)


def test_a_simulated_matrix_gives_no_amount_through_an_unknown_chain(original, letter):
    with pytest.warns(chebmpi.ChebMPIWarning, match="no transfer function"):
        assert image_by(original, replace(letter, transfer_function=None)).unit == "arbitrary"
