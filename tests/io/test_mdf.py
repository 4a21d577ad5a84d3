import os
import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support.files import DATA, DRIVE, RECEIVER, TRANSFER, assert_same_signal, distance, edit, moments, read
from support.realistic import error
from support.reference import SHARED, needs_shared

import chebmpi
from chebmpi.io.summary import describe_scan

GRADIENT, OFFSET, MARKS = "acquisition/gradient", "acquisition/offsetField", "measurement/isBackgroundFrame"
FOURIER = {"measurement/isFourierTransformed": np.int8(1)}
SELECTED = np.array([*range(40, 300), 5, 400, 650])
SHUFFLE = np.random.default_rng(0).permutation(16)
DIAGONAL = np.array([-1.0, -1, 2])


def pairs(values):
    return np.stack([values.real, values.imag], axis=-1)


def integer_complex(path):
    spectrum = np.fft.rfft(read(path, DATA).astype(float))
    gain = np.abs(spectrum).max() / 2e9
    compound = np.rint(pairs(spectrum) / gain).astype("<i4").view([("r", "<i4"), ("i", "<i4")])[..., 0]
    return FOURIER | {DATA: compound, RECEIVER + "dataConversionFactor": [[gain, 0]] * 3}


def members(*names):
    """Spectra and transfer function as compounds; a name that begins with i holds the imaginary part."""

    def compound(values):
        return np.rec.fromarrays([values.imag if name[0] in "iI" else values.real for name in names], names=names)

    return FOURIER | {DATA: lambda d: compound(np.fft.rfft(d)), TRANSFER: compound}


def integers(path):
    gain = np.abs(read(path, DATA)).max() / 1e9 * np.array([1, 2, 3])
    data = np.rint((read(path, DATA) - 1e-3) / gain[:, None]).astype(">i4")
    return {DATA: data, RECEIVER + "dataConversionFactor": np.stack([gain, [1e-3] * 3], axis=1)}


def corrected(path):
    transfer = read(path, TRANSFER)
    transfer[:, 0] = np.nan
    with np.errstate(invalid="ignore"):
        return FOURIER | {DATA: np.fft.rfft(read(path, DATA)) / transfer, "measurement/isTransferFunctionCorrected": 1}


def version_1(name, convert):
    def changes(path):
        data = read(path, DATA)
        return {
            "version": "1.0.5",
            "measurement": None,
            "experiment": None,
            f"measurement/{name}": convert(data[4:12, 0] - data[[*range(4), *range(12, 16)], 0].mean(axis=0)),
            GRADIENT: DIAGONAL,
            OFFSET: None,
            DRIVE + "phase": None,
            DRIVE + "waveform": None,
            DRIVE + "cycle": None,
            DRIVE + "period": 652.8e-6,
            DRIVE + "strength": [0.012, 0.012, 0],
            DRIVE + "divider": [102, 96, 99],
            DRIVE + "fieldOfViewCenter": [0.0, 0, 0],
            RECEIVER + "bandwidth": [1.25e6] * 3,
            RECEIVER + "numSamplingPoints": [1632] * 3,
            TRANSFER: pairs,
            "study/experiment": "first",
        }

    return changes


LAYOUTS = {
    "fast frame axis": {DATA: lambda d: np.moveaxis(d, 0, -1), "measurement/isFastFrameAxis": 1},
    "isTransposed": {
        DATA: lambda d: np.moveaxis(d, 0, -1),
        "measurement/isFastFrameAxis": None,
        "measurement/isTransposed": 1,
    },
    "Fourier": FOURIER | {DATA: np.fft.rfft},
    "Fourier, fast frame axis": FOURIER
    | {DATA: lambda d: np.moveaxis(np.fft.rfft(d), 0, -1), "measurement/isFastFrameAxis": [1]},
    "integer complex": integer_complex,
    "members i, r": members("i", "r"),
    "members Imag, Real": members("Imag", "Real"),
    "members re, im": members("re", "im"),
    "big-endian integers": integers,
    "conversion factors by column": lambda path: (
        integers(path) | {RECEIVER + "dataConversionFactor": integers(path)[RECEIVER + "dataConversionFactor"].T}
    ),
    "reversed data": {DATA: np.transpose},
    "reversed data, stale count": {DATA: np.transpose, "acquisition/numFrames": 1},
    "reversed pairs": FOURIER | {DATA: lambda d: pairs(np.fft.rfft(d)).T},
    "reversed, no period axis": {DATA: lambda d: d[:, 0].T},
    "selected bins": FOURIER
    | {
        DATA: lambda d: np.fft.rfft(d)[..., SELECTED],
        TRANSFER: lambda t: t[:, SELECTED],
        "measurement/isFrequencySelection": 1,
        "measurement/frequencySelection": SELECTED + 1,
    },
    "permuted, old spelling": {
        DATA: lambda d: d[SHUFFLE],
        MARKS: lambda m: m[SHUFFLE],
        "measurement/isFramePermutation": None,
        "measurement/isFramePermution": 1,
        "measurement/framePermutation": SHUFFLE + 1,
    },
    "transfer function applied": corrected,
    "induction factor": {RECEIVER + "inductionFactor": [2.0, -3, 1], DATA: lambda d: d * np.array([[2], [-3], [1]])},
    "no induction factor": {RECEIVER + "inductionFactor": None},
    "two channels": {
        DATA: lambda d: d[:, :, :2],
        TRANSFER: lambda t: t[:2],
        RECEIVER + "numChannels": 2,
        RECEIVER + "inductionFactor": [1.0, 1],
    },
    "NaN in the unused channel": {DATA: lambda d: d * np.array([[1], [1], [np.nan]])},
    "old and absent names": {
        "version": "2.0",
        "acquisition/numPeriodsPerFrame": None,
        "acquisition/numPatches": 1,
        "acquisition/numAverages": None,
        DRIVE + "cycle": None,
        DRIVE + "period": 652.8e-6,
        "measurement/isSparsityTransformed": None,
        "calibration/deltaSampleSize": [0.0, 0, 0],
        "tracer/concentration": 0.0,
    },
    "Bruker conversion": {DRIVE + "divider": [[102, 96, 99]], DRIVE + "waveform": "sine", OFFSET: None},
    "single values as arrays": {
        DRIVE + "waveform": [[b"Sine"]],
        DRIVE + "baseFrequency": [2.5e6],
        "version": np.array([b"2.0.1"]),
    },
    "cycle of all dividers": {DRIVE + "cycle": 21.5424e-3},
    "gradient (J, 3, 3)": {GRADIENT: np.diag(DIAGONAL)[None], OFFSET: np.zeros((1, 3))},
    "gradient (3, 3)": {GRADIENT: np.diag(DIAGONAL), OFFSET: np.zeros(3)},
    "gradient (3,)": {GRADIENT: DIAGONAL},
    "three periods of diagonals": {
        GRADIENT: [DIAGONAL] * 3,
        DATA: lambda d: d * np.array([0.5, 1, 1.5])[:, None, None],
    },
    "fields not shortened": {
        name: lambda v: np.repeat(v, 6, axis=0) for name in (GRADIENT, OFFSET, DRIVE + "strength")
    },
    "negative strength": {DRIVE + "strength": lambda s: -s, DRIVE + "phase": lambda p: -p},
    "a silent second tone": {
        DRIVE + "divider": [[102, 7], [96, 7], [99, 7]],
        DRIVE + "strength": lambda s: s * [1, 0],
        DRIVE + "phase": lambda p: p * [1, 1],
    },
    "soft link": lambda path: {"_elsewhere": read(path, DATA), DATA: h5py.SoftLink("/_elsewhere")},
    "MDF 1, time": version_1("dataTD", lambda d: d),
    "MDF 1, time with periods": version_1("dataTD", lambda d: d[:, None]),
    "MDF 1, frequency": version_1("dataFD", lambda d: pairs(np.fft.rfft(d))),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_signal_of_the_clean_file_and_survive_saving(scan_file, clean_moments, tmp_path, layout):
    changes = LAYOUTS[layout]
    edit(scan_file, changes(scan_file) if callable(changes) else changes)
    assert_same_signal(moments(scan_file), clean_moments)
    assert describe_scan(chebmpi.open_scan(scan_file))["Imaging"].startswith("2D, field of view 24 × 24 mm")
    chebmpi.save_scan(chebmpi.open_scan(scan_file), tmp_path / "again.mdf")
    assert_same_signal(moments(tmp_path / "again.mdf"), clean_moments)


@pytest.mark.parametrize("fourier", [False, True])
@pytest.mark.parametrize("convert", [lambda d: d[0, 0], lambda d: d[0, 0].T, lambda d: d[0]])
def test_one_frame_without_its_axes(letter, tmp_path, convert, fourier):
    chebmpi.save_scan(letter, tmp_path / "one.mdf")
    edit(tmp_path / "one.mdf", FOURIER | {DATA: np.fft.rfft} if fourier else {})
    assert_same_signal(moments(edit(tmp_path / "one.mdf", {DATA: convert})), moments(letter))


@pytest.mark.parametrize(("frames", "patches"), [(3, 2), (2, 3), (1, 4)])
def test_a_column_major_writer_reverses_every_array(scan_file, frames, patches):
    edit(scan_file, integers(scan_file))
    changes = {name: lambda v: np.repeat(v, patches, axis=0) for name in (GRADIENT, DRIVE + "strength")}
    changes |= {"acquisition/numFrames": frames, "acquisition/numPeriodsPerFrame": patches, MARKS: [0] * frames}
    changes[DATA] = lambda d: d[: frames * patches].reshape(frames, patches, 3, -1)
    changes[OFFSET] = np.arange(3 * patches).reshape(-1, 1, 3) * 1e-3
    expected, names = moments(edit(scan_file, changes)), []
    with h5py.File(scan_file) as file:
        file.visititems(lambda name, node: names.append(name) if getattr(node, "ndim", 0) > 1 else None)
    edit(scan_file, dict.fromkeys(names, np.transpose) | {DATA: lambda d: d.squeeze().T})
    assert_same_signal(moments(scan_file), expected, 1e-6)


@pytest.mark.parametrize(
    ("changes", "cycles"),
    [
        ({DRIVE + "cycle": 21.5424e-3}, 1),
        ({DRIVE + "cycle": 21.5424e-3, "scanner/manufacturer": "Bruker/Philips"}, 33),
        ({"scanner/manufacturer": "Bruker/Philips"}, 1),
        ({"acquisition/framePeriod": 21.5424e-3}, 33),
    ],
)
def test_the_time_between_converted_frames(scan_file, changes, cycles):
    assert chebmpi.open_scan(edit(scan_file, changes)).acquisition.frame_duration == pytest.approx(cycles * 652.8e-6)


def test_grouped_periods(scan_file, clean_image):
    edit(scan_file, {DATA: lambda d: np.tile(d, 3), RECEIVER + "numSamplingPoints": 3 * 1632})
    assert distance(chebmpi.reconstruct(scan_file, method="chebfit"), clean_image) < 0.05


def test_gaps_in_the_selected_bins(scan_file):
    bins = np.setdiff1d(np.arange(45, 310), np.arange(45, 310, 9))
    changes = {DATA: lambda d: np.fft.rfft(d)[..., bins], TRANSFER: lambda t: t[:, bins]}
    edit(
        scan_file,
        FOURIER | changes | {"measurement/isFrequencySelection": 1, "measurement/frequencySelection": bins + 1},
    )
    assert error(chebmpi.reconstruct(scan_file, method="chebfit"), "letter") < 0.2


@pytest.mark.parametrize("bad", [0, np.nan, np.inf])
def test_holes_in_the_transfer_function_are_bridged(scan_file, clean_image, bad):
    edit(scan_file, {TRANSFER: lambda t: np.where(np.isin(np.arange(817), [0, 1, 66, 99, 100, 101, 816]), bad, t)})
    with pytest.warns(chebmpi.ChebMPIWarning, match="zero or not finite in 8 bins"):
        assert distance(chebmpi.reconstruct(scan_file, method="chebfit"), clean_image) < 0.01


@pytest.mark.parametrize("value", [np.zeros((3, 817)), np.ones((3, 100))])
def test_a_useless_transfer_function_is_replaced_by_self_calibration(scan_file, value):
    image = chebmpi.Pipeline(edit(scan_file, {TRANSFER: value})).image(method="chebfit")
    assert any("ignored" in note for note in image.notes)
    assert error(image, "letter") < 0.2


def test_the_sampling_rate_stored_as_bandwidth(scan_file, clean_image):
    with pytest.warns(chebmpi.ChebMPIWarning, match="is really the sampling rate"):
        image = chebmpi.reconstruct(edit(scan_file, {RECEIVER + "bandwidth": 2.5e6}), method="chebfit")
    np.testing.assert_array_equal(image.data, clean_image.data)


def test_an_odd_number_of_samples(tmp_path):
    scan = chebmpi.simulate(
        "dot", amplitudes_mt=(12, 0, 0), offset_mt=(0, 6, 0), dividers=(625, 2, 2), base_frequency_khz=15625
    )
    chebmpi.save_scan(scan, tmp_path / "odd.mdf")
    assert read(tmp_path / "odd.mdf", RECEIVER + "bandwidth") == pytest.approx(7.8125e6)
    time_domain = moments(tmp_path / "odd.mdf")
    pipeline = chebmpi.Pipeline(edit(tmp_path / "odd.mdf", FOURIER | {DATA: np.fft.rfft}))
    assert_same_signal(moments(pipeline.scan), time_domain)
    assert pipeline.spectrum().frequencies[[1, -1]] == pytest.approx([25e3, 312 * 25e3])
    image = pipeline.image()
    np.testing.assert_allclose(image.grid.positions()[image.data.argmax()], [6e-3, 6e-3, 0], atol=0.8e-3)


def test_an_awkward_read_only_path_is_read_and_left_unchanged(clean_file, clean_moments, tmp_path):
    path = shutil.copy(clean_file, tmp_path / "Größe 磁 [1].MDF")
    path.chmod(0o444)
    assert_same_signal(moments(str(path)), clean_moments)
    assert path.read_bytes() == clean_file.read_bytes()


def test_a_missing_gradient_can_be_supplied(scan_file, clean_moments):
    assert_same_signal(moments(edit(scan_file, {GRADIENT: None}), gradient="-1, -1, 2"), clean_moments)


REFUSALS = {
    "no gradient.*--gradient": {GRADIENT: None},
    "gradient is zero along x and y": {GRADIENT: np.zeros(3)},
    r"FFL \(field-free line\)": {"scanner/topology": "FFL"},
    "gradient is zero along y": {GRADIENT: [-1.0, 0, 1]},
    "oblique line or plane": {GRADIENT: lambda g: g + 0.2},
    "gradient is time-varying within a period": {GRADIENT: lambda g: np.concatenate([g, 2 * g], axis=1)},
    "offset field is time-varying": {OFFSET: [[[0, 0, 0], [0.001, 0, 0]]]},
    "waveform 'triangle'": {DRIVE + "waveform": "triangle"},
    "4 frequencies, and at most 3": {
        DRIVE + "divider": [[102, 51], [96, 48], [99, 33]],
        DRIVE + "strength": lambda s: s * [1, 1],
        DRIVE + "phase": lambda p: p * [1, 1],
    },
    "point moves along an oblique line": {DRIVE + "divider": [102, 102, 99]},
    "same frequency": {DRIVE + "divider": [102, 102, 99], DRIVE + "phase": [0, 1, 0]},
    "millitesla": {DRIVE + "strength": lambda s: s * 1e3},
    "do not fit together": {DRIVE + "divider": [101, 96, 99]},
    "only background frames": {MARKS: np.ones(16, np.int8)},
    "isBackgroundFrame has 3 entries": {MARKS: [0, 0, 1]},
    "no whole frame is usable.*non-finite": {DATA: lambda d: np.where(np.arange(1632) == 5, np.inf, d)},
    "non-finite values": FOURIER | {DATA: lambda d: np.where(np.arange(817) == 99, np.nan, np.fft.rfft(d))},
    "no measurement data": {"measurement": None},
    "not an MDF file": {"version": None},
    "version '3.0'": {"version": "3.0"},
    "check isFastFrameAxis": {DATA: lambda d: np.moveaxis(d, 0, -1)[..., :11]},
    "column-major": {DATA: lambda d: d[:5, 0, 0, :77].T},
    "mag and phase": FOURIER | {DATA: lambda d: np.rec.fromarrays([d, d], names=("mag", "phase"))},
    "strength is missing": {DRIVE + "strength": None},
    "counting from 1": FOURIER
    | {
        DATA: lambda d: np.fft.rfft(d),
        "measurement/isFrequencySelection": 1,
        "measurement/frequencySelection": np.arange(817),
    },
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_file_and_the_cause(scan_file, message):
    with pytest.raises(chebmpi.ChebMPIError, match=rf"scan\.mdf: .*{message}"):
        chebmpi.reconstruct(edit(scan_file, REFUSALS[message]))


@pytest.mark.parametrize(
    ("size", "message"), [(0, "it is empty"), (5, "not HDF5"), (3000, "cut short"), (-10, "cut short")]
)
def test_a_file_that_is_cut_short(scan_file, size, message):
    scan_file.write_bytes(scan_file.read_bytes()[:size])
    with pytest.raises(chebmpi.ChebMPIError, match=rf"scan\.mdf: .*{message}"):
        chebmpi.open_scan(scan_file)


@pytest.mark.parametrize("band", [(2000, 3000), (97.9, 98.1)])
def test_a_band_with_no_usable_bins(clean_file, band):
    with pytest.raises(chebmpi.ChebMPIError, match="no usable bins"):
        chebmpi.reconstruct(clean_file, min_frequency_khz=band[0], max_frequency_khz=band[1])


@pytest.mark.parametrize("kind", ["dataset", "group", "through a soft link", "virtual", "raw", "loop"])
def test_links_to_other_files_are_not_followed(scan_file, clean_file, kind):
    with h5py.File(scan_file, "r+") as file:
        shape = file.pop(DATA).shape
        if kind == "group":
            del file["measurement"]
            file["measurement"] = h5py.ExternalLink(clean_file, "measurement")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(shape, "f4")
            layout[:] = h5py.VirtualSource(clean_file, DATA, shape)
            file.create_virtual_dataset(DATA, layout)
        elif kind == "raw":
            file.create_dataset(DATA, shape, "i1", external=[(os.fspath(clean_file), 0, 10**6)])
        else:
            file["_other"] = h5py.ExternalLink(clean_file, "/")
            soft = h5py.SoftLink(f"/{DATA}" if kind == "loop" else f"/_other/{DATA}")
            file[DATA] = h5py.ExternalLink(clean_file, DATA) if kind == "dataset" else soft
    with pytest.raises(chebmpi.ChebMPIError, match="not followed"):
        chebmpi.open_scan(scan_file)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        (DATA, (10**11, 1, 3, 1632)),
        (DATA, (16, 10**11, 3, 1632)),
        (DATA, (16, 1, 3, 1632 * 10**8)),
        (TRANSFER, (3, 10**11)),
    ],
)
def test_declared_sizes_are_checked_before_allocation(scan_file, name, shape):
    with h5py.File(scan_file, "r+") as file:
        del file[name]
        file.create_dataset(name, shape, "f4", chunks=(1,) * (len(shape) - 1) + (64,))
    with pytest.raises(chebmpi.ChebMPIError, match="memory limit of 4 GB"):
        chebmpi.reconstruct(scan_file)


@needs_shared
@pytest.mark.parametrize(
    ("name", "reason"), [("spectrometer-2018", "gradient is zero"), ("metadata-only", "no measurement data")]
)
def test_public_files_open_and_say_why_they_cannot_be_imaged(name, reason):
    scan = chebmpi.open_scan(SHARED / "public" / f"{name}.mdf")
    assert reason in describe_scan(scan)["Imaging"]
    with pytest.raises(chebmpi.ChebMPIError, match=reason):
        chebmpi.reconstruct(scan)


def assert_finite_or_refused(path):
    try:
        describe_scan(chebmpi.open_scan(path))
        values = moments(path)[2]
    except chebmpi.ChebMPIError:
        return
    assert np.isfinite(values).all()


JUNK = st.one_of(
    st.none(),
    st.sampled_from(["", "n.a.", 0, -1, 1, 10**12, 1e-300, np.nan, 1j]),
    arrays.arrays(
        st.sampled_from(["i1", "i8", "f4"]), arrays.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3)
    ),
)


@given(data=st.data(), value=JUNK)
def test_any_value_in_any_dataset_is_read_or_refused(clean_file, tmp_path, data, value):
    names = []
    with h5py.File(clean_file) as file:
        file.visit(names.append)
    name = data.draw(st.sampled_from([name for name in names if name.startswith(("acq", "meas", "version"))]))
    assert_finite_or_refused(edit(shutil.copy(clean_file, tmp_path / "junk.mdf"), {name: value}))


@pytest.fixture(scope="module")
def clean_frames(clean_file):
    return moments(clean_file, frames="1:3")


@given(st.permutations(range(16)), st.booleans(), st.booleans(), st.sampled_from(["f4", "f8", ">f8"]))
def test_any_combination_of_layout_flags(clean_file, clean_frames, tmp_path, order, fast, fourier, dtype):
    data = read(clean_file, DATA)[order].astype(dtype)
    data = np.fft.rfft(data) if fourier else data
    flags = {
        "isFastFrameAxis": fast,
        "isFourierTransformed": fourier,
        "isFramePermutation": True,
        "framePermutation": np.add(order, 1),
    }
    changes = {f"measurement/{name}": value for name, value in flags.items()}
    path = edit(
        shutil.copy(clean_file, tmp_path / "flags.mdf"),
        changes | {DATA: np.moveaxis(data, 0, -1) if fast else data, MARKS: lambda m: m[order]},
    )
    assert_same_signal(moments(path, frames="1:3"), clean_frames)


def _with_data(source, path, values, **options):
    with h5py.File(source) as old, h5py.File(path, "w", userblock_size=options.pop("userblock_size", 0)) as new:
        for name in old:
            old.copy(name, new)
        del new[DATA]
        new.create_dataset(DATA, data=values, **options)
    return path


def _twelve_bits():
    kind = h5py.h5t.STD_I16LE.copy()
    kind.set_precision(12)
    kind.set_offset(4)
    return h5py.Datatype(kind)


@pytest.mark.parametrize(
    ("options", "is_plain"),
    [
        ({"dtype": "<i2"}, True),
        ({"dtype": ">f4"}, True),
        ({"dtype": "<i4", "userblock_size": 1024}, True),
        ({"dtype": "<i2", "chunks": (2, 1, 3, 1632)}, False),
        ({"dtype": "<f8", "compression": "gzip"}, False),
        ({"dtype": _twelve_bits()}, False),
    ],
)
def test_samples_are_read_as_hdf5_reads_them(clean_file, tmp_path, random, options, is_plain):
    values = random.integers(-2000, 2000, read(clean_file, DATA).shape)
    source = chebmpi.open_scan(_with_data(clean_file, tmp_path / "scan.mdf", values, **options)).source
    assert (source.plain is not None) == is_plain
    assert np.array_equal(source.read(slice(3, 7), slice(0, 1), None), values[3:7])


def test_a_file_that_was_laid_out_anew_is_not_read_at_the_old_place(clean_file, tmp_path, random):
    values = random.integers(-2000, 2000, read(clean_file, DATA).shape)
    source = chebmpi.open_scan(_with_data(clean_file, tmp_path / "scan.mdf", values, dtype="i2")).source
    _with_data(clean_file, tmp_path / "scan.mdf", -values, dtype="f8", userblock_size=512)
    assert np.array_equal(source.read(slice(0, 2), slice(0, 1), None), -values[:2])
    (tmp_path / "scan.mdf").unlink()
    with pytest.raises(chebmpi.ChebMPIError, match=r"scan\.mdf"):
        source.read(slice(0, 2), slice(0, 1), None)
