"""What an image assumes of its tracer, and how far its amounts can be trusted for that."""

from dataclasses import dataclass
from typing import Literal

from chebmpi.settings import ParticleSettings, Settings

Basis = Literal["assumed", "estimated", "sample"]
#: Factors from an image's moment to the true one that hold for nine in ten simulated scans of varied tracers. Small
#: cores hold iron but give almost no signal, so without a sample the truth is more often higher.
RANGES: dict[Basis, tuple[float, float]] = {"assumed": (0.25, 3.5), "estimated": (0.77, 1.8), "sample": (0.93, 1.25)}
_BASIS_WORDS = {"assumed": "an assumed tracer", "estimated": "an estimated tracer", "sample": "a known sample"}


@dataclass(frozen=True)
class Tracer:
    """The particle values behind an image, in the units of the settings of these names, and a ``remark`` on them.

    If they were estimated from the scan, ``likelihood`` (``diameters``, ``anisotropies``) sums to one and shows how
    well each pair suits it. The ranges are then those of the likely pairs.
    """

    core_diameter_nm: float
    anisotropy: float
    size_spread: float
    cross_talk: tuple[float, ...]
    remark: str
    diameter_range: tuple[float, ...] = ()
    anisotropy_range: tuple[float, ...] = ()
    diameters: tuple[float, ...] = ()
    anisotropies: tuple[float, ...] = ()
    likelihood: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def of(cls, settings: Settings, remark: str, particles: ParticleSettings | None = None) -> "Tracer":
        """The values that ``settings`` hold, or those of ``particles`` with its cross-talk."""
        values = particles or settings
        return cls(values.core_diameter_nm, values.anisotropy, values.size_spread, settings.cross_talk, remark)

    @property
    def is_estimated(self) -> bool:
        """Whether the values come from the scan."""
        return bool(self.likelihood)

    def applied_to(self, settings: Settings) -> Settings:
        """``settings`` with these values, which turns the estimate off."""
        return settings.replace(
            core_diameter_nm=self.core_diameter_nm,
            anisotropy=self.anisotropy,
            size_spread=self.size_spread,
            cross_talk=self.cross_talk,
        )

    def __str__(self) -> str:
        def within(limits: tuple[float, ...], digits: int) -> str:
            return f" ({limits[0]:.{digits}f} to {limits[1]:.{digits}f})" if limits else ""

        parts = [
            f"{self.core_diameter_nm:.1f} nm{within(self.diameter_range, 1)}",
            f"{self.anisotropy:.0f} J/m³{within(self.anisotropy_range, 0)}",
        ]
        parts += [f"size spread {self.size_spread:g}"] if self.size_spread else []
        parts += [f"cross-talk up to {max(map(abs, self.cross_talk)):.0%}"] if any(self.cross_talk) else []
        return f"{', '.join(parts)}; {self.remark}"


@dataclass(frozen=True)
class AmountRange:
    """Nine times in ten, the true iron is between ``low`` and ``high`` times the image's, given its ``basis``."""

    low: float
    high: float
    basis: Basis

    @property
    def rests_on(self) -> str:
        """The basis in words."""
        return _BASIS_WORDS[self.basis]
