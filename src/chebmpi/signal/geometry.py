"""From what a file states to a sequence that can be imaged, or to the reason why it cannot."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.data.scan import Scan
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import GeometrySettings
from chebmpi.signal.patches import varied_axes
from chebmpi.signal.scanner import drive_kilohertz, require_same_scanner, stray_field, with_flaws
from chebmpi.signal.signs import drive_signs, flipped_axes, offset_signs

#: Weaker drive fields in tesla count as switched off.
MIN_DRIVE = 1e-7
_MAX_DRIVE = 0.5


@dataclass(frozen=True, eq=False)
class Geometry:
    """The sequence, the distinct ``offsets`` (patches, 3) in tesla, and the patch of each period.

    ``channels`` are the stored receive channels that lie along driven axes, and ``channel_axes`` their axes (0 is x).
    """

    sequence: Sequence
    offsets: Array
    patch_of_period: Array
    channels: tuple[int, ...]
    channel_axes: tuple[int, ...]

    @property
    def centres(self) -> Array:
        """Centre (patches, 3) in metres of each patch's drive field of view."""
        return self.sequence.centre(self.offsets)

    def turned(self, phases: tuple[float, ...] | Array) -> "Geometry":
        """With drive phases (x, y, z) that are larger by these radians."""
        return replace(
            self, sequence=replace(self.sequence, phases=tuple(np.add(self.sequence.phases, phases).tolist()))
        )


def _varies(values: Array) -> bool:
    return not np.allclose(values, values[:1], rtol=0, atol=1e-4 * np.abs(values).max())


def _drive(scan: Scan, settings: GeometrySettings) -> tuple[Array, Array, Array]:
    """Amplitudes, harmonics and cosine phases (x, y, z)."""
    acquisition = scan.acquisition
    if not (np.isfinite(acquisition.strength).all() and np.isfinite(acquisition.phase).all()):
        raise scan.refusal("the strength or phase of the drive field is not finite.")
    phasors = acquisition.strength * np.exp(1j * (acquisition.phase - np.pi / 2))
    if _varies(phasors):
        raise scan.refusal("the drive field changes between periods; only the offset field may.")
    amplitudes, harmonics, phases = np.zeros(3), np.zeros(3, int), np.zeros(3)
    for axis, tone in np.argwhere(np.abs(phasors[0]) >= MIN_DRIVE):
        if axis > 2:
            raise scan.refusal(f"drive channel {axis + 1} is in use, but only three (x, y, z) can be modelled.")
        name, divider = AXIS_NAMES[axis], acquisition.dividers[axis, tone]
        if amplitudes[axis]:
            raise scan.refusal(f"the {name} drive has several tones, so it is not a sine.")
        if (waveform := acquisition.waveforms[axis, tone]) != "sine":
            raise scan.refusal(f"the {name} drive has the waveform {str(waveform)!r}; only a sine drive can be imaged.")
        count = acquisition.cycle * acquisition.base_frequency / divider if divider > 0 else 0
        if not 0.5 < count < acquisition.samples / 2 or abs(count - round(count)) > 1e-3:
            raise scan.refusal(
                f"the {name} drive makes {count:.6g} oscillations in a cycle of {acquisition.samples} samples, so "
                "cycle, bandwidth, base frequency and dividers do not fit together."
            )
        amplitudes[axis], harmonics[axis] = abs(phasors[0, axis, tone]), round(count)
        stated = settings.drive_phase
        phasor = phasors[0, axis, tone] if stated is None else np.exp(1j * (stated[axis] - np.pi / 2))
        phases[axis] = np.angle(phasor * drive_signs(scan, settings)[axis])
    if not amplitudes.any():
        raise scan.refusal("the drive field is zero on every axis.")
    if amplitudes.max() > _MAX_DRIVE:
        raise scan.refusal(f"the drive strength is {amplitudes.max():g} T; MDF holds tesla, not millitesla.")
    if any(first == second for first, second in itertools.combinations(harmonics[amplitudes > 0], 2)):
        raise scan.refusal("two axes are driven at the same frequency, so the path is not a Lissajous figure.")
    return amplitudes.round(12), harmonics, phases.round(12)


def _gradient(scan: Scan, settings: GeometrySettings, driven: Array) -> Array:
    stated = scan.acquisition.gradient
    advice = "Supply it in T/m with --gradient GX,GY,GZ or the setting gradient."
    if settings.gradient is not None:
        diagonal = np.array(settings.gradient)
    elif stated is None:
        raise scan.refusal(f"the file states no gradient (/acquisition/gradient), so positions are unknown. {advice}")
    elif not np.isfinite(stated).all():
        raise scan.refusal(f"the gradient is not finite. {advice}")
    elif _varies(stated.reshape(-1, 3, 3)):
        raise scan.refusal("the gradient is time-varying; only a static field-free point (FFP) can be imaged.")
    else:
        diagonal = stated[0, 0].diagonal()
        if np.abs(stated[0, 0] - np.diag(diagonal)).max() > 1e-3 * np.abs(diagonal).max():
            raise scan.refusal("the gradient is not diagonal; the field-free point (FFP) must move along x, y and z.")
        if np.count_nonzero(diagonal) == 2 and abs(diagonal.sum()) < 1e-3 * np.abs(diagonal).max():
            line = AXIS_NAMES[np.abs(diagonal).argmin()]
            raise scan.refusal(f"the gradient is zero along {line}: a field-free line (FFL), not a field-free point.")
    if missing := [AXIS_NAMES[axis] for axis in np.flatnonzero(driven & (np.abs(diagonal) < 1e-6))]:
        raise scan.refusal(
            f"the gradient is zero along {' and '.join(missing)}, as in a spectrometer, so the signal holds no "
            f"position. If the scanner had a gradient, {advice[0].lower()}{advice[1:]}"
        )
    return diagonal * (1 if settings.scanner else settings.gradient_scale) * _mirror(scan, settings)


def _mirror(scan: Scan, settings: GeometrySettings) -> Array:
    """−1 on each of (x, y, z) that is flipped."""
    return np.array([-1 if name in flipped_axes(scan, settings) else 1 for name in AXIS_NAMES])


def _patches(scan: Scan, settings: GeometrySettings) -> tuple[Array, Array]:
    offset = scan.acquisition.offset * offset_signs(settings)
    if not np.isfinite(offset).all():
        raise scan.refusal("the offset field is not finite.")
    if _varies(offset.swapaxes(0, 1)):
        raise scan.refusal("the offset field is time-varying within a period; only static patches can be imaged.")
    offsets, patch = np.unique(offset[:, 0].round(8) + 0.0, axis=0, return_inverse=True)
    return offsets, np.broadcast_to(patch.ravel(), scan.acquisition.periods)


def _receive_axes(scan: Scan, settings: GeometrySettings, driven: Array) -> list[int]:
    count = scan.acquisition.channels
    names = scan.acquisition.receive_axes if settings.receive_axes == "auto" else settings.receive_axes
    if names is None:
        # With as many channels as driven axes, a scanner has recorded just those.
        return np.flatnonzero(driven).tolist() if count == driven.sum() else list(range(min(count, 3)))
    if len(names) > count or len(set(names)) < len(names):
        raise scan.refusal(f"receive_axes {names!r} must name a different axis for each of its {count} channels.")
    return [AXIS_NAMES.index(name) for name in names]


def imaging_geometry(scan: Scan, settings: GeometrySettings) -> Geometry:
    """The geometry of ``scan``; raises `ChebMPIError` with the cause if the model does not cover it."""
    topology = scan.acquisition.topology.upper()
    if "FFL" in topology:
        raise scan.refusal("the topology is FFL (field-free line); only field-free-point (FFP) scans can be imaged.")
    if scan.source is None:
        raise scan.refusal("the file holds no measurement data (/measurement/data).")
    amplitudes, harmonics, phases = _drive(scan, settings)
    driven = amplitudes > 0
    gradient = _gradient(scan, settings, driven)
    used = {index: axis for index, axis in enumerate(_receive_axes(scan, settings, driven)) if driven[axis]}
    if not used:
        raise scan.refusal("no receive channel lies along a driven axis; name their axes with receive_axes.")
    fields = (tuple(values.tolist()) for values in (amplitudes, harmonics, phases, gradient))
    sequence = Sequence(*fields, scan.acquisition.cycle)  # type: ignore[call-arg, arg-type]
    offsets, patch_of_period = _patches(scan, settings)
    if profile := settings.scanner_profile:
        require_same_scanner(profile, scan, sequence)
        signs = drive_signs(scan, settings)
        sequence = with_flaws(sequence, profile, signs * profile.drive_sign if profile.drive_sign else None)
        offsets = offsets + stray_field(sequence, profile) * _mirror(scan, settings)
    return Geometry(sequence, offsets, patch_of_period, tuple(used), tuple(used.values()))


def with_stack_axes(geometry: Geometry, scan: Scan, settings: GeometrySettings) -> Geometry:
    """``geometry`` with more channels after its own: those along undriven axes on which its patches lie apart."""
    driven = np.array(geometry.sequence.amplitudes) > 0
    stacked = set(varied_axes(geometry.centres)) - set(geometry.sequence.axes)
    more = {index: axis for index, axis in enumerate(_receive_axes(scan, settings, driven)) if axis in stacked}
    if not more:
        return geometry
    return replace(
        geometry, channels=(*geometry.channels, *more), channel_axes=(*geometry.channel_axes, *more.values())
    )


def sequence_difference(first: Sequence, second: Sequence) -> str | None:
    """How ``first`` differs from ``second``, in words, or None if they give the same signal."""

    def differ(name: str, unit: str, ours: Array, theirs: Array) -> str:
        ours_text, theirs_text = (", ".join(f"{value:.6g}" for value in values) for values in (ours, theirs))
        return f"{name} ({ours_text}) against ({theirs_text}) {unit}"

    driven = np.array(first.amplitudes) > 0
    pair = (first, second)
    found = []
    frequencies = [drive_kilohertz(item) for item in pair]
    if not np.allclose(frequencies[0], frequencies[1], rtol=1e-5):
        found.append(differ("drive frequencies (dividers)", "kHz", *frequencies))
    elif first.harmonics != second.harmonics:
        found.append(differ("cycle", "ms", *(np.array([item.cycle * 1e3]) for item in pair)))
    if not np.allclose(first.amplitudes, second.amplitudes, rtol=0.01, atol=0):
        found.append(differ("drive strength", "mT", *(np.array(item.amplitudes) * 1e3 for item in pair)))
    if np.abs(np.exp(1j * np.subtract(first.phases, second.phases)) - 1)[driven].max() > 0.01:
        found.append(differ("drive phase", "rad", *((np.array(item.phases) + np.pi / 2) * driven for item in pair)))
    if not np.allclose(first.driven(first.gradient), first.driven(second.gradient), rtol=0.01):
        found.append(differ("gradient", "T/m", *(np.array(item.gradient) for item in pair)))
    return "; ".join(found) or None
