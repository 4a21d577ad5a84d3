"""Settings of the model and the solver, and all settings of a reconstruction together."""

import pkgutil
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_serializer, field_validator

from chebmpi.common.notices import Notices
from chebmpi.common.runtime import DEFAULT_MEMORY_LIMIT_GB
from chebmpi.settings.base import Auto, SettingsModel, setting
from chebmpi.settings.scan import MAX_FRAMES, FrameSettings, GeometrySettings, SignalSettings
from chebmpi.settings.tracer import TracerSettings

#: Each method is a file of that name. Listing the files imports none of them, which keeps the start quick.
METHOD_NAMES = tuple(
    module.name.replace("_", "-") for module in pkgutil.iter_modules([str(Path(__file__).parents[1] / "methods")])
)
MethodName = Literal[METHOD_NAMES]  # type: ignore[valid-type]
_Moment = Annotated[float, Field(gt=0)]


class KernelSettings(SettingsModel):
    """The grid and the approximation of the kernel."""

    grid: Auto | tuple[Annotated[int, Field(ge=1, le=10**5)], ...] = setting(
        "auto", "Grid", "Pixels across the drive field of view, x first, such as 21x21. auto: 21 per driven axis; for "
        "a field-free line or a raster, as many as the scan resolves.",
    )  # fmt: skip
    rank: Literal["auto", "full"] | Annotated[int, Field(ge=1, le=1000)] = setting(
        "auto", "Rank", "Number of convolutions that approximate the space-variant kernel; more is slower and more "
        "exact. auto: as the rank tolerance needs. full: an explicit matrix.",
    )  # fmt: skip
    kernel_at: Literal["particle", "ffp"] = setting(
        "particle", "Anisotropy at", "Where direct Chebyshev reconstruction (DCR) takes a fluid's anisotropy: at the "
        "particle, or at the field-free point (ffp).",
    )  # fmt: skip
    rank_tolerance: Auto | Annotated[float, Field(ge=1e-6, le=1)] = setting(
        "auto", "Rank tolerance", "Largest relative error of the kernel with rank auto. auto: the method's own.",
        advanced=True,
    )  # fmt: skip
    padding: Auto | Annotated[int, Field(ge=0, le=10**5)] = setting(
        "auto", "Padding", "Edge pixels that are repeated around the blurred image c̃ before it is deconvolved. auto: "
        "2 on a grid of 21.", "pixels", advanced=True,
    )  # fmt: skip
    margin: Auto | Annotated[int, Field(ge=0, le=10**5)] = setting(
        "auto", "Margin", "Pixels that are reconstructed on each side of the field of view, for tracer outside it, "
        "and then cropped. auto: the method's own.", "pixels", advanced=True,
    )  # fmt: skip

    @field_validator("grid", mode="before")
    @classmethod
    def _accept_one_size(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and not 1 <= len(value) <= 3:
            raise ValueError("give one, two or three sizes")
        return (value,) if isinstance(value, int) else value


class SampleSettings(SettingsModel):
    """The amount in a sample, and the iron per moment."""

    sample_moment: Auto | _Moment | tuple[_Moment, ...] = setting(
        "auto", "Sample moment", "Saturation moment of the sample behind a system matrix, or one for each system "
        "matrix. auto: as its file states.", "A m²", advanced=True,
    )  # fmt: skip
    magnetisation_per_iron: float = setting(
        127.0, "Moment per iron", "Saturation moment per mass of iron, which turns moments into amounts. The default "
        "is that of magnetite at 474 kA/m.", "A m²/kg", advanced=True, ge=0.001, le=1000,
    )  # fmt: skip

    @field_validator("sample_moment", mode="before")
    @classmethod
    def _one_is_a_number(cls, value: Any) -> Any:
        if isinstance(value, str) and "," in value:
            value = value.split(",")
        return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


class MethodSettings(SampleSettings):
    """The method and the weighting of its data."""

    method: MethodName = setting(
        "dcr-eqanis", "Method", "The reconstruction method. A scan that the default cannot image, such as that of a "
        "field-free line or a raster, gets chebfit.",
    )  # fmt: skip
    calibration: Path | tuple[Path, ...] | None = setting(
        None, "System matrix", "A measured system matrix, or a sample at a few known positions, for the methods "
        "sm-measured and learned. To separate tracers, give one for each.",
    )  # fmt: skip
    sample_size_mm: float = setting(
        0.0, "Sample size", "Edge length of the sample behind a system matrix. 0: as its file states.", "mm",
        advanced=True, ge=0, le=20,
    )  # fmt: skip
    patches: Literal["auto", "together", "separate"] = setting(
        "auto", "Patches", "together: one image is fitted to all patches. separate: each is reconstructed alone, and "
        "then they are blended. auto: together where method and solver allow it.", advanced=True,
    )  # fmt: skip
    min_snr: float = setting(
        3.0, "Minimum SNR", "sm-measured uses only the frequency bins in which the system matrix has at least this "
        "signal-to-noise ratio.", advanced=True, ge=0, le=1e6,
    )  # fmt: skip

    @field_validator("calibration", mode="before")
    @classmethod
    def _one_is_a_path(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return value
        paths = [item for item in value if not isinstance(item, str) or item.strip()]
        return paths if len(paths) > 1 else next(iter(paths), None)

    @field_serializer("calibration", when_used="json-unless-none")
    def _calibration_as_text(self, value: Path | tuple[Path, ...]) -> str | list[str]:
        """Older versions of pydantic would write several paths as one."""
        return list(map(str, value)) if isinstance(value, tuple) else str(value)

    @property
    def calibrations(self) -> tuple[Path, ...]:
        """``calibration`` as one path for each tracer."""
        return self.calibration if isinstance(self.calibration, tuple) else tuple(filter(None, [self.calibration]))


class SolverSettings(SettingsModel):
    """The regulariser and the solver."""

    regulariser: Literal["tikhonov", "l1", "tv"] = setting(
        "tikhonov", "Regulariser", "tikhonov favours smooth images, l1 sparse ones and tv flat regions."
    )
    lambda_: Auto | Annotated[float, Field(ge=1e-12, le=1e3)] = setting(
        "auto", "λ", "Relative weight of the regulariser; more gives less noise and less detail. auto: chosen for "
        "each image from its noise, and for all methods but DCR also from the model's misfit.",
    )  # fmt: skip
    ridge: Auto | Annotated[float, Field(ge=0, le=1e3)] = setting(
        "auto", "Ridge", "Weight of a Tikhonov term that is added to l1 or tv; 0 gives their pure forms. auto: the "
        "method's automatic λ.", advanced=True,
    )  # fmt: skip
    floor_penalty: Auto | Annotated[float, Field(ge=0, le=1)] = setting(
        "auto", "Floor penalty", "Cost on the amount in a non-negative image, which removes a uniform floor of false "
        "tracer. A number: the same in every voxel. auto: highest where the image is empty.", advanced=True,
    )  # fmt: skip
    non_negative: Auto | bool = setting(
        "auto", "Non-negative", "Allow no negative values in the image. auto: on for every method but DCR.",
        advanced=True,
    )  # fmt: skip
    solver: Literal["auto", "closed-form", "cg", "fista", "admm", "kaczmarz"] = setting(
        "auto", "Solver", "The algorithm that finds the image. auto: the fastest that suits the problem.", advanced=True
    )
    max_iterations: Auto | Annotated[int, Field(ge=1, le=10**6)] = setting(
        "auto", "Iterations", "Largest number of iterations, or of sweeps for kaczmarz. auto: the solver's own.",
        advanced=True,
    )  # fmt: skip
    tolerance: Auto | Annotated[float, Field(ge=0, le=1)] = setting(
        "auto", "Tolerance", "The solver stops when the relative change of the image in one iteration is below this. "
        "auto: the solver's own.", advanced=True,
    )  # fmt: skip


class Settings(
    SolverSettings, MethodSettings, KernelSettings, TracerSettings, SignalSettings, GeometrySettings, FrameSettings
):
    """All settings of a reconstruction. They are the same as the flags of the command line and the keys in TOML.

    Give any of them as keywords; the rest keep their defaults. Functions that take a ``settings`` also take single
    settings as keywords. A name that ends in a unit is in that unit, and vectors are (x, y, z). The object cannot be
    changed; `replace` makes a changed copy.

    Raises:
        ChebMPIError: For an unknown name, a value that is out of range, or values that contradict each other.

    Examples:
        >>> import chebmpi
        >>> settings = chebmpi.Settings(method="chebfit", lambda_=1e-3)
        >>> series = settings.replace(frames="all")
        >>> series.method, series.frames, settings.frames
        ('chebfit', 'all', 'mean')
    """

    memory_limit_gb: float = setting(
        DEFAULT_MEMORY_LIMIT_GB, "Memory limit", "A step that would need more memory than this is refused.", "GB",
        advanced=True, ge=1e-3, le=1e6,
    )  # fmt: skip

    def notes(self) -> Notices:
        """Warnings about values that have no effect, or that a known sample was not weighed with."""
        origin, present = self.tracer_origin, {"magnetisation_per_iron": (self.magnetisation_per_iron,)}
        return super().notes() + (origin.differences("tracer profile", present) if origin else ())

    def of_mean(self) -> Self:
        """These settings with one image of all the frames that they choose."""
        return self.replace(gate=0, average=1 if self.frames == "mean" else MAX_FRAMES)

    def input_paths(self, *others: Path | None) -> list[Path]:
        """Those of ``others`` that are given, and the files that these settings name."""
        named = (self.background, *self.calibrations, *self.transfer_function, self.scanner)
        return [*filter(None, others), *(path for path in named if isinstance(path, Path))]
