"""Field-free lines and rasters: the figures of docs/sequences.md."""

import itertools
import time
from dataclasses import replace

import numpy as np
from support import sequences

import chebmpi
from benchmarks.measure import median_seconds, row, whole_process
from chebmpi.common.threads import one_blas_thread
from chebmpi.forward_models.periods_fit import PeriodsFit
from chebmpi.pipeline.pipeline import reconstructor_of
from chebmpi.settings import KernelSettings, ParticleSettings
from chebmpi.signal.chain import Setup

#: No default was chosen on these seeds.
SEEDS = range(20000, 20008)


def _turning_line():
    scanner = sequences.turning_line(20, 4.0, ((0.03, 20), (0.005, 1)), frequency=1e4, harmonics=50)
    return sequences.record(scanner, sequences.letter(scanner.radius), noise=0.02, phases=0.2)


@one_blas_thread()
def line_against_matrix(_):
    """Forward plus adjoint at 64² pixels with no margin, for all bins of the band and for the 75 of a short export."""
    scan = _turning_line()
    for item in (scan, sequences.as_exported(scan, 3, 12, 3)):
        setup = Setup.of(chebmpi.Pipeline(item).spectrum().in_band(chebmpi.Settings()))
        operator = PeriodsFit(setup, ParticleSettings(), KernelSettings(grid=64, margin=0)).operator
        matrix, image = np.ascontiguousarray(operator.matrix()), np.ones((1, 64, 64), np.float32)
        ours = median_seconds(lambda: operator.adjoint(operator.forward(image)))  # noqa: B023
        explicit = median_seconds(lambda: (matrix @ image.ravel()) @ matrix)  # noqa: B023
        times = f"{ours * 1e3:.2f} ms against {explicit * 1e3:.1f} ms, {explicit / ours:.0f} times faster"
        yield row(f"Turning line at 64², {len(setup.bins)} bins", times)


def first_images(folder):
    scans = {
        "turning line at 64²": (_turning_line(), "--grid", "64"),
        "swept line of 420 periods": (chebmpi.simulate("letter", sequence="swept-line", noise=0.02),),
        "raster of 900 periods": (chebmpi.simulate("letter", sequence="raster", sweep_steps=30, noise=0.02),),
    }

    def first_image(scan, *flags):
        chebmpi.save_scan(scan, folder / "scan.mdf", overwrite=True)
        return whole_process("reconstruct", folder / "scan.mdf", "-o", folder / "image.mdf", *flags)

    letter = chebmpi.simulate("letter", noise=0.02)
    plain, fitted = first_image(letter)[0], first_image(letter, "--method", "chebfit")[0]
    yield row("First image of a plain 2D scan", f"{plain:.1f} s by default, and {fitted:.1f} s by `chebfit`")
    for name, arguments in scans.items():
        seconds, megabytes = first_image(*arguments)
        times = f"{seconds / plain:.1f} and {seconds / fitted:.1f} times those"
        yield row(f"First image of a {name}", f"{seconds:.1f} s, {times}; {megabytes:.0f} MB")


def sequence_family(_):
    for kind in sequences.KINDS:
        errors, amounts, held = [], [], []
        for seed in SEEDS:
            scan, phantom, _ = sequences.family(kind, seed)
            image = chebmpi.Pipeline(scan).image()
            error, amount = sequences.score(image, phantom)
            errors.append(error)
            if limits := image.amount_range:
                amounts.append(amount)
                held.append(limits.low <= 1 / amount <= limits.high)
        weighed = (
            f"; amounts {min(amounts):.2f} to {max(amounts):.2f}, range holds {sum(held)} of {len(held)}"
            if held
            else ""
        )
        yield row(f"Family {kind}", f"error {np.mean(errors):.2f}, at most {max(errors):.2f}{weighed}")


@one_blas_thread()
def factorised_series(_):
    """The same spectrum, solved as a single image and as a frame of a long series."""
    errors, amounts, setups = [], [], []
    for kind, seed in itertools.product(sequences.KINDS, SEEDS[:2]):
        scan, phantom, _ = sequences.family(kind, seed)
        pipeline = chebmpi.Pipeline(scan)
        image, single = pipeline.image(), reconstructor_of(pipeline, chebmpi.Settings(method="chebfit"))
        start, problem = time.perf_counter(), single.problem.factorised()
        if problem is not single.problem:
            setups.append(time.perf_counter() - start)
            most, tolerance = problem.stopping["admm"]
            settings = single.settings.replace(max_iterations=most, tolerance=tolerance)
            frame = replace(single, problem=problem, settings=settings).apply(single.spectrum.values[None])[0]
            errors.append(sequences.score(replace(image, data=frame), phantom)[0] - sequences.score(image, phantom)[0])
            amounts.append(abs(frame.sum() / image.data.sum() - 1))
    yield row(
        f"A factorised series against single images, {len(errors)} scans",
        f"error {min(errors):+.3f} to {max(errors):+.3f}; amounts differ by {np.median(amounts):.1%} in the median "
        f"and {max(amounts):.1%} at most; factorising takes {min(setups):.1f} to {max(setups):.1f} s",
    )
