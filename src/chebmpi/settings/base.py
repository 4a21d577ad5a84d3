"""What all settings share: fields with a label and a unit, and validation in plain words."""

import difflib
import inspect
import re
from types import UnionType
from typing import Annotated, Any, Literal, Self, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic.fields import FieldInfo

from chebmpi.common.errors import ChebMPIError

Auto = Literal["auto"]
Vector = tuple[float, float, float]
Model = TypeVar("Model", bound="SettingsModel")

PATH_KEYS = ("background", "calibration", "transfer_function", "scanner")
_LIST_KEYS = (
    "gradient", "gradient_scale", "drive_sign", "drive_phase", "offset_sign", "easy_axis", "grid", "dividers",
    "amplitudes_mt", "phases", "offset_mt", "cross_talk", "amplitude_scale", "phase_shift_deg", "drive_coupling",
    "drive_coupling_quadrature", "ffp_offset_mm",
)  # fmt: skip


def setting(
    default: Any,
    title: str,
    description: str,
    unit: str = "",
    advanced: bool = False,
    hidden: bool = False,
    **limits: Any,
) -> Any:
    """A field with the label, help and unit that front ends show."""
    extra: dict[str, Any] = {"unit": unit, "advanced": advanced, "hidden": hidden}
    return Field(default, title=title, description=description, json_schema_extra=extra, **limits)


def _spread_cross_talk(value: Any) -> Any:
    """One number stands for all pairs of axes, and two for xy and yx."""
    values = [0.0] if value is None else list(value) if hasattr(value, "__len__") else [value]
    if len(values) not in (1, 2, 6):
        raise ValueError("give one number, two (xy, yx) or six (xy, yx, xz, zx, yz, zy)")
    return values * 6 if len(values) == 1 else values + [0.0] * (6 - len(values))


#: The pairs (coil, axis) in the order of the setting cross_talk.
CROSS_TALK_PAIRS = ((0, 1), (1, 0), (0, 2), (2, 0), (1, 2), (2, 1))
CrossTalk = Annotated[tuple[Annotated[float, Field(ge=-0.45, le=0.45)], ...], BeforeValidator(_spread_cross_talk)]


def cross_talk_setting() -> Any:
    """The field for a `CrossTalk`."""
    description = (
        "Fraction of the signal along another axis that a receive coil picks up. One number, or xy, yx[, xz, zx, yz, "
        "zy], where xy is the y signal in the x coil."
    )
    return setting((0.0,) * 6, "Crosstalk", description, advanced=True)


def public_key(name: str) -> str:
    """A field's name in files and flags: ``lambda_`` has its underscore for Python only."""
    return name.rstrip("_")


def flag_name(name: str) -> str:
    """A field's flag, without the leading hyphens."""
    return public_key(name).replace("_", "-")


def group_title(model: type[BaseModel], name: str) -> str:
    """The class that defines the field ``name`` of ``model``, in words, such as "Frame settings"."""
    owner = next(base for base in reversed(model.__mro__) if name in inspect.get_annotations(base))
    words = re.findall("[A-Z][a-z]*", "Other settings".title() if owner.__name__ == "Settings" else owner.__name__)
    return " ".join(words).capitalize()


def _extra(field: FieldInfo, key: str) -> Any:
    return field.json_schema_extra[key] if isinstance(field.json_schema_extra, dict) else None


def unit(field: FieldInfo) -> str:
    """The unit of a setting, or an empty string."""
    return str(_extra(field, "unit"))


def is_advanced(field: FieldInfo) -> bool:
    """Whether front ends fold this setting away."""
    return bool(_extra(field, "advanced"))


def is_hidden(field: FieldInfo) -> bool:
    """Whether only files carry this setting, since nobody would type it."""
    return bool(_extra(field, "hidden"))


def choices(field: FieldInfo) -> tuple[str, ...]:
    """The words that a setting can take, if it takes nothing else."""
    return get_args(field.annotation) if get_origin(field.annotation) is Literal else ()


def takes(field: FieldInfo, *kinds: Any) -> bool:
    """Whether a setting's type, or any alternative of it, is one of ``kinds``, such as ``tuple[Path, ...]``."""
    is_union = get_origin(field.annotation) in (Union, UnionType)
    return any(kind in kinds for kind in (get_args(field.annotation) if is_union else [field.annotation]))


def as_text(value: Any) -> str:
    """A setting's value as one would type it."""
    if isinstance(value, tuple | list):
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
            elif isinstance(value, str) and not is_hidden(cls.model_fields[names[key]]):
                value = value.strip().lower()
                if key in _LIST_KEYS and value != "auto":
                    value = re.split(r"\s*[,x×]\s*|\s+", value.strip("[]() ")) if value else None
            elif isinstance(value, bool) and not takes(cls.model_fields[names[key]], bool):
                raise ChebMPIError(f"Setting {key!r} cannot be true or false.")
            result[names[key]] = value
        return result

    def replace(self, /, **changes: Any) -> Self:
        """A validated copy, with the settings that the keywords ``changes`` name set to their values."""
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
