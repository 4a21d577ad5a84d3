"""How a scanner's fields differ from what its files state, and a profile of that as a system matrix shows it."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from chebmpi.settings.base import CrossTalk, SettingsModel, Vector, setting
from chebmpi.settings.origin import Origin


def _spread(value: Any) -> Any:
    values = list(value) if hasattr(value, "__len__") else [value]
    if len(values) not in (1, 3):
        raise ValueError("give one number or three")
    return values * (3 // len(values))


def _per_axis(low: float, high: float) -> Any:
    """One number for all axes, or one each for x, y and z."""
    return Annotated[tuple[Annotated[float, Field(ge=low, le=high)], ...], BeforeValidator(_spread)]


Factors: Any = _per_axis(0.01, 100)
_Degrees: Any = _per_axis(-180, 180)
_Millimetres: Any = _per_axis(-100, 100)
_PerPair = tuple[float, float, float, float, float, float]
_PAIRS = "One number, or xy, yx[, xz, zx, yz, zy], where xy is the y drive along x."


class ScannerFlaws(SettingsModel):
    """Field errors of the scanner: how its true fields differ from those that its files state."""

    amplitude_scale: Factors = setting(
        (1.0,) * 3, "Amplitude scale", "True drive amplitudes (x, y, z) divided by the stated ones.", advanced=True
    )
    phase_shift_deg: _Degrees = setting(
        (0.0,) * 3, "Phase shift", "True drive phases (x, y, z) minus the stated ones; a late drive is negative.", "°",
        advanced=True,
    )  # fmt: skip
    drive_coupling: CrossTalk = setting(
        (0.0,) * 6, "Drive coupling", f"Fraction of one drive along another axis, in phase. {_PAIRS}",
        advanced=True,
    )  # fmt: skip
    drive_coupling_quadrature: CrossTalk = setting(
        (0.0,) * 6, "Quadrature coupling", f"Fraction of one drive along another axis, 90° ahead. {_PAIRS}",
        advanced=True,
    )  # fmt: skip
    ffp_offset_mm: _Millimetres = setting(
        (0.0,) * 3, "Field-free point offset", "True centre (x, y, z) of the field of view minus the stated one.", "mm",
        advanced=True,
    )  # fmt: skip
    gradient_scale: Factors = setting(
        (1.0,) * 3, "Gradient scale", "True gradient (x, y, z) divided by the stated one.", advanced=True
    )


class Uncertainty(SettingsModel):
    """The standard uncertainty of each value of the `ScannerFlaws`, in its unit; 0 where it was not measured."""

    amplitude_scale: Vector = setting((0.0,) * 3, "Amplitude scale", "", hidden=True)
    phase_shift_deg: Vector = setting((0.0,) * 3, "Phase shift", "", hidden=True)
    drive_coupling: _PerPair = setting((0.0,) * 6, "Drive coupling", "", hidden=True)
    drive_coupling_quadrature: _PerPair = setting((0.0,) * 6, "Quadrature coupling", "", hidden=True)
    ffp_offset_mm: Vector = setting((0.0,) * 3, "Field-free point offset", "", hidden=True)
    gradient_scale: Vector = setting((0.0,) * 3, "Gradient scale", "", hidden=True)


class ScannerProfile(ScannerFlaws):
    """The field errors of one scanner, which ``name``, ``facility`` and ``frequencies_khz`` (x, y, z) identify.

    They were fitted to the file ``calibration_name`` at ``places_mm``, each (x, y, z), which left ``residual``.
    The ``origin`` has the warnings about that fit.
    """

    drive_sign: Vector | None = setting(None, "Drive sign", "1 or -1 on the drive (x, y, z) that files state.")
    name: str = setting("", "Scanner", "As its files name it.", hidden=True)
    facility: str = setting("", "Facility", "As its files name it.", hidden=True)
    frequencies_khz: Vector | None = setting(None, "Drive frequencies", "0 where not measured.", "kHz", hidden=True)
    calibration_name: str = setting("", "System matrix", "The file that it was fitted to.", hidden=True)
    residual: float = setting(0.0, "Residual", "The share of that signal that the fit left.", hidden=True, ge=0)
    places_mm: tuple[Vector, ...] = setting((), "Positions", "Where the fitted samples were.", "mm", hidden=True)
    uncertainty: Uncertainty = setting(Uncertainty(), "Uncertainty", "Of each value.", hidden=True)
    origin: Origin | None = setting(None, "Origin", "What the profile was made from.", hidden=True)

    @field_validator("drive_sign")
    @classmethod
    def _check_signs(cls, value: Vector | None) -> Vector | None:
        if value and any(abs(sign) != 1 for sign in value):
            raise ValueError("give 1 or -1 for each of x, y and z, such as -1,-1,1")
        return value

    def __str__(self) -> str:
        return f"profile from {self.calibration_name}" if self.calibration_name else "profile"
