"""The rank-p operator against the explicit matrix and against PyLops and PyProximal."""

import time
import warnings
from functools import partial

import numpy as np
import pylops
import pyproximal
from matplotlib.figure import Figure
from scipy import fft

import chebmpi
from benchmarks.measure import median_seconds, row, whole_process
from chebmpi.forward_models.dcr import COMPRESSION, LAMBDA, DirectChebyshev
from chebmpi.operators.basis import decompose
from chebmpi.operators.compression import compress
from chebmpi.operators.convolution import offsets_between
from chebmpi.paper.cost import paper_operator
from chebmpi.paper.kernels import paper_kernel
from chebmpi.physics.grid import pixel_centres
from chebmpi.settings import KernelSettings, ParticleSettings, SolverSettings
from chebmpi.signal.chain import Setup
from chebmpi.solvers.solve import solve


def pair_seconds(operator):
    image = np.random.default_rng(0).random((1, *operator.input_shape), np.float32)
    return median_seconds(lambda: operator.adjoint(operator.forward(image)))


def distance(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)


def against_matrix(folder):
    times = {"matrix": [], "rank 10, convolutions": [], "rank 10, as chosen": []}
    for size in (sizes := range(11, 62, 10)):
        matrix, convolutions = paper_operator(size, "full")[0], paper_operator(size, 10)[0]
        start = time.perf_counter()
        chosen = compress(convolutions, True, COMPRESSION)
        set_up = time.perf_counter() - start
        for values, operator in zip(times.values(), (matrix, convolutions, chosen), strict=True):
            values.append(pair_seconds(operator) * 1e3)
        if size in (21, 41, 61):
            slow, middle, fast = (values[-1] for values in times.values())
            image = np.random.default_rng(1).standard_normal((1, *matrix.input_shape), np.float32)
            off = distance(chosen.forward(image), matrix.forward(image))
            yield row(
                f"Forward plus adjoint against the matrix ({slow:.3g} ms), n = {size}",
                f"{slow / fast:.1f}× ({set_up:.1f} s to compress, {off:.1%} off); "
                f"convolutions alone {slow / middle:.1f}×",
            )
    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.subplots()
    for label, values in times.items():
        axes.semilogy(sizes, values, ".-", label=label)
    axes.set(xlabel="grid size n", ylabel="forward plus adjoint (ms)", xticks=sizes)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(folder / "performance.png", dpi=100)


def pylops_operator(size):
    """Pad, one FFT, and per channel and term a product, an inverse FFT, a crop and a weight, in float32."""
    inputs, outputs = [pixel_centres(size, size - 1)] * 2, [pixel_centres(size)] * 2
    basis = decompose(paper_kernel(), outputs, offsets_between(inputs, outputs), 10, 0, shared=False)
    wide, length = len(inputs[0]), fft.next_fast_len(len(basis.offsets[0]), real=True)
    padded = np.pad(basis.bases, [(0, 0), (0, 0), *[(0, length - len(basis.offsets[0]))] * 2])
    spectra = fft.rfft2(np.roll(padded, 1 - wide, (2, 3)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        transform = partial(pylops.signalprocessing.FFT2D, real=True, engine="scipy", dtype="float32")
        one, many = transform((length, length)), transform((2, 10, length, length))
    stack = (2, 10, length, length)
    return (
        pylops.Sum((2, 10, size, size), axis=1, dtype="float32")
        @ pylops.Diagonal(basis.weights(outputs), dtype="float32")
        @ pylops.Pad((2, 10, size, size), [(0, 0), (0, 0), *[(0, stack[-1] - size)] * 2], dtype="float32").H
        @ many.H
        @ pylops.Diagonal(spectra, dtype="complex64")
        @ pylops.Sum((20, spectra[0, 0].size), axis=0, dtype="complex64").H
        @ one
        @ pylops.Pad((wide, wide), [(0, length - wide)] * 2, dtype="float32")
    )


def against_peers(folder):
    size = 61
    theirs, convolutions = pylops_operator(size), paper_operator(size, 10)[0]
    theirs.forceflat = True
    ours = compress(convolutions, True, COMPRESSION)
    image = np.random.default_rng(0).standard_normal((1, *ours.input_shape), np.float32)
    assert distance(theirs.matvec(image.ravel()).real, ours.forward(image).ravel()) < 0.02
    with fft.set_workers(-1):
        slow = median_seconds(lambda: theirs.rmatvec(theirs.matvec(image.ravel())))
    ratio = slow / pair_seconds(ours)
    measured = f"{ratio:.0f}×; convolutions alone {slow / pair_seconds(convolutions):.1f}×"
    yield row(f"The same against PyLops ({slow * 1e3:.0f} ms), n = 61", measured)

    blurred = chebmpi.Pipeline(chebmpi.simulate("snake")).blurred(grid=size)
    data = np.stack([item.mean()[0] for item in blurred.values()])[None]
    data /= np.abs(data).max()
    norm = convolutions.norm
    weight = LAMBDA * norm**2

    def objective(values):
        values = values.real.astype(np.float32).ravel()
        return np.linalg.norm(theirs.matvec(values).real - data.ravel()) ** 2 + weight * np.linalg.norm(values) ** 2

    def their_fista(steps, callback=None):
        with fft.set_workers(-1):
            pyproximal.optimization.primal.ProximalGradient(
                pyproximal.L2(Op=theirs.toreal(), b=data.ravel()),
                pyproximal.L2(sigma=weight),
                np.zeros(image.size, np.float32),
                tau=1 / norm**2,
                niter=steps,
                acceleration="fista",
                callback=callback,
            )

    def our_solver():
        return solve(ours, data, LAMBDA, SolverSettings()).images

    start = time.perf_counter()
    goal = 1.001 * objective(our_solver())
    factorising = time.perf_counter() - start
    history = []
    their_fista(400, lambda values: history.append(objective(values)))
    steps = int(np.flatnonzero(np.array(history) <= goal)[0]) + 1
    slow, fast = median_seconds(lambda: their_fista(steps)), median_seconds(our_solver)
    cold = median_seconds(lambda: solve(paper_operator(size, 10)[0], data, LAMBDA, SolverSettings(solver="cg")))
    yield row(
        f"Time to the same objective against PyProximal's FISTA ({steps} steps, {slow:.1f} s), n = 61",
        f"{slow / fast:.0f}× after factorising once ({factorising:.1f} s); {slow / cold:.0f}× by `cg` with all set-up",
    )


def default_model(size, **changes):
    setup = Setup(paper_kernel().sequence, (0, 1), ())
    return DirectChebyshev(setup, ParticleSettings(), KernelSettings(grid=size, **changes))


def stored_kernel(folder):
    for size in (21, 51):
        stored, paper = default_model(size, rank=10).basis.nbytes / 1e3, paper_operator(size, 10)[1].nbytes / 1e3
        yield row(
            f"Stored rank-10 kernel, both channels, n = {size}",
            f"{stored:.0f} kB; with the paper's margin {paper:.0f} kB",
        )


def growth(folder):
    settings = SolverSettings(solver="fista", max_iterations=50, tolerance=0)
    times = []
    for size in (61, 201):
        operator = default_model(size).operator
        data = np.random.default_rng(0).standard_normal((1, *operator.output_shape), np.float32)
        times.append(median_seconds(partial(solve, operator, data, LAMBDA, settings)) / 50)
    ratio = times[1] / times[0]
    yield row("Time per FISTA iteration, 201² over 61²", f"{ratio:.1f}× ({times[1] * 1e3:.1f} ms)")
    for method in ("dcr-eqanis", "chebfit"):
        arguments = ("reconstruct", chebmpi.sample_path(), "-o", folder / "large.mdf", "--method", method)
        seconds, peak = whole_process(*arguments, "--grid", "201x201")
        yield row(f"201², `{method}`, whole process", f"{peak:.0f} MB, {seconds:.1f} s")
