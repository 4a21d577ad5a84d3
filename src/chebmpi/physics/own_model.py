"""A user's own model of the tracer's magnetisation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.physics.magnetisation import Magnetisation
from chebmpi.physics.particles import field_scale
from chebmpi.settings import ParticleSettings

#: Fields in tesla at which the model's slope is sought. They reach past any coercive step of a tracer.
_PROBES = np.linspace(-0.04, 0.04, 1601)
#: The diameters in nm that the settings allow.
_DIAMETERS = (5.0, 50.0)


@dataclass(frozen=True, eq=False)
class OwnMagnetisation:
    """Wraps the user's magnetisation ``function``, and checks each of its results."""

    function: Magnetisation

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ChebMPIError(f"magnetisation must be a function of the field, not {type(self.function).__name__}.")

    def __call__(self, field: Array) -> Array:
        """Return the mean moment (..., 3), as a share of saturation, in ``field`` (..., 3) in tesla."""
        points = field.reshape(-1, 3)
        moments = np.asarray(self.function(points))
        if moments.shape != points.shape or moments.dtype.kind not in "fiu":
            raise ChebMPIError(
                f"magnetisation must return a real vector for each field, of the shape {points.shape}, not "
                f"{moments.dtype} of {moments.shape}."
            )
        if not np.isfinite(moments).all():
            worst = points[~np.isfinite(moments).all(axis=1)][0].round(6).tolist()
            raise ChebMPIError(f"magnetisation is NaN or infinite at the field {worst} T.")
        if (largest := np.abs(moments).max(initial=0)) > 1.01:
            raise ChebMPIError(
                f"magnetisation must be a share of saturation, at most 1, but reaches {largest:.3g}. Divide it by the "
                "saturation moment."
            )
        return moments.reshape(field.shape)

    @cached_property
    def particles(self) -> ParticleSettings:
        """The Langevin particles whose slope β/3 is this model's steepest. They set how finely operators sample."""
        moments = self(_PROBES[:, None, None] * np.eye(3))
        if np.abs(moments).max() < 0.05:
            raise ChebMPIError(
                "magnetisation stays near zero up to 40 mT. It must take tesla and give a share of saturation."
            )
        beta, usual = 3 * np.abs(np.diff(moments, axis=0)).max() / (_PROBES[1] - _PROBES[0]), ParticleSettings()
        diameter = usual.core_diameter_nm * (beta / field_scale(usual)) ** (1 / 3)
        if diameter > _DIAMETERS[1]:
            raise ChebMPIError(
                f"magnetisation saturates within {3e3 / beta:.2g} mT, which is too steep to sample. Check that it "
                "takes the field in tesla."
            )
        return ParticleSettings(core_diameter_nm=round(max(diameter, _DIAMETERS[0]), 1), anisotropy=0)
