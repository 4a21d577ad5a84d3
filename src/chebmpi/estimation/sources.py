"""What the files that the settings name say about a scan: its transfer function and its orientation."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices
from chebmpi.data.scan import Scan
from chebmpi.estimation.orientation import Signs, calibrated_signs
from chebmpi.estimation.transfer_fit import fit_transfer_function
from chebmpi.io.opening import contents, open_scan
from chebmpi.io.transfer import is_touchstone, read_touchstone, read_transfer_function
from chebmpi.settings import GeometrySettings, Settings
from chebmpi.signal.chain import TransferFunction
from chebmpi.signal.conditions import inherited_notes
from chebmpi.signal.signs import flipped_axes
from chebmpi.signal.spectrum import Spectrum


def _as_calibration(path: Path) -> Scan | None:
    scan = open_scan(path) if not is_touchstone(path) and "scan" in contents(path) else None
    return scan if scan and scan.calibration else None


def given_transfer_function(band: Spectrum, settings: Settings) -> TransferFunction | None:
    """Read the files of the setting ``transfer_function``, or fit the function if they hold a system matrix."""
    paths = settings.transfer_function
    if not paths:
        return None
    if all(map(is_touchstone, paths)):
        return read_touchstone(paths, radians=settings.touchstone_angles == "radians")
    if len(paths) > 1:
        raise ChebMPIError("Several transfer function files must all be Touchstone files, one per channel.")
    if calibration := _as_calibration(paths[0]):
        return fit_transfer_function(calibration, band, settings)
    function = read_transfer_function(paths[0])
    return replace(function, notes=inherited_notes(function.origin, "receive chain", band.reader.scan, settings))


def possible_calibrations(settings: Settings) -> list[Path]:
    """List the files in ``settings`` that may hold a system matrix."""
    return [*settings.calibrations[:1], *settings.transfer_function[:1]]


def given_drive_sign(scan: Scan, settings: Settings) -> tuple[Signs | None, Notices]:
    """Return the `calibrated_signs` of the first system matrix that ``settings`` name."""
    with suppress(ChebMPIError):  # The stage that needs the file refuses it.
        for calibration in filter(None, map(_as_calibration, possible_calibrations(settings))):
            return calibrated_signs(calibration, scan, settings)
    return None, ()


def with_drive_sign(scan: Scan, settings: Settings, signs: Signs | None) -> GeometrySettings:
    """Return the settings under which `imaging_geometry` gives ``scan`` these drive ``signs``, if there are any."""
    given = settings.part(GeometrySettings)
    return given.replace(drive_sign=signs, flip=flipped_axes(scan, settings)) if signs else given
