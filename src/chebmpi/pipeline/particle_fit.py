"""A tracer profile from the scan of a small sample, or from a calibration."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.calibration.scale import sample_moment
from chebmpi.common.arrays import Array, divide
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, issue
from chebmpi.common.runtime import memory_limit
from chebmpi.common.threads import one_blas_thread
from chebmpi.data.scan import Scan
from chebmpi.estimation.drive_phases import drive_turn
from chebmpi.estimation.feed_through import without_feed_through
from chebmpi.estimation.orientation import calibrated_signs
from chebmpi.estimation.periods_sample import fit_point
from chebmpi.estimation.sample_fit import PHASE_DEGREE, Sample, fit_sample
from chebmpi.io.files import PathLike
from chebmpi.io.toml.settings import anchored
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.periods import Periods
from chebmpi.pipeline.choice import ANY_SEQUENCE
from chebmpi.pipeline.pipeline import Pipeline, prepared_scan
from chebmpi.pipeline.samples import Recorded, misfit_notes, of_calibration, sample_model
from chebmpi.settings import ParticleSettings, Settings
from chebmpi.signal.chain import Measurement, Setup
from chebmpi.signal.cross_talk import as_setting
from chebmpi.signal.geometry import as_raster, imaging_geometry
from chebmpi.signal.sample_response import response_settings
from chebmpi.signal.signs import flipped_axes

#: Voxels above this share of the peak show where a sample is.
_PEAK_SHARE = 0.3
#: In drive amplitudes: nearer the centre on every axis a fluid has no anisotropy, and further out little signal.
_NEAREST, _FURTHEST = 0.15, 1.1
_ADVICE = (
    "Check its position and size. If the scanner's fields are not as stated, measure them first with fit-scanner. If "
    "the tracer is immobilised or relaxes slowly, use the method learned, with a sample of it at twenty places."
)
_ADVICE_FOR_PERIODS = "Check that this is the scan of one small sample, and the sample's size."
_LEAST_CROSS_TALK, _LEAST_SPREAD = 0.005, 0.03
#: In metres. A sample is rarely placed further than this from where it was meant to be.
_MISPLACED = 1.5e-3
_SIZE_UNKNOWN = Notice(
    "sample-size-unknown",
    "warning",
    "The sample was taken for a point. If it is 1 mm or more, give its size, or the cores come out too small.",
)


@dataclass(frozen=True)
class ParticleFit:
    """``settings`` with the fitted values, and the relative misfit before and after.

    ``position_mm`` (x, y, z) is where a point sample was, and ``notes`` are warnings.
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
        parts += [f"cross-talk up to {max(map(abs, found.cross_talk)):.0%}"] if any(found.cross_talk) else []
        parts += [f"sample at ({', '.join(f'{x:.2f}' for x in self.position_mm)}) mm"] if self.position_mm else []
        amounts = "amounts rest on this sample" if found.sample_is_known else "the sample's amount is not known"
        return f"{', '.join(parts)}; residual {self.initial_residual:.3f} before, {self.residual:.3f} after; {amounts}"


def _of_calibration(scan: Scan, settings: Settings, size: Array) -> Recorded:
    """Under the drive signs and phases that the calibration shows."""
    signs, notes = calibrated_signs(scan, scan, settings)
    if signs:
        settings = settings.replace(drive_sign=signs, flip=flipped_axes(scan, settings))
    recorded = of_calibration(scan, settings, size)
    sample, sequence = recorded.sample, recorded.sample.geometry.sequence
    turn, more = drive_turn(sample.real_parts(), sample.noise, sample.bins, sequence, PHASE_DEGREE)
    sample = replace(sample, geometry=sample.geometry.turned(sequence.per_axis(turn)))
    return replace(recorded, sample=sample, notes=recorded.notes + notes + more)


def _place_in_image(pipeline: Pipeline, settings: Settings) -> Array:
    """The centre (x, y, z) in metres of what is bright in the scan's image."""
    image = pipeline.image(settings, method="chebfit", grid="auto", rank="auto")
    values = image.mean().ravel().astype(float)
    return np.average(
        image.grid.positions(), axis=0, weights=np.maximum(values - _PEAK_SHARE * values.max(), 0) + 1e-300
    )


def _of_point(pipeline: Pipeline, settings: Settings, position_mm: tuple[float, ...] | None, size: Array) -> Recorded:
    scan, plain = pipeline.scan, settings.of_mean().replace(estimate_tracer=False)
    prepared = prepared_scan(pipeline, plain)
    signal, geometry = prepared.signal, prepared.geometry
    if len(geometry.offsets) > 1:
        raise scan.refusal("the scan of a point sample must have a single patch.")
    if not signal.has_tracer:
        raise scan.refusal("the signal is too weak to fit particles to.")
    if position_mm is None:
        position = _place_in_image(pipeline, plain) - geometry.centres[0]
    else:
        position = (
            np.append(np.multiply(position_mm, 1e-3), geometry.centres[0, len(position_mm) :]) - geometry.centres[0]
        )
    sequence = geometry.sequence
    reach = np.abs(sequence.driven(position * sequence.gradient)) / sequence.driven(sequence.amplitudes)
    # A given place measures the gradient along each axis, and so must be away from the centre on each.
    if (reach > _FURTHEST).any() or (reach.max() if position_mm is None else reach.min()) < _NEAREST:
        axis = sequence.axes[reach.argmax() if (reach > _FURTHEST).any() else reach.argmin()]
        raise scan.refusal(
            f"a sample at this {AXIS_NAMES[axis]} shows neither anisotropy nor gradient; place it inside the field of "
            "view and away from the centre on every driven axis."
        )
    # The sample's own model has the drives' coupling, so it takes the spectrum as it was recorded.
    band = signal.recorded.without(signal.band.lines)
    measurement = Measurement.of_mean(band, without_feed_through(signal.band, signal.stated))
    moments = measurement.moments * measurement.usable
    sample = Sample(signal.band.geometry, signal.band.bins, moments, measurement.noise, position[None], size)
    return Recorded(sample, signal.band, signal.stated, settings, prepared.notes)


def _known_moment(scan: Scan, settings: Settings, iron_ug: float | None) -> float | None:
    if iron_ug is None:
        return sample_moment(scan, settings)
    if settings.sample_moment != "auto":
        raise ChebMPIError("Give the sample's moment or its iron mass, not both.")
    if not 0 < iron_ug < np.inf:
        raise ChebMPIError(f"The sample's iron mass must be a positive number of µg, not {iron_ug:g}.")
    return iron_ug * 1e-9 * settings.magnetisation_per_iron


def _rounded(particles: ParticleSettings) -> dict[str, float]:
    """The fitted values, with the digits that a sample can show."""
    return {
        "core_diameter_nm": round(particles.core_diameter_nm, 2),
        "anisotropy": round(particles.anisotropy),
        "size_spread": round(particles.size_spread, 3) * (particles.size_spread >= _LEAST_SPREAD),
    }


def _per_moment(response: Array, moment: float | None, energy: Array) -> Array:
    """``response`` per A m², or if the sample's ``moment`` is unknown, with a mean of one under ``energy``."""
    return response / (moment or np.exp(np.average(np.log(np.abs(response) + 1e-300), weights=energy)))


def _profile(recorded: Recorded, moment: float | None, place_is_known: bool, scan: Scan) -> ParticleFit:
    sample, settings = recorded.sample, recorded.settings
    # Objects are thick too, and a plane cannot model that. So the tracer keeps the blur of the sample's thickness.
    in_plane = sample.size * (np.array(sample.geometry.sequence.amplitudes) > 0)
    model = sample_model(replace(sample, size=in_plane), scan)
    # A known place shows the gradient, unless a scanner profile has. An unknown one is refined instead.
    geometric = "ffp_offset_mm" if not place_is_known else None if settings.scanner else "gradient_scale"
    fit = fit_sample(model, settings.part(ParticleSettings), geometric)
    notes = recorded.notes + misfit_notes(model.beyond_noise(fit.residual), scan, _ADVICE)
    if not sample.size.any() and not (scan.calibration and scan.is_simulated):
        notes += (_SIZE_UNKNOWN,)
    found, response = fit.found, _per_moment(fit.response, moment, model.energy)
    leaks = np.where(np.abs(found.cross_talk) < _LEAST_CROSS_TALK, 0, found.cross_talk)
    fitted = settings.replace(
        **_rounded(found.particles),
        gradient_scale=np.multiply(found.flaws.gradient_scale, settings.gradient_scale).round(4).tolist(),
        cross_talk=as_setting(leaks, sample.geometry.channel_axes),
        # The moment is this sample's, and would be wrong for a calibration with another.
        sample_moment=settings.sample_moment if scan.calibration else "auto",
        **response_settings(response, recorded.band, recorded.stated, settings, moment is not None),
    )
    place = (
        () if scan.calibration else (sample.positions[0] + sample.geometry.centres[0]) * 1e3 - found.flaws.ffp_offset_mm
    )
    return ParticleFit(fitted, fit.initial_residual, fit.residual, tuple(np.round(place, 2).tolist()), notes)


def _misplaced_notes(found: Array, position_mm: tuple[float, ...] | None, periods: Periods) -> Notices:
    """A warning if the sample was ``found`` (3,) elsewhere than the user says."""
    axes = [axis for axis in periods.axes[::-1] if axis < len(position_mm or ())]
    given, centre = np.array(position_mm or ())[axes] * 1e-3, periods.view[0][axes]
    if np.linalg.norm(found[axes] - given) <= _MISPLACED:
        return ()
    is_turned = np.linalg.norm(2 * centre - found[axes] - given) <= _MISPLACED
    names = "".join(AXIS_NAMES[axis] for axis in axes)
    advice = f"Images of this scanner are turned by 180°: set flip to {names}." if is_turned else "Check the gradient."
    message = f"The sample shows at ({', '.join(f'{x * 1e3:.1f}' for x in found[axes])}) mm, not where it was put."
    return (Notice("sample-misplaced", "warning", f"{message} {advice}"),)


def _profile_of_periods(
    pipeline: Pipeline, settings: Settings, moment: float | None, position_mm: tuple[float, ...] | None, size: Array
) -> ParticleFit:
    """For a scan that is no Lissajous scan. The sample's position is found, and a given one only checks that."""
    scan, plain = pipeline.scan, settings.of_mean().replace(method=ANY_SEQUENCE, patches="auto", solver="auto")
    prepared = prepared_scan(pipeline, plain)
    signal, periods = prepared.signal, prepared.geometry.periods
    assert periods is not None
    if not signal.has_tracer:
        raise scan.refusal("the signal is too weak to fit particles to.")
    measurement, start = Measurement.of_mean(signal.band, signal.chain), _place_in_image(pipeline, plain)
    fit = fit_point(Setup.of(signal.band), measurement, prepared.particles, start, size)
    unexplained = float(np.sqrt(max(fit.residual**2 - fit.noise**2, 0)))
    notes = tuple(note for note in prepared.notes if note.code not in ("tracer-at-limit", "left-out-periods"))
    notes += misfit_notes(unexplained, scan, _ADVICE_FOR_PERIODS) + _misplaced_notes(fit.position, position_mm, periods)
    # Bins that self-calibration left out take the response of their neighbours.
    found, bins = divide(signal.chain.transfer, signal.stated.transfer), signal.band.bins
    response = np.array([np.interp(bins, bins[row != 0], row[row != 0]) if row.any() else row for row in found])
    response = _per_moment(response * fit.gain, moment, fit.energy)
    fitted = settings.replace(
        **_rounded(fit.particles),
        sample_moment="auto",
        **response_settings(response, signal.band, signal.stated, settings, moment is not None),
    )
    notes += () if size.any() else (_SIZE_UNKNOWN,)
    return ParticleFit(fitted, fit.initial_residual, fit.residual, tuple((fit.position * 1e3).round(2).tolist()), notes)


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


def fitted_profile(
    scan: Scan | PathLike,
    settings: Settings,
    position_mm: tuple[float, ...] | None,
    size_mm: float,
    iron_ug: float | None,
) -> ParticleFit:
    """`fit_particles` without issuing its notes."""
    settings = anchored(settings, Path.cwd()).replace(
        cross_talk=0, sample_response=(), sample_recorded_as="", sample_is_known=False
    )
    pipeline = Pipeline(scan, memory_limit_gb=settings.memory_limit_gb)
    scan = pipeline.scan
    if position_mm is not None and not (1 <= len(position_mm) <= 3 and np.isfinite(position_mm).all()):
        raise scan.refusal("give the point sample's position as one to three numbers in mm, such as 6,6.")
    if not 0 <= size_mm < np.inf:
        raise scan.refusal(f"the sample's size cannot be {size_mm:g} mm.")
    moment, size = _known_moment(scan, settings, iron_ug), np.full(3, size_mm * 1e-3)
    with memory_limit(settings.memory_limit_gb), one_blas_thread():
        if scan.calibration:
            return _profile(_of_calibration(scan, settings, size), moment, True, scan)
        if as_raster(imaging_geometry(scan, settings), scan, settings).periods:
            return _profile_of_periods(pipeline, settings, moment, position_mm, size)
        return _profile(_of_point(pipeline, settings, position_mm, size), moment, position_mm is not None, scan)


def fit_particles(
    scan: Scan | PathLike,
    settings: Settings | None = None,
    *,
    position_mm: tuple[float, ...] | None = None,
    sample_size_mm: float = 0.0,
    sample_iron_ug: float | None = None,
    **changes: Any,
) -> ParticleFit:
    """A tracer profile, as settings, from the scan of a small cubic sample or from a calibration scan.

    With ``sample_iron_ug`` or the setting ``sample_moment``, it makes later scans quantitative. ``position_mm`` is
    (x, y) or (x, y, z) from the scanner's centre; if it is given the gradient is fitted too, and otherwise it is found.
    """
    settings = (settings or Settings()).replace(**changes)
    fit = fitted_profile(scan, settings, position_mm, sample_size_mm, sample_iron_ug)
    issue(fit.notes)
    return fit
