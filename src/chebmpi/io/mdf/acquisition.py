"""The /acquisition group of MDF 1 and 2, in every shape and spelling that files have."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice
from chebmpi.data.scan import Acquisition
from chebmpi.io.hdf5.reading import Hdf5
from chebmpi.signal.fields import MIN_DRIVE

DRIVE = "acquisition/drivefield/"
RECEIVER = "acquisition/receiver/"
RECEIVE_AXES = RECEIVER + "_axes"
SUB_PERIODS = "acquisition/_numSubPeriods"


def _per_period(file: Hdf5, values: Array, periods: int, name: str) -> Array:
    """``values`` with a leading axis of 1 or ``periods``. Converters that average periods leave it too long."""
    if len(values) in (1, periods):
        return values
    if np.array_equal(values, np.broadcast_to(values[:1], values.shape), equal_nan=True):
        return values[:1]
    if len(values) % periods == 0:
        groups = values.reshape(periods, -1, *values.shape[1:])
        if np.allclose(groups, groups[:, :1], rtol=1e-4, atol=1e-9):
            return groups[:, 0]
    raise file.refusal(f"{name} has {len(values)} different entries, but the data have {periods} periods per frame.")


def _drive(file: Hdf5, periods: int) -> tuple[Array, Array, Array, Array]:
    """The dividers (D, F), strength and phase (1 or periods, D, F) and waveforms (D, F) of D drives with F tones."""
    dividers, strength = file.required(DRIVE + "divider"), file.required(DRIVE + "strength")
    shape = strength.shape[1:] if strength.ndim == 3 else (dividers.size, 1)
    if dividers.size != math.prod(shape) or strength.size % dividers.size:
        raise file.refusal(f"the drive field has dividers of shape {dividers.shape} but strengths of {strength.shape}.")
    if not np.isfinite(dividers).all():
        raise file.refusal("the dividers of the drive field are not finite.")
    # MDF 1 has no phase; its files come from scanners with a cosine drive.
    phase = np.full(shape, np.pi / 2) if file.text("version").startswith("1") else file.required(DRIVE + "phase")
    waveforms = file.value(DRIVE + "waveform")
    waveforms = np.char.lower(np.asarray("sine" if waveforms is None else waveforms, str))
    return (
        dividers.reshape(shape),
        _per_period(file, strength.reshape(-1, *shape), periods, "the drive strength"),
        _per_period(
            file, phase.reshape(-1, *shape) if phase.size > 1 else np.full((1, *shape), phase), periods, "phase"
        ),
        np.resize(waveforms, shape),
    )


def _gradient(file: Hdf5, periods: int) -> Array | None:
    if file.dataset("acquisition/gradient") is None:
        return None
    values = file.required("acquisition/gradient")
    if values.shape[-1:] != (3,) or values.ndim > 4 or (values.ndim > 2 and values.shape[-2] != 3):
        raise file.refusal(f"/acquisition/gradient has the shape {values.shape}, not (periods, slices, 3, 3).")
    # (3, 3) is one matrix, or the diagonals of three periods; a gradient matrix never has three equal rows.
    if values.ndim < 2 or (values.ndim == 2 and (len(values) != 3 or (values == values[0]).all())):
        values = np.where(np.eye(3, dtype=bool), values.reshape(-1, 1, 3), 0)
    values = values if values.ndim == 4 else values.reshape(-1, 1, 3, 3)
    return _per_period(file, values, periods, "the gradient")


def _offset(file: Hdf5, periods: int, gradient: Array | None) -> Array:
    name = "acquisition/offsetField"
    if file.dataset(name) is not None:
        values = file.required(name)
    elif file.dataset(DRIVE + "fieldOfViewCenter") is not None and gradient is not None:
        values = -file.required(DRIVE + "fieldOfViewCenter").reshape(-1, 3) @ gradient[0, 0].T
    else:
        values = np.zeros(3)
    if values.shape[-1:] != (3,) or values.ndim > 3:
        raise file.refusal(f"/{name} has the shape {values.shape}, not (periods, slices, 3).")
    return _per_period(file, values if values.ndim == 3 else values.reshape(-1, 1, 3), periods, "the offset field")


def _duration(file: Hdf5, samples: int, base: float, dividers: Array, notes: list[Notice]) -> float:
    """Seconds per stored period: from the bandwidth if that gives whole oscillations, and else the stated cycle."""
    whole = [int(divider) for divider in dividers if divider >= 1 and divider == int(divider)]
    cycle = file.number(DRIVE + "cycle", DRIVE + "period", default=0) or math.lcm(*whole) / base
    bandwidth = file.number(RECEIVER + "bandwidth", default=0)
    if cycle <= 0:
        raise file.refusal("the cycle of the drive field is not positive.")
    if bandwidth <= 0:
        return cycle
    duration = samples / (2 * bandwidth)
    if math.isclose(duration, cycle, rel_tol=1e-4):
        return cycle
    if math.isclose(2 * duration, cycle, rel_tol=1e-4):
        notes.append(
            Notice(
                "bandwidth",
                "note",
                f"The stored bandwidth of {bandwidth:g} Hz is really the sampling rate, as the drive cycle shows. Half "
                "of it was used, and the image is not affected.",
            )
        )
        return cycle
    if all(abs((count := duration * base / divider) - round(count)) < 1e-3 for divider in whole):
        return duration
    notes.append(
        Notice(
            "bandwidth-mismatch",
            "warning",
            f"The stored bandwidth of {bandwidth:g} Hz does not fit the drive cycle and the number of samples, so it "
            "was ignored. If the cycle is the wrong one, so are all frequencies and times: check the file's header.",
        )
    )
    return cycle


def _sub_periods(file: Hdf5, acquisition: Acquisition) -> int:
    """How many cycles a converter has summed into each period, where the file still shows it."""
    ratios = [
        file.number(SUB_PERIODS, default=0),
        file.number("acquisition/framePeriod", default=0) / acquisition.frame_duration,
    ]
    # Other writers state the cycle of all three dividers only because MDF defines it so.
    if "bruker" in file.text("scanner/manufacturer").lower():
        ratios.append(file.number(DRIVE + "cycle", DRIVE + "period", default=0) / acquisition.cycle)
    return next((round(r) for r in ratios if 1.5 < r < 1e9 and math.isclose(r, round(r), rel_tol=1e-3)), 1)


def read_acquisition(file: Hdf5, periods: int, channels: int, samples: int, notes: list[Notice]) -> Acquisition:
    """The acquisition for data of these sizes; what was assumed is added to ``notes``."""
    dividers, strength, phase, waveforms = _drive(file, periods)
    base = file.number(DRIVE + "baseFrequency")
    if base <= 0:
        raise file.refusal("the base frequency is not positive.")
    gradient = _gradient(file, periods)
    receive_axes = file.text(RECEIVE_AXES)
    acquisition = Acquisition(
        topology=file.text("scanner/topology", default="FFP"),
        base_frequency=base,
        dividers=dividers,
        strength=strength,
        phase=phase,
        waveforms=waveforms,
        cycle=_duration(file, samples, base, dividers[np.abs(strength[0]) >= MIN_DRIVE], notes),
        gradient=gradient,
        offset=_offset(file, periods, gradient),
        samples=samples,
        channels=channels,
        periods=periods,
        averages=max(int(file.number("acquisition/numAverages", DRIVE + "averages", default=1)), 1),
        receive_axes=receive_axes if receive_axes and set(receive_axes) <= set("xyz") else None,
    )
    return replace(acquisition, sub_periods=_sub_periods(file, acquisition))


def cycles_per_period(file: Hdf5, acquisition: Acquisition) -> int:
    """How many of the cycles that the file states lie in one stored period."""
    return max(round(acquisition.cycle / (file.number(DRIVE + "cycle", DRIVE + "period", default=0) or math.inf)), 1)


def acquisition_datasets(acquisition: Acquisition, frames: int) -> dict[str, Any]:
    """``acquisition`` as the datasets of MDF 2.1, at full rank."""

    def every_period(values: Array) -> Array:
        return np.broadcast_to(values, (acquisition.periods, *values.shape[1:]))

    return {
        "scanner/topology": acquisition.topology,
        "acquisition/numFrames": frames,
        "acquisition/numPeriodsPerFrame": acquisition.periods,
        "acquisition/numAverages": acquisition.averages,
        "acquisition/gradient": None if acquisition.gradient is None else every_period(acquisition.gradient),
        "acquisition/offsetField": every_period(acquisition.offset),
        DRIVE + "numChannels": len(acquisition.dividers),
        DRIVE + "divider": acquisition.dividers.astype(np.int64),
        DRIVE + "baseFrequency": acquisition.base_frequency,
        DRIVE + "cycle": acquisition.cycle,
        DRIVE + "strength": every_period(acquisition.strength),
        DRIVE + "phase": every_period(acquisition.phase),
        DRIVE + "waveform": acquisition.waveforms,
        RECEIVER + "numChannels": acquisition.channels,
        RECEIVER + "numSamplingPoints": acquisition.samples,
        RECEIVER + "bandwidth": acquisition.samples / acquisition.cycle / 2,
        RECEIVE_AXES: acquisition.receive_axes,
        SUB_PERIODS: acquisition.sub_periods if acquisition.sub_periods > 1 else None,
    }
