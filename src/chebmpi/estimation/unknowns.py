"""What a fit to a sample can change, and in which directions."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from chebmpi.common.arrays import Array
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings, ScannerFlaws
from chebmpi.settings.base import CROSS_TALK_PAIRS

#: The least and the largest value of each kind of unknown, and a typical step.
_LIMITS = {
    "core_diameter_nm": (10, 40, 2),
    "anisotropy": (0, 12000, 1000),
    "size_spread": (0, 0.35, 0.1),
    "cross_talk": (-0.3, 0.3, 0.03),
    "amplitude_scale": (0.6, 1.5, 0.02),
    "phase_shift_deg": (-15, 15, 0.5),
    "drive_coupling": (-0.2, 0.2, 0.02),
    "drive_coupling_quadrature": (-0.2, 0.2, 0.02),
    "ffp_offset_mm": (-4, 4, 0.2),
    "gradient_scale": (0.7, 1.4, 0.02),
}
_RATIO_LIMITS = (-0.25, 0.25, 0.02)


@dataclass(frozen=True, eq=False)
class FreeParameter:
    """One number of a fit: the component of the unknown ``name`` along the unit vector ``direction``.

    ``limits`` are its least value, its largest value and a typical step.
    """

    name: str
    direction: Array
    limits: tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The ``particles``, the scanner's field errors (``flaws``), and the ``cross_talk`` X (channels, channels)."""

    particles: ParticleSettings
    flaws: ScannerFlaws
    cross_talk: Array

    def _named(self) -> dict[str, Any]:
        return dict(self.particles) | dict(self.flaws) | {"cross_talk": self.cross_talk}

    def values(self, free: list[FreeParameter]) -> Array:
        """Return the value of each of the ``free`` parameters."""
        named = self._named()
        return np.array([np.vdot(item.direction, named[item.name]) for item in free])

    def with_values(self, free: list[FreeParameter], values: Array) -> "Unknowns":
        """Return these unknowns with the ``free`` parameters set to ``values``."""
        named, changed = self._named(), dict[str, Any]()
        for item, step in zip(free, values - self.values(free), strict=True):
            changed[item.name] = changed.get(item.name, named[item.name]) + step * item.direction
        particles = {name: max(float(changed[name]), 0) for name in changed if name in ParticleSettings.model_fields}
        flaws = {name: changed[name].tolist() for name in changed if name in ScannerFlaws.model_fields}
        cross_talk = changed.get("cross_talk", self.cross_talk)
        return Unknowns(self.particles.replace(**particles), self.flaws.replace(**flaws), cross_talk)

    def with_flaws(self, **changes: Array) -> "Unknowns":
        """Return these unknowns with some of the field errors changed."""
        return replace(self, flaws=self.flaws.replace(**{name: value.tolist() for name, value in changes.items()}))


def tracer_parameters(is_strong: Array) -> list[FreeParameter]:
    """List the parameters of the particles, and of the crosstalk between the strong channels."""
    own = [
        FreeParameter(name, np.array(1.0), _LIMITS[name]) for name in ("core_diameter_nm", "anisotropy", "size_spread")
    ]
    pairs = itertools.permutations(np.eye(len(is_strong))[is_strong], 2)
    return own + [FreeParameter("cross_talk", np.outer(*pair), _LIMITS["cross_talk"]) for pair in pairs]


def flaw_parameters(name: str, sequence: Sequence) -> list[FreeParameter]:
    """List the parameters of the field error ``name``: one for each driven axis, or for each pair of them."""
    if name.startswith("drive_coupling"):
        acting = [set(pair) <= set(sequence.axes) for pair in CROSS_TALK_PAIRS]
        return [FreeParameter(name, direction, _LIMITS[name]) for direction in np.eye(len(acting))[acting]]
    return [FreeParameter(name, direction, _LIMITS[name]) for direction in np.eye(3)[sorted(sequence.axes)]]


def scanner_parameters(sequence: Sequence) -> list[FreeParameter]:
    """List the parameters of all field errors that a sample can show.

    Phases in proportion to the frequencies are a delay, which the receive chain takes. A factor on all fields is the
    same as another core size, so the gradient keeps its mean and only its ratios are free.
    """

    def across(name: str, fixed: Array, limits: tuple[float, float, float]) -> list[FreeParameter]:
        return [FreeParameter(name, sequence.per_axis(direction), limits) for direction in null_space(fixed[None]).T]

    plain = ("amplitude_scale", "ffp_offset_mm", "drive_coupling", "drive_coupling_quadrature")
    return [
        *(item for name in plain for item in flaw_parameters(name, sequence)),
        *across("phase_shift_deg", sequence.driven(sequence.harmonics), _LIMITS["phase_shift_deg"]),
        *across("gradient_scale", np.ones(len(sequence.axes)), _RATIO_LIMITS),
    ]
