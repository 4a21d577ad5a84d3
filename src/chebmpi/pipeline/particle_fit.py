"""A tracer profile from the scan of a small sample, or from a calibration."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.calibration.scale import sample_moment
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, issue, no_effect
from chebmpi.common.runtime import memory_limit
from chebmpi.common.threads import one_blas_thread
from chebmpi.data.scan import Scan
from chebmpi.io.files import PathLike
from chebmpi.io.toml.settings import anchored
from chebmpi.pipeline.pipeline import Pipeline
from chebmpi.pipeline.sample_lissajous import tracer_of_calibration, tracer_of_point
from chebmpi.pipeline.sample_periods import tracer_of_periods
from chebmpi.pipeline.sample_tracer import SampleTracer, verdict
from chebmpi.settings import Settings
from chebmpi.settings.origin import require_trusted
from chebmpi.signal.conditions import origin_of
from chebmpi.signal.geometry import as_raster, imaging_geometry
from chebmpi.signal.sample_response import response_settings

_SIZE_UNKNOWN = Notice(
    "sample-size-unknown",
    "warning",
    "The sample's size is not given, so it was modelled as a point. If it is 1 mm or larger, the fitted core diameter "
    "is too small: give the size.",
)


@dataclass(frozen=True)
class ParticleFit:
    """A tracer profile and how well it fits its sample. Get one from `fit_particles`.

    Attributes:
        settings: The given settings with the fitted values.
        initial_residual: The relative misfit of the sample's spectrum with the starting values.
        residual: The relative misfit with the fitted values.
        position_mm: The position (x, y, z) of a single sample. It is empty for a system matrix.
        notes: The warnings about the scan and the fit.
    """

    settings: Settings
    initial_residual: float
    residual: float
    position_mm: tuple[float, ...] = ()
    notes: Notices = ()

    def __str__(self) -> str:
        found = self.settings
        scale = ", ".join(f"{value:.3f}" for value in found.gradient_scale)
        parts = [
            f"core diameter {found.core_diameter_nm:.2f} nm, anisotropy {found.anisotropy:.0f} J/m³",
            f"size spread {found.size_spread:.2f}, gradient scale ({scale})",
        ]
        parts += [f"crosstalk up to {max(map(abs, found.cross_talk)):.0%}"] if any(found.cross_talk) else []
        parts += [f"sample at ({', '.join(f'{x:.2f}' for x in self.position_mm)}) mm"] if self.position_mm else []
        amounts = (
            "amounts are calibrated by this sample" if found.sample_is_known else "the sample's amount is not known"
        )
        return f"{', '.join(parts)}; residual {self.initial_residual:.3f} before, {self.residual:.3f} after; {amounts}"


def _known_moment(scan: Scan, settings: Settings, iron_ug: float | None) -> float | None:
    if iron_ug is None:
        return sample_moment(scan, settings)
    if settings.sample_moment != "auto":
        raise ChebMPIError("Give the sample's moment or its iron mass, not both.")
    if not 0 < iron_ug < np.inf:
        raise ChebMPIError(f"The sample's iron mass must be a positive number of µg, not {iron_ug:g}.")
    return iron_ug * 1e-9 * settings.magnetisation_per_iron


def _profile(found: SampleTracer, moment: float | None, scan: Scan, is_by_iron: bool) -> ParticleFit:
    """For a sample of this ``moment`` in A m², if that is known. It ``is_by_iron`` if it was reckoned from a mass."""
    settings, notes = found.settings, found.notes + verdict(found, moment)
    require_trusted(notes, f"{scan.path or scan.name} gives no tracer profile.")
    if not found.size.any() and not (scan.calibration and scan.is_simulated):
        notes += (_SIZE_UNKNOWN,)
    origin = origin_of(scan, settings).with_warnings(notes)
    if moment and is_by_iron:
        per_iron = {"magnetisation_per_iron": (settings.magnetisation_per_iron,)}
        origin = origin.replace(conditions=dict(origin.conditions) | per_iron)
    response = found.response / (moment or found.strength)
    fitted = settings.replace(
        # The moment is this sample's, and would be wrong for a calibration with another.
        sample_moment=settings.sample_moment if scan.calibration else "auto",
        tracer_origin=origin,
        **response_settings(response, found.band, found.stated, settings, moment is not None),
    )
    return ParticleFit(fitted, found.initial_residual, found.residual, found.position_mm, notes)


def parse_position(text: str | None) -> tuple[float, ...] | None:
    """A position in mm as people type it, or None for no text."""
    try:
        return (
            tuple(map(float, re.split(r"[,;\s]+", text.replace("−", "-").strip("()[] "))))
            if text and text.strip()
            else None
        )
    except ValueError:
        raise ChebMPIError(f"The position (--position-mm) should be numbers such as 6,6, not {text!r}.") from None


def fit_particles(
    scan: Scan | PathLike,
    settings: Settings | None = None,
    *,
    position_mm: tuple[float, ...] | None = None,
    sample_size_mm: float = 0.0,
    sample_iron_ug: float | None = None,
    **changes: Any,
) -> ParticleFit:
    """Fit a tracer profile to the scan of one small sample, or to a system matrix.

    The fit finds the core diameter, anisotropy and size spread, the crosstalk between the receive coils, and the
    response of the receive chain. If the sample's amount is known, later images with the profile are in amounts of
    iron, even with no transfer function. The profile keeps the fit's warnings, and every image made with it shows them.

    Args:
        scan: A `Scan`, or a path for `open_scan`. A single sample must lie inside the field of view, away from its
            centre.
        settings: How to read the scan, and the particle values to start from.
        position_mm: The sample's position (x, y) or (x, y, z) from the scanner's centre. Without it, the position is
            found. With it, a Lissajous scan also gives the gradient's scale.
        sample_size_mm: The edge of the cubic sample. With 0 it counts as a point, unless a system matrix states its
            size. A size that is too small makes the cores come out too small.
        sample_iron_ug: The iron in the sample. Alternatively, give the setting ``sample_moment``.
        **changes: Single settings, which override those in ``settings``.

    Returns:
        The fit, whose ``settings`` are the profile for `reconstruct` and `save_settings`.

    Raises:
        ChebMPIError: If the signal is too weak, or if the fit is not to be trusted, as when the scan is of a larger
            object.

    Examples:
        >>> import chebmpi
        >>> sample = chebmpi.simulate("dot", core_diameter_nm=23)
        >>> fit = chebmpi.fit_particles(sample, sample_size_mm=2, sample_iron_ug=41)
        >>> round(fit.settings.core_diameter_nm), [round(value) for value in fit.position_mm]
        (23, [6, 6, 0])
        >>> chebmpi.save_settings(fit.settings, "tracer.toml")
    """
    settings = anchored((settings or Settings()).replace(**changes), Path.cwd()).replace(
        cross_talk=0, sample_response=(), sample_recorded_as="", sample_is_known=False, tracer_origin=None
    )
    pipeline = Pipeline(scan, memory_limit_gb=settings.memory_limit_gb)
    scan = pipeline.scan
    if position_mm is not None and not (1 <= len(position_mm) <= 3 and np.isfinite(position_mm).all()):
        raise scan.refusal("give the point sample's position as one to three numbers in mm, such as 6,6.")
    if not 0 <= sample_size_mm < np.inf:
        raise scan.refusal(f"the sample's size cannot be {sample_size_mm:g} mm.")
    moment, size = _known_moment(scan, settings, sample_iron_ug), np.full(3, sample_size_mm * 1e-3)
    with memory_limit(settings.memory_limit_gb), one_blas_thread():
        if scan.calibration:
            issue(no_effect(["position_mm"] * (position_mm is not None), "a system matrix states its own positions"))
            found = tracer_of_calibration(scan, settings, size)
        elif as_raster(imaging_geometry(scan, settings), scan, settings).periods:
            found = tracer_of_periods(pipeline, settings, position_mm, size)
        else:
            found = tracer_of_point(pipeline, settings, position_mm, size)
    states_moment = settings.sample_moment != "auto" or (scan.calibration and scan.calibration.sample_moment)
    fit = _profile(found, moment, scan, is_by_iron=sample_iron_ug is not None or not states_moment)
    issue(fit.notes)
    return fit
