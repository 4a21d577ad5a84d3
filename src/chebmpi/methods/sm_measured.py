"""The system matrix of a calibration scan."""

from chebmpi.common.cache import FileStamp, Stage, file_stamp
from chebmpi.io.opening import open_scan
from chebmpi.models.measured_matrix import MeasuredMatrix
from chebmpi.models.method import Method, Request
from chebmpi.settings import MethodSettings
from chebmpi.signal.spectrum import Spectrum

_MATRIX = Stage[tuple[Spectrum, MethodSettings, float | str, float, FileStamp], MeasuredMatrix](
    "calibration", holds_model=True
)


def _model(request: Request) -> MeasuredMatrix:
    band, settings, path = request.band, request.settings, request.settings.calibrations[0]
    key = (band, settings.part(MethodSettings), settings.volts_per_count, settings.memory_limit_gb, file_stamp(path))
    return request.cache.get(_MATRIX, key, lambda: MeasuredMatrix(open_scan(path), band, settings))


METHOD = Method(
    "sm-measured",
    _model,
    position=6,
    needs_calibration=True,
    purpose="Full calibration",
    reads=("min_snr",),
    ignores=("grid", "margin"),
)
