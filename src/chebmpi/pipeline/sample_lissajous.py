"""Fitting the tracer to a Lissajous scan of a small sample, or to a system matrix."""

from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.data.scan import Scan
from chebmpi.estimation.drive_phases import drive_turn
from chebmpi.estimation.feed_through import without_feed_through
from chebmpi.estimation.orientation import calibrated_signs
from chebmpi.estimation.sample_fit import PHASE_DEGREE, Sample, fit_sample
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.pipeline.pipeline import Pipeline, prepared_scan
from chebmpi.pipeline.sample_tracer import SampleTracer, position_in_image, rounded, wider_than
from chebmpi.pipeline.samples import Recorded, misfit_notes, of_calibration, sample_model
from chebmpi.settings import ParticleSettings, Settings
from chebmpi.signal.chain import Measurement
from chebmpi.signal.cross_talk import as_setting
from chebmpi.signal.signs import flipped_axes

#: In drive amplitudes: nearer the centre on every axis a fluid has no anisotropy, and further out little signal.
_NEAREST, _FURTHEST = 0.15, 1.1
_ADVICE = (
    "Check that this is the scan of one small sample alone, not of an animal, and the sample's position and size. If "
    "the scanner's fields are not as stated, measure them first with fit-scanner. If the tracer is immobilised or "
    "relaxes slowly, use the method learned, with a sample of it at 20 positions."
)
_LEAST_CROSS_TALK = 0.005


def _of_calibration(scan: Scan, settings: Settings, size: Array) -> Recorded:
    """The sample of the system matrix ``scan``, with the drive signs and phases that this matrix shows."""
    signs, notes = calibrated_signs(scan, scan, settings)
    if signs:
        settings = settings.replace(drive_sign=signs, flip=flipped_axes(scan, settings))
    recorded = of_calibration(scan, settings, size)
    sample, sequence = recorded.sample, recorded.sample.geometry.sequence
    turn, more = drive_turn(sample.real_parts(), sample.noise, sample.bins, sequence, PHASE_DEGREE)
    sample = replace(sample, geometry=sample.geometry.turned(sequence.per_axis(turn)))
    return replace(recorded, sample=sample, notes=recorded.notes + notes + more)


def _of_point(pipeline: Pipeline, settings: Settings, position_mm: tuple[float, ...] | None, size: Array) -> Recorded:
    """The sample in a scan of one position: at ``position_mm``, or else where the scan's image shows it."""
    scan, plain = pipeline.scan, settings.of_mean().replace(estimate_tracer=False)
    prepared = prepared_scan(pipeline, plain)
    signal, geometry = prepared.signal, prepared.geometry
    if len(geometry.offsets) > 1:
        raise scan.refusal("the scan of a point sample must have a single patch, and this one has several.")
    if not signal.has_tracer:
        raise scan.refusal("the signal is too weak to fit the tracer. Use more iron or more frames.")
    if position_mm is None:
        position = position_in_image(pipeline, plain) - geometry.centres[0]
    else:
        position = (
            np.append(np.multiply(position_mm, 1e-3), geometry.centres[0, len(position_mm) :]) - geometry.centres[0]
        )
    sequence = geometry.sequence
    reach = np.abs(sequence.driven(position * sequence.gradient)) / sequence.driven(sequence.amplitudes)
    # A given position measures the gradient along each axis, and so must be away from the centre on each.
    if (reach > _FURTHEST).any() or (reach.max() if position_mm is None else reach.min()) < _NEAREST:
        axis = sequence.axes[reach.argmax() if (reach > _FURTHEST).any() else reach.argmin()]
        raise scan.refusal(
            f"a sample at this {AXIS_NAMES[axis]} position shows neither anisotropy nor gradient. Put it inside the "
            "field of view and away from the centre on every driven axis."
        )
    # The sample's own model has the drives' coupling, so it takes the spectrum as it was recorded.
    band = signal.recorded.without(signal.band.lines)
    measurement = Measurement.of_mean(band, without_feed_through(signal.band, signal.stated))
    moments = measurement.moments * measurement.usable
    sample = Sample(signal.band.geometry, signal.band.bins, moments, measurement.noise, position[None], size)
    return Recorded(sample, signal.band, signal.stated, settings, scan.notes + prepared.notes)


def _tracer(recorded: Recorded, position_is_known: bool, scan: Scan) -> SampleTracer:
    """Fit the particle values, the crosstalk, and either the gradient's scale or the sample's position."""
    sample, settings = recorded.sample, recorded.settings
    # Objects are thick too, and a plane cannot model that. So the tracer keeps the blur of the sample's thickness.
    in_plane = np.array(sample.geometry.sequence.amplitudes) > 0
    # A known position shows the gradient, unless a scanner profile has. An unknown one is refined instead.
    geometric = "ffp_offset_mm" if not position_is_known else None if settings.scanner else "gradient_scale"
    model = sample_model(replace(sample, size=sample.size * in_plane), scan)
    fit = fit_sample(model, settings.part(ParticleSettings), geometric)
    found, unexplained = fit.found, model.beyond_noise(fit.residual)
    leaks = np.where(np.abs(found.cross_talk) < _LEAST_CROSS_TALK, 0, found.cross_talk)
    fitted = settings.replace(
        **rounded(found.particles),
        gradient_scale=np.multiply(found.flaws.gradient_scale, settings.gradient_scale).round(4).tolist(),
        cross_talk=as_setting(leaks, sample.geometry.channel_axes),
    )
    tracer = SampleTracer(
        settings=fitted,
        response=fit.response,
        energy=model.energy,
        band=recorded.band,
        stated=recorded.stated,
        size=sample.size,
        initial_residual=fit.initial_residual,
        residual=fit.residual,
        unexplained=unexplained,
        notes=recorded.notes + misfit_notes(unexplained, scan, _ADVICE),
    )
    if scan.calibration:
        return tracer
    wider = sample_model(replace(sample, size=wider_than(sample.size) * in_plane), scan)
    position_mm = (sample.positions[0] + sample.geometry.centres[0]) * 1e3 - found.flaws.ffp_offset_mm
    return replace(
        tracer,
        wider_residual=fit_sample(wider, found.particles, geometric).residual,
        position_mm=tuple(position_mm.round(2).tolist()),
    )


def tracer_of_calibration(scan: Scan, settings: Settings, size: Array) -> SampleTracer:
    """The tracer of the system matrix ``scan``. ``size`` (x, y, z) is the sample's in metres, or 0 as in the file."""
    return _tracer(_of_calibration(scan, settings, size), True, scan)


def tracer_of_point(
    pipeline: Pipeline, settings: Settings, position_mm: tuple[float, ...] | None, size: Array
) -> SampleTracer:
    """The tracer of one sample with the edges ``size`` (x, y, z) in metres. With no ``position_mm``, that is found."""
    return _tracer(_of_point(pipeline, settings, position_mm, size), position_mm is not None, pipeline.scan)
