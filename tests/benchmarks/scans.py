"""Long series, many patches and volumes."""

import os
import time
import tracemalloc
from functools import partial
from unittest import mock

import numba
import numpy as np
from support import sequences
from support.patches import lattice, patch_scan, repeated_mosaic
from support.realistic import error
from support.reference import SHARED, reference_path
from support.series import moving_tracer, turning_volumes, write_open_mpi_look_alike, write_series, write_volumes
from threadpoolctl import threadpool_limits

import chebmpi
from benchmarks.measure import median_seconds, row, whole_process
from chebmpi.pipeline.pipeline import reconstructor_of
from chebmpi.pipeline.tracer_stage import _bank

FRAME_SECONDS = 652.8e-6
VOLUME_SECONDS = 21.5424e-3


def long_series(folder):
    scans = {count: write_series(folder / f"series-{count}.mdf", count) for count in (2000, 20000)}
    for method in ("dcr-eqanis", "chebfit"):
        arguments = ("-o", folder / "out.mdf", "--frames", "all", "--method", method)
        (_, small), (seconds, large) = (whole_process("reconstruct", path, *arguments) for path in scans.values())
        yield row(
            f"20,000 frames, `{method}`, file to file with checks and estimate",
            f"{seconds:.1f} s, {seconds / (20000 * FRAME_SECONDS):.2f} of the scanner's time; "
            f"{large:.0f} MB, and {small:.0f} MB for 2,000",
        )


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


def _row_sizes(operator):
    if len(operator.input_shape) == 3:  # Too many columns to go through.
        return operator.output_norms.ravel()
    units = np.eye(np.prod(operator.input_shape), dtype=np.float32)
    columns = (operator.forward(np.reshape(part, (-1, *operator.input_shape))) for part in _groups(units))
    return np.sqrt(sum((part**2).sum(axis=0) for part in columns)).ravel()


def _kaczmarz_row(name, path, phantoms, sweeps, count, **tracer):
    """Both go from spectra to images on one thread. Kaczmarz has our weights, its best λ and the rows it needs."""
    pipeline = chebmpi.Pipeline(path)
    settings = chebmpi.Settings(method="chebfit", frames="all", estimate_tracer=False, **tracer)
    ours = reconstructor_of(pipeline, settings)
    spectra, operator, grid = ours.spectrum.of_images(0, count), ours.problem.operator, ours.placement.grid
    sizes = _row_sizes(operator)

    def mean_error(images):
        frames = (chebmpi.Image(image.reshape(1, *grid.shape), grid) for image in images)
        return np.mean([error(*pair) for pair in zip(frames, phantoms, strict=False)])

    def on_rows(kept):
        rows = np.sort(np.argsort(-sizes)[:kept])
        units = (np.eye(1, len(sizes), index, np.float32).reshape(operator.output_shape) for index in rows)
        matrix = np.concatenate([operator.adjoint(np.array(part)).reshape(len(part), -1) for part in _groups(units)])

        def theirs(lambda_, frames):
            data = np.ascontiguousarray(ours.data(spectra[:frames]).reshape(frames, -1)[:, rows])
            images = compiled_kaczmarz(matrix, data, np.float32(lambda_ * operator.norm**2), sweeps)
            return ours.readout(images.reshape(-1, *operator.input_shape))

        misfit, best = min((mean_error(theirs(value, len(phantoms))), value) for value in np.logspace(-6, -2, 5))
        return misfit, kept, partial(theirs, best, len(phantoms))

    most = int((sizes > 1e-4 * sizes.max()).sum())
    trials = [on_rows(kept) for kept in (min(most, 6000) // parts for parts in (4, 2, 1))]
    their_error, kept, theirs = next(trial for trial in trials if trial[0] <= trials[-1][0] + 0.01)

    def prepared(iterations):
        return partial(reconstructor_of(pipeline, settings.replace(max_iterations=iterations)).apply, spectra)

    fewest = next(steps for steps in range(1, 50) if mean_error(prepared(steps)()[0]) <= their_error)
    with threadpool_limits(1):
        slow = median_seconds(theirs) / len(phantoms)
        fast, default = (median_seconds(prepared(steps)) / count for steps in (fewest, "auto"))
    return row(
        f"`chebfit` per {name} against Kaczmarz ({sweeps} sweeps of {kept} rows, "
        f"{slow * 1e3:.3g} ms, error {their_error:.3f})",
        f"{slow / default:.1f}× by default (error {mean_error(prepared('auto')()[0]):.3f}); "
        f"{slow / fast:.1f}× at no worse error (`--max-iterations {fewest}`)",
    )


def _groups(items, size=100):
    items = iter(items)
    while group := [item for _, item in zip(range(size), items, strict=False)]:
        yield group


def against_kaczmarz(folder):
    yield _kaczmarz_row("frame", write_series(folder / "kaczmarz.mdf", 256), moving_tracer()[1], 10, 256)
    yield _kaczmarz_row("volume", write_volumes(folder / "kaczmarz-3d.mdf", 32), turning_volumes()[1], 3, 32)
    scanners = {"turning line": sequences.turning_line(20, 4.0), "raster": sequences.raster(steps=(30, 30), slant=1)}
    for name, scanner in scanners.items():
        letter = sequences.letter(scanner.radius)
        scan = sequences.record(scanner, letter, noise=0.02, amounts=(1.0,) * 32)
        yield _kaczmarz_row(f"frame of a {name}", scan, [letter] * 8, 10, 32, anisotropy=0)


def many_patches(folder):
    path, output = write_open_mpi_look_alike(folder / "patches.mdf", 1000), ("-o", folder / "out.mdf")
    seconds, peak = whole_process("reconstruct", path, *output, repeats=1)
    yield row("(2, 19000, 3, 1632) int16 in 19 patches, `dcr-eqanis`", f"{seconds:.1f} s, {peak:.0f} MB")
    steps = np.arange(-9, 10.0)
    layouts = {
        "19 slices": (lattice([0], [0], steps), (12, 12, 0), (11, 11, 8)),
        "361 lines": (lattice([0], steps, steps / 2), (12, 0, 0), (11, 8, 4)),
        "8 volumes": (lattice([-10, 10], [-10, 10], [-5, 5]), (12, 12, 12), (16, 16, 8)),
    }
    for name, layout in layouts.items():
        chebmpi.save_scan(patch_scan(*layout, points=12)[0], path, overwrite=True)
        seconds, peak = whole_process("reconstruct", path, *output, "--method", "chebfit", repeats=1)
        yield row(f"{name} as one image, whole process", f"{seconds:.1f} s, {peak:.0f} MB")
    few, many = (_first_image(repeated_mosaic(count), estimate_tracer=False) for count in (4, 40))
    yield row("A mosaic of 40 patches over one of 4", f"{many / few:.1f}× ({many:.1f} s)")


def volumes(folder):
    scans = [write_volumes(folder / f"volumes-{count}.mdf", count) for count in (100, 1000)]
    for method in ("chebfit", "dcr-eqanis"):
        arguments = ("-o", folder / "out.mdf", "--frames", "all", "--method", method, "--no-estimate-tracer")
        # The first run fills the cache for the two that count.
        runs = [whole_process("reconstruct", path, *arguments, repeats=1) for path in (scans[0], *scans)]
        (short, small), (long, large) = runs[1:]
        each = (long - short) / 900
        yield row(
            f"Each further 21³ volume, `{method}`, file to file",
            f"{each * 1e3:.1f} ms, {each / VOLUME_SECONDS:.2f} of the scanner's time; "
            f"{large:.0f} MB for 1,000, and {small:.0f} MB for 100",
        )


def _first_image(scan, **changes):
    """Seconds, with nothing kept from before."""
    _bank.cache_clear()
    start = time.perf_counter()
    with mock.patch.dict(os.environ, CHEBMPI_CACHE_GB="0"):
        chebmpi.Pipeline(scan).image(method="chebfit", **changes)
    return time.perf_counter() - start


def estimate(folder):
    if not SHARED.is_dir():
        yield row("Estimate", "skipped: no reference data")
        return
    for name, repeats in (("neel-wide-snake", 3), ("volume-cone", 1)):
        arguments = ("reconstruct", reference_path(name), "-o", folder / "out.mdf", "--method", "chebfit")
        with mock.patch.dict(os.environ, CHEBMPI_CACHE_GB="0"):
            (found, peak), (given, small) = (
                whole_process(*arguments, *more, repeats=repeats) for more in ([], ["--no-estimate-tracer"])
            )
        inner = np.divide(*(_first_image(reference_path(name), estimate_tracer=on) for on in (True, False)))
        yield row(
            f"First image of `{name}` by `chebfit`, whole process",
            f"{given:.1f} s and {small:.0f} MB with given values; "
            f"{found:.1f} s and {peak:.0f} MB with the estimate ({inner:.1f}× without Python's start)",
        )


def second_scan(folder):
    """Two scans of one tracer, each in a process of its own. The first finds the cache empty."""
    scans = [write_volumes(folder / f"second-{count}.mdf", count) for count in (2, 3)]
    for method in ("dcr-eqanis", "chebfit"):
        for label, flags in (("estimated", ()), ("given", ("--no-estimate-tracer",))):
            with mock.patch.dict(os.environ, CHEBMPI_CACHE=str(folder / f"{method}-{label}")):
                arguments = ("-o", folder / "out.mdf", "--method", method, *flags)
                first, second = (whole_process("reconstruct", path, *arguments, repeats=1)[0] for path in scans)
            measured = f"{second / first:.2f} ({second:.1f} s of {first:.1f} s)"
            yield row(f"First volume of a second scan over the first, `{method}`, tracer {label}", measured)


def curves(folder):
    labels, peaks = np.arange(21 * 21).reshape(21, 21) // 63, []
    for count in (2000, 20000):
        image = chebmpi.reconstruct(write_series(folder / f"curves-{count}.mdf", count), method="chebfit", frames="all")
        tracemalloc.start()
        chebmpi.measure(image, labels)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    saving = median_seconds(partial(chebmpi.save_image, image, folder / "out.mdf", overwrite=True), least=2)
    measuring = median_seconds(partial(chebmpi.measure, image, labels), least=2)
    yield row(
        "Curves of 6 regions over 20,000 frames, over their reconstruction to a file",
        f"{measuring / saving:.2f} ({measuring:.1f} s); {peaks[1]:.0f} MB allocated, and {peaks[0]:.0f} MB for 2,000",
    )
