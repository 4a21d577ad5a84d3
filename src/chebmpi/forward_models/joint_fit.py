"""The Chebyshev fit of one image to all patches.

A patch that is solved alone counts the tracer beside it and out of its plane as its own. Here every patch sees the same
image, through a window that reaches well beyond its field of view.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.runtime import require_memory
from chebmpi.forward_models.base import Model, Problem, Readout
from chebmpi.forward_models.chebfit import ChebyshevFit
from chebmpi.forward_models.simulated_matrix import matrix_operator
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.operators.signal_model import system_matrix
from chebmpi.operators.sliding import patches_operator
from chebmpi.operators.tables import Voxels, mirrored_fit, suits_mirror, wants_no_rank
from chebmpi.physics.particles import field_scale
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import KernelSettings, ParticleSettings
from chebmpi.signal.chain import Measurement, Setup
from chebmpi.signal.patches import Placement, varied_axes
from chebmpi.solvers.floor import FloorCost

#: How far a patch sees beyond its field of view, in drive amplitudes, by number of driven axes. Tracer further away
#: is saturated and gives under a hundredth of the signal. A volume's window costs the cube of this, so it is less.
_REACH = {1: 1.4, 2: 1.4, 3: 0.57}
#: Slices further apart than this in ξ = βH are divided, since one plane of points could not stand for them.
_THICKEST_SLICE = 1.6
#: Slices that absorb tracer beyond the ends of a stack reach this many drive amplitudes.
_STACK_MARGIN = 0.35
#: FISTA stops after this many steps, or at this relative change. Going on changes the error by less than 0.005.
_STOPPING = {"fista": (1000, 6e-4)}


@dataclass(frozen=True)
class _Axis:
    """One axis of the image: ``count`` unknowns, ``spacing`` metres apart, of which a patch sees ``window``.

    The count includes the ``margin`` at each end, and ``parts`` unknowns make one voxel of the result.
    """

    axis: int
    count: int
    margin: int
    parts: int
    spacing: float
    window: int


def window_view(sequence: Sequence, voxels: Voxels) -> tuple[float, ...]:
    """Return how many ``voxels`` the largest drive amplitude spans along each axis, also along an undriven one."""
    return tuple(2 * max(sequence.amplitudes) / abs(fields[1] - fields[0]) for fields in voxels.fields)


class _Window(WeightedFit):
    """The model of one patch for equilibrium tracer in ``voxels``."""

    def __init__(self, setup: Setup, particles: ParticleSettings, settings: KernelSettings, voxels: Voxels) -> None:
        sequence, bins = setup.sequence, np.array(setup.bins)
        kernel = setup.kernel(particles)
        self.axes, self._view = len(sequence.axes), window_view(sequence, voxels)
        if suits_mirror(kernel, voxels, is_window=True) and (wants_no_rank(settings) or len(voxels.axes) > self.axes):
            self.operator, self.left_out = mirrored_fit(kernel, voxels, bins, self.weakest_row)
        elif len(voxels.axes) > self.axes:
            self.operator = matrix_operator(system_matrix(kernel, voxels.static_field(), bins), voxels.shape)
        else:
            shape = sequence.image_shape(settings.grid)
            margin = tuple((window - size) // 2 for window, size in zip(voxels.shape, shape, strict=True))
            single = ChebyshevFit(setup, particles, settings, margin)
            self.operator, self.basis = single.operator, single.basis

    @property
    def view(self) -> tuple[float, ...]:
        return self._view


class JointFit(Model):
    """Fits one image c ≥ 0 to the patches p at ``centres``, each (x, y, z) in metres.

        min Σ_p ‖W(S·window_p(c) − M_p)‖²/2 + g(c)

    W, S and g are as in `WeightedFit`. S is that of equilibrium tracer, unless ``window`` builds another model for the
    voxels that a patch sees.
    """

    joins_patches = True

    def __init__(
        self,
        setup: Setup,
        particles: ParticleSettings,
        settings: KernelSettings,
        centres: tuple[tuple[float, ...], ...],
        window: Callable[[Voxels], WeightedFit] | None = None,
    ) -> None:
        sequence, positions = setup.sequence, np.array(centres)
        shape, margins = ChebyshevFit.layout(sequence, settings)
        grid = Placement.of(sequence.grid(shape), positions).grid
        reach, varied, axes = _REACH[len(shape)] * max(sequence.amplitudes), varied_axes(positions), []
        for axis in sorted({*sequence.axes, *varied}, reverse=True):
            count, spacing = grid.shape[2 - axis], grid.spacing[2 - axis]
            step = abs(spacing * sequence.gradient[axis])
            if axis in sequence.axes:
                parts, size, margin = 1, shape[sequence.axes.index(axis)], margins[sequence.axes.index(axis)]
            else:
                parts = math.ceil(step * field_scale(particles) / _THICKEST_SLICE) | 1
                size, margin = parts, math.ceil(_STACK_MARGIN * max(sequence.amplitudes) / step * parts - 0.2)
                margin = margin if settings.margin == "auto" else settings.margin * parts
            # No window needs to reach further than the image does.
            beyond = min(max(math.ceil(reach / step * parts), margin), count * parts - size + margin)
            axes.append(_Axis(axis, count * parts + 2 * margin, margin, parts, spacing / parts, size + 2 * beyond))
        require_memory(60.0 * math.prod(item.count for item in axes), "The image of all patches")
        fields = [
            (np.arange(item.window) - (item.window - 1) / 2) * item.spacing * sequence.gradient[item.axis]
            for item in axes
        ]
        voxels = Voxels(tuple(item.axis for item in axes), fields)
        self.window = single = window(voxels) if window else _Window(setup, particles, settings, voxels)
        self._shape = tuple(item.count for item in axes)
        self._starts = np.column_stack(
            [
                (positions[:, item.axis] - grid.centre[2 - item.axis]) / item.spacing + (item.count - item.window) / 2
                for item in axes
            ]
        )
        scales = single.readout.scales if single.contrasts else ()
        self.readout = Readout(grid, tuple(item.margin for item in axes), tuple(item.parts for item in axes), scales)
        self.basis, self.notes, self.contrasts = single.basis, single.notes, single.contrasts
        self.chain, self.has_scale, self.error = single.chain, single.has_scale, single.error

    def problem(self, measurement: Measurement) -> Problem:
        """Build the problem with the weights and the ridge of the strongest patch; λ is rescaled to the whole."""
        single = self.window.problem(measurement)
        tracers = self.readout.tracers
        starts = np.pad(self._starts, [(0, 0), (len(tracers), 0)])
        operator = patches_operator(single.operator, (*tracers, *self._shape), starts)
        share = (single.operator.norm / operator.norm) ** 2
        low, high = single.rule.limits
        rule = replace(single.rule, factor=single.rule.factor * share, limits=(low * share, high))
        floor_cost = FloorCost(operator.input_shape, self.window.view)
        return Problem(operator, single.data, rule, floor_cost=floor_cost, stopping=_STOPPING)
