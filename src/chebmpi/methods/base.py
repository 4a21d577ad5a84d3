"""What every method is: a model of the scanner, built once, and a linear problem for each measurement."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from chebmpi.arrays import Array
from chebmpi.operators.base import Operator
from chebmpi.operators.basis import KernelBasis
from chebmpi.physics.grid import Grid
from chebmpi.settings import SolverSettings
from chebmpi.signal.chain import Measurement


@dataclass(frozen=True, eq=False)
class Problem:
    """Find c with ``operator`` c ≈ ``data``(moments), where moments are complex (B, channels, bins).

    ``lambda_`` and ``floor_penalty`` are the method's own choices.
    ``start`` (1, *unknowns) is a guess for the mean of the frames.
    """

    operator: Operator
    data: Callable[[Array], Array]
    lambda_: float
    start: Array | None = None
    floor_penalty: float = 0.0

    def resolve(self, settings: SolverSettings, non_negative: bool) -> tuple[float, SolverSettings]:
        """λ, and ``settings`` with the method's choices wherever they say "auto"."""
        lambda_ = self.lambda_ if settings.lambda_ == "auto" else settings.lambda_
        own = {
            "non_negative": non_negative and settings.solver not in ("closed-form", "cg"),
            "ridge": self.lambda_,
            # Without enough of a ridge beside it, the penalty would break the image into spikes.
            "floor_penalty": self.floor_penalty * min(lambda_ / self.lambda_, 1),
        }
        return lambda_, settings.replace(
            **{key: value for key, value in own.items() if getattr(settings, key) == "auto"}
        )


class Model(ABC):
    """Unknowns lie on ``grid``, about the centre of a patch, and on ``margin`` more pixels per driven axis."""

    grid: Grid
    margin: tuple[int, ...]
    basis: KernelBasis | None = None
    notes: tuple[str, ...] = ()
    #: Whether c ≥ 0 suits the method, and whether its values are amounts of tracer.
    non_negative = True
    quantitative = True

    @abstractmethod
    def problem(self, measurement: Measurement) -> Problem:
        """Weight the model by the noise of ``measurement``."""


def crop(unknowns: Array, margin: tuple[int, ...], grid: Grid) -> Array:
    """(B, *unknowns) to (B, z, y, x) without the margin."""
    inner = (slice(width, size - width) for width, size in zip(margin, unknowns.shape[1:], strict=True))
    return unknowns[(slice(None), *inner)].reshape(-1, *grid.shape)
