"""The particle values that an image assumes, and the uncertainty of its amounts that follows from them."""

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
    """The particle values behind an image. Get one from `Pipeline.tracer` or `Image.tracer`.

    The ranges and the likelihood are empty unless the values were estimated from the scan.

    Attributes:
        core_diameter_nm: The diameter of the magnetic cores.
        anisotropy: The anisotropy constant, in J/m³.
        size_spread: The width of the log-normal distribution of the core diameters.
        cross_talk: The crosstalk between the receive coils, in the order xy, yx, xz, zx, yz, zy.
        remark: Where the values come from, in words.
        diameter_range: The lowest and the highest likely core diameter, in nm.
        anisotropy_range: The lowest and the highest likely anisotropy, in J/m³.
        diameters: The core diameters that were tried, in nm.
        anisotropies: The anisotropies that were tried, in J/m³.
        likelihood: (diameters, anisotropies): how well each pair explains the scan. It sums to one.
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
        """The tracer that ``settings`` describe, with this ``remark``. Any ``particles`` replace their values."""
        values = particles or settings
        return cls(values.core_diameter_nm, values.anisotropy, values.size_spread, settings.cross_talk, remark)

    @property
    def is_estimated(self) -> bool:
        """Whether the values were estimated from the scan."""
        return bool(self.likelihood)

    def applied_to(self, settings: Settings) -> Settings:
        """A copy of ``settings`` with these values, so that no estimate is made with it."""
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
        parts += [f"crosstalk up to {max(map(abs, self.cross_talk)):.0%}"] if any(self.cross_talk) else []
        return f"{', '.join(parts)}; {self.remark}"


@dataclass(frozen=True)
class AmountRange:
    """The 90 % interval of an image's iron, as factors on its values. Get one from `Image.iron_range`.

    Attributes:
        low: The true iron is at least this many times the image's.
        high: The true iron is at most this many times the image's.
        basis: How the tracer is known: "assumed", "estimated" from the scan, or from a known "sample".
    """

    low: float
    high: float
    basis: Basis

    @property
    def rests_on(self) -> str:
        """``basis`` in words, such as "a known sample"."""
        return _BASIS_WORDS[self.basis]
