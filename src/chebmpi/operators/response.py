"""The response to tracer on any grid, computed on a working lattice whose spacing the kernel sets.

The kernel is smooth, so a grid much finer than the kernel carries nothing more. Tracer is spread onto a coarser
lattice, convolved there and interpolated back, which makes the cost of the convolution independent of the grid.
"""

import math

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.runtime import require_memory
from chebmpi.operators.base import Composition, Matrix, Operator, Separable
from chebmpi.operators.basis import KernelBasis, decompose
from chebmpi.operators.borders import describe_grid, naming_wide_borders
from chebmpi.operators.convolution import RankConvolution, offsets_between
from chebmpi.operators.interpolation import local_interpolation
from chebmpi.operators.kernel import Kernel

#: Lattice spacing in ξ = βH that interpolates the kernel well. Volumes trade some accuracy for size.
_SPACING = {1: 0.3, 2: 0.5, 3: 0.6}
#: A grid within this factor of that spacing is itself the lattice.
_SLACK = 1.35
#: Extra lattice points on each side of what is interpolated, which keep the stencils nearly centred.
_APRON = 2
#: By number of driven axes: the peak of any later step, which holds a batch of images to compress the operator or to
#: find its norm. Checking it here refuses a grid before any time is spent on it.
_BYTES_PER_PIXEL = {1: 4000.0, 2: 800.0, 3: 450.0}
#: The narrowest automatic margin makes a grid this many times as wide.
_LEAST_BORDER = 25 / 21


def _whole(steps: Array) -> bool:
    return np.allclose(steps, np.round(steps), rtol=0, atol=1e-6)


def _lattice(anchor: float, spacing: float, points: Array) -> Array:
    """Return the points ``anchor`` + i·``spacing`` that are needed to interpolate at ``points``."""
    steps = (points - anchor) / spacing
    apron = 0 if _whole(steps) else _APRON
    first, last = math.floor(steps[0] + 1e-6) - apron, math.ceil(steps[-1] - 1e-6) + apron
    return anchor + spacing * np.arange(first, last + 1)


def _working_lattices(pixels: Array, targets: Array, wanted: float) -> tuple[Array, Array]:
    """Return the input and the output lattice along one axis, with a spacing near ``wanted``."""
    pixel = pixels[1] - pixels[0]
    if pixel < wanted / _SLACK:
        return _lattice(0, wanted, pixels), _lattice(0, wanted, targets)
    steps = (targets - pixels[0]) / pixel
    spacing = pixel if _whole(steps) else pixel / math.ceil(pixel / (wanted * _SLACK))
    return _lattice(pixels[0], spacing, pixels), _lattice(pixels[0], spacing, targets)


def require_grid(shape: tuple[int, ...]) -> None:
    """Refuse a grid of ``shape`` pixels that no model could hold, before any time is spent on the scan."""
    size = _BYTES_PER_PIXEL[len(shape)] * _LEAST_BORDER ** len(shape) * math.prod(shape)
    require_memory(size, f"A grid of {' × '.join(map(str, shape[::-1]))} pixels")


def response_operator(
    kernel: Kernel,
    pixels: list[Array],
    targets: list[Array],
    rank: int | str,
    tolerance: float,
    at_particle: bool = True,
    readout: list[Array] | None = None,
) -> tuple[Operator, KernelBasis | None]:
    """Build the operator from tracer on the uniform ``pixels`` to the response (channels, *targets).

        response(t) = Σ_u kernel(u, t − u)·c(u)

    Coordinates are in drive units, one rising array per driven axis. ``rank`` is the number of convolutions p, "auto"
    for the least within ``tolerance``, or "full" for the exact matrix. Unless ``at_particle``, the anisotropy is that
    at t. ``readout`` is one more matrix per axis, applied to the response. The kernel's basis is returned too, or None
    for the exact matrix.
    """
    largest = max(math.prod(map(len, axes)) for axes in (pixels, targets))
    require_memory(_BYTES_PER_PIXEL[len(pixels)] * largest, describe_grid(pixels, targets))
    with naming_wide_borders(kernel.drive, margin=pixels, padding=targets):
        return _build(kernel, pixels, targets, rank, tolerance, at_particle, readout)


def _build(
    kernel: Kernel,
    pixels: list[Array],
    targets: list[Array],
    rank: int | str,
    tolerance: float,
    at_particle: bool,
    readout: list[Array] | None,
) -> tuple[Operator, KernelBasis | None]:
    channels = (len(kernel.channels),)
    shape, target_shape = tuple(map(len, pixels)), tuple(map(len, targets))
    if rank == "full":
        size = channels[0] * math.prod(shape) * math.prod(target_shape)
        require_memory(8 * size, "The explicit matrix of rank full")
        exact = Matrix(kernel.matrix(pixels, targets, at_particle), shape, channels + target_shape)
        return (Composition(exact, Separable(readout, channels)) if readout else exact), None
    wanted = _SPACING[len(pixels)] / kernel.sharpness
    inputs, outputs = map(list, zip(*map(_working_lattices, pixels, targets, wanted), strict=True))
    pairs = zip(inputs + outputs, pixels + targets, strict=True)
    require_memory(sum(16.0 * len(lattice) * len(points) for lattice, points in pairs), "The interpolation of the grid")
    basis = decompose(
        kernel,
        inputs if at_particle else outputs,
        offsets_between(inputs, outputs),
        rank if isinstance(rank, int) else None,
        tolerance,
        shared=at_particle,
    )
    spread = [local_interpolation(*pair).T for pair in zip(inputs, pixels, strict=True)]
    gather = [local_interpolation(*pair) for pair in zip(outputs, targets, strict=True)]
    if readout:
        gather = [after @ before for after, before in zip(readout, gather, strict=True)]
    convolution = RankConvolution(basis, inputs, outputs, at_particle)
    return Composition(Separable(spread), convolution, Separable(gather, channels)), basis
