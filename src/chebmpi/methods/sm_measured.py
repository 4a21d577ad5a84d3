"""The system matrix of a calibration scan."""

from pathlib import Path

from chebmpi.common.cache import Stage
from chebmpi.forward_models.measured_matrix import measured_model
from chebmpi.forward_models.method import Method, Request
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.io.opening import open_scan
from chebmpi.settings import MethodSettings
from chebmpi.signal.spectrum import Spectrum

_MATRIX = Stage[tuple[Spectrum, MethodSettings, float | str, float, tuple[Path, ...]], WeightedFit](
    "calibration", holds_model=True
)


def _model(request: Request) -> WeightedFit:
    band, settings, paths = request.band, request.settings, request.settings.calibrations
    key = (band, settings.part(MethodSettings), settings.volts_per_count, settings.memory_limit_gb, paths)
    return request.cache.get(_MATRIX, key, lambda: measured_model(list(map(open_scan, paths)), band, settings))


METHOD = Method(
    "sm-measured",
    _model,
    position=6,
    needs_calibration=True,
    purpose="System matrix",
    reads=("min_snr",),
    ignores=("grid", "margin"),
)
