"""A prepared reconstruction applied to frames: at once for a mean, and as a lazy dask graph for a series."""

import math
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np

from chebmpi.arrays import Array, divide, row_norms
from chebmpi.methods.base import Problem, crop
from chebmpi.physics.grid import Grid
from chebmpi.runtime import CHUNK_BYTES, memory_limit, require_memory
from chebmpi.settings import SolverSettings
from chebmpi.signal.patches import Placement
from chebmpi.signal.spectrum import Spectrum
from chebmpi.solvers.solve import Solution, solve

#: Images per block: enough for matrix products to pay, and few enough to stay in the cache and to answer a slider.
_BLOCK = 256


@dataclass(frozen=True, eq=False)
class Reconstructor:
    """All that turns spectra into images. It is prepared once and can be sent to other processes."""

    spectrum: Spectrum
    inverse_chain: Array
    problem: Problem
    grid: Grid
    margin: tuple[int, ...]
    placement: Placement
    lambda_: float
    settings: SolverSettings
    memory_limit_gb: float

    def apply(self, spectra: Array) -> tuple[Array, Array, Solution]:
        """Spectra (B, patches, channels, bins) to images (B, z, y, x) and relative residuals (B,)."""
        count, patches = spectra.shape[:2]
        operator = self.problem.operator
        size = math.prod(operator.input_shape) + math.prod(operator.output_shape)
        require_memory(40.0 * count * patches * size, f"Solving for {count * patches} images on this grid")
        data = self.problem.data(spectra.reshape(-1, *spectra.shape[2:]) * self.inverse_chain.astype(spectra.dtype))
        solution = solve(operator, data, self.lambda_, self.settings, self.problem.start)
        images = crop(solution.images, self.margin, self.grid).reshape(count, patches, *self.grid.shape)
        residuals = solution.residuals
        if patches > 1:
            sizes = row_norms(data.astype(float)).reshape(count, patches)
            residuals = divide(row_norms(sizes * residuals.reshape(count, patches)), row_norms(sizes))
        return self.placement.combine(images), residuals, solution

    def block(self, indices: Array) -> Array:
        """Rows of voxels and then the residual, for successive images. One array keeps the two in one task."""
        with memory_limit(self.memory_limit_gb):
            spectra = self.spectrum.of_images(int(indices[0]), int(indices[-1]) + 1)
            if not np.isfinite(spectra).all():
                raise self.spectrum.reader.scan.refusal("a frame holds non-finite values (NaN or Inf) in the band.")
            images, residuals, _ = self.apply(spectra)
        return np.column_stack([images.reshape(len(images), -1), residuals]).astype(np.float32, copy=False)

    def lazy(self) -> tuple[Any, Any]:
        """Dask arrays of all images (frames, z, y, x) and of their residuals (frames,)."""
        import dask
        import dask.array

        shape, count = self.placement.grid.shape, len(self.spectrum.times)
        unknowns = self.problem.operator.input_shape
        size = 1 if len(unknowns) == 3 else CHUNK_BYTES / (16 * math.prod(unknowns))
        size = max(int(min(size, _BLOCK) / len(self.spectrum.values)), 1)
        indices = dask.array.arange(count, chunks=size)
        # Naming the key spares dask a hash of the operators, and sends them to each worker once.
        token = uuid.uuid4().hex
        rows = dask.array.map_blocks(
            Reconstructor.block,
            dask.delayed(_Opaque(self), name=f"prepared-{token}", traverse=False).value,
            indices,
            name=f"reconstruct-{token}",
            new_axis=1,
            chunks=(indices.chunks[0], (math.prod(shape) + 1,)),
            meta=np.empty((0, 0), np.float32),
        )
        images = rows.map_blocks(
            _unpack, shape, new_axis=(2, 3), chunks=(indices.chunks[0], *shape), meta=np.empty((0,) * 4, np.float32)
        )
        return images, rows[:, -1]


class _Opaque:
    """Dask takes dataclasses apart and builds them anew, which would lose what they have cached."""

    def __init__(self, value: Reconstructor) -> None:
        self.value = value


def _unpack(rows: Array, shape: tuple[int, ...]) -> Array:
    return rows[:, :-1].reshape(-1, *shape)
