"""The least time that a series needs on this machine: its imports, reading, arithmetic and writing, and no more."""

import subprocess
import sys
import time
from functools import partial
from unittest import mock

import numpy as np
from scipy import fft
from support.series import write_series, write_volumes

import chebmpi
from benchmarks.measure import median_seconds, row
from chebmpi.common.threads import one_blas_thread
from chebmpi.operators import factorisation
from chebmpi.pipeline.pipeline import reconstructor_of
from chebmpi.solvers import factorised


def _in_products(work):
    """Median seconds that ``work`` spends in products with the operator's matrices, and in all."""
    spent, original = [], factorisation.per_block

    def timed(*arguments):
        start = time.perf_counter()
        result = original(*arguments)
        spent[-1] += time.perf_counter() - start
        return result

    with mock.patch.object(factorised, "per_block", timed), mock.patch.object(factorisation, "per_block", timed):
        whole = median_seconds(lambda: (spent.append(0), work()))
    return np.median(spent), whole


@one_blas_thread()
def _per_frame(name, path, count, folder):
    settings, scan = chebmpi.Settings(method="chebfit", frames="all", estimate_tracer=False), chebmpi.open_scan(path)
    ours = reconstructor_of(chebmpi.Pipeline(scan), settings)
    read = partial(scan.source.read, slice(0, count), slice(0, 1), None)
    samples = read()[:, :, list(ours.spectrum.geometry.channels)].astype(np.float32)
    spectra, examine = ours.spectrum.of_images(0, count), ours.examiner(None)
    block = ours.block(spectra)
    written = block.rows.astype(np.float32).tobytes() + examine(block.solved).tobytes()
    solving, looking = _in_products(partial(ours.block, spectra)), _in_products(partial(examine, block.solved))
    parts = {
        "reading": median_seconds(read),
        "one transform": median_seconds(partial(fft.rfft, samples)),
        "the solver's products": solving[0],
        "the second look's products": looking[0],
        "writing": median_seconds(partial((folder / "block").write_bytes, written)),
    }
    listed = ", ".join(f"{part} {seconds / count * 1e6:.0f}" for part, seconds in parts.items())
    return row(
        f"Least µs on one core for a {name} by `chebfit`",
        f"{sum(parts.values()) / count * 1e6:.0f} ({listed}); "
        f"the whole solver takes {solving[1] / count * 1e6:.0f}, and the second look {looking[1] / count * 1e6:.0f}",
    )


def least_times(folder):
    for libraries in ("h5py, pydantic, typer, scipy.fft, scipy.linalg, scipy.sparse", "numba"):
        seconds = median_seconds(partial(subprocess.run, [sys.executable, "-c", f"import {libraries}"], check=True))
        yield row(f"Starting Python with {libraries}", f"{seconds:.2f} s")
    yield _per_frame("2D frame", write_series(folder / "least.mdf", 2000), 256, folder)
    yield _per_frame("21³ volume", write_volumes(folder / "least-3d.mdf", 32), 32, folder)
