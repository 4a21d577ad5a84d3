"""Time per FISTA iteration and memory, against rank and grid."""

import time

import numpy as np
from matplotlib.figure import Figure

from chebmpi.forward_models.dcr import LAMBDA
from chebmpi.operators.base import Operator
from chebmpi.operators.basis import KernelBasis
from chebmpi.operators.response import response_operator
from chebmpi.paper.kernels import FigureAndNumbers, paper_kernel
from chebmpi.physics.grid import pixel_centres
from chebmpi.solvers.iterations import fista
from chebmpi.solvers.regularisers import Regulariser

_RANKS = (1, 3, 5, 10)


def paper_operator(size: int, rank: int | str) -> tuple[Operator, KernelBasis | None]:
    """The paper's geometry: (3n − 2)² unknowns, n² outputs per channel, anisotropy at the field-free point."""
    unknowns, outputs = [pixel_centres(size, size - 1)] * 2, [pixel_centres(size)] * 2
    return response_operator(paper_kernel(), unknowns, outputs, rank, 0, at_particle=False)


def _cost(size: int, rank: int | str) -> tuple[float, float]:
    """Median milliseconds per iteration, and megabytes of the stored kernel."""
    operator, basis = paper_operator(size, rank)
    data = np.random.default_rng(0).standard_normal((1, *operator.output_shape), np.float32)
    regulariser = Regulariser(np.array([LAMBDA * operator.norm**2]), non_negative=False, axes=2)
    steps = fista(operator, data, regulariser.proximal_map, np.zeros((1, *operator.input_shape), np.float32))
    stamps = [time.perf_counter() for _ in zip(range(30), steps, strict=False)]
    return 1e3 * float(np.median(np.diff(stamps))), (basis.nbytes if basis else operator.matrix().nbytes) / 1e6


def cost_study(largest_grid: int) -> FigureAndNumbers:
    """Time and memory against rank and grid size, up to ``largest_grid``.

    It times the convolutions themselves, which a reconstruction replaces by a matrix for small problems.
    """
    sizes = list(range(11, largest_grid + 1, 10))
    by_rank = {rank: _cost(21, rank) for rank in range(1, 21)}
    by_size = {rank: np.array([_cost(size, rank) for size in sizes]) for rank in (*_RANKS, "full")}
    matrix = _cost(21, "full")
    figure = Figure((10, 7), layout="constrained")
    for index, (row, label) in enumerate(
        zip(figure.subplots(2, 2), ("time per iteration (ms)", "memory (MB)"), strict=True)
    ):
        row[0].plot(list(by_rank), [cost[index] for cost in by_rank.values()], ".-", label="rank p")
        row[0].axhline(matrix[index], color="black", label="matrix")
        row[0].set(xlabel="rank p, at n = 21", xticks=[1, 5, 10, 15, 20])
        for rank, costs in by_size.items():
            style = {"color": "black", "label": "matrix"} if rank == "full" else {"label": f"rank {rank}"}
            row[1].plot(sizes, costs[:, index], ".-", **style)
        row[1].set(xlabel="grid size n", xticks=sizes)
        for axes in row:
            axes.set(ylabel=label, yscale="linear" if axes is row[0] and index == 0 else "log")
            axes.grid(alpha=0.3)
            axes.legend()
    return figure, {
        name: {f"rank {rank}": dict(zip(sizes, costs[:, index], strict=True)) for rank, costs in by_size.items()}
        for index, name in enumerate(("milliseconds_per_iteration", "megabytes"))
    }
