"""However a file lays out a system matrix, each spectrum ends up at its own position, or a warning says that not."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from support.files import DATA, distance, edit, read

import chebmpi
from chebmpi.calibration.reading import Calibration
from chebmpi.data.scan import MemorySource
from chebmpi.settings import GeometrySettings, ParticleSettings
from chebmpi.signal.matrix_order import in_checked_order
from chebmpi.signal.matrix_view import lazy_matrix
from chebmpi.simulation.simulator import simulate_calibration
from chebmpi.validation.calibration_positions import MatrixLayout

GRID = chebmpi.Grid((3, 6, 7), (1e-3, 2.5e-3, 2e-3), (0.0, -1e-3, 3e-3))
COUNT, POSITIONS, GRADIENT = 126, GRID.positions(), np.array([-1, -1, 2])
VOXELS = np.arange(COUNT).reshape(GRID.shape)
SHUFFLED = np.random.default_rng(0).permutation(COUNT)
#: The voxel that is visited at each step, as MPIMeasurements.jl does it.
JULIA = np.array([VOXELS[k, 5 - j if k % 2 else j, 6 - i if (j + k) % 2 else i] for k, j, i in np.ndindex(GRID.shape)])
BRUKER = np.argsort(JULIA)
MEANDERS = {"calibration/isMeanderingGrid": 1}
HYBRID = {"calibration/method": "hybrid", "calibration/fieldOfView": np.ptp(POSITIONS * GRADIENT, axis=0)}


@pytest.fixture(scope="module")
def matrix(letter):
    return simulate_calibration(letter, GRID, ParticleSettings(), GeometrySettings())


@pytest.fixture(scope="module")
def original(matrix, tmp_path_factory):
    chebmpi.save_scan(matrix, path := tmp_path_factory.mktemp("matrix") / "matrix.mdf")
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copy(original, tmp_path / "matrix.mdf")


def stored_as(visited):
    return {DATA: lambda data: data[..., visited]}


def in_time(visited):
    """As samples, with a drifting background frame before each row."""
    is_background = np.arange(COUNT + 18) % 8 == 0

    def frames(data):
        samples = np.zeros((len(is_background), 1, 3, 1632), np.float32)
        samples[~is_background] = np.fft.irfft(np.moveaxis(data[..., visited], -1, 0))
        return samples + np.linspace(1, 1.01, len(samples))[:, None, None, None] * samples[1:9].sum(axis=0)

    flags = dict.fromkeys(("isFourierTransformed", "isFastFrameAxis", "isBackgroundCorrected"), 0)
    flags["isBackgroundFrame"] = is_background
    return {DATA: frames} | {f"measurement/{name}": value for name, value in flags.items()}


def permuted(acquired):
    return {"measurement/isFramePermutation": 1, "measurement/framePermutation": acquired + 1}


SELECTED = {
    DATA: lambda data: data[:, :, 60:300:2, JULIA],
    "measurement/isFrequencySelection": 1,
    "measurement/frequencySelection": np.arange(61, 301, 2),
}
TOP_DOWN, Y_FASTEST = VOXELS[::-1, ::-1].ravel(), VOXELS.transpose(0, 2, 1)
SNAKE_ALONG_Y = np.array([Y_FASTEST[k, 6 - j if k % 2 else j][:: (-1) ** (j + k)] for k, j in np.ndindex(3, 7)]).ravel()
JITTER = np.random.default_rng(1).uniform(-2e-5, 2e-5, POSITIONS.shape)
LAYOUTS = {
    "from the top": (stored_as(TOP_DOWN) | {"calibration/positions": POSITIONS[TOP_DOWN]}, []),
    "in any order": (stored_as(SHUFFLED) | {"calibration/positions": (POSITIONS + JITTER)[SHUFFLED]}, []),
    "listed and meandering": (in_time(JULIA) | MEANDERS | {"calibration/positions": POSITIONS[JULIA]}, []),
    "placeholders": (dict.fromkeys(("calibration/positions", "calibration/offsetFields"), 0 * POSITIONS), []),
    "offset fields": (
        stored_as(TOP_DOWN) | HYBRID | {"calibration/offsetFields": POSITIONS[TOP_DOWN] * GRADIENT},
        ["calibration-hybrid"],
    ),
    "a box in tesla": (
        stored_as(VOXELS[:, ::-1, ::-1].ravel()) | HYBRID | {"calibration/fieldOfViewCenter": lambda r: r * GRADIENT},
        ["calibration-hybrid"],
    ),
    "Bruker's meander": (in_time(BRUKER) | MEANDERS, []),
    "the other meander": (in_time(JULIA) | MEANDERS, ["calibration-meandering"]),
    "meandering along y": (in_time(SNAKE_ALONG_Y) | MEANDERS | {"calibration/order": "yxz"}, []),
    "sorted": (MEANDERS | permuted(JULIA), []),
    "sorted by the other rule": (stored_as(JULIA[JULIA]) | MEANDERS | permuted(JULIA), ["calibration-meandering"]),
    "sorted, with the old list": (MEANDERS | {"calibration/positions": POSITIONS[JULIA]}, ["calibration-meandering"]),
    "selected and unsorted": (SELECTED | MEANDERS, ["calibration-meandering"]),
    "meandering with no flag": (stored_as(BRUKER), ["calibration-reordered"]),
    "a grid in the order of time": (stored_as(SHUFFLED) | permuted(SHUFFLED), ["calibration-reordered"]),
    "a wrong order": (stored_as(Y_FASTEST.ravel()), ["calibration-reordered"]),
    "a list that is too short": ({"calibration/positions": POSITIONS[1:]}, ["calibration-positions-differ"]),
    "a list beside another box": (
        {"calibration/positions": POSITIONS, "calibration/fieldOfViewCenter": [0.0, 0.01, 0]},
        ["calibration-positions-differ"],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_user_finds_each_spectrum_at_its_position(path, matrix, layout):
    changes, codes = LAYOUTS[layout]
    scan, bins = chebmpi.open_scan(edit(path, changes)), np.arange(60, 300, 2)
    ours, theirs = (MatrixLayout.of(item, chebmpi.Settings(), 0) for item in (scan, matrix))
    assert [note.code for note in ours.calibration.notes] == codes
    np.testing.assert_allclose(ours.positions, POSITIONS, atol=1e-5)
    expected = theirs.spectra(VOXELS.ravel(), bins)
    assert distance(ours.spectra(VOXELS.ravel(), bins), expected) < 0.01
    assert distance(ours.calibration.voxel_spectra(np.arange(42), bins), expected[42:84, :2]) < 0.01
    assert distance(lazy_matrix(scan, 0)[0][80].compute().ravel(), expected[:, 0, 10]) < 0.01


def test_a_saved_copy_keeps_the_order_that_was_found(path, tmp_path):
    chebmpi.save_scan(chebmpi.open_scan(edit(path, stored_as(JULIA) | MEANDERS)), tmp_path / "copy.mdf")
    np.testing.assert_allclose(read(tmp_path / "copy.mdf", "calibration/positions"), POSITIONS[JULIA], atol=1e-9)


def test_an_order_that_nothing_explains_is_not_to_be_trusted(path):
    (note,) = in_checked_order(chebmpi.open_scan(edit(path, stored_as(SHUFFLED)))).notes
    assert (note.code, note.severity) == ("calibration-order-wrong", "do not trust")


def test_a_meander_that_noise_hides_is_named(path, random):
    noise = random.standard_normal((*read(path, DATA).shape, 2)) @ [1, 1j]
    scan = in_checked_order(chebmpi.open_scan(edit(path, MEANDERS | {DATA: noise})))
    assert [note.code for note in scan.notes] == ["calibration-order-uncertain"]


@pytest.mark.parametrize(
    ("amplitudes", "shape", "spacing_mm"),
    [
        ((12, 0, 0), (1, 1, 21), (1, 1, 1.2)),
        ((12, 0, 0), (3, 5, 6), (1, 2, 3)),
        ((12, 12, 0), (1, 3, 24), (1, 3, 0.5)),
        ((12, 12, 0), (1, 5, 6), (1, 6, 5)),
    ],
)
def test_a_right_order_is_left_alone_at_any_noise(random, amplitudes, shape, spacing_mm):
    scan, grid = (
        chebmpi.simulate("dot", amplitudes_mt=amplitudes),
        chebmpi.Grid(shape, tuple(np.divide(spacing_mm, 1e3))),
    )
    matrix = simulate_calibration(scan, grid, ParticleSettings(), GeometrySettings())
    data = matrix.source.data
    for share in (0, 0.1, 1, 10):
        noise = share * data.std() * (random.standard_normal((*data.shape, 2)) @ [1, 1j])
        checked = in_checked_order(replace(matrix, source=MemorySource(data + noise)))
        assert (checked.calibration.order, checked.notes) == ("checked", ())
        np.testing.assert_array_equal(checked.calibration.frames, matrix.calibration.frames)


def test_a_large_matrix_is_judged_by_a_small_part(matrix):
    class Counting:
        values = requests = 0

        def read(self, frames, periods, columns):
            block = np.ones((frames.stop - frames.start, 1, 3, len(columns)), np.complex64)
            self.values, self.requests = self.values + block.size, self.requests + 1
            return block

    count, source = 37**3, Counting()
    grid = chebmpi.Grid((37,) * 3, (5e-4, 1e-3, 1e-3))
    layout = replace(matrix.calibration, grid=grid, frames=np.arange(count).reshape(grid.shape))
    frames = {"is_background": np.zeros(count, bool), "acquired": np.arange(count)}
    assert in_checked_order(replace(matrix, source=source, calibration=layout, **frames)).calibration.order == "checked"
    assert (source.values < 40_000, source.requests) == (True, 3)


def test_a_size_of_zeros_is_unknown_and_a_setting_gives_it(path, letter):
    edit(path, {"calibration/deltaSampleSize": np.zeros(3)})
    pipeline, settings = chebmpi.Pipeline(letter), chebmpi.Settings(method="learned", calibration=path, grid="9x9")
    unknown, given = pipeline.image(settings), pipeline.image(settings, sample_size_mm=1.5)
    assert any(note.code == "sample-taken-for-point" and "sample_size_mm" in note for note in unknown.warnings)
    assert "sample-taken-for-point" not in [note.code for note in given.warnings]
    assert distance(given, unknown) > 0.01


@pytest.mark.parametrize(
    ("litres", "edge", "words"), [(4e-6, 2e-3, ""), (27e-6, 0, ""), (4e-3, 2e-3, "44.7 mg"), (1e-9, 0, "too little")]
)
def test_iron_that_no_sample_holds_is_questioned(path, letter, litres, edge, words):
    sample = {"tracer/concentration": [0.2], "tracer/volume": [litres], "calibration/deltaSampleSize": [edge * 1.0] * 3}
    scan = chebmpi.open_scan(edit(path, sample | {"calibration/_sampleMoment": None}))
    notes = Calibration.matching(scan, letter, chebmpi.Settings()).notes
    assert [(note.code, words in note) for note in notes] == [("sample-iron-implausible", True)] * bool(words)
    assert not Calibration.matching(scan, letter, chebmpi.Settings(sample_moment=1e-6)).notes
