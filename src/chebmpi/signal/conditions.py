"""The conditions of a scan that a profile or a saved receive chain depends on, for its `Origin`."""

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notices
from chebmpi.data.scan import Scan
from chebmpi.settings import GeometrySettings, ScannerFlaws
from chebmpi.settings.origin import Condition, Origin
from chebmpi.signal.geometry import as_raster, imaging_geometry
from chebmpi.signal.scanner import drive_kilohertz, scanner_label
from chebmpi.signal.signs import drive_signs


def _numbers(values: Array | tuple[float, ...]) -> tuple[float, ...]:
    return tuple(float(f"{value:.6g}") + 0.0 for value in values)


def conditions_of(scan: Scan, settings: GeometrySettings) -> dict[str, Condition]:
    """Collect by name the scanner, the stated sequence, and each correction of the fields in ``settings``."""
    uncorrected = settings.replace(scanner=None, gradient_scale=1)
    geometry = as_raster(imaging_geometry(scan, uncorrected), scan, uncorrected)
    sequence, flaws = (
        geometry.sequence,
        settings.scanner_profile or ScannerFlaws(gradient_scale=settings.gradient_scale),
    )
    return {
        "scanner": scanner_label(scan, "name"),
        "facility": scanner_label(scan, "facility"),
        "sequence": geometry.kind,
        "drive_frequencies_khz": _numbers(drive_kilohertz(sequence)),
        "drive_amplitudes_mt": _numbers(np.multiply(sequence.amplitudes, 1e3)),
        "gradient": _numbers(np.abs(sequence.gradient)),
        "drive_sign": _numbers(drive_signs(scan, settings)),
        "drive_phase": _numbers(settings.drive_phase or ()),
        **{name: _numbers(getattr(flaws, name)) for name in ScannerFlaws.model_fields},
    }


def origin_of(scan: Scan, settings: GeometrySettings) -> Origin:
    """Return the origin of something that is made from ``scan``, with all its conditions and no warnings yet."""
    return Origin(scan=scan.name, conditions=tuple(conditions_of(scan, settings).items()))


def inherited_notes(origin: Origin | None, subject: str, scan: Scan, settings: GeometrySettings) -> Notices:
    """Return the notices that an image of ``scan`` inherits from a ``subject``, such as "tracer profile"."""
    return origin.notes(subject, conditions_of(scan, settings)) if origin else ()


def scanner_profile_notes(scan: Scan, settings: GeometrySettings) -> Notices:
    """Return the `inherited_notes` of the scanner profile in ``settings``, if there is one."""
    profile = settings.scanner_profile
    return inherited_notes(profile.origin if profile else None, "scanner profile", scan, settings)
