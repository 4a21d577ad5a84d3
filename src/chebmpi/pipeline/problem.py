"""The inverse problem of a scan, open to the user's own solver or regulariser."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from chebmpi.common.arrays import Array, divide, row_norms
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice
from chebmpi.data.image import Image, derived_map
from chebmpi.operators.base import Normalised
from chebmpi.pipeline.image_stages import ImageStages
from chebmpi.pipeline.series import Reconstructor
from chebmpi.settings import SolverSettings
from chebmpi.solvers.solve import Solution, solve_with_prox

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_OWN_SOLVER = Notice(
    "own-solver",
    "note",
    "This image comes from your own solver or prox, not from the solver and regulariser in the settings. The "
    "uncertainty of its amounts is unknown; test it on a sample of known iron.",
)


def _checked(values: Any, shape: tuple[int, ...], source: str) -> Array:
    """The user's ``values`` in single precision and in ``shape``. A refusal names their ``source``."""
    size = math.prod(shape)
    try:
        array = np.asarray(values)
    except ValueError:  # Such as the whole tuple that a solver of SciPy returns.
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        found = f"an array of {array.dtype}" if isinstance(values, np.ndarray) else type(values).__name__
        raise ChebMPIError(f"{source} must be an array of real numbers, not {found}.")
    if array.shape not in ((size,), (size, 1), shape):
        raise ChebMPIError(f"{source} must have the shape ({size},) or {shape}, not {array.shape}.")
    if not (np.abs(array, dtype=float) < np.finfo(np.float32).max).all():
        raise ChebMPIError(f"{source} must be finite, but some are NaN, infinite or huge.")
    return array.astype(np.float32).reshape(shape)


def _scale(operator: Normalised, data: Array) -> float:
    """The number to divide the ``data`` of one image by, so that max|Aᵀ data| = 1."""
    return float(np.abs(operator.adjoint(data.astype(np.float32).reshape(1, *operator.output_shape))).max()) or 1.0


def _solution(operator: Normalised, values: Array, data: Array, scale: float) -> Solution:
    """The `Solution` for scaled ``values``: in the model's unit, with a residual for each separately solved patch."""
    part = operator.part
    images = values.reshape(-1, *part.input_shape) * np.float32(scale / part.norm)
    misfits = part.forward(images).astype(float) - data
    return Solution(images, divide(row_norms(misfits), row_norms(data.astype(float))), (), ())


@dataclass(frozen=True, eq=False)
class _ProxSolver:
    """Solves for one image with the user's ``prox``. It can be pickled for other processes if ``prox`` can."""

    operator: Normalised
    prox: Callable[[Array, float], Any]
    settings: SolverSettings
    start: Array | None

    def _prox(self, batch: Array, step: float) -> Array:
        values = self.prox(batch.astype(float).ravel(), step)
        return _checked(values, self.operator.input_shape, "The values that prox returns")[None]

    def __call__(self, data: Array) -> Solution:
        operator, scale = self.operator, _scale(self.operator, data)
        start = None if self.start is None else self.start * (operator.part.norm / scale)
        found = solve_with_prox(
            operator, data.reshape(1, *operator.output_shape) / scale, self._prox, self.settings, start
        )
        return replace(_solution(operator, found.images, data, scale), changes=found.changes, notes=found.notes)


class InverseProblem:
    """The linear problem ``operator @ values ≈ data`` behind an image, for your own solver or regulariser.

    Get one from `Pipeline.problem`, for any method. Solve it with any solver and pass the result to `to_image`, or give
    `solve` your own proximal map.

    ``values`` is a flat vector of tracer per voxel, which reshapes to `shape`. It has no unit: the problem is scaled so
    that ‖operator‖ ≈ 1 and max|operatorᵀ data| = 1. A weight λ on ‖values‖²/2, on ‖values‖₁ or on the total variation
    therefore means what the setting ``lambda_`` does. `to_image` restores the unit.

    If the settings ``frames`` or ``gate`` ask for a series, `solve` gives every frame, lazily. `data` and `to_image`
    are then of one image, the mean of the frames with most tracer. For frame 7 alone, set ``frames="7:8"``.

    Examples:
        Least squares from SciPy, and then FISTA with the regulariser 0.001·‖values‖₁ and values ≥ 0:

        >>> import numpy as np
        >>> from scipy.sparse.linalg import lsqr
        >>> import chebmpi
        >>> problem = chebmpi.Pipeline(chebmpi.sample_path("letter")).problem(method="chebfit")
        >>> values = lsqr(problem.operator, problem.data, damp=0.01)[0]
        >>> bool(problem.to_image(values).residual[0] < 0.1)
        True
        >>> image = problem.solve(prox=lambda values, step: np.maximum(values - 1e-3 * step, 0))
        >>> print(f"{image.iron_mass().sum() * 1e6:.1f} mg")
        0.9 mg
    """

    def __init__(self, stages: ImageStages, running: Callable[[], AbstractContextManager[Any]] = nullcontext) -> None:
        self._stages, self._running = stages, running
        self._reconstructor, self._spectra = stages.reconstructor, stages.signal.typical.values

    @cached_property
    def _operator(self) -> Normalised:
        with self._running():
            return Normalised(self._reconstructor.problem.operator, self._reconstructor.separate_patches)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the unknowns: (x,), (y, x) or (z, y, x), for the axes that the scan resolves.

        They reach beyond the image by a margin, which absorbs tracer outside it. Several tracers add an axis in
        front, on which each has its own scale. Patches that are solved separately add one more in front of that.
        """
        return self._operator.input_shape

    @cached_property
    def operator(self) -> "LinearOperator":
        """The method's model with the noise weights in it, as a real `scipy.sparse.linalg.LinearOperator`.

        It takes and gives float64, and holds the model in single precision. Its rows are those of `data`.
        """
        return self._operator.as_linear_operator()

    @cached_property
    def data(self) -> Array:
        """A real vector: the weighted real and imaginary parts of the bins, or for DCR the blurred image c̃."""
        with self._running():
            data = self._reconstructor.data(self._spectra[None])
            return data.astype(float).ravel() / _scale(self._operator, data)

    def to_image(self, values: Any) -> Image:
        """Turn a solution into an image.

        Args:
            values: Real numbers, flat or in `shape`.

        Returns:
            The image without the margin, with its grid, unit and residual and the scan's warnings. It has the note
            "own-solver", and no ``lambda_`` or ``amount_range``, which belong to the built-in solver.

        Raises:
            ChebMPIError: If the values have another shape or are not finite.
        """
        operator, checked = self._operator, _checked(values, self.shape, "The values")

        def given(data: Array) -> Solution:
            return _solution(operator, checked, data, _scale(operator, data))

        return self._own_image(replace(self._reconstructor, own_solver=given), is_single=True)

    def solve(self, prox: Callable[[Array, float], Any] | None = None) -> Image:
        """Solve the problem, with the built-in regulariser or with your own.

        With ``prox``, FISTA minimises ‖operator @ v − data‖²/2 + g(v), where g replaces the whole built-in regulariser,
        the bound v ≥ 0 included. Of the solver's settings only ``max_iterations`` and ``tolerance`` then apply.

        Args:
            prox: A function of (values, step) that returns argmin_v ‖v − values‖²/2 + step·g(v), or a denoiser that
                stands in for that. ``values`` is a flat float64 vector, and the result may be flat or in `shape`.
                ``step`` is the length of the gradient step, which is constant and just under 1.

        Returns:
            With no ``prox``, the image of `Pipeline.image`. Otherwise an image that is marked like that of `to_image`.

        Raises:
            ChebMPIError: If ``prox`` returns another shape, or values that are not finite.
        """
        reconstructor = self._reconstructor
        if prox is None:
            with self._running():
                # For a series this also factorises the operator and refuses bad settings, before any frame is read.
                return self._stages.image(reconstructor.typical(self._spectra), reconstructor)
        if not callable(prox):
            raise ChebMPIError(f"prox must be a function of (values, step), not {type(prox).__name__}.")
        solver = _ProxSolver(self._operator, prox, reconstructor.settings, reconstructor.problem.start)
        return self._own_image(replace(reconstructor, own_solver=solver), is_single=False)

    def _own_image(self, reconstructor: Reconstructor, is_single: bool) -> Image:
        with self._running():
            typical = reconstructor.typical(self._spectra)
            image = self._stages.image(typical, None if is_single else reconstructor, is_examined=False)
        marked = []
        for part in image.contrasts:  # Which settings had no effect is known only for the built-in solver.
            notes = (*(note for note in part.warnings if note.code != "setting-unused"), _OWN_SOLVER)
            marked.append(replace(part, notes=notes, lambda_=None, amount_range=None))
        return replace(marked[0], others=tuple(marked[1:]))


def noise_map(stages: ImageStages) -> Image:
    """The standard deviation of each voxel of a typical image, from reconstructions with more noise drawn."""
    image, typical = InverseProblem(stages).solve(), stages.signal.typical
    if not typical.image_noise.any():
        raise stages.prepared.scan.refusal(
            "there is no noise map, since the scan has no background frames and no unused frequency bins that show "
            "its noise. Give a background measurement."
        )
    deviation = stages.reconstructor.deviation(typical.values, typical.image_noise)
    first, *others = (
        derived_map(contrast, values, contrast.unit)
        for contrast, values in zip(image.contrasts, deviation.reshape(-1, 1, *image.grid.shape), strict=True)
    )
    return replace(first, others=tuple(others))
