"""Work on folders that is not reconstruction: opening a study, and seeing that a scan is done."""

import shutil
import time
import warnings

import h5py
from support.command import run
from support.series import write_series

import chebmpi
from benchmarks.measure import row
from chebmpi.io import provenance


def _seconds(function, *arguments):
    provenance._digest.cache_clear()  # As in a new process.
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def opening_studies(folder):
    """Every scan has the same name, which is the hardest case for pairing it with its image."""
    warnings.simplefilter("ignore", chebmpi.ChebMPIWarning)
    scan, seconds = write_series(folder / "one.mdf", 40), {}
    for count in (10, 100):
        study = folder / f"study{count}"
        for mouse in range(count):
            (study / f"mouse{mouse}").mkdir(parents=True)
            with h5py.File(shutil.copy(scan, study / f"mouse{mouse}" / "day1.mdf"), "r+") as file:
                file["experiment/number"][...] = mouse
        run("reconstruct", study, "-o", study / "images", "--method", "chebfit", "--no-estimate-tracer")
        seconds[count] = min(_seconds(chebmpi.open_study, study) for _ in range(3))
        assert len(chebmpi.open_study(study).names) == count
    measured = f"{seconds[100] / seconds[10]:.1f} ({seconds[100]:.2f} s over {seconds[10]:.2f} s)"
    yield row("Opening a study of 100 scans with their images, over one of 10", measured)


def finished_scan(folder):
    """Both runs are in this process, so neither counts the start of Python."""
    (scans := folder / "finished").mkdir()
    size = write_series(scans / "long.mdf", 103_000).stat().st_size
    for frames in ("mean", "all"):
        command = ("reconstruct", scans, "-o", folder / f"finished-{frames}", "--frames", frames)
        first, second = _seconds(run, *command), _seconds(run, *command)
        assert "Skipped" in run(*command).stdout
        what = f"Seeing that a scan of {size / 1e9:.1f} GB is done, over reconstructing it, frames = {frames}"
        yield row(what, f"{second / first:.3f} ({second:.2f} s over {first:.1f} s)")
    shutil.rmtree(scans)
