"""Long series, many patches and volumes."""

import time
from collections import Counter
from functools import partial
from unittest import mock

import numba
import numpy as np
from support.realistic import error
from support.reference import SHARED, reference_path, score
from support.series import PHASES, moving_tracer, write_open_mpi_look_alike, write_series
from threadpoolctl import threadpool_limits

import chebmpi
from benchmarks.measure import median_seconds, row, whole_process
from chebmpi.operators.convolution import RankConvolution
from chebmpi.operators.signal_model import as_real
from chebmpi.signal.chain import Measurement

FRAME_SECONDS = 652.8e-6
VOLUME_SECONDS = 21.5424e-3


def long_series(folder):
    scans = {count: write_series(folder / f"series-{count}.mdf", count) for count in (2000, 20000)}
    for method, target in (("dcr-eqanis", 0.33), ("chebfit", 1.0)):
        (_, small), (seconds, large) = (
            whole_process(
                "reconstruct", path, "-o", folder / "out.mdf", "--frames", "all", "--method", method, repeats=5
            )
            for path in scans.values()
        )
        ratio = seconds / (20000 * FRAME_SECONDS)
        what = f"20,000 frames, `{method}`"
        yield row(
            f"{what}, file to file, over the scanner's 13.1 s",
            f"{ratio:.2f} ({seconds:.1f} s)",
            target,
            ratio <= target,
        )
        yield row(f"{what}, peak memory", f"{large:.0f} MB; {small:.0f} MB for 2,000", "flat", large < 1.15 * small)


@numba.njit(fastmath=True)
def compiled_kaczmarz(matrix, data, weight, sweeps):
    """Regularised Kaczmarz in single precision."""
    images = np.zeros((len(data), matrix.shape[1]), np.float32)
    scale = 1 / ((matrix**2).sum(axis=1) + weight)
    for frame in range(len(data)):
        image, slack = images[frame], np.zeros(len(matrix), np.float32)
        for _ in range(sweeps):
            for index in range(len(matrix)):
                line, total = matrix[index], np.float32(0)
                for column in range(len(line)):
                    total += line[column] * image[column]
                step = np.float32((data[frame, index] - total - weight * slack[index]) * scale[index])
                slack[index] += step
                for column in range(len(line)):
                    image[column] += step * line[column]
            for column in range(len(image)):
                image[column] = max(image[column], np.float32(0))
    return images


def against_kaczmarz(folder):
    """Both go from spectra to images on one thread. Kaczmarz has the same weights, no zero rows, and its best λ."""
    pipeline = chebmpi.Pipeline(write_series(folder / "kaczmarz.mdf", 256))
    settings = chebmpi.Settings(method="chebfit", frames="all")
    ours = pipeline._run(pipeline._reconstructor, settings, {})
    spectra = ours.spectrum.of_images(0, 256)

    def mean_error(images):
        frames = (chebmpi.Image(image.reshape(1, *ours.grid.shape), ours.grid) for image in images[:PHASES])
        return np.mean([error(*pair) for pair in zip(frames, moving_tracer()[1], strict=True)])

    chain = pipeline.receive_chain(settings)
    operator, weigh = pipeline._model(settings.replace(method="sm-eqanis")).weighted(
        Measurement.of(ours.spectrum, chain)
    )
    rows = np.linalg.norm(operator.matrix(), axis=1) > 1e-4
    matrix = np.ascontiguousarray(operator.matrix()[rows])
    factor = (chain.inverse * weigh.weights).astype(np.complex64)

    def theirs(lambda_):
        data = np.ascontiguousarray(as_real(spectra[:, 0] * factor).reshape(256, -1)[:, rows])
        images = compiled_kaczmarz(matrix, data, np.float32(lambda_ * operator.norm**2), 10)
        return images.reshape(256, 25, 25)[:, 2:-2, 2:-2]

    their_error, best = min((mean_error(theirs(value)), value) for value in np.logspace(-6, -1, 11))

    def prepared(iterations):
        return pipeline._run(pipeline._reconstructor, settings, {"max_iterations": iterations})

    fewest = next(count for count in range(1, 50) if mean_error(prepared(count).apply(spectra)[0]) <= their_error)
    for name, iterations in ((f"`--max-iterations {fewest}`", fewest), ("converged, the default", "auto")):
        runs = (partial(theirs, best), partial(prepared(iterations).apply, spectra))
        with threadpool_limits(1):
            # Taking turns exposes both to the same load on the machine.
            slow, fast = np.median([[median_seconds(run, 0.2) / 256 for run in runs] for _ in range(9)], axis=0)
        yield row(
            f"`chebfit` ({name}) per frame against Kaczmarz ({slow * 1e6:.0f} µs, error {their_error:.3f})",
            f"{slow / fast:.1f}× ({fast * 1e6:.0f} µs, error {mean_error(runs[1]()[0]):.3f})",
            "10×",
            slow / fast >= 10,
        )


def many_patches(folder):
    path = write_open_mpi_look_alike(folder / "patches.mdf", 1000)
    seconds, peak = whole_process("reconstruct", path, "-o", folder / "out.mdf")
    assert chebmpi.open_image(folder / "out.mdf").data.shape == (1, 19, 21, 21)
    yield row("(2, 19000, 3, 1632) int16 in 19 patches", f"{peak:.0f} MB, {seconds:.1f} s", "1000 MB", peak < 1000)


def volume(folder):
    if not SHARED.is_dir():
        yield row("Volume", "skipped: no reference data")
        return
    path = reference_path("volume-cone")
    for method in ("chebfit", "dcr-eqanis"):
        seconds, peak = whole_process("reconstruct", path, "-o", folder / "out.mdf", "--method", method)
        pipeline, calls, pairs = chebmpi.Pipeline(path), Counter(), []

        def counted(self, apply, batch, original=RankConvolution._in_pieces, calls=calls):
            calls["halves"] += len(batch)
            return original(self, apply, batch)

        with mock.patch.object(RankConvolution, "_in_pieces", counted):
            for stage in (pipeline.receive_chain, pipeline.image, pipeline.image):
                start = time.perf_counter()
                image = stage(method=method)
                pairs.append(calls.pop("halves") / 2)
                last = time.perf_counter() - start
        misfit, amount = score(image, "volume-cone")
        fit = method == "chebfit"
        yield row(
            f"`volume-cone`, 21³, `{method}`",
            f"error {misfit:.3f}{f', amount {amount:.2f}' * fit}; {pairs[1]:.0f} operator pairs, after {pairs[0]:.0f} "
            f"for self-calibration; {peak:.0f} MB and {seconds:.1f} s in all; "
            f"each further volume {pairs[2]:.0f} pairs, "
            f"{last:.2f} s or {last / VOLUME_SECONDS:.0f}× the scanner's 21.5 ms",
            "0.26, 100 pairs, 1500 MB" * fit,
            (misfit <= 0.26 and pairs[1] <= 100 and peak < 1500) if fit else None,
        )
