"""The drive, gradients and offsets that a file states, or the reason why no model covers them."""

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.data.scan import Scan
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import GeometrySettings
from chebmpi.signal.signs import drive_signs, flipped_axes, offset_signs

#: Weaker drive fields in tesla count as switched off.
MIN_DRIVE = 1e-7
_MAX_DRIVE = 0.5
#: The table of the moment has one axis for each tone.
_MOST_TONES = 3
GRADIENT_ADVICE = "supply it in T/m with the setting gradient (--gradient GX,GY,GZ)."


def _varies(values: Array, tolerance: float = 1e-4) -> bool:
    return not np.allclose(values, values[:1], rtol=0, atol=tolerance * np.abs(values).max())


def _harmonic(scan: Scan, axis: int, tone: int) -> int:
    """Return how often that tone of the file oscillates in one period, or refuse a tone that no model covers."""
    acquisition = scan.acquisition
    if axis > 2:
        raise scan.refusal(f"drive channel {axis + 1} is in use, but only three (x, y, z) can be modelled.")
    name, divider = AXIS_NAMES[axis], acquisition.dividers[axis, tone]
    if (waveform := acquisition.waveforms[axis, tone]) != "sine":
        raise scan.refusal(f"the {name} drive has the waveform {str(waveform)!r}; only a sine drive can be imaged.")
    count = acquisition.cycle * acquisition.base_frequency / divider if divider > 0 else 0
    if not 0.5 < count < acquisition.samples / 2 or abs(count - round(count)) > 1e-3:
        raise scan.refusal(
            f"the {name} drive makes {count:.6g} oscillations in a cycle of {acquisition.samples} samples, so "
            "cycle, bandwidth, base frequency and dividers do not fit together."
        )
    return round(count)


def _phasors(scan: Scan, settings: GeometrySettings) -> tuple[Array, Array]:
    """Return the rising harmonics (tones,), and A·exp(iψ) in tesla as (1 or periods, 3, tones); ψ is a cosine's."""
    acquisition = scan.acquisition
    if not (np.isfinite(acquisition.strength).all() and np.isfinite(acquisition.phase).all()):
        raise scan.refusal("the strength or phase of the drive field is not finite.")
    stored = acquisition.strength * np.exp(1j * (acquisition.phase - np.pi / 2))
    in_use = np.argwhere(np.abs(stored).max(axis=0) >= MIN_DRIVE)
    if not len(in_use):
        raise scan.refusal("the drive field is zero on every axis.")
    harmonics, indices = np.unique([_harmonic(scan, *tone) for tone in in_use], return_inverse=True)
    if settings.drive_phase is not None and (_varies(stored) or len(set(in_use[:, 0])) < len(in_use)):
        raise scan.refusal("drive_phase gives one phase for each axis, and this drive has more. Leave it out.")
    phasors = np.zeros((len(stored), 3, len(harmonics)), complex)
    for (axis, tone), index in zip(in_use, indices, strict=True):
        phasor = stored[:, axis, tone]
        if settings.drive_phase is not None:
            phasor = np.abs(phasor) * np.exp(1j * (settings.drive_phase[axis] - np.pi / 2))
        phasors[:, axis, index] += phasor * drive_signs(scan, settings)[axis]
    if (largest := np.abs(phasors).max()) > _MAX_DRIVE:
        raise scan.refusal(f"the drive strength is {largest:g} T; MDF holds tesla, not millitesla.")
    if len(harmonics) > _MOST_TONES:
        raise scan.refusal(f"the drive has {len(harmonics)} frequencies, and at most {_MOST_TONES} can be modelled.")
    return harmonics, phasors if _varies(phasors) else phasors[:1]


def _along_one_direction(scan: Scan, phasors: Array) -> tuple[Array, Array]:
    """Split ``phasors`` into tones (3, tones) along one axis, and the rotations (periods, 3, 3) that aim them."""
    axis, tone = np.unravel_index(np.abs(phasors[0]).argmax(), phasors.shape[1:])
    directions = (phasors[..., tone] * phasors[0, axis, tone].conj()).real
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    along = directions[0] @ phasors[0]
    if np.abs(phasors - directions[..., None] * along).max() > 1e-3 * np.abs(along).max():
        raise scan.refusal(
            "the drive changes between periods in strength or phase; only its direction may."
            if len(phasors) > 1
            else "two axes are driven at the same frequency, so the path is not a Lissajous figure."
        )
    # The mirror between the axis and each direction serves, since a fluid has no handedness.
    normals = directions - np.eye(3)[axis]
    squares = np.maximum(np.vecdot(normals, normals), 1e-24)
    rotations = np.eye(3) - 2 * normals[:, :, None] * normals[:, None] / squares[:, None, None]
    return np.eye(3)[axis, :, None] * along, rotations


def stated_drive(scan: Scan, settings: GeometrySettings) -> tuple[Sequence, Array | None]:
    """Return the drive that ``scan`` states, as a sequence with no gradient yet, and its rotations.

    The rotations (1 or periods, 3, 3) are None unless the drive is oblique or turns from period to period.
    """
    harmonics, phasors = _phasors(scan, settings)
    tones, rotations = phasors[0], None
    if len(phasors) > 1 or (np.count_nonzero(tones, axis=0) > 1).any():
        tones, rotations = _along_one_direction(scan, phasors)
    axes, columns = np.nonzero(tones)
    indices = axes if len(set(axes)) == len(axes) else np.arange(len(axes))
    values, counts, tone_axes = np.zeros(3, complex), np.zeros(3, int), np.arange(3)
    values[indices], counts[indices], tone_axes[indices] = tones[axes, columns], harmonics[columns], axes
    amplitudes, phases = (tuple(part.round(12).tolist()) for part in (np.abs(values), np.angle(values)))
    cycle = scan.acquisition.cycle
    return Sequence(amplitudes, tuple(counts.tolist()), phases, (), cycle, (), tuple(tone_axes.tolist())), rotations


def mirror(scan: Scan, settings: GeometrySettings) -> Array:
    """Return the factors (x, y, z) that mirror the image: −1 along each flipped axis, and otherwise 1."""
    return np.array([-1 if name in flipped_axes(scan, settings) else 1 for name in AXIS_NAMES])


def stated_gradients(scan: Scan, settings: GeometrySettings) -> Array:
    """Return the gradients (1 or periods, 3, 3) in T/m. Column a is the change of the field along axis a."""
    stated, advice = scan.acquisition.gradient, GRADIENT_ADVICE[0].upper() + GRADIENT_ADVICE[1:]
    if settings.gradient is not None:
        if stated is not None and np.isfinite(stated).all() and _varies(stated[:, 0]):
            raise scan.refusal("the gradient changes between periods, so the setting gradient cannot replace it.")
        gradients = np.diag(settings.gradient)[None]
    elif stated is None:
        raise scan.refusal(f"the file states no gradient (/acquisition/gradient), so positions are unknown. {advice}")
    elif not np.isfinite(stated).all():
        raise scan.refusal(f"the gradient is not finite. {advice}")
    elif _varies(stated.swapaxes(0, 1)):
        raise scan.refusal("the gradient is time-varying within a period; it may change only between periods.")
    elif _varies(stated[:, 0]):
        gradients = stated[:, 0]
    else:
        diagonal = np.diag(stated[0, 0].diagonal())
        is_diagonal = np.abs(stated[0, 0] - diagonal).max() <= 1e-3 * np.abs(diagonal).max()
        gradients = diagonal[None] if is_diagonal else stated[:1, 0]
    return gradients * (1 if settings.scanner else settings.gradient_scale) * mirror(scan, settings)


def stated_offsets(scan: Scan, settings: GeometrySettings) -> Array:
    """Return the offset fields (1 or periods, 3) in tesla."""
    offset = scan.acquisition.offset * offset_signs(settings)
    if not np.isfinite(offset).all():
        raise scan.refusal("the offset field is not finite.")
    if _varies(offset.swapaxes(0, 1)):
        raise scan.refusal("the offset field is time-varying within a period; it may change only between periods.")
    return offset[:, 0]
