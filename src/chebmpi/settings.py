"""Every setting, defined once with its unit, range and help.

The command line, the widgets, the TOML file and the record in a saved image all derive from these models.
Each stage has a model of its own, so that a cache can tell which stages a change touches.
"""

import difflib
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator
from pydantic.fields import FieldInfo

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import DEFAULT_MEMORY_LIMIT_GB

#: Width given to a picture that is used as a phantom: the default drive field of view.
PICTURE_WIDTH_MM = 24.0

MethodName = Literal["dcr-eqanis", "dcr-eq", "chebfit", "sm-eqanis", "sm-eq", "sm-measured"]
METHOD_NAMES: tuple[str, ...] = get_args(MethodName)
Auto = Literal["auto"]
Vector = tuple[float, float, float]
Model = TypeVar("Model", bound="SettingsModel")

_MAX_FRAMES = 10**9
_FRAME_RANGE = re.compile(r"(\d{0,12}):(\d{0,12})")
_AXIS_SEPARATORS = re.compile(r"[\s,;+\[\]()]")
PATH_KEYS = ("background", "calibration", "transfer_function")
_LIST_KEYS = (
    "gradient", "gradient_scale", "drive_sign", "drive_phase", "offset_sign", "easy_axis", "grid", "dividers",
    "amplitudes_mt", "phases", "offset_mt",
)  # fmt: skip


def setting(default: Any, title: str, description: str, unit: str = "", advanced: bool = False, **limits: Any) -> Any:
    """A field with the label, help and unit that front ends show."""
    extra: dict[str, Any] = {"unit": unit, "advanced": advanced}
    return Field(default, title=title, description=description, json_schema_extra=extra, **limits)


def public_key(name: str) -> str:
    """A field's name in files and flags: ``lambda_`` has its underscore for Python only."""
    return name.rstrip("_")


def _extra(field: FieldInfo, key: str) -> Any:
    return field.json_schema_extra[key] if isinstance(field.json_schema_extra, dict) else None


def unit(field: FieldInfo) -> str:
    """The unit of a setting, or an empty string."""
    return str(_extra(field, "unit"))


def is_advanced(field: FieldInfo) -> bool:
    """Whether front ends fold this setting away."""
    return bool(_extra(field, "advanced"))


def choices(field: FieldInfo) -> tuple[str, ...]:
    """The words that a setting can take, if it takes nothing else."""
    return get_args(field.annotation) if get_origin(field.annotation) is Literal else ()


def as_text(value: Any) -> str:
    """A setting's value as one would type it."""
    if isinstance(value, tuple):
        return ", ".join(map(as_text, value))
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value).removesuffix(".0")


class SettingsModel(BaseModel):
    """Frozen and validated. Keys and words may have any letter case, and keys may use hyphens."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**self._normalise(values))
        except ValidationError as error:
            raise ChebMPIError(_explain(error)) from None

    @classmethod
    def _normalise(cls, values: dict[str, Any]) -> dict[str, Any]:
        names = {public_key(name): name for name in cls.model_fields}
        result = {}
        for given, value in values.items():
            key = public_key(given.strip().lower().replace("-", "_"))
            if key not in names:
                nearest = difflib.get_close_matches(key, names, n=1, cutoff=0)[0]
                raise ChebMPIError(f"Unknown setting {given!r}. The nearest valid one is {nearest!r}.")
            if isinstance(value, str) and key in PATH_KEYS:
                value = value if value.strip() else None
            elif isinstance(value, str):
                value = value.strip().lower()
                if key in _LIST_KEYS and value != "auto":
                    value = re.split(r"\s*[,x×]\s*|\s+", value.strip("[]() ")) if value else None
            elif isinstance(value, bool) and "bool" not in str(cls.model_fields[names[key]].annotation):
                raise ChebMPIError(f"Setting {key!r} cannot be true or false.")
            result[names[key]] = value
        return result

    def replace(self, /, **changes: Any) -> Self:
        """A validated copy with some values changed."""
        return type(self)(**(dict(self) | self._normalise(changes)))

    def part(self, model: type[Model]) -> Model:
        """Only the fields of ``model``, one of this class's bases."""
        return model.model_construct(**{name: getattr(self, name) for name in model.model_fields})


def _explain(error: ValidationError) -> str:
    """One sentence on the first bad field; a field of several types has one complaint for each."""
    problems = error.errors()
    first = problems[0]
    reasons = [
        p["msg"].removeprefix("Value error, ").replace("Field required", "it has too few values")
        for p in problems
        if p["loc"][:1] == first["loc"][:1]
    ]
    reason = ", or ".join(dict.fromkeys(text[0].lower() + text[1:] for text in reasons))
    if not first["loc"]:
        return f"Settings do not fit together: {reason}."
    return f"Setting {public_key(str(first['loc'][0]))!r} cannot be {first['input']!r}: {reason}."


def _axis_letters(value: Any) -> Any:
    """Axes as one word, however they were listed: "x, y" and ["X", "Y"] are "xy"."""
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        value = "".join(value).lower()
    return _AXIS_SEPARATORS.sub("", value) if isinstance(value, str) else value


class FrameSettings(SettingsModel):
    """Which frames are read, and what is subtracted from them."""

    frames: str = setting(
        "mean", "Frames", "mean: one image of all frames. all: one image per frame. 5 is one frame, and 10:20 "
        "frames 10 to 19, counted from 0 without the background frames."
    )  # fmt: skip
    average: int = setting(1, "Average", "Frames per image, with all or a range of frames.", ge=1, le=_MAX_FRAMES)
    background: Path | None = setting(None, "Empty scan", "An empty scan to subtract instead of marked frames.")
    subtract_background: bool = setting(True, "Subtract background", "Subtract marked frames or the empty scan.")
    check_scan: bool = setting(
        True, "Check scan", "Look for clipping, bad frames and interference, and leave out what can be spared.",
        advanced=True,
    )  # fmt: skip
    leakage_correction: bool = setting(
        False, "Leakage correction", "Blend each period with its neighbours under a Hann window.", advanced=True
    )

    @field_validator("frames", mode="before")
    @classmethod
    def _check_frames(cls, value: Any) -> str:
        text = re.sub(r"\s*:\s*", ":", str(value))
        if re.fullmatch(r"\d{1,11}", text):
            return f"{int(text)}:{int(text) + 1}"
        if text not in ("mean", "all") and not _FRAME_RANGE.fullmatch(text):
            raise ValueError("write mean, all, one frame such as 5, or a range such as 10:20")
        return text

    def notes(self) -> tuple[str, ...]:
        """Warnings about values that have no effect."""
        if self.frames != "mean" or self.average in (1, _MAX_FRAMES):
            return ()
        return (
            f"average = {self.average} has no effect, since frames = mean gives one image of all frames. For one image "
            f"per {self.average} frames, also set frames to all (--frames all).",
        )


class GeometrySettings(SettingsModel):
    """Corrections to the geometry that a file states."""

    flip: str = setting("", "Flip axes", "Axes to mirror about the scanner centre, such as x or xy.")
    gradient: Vector | None = setting(
        None, "Gradient", "Diagonal (x, y, z) of the gradient; it replaces the file's.", "T/m", advanced=True
    )
    gradient_scale: tuple[Annotated[float, Field(ge=0.01, le=100)], ...] = setting(
        (1.0, 1.0, 1.0), "Gradient scale", "Factor on the gradient: one, or one each for x, y and z.", advanced=True
    )
    drive_sign: Auto | Vector = setting(
        "auto", "Drive sign", "1 or -1 on the drive (x, y, z) that the file states. auto: -1,-1,1 for Bruker scans, "
        "or what a calibration shows.", advanced=True,
    )  # fmt: skip
    drive_phase: Vector | None = setting(
        None, "Drive phase", "Of the sine drive (x, y, z), where 1.5708 is a cosine; it replaces the file's.", "rad",
        advanced=True,
    )  # fmt: skip
    offset_sign: Auto | Vector = setting(
        "auto", "Offset sign", "1 or -1 on the offset field (x, y, z), which places the patches. auto: as stored.",
        advanced=True,
    )  # fmt: skip
    receive_axes: str = setting(
        "auto", "Receive axes", "The axis of each stored receive channel in order, such as xz.", advanced=True
    )

    @field_validator("flip", mode="before")
    @classmethod
    def _check_flip(cls, value: Any) -> str:
        letters = _axis_letters(value)
        if not isinstance(letters, str) or not set(letters) <= set("xyz"):
            raise ValueError("name the axes to mirror by the letters x, y and z, such as x or xy")
        return letters

    @field_validator("receive_axes", mode="before")
    @classmethod
    def _check_receive_axes(cls, value: Any) -> str:
        letters = _axis_letters(value)
        if not isinstance(letters, str) or not re.fullmatch("auto|[xyz]{1,3}", letters):
            raise ValueError("write auto, or one of the letters x, y and z for each channel, such as xz")
        return letters

    @field_validator("drive_sign", "offset_sign")
    @classmethod
    def _check_signs(cls, value: Any) -> Any:
        if value != "auto" and any(abs(sign) != 1 for sign in value):
            raise ValueError("give 1 or -1 for each of x, y and z, such as -1,-1,1")
        return value

    @field_validator("gradient_scale", mode="before")
    @classmethod
    def _spread_scale(cls, value: Any) -> Any:
        values = list(value) if hasattr(value, "__len__") else [value]
        if len(values) not in (1, 3):
            raise ValueError("give one number or three")
        return values * (3 // len(values))


class SignalSettings(SettingsModel):
    """The band and the receive chain."""

    min_frequency_khz: float = setting(80.0, "Band from", "Lowest frequency used.", "kHz", ge=0, le=1e5)
    max_frequency_khz: float = setting(450.0, "Band to", "Highest frequency used.", "kHz", ge=0, le=1e5)
    self_calibrate: bool = setting(True, "Self-calibrate", "Estimate delay, phase, polarity and gain from the scan.")
    transfer_function: tuple[Path, ...] = setting(
        (), "Transfer function", "An .h5 file, one Touchstone file per channel, or a calibration scan to fit it to. "
        "It replaces the scan's own."
    )  # fmt: skip
    transfer_convention: Literal["voltage", "moment", "rate"] = setting(
        "voltage", "Convention", "What dividing by the transfer function gives: the coil's voltage, the moment, or its "
        "rate of change per second.", advanced=True,
    )  # fmt: skip
    volts_per_count: Auto | Annotated[float, Field(ge=1e-15, le=1e15)] = setting(
        "auto", "Volts per count", "For samples that are stored as ADC counts. auto: as the file states.", "V",
        advanced=True,
    )  # fmt: skip
    transfer_scale: float = setting(
        1.0, "Transfer scale", "Factor on the transfer function, such as R/(N A) of a test coil.", advanced=True,
        ge=1e-15, le=1e15,
    )  # fmt: skip
    touchstone_angles: Literal["degrees", "radians"] = setting(
        "degrees", "Touchstone angles", "Unit of the angles in Touchstone MA files.", advanced=True
    )

    @field_validator("transfer_function", mode="before")
    @classmethod
    def _accept_one_path(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [item for item in value if not isinstance(item, str) or item.strip()]
        return (value,) if isinstance(value, str | Path) else value or ()

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.min_frequency_khz >= self.max_frequency_khz:
            raise ValueError("the band is empty, since min_frequency_khz is not below max_frequency_khz")
        return self


class ParticleSettings(SettingsModel):
    """The tracer."""

    core_diameter_nm: float = setting(21.0, "Core diameter", "Diameter of the magnetic core.", "nm", ge=5, le=50)
    anisotropy: float = setting(
        2000.0,
        "Anisotropy",
        "K; for a fluid, its value at the corner of the drive field of view.",
        "J/m³",
        ge=0,
        le=2e4,
    )
    tracer: Literal["fluid", "immobilised"] = setting(
        "fluid", "Tracer", "fluid: the easy axis follows the static field. immobilised: one axis and one K everywhere."
    )
    easy_axis: Vector = setting(
        (1.0, 0.0, 0.0), "Easy axis", "Direction (x, y, z) for immobilised tracer.", advanced=True
    )
    anisotropy_exponent: float = setting(
        2.0, "Anisotropy exponent", "A fluid's K grows as the static field to this power.", advanced=True, ge=0.5, le=4
    )
    saturation_ka_per_m: float = setting(
        474.0, "Saturation", "Saturation magnetisation of the core.", "kA/m", advanced=True, ge=10, le=2000
    )
    temperature: float = setting(293.0, "Temperature", "Of the particles.", "K", advanced=True, ge=50, le=1000)

    @field_validator("easy_axis")
    @classmethod
    def _check_axis(cls, value: Vector) -> Vector:
        if not any(value):
            raise ValueError("a direction cannot be zero")
        return value


class KernelSettings(SettingsModel):
    """The grid and the approximation of the kernel."""

    grid: Auto | tuple[Annotated[int, Field(ge=1, le=10**5)], ...] = setting(
        "auto", "Grid", "Pixels across the drive field of view, x first, such as 21x21. auto: 21 per driven axis."
    )
    rank: Literal["auto", "full"] | Annotated[int, Field(ge=1, le=1000)] = setting(
        "auto", "Rank", "Terms of the kernel approximation. auto: from the rank tolerance. full: an explicit matrix."
    )
    kernel_at: Literal["particle", "ffp"] = setting(
        "particle", "Anisotropy at", "Where DCR takes the anisotropy: the particle, or the field-free point."
    )
    rank_tolerance: Auto | Annotated[float, Field(ge=1e-6, le=1)] = setting(
        "auto", "Rank tolerance", "Relative kernel error allowed with rank auto.", advanced=True
    )
    padding: Auto | Annotated[int, Field(ge=0, le=10**5)] = setting(
        "auto", "Padding", "Repeated pixels around c̃. auto: 2 on a grid of 21.", "pixels", advanced=True
    )
    margin: Auto | Annotated[int, Field(ge=0, le=10**5)] = setting(
        "auto", "Margin", "Pixels solved for on each side of the field of view, then cropped.", "pixels", advanced=True
    )

    @field_validator("grid", mode="before")
    @classmethod
    def _accept_one_size(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and not 1 <= len(value) <= 3:
            raise ValueError("give one, two or three sizes")
        return (value,) if isinstance(value, int) else value


class MethodSettings(SettingsModel):
    """The method and the weighting of its data."""

    method: MethodName = setting("dcr-eqanis", "Method", "The reconstruction method.")
    calibration: Path | None = setting(None, "Calibration", "The measured system matrix for sm-measured.")
    min_snr: float = setting(
        3.0, "Minimum SNR", "sm-measured uses the bins whose calibration reaches this.", advanced=True, ge=0, le=1e6
    )
    sample_moment: Auto | Annotated[float, Field(gt=0)] = setting(
        "auto", "Sample moment", "Saturation moment of the calibration's sample. auto: from its tracer, if stated.",
        "A m²", advanced=True,
    )  # fmt: skip
    magnetisation_per_iron: float = setting(
        127.0, "Moment per iron", "Saturation moment per mass of iron; the default is magnetite at 474 kA/m.",
        "A m²/kg", advanced=True, ge=0.001, le=1000,
    )  # fmt: skip


class SolverSettings(SettingsModel):
    """The regulariser and the solver."""

    regulariser: Literal["tikhonov", "l1", "tv"] = setting(
        "tikhonov", "Regulariser", "tikhonov favours smooth images, l1 sparse ones and tv flat regions."
    )
    lambda_: Auto | Annotated[float, Field(ge=1e-12, le=1e3)] = setting(
        "auto", "λ", "Relative weight of the regulariser. auto: fixed for DCR, otherwise chosen from the data."
    )
    ridge: Auto | Annotated[float, Field(ge=0, le=1e3)] = setting(
        "auto", "Ridge", "Tikhonov weight kept beside l1 or tv; 0 gives the pure forms. auto: the method's own λ.",
        advanced=True,
    )  # fmt: skip
    floor_penalty: Auto | Annotated[float, Field(ge=0, le=1)] = setting(
        "auto", "Floor penalty", "With c ≥ 0, a small cost on the total amount, which removes a uniform floor.",
        advanced=True,
    )  # fmt: skip
    non_negative: Auto | bool = setting(
        "auto", "Non-negative", "Constrain the image to c ≥ 0. auto: for every method but DCR.", advanced=True
    )
    solver: Literal["auto", "closed-form", "cg", "fista", "admm", "kaczmarz"] = setting(
        "auto", "Solver", "auto: the fastest that suits the problem.", advanced=True
    )
    max_iterations: Auto | Annotated[int, Field(ge=1, le=10**6)] = setting(
        "auto", "Iterations", "Most iterations, or sweeps for kaczmarz.", advanced=True
    )
    tolerance: Auto | Annotated[float, Field(ge=0, le=1)] = setting(
        "auto", "Tolerance", "Stop when an iteration changes the image by less than this share.", advanced=True
    )


class Settings(
    SolverSettings, MethodSettings, KernelSettings, ParticleSettings, SignalSettings, GeometrySettings, FrameSettings
):
    """All settings of a reconstruction, as flat keywords. A bad value raises `ChebMPIError`."""

    memory_limit_gb: float = setting(
        DEFAULT_MEMORY_LIMIT_GB, "Memory limit", "No single step may need more.", "GB", advanced=True, ge=1e-3, le=1e6
    )

    def of_mean(self) -> Self:
        """These settings with one image of all the frames that they choose."""
        return self.replace(average=1 if self.frames == "mean" else _MAX_FRAMES)

    def input_paths(self, *others: Path | None) -> list[Path]:
        """Those of ``others`` that are given, and the files that these settings name."""
        return [path for path in (*others, self.background, self.calibration, *self.transfer_function) if path]


class SimulationSettings(ParticleSettings):
    """The scanner and the tracer of a simulated scan. The defaults are a 2D Bruker sequence."""

    amplitudes_mt: Vector = setting((12.0, 12.0, 0.0), "Drive", "Amplitudes (x, y, z); 0 is not driven.", "mT")
    gradient: Vector = setting((-1.0, -1.0, 2.0), "Gradient", "Diagonal (x, y, z) of the gradient.", "T/m")
    noise: float = setting(
        0.0, "Noise", "Noise per sample, relative to the RMS signal above the third harmonic.", ge=0, le=1000
    )
    frame_count: int = setting(1, "Frames", "Frames with tracer.", ge=1, le=10**7)
    background_count: int = setting(0, "Empty frames", "Empty frames before, and again after.", ge=0, le=10**6)
    dividers: tuple[Annotated[int, Field(ge=2, le=10**6)], ...] = setting(
        (102, 96, 99), "Dividers", "Base frequency over drive frequency (x, y, z).", advanced=True,
        min_length=3, max_length=3,
    )  # fmt: skip
    base_frequency_khz: float = setting(
        2500.0, "Base frequency", "Also the sampling rate.", "kHz", advanced=True, ge=1, le=1e6
    )
    phases: Vector = setting(
        (1.5707963267948966,) * 3, "Phases", "Of the sine drive (x, y, z); π/2 is a cosine.", "rad", advanced=True
    )
    offset_mt: Vector = setting((0.0, 0.0, 0.0), "Offset field", "Static field (x, y, z).", "mT", advanced=True)
    seed: int = setting(0, "Seed", "Of the noise.", advanced=True, ge=0, le=2**31 - 1)
