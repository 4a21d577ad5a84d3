"""The tracer from the scan of a small sample under a field-free line, a raster or a turned gradient."""

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notice, Notices
from chebmpi.estimation.periods_sample import fit_point
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.periods import Periods
from chebmpi.pipeline.choice import FITTING_METHOD
from chebmpi.pipeline.pipeline import Pipeline, prepared_scan
from chebmpi.pipeline.sample_tracer import SampleTracer, position_in_image, rounded, wider_than
from chebmpi.pipeline.samples import misfit_notes
from chebmpi.settings import Settings
from chebmpi.signal.chain import Measurement, Setup

_ADVICE = "Check that this is the scan of one small sample, and the sample's size."
#: In metres. A sample is rarely placed further than this from where it was meant to be.
_MISPLACED = 1.5e-3


def _misplaced_notes(found: Array, position_mm: tuple[float, ...] | None, periods: Periods) -> Notices:
    """A warning if the sample was ``found`` (3,) elsewhere than the user says."""
    axes = [axis for axis in periods.axes[::-1] if axis < len(position_mm or ())]
    given, centre = np.array(position_mm or ())[axes] * 1e-3, periods.view[0][axes]
    if np.linalg.norm(found[axes] - given) <= _MISPLACED:
        return ()
    is_turned = np.linalg.norm(2 * centre - found[axes] - given) <= _MISPLACED
    names = "".join(AXIS_NAMES[axis] for axis in axes)
    advice = f"Images of this scanner are turned by 180°: set flip to {names}." if is_turned else "Check the gradient."
    message = (
        f"The sample appears at ({', '.join(f'{x * 1e3:.1f}' for x in found[axes])}) mm, not at the given position, "
        "so positions in images may be wrong too."
    )
    return (Notice("sample-misplaced", "warning", f"{message} {advice}"),)


def tracer_of_periods(
    pipeline: Pipeline, settings: Settings, position_mm: tuple[float, ...] | None, size: Array
) -> SampleTracer:
    """The tracer of one sample with the edges ``size`` in metres. Its position is fitted; ``position_mm`` checks it."""
    scan, plain = pipeline.scan, settings.of_mean().replace(method=FITTING_METHOD, patches="auto", solver="auto")
    prepared = prepared_scan(pipeline, plain)
    signal, periods = prepared.signal, prepared.geometry.periods
    assert periods is not None
    if not signal.has_tracer:
        raise scan.refusal("the signal is too weak to fit the tracer. Use more iron or more frames.")
    measurement, start = Measurement.of_mean(signal.band, signal.chain), position_in_image(pipeline, plain)
    fit = fit_point(Setup.of(signal.band), measurement, prepared.particles, start, size)
    unexplained = float(np.sqrt(max(fit.residual**2 - fit.noise**2, 0)))
    notes = scan.notes + tuple(
        note for note in prepared.notes if note.code not in ("tracer-at-limit", "left-out-periods")
    )
    notes += misfit_notes(unexplained, scan, _ADVICE) + _misplaced_notes(fit.position, position_mm, periods)
    # Bins that self-calibration left out take the response of their neighbours.
    found, bins = divide(signal.chain.transfer, signal.stated.transfer), signal.band.bins
    response = np.array([np.interp(bins, bins[row != 0], row[row != 0]) if row.any() else row for row in found])
    wider = fit_point(Setup.of(signal.band), measurement, fit.particles, fit.position, wider_than(size))
    return SampleTracer(
        settings=settings.replace(**rounded(fit.particles)),
        response=response * fit.gain,
        energy=fit.energy,
        band=signal.band,
        stated=signal.stated,
        size=size,
        initial_residual=fit.initial_residual,
        residual=fit.residual,
        unexplained=unexplained,
        notes=notes,
        wider_residual=wider.residual,
        position_mm=tuple((fit.position * 1e3).round(2).tolist()),
    )
