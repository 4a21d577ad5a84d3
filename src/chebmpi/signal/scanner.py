"""A scanner profile, applied to the fields that a scan states."""

from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.scan import Scan
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import GeometrySettings, ScannerFlaws, ScannerProfile
from chebmpi.settings.base import CROSS_TALK_PAIRS

_PLACEHOLDERS = ("", "n.a.", "n/a", "na", "unknown")


def scanner_label(scan: Scan, what: str) -> str:
    """Return the scanner's "name" or "facility", or an empty string where the file has only a placeholder."""
    label = str(scan.metadata.get(f"scanner/{what}", "")).strip()
    return "" if label.lower() in _PLACEHOLDERS else label


def drive_kilohertz(sequence: Sequence) -> Array:
    """Return the drive frequencies (x, y, z) in kHz, with 0 where an axis is not driven."""
    return np.array(sequence.harmonics) / sequence.cycle / 1e3


def require_same_scanner(profile: ScannerProfile, scan: Scan, sequence: Sequence) -> None:
    """Refuse a profile of another scanner, or one that lacks a drive of ``sequence``. What is unnamed may match."""
    differences = []
    for what, theirs in (("name", profile.name), ("facility", profile.facility)):
        if (ours := scanner_label(scan, what)) and theirs and ours.casefold() != theirs.casefold():
            differences.append(f"its scanner's {what} is {theirs!r}, and the scan's is {ours!r}")
    for axis in sequence.axes[::-1] if profile.frequencies_khz else ():
        used, measured = drive_kilohertz(sequence)[axis], np.array(profile.frequencies_khz)[axis]
        if not np.isclose(used, measured, rtol=1e-4):
            drive = f"its {AXIS_NAMES[axis]} drive " + (f"ran at {measured:.6g} kHz" if measured else "was off")
            differences.append(f"{drive}, and the scan's runs at {used:.6g} kHz")
    if differences:
        raise scan.refusal(
            f"the scanner {profile} does not suit this scan: {'; '.join(differences)}. Use a profile of this scanner "
            "and drive, or none."
        )


def with_flaws(sequence: Sequence, flaws: ScannerFlaws, signs: Array | None = None) -> Sequence:
    """Return the true fields of a scanner that states ``sequence`` and has the field errors ``flaws``.

    ``signs`` (x, y, z) are −1 for the drives whose sign is opposite to that under which ``flaws`` were measured.
    """
    driven = np.array(sequence.amplitudes) > 0
    coupling = np.zeros((3, 3), complex)
    coupling[*np.transpose(CROSS_TALK_PAIRS)] = flaws.drive_coupling + 1j * np.array(flaws.drive_coupling_quadrature)
    acting = driven * (1 if signs is None else signs)
    coupling *= np.outer(acting, acting)
    return replace(
        sequence,
        amplitudes=tuple(np.multiply(sequence.amplitudes, flaws.amplitude_scale).tolist()),
        phases=tuple((sequence.phases + np.radians(flaws.phase_shift_deg) * driven).tolist()),
        gradient=tuple(np.multiply(sequence.gradient, flaws.gradient_scale).tolist()),
        coupling=tuple(coupling.ravel().tolist()) if coupling.any() else (),
    )


def stray_field(sequence: Sequence, flaws: ScannerFlaws) -> Array:
    """Return the static field −G·offset in tesla, as (x, y, z), that moves the field-free point as ``flaws`` say."""
    return -1e-3 * np.multiply(sequence.gradient, flaws.ffp_offset_mm)


def describe_flaws(profile: ScannerProfile) -> list[str]:
    """Describe each field error in words, with its uncertainty where that is known."""
    pairs = [f"{AXIS_NAMES[drive]} drive along {AXIS_NAMES[axis]}" for axis, drive in CROSS_TALK_PAIRS]
    kinds = {
        "amplitude_scale": ([f"{axis} amplitude" for axis in AXIS_NAMES], 100, " %"),
        "phase_shift_deg": ([f"{axis} phase" for axis in AXIS_NAMES], 1, "°"),
        "drive_coupling": (pairs, 100, " %"),
        "drive_coupling_quadrature": ([f"{pair} in quadrature" for pair in pairs], 100, " %"),
        "ffp_offset_mm": ([f"field-free point along {axis}" for axis in AXIS_NAMES], 1, " mm"),
        "gradient_scale": ([f"{axis} gradient" for axis in AXIS_NAMES], 100, " %"),
    }
    lines = []
    for name, (labels, factor, unit) in kinds.items():
        changes = np.subtract(getattr(profile, name), getattr(ScannerFlaws(), name)) * factor
        for label, change, uncertainty in zip(labels, changes, getattr(profile.uncertainty, name), strict=True):
            if change:
                lines.append(f"{label} {change:+.2f}{f' ± {uncertainty * factor:.2f}' * bool(uncertainty)}{unit}")
    return lines


def scanner_notes(settings: GeometrySettings) -> Notices:
    """Warn if ``gradient_scale`` is set beside a scanner profile, which already corrects the gradient."""
    if settings.scanner is None or settings.gradient_scale == GeometrySettings().gradient_scale:
        return ()
    message = (
        "gradient_scale was not applied, since the scanner profile already corrects the gradient. If the value comes "
        "from a tracer profile, amounts may be off: fit that again with the scanner profile."
    )
    return (Notice("gradient-scale-unused", "warning", message, {"gradient_scale": 1}),)
