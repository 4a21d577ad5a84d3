"""Settings of the tracer: its particles, whether they are estimated, and what a known sample has shown."""

from itertools import pairwise
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from chebmpi.settings.base import CrossTalk, SettingsModel, Vector, as_text, cross_talk_setting, setting
from chebmpi.settings.origin import Origin

_ESTIMATED = ("core_diameter_nm", "anisotropy", "size_spread")
_OF_A_PROFILE = ("cross_talk", "sample_response", "sample_recorded_as", "sample_is_known", "tracer_origin")


class ParticleSettings(SettingsModel):
    """The tracer."""

    core_diameter_nm: float = setting(
        21.0, "Core diameter", "Diameter of the magnetic core; with a size spread, the median.", "nm", ge=5, le=50
    )
    anisotropy: float = setting(
        2000.0, "Anisotropy", "Anisotropy constant K. For a fluid it is the value at the corner of the drive field of "
        "view, or for a field-free line or a raster at 17 mT.", "J/m³", ge=0, le=2e4,
    )  # fmt: skip
    size_spread: float = setting(
        0.0, "Size spread", "Standard deviation of the logarithm of the core diameter, weighted by iron. 0: all cores "
        "have one size.", ge=0, le=0.4,
    )  # fmt: skip
    tracer: Literal["fluid", "immobilised"] = setting(
        "fluid", "Tracer", "fluid: the easy axis follows the static field. immobilised: one axis and one K everywhere."
    )
    easy_axis: Vector = setting(
        (1.0, 0.0, 0.0), "Easy axis", "Direction (x, y, z) of the easy axis of immobilised tracer.", advanced=True
    )
    anisotropy_exponent: float = setting(
        2.0, "Anisotropy exponent", "A fluid's anisotropy grows with this power of the static field.", advanced=True,
        ge=0.5, le=4,
    )  # fmt: skip
    saturation_ka_per_m: float = setting(
        474.0, "Saturation", "Saturation magnetisation of the core.", "kA/m", advanced=True, ge=10, le=2000
    )
    temperature: float = setting(
        293.0, "Temperature", "Temperature of the particles.", "K", advanced=True, ge=50, le=1000
    )

    @field_validator("easy_axis")
    @classmethod
    def _check_axis(cls, value: Vector) -> Vector:
        if not any(value):
            raise ValueError("a direction cannot be zero")
        return value


class TracerSettings(ParticleSettings):
    """All that a tracer profile holds, but for the gradient scale. Naming a particle value turns the estimate off."""

    estimate_tracer: bool = setting(
        True, "Estimate tracer", "Estimate core diameter, anisotropy and size spread from the scan, unless a particle "
        "value is given.",
    )  # fmt: skip
    cross_talk: CrossTalk = cross_talk_setting()
    sample_response: tuple[tuple[float, float, float, float, float, float, float], ...] = setting(
        (), "Sample response", "Rows of kHz, then gain and phase for x, y and z.", hidden=True
    )
    sample_recorded_as: str = setting("", "Sample recorded as", "The unit and chain of that response.", hidden=True)
    sample_is_known: bool = setting(False, "Sample is known", "Whether that response is per A m².", hidden=True)
    sample_particles: str = setting("", "Sample particles", "The values that go with that response.", hidden=True)
    tracer_origin: Origin | None = setting(None, "Tracer origin", "What the profile was made from.", hidden=True)

    @model_validator(mode="after")
    def _remember_particles(self) -> Self:
        """A response that names no particles, as in a new or an older profile, goes with the present ones."""
        remembered = (self.sample_particles or self._particles_as_text()) if self.sample_response else ""
        self.__dict__["sample_particles"] = remembered
        return self

    def _particles_as_text(self) -> str:
        return "; ".join(f"{name} {as_text(getattr(self, name))}" for name in ParticleSettings.model_fields)

    @property
    def edited_particles(self) -> list[str]:
        """Name and fitted value of each particle setting that was changed after the sample was fitted."""
        present = self._particles_as_text().split("; ")
        return [item for item in self.sample_particles.split("; ") if item and item not in present]

    @classmethod
    def _normalise(cls, values: dict[str, Any]) -> dict[str, Any]:
        result = super()._normalise(values)
        return {"estimate_tracer": False} | result if result.keys() & ParticleSettings.model_fields.keys() else result

    @field_validator("tracer_origin", mode="before")
    @classmethod
    def _empty_is_none(cls, value: Any) -> Any:
        """TOML has no None, so a study writes "" for a scan that lacks the profile of the others."""
        return value or None

    @field_validator("sample_response")
    @classmethod
    def _check_response(cls, rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        if len(rows) == 1 or any(before[0] >= after[0] for before, after in pairwise(rows)):
            raise ValueError("it needs two or more rows of rising frequency")
        return rows

    def estimating(self) -> Self:
        """These settings without a profile and without the values that the estimate finds, so that it runs."""
        fields = TracerSettings.model_fields
        return self.replace(**{name: fields[name].default for name in (*_ESTIMATED, *_OF_A_PROFILE, "estimate_tracer")})

    @property
    def wants_estimate(self) -> bool:
        """A file that lists every setting names values too, so there a changed value is what counts as given."""
        unchanged = all(getattr(self, name) == ParticleSettings.model_fields[name].default for name in _ESTIMATED)
        return self.estimate_tracer and unchanged and not self.sample_response
