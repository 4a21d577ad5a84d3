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
    """All that a method may use to build its model: a scan's spectrum in the ``band``, and the ``particles``.

    The band has the drive phases that were found. ``settings`` are as the user gave them, so their particle values may
    not be those in use. ``outside_margin`` gives a margin in pixels if tracer lies beyond the usual one, and otherwise
    None. A user's ``magnetisation`` replaces the equilibrium model.
    """

    band: Spectrum
    particles: ParticleSettings
    settings: Settings
    cache: StageCache
    outside_margin: Callable[[], int | None] = lambda: None
    magnetisation: Magnetisation | None = None

    def build(self, kind: Callable[..., Kind], *more: Hashable) -> Kind:
        """Return ``kind(setup, particles, kernel settings, *more)`` for this scan, from the cache if it is there."""
        setup = Setup.of(self.band, self.magnetisation)
        parts = setup, self.particles, self.settings.part(KernelSettings), *more
        # The operator of other sequences is built faster than it is read.
        return self.cache.get(
            MODELS, (kind, *parts), lambda: kind(*parts) if setup.periods else kept_on_disk(kind, *parts)
        )

    def with_room(self) -> "Request":
        """Return this request with a margin that is wide enough for the tracer, unless the settings give one."""
        margin = self.outside_margin() if self.settings.margin == "auto" else None
        return replace(self, settings=self.settings.replace(margin=margin)) if margin else self


@dataclass(frozen=True)
class Method:
    """A reconstruction method: its ``name``, the functions that build its models, and its traits.

    ``model`` serves one patch of a Lissajous scan, ``joint_model`` all patches together, and ``periods_model`` the
    other sequences. A method can image only what it has a model for. The traits are:

    - ``position`` orders the methods in a comparison, where those that are ``ticked`` are on at first.
    - ``needs_calibration``: it needs a measured system matrix.
    - ``uses_true_fields``: it also simulates patterns, and so uses the fields of a scanner profile.
    - ``anisotropic``: it models anisotropy. Otherwise it gets particles without any.
    - ``has_kernel``: it has a kernel basis to show. ``has_rank``: its image depends on the rank.
    - ``quantitative``: its values are amounts. ``non_negative``: c ≥ 0 suits it.
    - ``purpose`` says in a few words what a user chooses it for. One that is ``for_comparison`` serves nothing
      else, so the window offers it only under Advanced and Compare.
    - ``reads`` and ``ignores`` list the settings that it does or does not use, beyond what the traits imply.
    """

    name: str
    model: Callable[[Request], Model]
    joint_model: Callable[[Request], Model] | None = None
    periods_model: Callable[[Request], Model] | None = None
    position: int = 100
    ticked: bool = False
    needs_calibration: bool = False
    uses_true_fields: bool = False
    anisotropic: bool = True
    has_kernel: bool = False
    has_rank: bool = False
    quantitative: bool = True
    non_negative: bool = True
    purpose: str = ""
    for_comparison: bool = False
    reads: tuple[str, ...] = ()
    ignores: tuple[str, ...] = ()

    def uses(self, name: str) -> bool:
        """Tell whether the setting ``name`` can change this method's image, so that a form should show it."""
        implied = dict.fromkeys(("kernel_at", "padding", "min_snr", "sample_size_mm"), False) | {
            "calibration": self.needs_calibration,
            "rank": self.has_rank,
            "rank_tolerance": self.has_rank,
            "patches": self.joint_model is not None,
        }
        return name in self.reads or (implied.get(name, True) and name not in self.ignores)

    def joins_patches(self, settings: Settings) -> bool:
        """Tell whether one image is fitted to all patches. "auto" says no for the solvers that need a matrix."""
        if settings.patches == "auto":
            return self.joint_model is not None and settings.solver not in ("closed-form", "admm", "kaczmarz")
        return self.joint_model is not None and settings.patches == "together"

    def tracer_settings(self, settings: Settings) -> Settings:
        """Return ``settings`` without the corrections that this method's system matrix already holds.

        A measured system matrix includes the scanner, the tracer and the receive chain. A method that
        ``uses_true_fields`` still gains from the true fields, though not from corrected data.
        """
        if not self.needs_calibration:
            return settings
        profile = settings.scanner_profile if self.uses_true_fields else None
        uncoupled = profile and profile.replace(drive_coupling=(0,) * 6, drive_coupling_quadrature=(0,) * 6)
        return settings.replace(estimate_tracer=False, cross_talk=0, sample_response=(), scanner=uncoupled)

    def modelled(self, particles: ParticleSettings) -> ParticleSettings:
        """Return ``particles`` as this method models them, which may be without anisotropy."""
        return particles if self.anisotropic else particles.replace(anisotropy=0.0)
