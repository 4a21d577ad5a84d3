"""Signs that a file does not state rightly: of a Bruker scanner's drive, and of the offsets in old conversions."""

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.scan import Scan
from chebmpi.settings import GeometrySettings

#: Bruker's x and y drive is minus the cosine that its files state. This is inferred, and the sign along z is unknown.
BRUKER_DRIVE_SIGN = (-1.0, -1.0, 1.0)
#: Until each of these months, MPIFiles.jl wrote offset fields that need these signs.
_OLD_OFFSET_SIGNS = (("2018-09", (1, 1, -1)), ("2020-02", (-1, -1, 1)))


def signs_as_text(signs: Array | tuple[float, ...]) -> str:
    """Format signs as one types them in a setting, such as "-1,-1,1"."""
    return ",".join(f"{sign:.0f}" for sign in signs)


def drive_signs(scan: Scan, settings: GeometrySettings) -> Array:
    """Return the factor (x, y, z) on the drive that ``scan`` states."""
    if settings.drive_sign != "auto":
        return np.array(settings.drive_sign)
    if (profile := settings.scanner_profile) and profile.drive_sign:
        return np.array(profile.drive_sign)
    return np.array(BRUKER_DRIVE_SIGN) if scan.is_bruker else np.ones(3)


def offset_signs(settings: GeometrySettings) -> Array:
    """Return the factor (x, y, z) on the stored offset fields."""
    return np.ones(3) if settings.offset_sign == "auto" else np.array(settings.offset_sign)


def _flip_is_workaround(scan: Scan, settings: GeometrySettings) -> bool:
    """Tell whether flip = "xy" stands in for the drive sign of a Bruker scan, as it does in older settings."""
    return scan.is_bruker and settings.drive_sign == "auto" and set("xy") <= set(settings.flip)


def flipped_axes(scan: Scan, settings: GeometrySettings) -> str:
    """Return the axes that are mirrored: the setting ``flip``, less what the drive sign already does."""
    return settings.flip.replace("x", "").replace("y", "") if _flip_is_workaround(scan, settings) else settings.flip


def describe_drive_sign(scan: Scan, settings: GeometrySettings) -> str | None:
    """Describe the drive sign and where it comes from, or return None if the file's own is used."""
    signs = signs_as_text(drive_signs(scan, settings))
    if settings.drive_sign != "auto":
        return f"{signs} (x, y, z), from the setting drive_sign"
    if (profile := settings.scanner_profile) and profile.drive_sign:
        return f"{signs} (x, y, z), from the scanner profile"
    if scan.is_bruker:
        return f"{signs} (x, y, z), as inferred for Bruker scanners; z is unknown. The setting drive_sign overrides it"
    return None


def _old_offset_note(scan: Scan) -> Notice | None:
    """Warn of a file whose date suggests other signs of the offset field.

    There is no remedy, since a date does not show who wrote the file, and the other signs would ruin a correct one.
    """
    signs = next((signs for until, signs in _OLD_OFFSET_SIGNS if "2017" <= scan.written < until), None)
    if signs is None or not scan.acquisition.offset.any():
        return None
    return Notice(
        "old-offset-sign",
        "warning",
        f"The file dates from {scan.written}, when converters wrote the offset field with other signs, so patches may "
        f"be misplaced. If MPIFiles.jl converted it, set offset_sign to {signs_as_text(signs)}; otherwise to 1,1,1.",
    )


def sign_notes(scan: Scan, settings: GeometrySettings) -> Notices:
    """Return warnings about signs that may turn the image over or misplace its patches."""
    notes = []
    stated = f"drive_sign to {signs_as_text(BRUKER_DRIVE_SIGN)}"
    if _flip_is_workaround(scan, settings):
        notes.append(
            Notice(
                "flip-not-applied",
                "note",
                'flip = "xy" was not applied: the drive sign of this Bruker scan already turns the image by 180°. '
                f"Remove flip, or to turn the corrected image over, also set {stated}.",
                {"flip": flipped_axes(scan, settings)},
            )
        )
    elif scan.is_bruker and settings.drive_sign == "auto" and set("xy") & set(settings.flip):
        notes.append(
            Notice(
                "flip-after-drive-sign",
                "warning",
                f"flip mirrors an image that the drive sign of this Bruker scan has already turned by 180°. If that is "
                f"meant, also set {stated}.",
                {"drive_sign": list(BRUKER_DRIVE_SIGN)},
            )
        )
    if settings.offset_sign == "auto" and (note := _old_offset_note(scan)):
        notes.append(note)
    return tuple(notes)
