"""The kernel across the field of view, and how well a few terms describe it."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from chebmpi.figures.panels import draw_image
from chebmpi.operators.basis import decompose
from chebmpi.operators.inspection import KernelView
from chebmpi.operators.kernel import Kernel
from chebmpi.physics.grid import pixel_centres
from chebmpi.settings import GeometrySettings, ParticleSettings, SimulationSettings
from chebmpi.signal.geometry import imaging_geometry
from chebmpi.simulation.simulator import empty_scanner

FigureAndNumbers = tuple[Figure, dict[str, Any]]
_PIXELS = 21


def paper_kernel(channels: tuple[int, ...] = (0, 1)) -> Kernel:
    """The kernel of c̃ for the paper's scanner and particles, which are the defaults."""
    sequence = imaging_geometry(empty_scanner(SimulationSettings()), GeometrySettings()).sequence
    return Kernel(sequence, ParticleSettings(), channels, derivative=True)


def _view(rank: int) -> KernelView:
    """The kernel of the x channel at ``rank``, at 21 × 21 positions and 41 × 41 offsets, as in the paper."""
    offsets = np.arange(1 - _PIXELS, _PIXELS) * 2 / _PIXELS
    basis = decompose(paper_kernel((0,)), [pixel_centres(_PIXELS)] * 2, [offsets] * 2, rank, 0, shared=False)
    return KernelView(basis, (_PIXELS, _PIXELS))


def kernel_study() -> FigureAndNumbers:
    """Exact kernels at the centre, the edges and the corners."""
    view, positions = _view(1), (-11, 0, 11)
    kernels = {(x, y): view.at(np.array([x, y, 0]) * 1e-3)[0][0] for y in positions[::-1] for x in positions}
    top = max(np.abs(values).max() for values in kernels.values())
    figure = Figure((8.4, 7.8), layout="constrained")
    panels = figure.subplots(3, 3, sharex=True, sharey=True)
    for axes, ((x, y), values) in zip(panels.flat, kernels.items(), strict=True):
        drawn = draw_image(axes, values, view.offset_grid, signed=True, vmin=-top, vmax=top)
        axes.set_title(f"at ({x}, {y}) mm")
        axes.label_outer()
    figure.colorbar(drawn, ax=panels, shrink=0.6, label="∂²E/∂v₁∂v₂, x channel")
    figure.suptitle("The kernel against the offset, at nine positions in the field of view")
    return figure, {"peak": {f"{x}, {y} mm": np.abs(values).max() for (x, y), values in kernels.items()}}


def rank_study() -> FigureAndNumbers:
    """Error against rank 1 to 60, and its map for ranks 1 to 12."""
    view = _view(60)
    basis, positions = view.basis, [pixel_centres(_PIXELS)] * 2
    exact = basis.kernel.values(basis.kernel.anisotropy(positions), basis.offsets)
    errors = {rank: np.linalg.norm(basis.approximation(positions, rank) - exact) for rank in range(1, 61)}
    errors = {rank: error / np.linalg.norm(exact) for rank, error in errors.items()}
    figure = Figure((12, 5.2), layout="constrained")
    left, right = np.asarray(figure.subfigures(1, 2, width_ratios=(2, 3)))
    axes = left.subplots()
    axes.semilogy(list(errors), list(errors.values()), ".-")
    axes.set(xlabel="rank p", ylabel="relative Frobenius error", title="All 21² × 41² values of the x channel")
    axes.grid(alpha=0.3)
    panels = right.subplots(3, 4, sharex=True, sharey=True)
    for rank, axes in enumerate(panels.flat, start=1):
        drawn = draw_image(axes, *view.error_map(rank), norm=LogNorm(3e-4, 1), cmap="viridis")
        axes.set_title(f"p = {rank}", fontsize=10)
        axes.label_outer()
    right.colorbar(drawn, ax=panels, shrink=0.8, label="relative error at each position")
    return figure, {"relative_error": {rank: errors[rank] for rank in (1, 3, 5, 10, 20, 40, 60)}}


def basis_study() -> FigureAndNumbers:
    """The first basis beside the Langevin kernel."""
    view = _view(1)
    langevin = replace(view.basis.kernel, particles=ParticleSettings(anisotropy=0))
    kernel = langevin.values(np.zeros((1, 3)), view.basis.offsets)[0]
    first, weight = view.bases()[0][0, 0], view.weights()
    figure = Figure((12, 3.6), layout="constrained")
    panels = (
        ("Langevin kernel", kernel, view.offset_grid, True),
        ("First basis b₁", first, view.offset_grid, True),
        ("Its weight w₁", weight[0][0, 0], weight[1], False),
    )
    for axes, (title, values, grid, signed) in zip(figure.subplots(1, 3), panels, strict=True):
        figure.colorbar(draw_image(axes, values, grid, signed))
        axes.set_title(title)
    return figure, {"correlation": np.corrcoef(kernel.ravel(), first.ravel())[0, 1]}
