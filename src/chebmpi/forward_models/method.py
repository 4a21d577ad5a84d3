"""What a method states about itself, and what it is given to build its model."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from chebmpi.common.cache import Stage, StageCache
from chebmpi.common.disk_cache import kept_on_disk
from chebmpi.forward_models.base import Model
from chebmpi.physics.magnetisation import Magnetisation
from chebmpi.settings import KernelSettings, ParticleSettings, Settings
from chebmpi.signal.chain import Setup
from chebmpi.signal.spectrum import Spectrum

Kind = TypeVar("Kind")
#: By kind and arguments. The models of `Request.build` depend on no scan, so scans can share them.
MODELS = Stage[tuple[Hashable, ...], Any]("model", holds_model=True)


@dataclass(frozen=True)
class Request:
    """A scan's spectrum in the ``band``, with the drive that was found, and the ``particles`` to model.

    ``settings`` are as the user gave them, so their particle values may not be those in use.
    ``outside_margin`` gives a margin in pixels if tracer lies beyond the usual one, and otherwise None. A user's
    ``magnetisation`` replaces the equilibrium model.
    """

    band: Spectrum
    particles: ParticleSettings
    settings: Settings
    cache: StageCache
    outside_margin: Callable[[], int | None] = lambda: None
    magnetisation: Magnetisation | None = None

    def build(self, kind: Callable[..., Kind], *more: Hashable) -> Kind:
        """``kind(setup, particles, kernel settings, *more)`` for this scan, built once for all processes."""
        setup = Setup.of(self.band, self.magnetisation)
        parts = setup, self.particles, self.settings.part(KernelSettings), *more
        # The operator of other sequences is built faster than it is read.
        return self.cache.get(
            MODELS, (kind, *parts), lambda: kind(*parts) if setup.periods else kept_on_disk(kind, *parts)
        )

    def with_room(self) -> "Request":
        """With a margin that is wide enough for the tracer, unless the settings give one."""
        margin = self.outside_margin() if self.settings.margin == "auto" else None
        return replace(self, settings=self.settings.replace(margin=margin)) if margin else self


@dataclass(frozen=True)
class Method:
    """A ``name``, functions that give the ``model`` and perhaps a ``joint_model`` of all patches, and traits.

    Only a method with a ``periods_model`` can image scans that are no Lissajous scans.
    ``position`` orders the methods in a comparison, where those that are ``ticked`` are on at first. A method that is
    not ``anisotropic`` gets particles without anisotropy. One that ``has_kernel`` has a basis to show, and one that
    ``has_rank`` depends on the rank. The values of a ``quantitative`` one are amounts, and c ≥ 0 suits one that is
    ``non_negative``. Its ``purpose`` is what a user chooses it for, in a few words. Of the settings that only some
    methods read, the traits imply most; it ``reads`` these others too, and ``ignores`` these that most methods read.
    """

    name: str
    model: Callable[[Request], Model]
    joint_model: Callable[[Request], Model] | None = None
    periods_model: Callable[[Request], Model] | None = None
    position: int = 100
    ticked: bool = False
    needs_calibration: bool = False
    places_patterns: bool = False
    anisotropic: bool = True
    has_kernel: bool = False
    has_rank: bool = False
    quantitative: bool = True
    non_negative: bool = True
    purpose: str = ""
    reads: tuple[str, ...] = ()
    ignores: tuple[str, ...] = ()

    def uses(self, name: str) -> bool:
        """Whether the setting ``name`` can change this method's image, so that a form should show it."""
        implied = dict.fromkeys(("kernel_at", "padding", "min_snr"), False) | {
            "calibration": self.needs_calibration,
            "rank": self.has_rank,
            "rank_tolerance": self.has_rank,
            "patches": self.joint_model is not None,
        }
        return name in self.reads or (implied.get(name, True) and name not in self.ignores)

    def joins_patches(self, settings: Settings) -> bool:
        """Whether one image is fitted to all patches. That operator is no matrix, which some solvers need."""
        if settings.patches == "auto":
            return self.joint_model is not None and settings.solver not in ("closed-form", "admm", "kaczmarz")
        return self.joint_model is not None and settings.patches == "together"

    def tracer_settings(self, settings: Settings) -> Settings:
        """A calibration holds the scanner, the tracer and the receive chain, so nothing else may correct for them.

        A method that ``places_patterns`` still gains from the true fields, though not from corrected data.
        """
        if not self.needs_calibration:
            return settings
        profile = settings.scanner_profile if self.places_patterns else None
        uncoupled = profile and profile.replace(drive_coupling=(0,) * 6, drive_coupling_quadrature=(0,) * 6)
        return settings.replace(estimate_tracer=False, cross_talk=0, sample_response=(), scanner=uncoupled)

    def modelled(self, particles: ParticleSettings) -> ParticleSettings:
        """``particles`` as this method models them."""
        return particles if self.anisotropic else particles.replace(anisotropy=0.0)
