import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from support.files import distance
from support.realistic import error
from support.series import moving_tracer, write_series

import chebmpi
from chebmpi.io.layouts import Hdf5Source


def test_a_change_recomputes_only_the_stages_after_it(clean_file):
    pipeline = chebmpi.Pipeline(clean_file)
    pipeline.image(method="dcr-eq")

    def stages(**changes):
        before = Counter(pipeline.computed)
        pipeline.image(method="dcr-eq", **changes)
        return set(pipeline.computed - before) - {"placement", "stated chain", "tracer", "change over time"}

    assert stages(lambda_=0.1, regulariser="l1") == set()
    assert stages(grid=11) == {"model", "problem"}
    assert stages(self_calibrate=False) == {"receive chain", "problem"}
    assert stages(subtract_background=False) == {"spectrum", "band", "receive chain", "problem"}


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    return write_series(tmp_path_factory.mktemp("series") / "series.mdf", 1100)


@pytest.mark.parametrize(("method", "limit"), [("dcr-eqanis", 0.55), ("chebfit", 0.25)])
def test_a_series_is_lazy_and_each_frame_is_what_it_would_be_alone(series, tmp_path, monkeypatch, method, limit):
    pipeline = chebmpi.Pipeline(series)
    image = pipeline.image(method=method, frames="all")
    assert image.is_lazy
    reads, original = [], Hdf5Source.read
    monkeypatch.setattr(Hdf5Source, "read", lambda *arguments: reads.append(arguments[1]) or original(*arguments))
    frame = image.data[1013].compute()
    assert sum(item.stop - item.start for item in reads) <= 256
    assert error(chebmpi.Image(frame[None], image.grid), moving_tracer()[1][13]) < limit
    chebmpi.save_image(image, tmp_path / "all.mdf")
    stored = chebmpi.open_image(tmp_path / "all.mdf")
    np.testing.assert_allclose(stored.data[1013], frame, atol=1e-5 * frame.max())
    alone = pipeline.image(method=method, frames="1013:1014", lambda_=image.lambda_)
    assert distance(frame, alone.data[0]) < (1e-3 if method == "dcr-eqanis" else 0.1)
    assert stored.residual[1013] == pytest.approx(alone.residual[0], rel=1e-2 if method == "dcr-eqanis" else 0.6)


def test_the_blurred_series_averages_to_the_blurred_mean(clean_file):
    pipeline = chebmpi.Pipeline(clean_file)
    for axis, frames in pipeline.blurred(frames="all").items():
        assert len(frames.data) == 8
        assert distance(frames.mean(), pipeline.blurred()[axis].mean()) < 1e-4


def test_cancelling_leaves_the_pipeline_usable(clean_file, clean_image):
    def cancel(progress):
        if progress.stage == "Solving":
            raise chebmpi.Cancelled

    pipeline = chebmpi.Pipeline(clean_file)
    with pytest.raises(chebmpi.Cancelled):
        chebmpi.reconstruct(clean_file, progress=cancel)
    with pytest.raises(chebmpi.Cancelled), chebmpi.common.runtime.monitor(cancel):
        pipeline.image(method="chebfit")
    np.testing.assert_array_equal(pipeline.image(method="chebfit").data, clean_image.data)


@pytest.mark.parametrize(
    "changes",
    [
        {"grid": 100000},
        {"grid": 100000, "method": "chebfit"},
        {"grid": 100000, "method": "sm-eq"},
        {"grid": 301, "rank": "full"},
        {"padding": 100000},
        {"margin": 3000},
        {"memory_limit_gb": 0.001},
    ],
)
def test_sizes_that_a_user_asks_for_are_checked(clean_file, changes):
    with pytest.raises(chebmpi.ChebMPIError, match=r"memory limit|too strong"):
        chebmpi.reconstruct(clean_file, **changes)


def test_a_grid_of_the_wrong_dimension_is_refused(clean_file):
    with pytest.raises(chebmpi.ChebMPIError, match="3 sizes, but the scan has 2"):
        chebmpi.reconstruct(clean_file, grid="9x9x9")
    with pytest.raises(chebmpi.ChebMPIError, match="at least 2 pixels"):
        chebmpi.reconstruct(clean_file, grid="9x1")
    assert chebmpi.reconstruct(clean_file, grid="9x7x1").data.shape == (1, 1, 7, 9)


def test_the_whole_api_and_the_command_line_work_without_gui_packages():
    script = """
import sys
sys.modules.update(dict.fromkeys(["napari", "magicgui", "qtpy", "PyQt6", "PySide6", "distributed"]))
import chebmpi, chebmpi.cli
assert not {"numpy", "scipy", "h5py"} & set(sys.modules), "start-up is heavy"
for name in chebmpi.__all__:
    getattr(chebmpi, name)
print(chebmpi.reconstruct(chebmpi.sample_path("letter"), method="dcr-eq", frames="all").mean().shape)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "(1, 21, 21)"


def test_one_image_imports_no_library_that_it_does_not_need(tmp_path):
    script = """
import sys, chebmpi.cli
chebmpi.cli.app(["reconstruct", *sys.argv[1:], "--method", "chebfit", "--no-estimate-tracer"], standalone_mode=False)
print({"dask", "matplotlib", "scipy.interpolate", "scipy.optimize", "scipy.spatial"} & set(sys.modules))
"""
    arguments = [chebmpi.sample_path("letter"), "-o", tmp_path / "image.mdf"]
    assert subprocess.check_output([sys.executable, "-c", script, *arguments], text=True).split()[-1] == "set()"


def test_each_step_runs_once_and_the_spectrum_needs_no_later_one(clean_file):
    pipeline = chebmpi.Pipeline(clean_file)
    pipeline.spectrum()
    assert set(pipeline.computed) == {"orientation", "scan checks", "spectrum"}
    image = pipeline.image()
    pipeline.check()
    pipeline.receive_chain()
    assert image.tracer.is_estimated
    assert image.settings == chebmpi.Settings()
    assert {name for name, runs in pipeline.computed.items() if runs > 1} == {"model"}
