"""A prepared reconstruction applied to frames: at once for a mean, and as a lazy dask graph for a series."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from chebmpi.common.arrays import Array, batches, divide, row_dots, row_norms
from chebmpi.common.runtime import CHUNK_BYTES, memory_limit, report, require_memory
from chebmpi.common.threads import one_blas_thread
from chebmpi.data.evidence import record_type
from chebmpi.forward_models.base import Problem, Readout
from chebmpi.forward_models.blurred import BlurredImage
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.operators.signal_model import as_complex, as_real
from chebmpi.physics.grid import Grid
from chebmpi.pipeline.examination import Examiner, Solved
from chebmpi.settings import SolverSettings
from chebmpi.signal.patches import Placement
from chebmpi.signal.spectrum import Spectrum
from chebmpi.solvers.factorised import tikhonov_filter
from chebmpi.solvers.second_look import SecondLook
from chebmpi.solvers.solve import Solution, choose_solver, solve

#: Images per block: enough for matrix products to pay, and few enough to stay in the cache and to answer a slider.
_BLOCK = 256
_VOLUMES = 32
_MAX_LINEAR_VALUES = 1e7
#: Reconstructions behind a noise map. With n of them its relative error is 1/√(2n).
_NOISE_DRAWS = 48
#: These give the noise of a source's amount, which is one number for all voxels, to about 5 %.
_SOURCE_DRAWS = 8
#: A series of more frames than this gets a quick second look, since a full one costs as much as solving a plane.
_LONG = 1000


@dataclass(frozen=True, eq=False)
class _LinearMap:
    """A whole closed-form reconstruction as matrices on the real and imaginary parts ``used`` of a spectrum.

    For these parts s, the data have the squared norm s·``gram``·s and the coefficients s·``analysis`` along the
    singular vectors of ``operator``. Those, filtered for each frame's λ, times ``synthesis`` are the image.
    """

    operator: FactorisedOperator
    used: Array
    gram: Array
    analysis: Array
    synthesis: Array

    def __call__(self, spectra: Array, problem: Problem, settings: SolverSettings) -> tuple[Array, Array]:
        parts = as_real(spectra).reshape(len(spectra), -1).take(self.used, axis=1).astype(float)
        norms = np.sqrt(np.maximum(row_dots(parts @ self.gram, parts), 0))
        gain = tikhonov_filter(self.operator, problem.penalties(norms, settings).lambdas * self.operator.norm**2)[:, 0]
        count = gain.shape[1]
        # Data of unit size keep single precision far from its limits.
        coefficients = divide(parts, norms[:, None]).astype(np.float32) @ self.analysis[:, :count]
        passed = gain * self.operator.factors[1][0, :count].astype(np.float32)
        misfits = np.maximum((norms > 0) - row_dots(coefficients * (2 - passed), coefficients * passed), 0)
        return (coefficients * gain) @ self.synthesis[:count] * norms[:, None].astype(np.float32), np.sqrt(misfits)


@dataclass(frozen=True, eq=False)
class TypicalImage:
    """The one image that stands for a scan: of the mean of its frames, or for a series of the strongest ones.

    ``values`` is (*tracers, z, y, x). ``residual`` and ``noise_share`` are relative to the norm of the data.
    """

    values: Array
    residual: float
    lambda_: float
    noise_share: float
    solved: Solved
    solution: Solution

    @property
    def by_tracer(self) -> Array:
        """``values`` as (tracers, z, y, x), even of one."""
        return self.values.reshape(-1, *self.values.shape[-3:])

    @property
    def unknowns(self) -> Array:
        """The solver's result, margin included. If patches were solved alone, that of the one with most tracer."""
        return max(self.solution.images, key=lambda image: float(image.sum()))


@dataclass(frozen=True, eq=False)
class Reconstructor:
    """All that turns spectra into images. It is prepared once and can be sent to other processes.

    An ``own_solver`` replaces the built-in one. It gets the data of one image at a time.
    """

    spectrum: Spectrum
    inverse_chain: Array
    problem: Problem
    readout: Readout
    placement: Placement
    settings: SolverSettings
    memory_limit_gb: float
    own_solver: Callable[[Array], Solution] | None = None

    @property
    def _is_joint(self) -> bool:
        return len(self.spectrum.values) > 1 and not self.placement.matrices

    @property
    def separate_patches(self) -> int:
        """The number of solves behind one image: one for each patch, unless the model joins them."""
        return 1 if self._is_joint else len(self.spectrum.values)

    def data(self, spectra: Array) -> Array:
        """Spectra (B, patches, channels, bins) to the data (B × `separate_patches`, *outputs) of the operator."""
        data = self.problem.data(spectra.reshape(-1, *spectra.shape[2:]) * self.inverse_chain.astype(spectra.dtype))
        return data.reshape(-1, *self.problem.operator.output_shape)

    def apply(self, spectra: Array) -> tuple[Array, Array, Solution]:
        """Spectra (B, patches, channels, bins) to images (B, *tracers, z, y, x) and relative residuals (B,)."""
        solved, residuals, solution = self._solve(spectra)
        return solved.images, residuals, solution

    def _solve(self, spectra: Array) -> tuple[Solved, Array, Solution]:
        count, patches = spectra.shape[:2]
        operator, solved = self.problem.operator, self.separate_patches
        size = math.prod(operator.input_shape) + math.prod(operator.output_shape)
        require_memory(40.0 * count * solved * size, f"Solving for {count * solved} images on this grid")
        data = self.data(spectra)
        sizes = row_norms(data.reshape(count * patches, -1).astype(float)).reshape(count, patches)
        # All patches of a frame share one λ, so that their images fit together.
        penalties = self.problem.penalties(np.repeat(sizes.max(axis=1), solved), self.settings)
        penalties = replace(penalties, have_tracers=bool(self.readout.tracers))
        if self.own_solver:
            solution = self.own_solver(data)
        else:
            solution = solve(operator, data, penalties, self.settings, self.problem.start)
        images = self.readout(solution.images).reshape(count, solved, -1, *self.readout.grid.shape).swapaxes(1, 2)
        images = self.placement.combine(images.reshape(-1, *images.shape[2:]))
        residuals = solution.residuals
        if solved > 1:
            residuals = divide(row_norms(sizes * residuals.reshape(count, patches)), row_norms(sizes))
        images = images.reshape(count, *self.readout.tracers, *images.shape[1:])
        misfits = residuals * row_norms(sizes)
        return Solved(images, solution.images, data, misfits, penalties.lambdas), residuals, solution

    def examiner(self, crosstalk: Array | None) -> Examiner | None:
        """The `Examiner` for solved frames, or None unless they come from one fit with c ≥ 0 to all the data.

        ``crosstalk`` is that between several tracers.
        """
        if self.separate_patches > 1 or self.settings.non_negative is not True:
            return None
        random, operator, band = np.random.default_rng(0), self.problem.operator, self.spectrum
        draws = as_complex(random.standard_normal((_SOURCE_DRAWS, *band.values.shape, 2), np.float32)) / math.sqrt(2)
        noise, rows = self.data(draws * band.image_noise), int(np.count_nonzero(self.data(draws[:1])))
        look = SecondLook(operator, len(self.readout.margin), noise.astype(np.float32), rows, len(band.times) > _LONG)
        return Examiner(look, self.readout, crosstalk)

    @cached_property
    def _linear(self) -> _LinearMap | None:
        """The whole reconstruction as matrices, or None if it is not linear or the series is too short to gain.

        It is found by reconstructing unit spectra, which pays once a series has more frames than there are of those.
        """
        operator, count = self.problem.operator, 2 * self.inverse_chain.size
        size = count * (count + math.prod(operator.input_shape) + math.prod(operator.output_shape))
        if len(self.spectrum.values) > 1 or len(self.spectrum.times) < count or size > _MAX_LINEAR_VALUES:
            return None
        if choose_solver(operator, self.settings) != "closed-form" or not isinstance(operator, FactorisedOperator):
            return None
        if len(operator.blocks) > 1 or self.own_solver:
            return None
        data = self.data(as_complex(np.eye(count).reshape(count, 1, *self.inverse_chain.shape, 2)))
        used = np.flatnonzero(row_norms(data.astype(float)))
        left, _, right = (factor[0] for factor in operator.factors)
        flat = data[used].reshape(len(used), -1).astype(float)
        analysis = operator.expand.adjoint(data[used]).reshape(len(used), -1).astype(float) @ left.T
        unknowns = operator.reduce.adjoint(right[:, None])
        synthesis = self.readout(unknowns).reshape(len(right), -1)
        return _LinearMap(operator, used, flat @ flat.T, analysis.astype(np.float32), synthesis)

    def typical(self, spectra: Array) -> TypicalImage:
        """The image of ``spectra`` (patches, channels, bins), with what went into it."""
        solved, residuals, solution = self._solve(spectra[None])
        norms = row_norms(self.problem.data(spectra * self.inverse_chain).astype(float))
        lambda_ = self.problem.penalties(norms.max(keepdims=True), self.settings).lambdas[0]
        noise_share = divide(self.problem.rule.noise * math.sqrt(len(spectra)), float(np.linalg.norm(norms)))
        return TypicalImage(solved.images[0], float(residuals[0]), float(lambda_), float(noise_share), solved, solution)

    def deviation(self, spectra: Array, noise: Array) -> Array:
        """The standard deviation (*tracers, z, y, x) of the image of ``spectra`` (patches, channels, bins).

        It comes from reconstructions with random noise added, whose standard deviation is ``noise`` (channels, bins).
        """
        random, images = np.random.default_rng(0), []
        for batch in batches(_NOISE_DRAWS, CHUNK_BYTES / (16 * spectra.size)):
            report("Drawing noise", batch.start, _NOISE_DRAWS)
            draws = random.standard_normal((batch.stop - batch.start, *spectra.shape, 2)) @ [1, 1j] / math.sqrt(2)
            images.append(self.apply(spectra + draws * noise)[0])
        return np.concatenate(images).std(axis=0, ddof=1)

    def block(self, spectra: Array) -> "_Block":
        """Solve ``spectra`` (B, patches, channels, bins). Each row of the result is an image's voxels and residual."""
        if self._linear:
            solved, (images, residuals) = None, self._linear(spectra, self.problem, self.settings)
        else:
            solved, residuals, _ = self._solve(spectra)
            images = solved.images
        return _Block(np.column_stack([images.reshape(len(images), -1), residuals]), solved)

    @property
    def _block_size(self) -> float:
        """The images to solve for at once. Only matrix products gain from more than `_BLOCK` patches."""
        operator, patches = self.problem.operator, len(self.spectrum.values)
        is_factorised, is_volume = isinstance(operator, FactorisedOperator), len(self.readout.margin) == 3
        if self.own_solver or (is_volume and not is_factorised):
            return 1
        by_memory = CHUNK_BYTES / (16 * math.prod(operator.input_shape) * self.separate_patches)
        if is_factorised and self._is_joint:
            return min(by_memory, _BLOCK, CHUNK_BYTES / (8 * self.spectrum.values.size))
        return min(by_memory, (_VOLUMES if is_volume else _BLOCK) / patches)

    def lazy(self, strongest: int, examiner: Examiner | None) -> tuple[list[Any], Any, Any]:
        """The series as dask arrays: each tracer's images (frames, z, y, x), the residuals, and the evidence.

        The evidence is the records (frames, tracers) of ``examiner``, or None. It costs nothing unless it is read.
        ``strongest`` is the index of the frame with most signal.
        """
        shape = self.placement.grid.shape
        _ = self._linear  # Before the workers get their copies.
        task = _Task(self.spectrum, self.block, self.memory_limit_gb, self._block_size)
        voxels, tracers = math.prod(shape), math.prod(self.readout.tracers)
        blocks = task.lazy()
        rows = task.rows(blocks, tracers * voxels + 1)
        series = [task.series(rows, index * voxels, shape, strongest) for index in range(tracers)]
        return series, rows[:, -1], examiner and task.records(blocks, examiner, tracers, voxels)


@dataclass(frozen=True, eq=False)
class BlurredSeries:
    """All that turns spectra into c̃ on the grid of ``placement``; ``grid`` is that of one patch."""

    spectrum: Spectrum
    inverse_chain: Array
    blur: BlurredImage
    grid: Grid
    placement: Placement

    def rows(self, spectra: Array) -> Array:
        """Spectra (B, patches, channels, bins) to c̃ as (B, channels × voxels)."""
        count, patches, channels = spectra.shape[:3]
        values = self.blur(spectra.reshape(-1, *spectra.shape[2:]) * self.inverse_chain)
        by_channel = values.reshape(count, patches, channels, -1).swapaxes(1, 2)
        return self.placement.combine(by_channel.reshape(-1, patches, *self.grid.shape)).reshape(count, -1)

    def block(self, spectra: Array) -> "_Block":
        """`rows` as a block of a lazy series."""
        return _Block(self.rows(spectra))

    def channels(self, memory_limit_gb: float, strongest: int) -> list[Any]:
        """One array (frames, z, y, x) per channel; lazy if there is more than one frame."""
        shape, channels = self.placement.grid.shape, len(self.inverse_chain)
        if len(self.spectrum.times) == 1:
            return list(self.rows(self.spectrum.values[None]).reshape(channels, 1, *shape))
        width = channels * math.prod(shape)
        size = min(CHUNK_BYTES / (64 * width), _BLOCK) / len(self.spectrum.values)
        task = _Task(self.spectrum, self.block, memory_limit_gb, size)
        rows = task.rows(task.lazy(), width)
        return [task.series(rows, channel * math.prod(shape), shape, strongest) for channel in range(channels)]


class _Block(NamedTuple):
    """The ``rows`` (images, columns) of some frames, and what a second look at them needs."""

    rows: Array
    solved: Solved | None = None


class _Task:
    """Reads the spectra of a block of ``most`` images at the most, and turns them into rows.

    This is no dataclass, because dask takes those apart and builds them anew, which loses what they have cached.
    """

    def __init__(
        self, spectrum: Spectrum, block: Callable[[Array], _Block], memory_limit_gb: float, most: float
    ) -> None:
        self.spectrum, self.block, self.memory_limit_gb = spectrum, block, memory_limit_gb
        self.size = max(int(most), 1)

    def run(self, indices: Array) -> _Block:
        with memory_limit(self.memory_limit_gb), one_blas_thread():
            spectra = self.spectrum.of_images(int(indices[0]), int(indices[-1]) + 1)
            if not np.isfinite(spectra).all():
                raise self.spectrum.reader.scan.refusal("a frame holds non-finite values (NaN or Inf) in the band.")
            return self.block(spectra)

    def images(self, column: int, shape: tuple[int, ...], start: int, stop: int) -> Array:
        return _columns_as_images(_rows_of(self.run(np.arange(start, stop))), column, shape)

    def series(self, rows: Any, column: int, shape: tuple[int, ...], strongest: int) -> Any:
        """The images of ``shape`` that start at ``column`` of the lazy ``rows``."""
        from chebmpi.data.lazy import FrameCache, LazySeries

        chunks, meta = (rows.chunks[0], *shape), np.empty((0,) * 4, np.float32)
        blocks = rows.map_blocks(_columns_as_images, column, shape, new_axis=(2, 3), chunks=chunks, meta=meta)
        return LazySeries.of(blocks, FrameCache(partial(self.images, column, shape), len(rows), self.size), strongest)

    def rows(self, blocks: Any, width: int) -> Any:
        """A dask array (images, ``width``) of the `lazy` ``blocks``."""
        meta = np.empty((0, 0), np.float32)
        return blocks.map_blocks(_rows_of, new_axis=1, chunks=(blocks.chunks[0], (width,)), meta=meta)

    def records(self, blocks: Any, examiner: Examiner, tracers: int, voxels: int) -> Any:
        """A dask array (images, ``tracers``) of what ``examiner`` finds in the `lazy` ``blocks``."""
        import dask

        return blocks.map_blocks(
            _records_of,
            dask.delayed(examiner.__call__, name=f"examiner-{blocks.name}", traverse=False),
            name=f"examine-{blocks.name}",
            new_axis=1,
            chunks=(blocks.chunks[0], (tracers,)),
            meta=np.empty((0, 0), record_type(voxels)),
        )

    def lazy(self) -> Any:
        """A dask array (images,) whose chunks are not arrays but `_Block`s, for `rows` and `records` to share."""
        import dask
        import dask.array

        indices = dask.array.arange(len(self.spectrum.times), chunks=self.size)
        # Naming the keys spares dask a hash of the operators, which then reach a worker as one key, not in each task.
        token = uuid.uuid4().hex
        return dask.array.map_blocks(
            _Task.run,
            dask.delayed(self, name=f"prepared-{token}", traverse=False),
            indices,
            name=f"reconstruct-{token}",
            meta=np.empty(0, object),
        )


def _rows_of(block: _Block) -> Array:
    return block.rows.astype(np.float32, copy=False)


def _records_of(block: _Block, examine: Callable[[Any], Array]) -> Array:
    with one_blas_thread():
        return examine(block.solved)


def _columns_as_images(rows: Array, start: int, shape: tuple[int, ...]) -> Array:
    return rows[:, start : start + math.prod(shape)].reshape(-1, *shape)
